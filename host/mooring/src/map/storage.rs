//! From classes to tables: which columns hold which attributes, under each way of inheriting.

use std::sync::Arc;

use mooring_core::schema::{Column, ForeignKey, Index, Table, TableName};

use super::class::{ClassMap, Label, Part, TableId, TableMap};
use super::spec::{ClassSpec, Inheritance, snake_case};
use crate::error::{Result, error};
use crate::value::Type;

/// The tables of a model while it is built. Two classes may share one, and a class may map a link
/// table.
#[derive(Default)]
pub(crate) struct Tables(Vec<TableMap>);

impl Tables {
    /// Gives each class its parts.
    pub(crate) fn of(classes: &mut [ClassMap], specs: &[&ClassSpec]) -> Result<Self> {
        let mut tables = Self::default();
        for (id, spec) in specs.iter().enumerate() {
            let (before, rest) = classes.split_at_mut(id);
            tables.store(&mut rest[0], spec, before)?;
        }
        Ok(tables)
    }

    fn store(&mut self, class: &mut ClassMap, spec: &ClassSpec, before: &[ClassMap]) -> Result<()> {
        let parent = class.parent.as_ref().map(|(id, _)| &before[*id]);
        let inheritance = class.inheritance.unwrap_or(Inheritance::Concrete);
        if inheritance == Inheritance::Concrete && class.is_abstract {
            return Ok(());
        }
        if inheritance != Inheritance::Concrete {
            class.parts = parent.map(|parent| parent.parts.clone()).unwrap_or_default();
        }
        let shared = inheritance == Inheritance::Single && parent.is_some();
        if !shared {
            let name = TableName::in_schema(
                spec.schema.clone(),
                spec.table.clone().unwrap_or_else(|| snake_case(&spec.name)),
            );
            let place = spec.places.get("table").unwrap_or(&spec.place).clone();
            let label =
                Label { class: spec.name.clone(), attribute: None, place, was: spec.was.clone() };
            let table = self.table(class.store, name, label, class.read_only)?;
            let mut relatives = before.iter().filter(|other| other.root == class.root);
            if let Some(other) =
                relatives.find(|other| other.parts.iter().any(|part| part.table == table))
            {
                return Err(spec.blame(
                    "table",
                    error!(
                        Mapping,
                        "has the same table as {}; that needs inheritance = \"single\"", other.name
                    ),
                ));
            }
            class.parts.push(Part { table, columns: Vec::new() });
        }
        let last = class.parts.len() - 1;
        let table = class.parts[last].table;
        let extension = inheritance == Inheritance::Class && parent.is_some();
        for (at, attribute) in class.attributes.iter().enumerate() {
            let in_key = extension && class.key.contains(&at);
            if attribute.owner != class.id && inheritance != Inheritance::Concrete && !in_key {
                continue;
            }
            let mut column = attribute.column.clone();
            column.identity &= !in_key;
            column.nullable |= shared;
            let (place, was) = (attribute.place.clone(), attribute.was.clone());
            let label = Label {
                class: spec.name.clone(),
                attribute: Some(attribute.name.clone()),
                place,
                was,
            };
            let column = self.column(table, column, &label)?;
            let taken = class.parts[last].columns.iter().any(|(_, other)| *other == column);
            if taken
                || parent
                    .and_then(|parent| parent.discriminator.as_ref())
                    .is_some_and(|(at, _)| *at == column)
            {
                return Err(label.blame(error!(
                    Mapping,
                    "column \"{}\" is mapped twice",
                    attribute.column()
                )));
            }
            class.parts[last].columns.push((at, column));
        }
        let name = &self.0[table].table.name;
        class.table = Some((name.schema.clone(), name.name.clone()));

        let columns = |attributes: &[usize]| {
            attributes.iter().map(|at| class.parts[last].column(*at)).collect::<Option<Vec<_>>>()
        };
        let key = columns(&class.key).unwrap_or_default();
        self.primary_key(table, &key);
        if extension {
            self.foreign_key(table, &key, class.parts[last - 1].table);
        }
        let lineage = std::iter::successors(Some(&*class), |class| {
            class.parent.as_ref().map(|(id, _)| &before[*id])
        });
        for declaring in
            lineage.take(if inheritance == Inheritance::Concrete { usize::MAX } else { 1 })
        {
            for (lists, unique) in [(&declaring.unique, true), (&declaring.indexes, false)] {
                for attributes in lists {
                    let (table, columns) = place_of(class, attributes).ok_or_else(|| {
                        let key = if unique { "unique" } else { "indexes" };
                        spec.blame(key, error!(Mapping, "\"{key}\" joins attributes of two tables"))
                    })?;
                    self.index(table, &columns, unique);
                }
            }
        }
        if class.inheritance == Some(Inheritance::Single) {
            class.discriminator = Some(self.discriminator(class, spec, before)?);
        }
        Ok(())
    }

