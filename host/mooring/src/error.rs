//! The error type, which the host shares with its plugins, and short ways to make one.

pub use mooring_core::{Conflict, EngineError, Error, ErrorKind, Result};

/// An [`Error`] of the named kind, with a formatted message.
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)+))
    };
}
pub(crate) use error;

/// Where a setting was written, as `file:line`; nowhere if it came from code.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Place(pub(crate) Option<std::sync::Arc<str>>);

impl Place {
    pub(crate) fn mark(&self, error: Error) -> Error {
        match &self.0 {
            Some(place) => error.with_place(&**place),
            None => error,
        }
    }
}
