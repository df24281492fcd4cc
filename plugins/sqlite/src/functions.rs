//! The SQL functions and collations that the dialect relies on.

use std::cmp::Ordering;

use mooring_core::text::Pattern;
use mooring_core::{Decimal, Error, ErrorKind, Type, Value, ValueRef};
use rusqlite::functions::{Aggregate, Context, FunctionFlags};
use rusqlite::types::{Assign, ValueRef as Cell};
use rusqlite::{Connection, Result, ToSql};

use crate::error::raise;
use crate::value::{Form, Stored, read};

const TEXT: Type = Type::Text(None);

/// A function's result.
enum Output {
    Value(Value, Form),
    /// The first argument as it is.
    Unchanged(rusqlite::functions::SqlFnArg),
}

impl ToSql for Output {
    fn to_sql(&self, assign: Assign) -> Result<()> {
        match self {
            Self::Value(value, form) => Stored(value.as_ref(), *form).to_sql(assign),
            Self::Unchanged(argument) => argument.to_sql(assign),
        }
    }
}

pub(crate) fn register(db: &Connection) -> Result<()> {
    // DIRECTONLY keeps them out of views and triggers, where other programs would miss them.
    let flags = FunctionFlags::SQLITE_UTF8
        | FunctionFlags::SQLITE_DETERMINISTIC
        | FunctionFlags::SQLITE_DIRECTONLY;
    let scalars = [Type::Bool, Type::Int64, Type::Float64, TEXT, Type::Bytes, Type::Uuid];
    for ty in scalars.into_iter().chain([Type::Date, Type::Time, Type::DateTime, Type::Timestamp]) {
        let call = move |call: &mut Context<'_>| Ok(respell(call, ty, Form::Any));
        db.create_scalar_function(format!("mooring_{ty}").as_str(), 1, flags, call)?;
    }
    for (name, form) in [("mooring_number", Form::Any), ("mooring_decimal", Form::Text)] {
        db.create_scalar_function(name, 2, flags, move |call| {
            Ok(respell(call, decimal_type(call.get(1)?), form))
        })?;
    }
    db.create_scalar_function("mooring_store", 3, flags, store)?;
    db.create_scalar_function("mooring_like", 3, flags, like)?;
    db.create_scalar_function("mooring_compute", 4, flags, compute)?;
    db.create_aggregate_function("mooring_sum", 2, flags, Sum)?;
    db.create_collation("mooring_decimal", compare_decimals)?;
    db.create_collation("mooring_text", |a: &str, b: &str| a.cmp(b))
}

fn decimal_type(scale: u8) -> Type {
    Type::Decimal(Type::MAX_PRECISION, scale.min(Type::MAX_PRECISION))
}

/// The value that reading the cell as `ty` would give.
fn fit(cell: Cell<'_>, ty: Type) -> mooring_core::Result<Value> {
    match read(cell, ty) {
        number @ (ValueRef::Int(_) | ValueRef::Float(_)) if ty.is_text() || ty == Type::Json => {
            ty.parse(&number.to_string())
        }
        value => ty.fit(value).map(ValueRef::to_value),
    }
}

fn operand(cell: Cell<'_>, ty: Type) -> Result<Value> {
    fit(cell, ty).map_err(|why| {
        raise(Error::new(ErrorKind::InvalidData, format!("the stored value {}", why.message())))
    })
}

/// A value that does not fit passes through, so that reading its row reports it with its key.
fn respell(call: &Context<'_>, ty: Type, form: Form) -> Output {
    let value = match call.get_raw(0) {
        Cell::Text(_) if ty.is_text() => None,
        cell => fit(cell, ty).ok(),
    };
    value.map_or_else(|| Output::Unchanged(call.get_arg(0)), |value| Output::Value(value, form))
}

fn type_argument(call: &Context<'_>, index: i32) -> Result<Type> {
    let parse = |name: Cell<'_>| name.as_str().unwrap_or_default().parse::<Type>();
    call.get_or_create_aux(index, parse).map(|ty| *ty)
}

/// `mooring_store(value, type, form)`
fn store(call: &mut Context<'_>) -> Result<Output> {
    let value = fit(call.get_raw(0), type_argument(call, 1)?).map_err(raise)?;
    let form = Form::ALL.get(usize::from(call.get::<u8>(2)?)).copied().unwrap_or(Form::Any);
    Stored(value.as_ref(), form).check().map_err(raise)?;
    Ok(Output::Value(value, form))
}

/// `mooring_like(text, pattern, ignore_case)`
fn like(call: &mut Context<'_>) -> Result<Option<bool>> {
    let ignore_case = call.get(2)?;
    let pattern = call
        .get_or_create_aux(1, |text| text.as_str().map(|text| Pattern::new(text, ignore_case)))?;
    Ok(match read(call.get_raw(0), TEXT) {
        ValueRef::Null => None,
        ValueRef::Text(text) => Some(pattern.matches(text)),
        ValueRef::Bytes(bytes) => Some(pattern.matches(&String::from_utf8_lossy(bytes))),
        number => Some(pattern.matches(&number.to_string())),
    })
}

