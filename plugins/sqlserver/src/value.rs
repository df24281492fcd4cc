//! Values to and from the driver. Its own date conversions are passed over: one of them applies an
//! offset twice.

use std::borrow::Cow;

use mooring_core::schema::Column;
use mooring_core::{Date, DateTime, Decimal, Time, Timestamp, Type, ValueRef};
use tiberius::numeric::Numeric;
use tiberius::{ColumnData, ColumnType, time as tds};

use crate::native::Native;

const DAYS_FROM_YEAR_1: i32 = 719_162;
const DAYS_FROM_1900: i32 = 25_567;

fn date(value: Date) -> tds::Date {
    tds::Date::new((value.days() + DAYS_FROM_YEAR_1).unsigned_abs())
}

fn time(value: Time) -> tds::Time {
    tds::Time::new(value.micros().unsigned_abs(), 6)
}

fn date_time(value: DateTime) -> tds::DateTime2 {
    tds::DateTime2::new(date(value.date()), time(value.time()))
}

/// A value as the type nearest to its own. NULL takes the type `ty`.
pub(crate) fn encode(value: ValueRef<'_>, ty: Type) -> ColumnData<'_> {
    use {ColumnData as D, ValueRef as V};
    match value {
        V::Bool(v) => D::Bit(Some(v)),
        V::Int(v) => match (ty, i16::try_from(v), i32::try_from(v)) {
            (Type::Int16, Ok(v), _) => D::I16(Some(v)),
            (Type::Int32, _, Ok(v)) => D::I32(Some(v)),
            _ => D::I64(Some(v)),
        },
        V::Float(v) => D::F64(Some(v)),
        V::Decimal(v) => D::Numeric(Some(Numeric::new_with_scale(v.mantissa(), v.scale() as u8))),
        V::Text(v) | V::Json(v) => D::String(Some(v.into())),
        V::Bytes(v) => D::Binary(Some(v.into())),
        V::Date(v) => D::Date(Some(date(v))),
        V::Time(v) => D::Time(Some(time(v))),
        V::DateTime(v) => D::DateTime2(Some(date_time(v))),
        V::Timestamp(v) => D::DateTimeOffset(Some(tds::DateTimeOffset::new(date_time(v.utc()), 0))),
        V::Uuid(v) => D::Guid(Some(v)),
        _ => match ty {
            Type::Bool => D::Bit(None),
            Type::Int16 => D::I16(None),
            Type::Int32 => D::I32(None),
            Type::Int64 => D::I64(None),
            Type::Float64 => D::F64(None),
            Type::Decimal(..) => D::Numeric(None),
            Type::Bytes => D::Binary(None),
            Type::Date => D::Date(None),
            Type::Time => D::Time(None),
            Type::DateTime => D::DateTime2(None),
            Type::Timestamp => D::DateTimeOffset(None),
            Type::Uuid => D::Guid(None),
            _ => D::String(None),
        },
    }
}

/// The type in which a parameter for this column travels.
///
/// A decimal goes as text, and the statement casts it: the driver declares each decimal by its own
/// digits, which would make a plan for each, and round a column of `VALUES`.
pub(crate) fn carrier(column: &Column) -> Type {
    match (column.ty, Native::of(column).portable()) {
        (Type::Decimal(..), _) => Type::Text(None),
        (Type::Uuid, Type::Bytes) => Type::Bytes,
        (Type::Timestamp, Type::DateTime) => Type::DateTime,
        (Type::Bytes, _) => Type::Bytes,
        (_, Type::Text(_) | Type::Json) => Type::Text(None),
        (ty, _) => ty,
    }
}

/// A parameter in the type that [`carrier`] chose.
pub(crate) fn bind(value: ValueRef<'_>, carrier: Type) -> ColumnData<'_> {
    match (value, carrier) {
        (ValueRef::Null | ValueRef::Text(_) | ValueRef::Json(_), _) => encode(value, carrier),
        (ValueRef::Uuid(v), Type::Bytes) => ColumnData::Binary(Some(v.as_bytes().to_vec().into())),
        (ValueRef::Timestamp(v), Type::DateTime) => ColumnData::DateTime2(Some(date_time(v.utc()))),
        (_, Type::Text(_)) => ColumnData::String(Some(Cow::Owned(value.to_string()))),
        _ => encode(value, carrier),
    }
}

fn read_time(value: tds::Time) -> Option<Time> {
    let per_second = 10i128.checked_pow(value.scale().into())?;
    Time::from_micros((i128::from(value.increments()) * 1_000_000 / per_second).try_into().ok()?)
}

fn read_date(value: tds::Date) -> Option<Date> {
    Date::from_days(i32::try_from(value.days()).ok()? - DAYS_FROM_YEAR_1)
}

fn read_date_time(value: tds::DateTime2) -> Option<DateTime> {
    Some(DateTime::new(read_date(value.date())?, read_time(value.time())?))
}

fn since_1900(days: i32, millis: i64) -> Option<ValueRef<'static>> {
    let midnight = Date::from_days(days.checked_sub(DAYS_FROM_1900)?)?;
    let midnight = DateTime::new(midnight, Time::default()).micros();
    DateTime::from_micros(midnight + millis * 1000).map(ValueRef::DateTime)
}

/// The millisecond that the server shows for a tick of `datetime`, which has 300 a second.
pub(crate) fn tick_millis(ticks: i64) -> i64 {
    (ticks * 10 + 1) / 3
}

fn read_decimal(mut digits: i128, mut scale: u8) -> Option<ValueRef<'static>> {
    loop {
        match Decimal::try_from_i128_with_scale(digits, scale.into()) {
            Ok(value) => return Some(ValueRef::Decimal(value)),
            Err(_) if scale > 0 && digits % 10 == 0 => (digits, scale) = (digits / 10, scale - 1),
            Err(_) => return None,
        }
    }
}

