//! Many rows in flat memory: how parameters and results cross the boundary.

use abi_stable::StableAbi;
use abi_stable::std_types::{RString, RVec};
use rust_decimal::Decimal;
use uuid::Uuid;

use super::temporal::{Date, DateTime, Time, Timestamp};
use super::value::{Value, ValueRef, code};
use crate::error::{Error, ErrorKind, Result};

/// One value in 16 bytes. Numbers and times sit in `low`. A decimal has its 96 bits in `high` and
/// `low`, and its scale and sign in `flags`. Anything longer is `high` bytes at offset `low` of an
/// arena.
#[derive(Clone, Copy, StableAbi)]
#[repr(C)]
struct Cell {
    code: u16,
    flags: u16,
    high: u32,
    low: u64,
}

const NEGATIVE: u16 = 1 << 8;

/// Rows of equal width. Clearing it keeps its memory, so a warm batch allocates nothing.
///
/// ```
/// use mooring_core::{Batch, ValueRef};
///
/// let mut batch = Batch::new(2);
/// batch.push_row([ValueRef::Int(1), ValueRef::Text("one")]);
/// assert_eq!(batch.row(0).get(1), ValueRef::Text("one"));
/// ```
#[derive(Clone, Default, StableAbi)]
#[repr(C)]
pub struct Batch {
    width: usize,
    rows: usize,
    cells: RVec<Cell>,
    // Text has an arena of its own, so that it is checked as UTF-8 once and read without `unsafe`.
    text: RString,
    bytes: RVec<u8>,
}

impl Batch {
    /// An empty batch whose rows have `width` values.
    pub fn new(width: usize) -> Self {
        Self { width, ..Self::default() }
    }

    /// Empties the batch and sets the width of its rows.
    #[inline]
    pub fn reset(&mut self, width: usize) {
        self.width = width;
        self.rows = 0;
        self.cells.clear();
        self.text.clear();
        self.bytes.clear();
    }

    /// The number of values in a row.
    #[inline]
    pub fn width(&self) -> usize {
        self.width
    }

    /// The number of finished rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.rows
    }

    /// Whether no row is finished.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    /// The bytes that its values take.
    #[inline]
    pub fn size(&self) -> usize {
        self.cells.len() * size_of::<Cell>() + self.text.len() + self.bytes.len()
    }

    /// Adds a value to the current row.
    #[inline(always)]
    pub fn push(&mut self, value: ValueRef<'_>) {
        let mut cell = Cell { code: value.code(), flags: 0, high: 0, low: 0 };
        match value {
            ValueRef::Null => {}
            ValueRef::Bool(v) => cell.low = v.into(),
            ValueRef::Int(v) => cell.low = v as u64,
            ValueRef::Float(v) => cell.low = v.to_bits(),
            ValueRef::Decimal(v) => {
                let digits = v.mantissa().unsigned_abs();
                (cell.high, cell.low) = ((digits >> 64) as u32, digits as u64);
                cell.flags = v.scale() as u16 | if v.is_sign_negative() { NEGATIVE } else { 0 };
            }
            ValueRef::Text(v) | ValueRef::Json(v) => return self.push_text(cell.code, v),
            ValueRef::Bytes(v) => return self.push_bytes(cell.code, v),
            ValueRef::Uuid(v) => return self.push_bytes(cell.code, v.as_bytes()),
            ValueRef::Date(v) => cell.low = i64::from(v.days()) as u64,
            ValueRef::Time(v) => cell.low = v.micros() as u64,
            ValueRef::DateTime(v) => cell.low = v.micros() as u64,
            ValueRef::Timestamp(v) => cell.low = v.micros() as u64,
        }
        self.cells.push(cell);
    }

    /// Adds a value of another batch's row, also an invalid one.
    #[inline]
    pub fn push_from(&mut self, row: Row<'_>, index: usize) {
        match row.try_get(index) {
            Ok(value) => self.push(value),
            Err(why) => self.push_invalid(why.message()),
        }
    }

    /// Adds a whole row of another batch, with its invalid values.
    #[inline]
    pub fn push_copy(&mut self, row: Row<'_>) {
        (0..row.len()).for_each(|index| self.push_from(row, index));
        self.end_row();
    }

    pub(crate) fn push_invalid(&mut self, reason: &str) {
        self.push_text(code::INVALID, reason);
    }

    #[inline]
    fn push_text(&mut self, code: u16, text: &str) {
        let Ok(high) = u32::try_from(text.len()) else { return self.push_invalid("is over 4 GiB") };
        self.cells.push(Cell { code, flags: 0, high, low: self.text.len() as u64 });
        self.text.push_str(text);
    }

    fn push_bytes(&mut self, code: u16, bytes: &[u8]) {
        let Ok(high) = u32::try_from(bytes.len()) else {
            return self.push_invalid("is over 4 GiB");
        };
        self.cells.push(Cell { code, flags: 0, high, low: self.bytes.len() as u64 });
        self.bytes.extend_from_copy_slice(bytes);
    }

    /// Finishes the current row, which must have [`width`](Self::width) values.
    #[inline]
    pub fn end_row(&mut self) {
        self.rows += 1;
    }

    /// Adds a whole row.
    #[inline]
    pub fn push_row<'a>(&mut self, values: impl IntoIterator<Item = ValueRef<'a>>) {
        values.into_iter().for_each(|value| self.push(value));
        self.end_row();
    }

    /// The row at `index`. Past the end, it is a row without values.
    #[inline]
    pub fn row(&self, index: usize) -> Row<'_> {
        let start = index.saturating_mul(self.width);
        let cells =
            self.cells.as_slice().get(start..start.saturating_add(self.width)).unwrap_or_default();
        Row { cells, batch: self }
    }

    /// Every finished row.
    #[inline]
    pub fn rows(&self) -> impl ExactSizeIterator<Item = Row<'_>> + Clone {
        (0..self.rows).map(|index| self.row(index))
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.rows().map(Row::to_values)).finish()
    }
}

