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
}

/// What a write did to an object.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// The row's version before; `None` if there was no row.
    pub(crate) before: Option<i64>,
    /// The version that the object was given, or zero if its class has none.
    pub(crate) left: i64,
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

    /// Takes out a row's entry. A write that fails gives it back with [`undone`](Self::undone).
    pub(crate) fn take(&self, row: &Identity) -> Option<Entry> {
        let mut entries = self.entries.lock();
        let entry = entries.remove(row);
        self.used.store(!entries.is_empty(), Ordering::Release);
        entry
    }

    /// Notes writes that were rolled back.
    pub(crate) fn undone(&self, writes: impl IntoIterator<Item = (Identity, Entry)>) {
        for (row, entry) in writes {
            if let (None, [Value::Int(key)]) = (entry.before, row.key.as_slice()) {
                let mut floors = self.floors.lock();
                let floor = floors.entry((row.store, Arc::clone(&row.root))).or_insert(*key);
                *floor = (*floor).max(*key);
            }
            let mut entries = self.entries.lock();
            let merged = entries.entry(row).or_insert(entry);
            *merged = Entry {
                before: merged.before.min(entry.before),
                left: merged.left.max(entry.left),
            };
            if entries.len() > MOST_ENTRIES {
                entries.pop_front();
            }
            self.used.store(true, Ordering::Release);
        }
    }

    /// New keys of the class must lie above this one.
    pub(crate) fn floor(&self, model: &Model, class: &ClassMap) -> Option<i64> {
        let root = &model.classes[class.root].name;
        self.is_used()
            .then(|| self.floors.lock().get(&(class.store, Arc::clone(root))).copied())
            .flatten()
    }
}
