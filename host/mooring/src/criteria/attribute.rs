//! Names of attributes and associations, typed so that a wrong one does not compile.

use std::borrow::Cow;
use std::marker::PhantomData;

use mooring_core::dialect::Comparison;

use super::filter::{Filter, Is, Node, Path, Test};
use crate::error::Result;
use crate::object::record::Record;
use crate::value::{Field, Value};

/// The type of a record's attribute, which is known only at run time.
#[derive(Clone, Copy, Debug)]
pub enum Dynamic {}

/// A value that an attribute of type `T` can be compared with or set to: a `T`, a reference to one,
/// what is inside an `Option`, or a `&str` for a `String`.
#[diagnostic::on_unimplemented(
    message = "an attribute of type `{T}` does not take a `{Self}`",
    label = "wrong type"
)]
pub trait Operand<T> {
    #[doc(hidden)]
    fn into_value(self) -> Result<Value>;
}

macro_rules! operands {
    ($(<$($generic:ident: $bound:path)?> $from:ty => $to:ty, |$value:ident| $convert:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generic: $bound)?> Operand<$to> for $from {
            fn into_value(self) -> Result<Value> {
                let $value = self;
                $convert
            }
        }
    )*};
}

operands! {
    <T: Field> T => T, |value| value.to_value();
    <T: Field> &T => T, |value| value.to_value();
    <T: Field> T => Option<T>, |value| value.to_value();
    <T: Field> &T => Option<T>, |value| value.to_value();
    <> &str => String, |value| Ok(value.into());
    <> &str => Option<String>, |value| Ok(value.into());
    <V: Into<Value>> V => Dynamic, |value| Ok(value.into());
}

/// The types of attributes that the text operators apply to.
#[diagnostic::on_unimplemented(message = "the text operators need a text attribute, not `{Self}`")]
pub trait Textual {}

impl Textual for String {}
impl Textual for Option<String> {}
impl Textual for Dynamic {}

/// An attribute of type `T`, of the class `C` or reached from it.
///
/// The derive gives a struct one constant for each field, such as `Invoice::TOTAL`. For records,
/// see [`attribute`]. A path through a missing to-one association is NULL; through a to-many one,
/// a condition asks whether any member passes.
pub struct Attribute<C, T> {
    pub(crate) path: Path,
    types: PhantomData<fn() -> (C, T)>,
}

/// A record's attribute by name, or by a path such as `album.artist.name`.
///
/// ```
/// use mooring::{Record, attribute};
///
/// let criteria = Record::find("Track").filter(attribute("album.artist.name").eq("AC/DC"));
/// ```
pub fn attribute(path: impl Into<String>) -> Attribute<Record, Dynamic> {
    Attribute::at(path.into().into())
}

/// A record's association by name, or by a path such as `lines.track`.
pub fn association(path: impl Into<String>) -> Step<Record, Record> {
    Step::at(path.into().into())
}