/// One row of a [`Batch`].
#[derive(Clone, Copy)]
pub struct Row<'a> {
    cells: &'a [Cell],
    batch: &'a Batch,
}

impl<'a> Row<'a> {
    /// The number of values.
    #[inline]
    pub fn len(self) -> usize {
        self.cells.len()
    }

    /// Whether it has no values.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.cells.is_empty()
    }

    /// A value of a row that the host gave: a parameter, or a row to store. Those hold only valid
    /// values. For results, use [`try_get`](Self::try_get); here an invalid one reads as NULL.
    #[inline(always)]
    pub fn get(self, index: usize) -> ValueRef<'a> {
        self.decode(index).unwrap_or(ValueRef::Null)
    }

    /// A value of a result.
    ///
    /// # Errors
    /// `InvalidData` if the stored value does not fit the column's type.
    #[inline(always)]
    pub fn try_get(self, index: usize) -> Result<ValueRef<'a>> {
        self.decode(index).ok_or_else(|| self.invalid(index))
    }

    /// Every value, as [`get`](Self::get) gives it.
    #[inline]
    pub fn values(self) -> impl ExactSizeIterator<Item = ValueRef<'a>> + Clone {
        (0..self.len()).map(move |index| self.get(index))
    }

    /// Every value, owned.
    pub fn to_values(self) -> Vec<Value> {
        self.values().map(ValueRef::to_value).collect()
    }

    /// About how many bytes the values take on a wire, for splitting by a packet limit.
    pub fn size(self) -> usize {
        let long = |cell: &Cell| matches!(cell.code, code::TEXT | code::JSON | code::BYTES);
        self.cells.iter().map(|cell| 40 + if long(cell) { cell.high as usize } else { 0 }).sum()
    }

    // The host reads the commonest values through these. A `ValueRef` would pass through memory.

    #[doc(hidden)]
    #[inline(always)]
    pub fn holds_null(&self, index: usize) -> bool {
        self.cell(index, code::NULL).is_some()
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn as_int(&self, index: usize) -> Option<i64> {
        self.cell(index, code::INT).map(|cell| cell.low as i64)
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn as_float(&self, index: usize) -> Option<f64> {
        self.cell(index, code::FLOAT).map(|cell| f64::from_bits(cell.low))
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn as_text(&self, index: usize) -> Option<&'a str> {
        self.text(self.cell(index, code::TEXT)?)
    }

    #[inline(always)]
    fn cell(&self, index: usize, code: u16) -> Option<&'a Cell> {
        self.cells.get(index).filter(|cell| cell.code == code)
    }

    #[cold]
    fn invalid(self, index: usize) -> Error {
        match self.cells.get(index).filter(|cell| cell.code == code::INVALID) {
            Some(cell) => Error::new(ErrorKind::InvalidData, self.text(cell).unwrap_or_default()),
            None => Error::new(
                ErrorKind::Plugin,
                format!("the plugin gave no readable value for column {index}"),
            ),
        }
    }

    #[inline(always)]
    fn text(self, cell: &Cell) -> Option<&'a str> {
        let start = cell.low as usize;
        self.batch.text.as_str().get(start..start.wrapping_add(cell.high as usize))
    }

    fn bytes(self, cell: &Cell) -> Option<&'a [u8]> {
        let start = cell.low as usize;
        self.batch.bytes.as_slice().get(start..start.wrapping_add(cell.high as usize))
    }

    #[inline(always)]
    fn decode(self, index: usize) -> Option<ValueRef<'a>> {
        let cell = self.cells.get(index)?;
        match cell.code {
            code::NULL => Some(ValueRef::Null),
            code::INT => Some(ValueRef::Int(cell.low as i64)),
            code::TEXT => self.text(cell).map(ValueRef::Text),
            _ => self.decode_rest(cell),
        }
    }

    fn decode_rest(self, cell: &Cell) -> Option<ValueRef<'a>> {
        let number = cell.low as i64;
        Some(match cell.code {
            code::BOOL => ValueRef::Bool(number != 0),
            code::FLOAT => ValueRef::Float(f64::from_bits(cell.low)),
            code::DECIMAL => {
                let digits = i128::from(cell.high) << 64 | i128::from(cell.low);
                let signed = if cell.flags & NEGATIVE == 0 { digits } else { -digits };
                ValueRef::Decimal(
                    Decimal::try_from_i128_with_scale(signed, u32::from(cell.flags & 0xff)).ok()?,
                )
            }
            code::JSON => ValueRef::Json(self.text(cell)?),
            code::BYTES => ValueRef::Bytes(self.bytes(cell)?),
            code::UUID => ValueRef::Uuid(Uuid::from_slice(self.bytes(cell)?).ok()?),
            code::DATE => ValueRef::Date(Date::from_days(i32::try_from(number).ok()?)?),
            code::TIME => ValueRef::Time(Time::from_micros(number)?),
            code::DATE_TIME => ValueRef::DateTime(DateTime::from_micros(number)?),
            code::TIMESTAMP => ValueRef::Timestamp(Timestamp::from_micros(number)?),
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Type;

    #[test]
    fn every_type_comes_out_of_a_batch_as_it_went_in() {
        let texts = [
            ("bool", "true"),
            ("int64", "-9223372036854775808"),
            ("float64", "5e-324"),
            ("decimal(28,10)", "-999999999999999999.9999999999"),
            ("text", "pâté 🍎"),
            ("bytes", "AP8="),
            ("date", "0001-01-01"),
            ("time", "23:59:59.999999"),
            ("datetime", "1969-12-31T23:59:59.000001"),
            ("timestamp", "9999-12-31T23:59:59Z"),
            ("uuid", "00112233-4455-6677-8899-aabbccddeeff"),
            ("json", "{\"b\": 1.0}"),
        ];
        let values = texts.map(|(ty, text)| ty.parse::<Type>().unwrap().parse(text).unwrap());
        let mut batch = Batch::new(values.len());
        batch.push_row(values.iter().map(Value::as_ref));
        batch.push_row(values.iter().map(Value::as_ref));
        let read: Vec<_> = batch.row(1).values().map(|value| value.to_string()).collect();
        assert_eq!(read, texts.map(|(_, text)| text));
    }
}
