//! Declared types: those that Mooring writes, and what those of other programs mean.

use mooring_core::Type;

use crate::value::{DOUBLE_DIGITS, Form};

/// The declared type of a new column. The word `TEXT` in one keeps SQLite from trying to make
/// a number of each value that it stores or compares.
pub(crate) fn name(ty: Type) -> String {
    match ty {
        Type::Decimal(p, s) if p <= DOUBLE_DIGITS => return format!("DECIMAL({p},{s})"),
        Type::Decimal(p, s) => return format!("DECIMAL TEXT({p},{s})"),
        Type::Text(Some(length)) => return format!("VARCHAR({length})"),
        Type::Bool => "BOOLEAN",
        Type::Int16 => "SMALLINT",
        Type::Int32 => "INT32",
        Type::Int64 => "INTEGER",
        Type::Float64 => "REAL",
        Type::Bytes => "BLOB",
        Type::Date => "DATE TEXT",
        Type::Time => "TIME TEXT",
        Type::DateTime => "DATETIME TEXT",
        Type::Timestamp => "TIMESTAMP TEXT",
        Type::Uuid => "UUID TEXT",
        Type::Json => "JSON TEXT",
        _ => "TEXT",
    }
    .into()
}

/// The affinity of a declared type, by SQLite's rules.
pub(crate) fn affinity(declared: &str) -> Form {
    let upper = declared.to_ascii_uppercase();
    let has = |words: &[&str]| words.iter().any(|word| upper.contains(word));
    if has(&["INT"]) {
        Form::Numeric
    } else if has(&["CHAR", "CLOB", "TEXT"]) {
        Form::Text
    } else if has(&["BLOB"]) || upper.is_empty() {
        Form::Any
    } else if has(&["REAL", "FLOA", "DOUB"]) {
        Form::Real
    } else {
        Form::Numeric
    }
}

/// The portable type that a declared one stands for; `None` if only the values can tell.
pub(crate) fn parse(declared: &str) -> Option<Type> {
    let upper = declared.to_ascii_uppercase();
    let (words, sizes) = upper.split_once('(').unwrap_or((&upper, ""));
    let mut sizes = sizes.split([',', ')']).map(|size| size.trim().parse::<u32>().ok());
    let (size, scale) = (sizes.next().flatten(), sizes.next().flatten());
    let unsigned = words.contains("UNSIGNED");
    Some(match words.split([' ', '\t', '\n', '_']).next()? {
        "BOOL" | "BOOLEAN" => Type::Bool,
        "BIT" if size.is_none_or(|bits| bits == 1) => Type::Bool,
        "TINYINT" | "SMALLINT" | "INT2" | "INT16" if !unsigned => Type::Int16,
        "MEDIUMINT" | "INT4" | "INT32" if !unsigned => Type::Int32,
        "DECIMAL" | "NUMERIC" | "NUMBER" | "DEC" => {
            let precision = size?.clamp(1, Type::MAX_PRECISION.into());
            Type::Decimal(precision as u8, scale.unwrap_or(0).min(precision) as u8)
        }
        "MONEY" | "SMALLMONEY" | "CURRENCY" => Type::Decimal(19, 4),
        "DATE" => Type::Date,
        "TIME" => Type::Time,
        "TIMESTAMP" if words.contains("WITHOUT") => Type::DateTime,
        "DATETIME" | "DATETIME2" | "SMALLDATETIME" => Type::DateTime,
        "TIMESTAMP" | "TIMESTAMPTZ" | "DATETIMEOFFSET" => Type::Timestamp,
        "UUID" | "GUID" | "UNIQUEIDENTIFIER" => Type::Uuid,
        "JSON" | "JSONB" => Type::Json,
        "BINARY" | "VARBINARY" | "BYTEA" | "IMAGE" => Type::Bytes,
        "STRING" => Type::Text(None),
        "" | "POINT" | "INTERVAL" => return None,
        _ => match affinity(words) {
            Form::Text => Type::Text(size.filter(|length| *length > 0)),
            Form::Any => Type::Bytes,
            Form::Real => Type::Float64,
            _ => words.contains("INT").then_some(Type::Int64)?,
        },
    })
}
