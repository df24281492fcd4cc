//! Making a value fit a type: converted where nothing is lost, refused otherwise.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use uuid::Uuid;

use super::temporal::{DateTime, Time, Timestamp};
use super::types::Type;
use super::value::{Value, ValueRef};
use crate::error::{Error, ErrorKind, Result};
use crate::text::excerpt;

impl Type {
    /// The value as this type holds it, ready to be stored. NULL fits every type.
    ///
    /// Another variant is converted if nothing is lost: text is parsed, `1` is a `bool`, and a
    /// decimal takes the type's scale.
    ///
    /// # Errors
    /// `InvalidValue` for what would be cut, rounded or wrapped, for NaN and infinity, for a NUL
    /// character, and for more than [`Type::MAX_VALUE_BYTES`].
    ///
    /// ```
    /// use mooring_core::{Type, ValueRef};
    ///
    /// assert_eq!(Type::Decimal(10, 2).fit(ValueRef::Int(3))?.to_string(), "3.00");
    /// assert!(Type::Decimal(10, 2).fit(ValueRef::Text("1.005")).is_err());
    /// # Ok::<(), mooring_core::Error>(())
    /// ```
    #[inline(always)]
    pub fn fit(self, value: ValueRef<'_>) -> Result<ValueRef<'_>> {
        let fitted = self.fit_stored(value)?;
        match fitted {
            ValueRef::Text(text) | ValueRef::Json(text) if has_nul(text) => Err(nul(text)),
            _ => Ok(fitted),
        }
    }

    /// Reads the canonical text form, which is how a [`ValueRef`] prints.
    ///
    /// # Errors
    /// `InvalidValue` if the text is no value of this type.
    pub fn parse(self, text: &str) -> Result<Value> {
        if self == Self::Bytes {
            let bytes = STANDARD
                .decode(text)
                .map_err(|_| invalid(format!("{} is not base64", excerpt(text))))?;
            self.fit(ValueRef::Bytes(&bytes))?;
            return Ok(Value::Bytes(bytes));
        }
        self.fit(ValueRef::Text(text)).map(ValueRef::to_value)
    }

    /// As [`fit`](Self::fit), but a NUL character that is already stored may be read.
    #[inline(always)]
    pub(crate) fn fit_stored(self, value: ValueRef<'_>) -> Result<ValueRef<'_>> {
        if self.plainly_holds(value) { Ok(value) } else { self.convert(value) }
    }

    /// Whether one look shows that the value fits as it is. Most values of a result do.
    #[inline(always)]
    pub(crate) fn plainly_holds(self, value: ValueRef<'_>) -> bool {
        use ValueRef as V;
        match (value, self) {
            (V::Null, _) | (V::Int(_), Self::Int64) | (V::Bool(_), Self::Bool) => true,
            (V::Int(v), Self::Int32) => i32::try_from(v).is_ok(),
            (V::Float(v), Self::Float64) => v.is_normal(),
            (V::Text(v), Self::Text(most)) => {
                v.len() <= Self::MAX_VALUE_BYTES && most.is_none_or(|most| v.len() <= most as usize)
            }
            _ => false,
        }
    }

    fn convert(self, value: ValueRef<'_>) -> Result<ValueRef<'_>> {
        use ValueRef as V;
        let size = match value {
            V::Text(v) | V::Json(v) => v.len(),
            V::Bytes(v) => v.len(),
            _ => 0,
        };
        if size > Self::MAX_VALUE_BYTES {
            return Err(invalid(format!("a value of {size} bytes is over the limit of 64 MiB")));
        }
        let converted = match (self, value) {
            (Self::Bytes, V::Bytes(_))
            | (Self::Date, V::Date(_))
            | (Self::Time, V::Time(_))
            | (Self::DateTime, V::DateTime(_))
            | (Self::Timestamp, V::Timestamp(_))
            | (Self::Uuid, V::Uuid(_)) => Some(value),
            (Self::Bytes, V::Text(v)) => Some(V::Bytes(v.as_bytes())),
            (Self::Uuid, V::Bytes(v)) if v.len() == 16 => Uuid::from_slice(v).ok().map(V::Uuid),
            (_, V::Bytes(v)) => match str::from_utf8(v) {
                Ok(text) => return self.convert(V::Text(text)),
                Err(_) => {
                    return Err(invalid(format!("bytes that are not UTF-8 do not fit {self}")));
                }
            },
            (Self::Text(most), V::Text(v) | V::Json(v)) => {
                let length = v.chars().count();
                if most.is_some_and(|most| length > most as usize) {
                    return Err(invalid(format!(
                        "{} has {length} characters, too many for {self}",
                        excerpt(v)
                    )));
                }
                Some(V::Text(v))
            }
            (Self::Json, V::Text(v) | V::Json(v)) => {
                serde_json::from_str::<serde::de::IgnoredAny>(v)
                    .map_err(|why| invalid(format!("{} is not JSON: {why}", excerpt(v))))?;
                Some(V::Json(v))
            }
            (Self::Bool, V::Text(v)) if v.eq_ignore_ascii_case("true") => Some(V::Bool(true)),
            (Self::Bool, V::Text(v)) if v.eq_ignore_ascii_case("false") => Some(V::Bool(false)),
            (Self::Bool, _) => {
                integer(value).filter(|v| matches!(v, 0 | 1)).map(|v| V::Bool(v == 1))
            }
            (Self::Int16 | Self::Int32 | Self::Int64, _) => integer(value)
                .filter(|v| {
                    self.integer_range().is_some_and(|(least, most)| (least..=most).contains(v))
                })
                .map(V::Int),
            (Self::Float64, _) => float(value).filter(|v| v.is_finite()).map(|v| V::Float(v + 0.0)),
            (Self::Decimal(precision, scale), _) => {
                decimal(value).and_then(|v| rescale(v, precision, scale)).map(V::Decimal)
            }
            (Self::Date, _) => {
                date_time(value).filter(|v| v.time().micros() == 0).map(|v| V::Date(v.date()))
            }
            (Self::Time, V::Text(v)) => Some(V::Time(v.parse()?)),
            (Self::DateTime, _) => date_time(value).map(V::DateTime),
            (Self::Timestamp, V::Text(v)) => Some(V::Timestamp(v.parse()?)),
            (Self::Timestamp, _) => date_time(value).map(|v| V::Timestamp(Timestamp::from_utc(v))),
            (Self::Uuid, V::Text(v)) => Uuid::try_parse(v).ok().map(V::Uuid),
            _ => None,
        };
        converted.ok_or_else(|| match value {
            V::Text(v) | V::Json(v) => invalid(format!("{} does not fit {self}", excerpt(v))),
            _ => invalid(format!("{value} does not fit {self}")),
        })
    }
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidValue, message)
}

#[cold]
fn nul(text: &str) -> Error {
    invalid(format!("{} holds a NUL character", excerpt(text)))
}

/// Looks at eight bytes at a time. On short text, `contains` takes several times as long.
fn has_nul(text: &str) -> bool {
    const ONES: u64 = u64::MAX / 255;
    let bytes = text.as_bytes();
    let Some(last) = bytes.last_chunk::<8>() else { return bytes.contains(&0) };
    let zeros = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        word.wrapping_sub(ONES) & !word
    };
    bytes.as_chunks().0.iter().fold(zeros(last), |all, word| all | zeros(word)) & ONES << 7 != 0
}

fn integer(value: ValueRef<'_>) -> Option<i64> {
    let whole = || decimal(value).filter(Decimal::is_integer)?.to_i64();
    match value {
        ValueRef::Int(v) => Some(v),
        ValueRef::Bool(v) => Some(v.into()),
        ValueRef::Float(v) => (v.fract() == 0.0).then(|| v.to_i64()).flatten(),
        ValueRef::Text(v) => v.parse().ok().or_else(whole),
        _ => whole(),
    }
}

fn float(value: ValueRef<'_>) -> Option<f64> {
    match value {
        ValueRef::Float(v) => Some(v),
        ValueRef::Int(v) => Some(v as f64).filter(|float| *float as i128 == i128::from(v)),
        ValueRef::Decimal(v) => v.to_string().parse().ok(),
        ValueRef::Text(v) => v.parse().ok(),
        _ => None,
    }
}

fn decimal(value: ValueRef<'_>) -> Option<Decimal> {
    match value {
        ValueRef::Decimal(v) => Some(v),
        ValueRef::Int(v) => Some(v.into()),
        ValueRef::Float(v) if v.fract() == 0.0 && v.abs() < 9e15 => Some((v as i64).into()),
        // A double holds 15 decimal digits; what follows them is noise from binary arithmetic.
        ValueRef::Float(v) => parse_decimal(&format!("{v:.14e}")),
        ValueRef::Text(v) => parse_decimal(v),
        _ => None,
    }
}

/// `Decimal`'s own parsers round long input, skip underscores, or refuse harmless trailing zeros.
fn parse_decimal(text: &str) -> Option<Decimal> {
    let (number, exponent) = match text.split_once(['e', 'E']) {
        Some((number, exponent)) => (number, i64::from(exponent.parse::<i32>().ok()?)),
        None => (text, 0),
    };
    let digits = number.strip_prefix(['-', '+']).unwrap_or(number);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let fraction = fraction.trim_end_matches('0');
    let mut mantissa = whole.bytes().chain(fraction.bytes()).try_fold(0i128, |n, digit| {
        n.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into())
    })?;
    let mut scale = fraction.len() as i64 - exponent;
    if mantissa == 0 {
        scale = 0;
    } else if scale < 0 {
        mantissa = mantissa.checked_mul(10i128.checked_pow(u32::try_from(-scale).ok()?)?)?;
        scale = 0;
    }
    let signed = if number.starts_with('-') { -mantissa } else { mantissa };
    Decimal::try_from_i128_with_scale(signed, u32::try_from(scale).ok()?).ok()
}

