//! Maps for the tables that a store already has.

mod associations;
mod text;

use mooring_core::internal::Session;
use mooring_core::schema::{Column, ColumnDefault, Table};

use self::associations::Association;
use super::names::{Scope, pascal, snake};
use crate::error::{ErrorKind, Result};
use crate::map::own;
use crate::value::Type;

/// What [`Broker::reverse_maps`](crate::Broker::reverse_maps) made of a store's tables.
#[derive(Clone, Debug)]
pub struct ReversedMaps {
    text: String,
    omissions: Vec<String>,
}

impl ReversedMaps {
    /// The text of a maps file.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// What could not be mapped, or only for reading: one sentence each.
    pub fn omissions(&self) -> &[String] {
        &self.omissions
    }
}

/// A table on its way to being a class.
struct Class {
    name: String,
    /// Without the columns and indexes that cannot be mapped. With no key, it is read-only.
    table: Table,
    /// The attribute of each column.
    attributes: Vec<String>,
    associations: Vec<Association>,
    members: Scope,
}

impl Class {
    fn position(&self, column: &str) -> Option<usize> {
        self.table.columns.iter().position(|own| own.name == column)
    }

    fn attributes_of(&self, columns: &[String]) -> Vec<String> {
        let positions = columns.iter().filter_map(|column| self.position(column));
        positions.map(|at| self.attributes[at].clone()).collect()
    }
}

pub(super) fn reverse(session: &mut Session) -> Result<ReversedMaps> {
    let (mut tables, mut omissions) = (Vec::new(), Vec::new());
    let mut names = session.tables()?;
    names.retain(|table| !own::is_own(&table.name));
    // Engines list in orders of their own, and the order settles clashes.
    names.sort_by_cached_key(|it| (it.schema.clone(), pascal(&it.name, "Table"), it.name.clone()));
    for name in names {
        let mut note = |what: String| omissions.push(format!("table \"{name}\": {what}"));
        match session.infer(&name) {
            Ok(table) => tables.extend(table.and_then(|table| mappable(table, &mut note))),
            Err(why) if why.is_retryable() || why.kind() == ErrorKind::ConnectionLost => {
                return Err(why);
            }
            Err(why) => note(format!("left out, since it cannot be read: {why}")),
        }
    }
    let mut scope = Scope::default();
    let mut classes: Vec<_> = tables.into_iter().map(|table| class(table, &mut scope)).collect();
    associations::add(&mut classes, &mut omissions);
    Ok(ReversedMaps { text: text::write(&classes, &omissions), omissions })
}

fn class(table: Table, scope: &mut Scope) -> Class {
    let plain = pascal(&table.name.name, "Table");
    let placed = table.name.schema.as_ref().map(|it| format!("{plain}In{}", pascal(it, "Schema")));
    let name = scope.choose(&Vec::from_iter([plain].into_iter().chain(placed)), "");
    let columns: Vec<_> = table.columns.iter().map(|column| column.name.as_str()).collect();
    let mut members = Scope::default();
    let attributes = members.respell(&columns, "_", |column| snake(column, "column"));
    Class { name, table, attributes, associations: Vec::new(), members }
}

/// The part of a table that a map can hold.
fn mappable(mut table: Table, note: &mut impl FnMut(String)) -> Option<Table> {
    for mut column in std::mem::take(&mut table.columns) {
        let name = &column.name;
        if column.unsupported {
            let native = column.native.as_deref().unwrap_or("unknown");
            note(format!("column \"{name}\" is left out, since no portable type holds {native}"));
        } else if name.is_empty() || name.contains('\0') || table.column(name).is_some() {
            note(format!("column {name:?} is left out, since its name is unusable or repeated"));
        } else {
            if !has_portable_default(&column) {
                note(format!("the default of \"{name}\" is left out: it is no {}", column.ty));
                column.default = None;
            }
            table.columns.push(column);
        }
    }
    if table.columns.is_empty() || table.name.name.is_empty() {
        note("left out, since it has no name or no column that can be mapped".into());
        return None;
    }
    for index in std::mem::take(&mut table.indexes) {
        if !can_be_key(&table, &index.columns) {
            note(format!("index \"{}\" is left out, since a map cannot list it", index.name));
        } else if let Some(twin) = table.indexes.iter_mut().find(|it| it.columns == index.columns) {
            twin.unique |= index.unique;
        } else {
            table.indexes.push(index);
        }
    }
    table.primary_key = key(&table);
    match table.view {
        true => note("is a view, so its class is read-only".into()),
        _ if table.primary_key.is_empty() => note("has no key, so its class is read-only".into()),
        _ => {}
    }
    table.indexes.retain(|index| index.columns != table.primary_key);
    for column in &mut table.columns {
        // The store numbers it, though not as a key that Mooring could ask for.
        if column.identity && (table.primary_key != [&*column.name] || !column.ty.is_integer()) {
            column.identity = false;
            column.computed = (!table.primary_key.contains(&column.name)).then(String::new);
        }
    }
    Some(table)
}

fn has_portable_default(column: &Column) -> bool {
    match &column.default {
        Some(ColumnDefault::Value(text)) => column.ty.parse(text).is_ok(),
        Some(ColumnDefault::Now) => {
            matches!(column.ty, Type::Date | Type::Time | Type::DateTime | Type::Timestamp)
        }
        _ => true,
    }
}

fn can_be_key(table: &Table, columns: &[String]) -> bool {
    let usable = |(at, name): (usize, &String)| {
        !columns[..at].contains(name) && table.column(name).is_some_and(|it| it.ty != Type::Json)
    };
    !columns.is_empty() && columns.iter().enumerate().all(usable)
}

/// The primary key, or else a unique key that is never NULL.
fn key(table: &Table) -> Vec<String> {
    let required = |name: &String| table.column(name).is_some_and(|column| !column.nullable);
    let unique = table.indexes.iter().filter(|it| it.unique && it.columns.iter().all(required));
    let mut keys = [&table.primary_key].into_iter().chain(unique.map(|index| &index.columns));
    keys.find(|key| !table.view && can_be_key(table, key)).cloned().unwrap_or_default()
}
