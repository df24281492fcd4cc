//! Where a plugin puts its results.

use abi_stable::std_types::RStr;

use crate::abi::{RowSink, wire};
use crate::data::batch::{Batch, Row};
use crate::data::types::Type;
use crate::data::value::ValueRef;
use crate::error::{Error, ErrorKind, Result};
use crate::request::{Access, Heading};

/// A batch this large is handed over. It stays in the processor's cache on its way.
const FULL: usize = 32 << 10;

/// Takes a result value by value, and hands it to the host a batch at a time.
///
/// A plugin pushes and the host receives, because most drivers' results borrow their connection
/// and could not be kept between two calls without `unsafe`.
pub struct Rows<'a> {
    batch: &'a mut Batch,
    sink: &'a mut dyn RowSink,
    types: std::borrow::Cow<'a, [Option<Type>]>,
    column: usize,
    wanted: bool,
}

impl<'a> Rows<'a> {
    #[inline]
    pub(crate) fn new(
        types: &'a [Option<Type>],
        batch: &'a mut Batch,
        sink: &'a mut dyn RowSink,
    ) -> Self {
        batch.reset(types.len());
        Self { batch, sink, types: types.into(), column: 0, wanted: true }
    }

    /// Begins a result set whose columns the host does not know: of raw SQL, a plan or a procedure.
    pub fn start(&mut self, heading: &Heading) -> Result<()> {
        self.flush();
        self.types = heading.columns.iter().map(|(_, ty)| *ty).collect();
        self.batch.reset(self.types.len());
        self.wanted = self.wanted && self.sink.start(wire::encode(heading)?.as_str().into());
        Ok(())
    }

    /// Adds the next value of the row, converted to its column's type as by [`Type::fit`]; for a
    /// text column, anything becomes its canonical text. One that does not fit is marked invalid, and
    /// the host reports it with its class, attribute and key.
    #[inline(always)]
    pub fn push(&mut self, value: ValueRef<'_>) {
        match self.types.get(self.column) {
            Some(Some(ty)) => match ty.fit_stored(value) {
                Ok(fitted) => self.batch.push(fitted),
                Err(why) => self.push_misfit(*ty, value, &why),
            },
            _ => self.batch.push(value),
        }
        self.column += 1;
    }

    #[cold]
    fn push_misfit(&mut self, ty: Type, value: ValueRef<'_>, why: &Error) {
        let textual = matches!(value, ValueRef::Text(_) | ValueRef::Json(_) | ValueRef::Bytes(_));
        let text =
            (matches!(ty, Type::Text(_) | Type::Json) && !textual).then(|| value.to_string());
        match text.as_deref().map(|text| ty.fit_stored(ValueRef::Text(text))) {
            Some(Ok(fitted)) => self.batch.push(fitted),
            _ => self.batch.push_invalid(&format!("the stored value {}", why.message())),
        }
    }

    /// Adds, in place of the next value, why it cannot be read: `the stored value 0000-00-00 is not
    /// a date`.
    pub fn push_invalid(&mut self, reason: &str) {
        self.batch.push_invalid(reason);
        self.column += 1;
    }

    /// Ends the row, and says whether the host wants more. If not, the plugin should stop and return
    /// `Ok`, having drained the result or made the connection unusable.
    ///
    /// # Errors
    /// `Plugin` if the row does not have one value for each column.
    #[inline]
    pub fn end_row(&mut self) -> Result<bool> {
        if self.column != self.types.len() {
            let message =
                format!("the plugin gave {} values for {} columns", self.column, self.types.len());
            return Err(Error::new(ErrorKind::Plugin, message));
        }
        self.column = 0;
        self.batch.end_row();
        if self.batch.size() >= FULL {
            self.flush();
        }
        Ok(self.wanted)
    }

    /// Adds a whole row, as [`push`](Self::push) and [`end_row`](Self::end_row) do.
    #[inline]
    pub fn push_row<'v>(&mut self, values: impl IntoIterator<Item = ValueRef<'v>>) -> Result<bool> {
        values.into_iter().for_each(|value| self.push(value));
        self.end_row()
    }

    /// Adds a row of another result, with its invalid values.
    pub(crate) fn push_result(&mut self, row: Row<'_>) -> Result<bool> {
        for index in 0..row.len() {
            match row.try_get(index) {
                Ok(value) => self.push(value),
                Err(why) => self.push_invalid(why.message()),
            }
        }
        self.end_row()
    }

    #[inline]
    pub(crate) fn flush(&mut self) {
        if !self.batch.is_empty() {
            self.wanted = self.wanted && self.sink.rows(self.batch);
            self.batch.reset(self.types.len());
        }
    }

    /// Runs `produce` and shows each of its rows to `visit`, inside the plugin.
    pub(crate) fn each(
        access: &Access,
        produce: impl FnOnce(&mut Rows<'_>) -> Result<()>,
        visit: impl FnMut(Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        let types: Vec<_> = access.selected().map(|column| Some(column.ty)).collect();
        let (mut batch, mut visitor) = (Batch::default(), Visitor { visit, outcome: Ok(true) });
        let mut rows = Rows::new(&types, &mut batch, &mut visitor);
        produce(&mut rows)?;
        rows.flush();
        drop(rows);
        visitor.outcome.map(drop)
    }
}

struct Visitor<F> {
    visit: F,
    outcome: Result<bool>,
}

impl<F: FnMut(Row<'_>) -> Result<bool>> RowSink for Visitor<F> {
    fn start(&mut self, _: RStr<'_>) -> bool {
        true
    }

    fn rows(&mut self, rows: &Batch) -> bool {
        let stop = rows.rows().map(&mut self.visit).find(|outcome| !matches!(outcome, Ok(true)));
        self.outcome = stop.unwrap_or(Ok(true));
        matches!(self.outcome, Ok(true))
    }
}