fn rescale(value: Decimal, precision: u8, scale: u8) -> Option<Decimal> {
    let (mut mantissa, scale) = (value.mantissa(), u32::from(scale));
    if value.scale() > scale {
        let divisor = 10i128.pow(value.scale() - scale);
        mantissa = (mantissa % divisor == 0).then_some(mantissa / divisor)?;
    } else {
        mantissa = mantissa.checked_mul(10i128.checked_pow(scale - value.scale())?)?;
    }
    let fits = mantissa.unsigned_abs() < 10u128.checked_pow(precision.into())?;
    Decimal::try_from_i128_with_scale(mantissa, scale).ok().filter(|_| fits)
}

fn date_time(value: ValueRef<'_>) -> Option<DateTime> {
    match value {
        ValueRef::Date(v) => Some(DateTime::new(v, Time::default())),
        ValueRef::DateTime(v) => Some(v),
        ValueRef::Timestamp(v) => Some(v.utc()),
        ValueRef::Text(v) => v.strip_suffix('Z').unwrap_or(v).parse().ok(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ValueRef as V;

    #[test]
    fn a_value_is_converted_where_nothing_is_lost() {
        let money = Type::Decimal(10, 2);
        for (ty, value, expected) in [
            (money, V::Float(0.99), "0.99"),
            (money, V::Float(0.1 + 0.2), "0.30"),
            (money, V::Text("-0.000"), "0.00"),
            (money, V::Text("1.5e3"), "1500.00"),
            (money, V::Text("2.50000000000000000000000000000000000000000000"), "2.50"),
            (Type::Decimal(28, 2), V::Text("123456789012345678.91"), "123456789012345678.91"),
            (Type::Int16, V::Text("12.0"), "12"),
            (Type::Bool, V::Int(1), "true"),
            (Type::Date, V::Text("2021-01-01 00:00:00"), "2021-01-01"),
            (Type::DateTime, V::Text("2021-01-01"), "2021-01-01T00:00:00"),
            (Type::Text(Some(3)), V::Text("🍎🍎🍎"), "🍎🍎🍎"),
        ] {
            assert_eq!(ty.fit(value).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn a_value_that_would_be_cut_rounded_or_wrapped_is_refused() {
        for (ty, value) in [
            (Type::Decimal(10, 2), V::Text("1.005")),
            (Type::Decimal(10, 2), V::Int(100_000_000)),
            (Type::Decimal(10, 2), V::Text("1_0")),
            (Type::Decimal(10, 2), V::Text("1e2000000000")),
            (Type::Decimal(10, 2), V::Float(f64::NAN)),
            (Type::Float64, V::Float(f64::INFINITY)),
            (Type::Float64, V::Int(i64::MAX)),
            (Type::Int32, V::Int(1 << 31)),
            (Type::Int32, V::Text("abc")),
            (Type::Int64, V::Float(1.5)),
            (Type::Bool, V::Int(7)),
            (Type::Date, V::Text("2021-01-01 10:00:00")),
            (Type::Text(Some(3)), V::Text("abc ")),
            (Type::Text(None), V::Text("a\0b")),
            (Type::Json, V::Text("{")),
        ] {
            assert_eq!(
                ty.fit(value).unwrap_err().kind(),
                ErrorKind::InvalidValue,
                "{value} as {ty}"
            );
        }
    }

    #[test]
    fn a_nul_is_found_at_every_place_in_text_of_every_length() {
        for clean in (0..20).flat_map(|length| ["\u{1}", "é"].map(|letter| letter.repeat(length)))
        {
            assert!(Type::Text(None).fit(ValueRef::Text(&clean)).is_ok(), "{clean:?}");
            for at in (0..=clean.len()).filter(|at| clean.is_char_boundary(*at)) {
                let text = format!("{}\0{}", &clean[..at], &clean[at..]);
                assert!(Type::Text(None).fit(ValueRef::Text(&text)).is_err(), "{text:?}");
            }
        }
    }
}
