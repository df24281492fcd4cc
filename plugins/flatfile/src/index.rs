//! Finds rows by the hash of some columns. The caller compares the rows that it is given.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use mooring_core::{ErrorKind, Result, ValueRef};

/// A row's bytes in its file. Its start is the row's identity.
pub(crate) type Span = Range<u64>;

/// What an index keeps of a row's key.
#[derive(Clone, Copy)]
pub(crate) struct KeyHash {
    pub(crate) hash: u32,
    /// The key's last integer, so that an index on one column knows its highest.
    number: Option<i64>,
}

impl KeyHash {
    /// `None` for a key that equals nothing: one with a NULL, or a cell that does not fit its type.
    pub(crate) fn of<'a>(key: impl Iterator<Item = Result<ValueRef<'a>>>) -> Result<Option<Self>> {
        let (mut hasher, mut number) = (DefaultHasher::new(), None);
        for value in key {
            match value {
                Ok(ValueRef::Null) => return Ok(None),
                Err(why) if why.kind() == ErrorKind::InvalidData => return Ok(None),
                Ok(ValueRef::Int(value)) => number.insert(value).hash(&mut hasher),
                value => value?.hash(&mut hasher),
            }
        }
        Ok(Some(Self { hash: hasher.finish() as u32, number }))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) hash: u32,
    /// The entry before this one in its bucket, counted from 1.
    previous: u32,
}

/// An index of a file's first `covered` bytes. It only grows, as the file does, so an older snapshot
/// uses it by passing over the rows beyond its own end.
#[derive(Default)]
pub(crate) struct FileIndex {
    pub(crate) covered: u64,
    pub(crate) highest: Option<i64>,
    /// In the file's order.
    entries: Vec<Entry>,
    /// The last entry of each bucket, counted from 1. Their number is a power of two.
    buckets: Vec<u32>,
    linked: usize,
}

impl FileIndex {
    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(crate) fn add(&mut self, row: Span, key: KeyHash) {
        self.highest = self.highest.max(key.number);
        self.add_hash(row, key.hash);
    }

    pub(crate) fn add_hash(&mut self, row: Span, hash: u32) {
        self.entries.push(Entry { start: row.start, end: row.end, hash, previous: 0 });
    }

    /// Makes the added rows findable.
    pub(crate) fn cover(&mut self, length: u64) {
        if self.entries.len() > self.buckets.len() {
            self.buckets = vec![0; (self.entries.len() + 1).next_power_of_two()];
            self.linked = 0;
        }
        let mask = self.buckets.len().wrapping_sub(1);
        for (at, entry) in self.entries.iter_mut().enumerate().skip(self.linked) {
            let bucket = &mut self.buckets[entry.hash as usize & mask];
            entry.previous = std::mem::replace(bucket, at as u32 + 1);
        }
        (self.linked, self.covered) = (self.entries.len(), length);
    }

    /// Forgets the rows that were added but not covered.
    pub(crate) fn abandon(&mut self) {
        self.entries.truncate(self.linked);
    }

    /// The rows with this hash, last first.
    pub(crate) fn find(&self, hash: u32) -> impl Iterator<Item = Span> {
        let entry = |number: u32| self.entries.get((number as usize).checked_sub(1)?);
        let bucket = self.buckets.get(hash as usize & self.buckets.len().wrapping_sub(1));
        std::iter::successors(bucket.and_then(|last| entry(*last)), move |at| entry(at.previous))
            .filter(move |entry| entry.hash == hash)
            .map(|entry| entry.start..entry.end)
    }
}

/// An index of the rows that a transaction wrote, which may change again.
#[derive(Default)]
pub(crate) struct DraftIndex {
    /// The rows that changed since the index was last used.
    pub(crate) stale: Vec<u64>,
    pub(crate) highest: Option<i64>,
    rows: BTreeSet<(u32, u64)>,
    hashes: HashMap<u64, u32>,
}

impl DraftIndex {
    pub(crate) fn set(&mut self, row: u64, key: Option<KeyHash>) {
        if let Some(old) = self.hashes.remove(&row) {
            self.rows.remove(&(old, row));
        }
        if let Some(key) = key {
            self.highest = self.highest.max(key.number);
            self.hashes.insert(row, key.hash);
            self.rows.insert((key.hash, row));
        }
    }

    pub(crate) fn find(&self, hash: u32) -> impl Iterator<Item = u64> {
        self.rows.range((hash, 0)..=(hash, u64::MAX)).map(|(_, row)| *row)
    }
}
