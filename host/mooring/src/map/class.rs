//! A resolved class map. Everything in it is checked, and refers to the rest of its model by position.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mooring_core::schema::{Column, ColumnDefault, Table};
use mooring_core::text::did_you_mean;

use super::shape::Shape;
use super::spec::{CacheSetting, Cascade, Inheritance};
use crate::error::{Error, Place, Result, error};
use crate::value::{Type, Value, key_text};

/// A class's position in its model.
pub(crate) type ClassId = usize;
/// A table's position in its model.
pub(crate) type TableId = usize;

/// Where a new object's key comes from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Generator {
    Assigned,
    Identity,
    HighLow,
    Uuid,
    Custom(String),
}

/// What the derive and the maps files say of one class, taken together.
#[derive(Clone)]
pub struct ClassMap {
    pub(crate) id: ClassId,
    pub(crate) name: Arc<str>,
    pub(crate) place: Place,
    /// Its mechanism's position in the config.
    pub(crate) store: usize,
    pub(crate) mechanism: String,
    /// Inherited attributes come first, so that one has the same position in every subclass.
    pub(crate) attributes: Vec<AttributeMap>,
    pub(crate) names: Arc<Vec<String>>,
    /// Inherited associations come first too.
    pub(crate) associations: Vec<AssociationMap>,
    pub(crate) key: Vec<usize>,
    pub(crate) generator: Generator,
    /// The struct's key is an `Option`, so that zero is a key like any other.
    pub(crate) optional_key: bool,
    /// The unique keys and indexes that this class adds to those that it inherits.
    pub(crate) unique: Vec<Vec<usize>>,
    pub(crate) indexes: Vec<Vec<usize>>,
    pub(crate) version: Option<usize>,
    pub(crate) compare_values: bool,
    pub(crate) soft_delete: Option<usize>,
    pub(crate) read_only: bool,
    /// It has offline locks; and with `requires_lock`, is written only under one.
    pub(crate) lockable: bool,
    pub(crate) requires_lock: bool,
    pub(crate) cache: Option<CacheSetting>,
    /// One of Mooring's own tables.
    pub(crate) own: bool,
    /// The struct that describes it, if the program has one.
    pub(crate) shape: Option<&'static Shape>,

    pub(crate) parent: Option<(ClassId, Arc<str>)>,
    pub(crate) root: ClassId,
    /// This class and all below it, each after its parent.
    pub(crate) family: Vec<ClassId>,
    /// `None` for a class outside any hierarchy.
    pub(crate) inheritance: Option<Inheritance>,
    pub(crate) is_abstract: bool,
    /// For single-table inheritance: the column in the table, and this class's value in it.
    pub(crate) discriminator: Option<(usize, String)>,

    /// The rows that one object of exactly this class is stored in, the root's first.
    pub(crate) parts: Vec<Part>,
    pub(crate) table: Option<(Option<String>, String)>,
    /// Every foreign key among its attributes, whichever side declared it.
    pub(crate) references: Vec<Reference>,
    /// Every link table with a side that refers to it: the table, and that side's columns.
    pub(crate) links: Vec<(TableId, Vec<usize>)>,
}

/// One table's share of an object.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub(crate) table: TableId,
    /// Each attribute stored there, with its column.
    pub(crate) columns: Vec<(usize, usize)>,
}

impl Part {
    pub(crate) fn column(&self, attribute: usize) -> Option<usize> {
        self.columns.iter().find(|(own, _)| *own == attribute).map(|(_, column)| *column)
    }
}

/// Attributes that hold the key of another object.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Reference {
    pub(crate) by: Vec<usize>,
    pub(crate) target: ClassId,
    /// The target must exist.
    pub(crate) enforced: bool,
    /// The store cannot see to that, since the target is spread over tables or shares one.
    pub(crate) checked_by_host: bool,
    /// The target's version covers this object.
    pub(crate) shares_version: bool,
}

/// One attribute of a class.
#[derive(Clone, Debug)]
pub struct AttributeMap {
    pub(crate) name: String,
    pub(crate) place: Place,
    /// The class that declares it.
    pub(crate) owner: ClassId,
    pub(crate) column: Column,
    pub(crate) was: Option<String>,
    pub(crate) proxy: bool,
}

