//! The rows that a transaction has written to one table, and the way back to a savepoint.

use std::collections::BTreeMap;

use crate::index::{DraftIndex, Span};
use crate::value::Key;

/// What has become of one row.
#[derive(Clone)]
pub(crate) struct Edit {
    /// The end of the row as it first was.
    pub(crate) end: u64,
    /// Its bytes in the draft; `None` if it is deleted.
    pub(crate) now: Option<Span>,
}

/// The draft's bytes are numbered on from the end of the file, so that one reader reads both, and a
/// new row is known by where it was first written.
pub(crate) struct Draft {
    /// The length of the file.
    base: u64,
    pub(crate) bytes: Vec<u8>,
    pub(crate) edits: BTreeMap<u64, Edit>,
    pub(crate) indexes: Vec<(Key, DraftIndex)>,
    /// Each change under a savepoint, with what it replaced.
    undo: Vec<(u64, Option<Edit>)>,
    /// For each savepoint, the length of `undo`.
    savepoints: Vec<usize>,
}

impl Draft {
    /// An empty draft, in a transaction that has so many savepoints.
    pub(crate) fn new(base: u64, savepoints: usize) -> Self {
        Self {
            base,
            bytes: Vec::new(),
            edits: BTreeMap::new(),
            indexes: Vec::new(),
            undo: Vec::new(),
            savepoints: vec![0; savepoints],
        }
    }

    pub(crate) fn depth(&self) -> usize {
        self.savepoints.len()
    }

    pub(crate) fn insert(&mut self, row: &[u8]) {
        let span = self.store(row);
        self.set(span.start, Some(Edit { end: span.end, now: Some(span) }));
    }

    /// Replaces or deletes the row that first had `origin`.
    pub(crate) fn change(&mut self, origin: Span, row: Option<&[u8]>) {
        let now = row.map(|row| self.store(row));
        self.set(origin.start, Some(Edit { end: origin.end, now }));
    }

    fn store(&mut self, row: &[u8]) -> Span {
        let start = self.base + self.bytes.len() as u64;
        self.bytes.extend(row);
        start..start + row.len() as u64
    }

    fn set(&mut self, row: u64, edit: Option<Edit>) {
        let previous = self.put(row, edit);
        if !self.savepoints.is_empty() {
            self.undo.push((row, previous));
        }
    }

    fn put(&mut self, row: u64, edit: Option<Edit>) -> Option<Edit> {
        self.indexes.iter_mut().for_each(|(_, index)| index.stale.push(row));
        match edit {
            Some(edit) => self.edits.insert(row, edit),
            None => self.edits.remove(&row),
        }
    }

    /// The bytes of a span that the draft gave out.
    pub(crate) fn row(&self, span: &Span) -> &[u8] {
        &self.bytes[(span.start - self.base) as usize..(span.end - self.base) as usize]
    }

    /// The edits to rows of the file, in its order.
    pub(crate) fn changed(&self) -> impl Iterator<Item = (u64, &Edit)> {
        self.edits.range(..self.base).map(|(row, edit)| (*row, edit))
    }

    /// The new rows that still live, in the order of their inserts.
    pub(crate) fn added(&self) -> impl Iterator<Item = (u64, &Span)> {
        self.edits.range(self.base..).filter_map(|(row, edit)| Some((*row, edit.now.as_ref()?)))
    }

    pub(crate) fn savepoint(&mut self) {
        self.savepoints.push(self.undo.len());
    }

    pub(crate) fn release_savepoint(&mut self) {
        self.savepoints.pop();
        if self.savepoints.is_empty() {
            self.undo.clear();
        }
    }

    pub(crate) fn rollback_to_savepoint(&mut self) {
        let Some(kept) = self.savepoints.pop() else { return };
        for (row, previous) in self.undo.split_off(kept).into_iter().rev() {
            self.put(row, previous);
        }
    }
}
