//! The server's types for new columns, within its limits on the size of keys and rows.

use mooring_core::Type;
use mooring_core::schema::{Column, Table};

use crate::engine::Engine;
use crate::storage::Storage;

/// The length of unbounded text or bytes in a key. Up to 512 characters, the server can look such
/// values up in a temporary table.
pub(crate) const KEY_LENGTH: u32 = 500;

/// The most bytes in the key of an index.
const KEY_BYTES: u32 = 3072;

/// A row has 65,535 bytes outside its `TEXT` columns, of which this many may go to `VARCHAR`s.
const ROW_BYTES: u64 = 56_000;

/// Starts the word in a column's comment that names its portable type, where the server's does not.
const MARK: &str = "mooring:";

/// Ends that word for a computed column that is never NULL, which MariaDB cannot declare.
const REQUIRED: char = '!';

/// The characters or bytes that a column can hold; `None` for a type of fixed size.
fn capacity(column: &Column) -> Option<u32> {
    match (Storage::of(column), column.ty) {
        (
            Storage::Char(n) | Storage::VarChar(n) | Storage::Binary(n) | Storage::VarBinary(n),
            _,
        )
        | (Storage::Natural, Type::Text(Some(n))) => Some(n),
        (Storage::Text(_) | Storage::Blob, _)
        | (Storage::Natural, Type::Text(None) | Type::Json | Type::Bytes) => Some(u32::MAX),
        _ => None,
    }
}

/// How much of each text or bytes column fits in an index over `names`. Short columns leave their
/// share to the long ones.
fn share(table: &Table, names: &[String]) -> u32 {
    let columns = || names.iter().filter_map(|name| table.column(name));
    let mut lengths: Vec<_> = columns().filter_map(capacity).collect();
    lengths.sort_unstable();
    let fixed = columns().filter(|column| capacity(column).is_none());
    let fixed: u32 = fixed.map(|column| if column.ty == Type::Uuid { 36 } else { 16 }).sum();
    let mut room = KEY_BYTES.saturating_sub(fixed) / 4;
    for (index, length) in lengths.iter().enumerate() {
        let even = room / (lengths.len() - index) as u32;
        if *length > even {
            return even;
        }
        room -= length;
    }
    u32::MAX
}

/// The length that a new column is cut down to, if a key that must hold its whole value has no room
/// for it.
fn key_length(table: &Table, column: &Column) -> Option<u32> {
    let unique = table.indexes.iter().filter(|index| index.unique).map(|index| &index.columns);
    let foreign = table.foreign_keys.iter().map(|key| &key.columns);
    let keys = [&table.primary_key].into_iter().chain(unique).chain(foreign);
    let room = keys.filter(|key| key.contains(&column.name)).map(|key| share(table, key)).min()?;
    match capacity(column)? {
        u32::MAX => Some(room.min(KEY_LENGTH)),
        length => Some(room.min(length)),
    }
}

/// The length of a new text or bytes column; `None` for the `LONG` types.
fn declared_length(table: &Table, column: &Column) -> Option<u32> {
    let bounded = |column: &Column| capacity(column).filter(|length| *length <= 4000);
    let row: u64 = table.columns.iter().filter_map(bounded).map(|n| u64::from(n) * 4).sum();
    let fits = |length: &u32| row <= ROW_BYTES || *length < 64 || table.is_indexed(&column.name);
    key_length(table, column).or_else(|| bounded(column).filter(fits))
}

/// Whether a column must become a `VARCHAR` or `VARBINARY` to be in a key.
pub(crate) fn is_too_long_for_key(table: &Table, column: &Column) -> bool {
    let movable =
        matches!(Storage::of(column), Storage::Natural | Storage::Text(_) | Storage::Blob);
    movable && key_length(table, column).is_some_and(|length| Some(length) != capacity(column))
}

