//! One value, owned or borrowed.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use rust_decimal::Decimal;
use uuid::Uuid;

use super::temporal::{Date, DateTime, Time, Timestamp};
use super::types::Type;

/// An owned value of any [`Type`]. It compares, hashes and prints as its [`ValueRef`] does.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Value {
    /// No value.
    #[default]
    Null,
    /// A `bool`.
    Bool(bool),
    /// An `int16`, `int32` or `int64`.
    Int(i64),
    /// A `float64`.
    Float(f64),
    /// A `decimal`.
    Decimal(Decimal),
    /// A `text`.
    Text(String),
    /// A `bytes`.
    Bytes(Vec<u8>),
    /// A `date`.
    Date(Date),
    /// A `time`.
    Time(Time),
    /// A `datetime`.
    DateTime(DateTime),
    /// A `timestamp`.
    Timestamp(Timestamp),
    /// A `uuid`.
    Uuid(Uuid),
    /// The text of a `json` document.
    Json(String),
}

/// A borrowed value of any [`Type`].
///
/// Its order is the order of every back end: NULL first, text by code point, numbers by size.
/// Values of different variants are never equal.
///
/// It prints in the canonical text form that [`Type::parse`] reads: ISO 8601 for times, base64 for
/// bytes, and `NULL`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum ValueRef<'a> {
    /// No value.
    Null,
    /// A `bool`.
    Bool(bool),
    /// An `int16`, `int32` or `int64`.
    Int(i64),
    /// A `float64`.
    Float(f64),
    /// A `decimal`.
    Decimal(Decimal),
    /// A `text`.
    Text(&'a str),
    /// A `bytes`.
    Bytes(&'a [u8]),
    /// A `date`.
    Date(Date),
    /// A `time`.
    Time(Time),
    /// A `datetime`.
    DateTime(DateTime),
    /// A `timestamp`.
    Timestamp(Timestamp),
    /// A `uuid`.
    Uuid(Uuid),
    /// The text of a `json` document.
    Json(&'a str),
}

macro_rules! each_variant {
    (copied: $($copied:ident($ty:ty)),*; borrowed: $($borrowed:ident),*) => {
        impl Value {
            /// The same value, borrowed.
            #[inline]
            pub fn as_ref(&self) -> ValueRef<'_> {
                match self {
                    Self::Null => ValueRef::Null,
                    Self::Float(v) => ValueRef::Float(*v),
                    $(Self::$copied(v) => ValueRef::$copied(*v),)*
                    $(Self::$borrowed(v) => ValueRef::$borrowed(v),)*
                }
            }
        }

        impl ValueRef<'_> {
            /// The same value, owned.
            #[inline]
            pub fn to_value(self) -> Value {
                match self {
                    Self::Null => Value::Null,
                    Self::Float(v) => Value::Float(v),
                    $(Self::$copied(v) => Value::$copied(v),)*
                    $(Self::$borrowed(v) => Value::$borrowed(v.into()),)*
                }
            }
        }

        impl Ord for ValueRef<'_> {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                match (self, other) {
                    // Adding zero turns -0.0 into 0.0, which every engine takes as equal.
                    (Self::Float(a), Self::Float(b)) => (a + 0.0).total_cmp(&(b + 0.0)),
                    $((Self::$copied(a), Self::$copied(b)) => a.cmp(b),)*
                    $((Self::$borrowed(a), Self::$borrowed(b)) => a.cmp(b),)*
                    _ => self.code().cmp(&other.code()),
                }
            }
        }

        impl Hash for ValueRef<'_> {
            #[inline]
            fn hash<H: Hasher>(&self, state: &mut H) {
                match self {
                    Self::Null => state.write_u8(0),
                    Self::Float(v) => (v + 0.0).to_bits().hash(state),
                    $(Self::$copied(v) => v.hash(state),)*
                    $(Self::$borrowed(v) => v.hash(state),)*
                }
            }
        }

        $(impl From<$ty> for Value {
            fn from(value: $ty) -> Self {
                Self::$copied(value)
            }
        })*
    };
}

each_variant! {
    copied: Bool(bool), Int(i64), Decimal(Decimal), Date(Date), Time(Time), DateTime(DateTime),
        Timestamp(Timestamp), Uuid(Uuid);
    borrowed: Text, Bytes, Json
}