/// One association of a class.
#[derive(Clone, Debug)]
pub struct AssociationMap {
    pub(crate) name: String,
    /// The class that declares it.
    pub(crate) owner: ClassId,
    pub(crate) target: ClassId,
    pub(crate) target_name: Arc<str>,
    pub(crate) route: Route,
    pub(crate) by_names: Vec<String>,
    pub(crate) cascade: Vec<Cascade>,
    pub(crate) dependent: bool,
    /// The target's attributes that order its members, each perhaps descending.
    pub(crate) order: Vec<(usize, bool)>,
}

/// How an association's two sides find each other.
#[derive(Clone, Debug)]
pub(crate) enum Route {
    /// These attributes of the owner hold the target's key.
    ToOne(Vec<usize>),
    /// These attributes of each member hold the owner's key, and perhaps one its position.
    ToMany { by: Vec<usize>, position: Option<usize> },
    /// The rows of a link table hold both keys, and perhaps a position.
    Through {
        table: Arc<str>,
        id: TableId,
        by: Vec<usize>,
        to: Vec<usize>,
        position: Option<usize>,
    },
}

/// A table as the maps ask for it.
#[derive(Clone, Debug)]
pub(crate) struct TableMap {
    /// Unique in the process, so that a cached statement is never taken for another model's.
    pub(crate) serial: u64,
    pub(crate) store: usize,
    pub(crate) table: Table,
    pub(crate) key: Vec<usize>,
    /// The class that first mapped it, and where.
    pub(crate) label: Label,
    /// The attribute that first mapped each column.
    pub(crate) labels: Vec<Label>,
    /// No class writes to it, so Mooring neither creates nor alters it.
    pub(crate) read_only: bool,
}

impl TableMap {
    pub(crate) fn new(store: usize, table: Table, label: Label, read_only: bool) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let key = table
            .primary_key
            .iter()
            .filter_map(|name| table.columns.iter().position(|c| c.name == *name))
            .collect();
        let labels = vec![label.clone(); table.columns.len()];
        Self {
            serial: SERIAL.fetch_add(1, Ordering::Relaxed),
            store,
            table,
            key,
            label,
            labels,
            read_only,
        }
    }

    /// A table that no class maps.
    pub(crate) fn unmapped(store: usize, table: Table) -> Self {
        let label = Label { class: table.name.to_string(), ..Label::default() };
        Self::new(store, table, label, true)
    }
}

/// Whom to name in a message about a table or column, and its former name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Label {
    pub(crate) class: String,
    pub(crate) attribute: Option<String>,
    pub(crate) place: Place,
    pub(crate) was: Option<String>,
}

impl Label {
    pub(crate) fn name(&self, error: Error) -> Error {
        let error = error.with_class(&self.class);
        match &self.attribute {
            Some(attribute) => error.with_attribute(attribute),
            None => error,
        }
    }

    pub(crate) fn blame(&self, error: Error) -> Error {
        self.place.mark(self.name(error))
    }
}

impl ClassMap {
    /// The class's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The mechanism that stores it.
    pub fn mechanism(&self) -> &str {
        &self.mechanism
    }

    /// The table that holds its own attributes. An abstract class of a concrete hierarchy has none.
    pub fn table(&self) -> Option<&str> {
        self.table.as_ref().map(|(_, name)| name.as_str())
    }

    /// That table's schema, unless it is the default one.
    pub fn schema(&self) -> Option<&str> {
        self.table.as_ref()?.0.as_deref()
    }

    /// Its attributes, inherited ones first. Those of an embedded value are named `value.member`.
    pub fn attributes(&self) -> &[AttributeMap] {
        &self.attributes
    }

    /// Its associations, inherited ones first.
    pub fn associations(&self) -> &[AssociationMap] {
        &self.associations
    }

    /// The attributes of its key; none for a read-only class without one.
    pub fn key(&self) -> impl ExactSizeIterator<Item = &AttributeMap> {
        self.key.iter().map(|at| &self.attributes[*at])
    }

    /// The attribute that holds its version.
    pub fn version(&self) -> Option<&AttributeMap> {
        self.version.map(|at| &self.attributes[at])
    }

    /// The class that it extends.
    pub fn extends(&self) -> Option<&str> {
        self.parent.as_ref().map(|(_, name)| &**name)
    }

    /// How its hierarchy is stored, if it is part of one.
    pub fn inheritance(&self) -> Option<Inheritance> {
        self.inheritance
    }

    /// Whether only its subclasses have objects.
    pub fn is_abstract(&self) -> bool {
        self.is_abstract
    }

