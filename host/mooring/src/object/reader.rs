//! The last step of a read: one row of a batch into a struct or a record.

use std::sync::Arc;

use mooring_core::{Batch, Row};

use super::{Fields, Object};
use crate::error::{Error, Result, error};
use crate::map::class::ClassId;
use crate::map::shape::{Event, Shape};
use crate::value::{Field, Value, ValueRef, key_text};

/// Where in a row the fields of one struct, or the attributes of one record, are.
#[derive(Clone, Default)]
pub(crate) struct Layout {
    /// The class of the row, which may be below that of the struct.
    pub(crate) class: ClassId,
    pub(crate) class_name: Arc<str>,
    pub(crate) shape: Option<&'static Shape>,
    /// The attribute and the column of each field.
    pub(crate) names: Arc<Vec<String>>,
    pub(crate) columns: Vec<usize>,
    /// The columns of the key.
    pub(crate) key: Vec<usize>,
    /// The attributes of a record that cannot be NULL. A struct's fields see to that themselves.
    pub(crate) required: Vec<usize>,
}

/// The error for a stored NULL in an attribute that cannot be NULL.
pub(crate) fn stored_null() -> Error {
    error!(InvalidData, "the stored value is NULL, but its map lacks `null = true`")
}

impl Layout {
    /// Refuses a stored row that has no value for a required attribute.
    #[inline(always)]
    pub(crate) fn check_required(&self, row: Row<'_>) -> Result<()> {
        if self.required.is_empty() { Ok(()) } else { self.check_each_required(row) }
    }

    fn check_each_required(&self, row: Row<'_>) -> Result<()> {
        let is_null = |at: &&usize| matches!(row.try_get(self.columns[**at]), Ok(ValueRef::Null));
        match self.required.iter().find(is_null) {
            Some(at) => Err(self.about(row, stored_null().with_attribute(&self.names[*at]))),
            None => Ok(()),
        }
    }

    /// Says of an error that it is about this row.
    pub(crate) fn about(&self, row: Row<'_>, error: Error) -> Error {
        let error =
            if self.class_name.is_empty() { error } else { error.with_class(&*self.class_name) };
        if self.key.is_empty() {
            error
        } else {
            error.with_key(key_text(self.key.iter().map(|at| row.get(*at))))
        }
    }
}

/// Hands out the values of a row in the order of a struct's fields.
pub struct Reader<'a> {
    row: Row<'a>,
    pub(crate) layout: &'a Layout,
    next: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn new(row: Row<'a>, layout: &'a Layout) -> Self {
        Self { row, layout, next: 0 }
    }

    /// The next field.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn field<T: Field>(&mut self) -> Result<T> {
        let column = self.layout.columns.get(self.next);
        match column.and_then(|column| T::from_row(&self.row, *column)) {
            Some(value) => {
                self.next += 1;
                Ok(value)
            }
            None => self.converted(),
        }
    }

    #[inline(never)]
    fn converted<T: Field>(&mut self) -> Result<T> {
        self.with(T::from_value)
    }

    /// The next field, through a conversion.
    #[inline]
    pub fn with<T>(&mut self, convert: impl FnOnce(ValueRef<'a>) -> Result<T>) -> Result<T> {
        let column = self.layout.columns.get(self.next).copied().unwrap_or(usize::MAX);
        self.next += 1;
        match self.row.try_get(column).and_then(convert) {
            Ok(value) => Ok(value),
            Err(error) => Err(self.blame(error)),
        }
    }

    #[cold]
    fn blame(&self, error: Error) -> Error {
        let name = self.layout.names.get(self.next - 1).cloned().unwrap_or_default();
        let error = match self.layout.class_name.is_empty() {
            true => {
                let (kind, message) =
                    (error.kind(), format!("column \"{name}\": {}", error.message()));
                error.reworded(kind, message)
            }
            false => error,
        };
        self.layout.about(self.row, error.with_attribute(name))
    }

    /// Passes over the next `count` fields if they are all NULL.
    pub(crate) fn skip_nulls(&mut self, count: usize) -> bool {
        let mut columns = self.layout.columns.iter().skip(self.next).take(count);
        let all = columns.all(|column| matches!(self.row.try_get(*column), Ok(ValueRef::Null)));
        self.next += if all { count } else { 0 };
        all
    }

    /// Whether the row is to be read as a type of this shape.
    pub fn is(&self, shape: &'static Shape) -> bool {
        self.layout.shape.is_some_and(|own| own.id() == shape.id())
            || shape.variants.iter().any(|variant| self.is(variant()))
    }

    /// The error for a row that no variant of an enum holds.
    pub fn no_variant(&self, name: &str) -> Error {
        self.layout
            .about(self.row, error!(Mapping, "no variant of the enum {name} holds this class"))
    }
}

/// Runs a struct's rules on values that came without one, and takes back what the rules change.
pub fn rules_on_values<T: Fields + Object>(values: &mut [Value], event: Event) -> Result<()> {
    let mut batch = Batch::new(values.len());
    batch.push_row(values.iter().map(Value::as_ref));
    let layout = Layout { columns: (0..values.len()).collect(), ..Layout::default() };
    let mut object = T::read_fields(&mut Reader::new(batch.row(0), &layout))?;
    object.prepare(event)?;
    object.inspect(event)?;
    for (at, value) in values.iter_mut().enumerate() {
        *value = object.field(at)?;
    }
    Ok(())
}
