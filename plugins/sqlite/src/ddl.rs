//! The definitions of new tables and columns.
//!
//! What a declared type cannot say is said by the name of a constraint, which the catalog reads.

use mooring_core::dialect::{Dialect, change_statements, foreign_key_sql, quoted_list};
use mooring_core::schema::{Action, Change, Column, ColumnDefault, Table};
use mooring_core::{Error, ErrorKind, Result, Type};

use crate::declared;
use crate::storage::{SqliteDialect, is_wide};

const DIALECT: SqliteDialect = SqliteDialect { utf16: false };

/// Without AUTOINCREMENT, SQLite hands out the highest key again after its row is deleted.
pub(crate) const IDENTITY: &str = "PRIMARY KEY AUTOINCREMENT";
/// Names the NOT NULL of an integer key that the application gives, though SQLite could number it.
pub(crate) const ASSIGNED: &str = "assigned key";
/// Followed by a type, names the range check of a key that has to be declared as INTEGER.
pub(crate) const RANGE: &str = "key fits ";
/// Begins the name of a check that allows one spelling for each value. The name is the error
/// message that other programs get.
pub(crate) const SPELLING: &str = "Mooring needs ";

pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Whether the column is to be the table's row id, which is the quickest kind of key.
pub(crate) fn is_rowid(table: &Table, column: &Column) -> bool {
    column.ty.is_integer()
        && matches!(table.primary_key.as_slice(), [key] if key.eq_ignore_ascii_case(&column.name))
}

pub(crate) fn type_name(table: &Table, column: &Column) -> String {
    declared::name(if is_rowid(table, column) { Type::Int64 } else { column.ty })
}

/// The current time in the spelling that Mooring writes.
pub(crate) fn now(ty: Type) -> Option<&'static str> {
    match ty {
        Type::Date => Some("date('now')"),
        Type::Time => Some("replace(strftime('%H:%M:%f000', 'now'), '.000000', '')"),
        Type::DateTime | Type::Timestamp => {
            Some("replace(strftime('%Y-%m-%d %H:%M:%f000', 'now'), '.000000', '')")
        }
        _ => None,
    }
}

pub(crate) fn default_clause(column: &Column) -> Result<Option<String>> {
    let sql = match &column.default {
        None => return Ok(None),
        Some(ColumnDefault::Value(value)) => DIALECT.literal(value, column.ty)?,
        Some(ColumnDefault::Now) => DIALECT.now(column.ty)?,
        Some(ColumnDefault::Sql(sql)) => format!("({sql})"),
        Some(_) => {
            return Err(Error::new(ErrorKind::Unsupported, "this kind of default is unknown"));
        }
    };
    Ok(Some(format!("DEFAULT {sql}")))
}

pub(crate) fn null_clause(table: &Table, column: &Column) -> Option<String> {
    if is_rowid(table, column) && !column.identity {
        return Some(format!("CONSTRAINT {} NOT NULL", quote(ASSIGNED)));
    }
    (!column.nullable).then(|| "NOT NULL".into())
}

/// The check that goes with the column's type. An index can give equality and order only if each
/// value has one spelling, so an indexed column insists on it. Others take any that can be read.
pub(crate) fn check_clause(table: &Table, column: &Column) -> Option<String> {
    let name = quote(&column.name);
    let (label, test) = match column.ty.integer_range() {
        Some((least, most)) if column.ty != Type::Int64 && is_rowid(table, column) => {
            (format!("{RANGE}{}", column.ty), format!("{name} BETWEEN {least} AND {most}"))
        }
        _ if column.computed.is_some() || matches!(column.default, Some(ColumnDefault::Sql(_))) => {
            return None;
        }
        _ if column.ty == Type::Bool || table.is_indexed(&column.name) => {
            let (wanted, test) = spelling(&name, column.ty)?;
            (format!("{SPELLING}{wanted}"), test)
        }
        _ => return None,
    };
    Some(format!("CONSTRAINT {} CHECK ({test})", quote(&label)))
}

