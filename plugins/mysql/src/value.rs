//! Values on their way to the driver and back.

use mooring_core::request::Heading;
use mooring_core::{Date, DateTime, Result, Rows, Time, Type, ValueRef};
use mysql::Value;
use mysql::consts::{ColumnFlags, ColumnType};

/// The character set number of anything that is not text.
const BINARY: u16 = 63;

/// Dates are built by hand, since the driver's conversions panic before the year 1000.
pub(crate) fn bind(value: ValueRef<'_>) -> Value {
    let moment = |date: Date, time: Time| {
        let ((year, month, day), (hour, minute, second, micros)) = (date.parts(), time.parts());
        let [month, day, hour, minute, second] =
            [month, day, hour, minute, second].map(|n| n as u8);
        Value::Date(year as u16, month, day, hour, minute, second, micros)
    };
    match value {
        ValueRef::Null => Value::NULL,
        ValueRef::Bool(v) => Value::Int(v.into()),
        ValueRef::Int(v) => Value::Int(v),
        ValueRef::Float(v) => Value::Double(v),
        ValueRef::Text(v) | ValueRef::Json(v) => Value::Bytes(v.into()),
        ValueRef::Bytes(v) => Value::Bytes(v.into()),
        ValueRef::Date(v) => moment(v, Time::default()),
        ValueRef::DateTime(v) => moment(v.date(), v.time()),
        ValueRef::Timestamp(v) => moment(v.utc().date(), v.utc().time()),
        ValueRef::Time(v) => {
            let (hour, minute, second, micros) = v.parts();
            Value::Time(false, 0, hour as u8, minute as u8, second as u8, micros)
        }
        _ => Value::Bytes(value.to_string().into()),
    }
}

/// A `FLOAT` reads as the shortest number that gives it, so that 0.1 is 0.1.
pub(crate) fn widen(single: f32) -> f64 {
    single.to_string().parse().unwrap_or(single.into())
}

/// The number that compares with the contents of a `FLOAT` column as `value` does with what they
/// read as.
pub(crate) fn for_float_column(value: f64) -> f64 {
    let nearest = value as f32;
    match value.total_cmp(&widen(nearest)) {
        _ if !nearest.is_finite() => value,
        std::cmp::Ordering::Less => f64::from(nearest).next_down(),
        std::cmp::Ordering::Equal => nearest.into(),
        std::cmp::Ordering::Greater => f64::from(nearest).next_up(),
    }
}

/// At least the bytes that these parameters take in a request.
pub(crate) fn wire_size(parameters: &[Value]) -> usize {
    let size = |value: &Value| if let Value::Bytes(bytes) = value { bytes.len() } else { 0 };
    parameters.iter().map(|value| 16 + size(value)).sum()
}

/// A value of one of the plugin's own queries, unless it is NULL.
pub(crate) fn optional_text(row: &mysql::Row, index: usize) -> Option<String> {
    match row.as_ref(index)? {
        Value::NULL => None,
        Value::Bytes(bytes) => Some(String::from_utf8_lossy(bytes).into_owned()),
        number => Some(number.as_sql(true)),
    }
}

/// As [`optional_text`], with NULL as the empty text.
pub(crate) fn text(row: &mysql::Row, index: usize) -> String {
    optional_text(row, index).unwrap_or_default()
}

/// Takes the results of a statement.
pub(crate) trait Reader {
    /// A result set begins.
    fn start(&mut self, _columns: &[mysql::Column]) -> Result<()> {
        Ok(())
    }

    /// Takes a row, and says whether more are wanted.
    fn row(&mut self, row: mysql::Row) -> Result<bool>;

    /// Whether nothing is lost if the connection is closed once no more rows are wanted.
    fn may_abandon(&self) -> bool {
        false
    }
}

impl Reader for () {
    fn row(&mut self, _: mysql::Row) -> Result<bool> {
        Ok(false)
    }
}

impl Reader for Vec<mysql::Row> {
    fn row(&mut self, row: mysql::Row) -> Result<bool> {
        self.push(row);
        Ok(true)
    }
}

/// Passes results on to the host.
pub(crate) struct Stream<'a, 'b> {
    rows: &'a mut Rows<'b>,
    announce: bool,
    may_abandon: bool,
}

impl<'a, 'b> Stream<'a, 'b> {
    /// For a result whose columns the host knows.
    pub(crate) fn known(rows: &'a mut Rows<'b>, may_abandon: bool) -> Self {
        Self { rows, announce: false, may_abandon }
    }

    /// For results whose headings come from the server.
    pub(crate) fn announced(rows: &'a mut Rows<'b>) -> Self {
        Self { rows, announce: true, may_abandon: false }
    }
}

impl Reader for Stream<'_, '_> {
    fn start(&mut self, columns: &[mysql::Column]) -> Result<()> {
        if !self.announce {
            return Ok(());
        }
        let describe = |column: &mysql::Column| (column.name_str().into(), result_type(column));
        self.rows.start(&Heading::new(columns.iter().map(describe).collect()))
    }

    #[inline]
    fn row(&mut self, row: mysql::Row) -> Result<bool> {
        for (index, column) in row.columns_ref().iter().enumerate() {
            push(self.rows, row.as_ref(index).unwrap_or(&Value::NULL), column);
        }
        self.rows.end_row()
    }

    fn may_abandon(&self) -> bool {
        self.may_abandon
    }
}

