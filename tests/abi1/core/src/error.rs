//! The one error type, on both sides of the boundary.

use std::fmt;

/// The result of anything in Mooring that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! error_kinds {
    ($($(#[$doc:meta])* $name:ident = $code:literal,)*) => {
        /// What went wrong, in the same terms on every back end.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[$doc])* $name = $code,)*
        }

        impl ErrorKind {
            /// Every kind that this version knows.
            pub const ALL: &'static [ErrorKind] = &[$(ErrorKind::$name,)*];

            /// The kind with this number. A number from a later version reads as `Database`.
            pub(crate) fn from_code(code: u32) -> Self {
                match code {
                    $($code => Self::$name,)*
                    _ => Self::Database,
                }
            }
        }
    };
}

error_kinds! {
    /// The store reported a fault that has no kind of its own, such as a syntax error in raw SQL.
    Database = 1,
    /// A primary or unique key already holds the value.
    UniqueViolation = 2,
    /// A row refers to a missing row, or is still referred to.
    ForeignKeyViolation = 3,
    /// A required value is NULL.
    NotNullViolation = 4,
    /// A check constraint of the store refused the row.
    CheckViolation = 5,
    /// An optimistic lock failed: the object was changed or deleted since it was read.
    Conflict = 6,
    /// Someone else holds a lock, and the caller chose not to wait or cannot.
    Locked = 7,
    /// The store ended the transaction to break a deadlock or keep its isolation level.
    Deadlock = 8,
    /// A wait for a lock, a statement, a server or the pool ran out.
    Timeout = 9,
    /// The server cannot be reached, or the connection broke before anything was committed.
    ConnectionLost = 10,
    /// The connection broke during a commit, which may or may not have happened.
    OutcomeUnknown = 11,
    /// The caller gave a value that does not fit.
    InvalidValue = 12,
    /// The store holds something that does not fit its map, or a damaged file.
    InvalidData = 13,
    /// The back end, or the current state, does not allow this.
    Unsupported = 14,
    /// A setting is wrong: also a refused login, an unknown database or an untrusted certificate.
    Config = 15,
    /// A map contradicts itself, a struct or the schema: also a missing table or column.
    Mapping = 16,
    /// A plugin cannot be found or loaded, broke its contract, or panicked.
    Plugin = 17,
    /// A file could not be read or written.
    Io = 18,
    /// No object has the key.
    NotFound = 19,
    /// An association was read before it was loaded.
    NotLoaded = 20,
    /// A criteria, expression or cursor token is malformed.
    InvalidQuery = 21,
    /// A class's own rules refused the object.
    Validation = 22,
    /// A transaction was used against its rules: it had failed, is read-only, or is missing.
    Transaction = 23,
}

/// How an object lost an optimistic lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conflict {
    /// Someone else changed it.
    Changed,
    /// Someone else deleted it.
    Deleted,
}

/// An engine's own code and text: the [source](std::error::Error::source) of an [`Error`].
#[derive(Clone, Debug)]
pub struct EngineError {
    code: String,
    text: String,
}

impl EngineError {
    /// The engine's code, such as `1062` or `23505`.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The engine's message.
    pub fn text(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for EngineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (code {})", self.text, self.code)
    }
}

impl std::error::Error for EngineError {}

/// A failure, with a portable [kind](ErrorKind) and the things that it concerns.
///
/// ```
/// use mooring_core::{Error, ErrorKind};
///
/// let error = Error::new(ErrorKind::InvalidValue, "is negative")
///     .with_class("Invoice")
///     .with_attribute("total");
/// assert_eq!(error.to_string(), "Invoice.total: is negative");
/// assert!(!error.is_retryable());
/// ```
#[derive(Clone)]
pub struct Error(Box<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    message: String,
    place: Option<String>,
    class: Option<String>,
    attribute: Option<String>,
    key: Option<String>,
    mechanism: Option<String>,
    detail: Option<String>,
    conflict: Option<Conflict>,
    engine: Option<EngineError>,
}

macro_rules! context {
    ($($field:ident, $with:ident, $what:literal;)*) => {$(
        #[doc = concat!($what, ".")]
        pub fn $field(&self) -> Option<&str> {
            self.0.$field.as_deref()
        }

        #[doc = concat!("Sets [`", stringify!($field), "`](Self::", stringify!($field), "), unless it is set.")]
        #[must_use]
        pub fn $with(mut self, $field: impl Into<String>) -> Self {
            self.0.$field.get_or_insert_with(|| $field.into());
            self
        }
    )*};
}

impl Error {
    /// An error whose message says what failed and, where it can, what to do.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            kind,
            message: message.into(),
            place: None,
            class: None,
            attribute: None,
            key: None,
            mechanism: None,
            detail: None,
            conflict: None,
            engine: None,
        }))
    }

    /// A lost optimistic lock.
    pub fn conflicted(how: Conflict) -> Self {
        let verb = if how == Conflict::Deleted { "deleted" } else { "changed" };
        let mut error = Self::new(ErrorKind::Conflict, format!("was {verb} since it was read"));
        error.0.conflict = Some(how);
        error
    }

    /// The portable kind.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The message without the place, class, attribute, key and mechanism.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// For a `Conflict`: whether the object was changed or deleted.
    pub fn conflict(&self) -> Option<Conflict> {
        self.0.conflict
    }

    /// The engine's own code and text.
    pub fn engine(&self) -> Option<&EngineError> {
        self.0.engine.as_ref()
    }

    /// Whether running the whole transaction again, from its first read, is safe and may succeed.
    ///
    /// True for `Deadlock`, `Conflict`, `Timeout` and `ConnectionLost`; never for `OutcomeUnknown`.
    pub fn is_retryable(&self) -> bool {
        use ErrorKind::{Conflict, ConnectionLost, Deadlock, Timeout};
        matches!(self.0.kind, Deadlock | Conflict | Timeout | ConnectionLost)
    }

    context! {
        place, with_place, "The file and line of the mistake, such as `maps.toml:14`";
        class, with_class, "The class concerned";
        attribute, with_attribute, "The attribute concerned; from a plugin, the column or option";
        key, with_key, "The key of the object concerned, as text";
        mechanism, with_mechanism, "The mechanism concerned";
        detail, with_detail, "A long explanation that the message leaves out";
    }

    /// Attaches the engine's own code and text.
    #[must_use]
    pub fn with_engine(mut self, code: impl ToString, text: impl Into<String>) -> Self {
        self.0.engine = Some(EngineError { code: code.to_string(), text: text.into() });
        self
    }

    /// The same error under another kind and message.
    #[must_use]
    pub fn reworded(mut self, kind: ErrorKind, message: impl Into<String>) -> Self {
        self.0.kind = kind;
        self.0.message = message.into();
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let error = &*self.0;
        if let Some(place) = &error.place {
            write!(f, "{place}: ")?;
        }
        if let Some(class) = &error.class {
            f.write_str(class)?;
            if let Some(attribute) = &error.attribute {
                write!(f, ".{attribute}")?;
            }
            if let Some(key) = &error.key {
                write!(f, " (key {key})")?;
            }
            f.write_str(": ")?;
        }
        f.write_str(&error.message)?;
        match &error.mechanism {
            Some(mechanism) => write!(f, " (on \"{mechanism}\")"),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.0.kind)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.engine.as_ref().map(|engine| engine as _)
    }
}
