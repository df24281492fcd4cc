//! Values in the server's binary and text forms.

use std::fmt::Write;

use bytes::{BufMut, BytesMut};
use mooring_core::request::Heading;
use mooring_core::{
    Date, DateTime, Decimal, Error, ErrorKind, Result, Rows, Time, Timestamp, Type, Uuid, ValueRef,
};
use tokio_postgres::types::{Format, FromSql, IsNull, Kind, ToSql, Type as PgType, to_sql_checked};
use tokio_postgres::{Column, Row, Statement};

type DriverResult<T> = Result<T, Box<dyn std::error::Error + Sync + Send>>;

/// The server counts from 2000-01-01.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

const NEGATIVE: u16 = 0x4000;

/// The type in which values travel. It depends on the map alone, so a migration leaves it valid.
pub(crate) fn wire_type(ty: Type) -> PgType {
    match ty {
        Type::Bool => PgType::BOOL,
        Type::Int16 | Type::Int32 | Type::Int64 => PgType::INT8,
        Type::Float64 => PgType::FLOAT8,
        Type::Decimal(..) => PgType::NUMERIC,
        Type::Bytes => PgType::BYTEA,
        Type::Date => PgType::DATE,
        Type::Time => PgType::TIME,
        Type::DateTime => PgType::TIMESTAMP,
        Type::Timestamp => PgType::TIMESTAMPTZ,
        Type::Uuid => PgType::UUID,
        _ => PgType::TEXT,
    }
}

/// The portable type that holds every value of a type, if there is one.
fn portable(ty: &PgType) -> Option<Type> {
    Some(match *ty {
        PgType::BOOL => Type::Bool,
        PgType::INT2 => Type::Int16,
        PgType::INT4 => Type::Int32,
        PgType::INT8 | PgType::OID => Type::Int64,
        PgType::FLOAT4 | PgType::FLOAT8 => Type::Float64,
        PgType::BYTEA => Type::Bytes,
        PgType::DATE => Type::Date,
        PgType::TIME => Type::Time,
        PgType::TIMESTAMP => Type::DateTime,
        PgType::TIMESTAMPTZ => Type::Timestamp,
        PgType::UUID => Type::Uuid,
        PgType::JSON | PgType::JSONB => Type::Json,
        PgType::TEXT | PgType::VARCHAR | PgType::BPCHAR | PgType::NAME | PgType::CHAR => {
            Type::Text(None)
        }
        PgType::UNKNOWN | PgType::XML | PgType::REFCURSOR | PgType::VOID => Type::Text(None),
        _ => match ty.kind() {
            Kind::Domain(base) => return portable(base),
            Kind::Enum(_) => Type::Text(None),
            _ => return (ty.name() == "citext").then_some(Type::Text(None)),
        },
    })
}

/// A column's name and type; no type for a number whose scale is each value's own.
fn described(column: &Column) -> Result<(String, Option<Type>)> {
    let ty = portable(column.type_());
    if ty.is_none() && !matches!(*column.type_(), PgType::NUMERIC | PgType::MONEY) {
        let (name, ty) = (column.name(), column.type_().name());
        let message =
            format!("column \"{name}\" has the type {ty}, which cannot be read; cast it to text");
        return Err(Error::new(ErrorKind::Unsupported, message).with_attribute(name));
    }
    Ok((column.name().into(), ty))
}

pub(crate) fn heading(columns: &[Column]) -> Result<Heading> {
    Ok(Heading::new(columns.iter().map(described).collect::<Result<_>>()?))
}

