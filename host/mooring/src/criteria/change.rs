//! What an update by criteria sets.

use std::marker::PhantomData;

use mooring_core::dialect::Arithmetic;

use super::attribute::{Attribute, Operand};
use super::filter::{MOST_DEPTH, Path, too_deep};
use super::projection::Numeric;
use crate::error::{Error, Result};
use crate::value::Value;

/// A new value, worked out from an object's old ones.
#[derive(Clone, Debug)]
pub(crate) enum Formula {
    Value(Value),
    Attribute(Path),
    Calculated(Box<(Formula, Formula)>, Arithmetic, usize),
    Invalid(Error),
}

impl Formula {
    fn constant(value: Result<Value>) -> Self {
        value.map_or_else(Self::Invalid, Self::Value)
    }

    fn calculate(self, how: Arithmetic, other: Self) -> Self {
        let depth =
            |formula: &Self| if let Self::Calculated(_, _, depth) = formula { *depth } else { 0 };
        match 1 + depth(&self).max(depth(&other)) {
            depth if depth > MOST_DEPTH => Self::Invalid(too_deep()),
            depth => Self::Calculated(Box::new((self, other)), how, depth),
        }
    }
}

/// Arithmetic over the attributes of the class `C`, with a result of type `T`.
///
/// It is exact. If a result could have more decimal places than its attribute, or is out of range,
/// the update fails with `InvalidValue`.
pub struct Expression<C, T>(Formula, PhantomData<fn() -> (C, T)>);

/// One attribute of the class `C` with its new value: `Line::QTY.set_to(Line::QTY.plus(1))`.
pub struct Assignment<C> {
    pub(crate) attribute: Path,
    pub(crate) formula: Formula,
    class: PhantomData<fn() -> C>,
}

impl<C, T> Attribute<C, T> {
    /// Sets it to a value.
    pub fn set(self, value: impl Operand<T>) -> Assignment<C> {
        self.set_to(Expression::value(value))
    }

    /// Sets it to another attribute, or to a calculation. Each reads the values before the update.
    pub fn set_to(self, expression: impl Into<Expression<C, T>>) -> Assignment<C> {
        Assignment { attribute: self.path, formula: expression.into().0, class: PhantomData }
    }
}

impl<C, T> Expression<C, T> {
    /// A constant.
    pub fn value(value: impl Operand<T>) -> Self {
        Self(Formula::constant(value.into_value()), PhantomData)
    }
}

impl<C, T> From<Attribute<C, T>> for Expression<C, T> {
    fn from(attribute: Attribute<C, T>) -> Self {
        Self(Formula::Attribute(attribute.path), PhantomData)
    }
}

macro_rules! arithmetic {
    ($($(#[$doc:meta])* $name:ident, $operator:ident::$method:ident, $how:ident;)*) => {$(
        arithmetic!(@on Attribute, $(#[$doc])* $name, $operator::$method, $how);
        arithmetic!(@on Expression, $(#[$doc])* $name, $operator::$method, $how);
    )*};
    (@on $left:ident, $(#[$doc:meta])* $name:ident, $operator:ident::$method:ident, $how:ident) => {
        impl<C, T: Numeric> $left<C, T> {
            $(#[$doc])*
            pub fn $name(self, value: impl Operand<T>) -> Expression<C, T> {
                std::ops::$operator::$method(self, Expression::<C, T>::value(value))
            }
        }

        arithmetic!(@with $left, Attribute, $operator::$method, $how);
        arithmetic!(@with $left, Expression, $operator::$method, $how);
    };
    (@with $left:ident, $right:ident, $operator:ident::$method:ident, $how:ident) => {
        impl<C, T: Numeric, U: Numeric> std::ops::$operator<$right<C, U>> for $left<C, T> {
            type Output = Expression<C, T>;

            fn $method(self, other: $right<C, U>) -> Expression<C, T> {
                let (left, right) = (Expression::from(self).0, Expression::from(other).0);
                Expression(left.calculate(Arithmetic::$how, right), PhantomData)
            }
        }
    };
}

arithmetic! {
    /// This plus a value. To add an attribute or an expression, write `+`.
    plus, Add::add, Add;
    /// This minus a value. To subtract an attribute or an expression, write `-`.
    minus, Sub::sub, Subtract;
    /// This times a value. To multiply by an attribute or an expression, write `*`.
    times, Mul::mul, Multiply;
}

impl<C> Clone for Assignment<C> {
    fn clone(&self) -> Self {
        Self {
            attribute: self.attribute.clone(),
            formula: self.formula.clone(),
            class: PhantomData,
        }
    }
}
