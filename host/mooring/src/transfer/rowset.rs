//! The rows of exactly one class, or of one link table, as one mechanism stores them.

use mooring_core::schema::Column;
use mooring_core::{Row, ValueRef};

use crate::criteria::{Deleted, Query};
use crate::error::{Error, Result};
use crate::map::class::{AssociationMap, ClassMap, Part, Route};
use crate::map::model::Model;
use crate::plan::read::{Finish, Read, Request, Want, attribute};
use crate::plan::statement::{Item, Parameters, Scope, Select, TableRef};
use crate::value::{Type, key_text};

pub(super) struct Rowset<'m> {
    pub(super) model: &'m Model,
    /// The same on every mechanism.
    pub(super) name: String,
    /// The class, or the one that declares the link.
    pub(super) owner: &'m ClassMap,
    pub(super) link: Option<&'m AssociationMap>,
    /// For a link table, these are its columns: both keys, then the position.
    pub(super) names: Vec<String>,
    pub(super) columns: Vec<&'m Column>,
    pub(super) key: Vec<usize>,
    pub(super) parts: Vec<Part>,
}

impl<'m> Rowset<'m> {
    pub(super) fn of_class(model: &'m Model, class: &'m ClassMap) -> Self {
        Self {
            model,
            name: class.name().into(),
            owner: class,
            link: None,
            names: class.names.to_vec(),
            columns: class.attributes.iter().map(|attribute| &attribute.column).collect(),
            key: class.key.clone(),
            parts: class.parts.clone(),
        }
    }

    fn of_link(model: &'m Model, owner: &'m ClassMap, link: &'m AssociationMap) -> Option<Self> {
        let Route::Through { id, by, to, position, .. } = &link.route else { return None };
        let places: Vec<_> = by.iter().chain(to).chain(position).copied().collect();
        let columns: Vec<_> =
            places.iter().map(|at| &model.tables[*id].table.columns[*at]).collect();
        (link.owner == owner.id).then(|| Self {
            model,
            name: format!("{}.{}", owner.name, link.name),
            owner,
            link: Some(link),
            names: columns.iter().map(|column| column.name.clone()).collect(),
            columns,
            key: (0..by.len() + to.len()).collect(),
            parts: vec![Part { table: *id, columns: places.into_iter().enumerate().collect() }],
        })
    }

    /// Every class that has a table, and every many-to-many association. Where several share a
    /// table, the one with the most columns comes first.
    pub(super) fn all(model: &'m Model) -> Vec<Self> {
        let classes = model.public().filter(|class| !class.parts.is_empty());
        let links = model.public().flat_map(|owner| {
            owner.associations.iter().filter_map(move |link| Self::of_link(model, owner, link))
        });
        let mut all: Vec<_> =
            classes.map(|class| Self::of_class(model, class)).chain(links).collect();
        let rank = |set: &Self| {
            let wider = |other: &&Self| other.overlaps(set) && other.names.len() > set.names.len();
            all.iter().filter(wider).count()
        };
        let ranks: foldhash::HashMap<_, _> =
            all.iter().map(|set| (set.name.clone(), rank(set))).collect();
        all.sort_by_key(|set| ranks.get(&set.name).copied());
        all
    }

