//! A table's file, in memory or still on the disk, with all that has been worked out about it.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use mooring_core::schema::Column;
use mooring_core::{Error, ErrorKind, Result};
use mooring_sheet::{Source, Writer};

use crate::draft::Draft;
use crate::index::FileIndex;
use crate::journal::Digest;
use crate::lock::enter;
use crate::options::FolderOptions;
use crate::pinned::Pinned;
use crate::value::{Key, Layout, cell};

/// The bytes of a file at one commit. They never change. States that differ only by appends share
/// their memory and their indexes, each up to its own length.
#[derive(Clone)]
pub(crate) struct Content {
    shared: Arc<Shared>,
    pub(crate) digest: Digest,
}

#[derive(Default)]
struct Shared {
    /// Locked only to copy from or to, never while the host runs.
    bytes: RwLock<Vec<u8>>,
    /// Stands in for the bytes of a file that is only scanned. Such a content has no checksum.
    disk: Option<Pinned>,
    layouts: Mutex<Vec<Arc<Layout>>>,
    indexes: Mutex<Vec<(Key, Arc<RwLock<FileIndex>>)>>,
}

/// A program that keeps changing its maps must not keep every layout and index it ever had.
const MOST_KEPT: usize = 64;

fn keep<T>(kept: &mut Vec<T>, new: T) {
    if kept.len() == MOST_KEPT {
        kept.remove(0);
    }
    kept.push(new);
}

impl Content {
    pub(crate) fn new(bytes: Vec<u8>) -> Self {
        let digest = Digest::of(&bytes);
        Self { shared: Arc::new(Shared { bytes: bytes.into(), ..Shared::default() }), digest }
    }

    pub(crate) fn on_disk(file: Pinned) -> Self {
        let digest = Digest { length: file.len(), ..Digest::default() };
        Self { shared: Arc::new(Shared { disk: Some(file), ..Shared::default() }), digest }
    }

    /// Whether it is in memory. If not, it is only a [`Source`] with layouts.
    pub(crate) fn is_loaded(&self) -> bool {
        self.shared.disk.is_none()
    }

    /// The same content in memory.
    pub(crate) fn loaded(&self) -> Result<Self> {
        let Some(file) = &self.shared.disk else { return Ok(self.clone()) };
        let loaded = Self::new(file.read_whole()?);
        enter(&loaded.shared.layouts).clone_from(&enter(&self.shared.layouts));
        Ok(loaded)
    }

    pub(crate) fn len(&self) -> u64 {
        self.digest.length
    }

