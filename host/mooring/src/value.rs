//! How Rust types become values, and keys made of them.

mod calendar;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mooring_core::Row;
pub use mooring_core::{Date, DateTime, Decimal, Time, Timestamp, Type, Uuid, Value, ValueRef};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result, error};

/// A Rust type that one attribute holds.
///
/// It is implemented for `bool`, the integers, the floats, [`Decimal`], `String`, `Vec<u8>`,
/// [`Uuid`], `serde_json::Value`, `SystemTime`, Mooring's own dates and times, those of `chrono` and
/// `jiff` (as features), and `Option` of any of them. `#[derive(Field)]` adds newtypes, and enums as
/// text. For a type of another crate, see [`Convert`].
///
/// ```
/// use mooring::{Error, ErrorKind, Field, Result, Type, Value, ValueRef};
///
/// struct Percent(u8);
///
/// impl Field for Percent {
///     const TYPE: Type = Type::Int16;
///
///     fn to_value(&self) -> Result<Value> {
///         self.0.to_value()
///     }
///     fn from_value(value: ValueRef<'_>) -> Result<Self> {
///         match u8::from_value(value)? {
///             percent @ 0..=100 => Ok(Percent(percent)),
///             other => Err(Error::new(ErrorKind::InvalidData, format!("{other} is no percentage"))),
///         }
///     }
/// }
/// assert!(Percent::from_value(ValueRef::Int(101)).is_err());
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored in an attribute",
    note = "derive `Field` for it, or mark the field `#[mooring(embedded)]`, `#[mooring(json)]`, `#[mooring(with = …)]` or `#[mooring(skip)]`"
)]
pub trait Field: Sized {
    /// The attribute's type, unless its map gives another of the same family.
    const TYPE: Type;
    /// Whether it can be NULL.
    const NULLABLE: bool = false;

    /// The value to store.
    ///
    /// # Errors
    /// `InvalidValue` if it has none.
    fn to_value(&self) -> Result<Value>;

    /// Reads a stored value.
    ///
    /// # Errors
    /// `InvalidData` if it does not fit.
    fn from_value(value: ValueRef<'_>) -> Result<Self>;

    /// What `from_value` would give for a column of a row, where that takes no conversion.
    #[doc(hidden)]
    #[inline]
    fn from_row(row: &Row<'_>, column: usize) -> Option<Self> {
        let _ = (row, column);
        None
    }

    /// What `to_value` would give, where that can be lent.
    #[doc(hidden)]
    #[inline]
    fn lend(&self) -> Option<ValueRef<'_>> {
        None
    }
}

/// Stores a `T` that cannot implement [`Field`] itself: `#[mooring(with = MyConversion)]`.
///
/// ```
/// use std::net::IpAddr;
///
/// use mooring::{Convert, Error, ErrorKind, Persistent, Result};
///
/// struct AsText;
///
/// impl Convert<IpAddr> for AsText {
///     type Stored = String;
///
///     fn to_stored(address: &IpAddr) -> Result<String> {
///         Ok(address.to_string())
///     }
///     fn from_stored(text: String) -> Result<IpAddr> {
///         text.parse().map_err(|_| Error::new(ErrorKind::InvalidData, "is no IP address"))
///     }
/// }
///
/// #[derive(Persistent)]
/// struct Buoy {
///     #[mooring(key)]
///     id: i64,
///     #[mooring(with = AsText)]
///     address: IpAddr,
/// }
/// assert!(AsText::from_stored("192.0.2.1".into())?.is_ipv4());
/// # Ok::<(), mooring::Error>(())
/// ```
pub trait Convert<T> {
    /// What is stored in its place.
    type Stored: Field;

    /// The stored form.
    ///
    /// # Errors
    /// `InvalidValue` if it has none.
    fn to_stored(value: &T) -> Result<Self::Stored>;

    /// The value of a stored form.
    ///
    /// # Errors
    /// `InvalidData` if it has none.
    fn from_stored(stored: Self::Stored) -> Result<T>;
}

#[cold]
pub(crate) fn misfit(value: ValueRef<'_>, rust_type: &str) -> Error {
    match value {
        ValueRef::Null => {
            error!(InvalidData, "the stored value is NULL, but the field is no Option")
        }
        _ => error!(InvalidData, "the stored value {} does not fit {rust_type}", shown(value)),
    }
}