    /// Whether writes are refused.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// The attribute with this name.
    ///
    /// # Errors
    /// `InvalidQuery`, with the nearest name.
    pub fn attribute(&self, name: &str) -> Result<&AttributeMap> {
        Ok(&self.attributes[self.position(name)?])
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|known| known == name)
    }

    pub(crate) fn position(&self, name: &str) -> Result<usize> {
        self.find(name).ok_or_else(|| {
            let hint = did_you_mean(name, self.names.iter());
            error!(InvalidQuery, "unknown attribute \"{name}\"{hint}").with_class(self.name())
        })
    }

    pub(crate) fn association(&self, name: &str) -> Result<&AssociationMap> {
        self.associations.iter().find(|association| association.name == name).ok_or_else(|| {
            let hint =
                did_you_mean(name, self.associations.iter().map(|association| &association.name));
            error!(InvalidQuery, "unknown association \"{name}\"{hint}").with_class(self.name())
        })
    }

    /// Says of an error that it is about the object with this key.
    pub(crate) fn about(&self, key: &[Value], error: Error) -> Error {
        let error = error.with_class(self.name());
        if key.is_empty() { error } else { error.with_key(key_text(key.iter().map(Value::as_ref))) }
    }

    /// Whether its objects are in several tables that know nothing of each other.
    pub(crate) fn is_spread(&self) -> bool {
        self.inheritance == Some(Inheritance::Concrete) && self.family.len() > 1
    }

    /// Says of an error that it is about one attribute.
    pub(crate) fn about_attribute(&self, attribute: usize, error: Error) -> Error {
        error.with_class(self.name()).with_attribute(&self.names[attribute])
    }

    /// The value as the attribute holds it.
    pub(crate) fn fit(&self, attribute: usize, value: Value) -> Result<Value> {
        let fitted = self.attributes[attribute].column.ty.fit(value.as_ref());
        match (fitted.map_err(|why| self.about_attribute(attribute, why))?, &value) {
            // Long values pass unchanged, and are not copied.
            (mooring_core::ValueRef::Text(_), Value::Text(_))
            | (mooring_core::ValueRef::Bytes(_), Value::Bytes(_)) => Ok(value),
            (fitted, _) => Ok(fitted.to_value()),
        }
    }
}

impl std::fmt::Debug for ClassMap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ClassMap")
            .field("name", &self.name)
            .field("attributes", &self.names)
            .finish_non_exhaustive()
    }
}

impl AttributeMap {
    /// The attribute's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its column.
    pub fn column(&self) -> &str {
        &self.column.name
    }

    /// Its type.
    pub fn ty(&self) -> Type {
        self.column.ty
    }

    /// Whether it can be NULL.
    pub fn is_nullable(&self) -> bool {
        self.column.nullable
    }

    /// Whether proxies hold it.
    pub fn is_proxy(&self) -> bool {
        self.proxy
    }

    /// Whether the database computes it, so that it is never written.
    pub fn is_computed(&self) -> bool {
        self.column.computed.is_some()
    }

    /// Whether the store gives its value when an insert leaves it out.
    pub(crate) fn is_filled_by_store(&self) -> bool {
        self.is_computed() || matches!(self.column.default, Some(ColumnDefault::Sql(_)))
    }
}

impl AssociationMap {
    /// The association's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The class that it leads to.
    pub fn target(&self) -> &str {
        &self.target_name
    }

    /// Whether it leads to many objects.
    pub fn is_many(&self) -> bool {
        !matches!(self.route, Route::ToOne(_))
    }

    /// The map's `by`: the attributes, or the link table's columns, that hold the foreign key.
    pub fn by(&self) -> &[String] {
        &self.by_names
    }

    /// Its link table, if it is many-to-many.
    pub fn through(&self) -> Option<&str> {
        if let Route::Through { table, .. } = &self.route { Some(table) } else { None }
    }

    /// Whether an operation on the owner passes to its members.
    pub fn cascades(&self, operation: Cascade) -> bool {
        self.cascade.contains(&operation)
    }

    /// Whether this is the way back along `other`.
    pub(crate) fn is_inverse_of(&self, other: &Self) -> bool {
        match (&self.route, &other.route) {
            (Route::ToOne(mine), Route::ToMany { by: theirs, .. })
            | (Route::ToMany { by: mine, .. }, Route::ToOne(theirs)) => {
                mine == theirs
                    && self.by_names == other.by_names
                    && (self.target == other.owner || self.owner == other.target)
            }
            (Route::Through { id, by, .. }, Route::Through { id: same, to, .. }) => {
                id == same && by == to
            }
            _ => false,
        }
    }
}
