//! The SQL that makes and changes tables.

use bytes::BytesMut;
use mooring_core::dialect::{Dialect, change_statements};
use mooring_core::schema::{Action, Change, Column, ColumnDefault, Index, Table, TableName};
use mooring_core::{Result, Type, ValueRef};

use crate::storage::{Conversion, NONDETERMINISTIC, Storage, cast, plain_type, text_literal};
use crate::value::write_text;

/// Any constant as a string, which takes the type of its column.
pub(crate) fn literal(value: ValueRef<'_>) -> String {
    let mut text = BytesMut::new();
    write_text(value, &mut text);
    text_literal(&String::from_utf8_lossy(&text))
}

/// The time of the statement, not of its transaction, and in UTC for every client.
pub(crate) fn now(ty: Type) -> Option<String> {
    let utc = "timezone('UTC', statement_timestamp())";
    match ty {
        Type::Timestamp => Some("statement_timestamp()".into()),
        Type::DateTime => Some(utc.into()),
        Type::Date | Type::Time => Some(cast(utc, &plain_type(ty))),
        _ => None,
    }
}

fn default_sql(dialect: &impl Dialect, column: &Column) -> Result<Option<String>> {
    Ok(match &column.default {
        Some(ColumnDefault::Value(value)) => Some(dialect.literal(value, column.ty)?),
        Some(ColumnDefault::Now) => Some(dialect.now(column.ty)?),
        Some(ColumnDefault::Sql(sql)) => Some(format!("({sql})")),
        _ => None,
    })
}

pub(crate) fn column_definition(
    dialect: &impl Dialect,
    table: &Table,
    column: &Column,
) -> Result<String> {
    let source = match &column.computed {
        Some(sql) => Some(format!("GENERATED ALWAYS AS ({sql}) STORED")),
        None if column.identity => Some(dialect.identity()?),
        None => default_sql(dialect, column)?.map(|sql| format!("DEFAULT {sql}")),
    };
    let required = (!column.nullable).then(|| "NOT NULL".into());
    let start = [dialect.quote(&column.name)?, dialect.type_name(table, column)?];
    Ok(start.into_iter().chain(source).chain(required).collect::<Vec<_>>().join(" "))
}

pub(crate) fn statements(dialect: &impl Dialect, change: &Change) -> Result<Vec<String>> {
    let table = &change.table;
    let beside = |name: &str| dialect.table(&TableName::in_schema(table.name.schema.clone(), name));
    match &change.action {
        Action::AddIndex(index) => Ok(vec![create_index(dialect, table, index)?]),
        Action::DropIndex(index) => Ok(vec![format!("DROP INDEX {}", beside(&index.name)?)]),
        Action::AlterColumn(from, to) => alter_column(dialect, table, from, to),
        Action::RenameTable(from) => {
            let (mut statements, mut name) = (Vec::new(), dialect.table(from)?);
            if let Some(schema) =
                table.name.schema.as_ref().filter(|_| table.name.schema != from.schema)
            {
                statements
                    .push(format!("ALTER TABLE {name} SET SCHEMA {}", dialect.quote(schema)?));
                name = beside(&from.name)?;
            }
            if from.name != table.name.name {
                let new = dialect.quote(&table.name.name)?;
                statements.push(format!("ALTER TABLE {name} RENAME TO {new}"));
            }
            Ok(statements)
        }
        _ => change_statements(dialect, change),
    }
}

/// An index serves an order only if it keeps NULL at the same end, and `json` has no order at all.
fn create_index(dialect: &impl Dialect, table: &Table, index: &Index) -> Result<String> {
    let term = |name: &String| {
        let (quoted, column) = (dialect.quote(name)?, table.column(name));
        let key = match column.is_some_and(|column| Storage::of(column).name == "json") {
            true => format!("({}) COLLATE \"C\"", cast(&quoted, "text")),
            false => quoted,
        };
        Ok(if column.is_some_and(|column| column.nullable) { key + " NULLS FIRST" } else { key })
    };
    Ok(format!(
        "CREATE {}INDEX {} ON {} ({})",
        if index.unique { "UNIQUE " } else { "" },
        dialect.quote(&index.name)?,
        dialect.table(&table.name)?,
        index.columns.iter().map(term).collect::<Result<Vec<_>>>()?.join(", "),
    ))
}

fn alter_column(
    dialect: &impl Dialect,
    table: &Table,
    from: &Column,
    to: &Column,
) -> Result<Vec<String>> {
    let name = dialect.quote(&to.name)?;
    let retype = from.ty != to.ty && to.native.is_none();
    // The old default may not cast to the new type. A serial key's default is its sequence.
    let redefault = (retype || from.default != to.default) && !from.identity;
    let mut steps = Vec::new();
    if redefault && from.default.is_some() {
        steps.push("DROP DEFAULT".into());
    }
    if retype {
        let mut step = match from.collation.as_deref().filter(|_| to.ty.is_text()) {
            Some(kept) => {
                let kept = kept.trim_end_matches(NONDETERMINISTIC);
                format!("TYPE {} COLLATE {kept}", plain_type(to.ty))
            }
            None => format!("TYPE {}", dialect.type_name(table, to)?),
        };
        // A `numeric` without a precision holds more than its portable type says.
        let old = Storage::of(from);
        let held = if old.name == "numeric" { Type::Decimal(u8::MAX, u8::MAX) } else { from.ty };
        let new = Storage::named(&plain_type(to.ty), held);
        if new.conversion() != Conversion::Direct && from.computed.is_none() {
            step = format!("{step} USING {}", new.stored(&old.value(&name), &to.name));
        }
        steps.push(step);
    }
    if redefault {
        steps.extend(default_sql(dialect, to)?.map(|sql| format!("SET DEFAULT {sql}")));
    }
    if from.nullable != to.nullable {
        steps.push(if to.nullable { "DROP NOT NULL" } else { "SET NOT NULL" }.into());
    }
    let table = dialect.table(&table.name)?;
    Ok(steps.iter().map(|step| format!("ALTER TABLE {table} ALTER COLUMN {name} {step}")).collect())
}
