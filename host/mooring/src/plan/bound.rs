//! A filter's value, placed among the values that a column can hold.
//!
//! `price > 0.995` becomes `price > 0.99`, and `price = 0.995` is false. So a parameter always fits
//! its column, and no engine gets to round it.

use mooring_core::dialect::Comparison;
use rust_decimal::RoundingStrategy;

use crate::error::{Result, error};
use crate::value::{Decimal, Type, Value, ValueRef, shown};

enum Place {
    At(Value),
    /// Above this one and below the next.
    After(Value),
    BelowAll,
    AboveAll,
}

/// A comparison that a column can make, or what it comes to for every value but NULL.
pub(crate) enum Bound {
    Compare(Comparison, Value),
    Always(bool),
}

/// The column's value that equals `value`, if it can hold one.
#[inline]
pub(crate) fn exact(ty: Type, value: Value) -> Result<Option<Value>> {
    match (ty, &value) {
        (Type::Int64, Value::Int(_)) => Ok(Some(value)),
        (_, Value::Null) => Ok(None),
        _ => Ok(if let Place::At(value) = place(ty, value)? { Some(value) } else { None }),
    }
}

pub(crate) fn bound(ty: Type, how: Comparison, value: Value) -> Result<Bound> {
    if value.is_null() {
        return Ok(Bound::Always(false));
    }
    let below = matches!(how, Comparison::Less | Comparison::LessOrEqual);
    Ok(match place(ty, value)? {
        Place::At(value) => Bound::Compare(how, value),
        _ if how == Comparison::Equal => Bound::Always(false),
        Place::After(floor) => {
            Bound::Compare(if below { Comparison::LessOrEqual } else { Comparison::Greater }, floor)
        }
        Place::BelowAll => Bound::Always(!below),
        Place::AboveAll => Bound::Always(below),
    })
}

fn place(ty: Type, value: Value) -> Result<Place> {
    let ty = if ty.is_text() { Type::Text(None) } else { ty };
    let inexact = matches!(value, Value::Float(_)) && ty != Type::Float64;
    let misfit = match ty.fit(value.as_ref()) {
        _ if ty == Type::Json => {
            return Err(error!(InvalidQuery, "is json, which can only be tested for NULL"));
        }
        Ok(ValueRef::Text(_)) if matches!(value, Value::Text(_)) => return Ok(Place::At(value)),
        Ok(fitted) if !inexact => return Ok(Place::At(fitted.to_value())),
        Ok(_) => error!(InvalidValue, "{} does not fit {ty}", shown(value.as_ref())),
        Err(why) => why,
    };
    let (least, most, scale) = match (ty, ty.integer_range(), &value) {
        (_, Some((least, most)), _) => (Decimal::from(least), Decimal::from(most), 0),
        (Type::Decimal(precision, scale), ..) => {
            let most =
                Decimal::from_i128_with_scale(10i128.pow(precision.into()) - 1, scale.into());
            (-most, most, scale)
        }
        (Type::Float64, _, Value::Int(number)) => {
            let near = *number as f64;
            return Ok(Place::After(Value::Float(if near as i128 > i128::from(*number) {
                near.next_down()
            } else {
                near
            })));
        }
        (Type::Date, ..) => {
            return match Type::DateTime.fit(value.as_ref()) {
                Ok(ValueRef::DateTime(moment)) => Ok(Place::After(moment.date().into())),
                _ => Err(misfit),
            };
        }
        _ => return Err(misfit),
    };
    let number = match &value {
        Value::Int(number) => Decimal::from(*number),
        Value::Decimal(number) => *number,
        Value::Float(_) | Value::Text(_) => {
            let text = value.to_string();
            match (
                Decimal::from_str_exact(&text).or_else(|_| Decimal::from_scientific(&text)),
                text.parse::<f64>(),
            ) {
                (Ok(number), Ok(_)) => number,
                (_, Ok(huge)) if huge.is_finite() && huge.abs() >= 1e28 => {
                    if huge < 0.0 {
                        Decimal::MIN
                    } else {
                        Decimal::MAX
                    }
                }
                _ => return Err(misfit),
            }
        }
        _ => return Err(misfit),
    };
    if !(least..=most).contains(&number) {
        return Ok(if number < least { Place::BelowAll } else { Place::AboveAll });
    }
    let floor = number.round_dp_with_strategy(scale.into(), RoundingStrategy::ToNegativeInfinity);
    let fitted = ty.fit(ValueRef::Decimal(floor))?.to_value();
    Ok(if floor == number { Place::At(fitted) } else { Place::After(fitted) })
}