/// The error for stored text that is no variant of an enum.
pub fn unknown_word(value: ValueRef<'_>, words: &[&str]) -> Error {
    error!(InvalidData, "the stored value {} is none of {}", shown(value), words.join(", "))
}

/// A value for a message: text in quotes and cut short.
pub(crate) fn shown(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Text(_) | ValueRef::Json(_) | ValueRef::Bytes(_) => {
            mooring_core::text::excerpt(&value.to_string())
        }
        _ => value.to_string(),
    }
}

/// A value of another variant, such as raw SQL gives, converted if nothing is lost.
fn converted(ty: Type, value: ValueRef<'_>) -> ValueRef<'_> {
    ty.fit(value).unwrap_or(value)
}

macro_rules! plain_fields {
    ($($rust:ty: $ty:expr, $variant:ident $(, $direct:ident, $lend:expr)?;)*) => {$(
        impl Field for $rust {
            const TYPE: Type = $ty;

            #[inline]
            fn to_value(&self) -> Result<Value> {
                Ok(Value::$variant(self.to_owned()))
            }

            #[inline]
            fn from_value(value: ValueRef<'_>) -> Result<Self> {
                match if matches!(value, ValueRef::$variant(_)) { value } else { converted($ty, value) } {
                    ValueRef::$variant(inner) => Ok(inner.into()),
                    _ => Err(misfit(value, stringify!($rust))),
                }
            }

            $(#[inline]
            fn from_row(row: &Row<'_>, column: usize) -> Option<Self> {
                row.$direct(column).map(Into::into)
            }

            #[inline]
            fn lend(&self) -> Option<ValueRef<'_>> {
                Some(ValueRef::$variant(($lend)(self)))
            })?
        }
    )*};
}

plain_fields! {
    bool: Type::Bool, Bool;
    f64: Type::Float64, Float, as_float, f64::clone;
    String: Type::Text(None), Text, as_text, String::as_str;
    Vec<u8>: Type::Bytes, Bytes;
    Date: Type::Date, Date;
    Time: Type::Time, Time;
    DateTime: Type::DateTime, DateTime;
    Timestamp: Type::Timestamp, Timestamp;
    Uuid: Type::Uuid, Uuid;
    Decimal: Type::Decimal(19, 4), Decimal;
}

macro_rules! integer_fields {
    ($($rust:ty: $ty:ident),*) => {$(
        impl Field for $rust {
            const TYPE: Type = Type::$ty;

            #[inline]
            fn to_value(&self) -> Result<Value> {
                Ok(i64::try_from(*self).map_or_else(|_| Value::Decimal((*self).into()), Value::Int))
            }

            #[inline]
            fn from_value(value: ValueRef<'_>) -> Result<Self> {
                let number = match value {
                    ValueRef::Int(number) => Self::try_from(number).ok(),
                    _ => whole(value).and_then(|number| Self::try_from(number).ok()),
                };
                number.ok_or_else(|| misfit(value, stringify!($rust)))
            }

            #[inline]
            fn from_row(row: &Row<'_>, column: usize) -> Option<Self> {
                Self::try_from(row.as_int(column)?).ok()
            }

            #[inline]
            fn lend(&self) -> Option<ValueRef<'_>> {
                i64::try_from(*self).ok().map(ValueRef::Int)
            }
        }
    )*};
}

integer_fields!(i8: Int16, u8: Int16, i16: Int16, u16: Int32, i32: Int32, u32: Int64, i64: Int64, u64: Int64);

fn whole(value: ValueRef<'_>) -> Option<i128> {
    match Type::Decimal(Type::MAX_PRECISION, 0).fit(value) {
        Ok(ValueRef::Decimal(number)) => Some(number.mantissa()),
        _ => None,
    }
}

impl Field for f32 {
    const TYPE: Type = Type::Float64;

    // By way of its shortest text, so that 0.1 is stored as 0.1 and not as 0.10000000149.
    fn to_value(&self) -> Result<Value> {
        Ok(Value::Float(self.to_string().parse().unwrap_or(f64::NAN)))
    }

    fn from_value(value: ValueRef<'_>) -> Result<Self> {
        let wide = f64::from_value(value)?;
        let narrow = wide as f32;
        let exact = f64::from(narrow) == wide || narrow.to_value()? == Value::Float(wide);
        if exact { Ok(narrow) } else { Err(misfit(value, "f32")) }
    }
}

impl Field for SystemTime {
    const TYPE: Type = Type::Timestamp;

