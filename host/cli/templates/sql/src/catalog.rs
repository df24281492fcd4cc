//! Tables and columns from the information schema. Add keys and indexes for `schema diff` and
//! `maps reverse`.

use mooring_core::schema::{Column, Table, TableName};
use mooring_core::{Result, Type, Value, ValueRef};

use crate::driver::Client;
use crate::error;

pub(crate) fn tables(client: &mut Client) -> Result<Vec<TableName>> {
    let sql =
        "SELECT table_name FROM information_schema.tables WHERE table_schema = CURRENT_SCHEMA";
    Ok(query(client, sql, &[])?
        .iter()
        .flatten()
        .map(|name| TableName::new(name.to_string()))
        .collect())
}

pub(crate) fn describe(client: &mut Client, name: &TableName) -> Result<Option<Table>> {
    let sql = "SELECT column_name, data_type, is_nullable, is_identity, character_maximum_length, \
               numeric_precision, numeric_scale FROM information_schema.columns \
               WHERE table_schema = CURRENT_SCHEMA AND table_name = ? ORDER BY ordinal_position";
    let columns: Vec<_> =
        query(client, sql, &[ValueRef::Text(&name.name)])?.iter().map(|row| column(row)).collect();
    Ok((!columns.is_empty()).then(|| Table::new(name.clone(), columns)))
}

fn query(client: &mut Client, sql: &str, parameters: &[ValueRef<'_>]) -> Result<Vec<Vec<Value>>> {
    let mut rows = Vec::new();
    let outcome = client.run(sql, parameters, &mut |_, row| {
        rows.push(row.iter().map(|value| value.to_value()).collect());
        true
    });
    outcome.map(|_| rows).map_err(error::portable)
}

fn column(row: &[Value]) -> Column {
    let text = |at: usize| row.get(at).map(Value::to_string).unwrap_or_default();
    let ty = match text(1).to_lowercase().as_str() {
        "boolean" => Some(Type::Bool),
        "smallint" => Some(Type::Int16),
        "integer" => Some(Type::Int32),
        "bigint" => Some(Type::Int64),
        "double precision" => Some(Type::Float64),
        "decimal" | "numeric" => format!("decimal({},{})", text(5), text(6)).parse().ok(),
        "character" | "character varying" => Some(Type::Text(text(4).parse().ok())),
        "character large object" => Some(Type::Text(None)),
        "binary large object" => Some(Type::Bytes),
        "date" => Some(Type::Date),
        "time" => Some(Type::Time),
        "timestamp" => Some(Type::DateTime),
        _ => None,
    };
    let mut column = Column::new(text(0), ty.unwrap_or(Type::Bytes));
    (column.native, column.unsupported) = (Some(text(1)), ty.is_none());
    (column.nullable, column.identity) = (text(2) == "YES", text(3) == "YES");
    column
}
