//! The portable types of attributes and columns.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind};
use crate::text::did_you_mean;

/// A portable type. It prints and parses as it is written in a maps file.
///
/// ```
/// use mooring_core::Type;
///
/// assert_eq!("decimal(10, 2)".parse::<Type>()?, Type::Decimal(10, 2));
/// assert_eq!(Type::Text(Some(20)).to_string(), "text(20)");
/// # Ok::<(), mooring_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
#[non_exhaustive]
pub enum Type {
    /// True or false.
    Bool,
    /// A signed 16-bit integer.
    Int16,
    /// A signed 32-bit integer.
    Int32,
    /// A signed 64-bit integer.
    Int64,
    /// A finite double.
    Float64,
    /// An exact number: its digits in all (at most 28), and how many of them follow the point.
    Decimal(u8, u8),
    /// Unicode text, with its greatest length in characters if it has one.
    Text(Option<u32>),
    /// Bytes.
    Bytes,
    /// A day of the years 1 to 9999.
    Date,
    /// A time of day, to the microsecond.
    Time,
    /// A day and time without a zone.
    DateTime,
    /// An instant.
    Timestamp,
    /// A UUID, ordered by its bytes.
    Uuid,
    /// A JSON document, kept as its text.
    Json,
}

const PLAIN: [(&str, Type); 13] = [
    ("bool", Type::Bool),
    ("int16", Type::Int16),
    ("int32", Type::Int32),
    ("int64", Type::Int64),
    ("float64", Type::Float64),
    ("text", Type::Text(None)),
    ("bytes", Type::Bytes),
    ("date", Type::Date),
    ("time", Type::Time),
    ("datetime", Type::DateTime),
    ("timestamp", Type::Timestamp),
    ("uuid", Type::Uuid),
    ("json", Type::Json),
];

impl Type {
    /// The most digits that a decimal holds.
    pub const MAX_PRECISION: u8 = 28;

    /// The most bytes in one text, bytes or JSON value.
    pub const MAX_VALUE_BYTES: usize = 64 << 20;

    /// Whether this is one of the three integer types.
    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int16 | Self::Int32 | Self::Int64)
    }

    /// Whether this is an integer, a float or a decimal.
    pub fn is_numeric(self) -> bool {
        self.is_integer() || matches!(self, Self::Float64 | Self::Decimal(..))
    }

    /// Whether this is text of any length.
    pub fn is_text(self) -> bool {
        matches!(self, Self::Text(_))
    }

    /// The least and greatest value of an integer type.
    pub fn integer_range(self) -> Option<(i64, i64)> {
        match self {
            Self::Int16 => Some((i16::MIN.into(), i16::MAX.into())),
            Self::Int32 => Some((i32::MIN.into(), i32::MAX.into())),
            Self::Int64 => Some((i64::MIN, i64::MAX)),
            _ => None,
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Decimal(precision, scale) => write!(f, "decimal({precision},{scale})"),
            Self::Text(Some(length)) => write!(f, "text({length})"),
            plain => PLAIN
                .iter()
                .filter(|(_, ty)| ty == plain)
                .try_for_each(|(name, _)| f.write_str(name)),
        }
    }
}

impl FromStr for Type {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let wrong = |why: &str| Error::new(ErrorKind::Mapping, format!("type \"{text}\" {why}"));
        let (name, arguments) = match text.trim().strip_suffix(')').and_then(|t| t.split_once('('))
        {
            Some((name, arguments)) => (name.trim(), Some(arguments)),
            None => (text.trim(), None),
        };
        let plain = PLAIN.iter().find(|(known, _)| *known == name);
        match (name, arguments, plain) {
            ("decimal", ..) => arguments
                .and_then(|both| both.split_once(','))
                .and_then(|(p, s)| Some((p.trim().parse().ok()?, s.trim().parse().ok()?)))
                .filter(|(p, s)| (1..=Self::MAX_PRECISION).contains(p) && s <= p)
                .map(|(p, s)| Self::Decimal(p, s))
                .ok_or_else(|| {
                    wrong("needs a precision of 1 to 28 and a scale no larger, as in decimal(10,2)")
                }),
            ("text", Some(length), _) => match length.trim().parse() {
                Ok(length @ 1..) => Ok(Self::Text(Some(length))),
                _ => Err(wrong("needs a length of 1 or more, as in text(20)")),
            },
            (_, None, Some((_, ty))) => Ok(*ty),
            (_, Some(_), Some(_)) => Err(wrong("takes no size")),
            (_, _, None) => {
                let names = PLAIN.iter().map(|(name, _)| *name).chain(["decimal"]);
                Err(wrong(&format!("is unknown{}", did_you_mean(name, names))))
            }
        }
    }
}

impl From<Type> for String {
    fn from(ty: Type) -> Self {
        ty.to_string()
    }
}

impl TryFrom<String> for Type {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}
