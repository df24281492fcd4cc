//! ANSI SQL for types, constants and schema changes, written through a dialect's own clauses.

use super::Dialect;
use crate::data::types::Type;
use crate::data::value::Value;
use crate::error::Result;
use crate::schema::{Action, Change, Column, ColumnDefault, ForeignKey, Index, Table};

pub(super) fn type_name(ty: Type) -> String {
    match ty {
        Type::Decimal(precision, scale) => return format!("DECIMAL({precision},{scale})"),
        Type::Text(Some(length)) => return format!("VARCHAR({length})"),
        Type::Bool => "BOOLEAN",
        Type::Int16 => "SMALLINT",
        Type::Int32 => "INTEGER",
        Type::Int64 => "BIGINT",
        Type::Float64 => "DOUBLE PRECISION",
        Type::Text(None) | Type::Json => "CLOB",
        Type::Bytes => "BLOB",
        Type::Date => "DATE",
        Type::Time => "TIME(6)",
        Type::DateTime | Type::Timestamp => "TIMESTAMP(6)",
        Type::Uuid => "CHAR(36)",
    }
    .into()
}

pub(super) fn literal(value: &Value) -> String {
    match value {
        Value::Bool(v) => v.to_string().to_ascii_uppercase(),
        Value::Null | Value::Int(_) | Value::Float(_) | Value::Decimal(_) => value.to_string(),
        Value::Bytes(v) => {
            format!("X'{}'", v.iter().map(|byte| format!("{byte:02X}")).collect::<String>())
        }
        Value::DateTime(v) => format!("'{} {}'", v.date(), v.time()),
        Value::Timestamp(v) => literal(&Value::DateTime(v.utc())),
        _ => format!("'{}'", value.to_string().replace('\'', "''")),
    }
}

fn default_sql<D: Dialect + ?Sized>(dialect: &D, column: &Column) -> Result<Option<String>> {
    let sql = |default: &ColumnDefault| match default {
        ColumnDefault::Value(value) => dialect.literal(value, column.ty),
        ColumnDefault::Now => dialect.now(column.ty),
        ColumnDefault::Sql(sql) => Ok(format!("({sql})")),
    };
    column.default.as_ref().map(sql).transpose()
}

pub(super) fn column_definition<D: Dialect + ?Sized>(
    dialect: &D,
    table: &Table,
    column: &Column,
) -> Result<String> {
    let mut sql = format!("{} {}", dialect.quote(&column.name)?, dialect.type_name(table, column)?);
    if let Some(expression) = &column.computed {
        return Ok(format!("{sql} GENERATED ALWAYS AS ({expression}) STORED"));
    }
    if column.identity {
        sql = format!("{sql} {}", dialect.identity()?);
    } else if let Some(default) = default_sql(dialect, column)? {
        sql = format!("{sql} DEFAULT {default}");
    }
    Ok(if column.nullable { sql } else { sql + " NOT NULL" })
}

