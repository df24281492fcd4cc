//! The driver's and the server's errors as portable ones.

use mooring_core::{Error, ErrorKind};
use tiberius::error::{Error as DriverError, IoErrorKind};

/// What Babelfish reports for any PostgreSQL error that it has no SQL Server number for.
const UNMAPPED: u32 = 33_557_097;

/// How Babelfish fails to check a foreign key whose columns have a collation of their own.
const NO_COLLATION: &str = "could not determine which collation";

fn explained(text: &str) -> String {
    let advice = "Babelfish cannot check a foreign key of exact text; if this is one, give its \
                  association foreign_key = false";
    if text.starts_with(NO_COLLATION) { format!("{text}. {advice}") } else { text.into() }
}

pub(crate) fn unsupported(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Unsupported, message)
}

/// The portable error, and whether the connection is still in step with the server.
pub(crate) fn translate(error: DriverError) -> (Error, bool) {
    let (kind, message) = match error {
        DriverError::Server(token) => {
            // From severity 20 on, the server closes the connection.
            let fatal = token.class() >= 20;
            let kind = match kind(token.code(), token.message()) {
                ErrorKind::Database if fatal => ErrorKind::ConnectionLost,
                kind => kind,
            };
            let error = Error::new(kind, explained(token.message()))
                .with_engine(token.code(), token.message());
            return (error, !fatal && kind != ErrorKind::ConnectionLost);
        }
        DriverError::Io { kind: IoErrorKind::TimedOut, .. } => {
            (ErrorKind::Timeout, "the server did not answer in time".into())
        }
        DriverError::Io { message, .. } if !message.contains("certificate") => {
            (ErrorKind::ConnectionLost, format!("the connection failed: {message}"))
        }
        DriverError::Io { message, .. } | DriverError::Tls(message) => (
            ErrorKind::Config,
            format!("TLS failed: {message}; a private authority goes in tls_ca"),
        ),
        DriverError::Protocol(message) if message.contains("encryption level") => {
            (ErrorKind::Config, "the server does not offer encryption".into())
        }
        DriverError::Utf8 | DriverError::Utf16 | DriverError::Encoding(_) => {
            (ErrorKind::InvalidData, format!("a stored text is not valid Unicode: {error}"))
        }
        DriverError::BulkInput(_) | DriverError::Conversion(_) => {
            (ErrorKind::InvalidValue, error.to_string())
        }
        _ => (ErrorKind::ConnectionLost, error.to_string()),
    };
    (Error::new(kind, message), false)
}

/// As [`translate`], for a login: what the server refuses then is a wrong setting.
pub(crate) fn translate_login(error: DriverError) -> Error {
    let (error, _) = translate(error);
    match error.kind() {
        ErrorKind::ConnectionLost | ErrorKind::Timeout => error,
        _ => {
            let message = error.message().to_owned();
            error.reworded(ErrorKind::Config, message)
        }
    }
}

/// The session's language is English, so the text can tell apart what shares a number.
fn kind(code: u32, text: &str) -> ErrorKind {
    use ErrorKind::*;
    // Names and values are quoted, and must not be mistaken for the server's own words.
    let words: String = text.split('"').step_by(2).collect::<String>().to_ascii_lowercase();
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| words.contains(phrase));
    match code {
        1505 | 2601 | 2627 => UniqueViolation,
        547 if says(&["check constraint"]) => CheckViolation,
        547 | 3726 | 4712 => ForeignKeyViolation,
        515 | 4901 => NotNullViolation,
        1205 | 3960 | 3961 | 41301 | 41302 | 41305 | 41325 => Deadlock,
        1222 => Timeout,
        220 | 232 | 242 | 244 | 248 | 517 | 1946 | 2628 | 8023 | 8115 | 8152 => InvalidValue,
        241 | 245 | 8114 | 8169 => InvalidValue,
        207 | 208 | 1088 | 2812 | 4902 => Mapping,
        3902 | 3903 | 3906 | 3930 | 3931 | 6401 => Transaction,
        8003 | 8623 | 8632 => Unsupported,
        4060 | 18452 | 18456 | 18486..=18488 | 40615 => Config,
        // The server is going down, failing over, or full; another try or host may serve.
        596 | 976 | 978 | 983 | 6005 | 10928 | 10929 | 17142 | 17809 | 18401 => ConnectionLost,
        40197 | 40501 | 40613 => ConnectionLost,
        UNMAPPED if says(&["lock timeout", "statement timeout"]) => Timeout,
        UNMAPPED if says(&["could not serialize"]) => Deadlock,
        UNMAPPED
            if says(&["terminating connection", "the database system is", "too many clients"]) =>
        {
            ConnectionLost
        }
        UNMAPPED if says(&["savepoint"]) => Transaction,
        UNMAPPED if says(&["contains null values"]) => NotNullViolation,
        UNMAPPED if says(&["out of range", "overflow", "index row", "invalid input"]) => {
            InvalidValue
        }
        UNMAPPED
            if says(&["does not exist"])
                && ["relation", "column", "procedure", "schema"]
                    .iter()
                    .any(|w| words.starts_with(w)) =>
        {
            Mapping
        }
        UNMAPPED if says(&["not currently supported", "not supported", NO_COLLATION]) => {
            Unsupported
        }
        _ => Database,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_that_share_a_number_are_told_apart() {
        use ErrorKind::*;
        for (code, text, expected) in [
            (
                547,
                "The INSERT statement conflicted with the CHECK constraint \"c\".",
                CheckViolation,
            ),
            (
                547,
                "The DELETE statement conflicted with the REFERENCE constraint \"check constraint\".",
                ForeignKeyViolation,
            ),
            (UNMAPPED, "relation \"lock timeout\" does not exist", Mapping),
            (UNMAPPED, "canceling statement due to lock timeout", Timeout),
            (UNMAPPED, "could not serialize access due to concurrent update", Deadlock),
            (UNMAPPED, "syntax error near 'x'", Database),
            (UNMAPPED, "could not determine which collation to use", Unsupported),
            (1205, "", Deadlock),
            (3960, "", Deadlock),
            (2601, "", UniqueViolation),
            (2628, "", InvalidValue),
            (208, "", Mapping),
            (40613, "", ConnectionLost),
        ] {
            assert_eq!(kind(code, text), expected, "{code} {text}");
        }
    }

    #[test]
    fn a_fault_of_the_driver_spoils_the_connection() {
        let (error, in_step) = translate(std::io::Error::from(IoErrorKind::BrokenPipe).into());
        assert_eq!((error.kind(), in_step), (ErrorKind::ConnectionLost, false));
        let (error, in_step) = translate(DriverError::Utf16);
        assert_eq!((error.kind(), in_step), (ErrorKind::InvalidData, false));
    }
}