    /// The class, unless this is a link table.
    pub(super) fn class(&self) -> Option<&'m ClassMap> {
        self.link.is_none().then_some(self.owner)
    }

    pub(super) fn table(&self, part: &Part) -> TableRef {
        TableRef(self.model.tables[part.table].clone())
    }

    /// Whether the two are views of the same rows.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let related = self.class().zip(other.class()).is_some_and(|(a, b)| a.root == b.root);
        !related && self.parts[0].table == other.parts[0].table
    }

    /// The attributes whose columns none of `others` has.
    pub(super) fn beyond<'a>(&self, others: impl Iterator<Item = &'a Self> + Clone) -> Vec<usize>
    where
        'm: 'a,
    {
        let known = |table, column| {
            let mut parts = others.clone().flat_map(|other| &other.parts);
            parts.any(|part| part.table == table && part.columns.iter().any(|(_, c)| *c == column))
        };
        let places =
            self.parts.iter().flat_map(|part| part.columns.iter().map(|own| (part.table, own)));
        places
            .filter(|(table, (_, column))| !known(*table, *column))
            .map(|(_, own)| own.0)
            .collect()
    }

    /// The attribute of `other`, on another mechanism, that stands for this one's.
    pub(super) fn counterpart(&self, at: usize, other: &Self) -> Option<usize> {
        match self.link {
            Some(_) => Some(at).filter(|at| *at < other.names.len()),
            None => other.names.iter().position(|name| *name == self.names[at]),
        }
    }

    /// Reads these attributes of every row, soft-deleted ones too, ordered by the first `ordered`.
    pub(super) fn read(&self, attributes: &[usize], ordered: usize) -> Result<Read> {
        // Neither an engine's own collation nor its JSON type has the order that values have here.
        let in_host = attributes[..ordered]
            .iter()
            .any(|at| self.columns[*at].native_collation || self.columns[*at].ty == Type::Json);
        let order: Vec<_> = (0..ordered).map(|at| (at, false)).collect();
        let in_store = if in_host { &[][..] } else { &order };
        let mut read = match self.class() {
            Some(class) => {
                let wants: Vec<_> = attributes.iter().map(|at| attribute(class, *at)).collect();
                let order = in_store.iter().map(|(at, _)| (wants[*at], false)).collect();
                self.plan(Request { wants, grouped: false, order })?
            }
            None => {
                let part = &self.parts[0];
                let columns = attributes.iter().filter_map(|at| Some((0, part.column(*at)?)));
                let select = Select::columns(Scope::of(self.table(part), 0), columns);
                self.plain(Select { order: in_store.into(), ..select })
            }
        };
        if in_host {
            read.finish = Some(Finish { order, ..Finish::default() });
        }
        Ok(read)
    }

    /// Reads the number of rows.
    pub(super) fn count(&self) -> Result<Read> {
        if self.link.is_none() {
            return self.plan(Request {
                wants: vec![Want::CountRows],
                grouped: true,
                order: vec![],
            });
        }
        let select = Select::columns(Scope::of(self.table(&self.parts[0]), 0), []);
        let items = vec![(Item::CountRows, Type::Int64)];
        Ok(self.plain(Select { items, grouped: true, ..select }))
    }

    fn plan(&self, request: Request<'_>) -> Result<Read> {
        let query = Query { deleted: Deleted::Included, exact_class: true, ..Query::default() };
        Read::new(self.model, self.owner, &query, request)
    }

    pub(super) fn plain(&self, select: Select) -> Read {
        Read::of(self.owner.store, select, Parameters::default())
    }

    /// Every attribute, those of the key first.
    pub(super) fn key_first(&self) -> Vec<usize> {
        let rest = (0..self.names.len()).filter(|at| !self.key.contains(at));
        self.key.iter().copied().chain(rest).collect()
    }

    pub(super) fn about_attribute(&self, at: usize, error: Error) -> Error {
        error.with_class(&self.name).with_attribute(&self.names[at])
    }

    /// Says of an error that it is about a row that holds `attributes`.
    pub(super) fn about_row(&self, attributes: &[usize], row: Row<'_>, error: Error) -> Error {
        let error = error.with_class(&self.name);
        match pick(attributes, row, &self.key).filter(|key| !key.is_empty()) {
            Some(key) => error.with_key(key_text(key)),
            None => error,
        }
    }

    /// A value of a row that holds `attributes`, as it was read from the store.
    #[inline]
    pub(super) fn stored<'r>(
        &self,
        attributes: &[usize],
        row: Row<'r>,
        nth: usize,
    ) -> Result<ValueRef<'r>> {
        row.try_get(nth).map_err(|why| {
            self.about_row(attributes, row, self.about_attribute(attributes[nth], why))
        })
    }
}

/// The `wanted` values of a row that holds `attributes`, if it has them all.
pub(super) fn pick<'r>(
    attributes: &[usize],
    row: Row<'r>,
    wanted: &[usize],
) -> Option<smallvec::SmallVec<[ValueRef<'r>; 4]>> {
    wanted.iter().map(|at| Some(row.get(attributes.iter().position(|own| own == at)?))).collect()
}
