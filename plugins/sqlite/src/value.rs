//! Values on their way into and out of SQLite's four storage classes.

use std::fmt::Display;
use std::io::Write;

use mooring_core::text::excerpt;
use mooring_core::{Decimal, Error, ErrorKind, Result, Type, ValueRef};
use rusqlite::ToSql;
use rusqlite::types::{Assign, ValueRef as Cell};

/// Decimals of up to this many digits keep their value and their order as doubles.
pub(crate) const DOUBLE_DIGITS: u8 = 15;

const POWERS: [f64; 16] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];

/// How a column takes its values. For the most part that is its affinity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// It converts nothing.
    Any,
    /// It turns numbers into text.
    Text,
    /// It turns text that looks like a number into an integer or a double.
    Numeric,
    /// It turns those and integers into doubles.
    Real,
    /// It holds UUIDs as 16 bytes.
    UuidBytes,
    /// It holds UUIDs as 32 digits.
    UuidDigits,
}

impl Form {
    /// In the order of their numbers.
    pub(crate) const ALL: [Self; 6] =
        [Self::Any, Self::Text, Self::Numeric, Self::Real, Self::UuidBytes, Self::UuidDigits];

    pub(crate) fn is_numeric(self) -> bool {
        matches!(self, Self::Numeric | Self::Real)
    }
}

/// A value as it is written for a column.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a>(pub(crate) ValueRef<'a>, pub(crate) Form);

impl Stored<'_> {
    /// Refuses a value that the column's affinity would change.
    #[inline]
    pub(crate) fn check(self) -> Result<()> {
        let real = self.1 == Form::Real;
        let kept = !self.1.is_numeric()
            || match self.0 {
                ValueRef::Int(v) => !real || v as f64 as i128 == i128::from(v),
                ValueRef::Decimal(v) => double(v).is_some() || !real && whole(v).is_some(),
                ValueRef::Text(v) | ValueRef::Json(v) => survives_as_number(v, real),
                _ => true,
            };
        if kept { Ok(()) } else { Err(self.would_change()) }
    }

    #[cold]
    fn would_change(self) -> Error {
        let message = format!(
            "SQLite would change {} to fit the column's numeric type; declare the column as TEXT",
            excerpt(&self.0.to_string())
        );
        Error::new(ErrorKind::InvalidValue, message)
    }

    #[inline]
    fn write<T>(self, take: impl FnOnce(Cell<'_>) -> T) -> T {
        match (self.0, self.1) {
            (ValueRef::Null, _) => take(Cell::Null),
            (ValueRef::Int(v), _) => take(Cell::Integer(v)),
            (ValueRef::Text(v) | ValueRef::Json(v), _) => take(Cell::Text(v.as_bytes())),
            _ => self.write_rest(take),
        }
    }

    fn write_rest<T>(self, take: impl FnOnce(Cell<'_>) -> T) -> T {
        let mut buffer = [0; 48];
        let buffer = &mut buffer;
        take(match (self.0, self.1) {
            (ValueRef::Bool(v), _) => Cell::Integer(v.into()),
            (ValueRef::Bytes(v), _) => Cell::Blob(v),
            (ValueRef::Float(_) | ValueRef::Decimal(_), Form::Text) => spell(buffer, self.0),
            (ValueRef::Float(v), _) => Cell::Real(v),
            (ValueRef::Decimal(v), _) => (whole(v).map(Cell::Integer))
                .or_else(|| double(v).map(Cell::Real))
                .unwrap_or_else(|| spell(buffer, v)),
            // The spelling of SQLite's own `datetime()` and CURRENT_TIMESTAMP.
            (ValueRef::DateTime(v), _) => spell(buffer, format_args!("{} {}", v.date(), v.time())),
            (ValueRef::Timestamp(v), _) => {
                spell(buffer, format_args!("{} {}", v.utc().date(), v.utc().time()))
            }
            (ValueRef::Uuid(v), Form::UuidBytes) => {
                buffer[..16].copy_from_slice(v.as_bytes());
                Cell::Blob(&buffer[..16])
            }
            (ValueRef::Uuid(v), Form::UuidDigits) => spell(buffer, v.simple()),
            (other, _) => spell(buffer, other),
        })
    }

    /// The value as a constant in a statement.
    pub(crate) fn literal(self) -> String {
        self.write(|cell| match cell {
            Cell::Null => "NULL".into(),
            Cell::Integer(v) => v.to_string(),
            Cell::Real(v) => format!("{v:?}"),
            Cell::Text(v) => format!("'{}'", String::from_utf8_lossy(v).replace('\'', "''")),
            Cell::Blob(v) => {
                v.iter().fold("X'".to_owned(), |sql, b| sql + &format!("{b:02X}")) + "'"
            }
        })
    }
}

impl ToSql for Stored<'_> {
    #[inline]
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        self.write(|cell| cell.to_sql(assign))
    }
}

fn spell(buffer: &mut [u8; 48], value: impl Display) -> Cell<'_> {
    let mut rest = buffer.as_mut_slice();
    // The longest text that comes here is a UUID's 36 bytes.
    let _ = write!(rest, "{value}");
    let left = rest.len();
    Cell::Text(&buffer[..buffer.len() - left])
}

fn whole(value: Decimal) -> Option<i64> {
    let (digits, unit) = (value.mantissa(), 10i128.pow(value.scale()));
    (digits % unit == 0).then(|| i64::try_from(digits / unit).ok())?
}

/// The double nearest to a decimal, if it reads back as that decimal.
fn double(value: Decimal) -> Option<f64> {
    let short = |value: Decimal| value.mantissa().abs() < 10i128.pow(DOUBLE_DIGITS.into());
    let value = if short(value) { value } else { Some(value.normalize()).filter(|v| short(*v))? };
    match POWERS.get(value.scale() as usize) {
        // Both are exact, so the quotient is correctly rounded.
        Some(power) => Some(value.mantissa() as i64 as f64 / power),
        None => value.to_string().parse().ok(),
    }
}

/// Whether text reads back the same from a column that turns what it can into a number.
fn survives_as_number(text: &str, real: bool) -> bool {
    let trimmed = text.trim_matches(|c| matches!(c, ' ' | '\t'..='\r'));
    let numeral = trimmed.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte));
    let Some(number) = numeral.then(|| trimmed.parse::<f64>().ok()).flatten() else { return true };
    if real || number.fract() != 0.0 {
        format!("{:?}", number + 0.0) == text
    } else {
        text.parse::<i64>().is_ok_and(|whole| whole.to_string() == text)
    }
}

/// What SQLite holds, as a value for the kit to fit to `ty`.
#[inline(always)]
pub(crate) fn read(cell: Cell<'_>, ty: Type) -> ValueRef<'_> {
    match cell {
        Cell::Null => ValueRef::Null,
        Cell::Integer(v) => ValueRef::Int(v),
        Cell::Text(v) => str::from_utf8(v).map_or(ValueRef::Bytes(v), ValueRef::Text),
        Cell::Blob(v) => ValueRef::Bytes(v),
        Cell::Real(v) => exact_decimal(v, ty).map_or(ValueRef::Float(v), ValueRef::Decimal),
    }
}

/// The quick way back for a double that is the nearest to a decimal; the kit's goes through text.
#[inline]
fn exact_decimal(value: f64, ty: Type) -> Option<Decimal> {
    let Type::Decimal(_, scale) = ty else { return None };
    let power = POWERS.get(usize::from(scale))?;
    let digits = (value * power).round();
    (digits.abs() < 1e15 && digits / power == value)
        .then(|| Decimal::new(digits as i64, scale.into()))
}
