//! What the connections of one mechanism share: the locks, and the latest snapshot.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use mooring_core::{ErrorKind, Result};

use crate::folder::Folder;
use crate::journal::{self, Mark};
use crate::lock::{Held, Lock, enter};
use crate::options::FolderOptions;
use crate::recovery;
use crate::snapshot::Snapshot;

/// How long a listing of the folder serves. A table that is used is checked each time regardless.
pub(crate) const LISTING_AGE: Duration = Duration::from_millis(250);

pub(crate) struct Store {
    pub(crate) options: FolderOptions,
    pub(crate) folder: Folder,
    /// Held through a transaction that may write.
    writer: Lock,
    /// Held while the files change. A reader takes it only to wait for that to end.
    pub(crate) committer: Lock,
    schema: Lock,
    latest: Mutex<Option<Arc<Snapshot>>>,
}

impl Store {
    pub(crate) fn new(options: FolderOptions) -> Self {
        let folder = Folder::new(options.path.clone(), options.extension);
        Self {
            writer: Lock::new(&folder.hidden, "write", "another transaction"),
            committer: Lock::new(&folder.hidden, "commit", "a commit"),
            schema: Lock::new(&folder.hidden, "schema", "another change of the schema"),
            latest: Mutex::default(),
            options,
            folder,
        }
    }

    /// When a wait for a lock that begins now runs out, in a transaction that must end by `limit`.
    pub(crate) fn deadline(&self, limit: Option<Instant>) -> Instant {
        let own = Instant::now() + self.options.lock_timeout;
        limit.map_or(own, |limit| limit.min(own))
    }

    pub(crate) fn lock_writer(&self, limit: Option<Instant>) -> Result<Held> {
        self.folder.prepare_to_write()?;
        self.writer.take(self.deadline(limit))
    }

    pub(crate) fn lock_schema(&self) -> Result<Held> {
        self.folder.prepare_to_write()?;
        self.schema.take(self.deadline(None))
    }

    /// The last committed state, from a listing no older than `age`.
    pub(crate) fn snapshot(&self, age: Duration, limit: Option<Instant>) -> Result<Arc<Snapshot>> {
        let (mark, latest) = (self.mark()?, enter(&self.latest).clone());
        let serves =
            |latest: &Arc<Snapshot>| Some(latest.mark) == mark && latest.listed.elapsed() < age;
        if let Some(latest) = latest.filter(serves) {
            return Ok(latest);
        }
        loop {
            if let Some(snapshot) = self.list()? {
                return Ok(snapshot);
            }
            // A commit is under way, or else was cut short. Once the lock is ours, we know which.
            let _committer = self.committer.take(self.deadline(limit))?;
            recovery::recover(&self.folder).map_err(|error| match error.kind() {
                ErrorKind::Io => {
                    let message = format!("an interrupted commit must be finished first: {error}");
                    error.reworded(ErrorKind::Io, message)
                }
                _ => error,
            })?;
            if let Some(snapshot) = self.list()? {
                return Ok(snapshot);
            }
        }
    }

    /// The mark of the last commit, or `None` during one.
    pub(crate) fn mark(&self) -> Result<Option<Mark>> {
        journal::settled_mark(&self.folder.journal)
    }

    /// Takes a snapshot without a lock, and so without creating anything. A commit changes the
    /// journal before any table, so with the same mark before and after, none came between.
    fn list(&self) -> Result<Option<Arc<Snapshot>>> {
        let mut latest = enter(&self.latest);
        let Some(mark) = self.mark()? else { return Ok(None) };
        let snapshot = Snapshot::take(&self.folder, mark, latest.as_deref());
        if self.mark()? != Some(mark) {
            return Ok(None);
        }
        Ok(Some(Arc::clone(latest.insert(Arc::new(snapshot?)))))
    }

    /// Makes the latest snapshot that of a commit which is about to end.
    pub(crate) fn publish(&self, change: impl FnOnce(&mut Snapshot)) {
        if let Some(latest) = &mut *enter(&self.latest) {
            change(Arc::make_mut(latest));
        }
    }
}
