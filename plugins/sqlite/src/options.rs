//! The keys of a `sqlite` mechanism.

use std::path::PathBuf;
use std::time::Duration;

use mooring_core::{Options, Result};

pub(crate) struct Settings {
    /// `None` for a database in memory.
    pub(crate) path: Option<PathBuf>,
    pub(crate) busy_timeout: Duration,
    /// `None` leaves an existing file as it is.
    pub(crate) journal_mode: Option<&'static str>,
    pub(crate) synchronous: &'static str,
}

impl Settings {
    pub(crate) fn read(options: &mut Options) -> Result<Self> {
        let path = options.path("path")?;
        let busy_timeout = options.duration("busy_timeout")?.unwrap_or(Duration::from_secs(10));
        // The modes "off" and "memory" are left out: with them a crash can destroy the file.
        let modes = ["wal", "delete", "truncate", "persist"].map(|mode| (mode, mode));
        let journal_mode = options.choice("journal_mode", &modes)?;
        let levels = ["extra", "full", "normal", "off"].map(|level| (level, level));
        // "extra" is "full" in WAL mode. With a rollback journal, only it makes a commit durable.
        let synchronous = options.choice("synchronous", &levels)?.unwrap_or("extra");
        let path = path.ok_or_else(|| options.missing("path"))?;
        if options.text("path")?.as_deref() == Some(":memory:") {
            return Ok(Self { path: None, busy_timeout, journal_mode: None, synchronous });
        }
        // An absolute path cannot begin with "file:", so SQLite never reads it as a URI.
        let path = std::path::absolute(path)
            .map_err(|why| Options::invalid("path", &format!("cannot be resolved: {why}")))?;
        Ok(Self { path: Some(path), busy_timeout, journal_mode, synchronous })
    }
}