/// The numbers by which a cell of a batch says what it holds. They are part of ABI 1.
pub(crate) mod code {
    pub(crate) const NULL: u16 = 0;
    pub(crate) const BOOL: u16 = 1;
    pub(crate) const INT: u16 = 2;
    pub(crate) const FLOAT: u16 = 3;
    pub(crate) const DECIMAL: u16 = 4;
    pub(crate) const TEXT: u16 = 5;
    pub(crate) const BYTES: u16 = 6;
    pub(crate) const DATE: u16 = 7;
    pub(crate) const TIME: u16 = 8;
    pub(crate) const DATE_TIME: u16 = 9;
    pub(crate) const TIMESTAMP: u16 = 10;
    pub(crate) const UUID: u16 = 11;
    pub(crate) const JSON: u16 = 12;
    /// A stored value that does not fit; the cell's text says why.
    pub(crate) const INVALID: u16 = u16::MAX;
}

impl ValueRef<'_> {
    /// Whether this is NULL.
    #[inline]
    pub fn is_null(self) -> bool {
        matches!(self, Self::Null)
    }

    /// The widest type of this variant; for a decimal, at its own scale. NULL has none.
    pub fn natural_type(self) -> Option<Type> {
        Some(match self {
            Self::Null => return None,
            Self::Bool(_) => Type::Bool,
            Self::Int(_) => Type::Int64,
            Self::Float(_) => Type::Float64,
            Self::Decimal(v) => Type::Decimal(Type::MAX_PRECISION, v.scale() as u8),
            Self::Text(_) => Type::Text(None),
            Self::Bytes(_) => Type::Bytes,
            Self::Date(_) => Type::Date,
            Self::Time(_) => Type::Time,
            Self::DateTime(_) => Type::DateTime,
            Self::Timestamp(_) => Type::Timestamp,
            Self::Uuid(_) => Type::Uuid,
            Self::Json(_) => Type::Json,
        })
    }

    #[inline]
    pub(crate) fn code(self) -> u16 {
        match self {
            Self::Null => code::NULL,
            Self::Bool(_) => code::BOOL,
            Self::Int(_) => code::INT,
            Self::Float(_) => code::FLOAT,
            Self::Decimal(_) => code::DECIMAL,
            Self::Text(_) => code::TEXT,
            Self::Bytes(_) => code::BYTES,
            Self::Date(_) => code::DATE,
            Self::Time(_) => code::TIME,
            Self::DateTime(_) => code::DATE_TIME,
            Self::Timestamp(_) => code::TIMESTAMP,
            Self::Uuid(_) => code::UUID,
            Self::Json(_) => code::JSON,
        }
    }
}

impl Value {
    /// Whether this is NULL.
    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }
}

impl fmt::Display for ValueRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(v) => v.fmt(f),
            Self::Int(v) => v.fmt(f),
            // `Debug` is the shortest text that reads back exactly, and uses exponents.
            Self::Float(v) => fmt::Debug::fmt(v, f),
            Self::Decimal(v) => v.fmt(f),
            Self::Text(v) | Self::Json(v) => v.fmt(f),
            Self::Bytes(v) => Base64Display::new(v, &STANDARD).fmt(f),
            Self::Date(v) => v.fmt(f),
            Self::Time(v) => v.fmt(f),
            Self::DateTime(v) => v.fmt(f),
            Self::Timestamp(v) => v.fmt(f),
            Self::Uuid(v) => v.fmt(f),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_ref().fmt(f)
    }
}

impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_ref().cmp(&other.as_ref())
    }
}

impl Hash for Value {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_ref().hash(state);
    }
}

macro_rules! equality_from_order {
    ($($ty:ty),*) => {$(
        impl PartialOrd for $ty {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl PartialEq for $ty {
            #[inline]
            fn eq(&self, other: &Self) -> bool {
                self.cmp(other).is_eq()
            }
        }

        impl Eq for $ty {}
    )*};
}

equality_from_order!(Value, ValueRef<'_>);

macro_rules! widening_conversions {
    ($($ty:ty => $variant:ident),*) => {$(
        impl From<$ty> for Value {
            fn from(value: $ty) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

widening_conversions!(i16 => Int, i32 => Int, u32 => Int, f64 => Float, String => Text, &str => Text,
    Vec<u8> => Bytes, &[u8] => Bytes);

impl From<ValueRef<'_>> for Value {
    fn from(value: ValueRef<'_>) -> Self {
        value.to_value()
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