macro_rules! comparisons {
    ($($(#[$doc:meta])* $name:ident $how:ident;)*) => {$(
        $(#[$doc])*
        pub fn $name(self, value: impl Operand<T>) -> Filter<C> {
            self.test(value.into_value().map(|value| Test::Compare(Comparison::$how, value)), false)
        }
    )*};
}

impl<C, T> Attribute<C, T> {
    fn test(self, test: Result<Test>, negated: bool) -> Filter<C> {
        Filter::new(test.map_or_else(Node::Invalid, |test| Node::test(self.path, test, negated)))
    }

    /// Equals the value exactly: in case, accents and trailing spaces. `None` equals NULL.
    pub fn eq(self, value: impl Operand<T>) -> Filter<C> {
        self.test(value.into_value().map(Test::equal), false)
    }

    /// Does not equal the value. NULL passes, unless the value is `None`.
    pub fn ne(self, value: impl Operand<T>) -> Filter<C> {
        self.test(value.into_value().map(Test::equal), true)
    }

    comparisons! {
        /// Is less than the value. NULL never is.
        lt Less;
        /// Is at most the value. NULL never is.
        le LessOrEqual;
        /// Is greater than the value. NULL never is.
        gt Greater;
        /// Is at least the value. NULL never is.
        ge GreaterOrEqual;
    }

    /// Lies between the two values, both included.
    pub fn between(self, low: impl Operand<T>, high: impl Operand<T>) -> Filter<C> {
        self.test(
            low.into_value().and_then(|low| Ok(Test::Between(low, high.into_value()?))),
            false,
        )
    }

    /// Does not lie between the two values. NULL passes.
    pub fn not_between(self, low: impl Operand<T>, high: impl Operand<T>) -> Filter<C> {
        negated(self.between(low, high))
    }

    /// Equals one of the values. There may be none, or any number.
    pub fn is_in(self, values: impl IntoIterator<Item = impl Operand<T>>) -> Filter<C> {
        self.test(
            values.into_iter().map(Operand::into_value).collect::<Result<_>>().map(Test::In),
            false,
        )
    }

    /// Equals none of the values.
    pub fn not_in(self, values: impl IntoIterator<Item = impl Operand<T>>) -> Filter<C> {
        negated(self.is_in(values))
    }

    /// Is NULL.
    pub fn is_null(self) -> Filter<C> {
        self.test(Ok(Test::IsNull), false)
    }

    /// Is not NULL.
    pub fn is_not_null(self) -> Filter<C> {
        self.test(Ok(Test::IsNull), true)
    }

    /// Ascending order.
    pub fn asc(self) -> Order<C> {
        Order::new(Output::Value(self.path), false)
    }

    /// Descending order.
    pub fn desc(self) -> Order<C> {
        Order::new(Output::Value(self.path), true)
    }
}

fn negated<C>(mut filter: Filter<C>) -> Filter<C> {
    if let Node::Test { negated, .. } = &mut filter.node {
        *negated = true;
    }
    filter
}

macro_rules! text_operators {
    ($($(#[$doc:meta])* $name:ident, $ignoring:ident: |$text:ident| $pattern:expr;)*) => {$(
        $(#[$doc])*
        pub fn $name(self, $text: &str) -> Filter<C>
        where
            T: Textual,
        {
            self.test(Ok(Test::Like { pattern: $pattern, ignore_case: false }), false)
        }

        #[doc = concat!("As [`", stringify!($name), "`](Self::", stringify!($name), "), ignoring the case of Latin, Greek and Cyrillic letters, but not their accents.")]
        pub fn $ignoring(self, $text: &str) -> Filter<C>
        where
            T: Textual,
        {
            self.test(Ok(Test::Like { pattern: $pattern, ignore_case: true }), false)
        }
    )*};
}

impl<C, T> Attribute<C, T> {
    text_operators! {
        /// Matches a pattern, in which `%` is any run of characters, `_` is one, and a backslash
        /// makes the next character plain.
        like, ilike: |pattern| pattern.into();
        /// Holds this plain text.
        contains, icontains: |text| format!("%{}%", plain(text));
        /// Starts with this plain text.
        starts_with, istarts_with: |text| format!("{}%", plain(text));
        /// Ends with this plain text.
        ends_with, iends_with: |text| format!("%{}", plain(text));
    }

    /// Does not match the [pattern](Self::like). NULL passes.
    pub fn not_like(self, pattern: &str) -> Filter<C>
    where
        T: Textual,
    {
        negated(self.like(pattern))
    }

    /// Does not match the [pattern](Self::ilike), whatever the case. NULL passes.
    pub fn not_ilike(self, pattern: &str) -> Filter<C>
    where
        T: Textual,
    {
        negated(self.ilike(pattern))
    }
}

fn plain(text: &str) -> String {
    text.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_")
}

/// An association or an embedded value of the class `C`, which leads to a `T`.
pub struct Step<C, T> {
    pub(crate) path: Path,
    types: PhantomData<fn() -> (C, T)>,
}

/// What a [`Step`] can be followed by: an attribute or another step, of the class `B`.
pub trait Follows<C, B> {
    /// The same, reached from `C`.
    type Output;

    #[doc(hidden)]
    fn behind(self, path: &str) -> Self::Output;
}

impl<C, T> Step<C, T> {
    /// Goes on to an attribute or association of what this leads to:
    /// `Track::ALBUM.then(Album::ARTIST).then(Artist::NAME)`.
    pub fn then<B, N: Follows<C, B>>(self, next: N) -> N::Output
    where
        T: Is<B>,
    {
        next.behind(&self.path)
    }

    /// Whether some one object that the association leads to passes the whole filter.
    pub fn any<B>(self, filter: Filter<B>) -> Filter<C>
    where
        T: Is<B>,
    {
        Filter::new(Node::any(self.path, filter.node))
    }

    /// Whether the association leads to any object.
    pub fn exists(self) -> Filter<C> {
        Filter::new(Node::any(self.path, Node::default()))
    }
}

macro_rules! paths {
    ($($name:ident),*) => {$(
        impl<C, T> $name<C, T> {
            #[doc(hidden)]
            pub const fn named(name: &'static str) -> Self {
                Self::at(Cow::Borrowed(name))
            }

            pub(crate) const fn at(path: Path) -> Self {
                Self { path, types: PhantomData }
            }

            /// Its name, or its path with dots.
            pub fn name(&self) -> &str {
                &self.path
            }
        }

        impl<C, B, T> Follows<C, B> for $name<B, T> {
            type Output = $name<C, T>;

            fn behind(self, path: &str) -> Self::Output {
                $name::at(format!("{path}.{}", self.path).into())
            }
        }

        impl<C, T> Clone for $name<C, T> {
            fn clone(&self) -> Self {
                Self::at(self.path.clone())
            }
        }

        impl<C, T> std::fmt::Debug for $name<C, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.path)
            }
        }
    )*};
}

paths!(Attribute, Step);

/// An association to load: a [`Step`], or for records its name or path.
pub trait Association<C> {
    #[doc(hidden)]
    fn into_path(self) -> String;
}

impl<C, T> Association<C> for Step<C, T> {
    fn into_path(self) -> String {
        self.path.into_owned()
    }
}

impl Association<Record> for &str {
    fn into_path(self) -> String {
        self.into()
    }
}

/// What a query gives or is ordered by.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Output {
    Value(Path),
    CountRows,
    Aggregate(mooring_core::dialect::Aggregate, Path),
    Average(Path),
}

#[derive(Clone, Debug)]
pub(crate) struct Term {
    pub(crate) output: Output,
    pub(crate) descending: bool,
}

/// One term of an order, for the class `C`.
pub struct Order<C>(pub(crate) Term, PhantomData<fn() -> C>);

impl<C> Order<C> {
    pub(crate) fn new(output: Output, descending: bool) -> Self {
        Self(Term { output, descending }, PhantomData)
    }
}

impl<C, T> From<Attribute<C, T>> for Order<C> {
    fn from(attribute: Attribute<C, T>) -> Self {
        attribute.asc()
    }
}