/// A value of a result, or why it cannot be read.
pub(crate) fn decode<'a>(data: &'a ColumnData<'_>, ty: ColumnType) -> Result<ValueRef<'a>, String> {
    use {ColumnData as D, ValueRef as V};
    let valid =
        |value: Option<_>| value.ok_or_else(|| "the stored time is out of range".to_owned());
    Ok(match data {
        D::U8(Some(v)) => V::Int((*v).into()),
        D::I16(Some(v)) => V::Int((*v).into()),
        D::I32(Some(v)) => V::Int((*v).into()),
        D::I64(Some(v)) => V::Int(*v),
        D::F32(Some(v)) => V::Float((*v).into()),
        // The driver has made a double of it, which holds 15 digits. Only raw SQL comes here.
        D::F64(Some(v)) if matches!(ty, ColumnType::Money | ColumnType::Money4) => {
            read_decimal((v * 1e4).round() as i128, 4).filter(|_| v.abs() < 1e11).ok_or(
                "a money value this large must be cast to decimal(19,4) to be read exactly",
            )?
        }
        D::F64(Some(v)) => V::Float(*v),
        D::Bit(Some(v)) => V::Bool(*v),
        D::String(Some(v)) => V::Text(v),
        D::Xml(Some(v)) => V::Text(v.as_ref().as_ref()),
        D::Guid(Some(v)) => V::Uuid(*v),
        D::Binary(Some(_)) if ty == ColumnType::Udt => {
            return Err("the stored value has a CLR type; cast it to text or varbinary".into());
        }
        D::Binary(Some(v)) => V::Bytes(v),
        D::Numeric(Some(v)) => read_decimal(v.value(), v.scale())
            .ok_or_else(|| format!("the stored value {v} has more than 28 digits"))?,
        D::DateTime(Some(v)) => {
            valid(since_1900(v.days(), tick_millis(v.seconds_fragments().into())))?
        }
        // Despite its name, this field counts minutes.
        D::SmallDateTime(Some(v)) => {
            valid(since_1900(v.days().into(), i64::from(v.seconds_fragments()) * 60_000))?
        }
        D::Date(Some(v)) => valid(read_date(*v).map(V::Date))?,
        D::Time(Some(v)) => valid(read_time(*v).map(V::Time))?,
        D::DateTime2(Some(v)) => valid(read_date_time(*v).map(V::DateTime))?,
        // On the wire the time is already UTC.
        D::DateTimeOffset(Some(v)) => {
            valid(read_date_time(v.datetime2()).map(Timestamp::from_utc).map(V::Timestamp))?
        }
        _ => V::Null,
    })
}

