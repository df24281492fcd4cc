//! Spares a run of quick reads the system calls for their locks.
//!
//! In WAL mode, each read outside a transaction takes a shared lock and gives it up, and for a read
//! by key those two calls cost more than the read. SQLite makes them only if no other connection of
//! the process holds that lock. So while reads come fast and nobody writes, a thread keeps a read
//! transaction open. No query runs in it: each still starts its own, and sees the latest commit.
//!
//! An open reader holds back checkpoints. The thread therefore lets go every [`HOLD`], and rests once
//! it sees that the file has changed.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags};

use crate::locks::lock;

/// A connection asks for the anchor when this many reads have taken less than [`HOLD`].
const RUN: u32 = 24;
const HOLD: Duration = Duration::from_millis(2);
/// How long the thread stays away after a write, or after an error.
const REST: Duration = Duration::from_millis(100);
/// The thread ends, and closes its connection, when it has not been asked for this long.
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
            self.since - since < HOLD
        }
    }
}

#[derive(Default)]
pub(crate) struct Anchor {
    signals: Arc<Signals>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Signals {
    wanted: AtomicBool,
    closed: AtomicBool,
    running: AtomicBool,
}

impl Anchor {
    /// Asks for the lock to be kept for a moment. Reads work all the same if it is not.
    pub(crate) fn ask(&self, path: &Path) {
        let Signals { wanted, running, .. } = &*self.signals;
        if wanted.load(Ordering::Relaxed) && running.load(Ordering::Relaxed) {
            return;
        }
        let mut thread = lock(&self.thread);
        wanted.store(true, Ordering::Relaxed);
        if running.swap(true, Ordering::Relaxed) {
            return thread.iter().for_each(|running| running.thread().unpark());
        }
        let (signals, path) = (Arc::clone(&self.signals), path.to_owned());
        let keep = move || {
            if signals.keep(&path).is_err() {
                signals.rest();
            }
            signals.running.store(false, Ordering::Relaxed);
        };
        *thread = thread::Builder::new().name("mooring-sqlite".into()).spawn(keep).ok();
    }
}

/// The last connection to close takes the log into the file, so this one must not outlast the store.
impl Drop for Anchor {
    fn drop(&mut self) {
        self.signals.closed.store(true, Ordering::Relaxed);
        if let Some(running) = lock(&self.thread).take() {
            running.thread().unpark();
            let _ = running.join();
        }
    }
}

impl Signals {
    fn keep(&self, path: &Path) -> rusqlite::Result<()> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let db = Connection::open_with_flags(path, flags)?;
        db.busy_timeout(Duration::ZERO)?;
        let mut last = None;
        while self.wait(IDLE, || self.wanted.swap(false, Ordering::Relaxed)) {
            let reading = db.unchecked_transaction()?;
            let version: i64 = db.query_row("PRAGMA data_version", [], |row| row.get(0))?;
            if last.replace(version).is_none_or(|last| last == version) {
                thread::sleep(HOLD);
            } else {
                drop(reading);
                self.rest();
            }
        }
        Ok(())
    }

    fn rest(&self) {
        self.wait(REST, || false);
    }

    /// Waits until something is so, and says whether it is. Closing the store ends the wait.
    fn wait(&self, longest: Duration, is_so: impl Fn() -> bool) -> bool {
        let began = Instant::now();
        while !self.closed.load(Ordering::Relaxed) {
            match longest.checked_sub(began.elapsed()) {
                _ if is_so() => return true,
                Some(left) => thread::park_timeout(left),
                None => break,
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_anchor_holds_a_read_lock_only_while_it_is_asked_for() -> rusqlite::Result<()> {
        let folder = tempfile::tempdir().unwrap();
        let (path, anchor) = (folder.path().join("test.db"), Anchor::default());
        let db = Connection::open(&path)?;
        db.execute_batch(
            "PRAGMA journal_mode = wal; PRAGMA synchronous = off; CREATE TABLE t (v)",
        )?;
        let is_held = |wait| {
            db.busy_timeout(wait)?;
            db.execute_batch("INSERT INTO t VALUES (1)")?;
            db.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0))
        };
        let held_once = (0..200).any(|_| {
            let until = Instant::now() + REST * 2;
            while Instant::now() < until {
                anchor.ask(&path);
                thread::sleep(HOLD / 8);
            }
            is_held(Duration::ZERO) == Ok(true)
        });
        assert!(held_once);
        assert!(!is_held(Duration::from_secs(30))?);
        Ok(())
    }
}