    pub(crate) fn with_bytes<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        let bytes = self.shared.bytes.read().unwrap_or_else(PoisonError::into_inner);
        read(&bytes[..self.len() as usize])
    }

    pub(crate) fn equals(&self, mut file: File) -> io::Result<bool> {
        self.with_bytes(|mut rest| {
            let mut buffer = vec![0; (rest.len() + 1).min(64 << 10)];
            loop {
                let length = file.read(&mut buffer)?;
                match rest.strip_prefix(&buffer[..length]) {
                    Some(after) if length > 0 => rest = after,
                    after => return Ok(after.is_some_and(<[u8]>::is_empty)),
                }
            }
        })
    }

    /// The content once `more` is appended. With `whole_rows`, that leaves the earlier rows as they
    /// are, so what is known of them holds.
    pub(crate) fn appended(&self, more: &[u8], whole_rows: bool) -> Self {
        let mut bytes = self.shared.bytes.write().unwrap_or_else(PoisonError::into_inner);
        if whole_rows && bytes.len() as u64 == self.len() {
            bytes.extend(more);
            return Self { shared: Arc::clone(&self.shared), digest: self.digest.and(more) };
        }
        Self::new([&bytes[..self.len() as usize], more].concat())
    }

    pub(crate) fn layout<'a>(
        &self,
        file: &str,
        options: &FolderOptions,
        columns: impl Iterator<Item = &'a Column> + Clone,
    ) -> Result<Arc<Layout>> {
        let mut layouts = enter(&self.shared.layouts);
        if let Some(known) = layouts.iter().find(|layout| layout.is_for(columns.clone())) {
            return Ok(Arc::clone(known));
        }
        let layout = Arc::new(Layout::open(self, file, options, columns.cloned().collect())?);
        keep(&mut layouts, Arc::clone(&layout));
        Ok(layout)
    }

    /// The index on `key`, built or extended so that it covers this content.
    pub(crate) fn index(&self, key: &Key) -> Result<Arc<RwLock<FileIndex>>> {
        let shared = {
            let mut indexes = enter(&self.shared.indexes);
            let known = indexes.iter().find(|(known, _)| known == key);
            known.map(|(_, index)| Arc::clone(index)).unwrap_or_else(|| {
                let index = Arc::default();
                keep(&mut indexes, (key.clone(), Arc::clone(&index)));
                index
            })
        };
        if shared.read().unwrap_or_else(PoisonError::into_inner).covered < self.len() {
            self.extend(key, &mut shared.write().unwrap_or_else(PoisonError::into_inner))?;
        }
        Ok(shared)
    }

    fn extend(&self, key: &Key, index: &mut FileIndex) -> Result<()> {
        if index.covered >= self.len() {
            return Ok(());
        }
        index.abandon();
        let mut reader = key.layout.sheet.reader(self);
        if index.covered > key.layout.sheet.body_start() {
            reader.seek(index.covered..self.len());
        }
        while reader.advance()? {
            if let Some(hash) = key.hash(&reader)? {
                index.add(reader.span(), hash);
            }
        }
        if index.entries().len() >= u32::MAX as usize {
            return Err(Error::new(ErrorKind::Unsupported, "a file has too many rows to index"));
        }
        index.cover(self.len());
        Ok(())
    }

    /// Takes over the layouts and indexes of `old`, from which this content was made by `draft`.
    /// Only the changed rows are read: the others keep their hashes, and move.
    pub(crate) fn inherit(&self, old: &Self, draft: &Draft) -> Result<()> {
        let layouts = enter(&old.shared.layouts).clone();
        *enter(&self.shared.layouts) = layouts;
        let indexes = enter(&old.shared.indexes).clone();
        for (key, index) in indexes {
            let old_index = index.read().unwrap_or_else(PoisonError::into_inner);
            let mut index = FileIndex::default();
            index.highest = old_index.highest;
            let mut reader = key.layout.sheet.reader(self);
            let mut entries = old_index.entries().iter().peekable();
            let mut shift = 0;
            let moved = |offset: u64, shift: i64| offset.wrapping_add_signed(shift);
            for (start, edit) in draft.changed().take_while(|(at, _)| *at < old_index.covered) {
                while let Some(row) = entries.next_if(|row| row.start < start) {
                    index.add_hash(moved(row.start, shift)..moved(row.end, shift), row.hash);
                }
                entries.next_if(|row| row.start == start);
                let length = edit.now.as_ref().map_or(0, |now| now.end - now.start);
                reader.seek(moved(start, shift)..moved(start, shift) + length);
                if length > 0
                    && reader.advance()?
                    && let Some(hash) = key.hash(&reader)?
                {
                    index.add(reader.span(), hash);
                }
                shift += length as i64 - (edit.end - start) as i64;
            }
            for row in entries {
                index.add_hash(moved(row.start, shift)..moved(row.end, shift), row.hash);
            }
            index.cover(moved(old_index.covered, shift));
            enter(&self.shared.indexes).push((key.clone(), Arc::new(index.into())));
        }
        Ok(())
    }
}

impl Source for Content {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        match &self.shared.disk {
            Some(file) => file.read_at(offset, buffer),
            None => self.with_bytes(|bytes| Source::read_at(bytes, offset, buffer)),
        }
    }
}

/// A file that has these columns and no rows.
pub(crate) fn empty_file<'a>(
    options: &FolderOptions,
    columns: impl IntoIterator<Item = &'a Column>,
) -> Result<Content> {
    let (columns, mut head): (Vec<_>, _) = (columns.into_iter().map(cell).collect(), Vec::new());
    Writer::new(options.format, &options.settings, &columns)?.head(&mut head)?;
    Ok(Content::new(head))
}
