//! How the columns of a map are read from one file's cells, and written to them.

use std::sync::{Arc, OnceLock};

use mooring_core::schema::{Column, ColumnDefault};
use mooring_core::text::did_you_mean;
use mooring_core::{Error, ErrorKind, Result, Timestamp, Type, Value, ValueRef};
use mooring_sheet::{Format, Reader, Sheet, Source, Writer};

use crate::index::KeyHash;
use crate::options::FolderOptions;

/// Some columns, matched to a file's header and dialect.
pub(crate) struct Layout {
    pub(crate) sheet: Sheet,
    columns: Vec<Column>,
    /// The columns that the file lacks. Only using one is an error.
    missing: Vec<usize>,
    file: String,
    writer: OnceLock<Writer>,
}

impl Layout {
    pub(crate) fn open(
        content: &dyn Source,
        file: &str,
        options: &FolderOptions,
        columns: Vec<Column>,
    ) -> Result<Self> {
        let wanted: Vec<_> = columns.iter().map(|column| cell(column).optional()).collect();
        let sheet = Sheet::open(content, file, options.format, &options.settings, &wanted)?;
        let has_header = options.format == Format::Csv && !sheet.headers().is_empty();
        let missing = (0..columns.len()).filter(|at| has_header && !sheet.has(*at)).collect();
        Ok(Self { sheet, columns, missing, file: file.into(), writer: OnceLock::new() })
    }

    pub(crate) fn is_for<'a>(&self, mut columns: impl Iterator<Item = &'a Column>) -> bool {
        let same = |own| columns.next().is_some_and(|other| Reading::of(own) == Reading::of(other));
        self.columns.iter().all(same) && columns.next().is_none()
    }

    /// Fails if the file lacks one of these columns.
    pub(crate) fn require<'a>(&self, used: impl IntoIterator<Item = &'a usize>) -> Result<()> {
        let lacking = used.into_iter().find(|at| self.missing.contains(at));
        let Some(Column { name, .. }) = lacking.and_then(|at| self.columns.get(*at)) else {
            return Ok(());
        };
        let hint = did_you_mean(name, self.sheet.headers());
        let message = format!("column \"{name}\" is not in {}{hint}", self.file);
        Err(Error::new(ErrorKind::Mapping, message).with_attribute(name))
    }

    pub(crate) fn writer(&self, content: &dyn Source) -> Result<&Writer> {
        if let Some(writer) = self.writer.get() {
            return Ok(writer);
        }
        let writer = self.sheet.writer(content)?;
        Ok(self.writer.get_or_init(|| writer))
    }
}

/// The columns of an index.
#[derive(Clone)]
pub(crate) struct Key {
    pub(crate) layout: Arc<Layout>,
    pub(crate) by: Vec<usize>,
}

impl Key {
    /// The hash of the key of the row that a reader of this key's layout is on.
    pub(crate) fn hash(&self, row: &Reader<impl Source>) -> Result<Option<KeyHash>> {
        KeyHash::of(self.by.iter().map(|at| row.value(*at)))
    }

    fn columns(&self) -> impl Iterator<Item = Option<Reading<'_>>> {
        self.by.iter().map(|at| self.layout.columns.get(*at).map(Reading::of))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.columns().eq(other.columns())
    }
}

/// All that decides what a column's cells read as.
#[derive(PartialEq)]
struct Reading<'a>(&'a str, Type, bool);

impl<'a> Reading<'a> {
    fn of(column: &'a Column) -> Self {
        Self(&column.name, column.ty, column.nullable)
    }
}

pub(crate) fn cell(column: &Column) -> mooring_sheet::Column {
    mooring_sheet::Column::new(&column.name, column.ty, column.nullable)
}

/// What a column takes in a row that does not give it.
pub(crate) fn default_of(column: &Column) -> Result<Value> {
    let now = Timestamp::now();
    let value = match (&column.default, column.ty) {
        (None, _) if column.nullable => Ok(Value::Null),
        (None, _) => {
            let message = format!("column \"{}\" needs a value, and has no default", column.name);
            Err(Error::new(ErrorKind::NotNullViolation, message))
        }
        (Some(ColumnDefault::Value(text)), ty) => ty.parse(text),
        (Some(ColumnDefault::Now), Type::Date) => Ok(now.utc().date().into()),
        (Some(ColumnDefault::Now), Type::Time) => Ok(now.utc().time().into()),
        (Some(ColumnDefault::Now), ty) => ty.fit(ValueRef::Timestamp(now)).map(Into::into),
        (Some(_), _) => Err(needs_sql(column)),
    };
    value.map_err(|error| error.with_attribute(&column.name))
}

pub(crate) fn needs_sql(column: &Column) -> Error {
    let message = format!("flat files cannot run the SQL that gives \"{}\" a value", column.name);
    Error::new(ErrorKind::Unsupported, message)
}