    fn to_value(&self) -> Result<Value> {
        let nanos = match self.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        in_calendar(i64::try_from(nanos.div_euclid(1000)).ok().and_then(Timestamp::from_micros))
    }

    fn from_value(value: ValueRef<'_>) -> Result<Self> {
        let micros = Timestamp::from_value(value)?.micros();
        let distance = Duration::from_micros(micros.unsigned_abs());
        let time = if micros < 0 {
            UNIX_EPOCH.checked_sub(distance)
        } else {
            UNIX_EPOCH.checked_add(distance)
        };
        time.ok_or_else(|| misfit(value, "SystemTime"))
    }
}

fn in_calendar(value: Option<impl Into<Value>>) -> Result<Value> {
    value
        .map(Into::into)
        .ok_or_else(|| error!(InvalidValue, "is outside the years 1 to 9999, or a leap second"))
}

impl Field for serde_json::Value {
    const TYPE: Type = Type::Json;

    fn to_value(&self) -> Result<Value> {
        to_json(self)
    }

    fn from_value(value: ValueRef<'_>) -> Result<Self> {
        from_json(value)
    }
}

/// A serde value as a JSON attribute.
pub fn to_json<T: Serialize>(value: &T) -> Result<Value> {
    serde_json::to_string(value)
        .map(Value::Json)
        .map_err(|why| error!(InvalidValue, "cannot be written as JSON: {why}"))
}

/// A JSON attribute as a serde value.
pub fn from_json<T: DeserializeOwned>(value: ValueRef<'_>) -> Result<T> {
    let (ValueRef::Json(text) | ValueRef::Text(text)) = value else {
        return Err(misfit(value, "JSON"));
    };
    serde_json::from_str(text)
        .map_err(|why| error!(InvalidData, "the stored JSON does not fit the field: {why}"))
}

impl<T: Field> Field for Option<T> {
    const TYPE: Type = T::TYPE;
    const NULLABLE: bool = true;

    #[inline]
    fn to_value(&self) -> Result<Value> {
        self.as_ref().map_or(Ok(Value::Null), T::to_value)
    }

    #[inline]
    fn from_value(value: ValueRef<'_>) -> Result<Self> {
        if value.is_null() { Ok(None) } else { T::from_value(value).map(Some) }
    }

    #[inline]
    fn from_row(row: &Row<'_>, column: usize) -> Option<Self> {
        if row.holds_null(column) { Some(None) } else { T::from_row(row, column).map(Some) }
    }

    #[inline]
    fn lend(&self) -> Option<ValueRef<'_>> {
        self.as_ref().map_or(Some(ValueRef::Null), T::lend)
    }
}

/// The values of a key, in the order of the map's `key`.
pub(crate) type Key = smallvec::SmallVec<[Value; 1]>;

/// A key for a message: `42`, or `(1, "a")`.
pub(crate) fn key_text<'a>(key: impl IntoIterator<Item = ValueRef<'a>>) -> String {
    match key.into_iter().map(shown).collect::<Vec<_>>().as_slice() {
        [one] => one.clone(),
        several => format!("({})", several.join(", ")),
    }
}

/// What can stand for a key: a [`Field`], a `&str`, a [`Value`], a tuple of those for a composite
/// key, or a list of values.
pub trait IntoKey {
    #[doc(hidden)]
    fn into_key(self) -> Result<smallvec::SmallVec<[Value; 1]>>;
}

impl<T: Field> IntoKey for T {
    #[inline]
    fn into_key(self) -> Result<Key> {
        Ok([self.to_value()?].into())
    }
}

macro_rules! keys {
    (values: $($one:ty),*; lists: $($list:ty),*; tuples: $(($($part:ident $at:tt),*)),*) => {
        $(impl IntoKey for $one {
            fn into_key(self) -> Result<Key> {
                Ok([self.into()].into())
            }
        })*
        $(impl IntoKey for $list {
            fn into_key(self) -> Result<Key> {
                Ok(self.into())
            }
        })*
        $(impl<$($part: IntoKey),*> IntoKey for ($($part,)*) {
            fn into_key(self) -> Result<Key> {
                Ok([$(self.$at.into_key()?),*].into_iter().flatten().collect())
            }
        })*
    };
}

keys! {
    values: &str, Value;
    lists: Vec<Value>, &[Value];
    tuples: (A 0, B 1), (A 0, B 1, C 2), (A 0, B 1, C 2, D 3)
}
