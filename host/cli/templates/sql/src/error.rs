//! The engine's errors as portable kinds.

use mooring_core::{Error, ErrorKind};

use crate::driver::Failure;

pub(crate) fn portable(Failure { state, text }: Failure) -> Error {
    let kind = match (state.get(..2).unwrap_or_default(), state.as_str()) {
        (_, "23505") => ErrorKind::UniqueViolation,
        (_, "23503" | "23001") => ErrorKind::ForeignKeyViolation,
        (_, "23502") => ErrorKind::NotNullViolation,
        ("23", _) => ErrorKind::CheckViolation,
        ("22", _) => ErrorKind::InvalidValue,
        ("40", _) => ErrorKind::Deadlock,
        ("08", _) => ErrorKind::ConnectionLost,
        ("28" | "3D", _) => ErrorKind::Config,
        ("0A", _) => ErrorKind::Unsupported,
        (_, "42S02" | "42S22") => ErrorKind::Mapping,
        (_, "HYT00") => ErrorKind::Timeout,
        _ => ErrorKind::Database,
    };
    Error::new(kind, &text).with_engine(state, text)
}