/// `mooring_compute(left, operator, right, type)`. A decimal operand is an integer or text.
fn compute(call: &mut Context<'_>) -> Result<Output> {
    let ty = type_argument(call, 3)?;
    let how = call.get_raw(1).as_str().unwrap_or_default();
    let argument = |index| {
        let cell = call.get_raw(index);
        let fraction = cell.as_str().ok().and_then(|text| text.split_once('.'));
        let scale = fraction.map_or(0, |(_, digits)| u8::try_from(digits.len()).unwrap_or(u8::MAX));
        operand(cell, if matches!(ty, Type::Decimal(..)) { decimal_type(scale) } else { ty })
    };
    let (left, right) = (argument(0)?, argument(2)?);
    let result = match (&left, &right) {
        (Value::Int(a), Value::Int(b)) => exact((*a).into(), how, (*b).into())
            .and_then(|result| i64::try_from(result).ok())
            .map(Value::Int),
        (Value::Decimal(a), Value::Decimal(b)) => decimals(*a, how, *b).map(Value::Decimal),
        (Value::Float(a), Value::Float(b)) => Some(Value::Float(match how {
            "+" => a + b,
            "-" => a - b,
            _ => a * b,
        })),
        _ => Some(Value::Null),
    };
    let fitted = result.and_then(|value| ty.fit(value.as_ref()).ok().map(ValueRef::to_value));
    let form = if ty == Type::Float64 { Form::Any } else { Form::Text };
    fitted.map(|value| Output::Value(value, form)).ok_or_else(|| {
        raise(Error::new(
            ErrorKind::InvalidValue,
            format!("{left} {how} {right} does not fit {ty}"),
        ))
    })
}

fn exact(a: i128, how: &str, b: i128) -> Option<i128> {
    match how {
        "+" => a.checked_add(b),
        "-" => a.checked_sub(b),
        _ => a.checked_mul(b),
    }
}

/// `Decimal`'s own operators round a result that is too long.
fn decimals(a: Decimal, how: &str, b: Decimal) -> Option<Decimal> {
    let (a, b) = (a.normalize(), b.normalize());
    let (mut digits, mut scale) = if how == "*" {
        (exact(a.mantissa(), how, b.mantissa())?, a.scale() + b.scale())
    } else {
        let scale = a.scale().max(b.scale());
        let widen = |v: Decimal| v.mantissa().checked_mul(10i128.pow(scale - v.scale()));
        (exact(widen(a)?, how, widen(b)?)?, scale)
    };
    while scale > 0 && digits % 10 == 0 {
        (digits, scale) = (digits / 10, scale - 1);
    }
    Decimal::try_from_i128_with_scale(digits, scale).ok()
}

/// `mooring_sum(value, scale)`: the exact sum of integers or decimals, as text.
struct Sum;

/// The digits so far, unless there was no value yet, and their scale.
type Total = (Option<i128>, u8);

fn sum_overflow() -> rusqlite::Error {
    raise(Error::new(ErrorKind::InvalidValue, "the sum has more than 28 digits"))
}

impl Aggregate<Total, Option<String>> for Sum {
    fn init(&self, call: &mut Context<'_>) -> Result<Total> {
        Ok((None, call.get(1)?))
    }

    fn step(&self, call: &mut Context<'_>, (total, scale): &mut Total) -> Result<()> {
        let digits = match call.get_raw(0) {
            Cell::Integer(whole) if *scale == 0 => whole.into(),
            cell => match operand(cell, decimal_type(*scale))? {
                Value::Decimal(value) => value.mantissa(),
                _ => return Ok(()),
            },
        };
        *total = Some(total.unwrap_or(0).checked_add(digits).ok_or_else(sum_overflow)?);
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, total: Option<Total>) -> Result<Option<String>> {
        let Some((Some(digits), scale)) = total else { return Ok(None) };
        let sum = Decimal::try_from_i128_with_scale(digits, scale.into()).ok();
        let fits = digits.unsigned_abs() < 10u128.pow(Type::MAX_PRECISION.into());
        sum.filter(|_| fits).map(|sum| Some(sum.to_string())).ok_or_else(sum_overflow)
    }
}

/// Orders decimals that are spelled without exponent or leading zeros, at any scales.
fn compare_decimals(a: &str, b: &str) -> Ordering {
    fn size(digits: &str) -> (usize, &str, &str) {
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        (whole.len(), whole, fraction.trim_end_matches('0'))
    }
    match (a.strip_prefix('-'), b.strip_prefix('-')) {
        (Some(a), Some(b)) => size(b).cmp(&size(a)),
        (Some(_), None) => Ordering::Less,
        (None, Some(_)) => Ordering::Greater,
        (None, None) => size(a).cmp(&size(b)),
    }
}
