//! The parts of a schema change that depend on the live database.

use mooring_core::Result;
use mooring_core::dialect::Dialect;
use mooring_core::schema::{Action, Change, Column, ColumnDefault};

use crate::connection::PostgresConnection;
use crate::sequence::SEQUENCE;
use crate::storage::{plain_type, text_literal};

/// The server keeps an expression in its own spelling. A comment on the column keeps the map's
/// beside it, which counts for as long as the server's stays the same.
const NOTE: (&str, &str) = ("Mooring wrote: ", "\nThe server keeps: ");

const EXPRESSION: &str = "
    SELECT pg_get_expr(d.adbin, d.adrelid), col_description(a.attrelid, a.attnum)
    FROM pg_attribute a JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid = to_regclass($1) AND a.attname = $2";

const OWNING_CONSTRAINT: &str = "
    SELECT FROM pg_constraint
    WHERE conrelid = to_regclass($1) AND conname = $2 AND contype IN ('u', 'x')";

/// The map's spelling of the expression `kept`, if the column's comment has it.
pub(crate) fn as_written<'a>(comment: &'a str, kept: &str) -> Option<&'a str> {
    comment.strip_prefix(NOTE.0)?.strip_suffix(kept)?.strip_suffix(NOTE.1)
}

pub(crate) fn statements(
    connection: &mut PostgresConnection,
    change: &Change,
) -> Result<Vec<String>> {
    let PostgresConnection { wire, dialect, .. } = connection;
    let (mut change, mut statements) = (change.clone(), Vec::new());
    let table = dialect.table(&change.table.name)?;
    if let (Action::CreateTable | Action::RenameTable(_), Some(schema)) =
        (&change.action, &change.table.name.schema)
    {
        // Even with IF NOT EXISTS, creating a schema takes a privilege that few accounts have.
        let sql = "SELECT FROM pg_namespace WHERE nspname = $1";
        if wire.query(sql, &[schema], |_| Ok(()))?.is_empty() {
            statements.push(format!("CREATE SCHEMA IF NOT EXISTS {}", dialect.quote(schema)?));
        }
    }
    match &mut change.action {
        Action::RenameTable(from) if from.schema != change.table.name.schema => {
            let default = wire.query("SELECT current_schema()", &[], |row| row.try_get(0))?;
            for name in [from, &mut change.table.name] {
                name.schema = name.schema.take().or(default.first().cloned().flatten());
            }
        }
        Action::DropIndex(index)
            if !wire.query(OWNING_CONSTRAINT, &[&table, &index.name], |_| Ok(()))?.is_empty() =>
        {
            let name = dialect.quote(&index.name)?;
            return Ok(vec![format!("ALTER TABLE {table} DROP CONSTRAINT {name}")]);
        }
        // A serial column's sequence has a type of its own, which would stay narrow.
        Action::AlterColumn(from, to)
            if from.identity && from.ty != to.ty && to.native.is_none() && to.ty.is_integer() =>
        {
            let sql = format!("SELECT CAST(id AS text) FROM ({SEQUENCE}) AS s WHERE serial");
            let found = wire.query(&sql, &[&table, &to.name], |row| row.try_get::<_, String>(0))?;
            let widen = |sequence| format!("ALTER SEQUENCE {sequence} AS {}", plain_type(to.ty));
            statements.extend(found.iter().map(widen));
        }
        _ => {}
    }
    statements.extend(dialect.change(&change)?);
    Ok(statements)
}

pub(crate) fn apply(connection: &mut PostgresConnection, change: &Change) -> Result<()> {
    for sql in statements(connection, change)? {
        // Prepared, so that an expression from a map cannot bring a second statement with it.
        connection.wire.run(async |client| Ok(client.execute(&sql, &[]).await?))?;
    }
    let written = match &change.action {
        Action::CreateTable => &change.table.columns,
        Action::AddColumn(column) | Action::AlterColumn(_, column) => std::slice::from_ref(column),
        _ => &[],
    };
    let table = connection.dialect.table(&change.table.name)?;
    written.iter().try_for_each(|column| note_expression(connection, &table, column))
}

fn note_expression(
    connection: &mut PostgresConnection,
    table: &str,
    column: &Column,
) -> Result<()> {
    let ((Some(written), _) | (_, Some(ColumnDefault::Sql(written)))) =
        (&column.computed, &column.default)
    else {
        return Ok(());
    };
    let read = |row: &tokio_postgres::Row| Ok((row.try_get(0)?, row.try_get(1)?));
    let found: Vec<(String, Option<String>)> =
        connection.wire.query(EXPRESSION, &[&table, &column.name], read)?;
    for (kept, comment) in found {
        // Somebody's own comment stays.
        if comment.is_none_or(|comment| comment.starts_with(NOTE.0)) {
            let name = connection.dialect.quote(&column.name)?;
            let note = text_literal(&format!("{}{written}{}{kept}", NOTE.0, NOTE.1));
            connection.wire.batch(&format!("COMMENT ON COLUMN {table}.{name} IS {note}"))?;
        }
    }
    Ok(())
}
