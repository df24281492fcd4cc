//! The existing schema: from the dialect where it knows how to ask, else from the driver's catalog,
//! which tells nothing of indexes, defaults and identity columns.

use std::collections::BTreeMap;
use std::sync::Arc;

use mooring_core::dialect::Reply;
use mooring_core::schema::{Column, ForeignKey, Table, TableName};
use mooring_core::{Error, ErrorKind, Result, Type};
use odbc_api::handles::{StatementImpl, StatementRef};
use odbc_api::sys::SqlDataType;
use odbc_api::{CursorImpl, DataType, Preallocated};

use crate::link::Link;
use crate::results::read_all;
use crate::value::{Fetcher, Lines, portable};

/// Positions in the results of ODBC's catalog functions.
const SCHEMA: usize = 1;
const TABLE: usize = 2;
const COLUMN: usize = 3;

type Found<'a> = Result<CursorImpl<StatementRef<'a>>, odbc_api::Error>;

fn text(line: &[Option<String>], at: usize) -> &str {
    line.get(at).and_then(Option::as_deref).unwrap_or_default()
}

fn number(line: &[Option<String>], at: usize) -> i64 {
    text(line, at).parse().unwrap_or(0)
}

fn name(line: &[Option<String>]) -> TableName {
    let schema = Some(text(line, SCHEMA).to_owned()).filter(|schema| !schema.is_empty());
    TableName::in_schema(schema, text(line, TABLE))
}

/// Calls a catalog function, which is given the current catalog's name.
fn consult(
    link: &mut Link,
    function: impl for<'a> FnOnce(&'a mut Preallocated<StatementImpl<'_>>, &str) -> Found<'a>,
) -> Result<Reply> {
    let (mut fetcher, mut lines) = (Fetcher::new(link.encoding), Lines::default());
    link.drive("", |connection| {
        let catalog = connection.current_catalog().unwrap_or_default();
        let mut statement = connection.preallocate()?;
        read_all(function(&mut statement, &catalog)?, &mut fetcher, &mut lines)
    })?;
    Ok(lines.reply)
}

/// Drivers read a name as a pattern and differ on how to escape one, so it is widened, and the rows
/// are sifted.
fn pattern(name: &str) -> String {
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "%")
}

fn listed(link: &mut Link, name: &str) -> Result<Reply> {
    consult(link, |it, catalog| it.tables_cursor(catalog, "%", &pattern(name), "TABLE,VIEW"))
}

pub(crate) fn tables(link: &mut Link) -> Result<Vec<TableName>> {
    let dialect = Arc::clone(&link.dialect);
    match link.inquire(|replies| dialect.list_tables(replies))? {
        Some(names) => Ok(names),
        None => Ok(listed(link, "%")?.iter().map(|line| name(line)).collect()),
    }
}

pub(crate) fn describe(link: &mut Link, wanted: &TableName) -> Result<Option<Table>> {
    let dialect = Arc::clone(&link.dialect);
    if let Some(table) = link.inquire(|replies| dialect.describe_table(wanted, replies))? {
        return Ok(table);
    }
    let mut found = listed(link, &wanted.name)?;
    found.retain(|line| {
        let own = name(line);
        own.name == wanted.name && (wanted.schema.is_none() || own.schema == wanted.schema)
    });
    let line = match found.as_slice() {
        [] => return Ok(None),
        [line] => line,
        _ => {
            let message = format!("table \"{wanted}\" is in several schemas; name one in its map");
            return Err(Error::new(ErrorKind::Mapping, message));
        }
    };
    let (own, schema) = (name(line), text(line, SCHEMA));
    let mut columns = consult(link, |it, catalog| {
        it.columns_cursor(catalog, &pattern(schema), &pattern(&own.name), "%")
    })?;
    columns.retain(|line| name(line) == own);
    let mut table = Table::new(wanted.clone(), columns.iter().map(|line| column(line)).collect());
    table.view = text(line, 3) == "VIEW";
    let mut key = consult(link, |it, catalog| {
        it.primary_keys_cursor(Some(catalog), own.schema.as_deref(), &own.name)
    })?;
    key.sort_by_key(|line| number(line, 4));
    table.primary_key = key.iter().map(|line| text(line, COLUMN).into()).collect();
    table.foreign_keys = foreign_keys(consult(link, |it, catalog| {
        it.foreign_keys_cursor("", "", "", catalog, schema, &own.name)
    })?);
    // A map that names no schema means the same one for the tables that it refers to.
    for key in table.foreign_keys.iter_mut().filter(|key| key.target.schema == own.schema) {
        key.target.schema.clone_from(&wanted.schema);
    }
    Ok(Some(table))
}

fn column(line: &[Option<String>]) -> Column {
    let [code, size, digits, nullable] = [4, 6, 8, 10].map(|at| number(line, at));
    let ty = portable(DataType::new(SqlDataType(code as i16), size as usize, digits as i16));
    let mut column = Column::new(text(line, COLUMN), ty.unwrap_or(Type::Bytes));
    column.unsupported = ty.is_none();
    column.nullable = nullable != 0;
    column.native = Some(text(line, 5).into());
    column
}

/// A row starts as a primary key's does, and then tells the referring column, its place and the
/// key's name.
fn foreign_keys(mut lines: Reply) -> Vec<ForeignKey> {
    lines.sort_by_key(|line| number(line, 8));
    let mut keys = BTreeMap::new();
    for line in &lines {
        let (own, target) = (text(line, 11), name(line));
        let new = ForeignKey::new(own, Vec::new(), target.clone(), Vec::new());
        let key = keys.entry((own, target)).or_insert(new);
        key.columns.push(text(line, 7).into());
        key.target_columns.push(text(line, COLUMN).into());
    }
    keys.into_values().collect()
}
