//! Remembers what rolled-back transactions left in the application's objects.
//!
//! A save inside a transaction sets the object's key and version at once, since the caller needs
//! them. If the transaction is then rolled back, the object is out of reach. So the broker notes
//! what it handed out, recognises the object when it is saved again, and hands the same key or
//! version to no other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::map::class::ClassMap;
use crate::map::model::Model;
use crate::plan::statement::TableRef;
use crate::value::{Key, Value};

/// Past this many, the oldest are forgotten.
const MOST_ENTRIES: usize = 100_000;

/// A row: its mechanism, the root of its hierarchy, and its key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    store: usize,
    root: Arc<str>,
    pub(crate) key: Key,
}

impl Identity {
    pub(crate) fn new(model: &Model, class: &ClassMap, key: Key) -> Self {
        Self { store: class.store, root: Arc::clone(&model.classes[class.root].name), key }
    }

    /// Whether both are rows of one hierarchy.
    pub(crate) fn is_beside(&self, other: &Self) -> bool {
        (self.store, &self.root) == (other.store, &other.root)
    }
}

/// What a write did to an object.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// The row's version before; `None` if there was no row.
    pub(crate) before: Option<i64>,
    /// The version that the object was given, or zero if its class has none.
    pub(crate) left: i64,
    /// A hash of the values that were written.
    pub(crate) print: u64,
    /// An object with other values has been refused once for this entry.
    pub(crate) warned: bool,
}

impl Entry {
    /// What remains of it once its row is stored at this version.
    fn after(self, stored: i64) -> Option<Self> {
        (self.left > stored).then_some(Self { before: Some(stored), ..self })
    }
}

/// A row to which another program may have given a version that a rolled-back object holds.
pub(crate) struct Overtaken {
    pub(crate) row: Identity,
    pub(crate) entry: Entry,
    pub(crate) table: TableRef,
    /// The column of the version.
    pub(crate) column: usize,
}

/// What the ledger must learn of one transaction when it ends.
#[derive(Default)]
pub(crate) struct Traces {
    /// For a rollback: what its writes left in objects.
    undo: Vec<(Identity, Entry)>,
    /// For a commit: the versions that it gave to rows which the ledger knows.
    stored: HashMap<Identity, i64>,
    /// Each change of `stored`, with the version that it replaced.
    history: Vec<(Identity, Option<i64>)>,
}

/// A moment in a transaction's [`Traces`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Mark(usize, usize);

impl Traces {
    pub(crate) fn left(&mut self, row: Identity, entry: Entry) {
        self.undo.push((row, entry));
    }

    pub(crate) fn stored(&mut self, row: Identity, version: i64) {
        let replaced = self.stored.insert(row.clone(), version);
        self.history.push((row, replaced));
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark(self.undo.len(), self.history.len())
    }

    /// A row's entry, as this transaction sees the row.
    pub(crate) fn entry(&self, ledger: &Ledger, row: &Identity) -> Option<Entry> {
        let entry = ledger.entry(row)?;
        self.stored.get(row).map_or(Some(entry), |version| entry.after(*version))
    }

    /// Tells the ledger that what was written since `mark` is rolled back.
    pub(crate) fn roll_back(&mut self, ledger: &Ledger, mark: Mark) {
        self.undo.drain(mark.0..).for_each(|(row, entry)| ledger.undone(row, entry));
        for (row, replaced) in self.history.drain(mark.1..).rev() {
            match replaced {
                Some(version) => self.stored.insert(row, version),
                None => self.stored.remove(&row),
            };
        }
    }

    pub(crate) fn commit(&self, ledger: &Ledger) {
        self.stored.iter().for_each(|(row, version)| ledger.stored(row, *version));
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    used: AtomicBool,
    entries: Mutex<LinkedHashMap<Identity, Entry>>,
    /// The highest whole-number key that an undone insert was given.
    floors: Mutex<HashMap<(usize, Arc<str>), i64>>,
}

impl Ledger {
    #[inline]
    pub(crate) fn is_used(&self) -> bool {
        self.used.load(Ordering::Acquire)
    }

    pub(crate) fn entry(&self, row: &Identity) -> Option<Entry> {
        self.entries.lock().get(row).copied()
    }

    /// Says that a row is committed at this version.
    pub(crate) fn stored(&self, row: &Identity, version: i64) {
        let mut entries = self.entries.lock();
        match entries.get(row).and_then(|entry| entry.after(version)) {
            Some(rest) => entries.replace(row.clone(), rest),
            None => entries.remove(row),
        };
        self.used.store(!entries.is_empty(), Ordering::Release);
    }

    pub(crate) fn warn(&self, row: &Identity) {
        self.entries.lock().get_mut(row).into_iter().for_each(|entry| entry.warned = true);
    }

    fn undone(&self, row: Identity, entry: Entry) {
        if let (None, [Value::Int(key)]) = (entry.before, row.key.as_slice()) {
            let mut floors = self.floors.lock();
            let floor = floors.entry((row.store, Arc::clone(&row.root))).or_insert(*key);
            *floor = (*floor).max(*key);
        }
        let mut entries = self.entries.lock();
        let known = entries.entry(row).or_insert(entry);
        let mut latest = if entry.left >= known.left { entry } else { *known };
        if entry.left > 0 && entry.left == known.left && entry.print != known.print {
            // Two states hold this version, so it must be given to neither.
            latest.print = entry.print.wrapping_add(known.print);
        }
        *known = Entry { before: known.before.min(entry.before), ..latest };
        if entries.len() > MOST_ENTRIES {
            entries.pop_front();
        }
        self.used.store(true, Ordering::Release);
    }

    /// New keys of the class must lie above this one.
    pub(crate) fn floor(&self, model: &Model, class: &ClassMap) -> Option<i64> {
        let root = &model.classes[class.root].name;
        self.is_used()
            .then(|| self.floors.lock().get(&(class.store, Arc::clone(root))).copied())
            .flatten()
    }
}