/// The one spelling of a type's values: in words, and as a condition on the column `c`.
fn spelling(c: &str, ty: Type) -> Option<(String, String)> {
    let digits = |count: u8| "[0-9]".repeat(count.into());
    let clock = |words: &str, shape: &str| {
        let fraction = format!("{c} GLOB '{shape}.{}' AND {c} NOT GLOB '*.000000'", digits(6));
        (format!("{words}[.ffffff]"), format!("{c} GLOB '{shape}' OR {fraction}"))
    };
    Some(match ty {
        Type::Bool => ("0 or 1".into(), format!("{c} IN (0, 1)")),
        Type::Date => ("YYYY-MM-DD".into(), format!("{c} GLOB '????-??-??'")),
        Type::Time => clock("HH:MM:SS", "??:??:??"),
        Type::DateTime | Type::Timestamp => clock("YYYY-MM-DD HH:MM:SS", "????-??-?? ??:??:??"),
        Type::Uuid => (
            "a lower-case UUID with hyphens".into(),
            format!("length({c}) = 36 AND {c} = lower({c})"),
        ),
        Type::Decimal(_, scale) if is_wide(ty) => {
            let tail = if scale == 0 { String::new() } else { format!(".{}", digits(scale)) };
            let others = if scale == 0 { "0-9" } else { "0-9." };
            let size = format!("ltrim({c}, '-')");
            let test = format!(
                "({size} GLOB '[1-9]*{tail}' OR {size} GLOB '0{tail}') \
                 AND {size} NOT GLOB '*[^{others}]*' AND {c} <> '-{}'",
                mooring_core::Decimal::new(0, scale.min(Type::MAX_PRECISION).into())
            );
            (format!("text with {scale} decimal places"), test)
        }
        Type::Decimal(_, scale) => (
            format!("a number rounded to {scale} places"),
            format!("{c} = round({c} * 1e{scale}) / 1e{scale}"),
        ),
        _ => return None,
    })
}

pub(crate) fn column(table: &Table, column: &Column) -> Result<String> {
    let source = if let Some(expression) = &column.computed {
        Some(format!("GENERATED ALWAYS AS ({expression}) STORED"))
    } else if !column.identity {
        default_clause(column)?
    } else if is_rowid(table, column) {
        Some(IDENTITY.into())
    } else {
        let message = format!(
            "SQLite can number column \"{}\" only if it is an integer and the whole key of \"{}\"",
            column.name, table.name
        );
        return Err(Error::new(ErrorKind::Unsupported, message));
    };
    let head = format!("{} {}", DIALECT.quote(&column.name)?, type_name(table, column));
    let parts = [Some(head), source, null_clause(table, column), check_clause(table, column)];
    Ok(parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
}

pub(crate) fn primary_key(table: &Table) -> Result<String> {
    Ok(format!("PRIMARY KEY ({})", quoted_list(&DIALECT, &table.primary_key)?))
}

fn create_table(table: &Table) -> Result<Vec<String>> {
    let mut parts = table.columns.iter().map(|it| column(table, it)).collect::<Result<Vec<_>>>()?;
    if !table.primary_key.is_empty() && !table.columns.iter().any(|column| column.identity) {
        parts.push(primary_key(table)?);
    }
    for key in &table.foreign_keys {
        parts.push(foreign_key_sql(&DIALECT, key)?);
    }
    let name = DIALECT.table(&table.name)?;
    let mut statements = vec![format!("CREATE TABLE {name} (\n  {}\n)", parts.join(",\n  "))];
    for index in &table.indexes {
        let change = Change::new(table.clone(), Action::AddIndex(index.clone()));
        statements.extend(change_statements(&DIALECT, &change)?);
    }
    Ok(statements)
}

/// The statements for a change, or `None` if the table has to be rebuilt for it.
pub(crate) fn statements(change: &Change) -> Result<Option<Vec<String>>> {
    let direct = match &change.action {
        Action::CreateTable => return create_table(&change.table).map(Some),
        // SQLite takes the two names as one, and so finds the new one taken.
        Action::RenameTable(from) if from.name.eq_ignore_ascii_case(&change.table.name.name) => {
            let (from, to) = (DIALECT.table(from)?, DIALECT.table(&change.table.name)?);
            return Ok(Some(vec![
                format!("ALTER TABLE {from} RENAME TO mooring_renamed"),
                format!("ALTER TABLE mooring_renamed RENAME TO {to}"),
            ]));
        }
        Action::AddColumn(column) => match &column.default {
            _ if column.computed.is_some() || column.identity => false,
            Some(default) => matches!(default, ColumnDefault::Value(_)),
            None => column.nullable,
        },
        Action::DropIndex(index) => !index.name.starts_with("sqlite_autoindex_"),
        Action::DropTable
        | Action::RenameTable(_)
        | Action::DropColumn(_)
        | Action::RenameColumn(..)
        | Action::AddIndex(_) => true,
        _ => false,
    };
    direct.then(|| change_statements(&DIALECT, change)).transpose()
}
