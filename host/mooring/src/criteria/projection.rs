//! What a criteria can give in place of whole objects: some attributes, and aggregates.

use std::marker::PhantomData;
use std::sync::Arc;

use mooring_core::dialect::Aggregate as Function;

use super::attribute::{Attribute, Dynamic, Order, Output};
use super::filter::Is;
use crate::error::{Error, Result};
use crate::object::record::Record;
use crate::value::{Decimal, Field, Value};

/// A count, sum, least, greatest or average, of type `T`, over objects of the class `C`.
pub struct Aggregate<C, T>(Output, PhantomData<fn() -> (C, T)>);

/// The number of objects of the class `C`: `count(*)`.
pub fn count<C>() -> Aggregate<C, i64> {
    Aggregate(Output::CountRows, PhantomData)
}

impl<C, T> Aggregate<C, T> {
    /// Ascending order.
    pub fn asc(self) -> Order<C> {
        Order::new(self.0, false)
    }

    /// Descending order.
    pub fn desc(self) -> Order<C> {
        Order::new(self.0, true)
    }
}

impl<C, T> Clone for Aggregate<C, T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

/// The types of attributes that can be summed and calculated with.
#[diagnostic::on_unimplemented(
    message = "sums and arithmetic need a numeric attribute, not `{Self}`"
)]
pub trait Numeric {
    /// The type of a sum, which is `None` over no values.
    type Sum;
    /// The type of an average.
    type Average;
}

macro_rules! numeric {
    ($($($ty:ty),* => $sum:ty, $average:ty;)*) => {$($(
        impl Numeric for $ty {
            type Sum = $sum;
            type Average = $average;
        }
    )*)*};
}

numeric! {
    i8, u8, i16, u16, i32, u32, i64, u64 => Option<i64>, Option<Decimal>;
    f32, f64 => Option<f64>, Option<f64>;
    Decimal => Option<Decimal>, Option<Decimal>;
    Dynamic => Dynamic, Dynamic;
}

impl<T: Numeric> Numeric for Option<T> {
    type Sum = T::Sum;
    type Average = T::Average;
}

impl<C, T> Attribute<C, T> {
    fn aggregate<R>(self, function: Function) -> Aggregate<C, R> {
        Aggregate(Output::Aggregate(function, self.path), PhantomData)
    }

    /// The number of its values that are not NULL.
    pub fn count(self) -> Aggregate<C, i64> {
        self.aggregate(Function::Count)
    }

    /// The least of its values.
    pub fn min(self) -> Aggregate<C, Option<T>> {
        self.aggregate(Function::Min)
    }

    /// The greatest of its values.
    pub fn max(self) -> Aggregate<C, Option<T>> {
        self.aggregate(Function::Max)
    }

    /// The exact sum of its values.
    pub fn sum(self) -> Aggregate<C, T::Sum>
    where
        T: Numeric,
    {
        self.aggregate(Function::Sum)
    }

    /// The average of its values. That of integers or decimals is a decimal, rounded half away from
    /// zero to four more places than the attribute has.
    pub fn avg(self) -> Aggregate<C, T::Average>
    where
        T: Numeric,
    {
        Aggregate(Output::Average(self.path), PhantomData)
    }

    /// The same attribute as an `Option`, for selecting it through an association that may be missing.
    pub fn optional(self) -> Attribute<C, Option<T>> {
        Attribute::at(self.path)
    }
}

/// A record's attribute or aggregate, whose type is known only at run time. A list of them
/// [selects](crate::Criteria::select) records.
#[derive(Clone, Debug)]
pub struct Selected(pub(super) Output, pub(super) Option<String>);

impl Selected {
    /// Its name in the records.
    pub fn name(&self) -> String {
        self.1.clone().unwrap_or_else(|| self.0.label())
    }

    /// Names it in the records. By default that is its path, or such as `sum(total)`.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self(self.0, Some(name.into()))
    }
}

impl<T> From<Attribute<Record, T>> for Selected {
    fn from(attribute: Attribute<Record, T>) -> Self {
        Self(Output::Value(attribute.path), None)
    }
}

impl<T> From<Aggregate<Record, T>> for Selected {
    fn from(aggregate: Aggregate<Record, T>) -> Self {
        Self(aggregate.0, None)
    }
}

impl Output {
    pub(crate) fn label(&self) -> String {
        match self {
            Self::Value(path) => path.to_string(),
            Self::CountRows => "count(*)".into(),
            Self::Aggregate(function, path) => {
                format!("{}({path})", format!("{function:?}").to_lowercase())
            }
            Self::Average(path) => format!("avg({path})"),
        }
    }
}

/// The outputs that a projection asks for, with their names.
#[derive(Default)]
pub struct Outputs {
    pub(crate) outputs: Vec<Output>,
    pub(crate) names: Arc<Vec<String>>,
}

impl Outputs {
    fn push(&mut self, output: Output, name: Option<String>) {
        Arc::make_mut(&mut self.names).push(name.unwrap_or_else(|| output.label()));
        self.outputs.push(output);
    }
}

/// The values of one row of a projection.
pub struct Projected<'a> {
    pub(crate) values: std::vec::IntoIter<Value>,
    pub(crate) names: &'a Arc<Vec<String>>,
}

impl Projected<'_> {
    fn next<T: Field>(&mut self) -> Result<T> {
        let name = self.names.get(self.names.len().saturating_sub(self.values.len()));
        let blame = |why: Error| why.with_attribute(name.cloned().unwrap_or_default());
        T::from_value(self.values.next().unwrap_or_default().as_ref()).map_err(blame)
    }
}

/// What [`select`](crate::Criteria::select) takes for objects of type `T`: an attribute, an
/// aggregate, a tuple of up to eight of those, or for records a `Vec` of [`Selected`].
pub trait Projection<T> {
    /// What each row becomes.
    type Output;

    #[doc(hidden)]
    fn outputs(self, outputs: &mut Outputs);
    #[doc(hidden)]
    fn read(row: &mut Projected<'_>) -> Result<Self::Output>;
}

impl<T: Is<C>, C, V: Field> Projection<T> for Attribute<C, V> {
    type Output = V;

    fn outputs(self, outputs: &mut Outputs) {
        outputs.push(Output::Value(self.path), None);
    }

    fn read(row: &mut Projected<'_>) -> Result<V> {
        row.next()
    }
}

impl<T: Is<C>, C, V: Field> Projection<T> for Aggregate<C, V> {
    type Output = V;

    fn outputs(self, outputs: &mut Outputs) {
        outputs.push(self.0, None);
    }

    fn read(row: &mut Projected<'_>) -> Result<V> {
        row.next()
    }
}

impl Projection<Record> for Vec<Selected> {
    type Output = Record;

    fn outputs(self, outputs: &mut Outputs) {
        self.into_iter().for_each(|Selected(output, name)| outputs.push(output, name));
    }

    fn read(row: &mut Projected<'_>) -> Result<Record> {
        Ok(Record::from_parts(Arc::default(), Arc::clone(row.names), row.values.by_ref().collect()))
    }
}

macro_rules! tuples {
    ($(($($part:ident $at:tt),*))*) => {$(
        impl<T, $($part: Projection<T>),*> Projection<T> for ($($part,)*) {
            type Output = ($($part::Output,)*);

            fn outputs(self, outputs: &mut Outputs) {
                $(self.$at.outputs(outputs);)*
            }

            fn read(row: &mut Projected<'_>) -> Result<Self::Output> {
                Ok(($($part::read(row)?,)*))
            }
        }
    )*};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
}
