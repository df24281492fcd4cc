//! How a command ends when it is not simply done: the message and the exit status.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use mooring::{Error, ErrorKind};

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

pub(crate) enum Failure {
    /// Exit 1 with this error.
    Error(Error),
    /// Exit 1; the command has already said what is wrong or what differs.
    Reported,
    /// Exit 2: the arguments make no sense together.
    Usage(String),
    /// Exit 0 without a word: whoever read the output has seen enough.
    ClosedPipe,
}

impl Failure {
    /// Exit 1 with a message of the command's own.
    pub(crate) fn message(message: impl Into<String>) -> Self {
        Self::Error(Error::new(ErrorKind::Config, message))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// Says of an error which flag's text it is about.
pub(crate) fn in_flag<T>(flag: &str, result: mooring::Result<T>) -> Outcome<T> {
    Ok(result.map_err(|why| why.with_place(flag))?)
}

/// An error as the user sees it.
pub(crate) fn describe(error: &Error, verbose: bool) -> String {
    let mut lines = vec![error.to_string()];
    if verbose {
        lines.push(format!("  kind: {:?}", error.kind()));
        lines.extend(error.engine().map(|engine| format!("  engine: {engine}")));
        lines.extend(error.detail().map(|detail| format!("  detail: {detail}")));
    } else if error.detail().is_some() {
        lines.push("  (--verbose shows more)".into());
    }
    lines.join("\n")
}

/// Runs a command so that a bug in it, or in a linked plugin, reads like any other error.
pub(crate) fn catch_panic(command: impl FnOnce() -> Outcome) -> Outcome {
    static LAST: Mutex<String> = Mutex::new(String::new());
    if std::env::var_os("MOORING_BACKTRACE").is_none_or(|asked| asked.is_empty() || asked == "0") {
        std::panic::set_hook(Box::new(|panic| {
            if let Ok(mut last) = LAST.lock() {
                let place = panic.location().map(ToString::to_string).unwrap_or_default();
                *last = format!("{place}: {}", panic.payload_as_str().unwrap_or_default());
            }
        }));
    }
    catch_unwind(AssertUnwindSafe(command)).unwrap_or_else(|_| {
        let detail = LAST.lock().map(|last| last.clone()).unwrap_or_default();
        let message = "the command stopped at a bug in Mooring; please report it";
        Err(Error::new(ErrorKind::Unsupported, message).with_detail(detail).into())
    })
}
