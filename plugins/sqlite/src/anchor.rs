//! Spares a run of quick reads the system calls for their locks.
//!
//! In WAL mode, each read outside a transaction takes a shared lock and gives it up, and for a read
//! by key those two calls cost about as much as the read. SQLite makes them only if no other
//! connection of the process holds that lock. So while reads come fast and nobody writes, one more
//! connection keeps a read transaction open. No query runs in it: each still starts its own, and sees
//! the latest commit.
//!
//! An open reader holds back checkpoints. A thread therefore ends the transaction after [`HOLD`], and
//! none is begun for a while once the file has changed, nor while a checkpoint is overdue.

use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags};

use crate::locks::lock;

/// A connection asks for the anchor when this many reads have taken less than [`QUICK`].
const RUN: u32 = 16;
const QUICK: Duration = Duration::from_millis(1);
const HOLD: Duration = Duration::from_millis(5);
/// How long the lock is not taken after a write, or after an error.
const REST: Duration = Duration::from_millis(100);
/// A commit that leaves this many pages in the log runs a checkpoint, by SQLite's default.
const FULL_LOG: i64 = 1000;
/// The thread ends, and the connection is closed, when the lock has not been taken for this long.
const IDLE: Duration = Duration::from_secs(5);

/// How fast one connection is reading.
pub(crate) struct Pace {
    reads: u32,
    since: Instant,
}

impl Pace {
    pub(crate) fn new() -> Self {
        Self { reads: 0, since: Instant::now() }
    }

    /// Counts a read, and says whether it ends a quick run.
    #[inline]
    pub(crate) fn is_quick(&mut self) -> bool {
        self.reads += 1;
        self.reads == RUN && {
            let since = std::mem::replace(self, Self::new()).since;
            self.since - since < QUICK
        }
    }
}

#[derive(Default)]
pub(crate) struct Anchor(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    db: Option<Connection>,
    held: bool,
    /// The file's `data_version` when the lock was last taken.
    version: Option<i64>,
    rest_until: Option<Instant>,
    releaser: Option<JoinHandle<()>>,
    closed: bool,
}

impl Anchor {
    /// Asks for the lock to be kept for a moment. Reads work all the same if it is not.
    pub(crate) fn ask(&self, path: &Path) {
        let Ok(mut state) = self.0.state.try_lock() else { return };
        if state.held || state.rest_until.is_some_and(|until| Instant::now() < until) {
            return;
        }
        if state.releaser.is_none() {
            let shared = Arc::clone(&self.0);
            let thread = thread::Builder::new().name("mooring-sqlite".into());
            state.releaser = thread.spawn(move || shared.release_in_time()).ok();
        }
        if state.releaser.is_some() && state.take(path) == Ok(true) {
            state.held = true;
            self.0.changed.notify_one();
        } else {
            state.release();
            state.rest_until = Some(Instant::now() + REST);
        }
    }

    /// Closes the connection, for a statement that may need the file to itself.
    pub(crate) fn stand_aside(&self) {
        let mut state = lock(&self.0.state);
        (state.db, state.rest_until) = (None, Some(Instant::now() + REST));
    }
}

/// The last connection to close takes the log into the file, so this one must not outlast the store.
impl Drop for Anchor {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        (state.closed, state.db) = (true, None);
        let releaser = state.releaser.take();
        drop(state);
        self.0.changed.notify_one();
        releaser.map(JoinHandle::join);
    }
}

impl State {
    /// Begins to read, and says whether the lock may be kept.
    fn take(&mut self, path: &Path) -> rusqlite::Result<bool> {
        let db = match &self.db {
            Some(db) => db,
            None => {
                let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
                let db = Connection::open_with_flags(path, flags)?;
                db.busy_timeout(Duration::ZERO)?;
                self.version = None;
                self.db.insert(db)
            }
        };
        // If every commit found the lock held, no checkpoint would reach the log's end, and the log
        // would never start again.
        if self.rest_until.take().is_some() && is_checkpoint_overdue(db)? {
            return Ok(false);
        }
        db.prepare_cached("BEGIN")?.raw_execute()?;
        let version = db.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))?;
        Ok(self.version.replace(version).is_none_or(|last| last == version))
    }

    fn release(&mut self) {
        self.held = false;
        // Closing the connection lets go too.
        self.db.take_if(|db| !db.is_autocommit() && db.execute_batch("ROLLBACK").is_err());
    }
}

fn is_checkpoint_overdue(db: &Connection) -> rusqlite::Result<bool> {
    let (logged, moved): (i64, i64) =
        db.query_row("PRAGMA wal_checkpoint(NOOP)", [], |row| Ok((row.get(1)?, row.get(2)?)))?;
    Ok(logged >= FULL_LOG && moved < logged)
}

impl Shared {
    fn release_in_time(&self) {
        let mut state = lock(&self.state);
        loop {
            state = self.wait(state, IDLE, |state| state.held);
            if !state.held || state.closed {
                (state.db, state.releaser) = (None, None);
                return;
            }
            state = self.wait(state, HOLD, |_| false);
            state.release();
        }
    }

    /// Waits until something is so, or the store is closed.
    fn wait<'a>(
        &self,
        state: MutexGuard<'a, State>,
        longest: Duration,
        is_so: fn(&State) -> bool,
    ) -> MutexGuard<'a, State> {
        let goes_on = |state: &mut State| !state.closed && !is_so(state);
        let waited = self.changed.wait_timeout_while(state, longest, goes_on);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_anchor_holds_a_read_lock_for_a_moment_and_not_after_a_write() -> rusqlite::Result<()> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.db");
        let db = Connection::open(&path)?;
        db.execute_batch(
            "PRAGMA journal_mode = wal; PRAGMA synchronous = off; CREATE TABLE t (v)",
        )?;
        let holds_up_checkpoint = |wait| {
            db.busy_timeout(wait)?;
            db.execute_batch("INSERT INTO t VALUES (1)")?;
            db.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0))
        };
        let anchor = Anchor::default();
        let mut state = lock(&anchor.0.state);
        assert!(state.take(&path)? && holds_up_checkpoint(Duration::ZERO)?);
        state.release();
        assert!(!state.take(&path)?, "the file has changed");
        state.release();
        drop(state);

        anchor.ask(&path);
        assert_eq!(lock(&anchor.0.state).rest_until, None, "the lock was taken");
        assert!(!holds_up_checkpoint(Duration::from_secs(30))?);
        Ok(())
    }

    #[test]
    fn the_log_stays_short_when_large_commits_come_between_runs_of_reads() -> rusqlite::Result<()> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.db");
        let db = Connection::open(&path)?;
        db.execute_batch(
            "PRAGMA journal_mode = wal; PRAGMA synchronous = off; CREATE TABLE t (v)",
        )?;
        let (mut state, mut held) = (State::default(), 0);
        for _ in 0..8 {
            // As `ask` does over time: until the lock is kept, or twice after a rest.
            held += usize::from((0..3).any(|_| {
                state.release();
                let kept = state.take(&path) == Ok(true);
                state.rest_until = (!kept).then(Instant::now);
                kept
            }));
            db.execute_batch("INSERT INTO t VALUES (zeroblob(5000000))")?;
        }
        let log = std::fs::metadata(folder.path().join("test.db-wal")).unwrap().len();
        assert!(held > 2 && log < 11_000_000, "held {held} times, with a log of {log} bytes");
        Ok(())
    }
}
