//! The journal's format. `docs/backends/flatfile.md` gives it byte by byte.
//!
//! Between commits the journal is a bare header, whose mark names the last commit. During one, the
//! header is followed by the commit's steps.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::Read;
use std::path::Path;
use std::time::SystemTime;

use mooring_core::Result;

use crate::error::{Doing, if_present};

const MAGIC: &[u8; 8] = b"MOORJRNL";
const VERSION: u32 = 1;
pub(crate) const HEADER: usize = 36;

/// Names one committed state of the folder. It is random, so that it never comes round again, even
/// if the journal is lost. A folder without a journal has the default one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark(pub(crate) u64);

impl Mark {
    pub(crate) fn new() -> Self {
        Self(RandomState::new().hash_one((SystemTime::now(), std::process::id())))
    }
}

/// The length and checksum of some bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest {
    pub(crate) length: u64,
    pub(crate) checksum: u32,
}

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self::default().and(bytes)
    }

    /// The digest of what this one covers, followed by `bytes`.
    pub(crate) fn and(self, bytes: &[u8]) -> Self {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.checksum);
        hasher.update(bytes);
        Self { length: self.length + bytes.len() as u64, checksum: hasher.finalize() }
    }
}

/// What a commit does to one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step<'a> {
    pub(crate) file: &'a str,
    /// What the file held, or `None` if it did not exist.
    pub(crate) before: Option<Digest>,
    pub(crate) deed: Deed<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Deed<'a> {
    /// These bytes are added to the file.
    Append(&'a [u8]),
    /// The step's staged file is renamed to it.
    Put,
    /// It is renamed to the step's staged file.
    Remove,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Journal<'a> {
    /// A commit and its steps; none if it is over.
    Whole(Mark, Vec<Step<'a>>),
    /// The writing of it was cut short, so no file is half changed.
    Torn,
    /// A format that this version does not know.
    Later(u32),
}

pub(crate) fn encode(mark: Mark, steps: &[Step<'_>]) -> Vec<u8> {
    let mut journal = vec![0; HEADER];
    for step in steps {
        let (code, bytes) = match step.deed {
            Deed::Append(bytes) => (b'A', bytes),
            Deed::Put => (b'P', &[][..]),
            Deed::Remove => (b'R', &[][..]),
        };
        let before = step.before.unwrap_or_default();
        journal.extend([code, step.before.is_some().into()]);
        journal.extend(before.length.to_le_bytes());
        journal.extend(before.checksum.to_le_bytes());
        for part in [step.file.as_bytes(), bytes] {
            journal.extend((part.len() as u64).to_le_bytes());
            journal.extend(part);
        }
    }
    let (header, body) = journal.split_at_mut(HEADER);
    let body = Digest::of(body);
    let mut fields = MAGIC.to_vec();
    fields.extend(VERSION.to_le_bytes());
    fields.extend(mark.0.to_le_bytes());
    fields.extend(body.length.to_le_bytes());
    fields.extend(body.checksum.to_le_bytes());
    fields.extend(Digest::of(&fields).checksum.to_le_bytes());
    header.copy_from_slice(&fields);
    journal
}

pub(crate) fn decode(bytes: &[u8]) -> Journal<'_> {
    if bytes.is_empty() {
        return Journal::Whole(Mark::default(), Vec::new());
    }
    Input(bytes).journal().unwrap_or(Journal::Torn)
}

/// The mark of the last commit, or `None` if one is under way or was cut short.
pub(crate) fn settled_mark(path: &Path) -> Result<Option<Mark>> {
    let mut header = [0; HEADER];
    let length = if_present(File::open(path).and_then(|mut file| file.read(&mut header)));
    let header = header.get(..length.doing("read", path)?.unwrap_or(0)).unwrap_or_default();
    Ok(match decode(header) {
        Journal::Whole(mark, _) => Some(mark),
        Journal::Torn | Journal::Later(_) => None,
    })
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*array)
    }

    fn bytes(&mut self, length: u64) -> Option<&'a [u8]> {
        self.0.split_off(..usize::try_from(length).ok()?)
    }

    fn counted(&mut self) -> Option<&'a [u8]> {
        let length = u64::from_le_bytes(self.array()?);
        self.bytes(length)
    }

    fn digest(&mut self) -> Option<Digest> {
        let length = u64::from_le_bytes(self.array()?);
        Some(Digest { length, checksum: u32::from_le_bytes(self.array()?) })
    }

    fn journal(mut self) -> Option<Journal<'a>> {
        let fields = self.bytes(HEADER as u64 - 4)?;
        let sound = u32::from_le_bytes(self.array()?) == Digest::of(fields).checksum;
        let mut fields = Input(fields);
        if !sound || fields.array()? != *MAGIC {
            return None;
        }
        let version = u32::from_le_bytes(fields.array()?);
        if version != VERSION {
            return Some(Journal::Later(version));
        }
        let (mark, expected) = (Mark(u64::from_le_bytes(fields.array()?)), fields.digest()?);
        let mut body = Input(self.bytes(expected.length).filter(|b| Digest::of(b) == expected)?);
        let mut steps = Vec::new();
        while !body.0.is_empty() {
            steps.push(body.step()?);
        }
        Some(Journal::Whole(mark, steps))
    }

    fn step(&mut self) -> Option<Step<'a>> {
        let [code, existed] = self.array()?;
        let before = match (existed, self.digest()?) {
            (1, digest) => Some(digest),
            (0, digest) if digest == Digest::default() => None,
            _ => return None,
        };
        let file = str::from_utf8(self.counted()?).ok()?;
        let deed = match (code, self.counted()?) {
            (b'A', bytes) => Deed::Append(bytes),
            (b'P', []) => Deed::Put,
            (b'R', []) => Deed::Remove,
            _ => return None,
        };
        Some(Step { file, before, deed })
    }
}
