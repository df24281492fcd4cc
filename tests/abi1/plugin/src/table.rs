//! One table's rows, by primary key.

use std::collections::BTreeMap;

use mooring_core::request::Access;
use mooring_core::schema::{Action, Change, Column, ColumnDefault, Table};
use mooring_core::{Error, ErrorKind, Result, Value};

#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) definition: Table,
    pub(crate) rows: BTreeMap<Vec<Value>, Vec<Value>>,
    /// The highest whole-number key that it has ever held, so that none is used twice.
    pub(crate) highest: Option<i64>,
}

impl Stored {
    /// Where some of an access's columns are in the stored rows.
    pub(crate) fn positions(&self, access: &Access, columns: &[usize]) -> Result<Vec<usize>> {
        columns.iter().map(|at| self.position(&access.table.columns[*at].name)).collect()
    }

    fn position(&self, name: &str) -> Result<usize> {
        let missing = || {
            Error::new(
                ErrorKind::Mapping,
                format!("column \"{name}\" is not in {}", self.definition.name),
            )
        };
        self.definition.columns.iter().position(|column| column.name == name).ok_or_else(missing)
    }

    pub(crate) fn blank_row(&self) -> Result<Vec<Value>> {
        self.definition.columns.iter().map(default).collect()
    }

    pub(crate) fn put(&mut self, row: Vec<Value>) -> Result<()> {
        let key =
            self.definition.primary_key.iter().map(|name| Ok(row[self.position(name)?].clone()));
        let key = key.collect::<Result<Vec<_>>>()?;
        if let [Value::Int(number)] = key[..] {
            self.highest = self.highest.max(Some(number));
        }
        self.rows.insert(key, row);
        Ok(())
    }

    /// The table that a change makes of the `old` one. A change shows the whole new definition.
    pub(crate) fn changed(old: Option<&Self>, change: &Change) -> Result<Self> {
        let (definition, highest) = (change.table.clone(), old.and_then(|old| old.highest));
        let mut new = Self { definition, rows: BTreeMap::new(), highest };
        let Some(old) = old else { return Ok(new) };
        for row in old.rows.values() {
            let value = |column: &Column| {
                let name = match &change.action {
                    Action::RenameColumn(from, to) if *to == column.name => from,
                    _ => &column.name,
                };
                let kept = |at: usize| Ok(column.ty.fit(row[at].as_ref())?.to_value());
                old.position(name).map_or_else(|_| default(column), kept)
            };
            new.put(change.table.columns.iter().map(value).collect::<Result<_>>()?)?;
        }
        Ok(new)
    }
}

fn default(column: &Column) -> Result<Value> {
    match &column.default {
        Some(ColumnDefault::Value(text)) => column.ty.parse(text),
        _ => Ok(Value::Null),
    }
}
