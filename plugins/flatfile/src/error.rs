//! The errors that several parts of the plugin give.

use std::io;
use std::path::Path;
use std::time::Instant;

use mooring_core::{Conflict, Error, ErrorKind, Result};

/// Names the file and the deed in an I/O error.
pub(crate) trait Doing<T> {
    /// `verb` goes on from "cannot".
    fn doing(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|why| {
            let error =
                Error::new(ErrorKind::Io, format!("cannot {verb} {}: {why}", path.display()));
            match why.raw_os_error() {
                Some(code) => error.with_engine(code, why.to_string()),
                None => error,
            }
        })
    }
}

/// `None` in place of the error for a file that is not there.
pub(crate) fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(why) if why.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Fails once a transaction's time limit has passed.
pub(crate) fn check_time(limit: Option<Instant>) -> Result<()> {
    if limit.is_some_and(|limit| Instant::now() >= limit) {
        return Err(Error::new(ErrorKind::Timeout, "the transaction's time has run out"));
    }
    Ok(())
}

/// A commit would have overwritten, or relied on, what another program has changed since.
pub(crate) fn changed_outside(file: &str) -> Error {
    let message = format!(
        "{file} was changed by another program during the transaction, so nothing was written; \
         run the transaction again"
    );
    Error::conflicted(Conflict::Changed).reworded(ErrorKind::Conflict, message)
}

/// The state that a transaction began with can no longer be read.
pub(crate) fn snapshot_lost(file: &str) -> Error {
    let message = format!("{file} changed while it was being read; run the transaction again");
    Error::new(ErrorKind::Deadlock, message)
}

/// A file of the hidden folder is in a format that this version does not know.
pub(crate) fn later_version(path: &Path, version: u32) -> Error {
    let message = format!(
        "{} has format version {version}, which a later Mooring wrote; use that one",
        path.display()
    );
    Error::new(ErrorKind::Unsupported, message)
}
