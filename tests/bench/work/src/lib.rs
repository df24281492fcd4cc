//! What every side of the benchmark shares: the data, the jobs with their checks, and the lines
//! that a side's process exchanges with the runner.

pub mod data;
pub mod jobs;
pub mod protocol;

/// Any failure ends the run.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// What Mooring's SQLite plugin sets in the benchmark, for the other sides to set too.
pub const SQLITE_SETTINGS: &str = "PRAGMA busy_timeout = 10000; PRAGMA foreign_keys = ON; \
                                   PRAGMA synchronous = NORMAL; PRAGMA cache_size = -8192;";

/// Fails unless a check holds.
pub fn ensure(holds: bool, failure: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(failure.into()) }
}