#[derive(Debug)]
pub(crate) enum Parameter<'a> {
    /// For a parameter that was declared with the value's [`wire_type`].
    Binary(ValueRef<'a>),
    /// For any type: the server parses it.
    Text(ValueRef<'a>),
    /// For an array of the values' [`wire_type`].
    Array(Vec<ValueRef<'a>>),
}

/// The values as parameters of the types that the server chose. They are fitted first, because the
/// server's parsers would cut a time of day off a date, or an offset off a timestamp.
pub(crate) fn converted<'a>(
    statement: &Statement,
    values: impl ExactSizeIterator<Item = ValueRef<'a>>,
) -> Result<Vec<Parameter<'a>>> {
    let (wanted, given) = (statement.params().len(), values.len());
    if wanted != given {
        let message = format!("the statement has {wanted} parameters, but {given} values");
        return Err(Error::new(ErrorKind::InvalidQuery, message));
    }
    let convert = |(at, (ty, value)): (usize, (&PgType, ValueRef<'a>))| {
        let fitted = match (portable(ty), value) {
            (Some(Type::Text(_) | Type::Json), ValueRef::Bytes(_)) => Type::Text(None).fit(value),
            (Some(ty @ (Type::Date | Type::DateTime)), ValueRef::Text(text))
                if let Ok(instant) = text.parse() =>
            {
                ty.fit(ValueRef::Timestamp(instant))
            }
            // The server knows more spellings, such as `1 January 2021` and `yes`.
            (Some(ty), ValueRef::Text(_)) => ty.fit(value).or(Type::Text(None).fit(value)),
            (Some(Type::Text(_) | Type::Json) | None, _) => Ok(value),
            (Some(ty), _) => ty.fit(value),
        };
        fitted.map(Parameter::Text).map_err(|why| {
            Error::new(why.kind(), format!("parameter {}: {}", at + 1, why.message()))
        })
    };
    statement.params().iter().zip(values).enumerate().map(convert).collect()
}

impl ToSql for Parameter<'_> {
    fn to_sql(&self, ty: &PgType, out: &mut BytesMut) -> DriverResult<IsNull> {
        match self {
            Self::Binary(ValueRef::Null) | Self::Text(ValueRef::Null) => return Ok(IsNull::Yes),
            Self::Binary(value) => write_binary(*value, out),
            Self::Text(value) => write_text(*value, out),
            Self::Array(values) => {
                let Kind::Array(element) = ty.kind() else { return Err("not an array".into()) };
                // One dimension, no flags, the element type, the length and the first index.
                for word in [1, 0, element.oid(), u32::try_from(values.len())?, 1] {
                    out.put_u32(word);
                }
                for value in values {
                    out.put_i32(-1);
                    if !value.is_null() {
                        let start = out.len();
                        write_binary(*value, out);
                        let length = i32::try_from(out.len() - start)?;
                        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
                    }
                }
            }
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &PgType) -> bool {
        true
    }

    fn encode_format(&self, _: &PgType) -> Format {
        if matches!(self, Self::Text(_)) { Format::Text } else { Format::Binary }
    }

    to_sql_checked!();
}

fn write_binary(value: ValueRef<'_>, out: &mut BytesMut) {
    match value {
        ValueRef::Bool(v) => out.put_u8(v.into()),
        ValueRef::Int(v) => out.put_i64(v),
        ValueRef::Float(v) => out.put_f64(v),
        ValueRef::Decimal(v) => write_numeric(v, out),
        ValueRef::Bytes(v) => out.put_slice(v),
        ValueRef::Date(v) => out.put_i32(v.days() - EPOCH_DAYS),
        ValueRef::Time(v) => out.put_i64(v.micros()),
        ValueRef::DateTime(v) => out.put_i64(v.micros() - EPOCH_MICROS),
        ValueRef::Timestamp(v) => out.put_i64(v.micros() - EPOCH_MICROS),
        ValueRef::Uuid(v) => out.put_slice(v.as_bytes()),
        _ => write_text(value, out),
    }
}

/// The text that the server parses, which is the canonical one except for bytes.
pub(crate) fn write_text(value: ValueRef<'_>, out: &mut BytesMut) {
    match value {
        ValueRef::Text(v) | ValueRef::Json(v) => out.put_slice(v.as_bytes()),
        ValueRef::Bytes(v) => {
            let digit = |n: u8| if n < 10 { b'0' + n } else { b'a' + n - 10 };
            out.put_slice(b"\\x");
            out.extend(v.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
        }
        // The buffer grows, so this cannot fail.
        _ => drop(write!(out, "{value}")),
    }
}

/// A `numeric` is a count of digits to the base 10,000, the weight of the first, a sign, a scale
/// and the digits.
fn write_numeric(value: Decimal, out: &mut BytesMut) {
    let fraction = value.scale().div_ceil(4);
    let mut rest = value.mantissa().unsigned_abs() * 10u128.pow(fraction * 4 - value.scale());
    let mut digits = [0u16; 8];
    let mut count = 0u16;
    for digit in &mut digits {
        if rest != 0 {
            (*digit, rest, count) = ((rest % 10_000) as u16, rest / 10_000, count + 1);
        }
    }
    out.put_u16(count);
    out.put_i16(count as i16 - 1 - fraction as i16);
    out.put_u16(if value.is_sign_negative() { NEGATIVE } else { 0 });
    out.put_u16(value.scale() as u16);
    digits.iter().take(count.into()).rev().for_each(|digit| out.put_u16(*digit));
}

/// Any value as it came.
struct Bytes<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Bytes<'a> {
    fn from_sql(_: &PgType, raw: &'a [u8]) -> DriverResult<Self> {
        Ok(Self(raw))
    }

    fn accepts(_: &PgType) -> bool {
        true
    }
}

/// Pushes the value of one column of a row.
#[inline]
pub(crate) fn push(row: &Row, at: usize, money_scale: u8, rows: &mut Rows<'_>) {
    let (Some(column), Ok(raw)) = (row.columns().get(at), row.try_get::<_, Option<Bytes<'_>>>(at))
    else {
        return rows.push_invalid("the server gave no value");
    };
    let ty = column.type_();
    match raw {
        None => rows.push(ValueRef::Null),
        Some(Bytes(raw)) => match read(ty, raw, money_scale) {
            Some(value) => rows.push(value),
            None => push_unusual(ty, raw, rows),
        },
    }
}

/// The value of a column of any type whose binary form is its text.
pub(crate) fn text(row: &Row, at: usize) -> Option<&str> {
    str::from_utf8(row.try_get::<_, Option<Bytes<'_>>>(at).ok()??.0).ok()
}

/// The value of a column in its canonical text form.
pub(crate) fn printed(row: &Row, at: usize) -> Option<String> {
    let Bytes(raw) = row.try_get::<_, Option<Bytes<'_>>>(at).ok()??;
    Some(read(row.columns().get(at)?.type_(), raw, 0)?.to_string())
}

fn int4(raw: &[u8]) -> Option<i32> {
    raw.try_into().ok().map(i32::from_be_bytes)
}

#[inline]
fn int8(raw: &[u8]) -> Option<i64> {
    raw.try_into().ok().map(i64::from_be_bytes)
}

#[inline]
fn read<'a>(ty: &PgType, raw: &'a [u8], money_scale: u8) -> Option<ValueRef<'a>> {
    let text = || str::from_utf8(raw).ok();
    let micros = || int8(raw)?.checked_add(EPOCH_MICROS);
    Some(match *ty {
        PgType::INT8 => ValueRef::Int(int8(raw)?),
        PgType::TEXT => ValueRef::Text(text()?),
        PgType::INT4 => ValueRef::Int(int4(raw)?.into()),
        PgType::INT2 => ValueRef::Int(i16::from_be_bytes(raw.try_into().ok()?).into()),
        PgType::OID => ValueRef::Int(int4(raw)?.cast_unsigned().into()),
        PgType::BOOL => ValueRef::Bool(raw != [0]),
        PgType::FLOAT8 => ValueRef::Float(f64::from_be_bytes(raw.try_into().ok()?)),
        // By its shortest text, so that 0.1 does not become 0.10000000149011612.
        PgType::FLOAT4 => {
            ValueRef::Float(f32::from_be_bytes(raw.try_into().ok()?).to_string().parse().ok()?)
        }
        PgType::NUMERIC => ValueRef::Decimal(Numeric::new(raw)?.decimal()?),
        PgType::MONEY => ValueRef::Decimal(Decimal::try_new(int8(raw)?, money_scale.into()).ok()?),
        PgType::BYTEA => ValueRef::Bytes(raw),
        PgType::DATE => ValueRef::Date(Date::from_days(int4(raw)?.checked_add(EPOCH_DAYS)?)?),
        PgType::TIME => ValueRef::Time(Time::from_micros(int8(raw)?)?),
        PgType::TIMESTAMP => ValueRef::DateTime(DateTime::from_micros(micros()?)?),
        PgType::TIMESTAMPTZ => ValueRef::Timestamp(Timestamp::from_micros(micros()?)?),
        PgType::UUID => ValueRef::Uuid(Uuid::from_slice(raw).ok()?),
        PgType::JSON => ValueRef::Json(text()?),
        PgType::JSONB => ValueRef::Json(text()?.strip_prefix('\u{1}')?),
        PgType::BPCHAR => ValueRef::Text(text()?.trim_end_matches(' ')),
        PgType::VOID => ValueRef::Null,
        _ => match ty.kind() {
            Kind::Domain(base) => return read(base, raw, money_scale),
            _ => ValueRef::Text(portable(ty).and(text())?),
        },
    })
}

#[cold]
fn push_unusual(ty: &PgType, raw: &[u8], rows: &mut Rows<'_>) {
    let why = match *ty {
        PgType::NUMERIC => match Numeric::new(raw).as_ref().map(Numeric::text) {
            // Too long for a decimal as it stands, but it may fit the column without its zeros.
            Some(text) => return rows.push(ValueRef::Text(&text)),
            None => "is NaN or infinite".into(),
        },
        PgType::DATE | PgType::TIMESTAMP | PgType::TIMESTAMPTZ => {
            "is infinite, or outside the years 1 to 9999".into()
        }
        PgType::TIME => "24:00:00 is not a time of day".into(),
        _ => format!("of type {} cannot be read", ty.name()),
    };
    rows.push_invalid(&format!("the stored value {why}"));
}

struct Numeric<'a> {
    weight: i32,
    sign: u16,
    scale: u16,
    digits: &'a [[u8; 2]],
}