/// How much of a column an index that is not unique covers, if not all.
pub(crate) fn prefix_length(table: &Table, index: &[String], column: &Column) -> Option<u32> {
    let length = match column.native {
        Some(_) => capacity(column)?,
        None => capacity(column).map(|_| declared_length(table, column).unwrap_or(u32::MAX))?,
    };
    let room = share(table, index);
    (length > room).then_some(room.min(255))
}

impl Engine {
    /// With a `collation`, text keeps it.
    pub(crate) fn declared_type(
        self,
        table: &Table,
        column: &Column,
        collation: Option<&str>,
    ) -> String {
        let name = column.native.clone().unwrap_or_else(|| new_type(table, column));
        let collation =
            column.collation.as_deref().filter(|_| column.native.is_some()).or(collation);
        match (column.ty, collation) {
            _ if !Storage::parse(&lower(&name)).is_text() => name,
            (_, Some(collation)) => format!("{name} COLLATE `{}`", collation.replace('`', "``")),
            (Type::Uuid, _) => format!("{name} CHARACTER SET ascii COLLATE ascii_bin"),
            _ if column.native_collation => format!("{name} CHARACTER SET utf8mb4"),
            _ => format!("{name} CHARACTER SET utf8mb4 {}", self.collate_exactly()),
        }
    }
}

fn lower(name: &str) -> String {
    name.to_ascii_lowercase()
}

/// MySQL's `JSON` does not keep a document's text, and `TIMESTAMP` ends in 2038.
fn new_type(table: &Table, column: &Column) -> String {
    match (column.ty, declared_length(table, column)) {
        (Type::Decimal(precision, scale), _) => return format!("DECIMAL({precision},{scale})"),
        (Type::Text(_) | Type::Json, Some(length)) => return format!("VARCHAR({length})"),
        (Type::Bytes, Some(length)) => return format!("VARBINARY({length})"),
        (Type::Bytes, None) => "LONGBLOB",
        (Type::Bool, _) => "TINYINT(1)",
        (Type::Int16, _) => "SMALLINT",
        (Type::Int32, _) => "INT",
        (Type::Int64, _) => "BIGINT",
        (Type::Float64, _) => "DOUBLE",
        (Type::Date, _) => "DATE",
        (Type::Time, _) => "TIME(6)",
        (Type::DateTime | Type::Timestamp, _) => "DATETIME(6)",
        (Type::Uuid, _) => "CHAR(36)",
        _ => "LONGTEXT",
    }
    .into()
}

/// The word for a column's comment, if the catalog needs one to read the column back.
pub(crate) fn mark(table: &Table, column: &Column) -> Option<String> {
    let (ty, name) = match &column.native {
        Some(native) => (column.stored_as.unwrap_or(column.ty), native.clone()),
        None => (column.ty, lower(&new_type(table, column))),
    };
    let storage = Storage::parse(&name);
    let required = column.computed.is_some() && !column.nullable;
    let needed = storage.portable(false) != Some(ty) && can_mark(&storage, ty);
    let end = if required { REQUIRED.into() } else { String::new() };
    (needed || required).then(|| format!("{MARK}{ty}{end}"))
}

/// A comment outlives a change of the column's type by hand.
fn can_mark(storage: &Storage, ty: Type) -> bool {
    matches!(
        (storage, ty),
        (Storage::VarChar(_) | Storage::Text(_), Type::Text(_) | Type::Json)
            | (Storage::Char(36), Type::Uuid)
            | (Storage::DateTime(_), Type::Timestamp)
    )
}

/// A comment as people wrote it, and what its mark says: the type, and whether NULL is ruled out.
pub(crate) fn read_mark<'a>(comment: &'a str, storage: &Storage) -> (&'a str, Option<Type>, bool) {
    let parsed = comment.rsplit_once(MARK).and_then(|(prose, mark)| {
        let ty = mark.trim_end_matches(REQUIRED).parse().ok()?;
        Some((prose.trim_end(), can_mark(storage, ty).then_some(ty), mark.ends_with(REQUIRED)))
    });
    parsed.unwrap_or((comment, None, false))
}