/// The type of a column of raw SQL, where the driver tells enough.
pub(crate) fn result_type(ty: ColumnType) -> Option<Type> {
    use ColumnType as C;
    Some(match ty {
        C::Bit | C::Bitn => Type::Bool,
        C::Int1 | C::Int2 => Type::Int16,
        C::Int4 => Type::Int32,
        C::Int8 | C::Intn => Type::Int64,
        C::Float4 | C::Float8 | C::Floatn => Type::Float64,
        C::Money | C::Money4 => Type::Decimal(19, 4),
        C::Datetime4 | C::Datetime | C::Datetimen | C::Datetime2 => Type::DateTime,
        C::Daten => Type::Date,
        C::Timen => Type::Time,
        C::DatetimeOffsetn => Type::Timestamp,
        C::Guid => Type::Uuid,
        C::BigVarBin | C::BigBinary | C::Image => Type::Bytes,
        C::BigVarChar | C::BigChar | C::NVarchar | C::NChar | C::Xml | C::Text | C::NText => {
            Type::Text(None)
        }
        C::Null | C::Decimaln | C::Numericn | C::Udt | C::SSVariant => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(data: ColumnData<'_>, ty: ColumnType) -> Result<String, String> {
        decode(&data, ty).map(|value| value.to_string())
    }

    #[test]
    fn dates_count_days_from_the_year_one() {
        for (text, days) in [("0001-01-01", 0), ("1900-01-01", 693_595), ("9999-12-31", 3_652_058)]
        {
            let wire = ColumnData::Date(Some(tds::Date::new(days)));
            assert_eq!(encode(Type::Date.parse(text).unwrap().as_ref(), Type::Date), wire);
            assert_eq!(shown(wire, ColumnType::Daten).unwrap(), text);
        }
    }

    #[test]
    fn an_offset_is_not_applied_twice_and_the_seventh_digit_is_cut() {
        let utc = tds::DateTime2::new(tds::Date::new(0), tds::Time::new(360_009_999_999, 7));
        let wire = ColumnData::DateTimeOffset(Some(tds::DateTimeOffset::new(utc, 120)));
        assert_eq!(
            shown(wire, ColumnType::DatetimeOffsetn).unwrap(),
            "0001-01-01T10:00:00.999999Z"
        );
    }

    #[test]
    fn the_old_datetime_reads_as_the_server_shows_it() {
        for (ticks, fraction) in [(1, "003"), (2, "007"), (3, "010"), (299, "997")] {
            let wire = ColumnData::DateTime(Some(tds::DateTime::new(-1, ticks)));
            let expected = format!("1899-12-31T00:00:00.{fraction}000");
            assert_eq!(shown(wire, ColumnType::Datetime).unwrap(), expected);
        }
    }

    #[test]
    fn a_number_is_read_exactly_or_not_at_all() {
        let numeric =
            |digits, scale| ColumnData::Numeric(Some(Numeric::new_with_scale(digits, scale)));
        assert!(
            shown(numeric(10i128.pow(37), 37), ColumnType::Numericn).unwrap().starts_with("1.00")
        );
        assert!(shown(numeric(10i128.pow(37) + 1, 37), ColumnType::Numericn).is_err());
        assert_eq!(shown(ColumnData::F64(Some(-0.1)), ColumnType::Money).unwrap(), "-0.1000");
        assert!(shown(ColumnData::F64(Some(9e14)), ColumnType::Money).is_err());
    }

    #[test]
    fn a_null_has_the_type_of_its_column() {
        assert_eq!(bind(ValueRef::Null, Type::Bytes), ColumnData::Binary(None));
        let decimal = carrier(&Column::new("c", Type::Decimal(28, 25)));
        assert_eq!(bind(ValueRef::Null, decimal), ColumnData::String(None));
    }
}