impl<'a> Numeric<'a> {
    fn new(raw: &'a [u8]) -> Option<Self> {
        let ([_, weight, sign, scale], digits) = raw.as_chunks::<2>().0.split_first_chunk()?;
        let (sign, scale) = (u16::from_be_bytes(*sign), u16::from_be_bytes(*scale));
        let weight = i16::from_be_bytes(*weight).into();
        matches!(sign, 0 | NEGATIVE).then_some(Self { weight, sign, scale, digits })
    }

    fn decimal(&self) -> Option<Decimal> {
        let whole = self.digits.iter().try_fold(0i128, |number, digit| {
            number.checked_mul(10_000)?.checked_add(u16::from_be_bytes(*digit).into())
        })?;
        let shift = 4 * (self.weight + 1 - self.digits.len() as i32) + i32::from(self.scale);
        let power = 10i128.checked_pow(shift.unsigned_abs())?;
        let mantissa = if shift < 0 { whole / power } else { whole.checked_mul(power)? };
        let signed = if self.sign == NEGATIVE { -mantissa } else { mantissa };
        Decimal::try_from_i128_with_scale(signed, self.scale.into()).ok()
    }

    fn text(&self) -> String {
        let group = |weight: i32| {
            let digit =
                usize::try_from(self.weight - weight).ok().and_then(|at| self.digits.get(at));
            format!("{:04}", digit.map_or(0, |digit| u16::from_be_bytes(*digit)))
        };
        let whole: String = (0..=self.weight).rev().map(group).collect();
        let whole = Some(whole.trim_start_matches('0')).filter(|w| !w.is_empty()).unwrap_or("0");
        let groups = (1..).map(|place| group(-place)).flat_map(String::into_bytes);
        let fraction: String = groups.take(self.scale.into()).map(char::from).collect();
        let sign = if self.sign == NEGATIVE { "-" } else { "" };
        format!("{sign}{whole}{}{fraction}", if fraction.is_empty() { "" } else { "." })
    }
}