/// The names, quoted and joined by commas.
pub fn quoted_list<D: Dialect + ?Sized>(
    dialect: &D,
    names: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<String> {
    Ok(names
        .into_iter()
        .map(|name| dialect.quote(name.as_ref()))
        .collect::<Result<Vec<_>>>()?
        .join(", "))
}

/// `CONSTRAINT … FOREIGN KEY (…) REFERENCES … (…)`.
pub fn foreign_key_sql<D: Dialect + ?Sized>(dialect: &D, key: &ForeignKey) -> Result<String> {
    Ok(format!(
        "CONSTRAINT {} FOREIGN KEY ({}) REFERENCES {} ({})",
        dialect.quote(&key.name)?,
        quoted_list(dialect, &key.columns)?,
        dialect.table(&key.target)?,
        quoted_list(dialect, &key.target_columns)?,
    ))
}

/// `CREATE TABLE` with columns, primary key and foreign keys, but without indexes.
pub fn create_table_sql<D: Dialect + ?Sized>(dialect: &D, table: &Table) -> Result<String> {
    let columns = table.columns.iter().map(|column| dialect.column_definition(table, column));
    let mut parts = columns.collect::<Result<Vec<_>>>()?;
    if !table.primary_key.is_empty() {
        parts.push(format!("PRIMARY KEY ({})", quoted_list(dialect, &table.primary_key)?));
    }
    for key in &table.foreign_keys {
        parts.push(foreign_key_sql(dialect, key)?);
    }
    Ok(format!("CREATE TABLE {} (\n  {}\n)", dialect.table(&table.name)?, parts.join(",\n  ")))
}

/// The ANSI statements for a change, with the dialect's quoting, types and column definitions. A
/// new table's indexes go through [`Dialect::change`] as `AddIndex`.
pub fn change_statements<D: Dialect + ?Sized>(dialect: &D, change: &Change) -> Result<Vec<String>> {
    let table = &change.table;
    let name = dialect.table(&table.name)?;
    let alter = |what: String| format!("ALTER TABLE {name} {what}");
    Ok(vec![match &change.action {
        Action::CreateTable => {
            let mut statements = vec![create_table_sql(dialect, table)?];
            for index in &table.indexes {
                statements.extend(
                    dialect.change(&Change::new(table.clone(), Action::AddIndex(index.clone())))?,
                );
            }
            return Ok(statements);
        }
        Action::DropTable => format!("DROP TABLE {name}"),
        Action::RenameTable(from) => {
            format!(
                "ALTER TABLE {} RENAME TO {}",
                dialect.table(from)?,
                dialect.quote(&table.name.name)?
            )
        }
        Action::AddColumn(column) => {
            alter(format!("ADD {}", dialect.column_definition(table, column)?))
        }
        Action::DropColumn(column) => alter(format!("DROP COLUMN {}", dialect.quote(column)?)),
        Action::RenameColumn(from, to) => {
            alter(format!("RENAME COLUMN {} TO {}", dialect.quote(from)?, dialect.quote(to)?))
        }
        Action::AlterColumn(from, to) => {
            let column = dialect.quote(&to.name)?;
            let steps = column_alterations(dialect, table, from, to)?;
            return Ok(steps
                .iter()
                .map(|step| alter(format!("ALTER COLUMN {column} {step}")))
                .collect());
        }
        Action::AddPrimaryKey => {
            alter(format!("ADD PRIMARY KEY ({})", quoted_list(dialect, &table.primary_key)?))
        }
        Action::AddIndex(Index { name: index, columns, unique }) => format!(
            "CREATE {}INDEX {} ON {name} ({})",
            if *unique { "UNIQUE " } else { "" },
            dialect.quote(index)?,
            quoted_list(dialect, columns)?,
        ),
        Action::DropIndex(index) => format!("DROP INDEX {}", dialect.quote(&index.name)?),
        Action::AddForeignKey(key) => alter(format!("ADD {}", foreign_key_sql(dialect, key)?)),
        Action::DropForeignKey(key) => {
            alter(format!("DROP CONSTRAINT {}", dialect.quote(&key.name)?))
        }
    }])
}

fn column_alterations<D: Dialect + ?Sized>(
    dialect: &D,
    table: &Table,
    from: &Column,
    to: &Column,
) -> Result<Vec<String>> {
    let mut steps = Vec::new();
    if from.ty != to.ty {
        steps.push(format!("SET DATA TYPE {}", dialect.type_name(table, to)?));
    }
    if from.default != to.default {
        steps.push(
            default_sql(dialect, to)?
                .map_or("DROP DEFAULT".into(), |sql| format!("SET DEFAULT {sql}")),
        );
    }
    if from.nullable != to.nullable {
        steps.push(if to.nullable { "DROP NOT NULL" } else { "SET NOT NULL" }.into());
    }
    Ok(steps)
}