fn is_decimal(column: &mysql::Column) -> bool {
    use ColumnType::{MYSQL_TYPE_DECIMAL, MYSQL_TYPE_NEWDECIMAL};
    matches!(column.column_type(), MYSQL_TYPE_NEWDECIMAL | MYSQL_TYPE_DECIMAL)
}

fn result_type(column: &mysql::Column) -> Option<Type> {
    use ColumnType::*;
    Some(match column.column_type() {
        MYSQL_TYPE_NULL => return None,
        // Counts and keys are often unsigned, and should be integers. The largest values are not.
        MYSQL_TYPE_LONGLONG if column.flags().contains(ColumnFlags::UNSIGNED_FLAG) => return None,
        // With so long a fraction, no one type has room for the whole part too.
        _ if is_decimal(column) && column.decimals() > 18 => return None,
        _ if is_decimal(column) => Type::Decimal(Type::MAX_PRECISION, column.decimals()),
        MYSQL_TYPE_TINY | MYSQL_TYPE_SHORT | MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG
        | MYSQL_TYPE_LONGLONG | MYSQL_TYPE_YEAR | MYSQL_TYPE_BIT => Type::Int64,
        MYSQL_TYPE_FLOAT | MYSQL_TYPE_DOUBLE => Type::Float64,
        MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => Type::Date,
        MYSQL_TYPE_TIME => Type::Time,
        MYSQL_TYPE_DATETIME => Type::DateTime,
        MYSQL_TYPE_TIMESTAMP => Type::Timestamp,
        MYSQL_TYPE_JSON => Type::Json,
        _ if column.character_set() == BINARY => Type::Bytes,
        _ => Type::Text(None),
    })
}

#[inline(always)]
fn push(rows: &mut Rows<'_>, value: &Value, column: &mysql::Column) {
    match value {
        Value::NULL => rows.push(ValueRef::Null),
        Value::Int(v) => rows.push(ValueRef::Int(*v)),
        Value::Bytes(bytes) if column.character_set() != BINARY && !is_decimal(column) => {
            rows.push(str::from_utf8(bytes).map_or(ValueRef::Bytes(bytes), ValueRef::Text));
        }
        _ => push_other(rows, value, column),
    }
}

fn push_other(rows: &mut Rows<'_>, value: &Value, column: &mysql::Column) {
    match decode(value, column) {
        Some(value) => rows.push(value),
        None => {
            let what = match value {
                Value::Time(..) => "a time of day",
                Value::Date(..) => "a date",
                _ => "a number of at most 28 digits",
            };
            let shown = match *value {
                Value::Date(year, month, day, ..) => format!("{year:04}-{month:02}-{day:02}"),
                _ => value.as_sql(true).replace('\'', ""),
            };
            rows.push_invalid(&format!("the stored value {shown} is not {what}"));
        }
    }
}

fn unsigned(number: u64) -> ValueRef<'static> {
    i64::try_from(number).map_or_else(|_| ValueRef::Decimal(number.into()), ValueRef::Int)
}

fn decimal(digits: &str) -> Option<ValueRef<'static>> {
    let exact = mooring_core::Decimal::from_str_exact;
    let trimmed =
        || digits.contains('.').then(|| digits.trim_end_matches('0').trim_end_matches('.'));
    exact(digits).ok().or_else(|| exact(trimmed()?).ok()).map(ValueRef::Decimal)
}

fn decode<'v>(value: &'v Value, column: &mysql::Column) -> Option<ValueRef<'v>> {
    use ColumnType::*;
    Some(match *value {
        Value::NULL => ValueRef::Null,
        Value::Int(v) => ValueRef::Int(v),
        Value::UInt(v) => unsigned(v),
        Value::Float(v) => ValueRef::Float(widen(v)),
        Value::Double(v) => ValueRef::Float(v),
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let date = Date::new(year.into(), month.into(), day.into())?;
            if column.column_type() == MYSQL_TYPE_DATE {
                return Some(ValueRef::Date(date));
            }
            let time = Time::new(hour.into(), minute.into(), second.into(), micros)?;
            ValueRef::DateTime(DateTime::new(date, time))
        }
        Value::Time(false, 0, hour, minute, second, micros) => {
            ValueRef::Time(Time::new(hour.into(), minute.into(), second.into(), micros)?)
        }
        Value::Time(..) => return None,
        // Without parameters, the server sends every type as text.
        Value::Bytes(ref bytes) => match column.column_type() {
            MYSQL_TYPE_BIT => unsigned(bytes.iter().fold(0, |n, byte| n << 8 | u64::from(*byte))),
            MYSQL_TYPE_NEWDECIMAL | MYSQL_TYPE_DECIMAL => decimal(str::from_utf8(bytes).ok()?)?,
            MYSQL_TYPE_LONGLONG => {
                let digits = str::from_utf8(bytes).ok()?;
                digits.parse().map(ValueRef::Int).ok().or_else(|| decimal(digits))?
            }
            _ => ValueRef::Bytes(bytes),
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_on_a_float_column_agrees_with_what_the_column_reads_as() {
        let stored = [0.1f32, 0.1f32.next_up(), 0.3, -0.7, 0.0, 16_777_216.0, f32::MAX];
        let filters =
            [0.1, 0.100_000_001, 0.099_999_999_9, 0.3, -0.7, 0.0, 16_777_217.0, 1e300, 1e-60];
        for (stored, filter) in stored.iter().flat_map(|s| filters.map(|filter| (*s, filter))) {
            let on_server = f64::from(stored).partial_cmp(&for_float_column(filter));
            assert_eq!(on_server, widen(stored).partial_cmp(&filter), "{stored} and {filter}");
        }
    }
}