    fn discriminator(
        &mut self,
        class: &ClassMap,
        spec: &ClassSpec,
        before: &[ClassMap],
    ) -> Result<(usize, String)> {
        let value = spec.discriminator_value.clone().unwrap_or_else(|| spec.name.clone());
        let relatives = before.iter().filter(|other| other.root == class.root);
        let mut known = relatives.filter_map(|other| Some((other, other.discriminator.as_ref()?)));
        if let Some((other, _)) = known.clone().find(|(_, (_, other))| *other == value) {
            return Err(spec.blame(
                "discriminator_value",
                error!(Mapping, "has the same discriminator value as {}", other.name),
            ));
        }
        let ty = Type::Text(Some(100));
        ty.parse(&value).map_err(|why| {
            spec.blame("discriminator_value", error!(Mapping, "{}", why.message()))
        })?;
        if let Some((_, (column, _))) = known.next() {
            return Ok((*column, value));
        }
        let name = spec.discriminator.as_deref().unwrap_or("class");
        if class.attributes.iter().any(|attribute| attribute.column() == name) {
            return Err(spec.blame(
                "discriminator",
                error!(Mapping, "the discriminator \"{name}\" is also an attribute's column"),
            ));
        }
        let label =
            Label { class: spec.name.clone(), place: spec.place.clone(), ..Label::default() };
        Ok((self.column(class.parts[0].table, Column::new(name, ty), &label)?, value))
    }

    pub(crate) fn get(&self, table: TableId) -> &TableMap {
        &self.0[table]
    }

    /// The table of that name, which is added if it is new.
    pub(crate) fn table(
        &mut self,
        store: usize,
        name: TableName,
        label: Label,
        read_only: bool,
    ) -> Result<TableId> {
        name.schema.iter().chain([&name.name]).try_for_each(|part| check_name(part, &label))?;
        if let Some(at) =
            self.0.iter().position(|known| known.store == store && known.table.name == name)
        {
            self.0[at].read_only &= read_only;
            return Ok(at);
        }
        self.0.push(TableMap::new(store, Table::new(name, Vec::new()), label, read_only));
        Ok(self.0.len() - 1)
    }

    /// The position of the column of that name, which is added if it is new.
    pub(crate) fn column(
        &mut self,
        table: TableId,
        column: Column,
        label: &Label,
    ) -> Result<usize> {
        check_name(&column.name, label)?;
        let TableMap { table, labels, .. } = &mut self.0[table];
        match table.columns.iter().position(|known| known.name == column.name) {
            Some(at) if table.columns[at].ty == column.ty || label.attribute.is_none() => Ok(at),
            Some(at) => {
                let (other, ty) = (&labels[at].class, table.columns[at].ty);
                Err(label.blame(error!(
                    Mapping,
                    "column \"{}\" is {} here, but {ty} in {other}", column.name, column.ty
                )))
            }
            None => {
                table.columns.push(column);
                labels.push(label.clone());
                Ok(labels.len() - 1)
            }
        }
    }

    fn names(&self, table: TableId, columns: &[usize]) -> Vec<String> {
        columns.iter().map(|at| self.0[table].table.columns[*at].name.clone()).collect()
    }

    /// Sets the primary key, unless the table has one.
    pub(crate) fn primary_key(&mut self, table: TableId, columns: &[usize]) {
        if self.0[table].key.is_empty() {
            self.0[table].table.primary_key = self.names(table, columns);
            self.0[table].key = columns.into();
        }
    }

    fn index(&mut self, table: TableId, columns: &[usize], unique: bool) {
        let columns = self.names(table, columns);
        let table = &mut self.0[table].table;
        if columns != table.primary_key
            && !table.indexes.iter().any(|index| index.columns == columns)
        {
            table.indexes.push(Index::new(
                constraint_name(if unique { "uq" } else { "ix" }, &table.name, &columns),
                columns,
                unique,
            ));
        }
    }

    pub(crate) fn foreign_key(&mut self, table: TableId, columns: &[usize], target: TableId) {
        if self.0[table].read_only || self.0[target].read_only {
            return;
        }
        let columns = self.names(table, columns);
        let Table { name: target, primary_key, .. } = self.0[target].table.clone();
        let table = &mut self.0[table].table;
        let same_columns = table.foreign_keys.iter().filter(|key| key.columns == columns);
        if same_columns.clone().all(|key| key.target != target) {
            let parts: Vec<_> = columns
                .iter()
                .cloned()
                .chain(same_columns.take(1).map(|_| target.name.clone()))
                .collect();
            table.foreign_keys.push(ForeignKey::new(
                constraint_name("fk", &table.name, &parts),
                columns,
                target,
                primary_key,
            ));
        }
    }

    pub(crate) fn finish(self) -> Vec<Arc<TableMap>> {
        self.0.into_iter().map(Arc::new).collect()
    }
}

/// The table of a class that holds all these attributes, and their columns there.
pub(crate) fn place_of(class: &ClassMap, attributes: &[usize]) -> Option<(TableId, Vec<usize>)> {
    class.parts.iter().find_map(|part| {
        Some((part.table, attributes.iter().map(|at| part.column(*at)).collect::<Option<_>>()?))
    })
}

fn check_name(name: &str, label: &Label) -> Result<()> {
    match name.is_empty() || name.contains('\0') {
        true => Err(label.blame(error!(
            Mapping,
            "the name of a table or column cannot be empty or hold a NUL character"
        ))),
        false => Ok(()),
    }
}

/// A name for an index or a foreign key that every engine takes. Some engines keep all such names
/// of a schema in one list, and `a_b` + `c` reads like `a` + `b_c`, so it ends in a checksum.
pub(crate) fn constraint_name(kind: &str, table: &TableName, columns: &[String]) -> String {
    let readable = format!("{kind}_{}_{}", table.name, columns.join("_"));
    let checksum = crc32fast::hash(format!("{}\0{}", table.name, columns.join("\0")).as_bytes());
    format!("{}_{:06x}", &readable[..readable.floor_char_boundary(52)], checksum >> 8)
}
