//! Cuts undecoded bytes into lines, so that every line has its exact place in the file.

use std::ops::Range;

use mooring_core::{Error, ErrorKind, Result};

use crate::source::{Source, fill};

/// The most bytes in one record, without its line end.
pub(crate) const MAX_RECORD: usize = 64 << 20;
const FIRST_READ: usize = 4 << 10;
const LARGEST_READ: usize = 64 << 10;

/// How a line end is spelled. No supported code page has CR or LF inside a character.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Units {
    Bytes,
    Little,
    Big,
}

impl Units {
    pub(crate) fn size(self) -> usize {
        if self == Self::Bytes { 1 } else { 2 }
    }

    /// The code unit that `bytes` starts with.
    #[inline]
    pub(crate) fn first(self, bytes: &[u8]) -> Option<u16> {
        match self {
            Self::Bytes => bytes.first().map(|byte| u16::from(*byte)),
            Self::Little => bytes.first_chunk().map(|pair| u16::from_le_bytes(*pair)),
            Self::Big => bytes.first_chunk().map(|pair| u16::from_be_bytes(*pair)),
        }
    }

    #[inline]
    fn find_line_end(self, bytes: &[u8]) -> Option<usize> {
        if self == Self::Bytes {
            return memchr::memchr2(b'\n', b'\r', bytes);
        }
        let ends_line = |pair: &[u8]| matches!(self.first(pair), Some(10 | 13));
        bytes.chunks_exact(2).position(ends_line).map(|index| index * 2)
    }
}

pub(crate) struct Lines {
    units: Units,
    buffer: Vec<u8>,
    /// The part of `buffer` that is read but not handed out.
    unread: Range<usize>,
    /// The part of the file that is not handed out.
    rest: Range<u64>,
    read_size: usize,
}

impl Lines {
    pub(crate) fn new(units: Units, rest: Range<u64>) -> Self {
        Self { units, buffer: Vec::new(), unread: 0..0, rest, read_size: FIRST_READ }
    }

    pub(crate) fn seek(&mut self, rest: Range<u64>) {
        (self.unread, self.rest, self.read_size) = (0..0, rest, FIRST_READ);
    }

    /// Where the next line starts.
    pub(crate) fn offset(&self) -> u64 {
        self.rest.start
    }

    /// The next line with its line end, or nothing at the end. `used` is how much of the record's
    /// limit its earlier lines took.
    #[inline]
    pub(crate) fn next(&mut self, source: &dyn Source, used: usize) -> Result<&[u8]> {
        let size = self.units.size();
        let (mut searched, mut at_end) = (0, false);
        let length = loop {
            let unread = &self.buffer[self.unread.clone()];
            let found = self.units.find_line_end(&unread[searched..]).map(|at| searched + at);
            searched = found.unwrap_or(unread.len() & !(size - 1));
            if used + searched > MAX_RECORD {
                return Err(too_long());
            }
            if let Some(at) = found {
                match (self.units.first(&unread[at..]), self.units.first(&unread[at + size..])) {
                    (Some(13), Some(10)) => break at + 2 * size,
                    // The LF of a CRLF may be in the next read.
                    (Some(13), None) if !at_end => {}
                    _ => break at + size,
                }
            } else if at_end {
                break unread.len();
            }
            at_end = !self.read_more(source)?;
        };
        let start = self.unread.start;
        self.unread.start += length;
        self.rest.start += length as u64;
        Ok(&self.buffer[start..start + length])
    }

    fn read_more(&mut self, source: &dyn Source) -> Result<bool> {
        let kept = self.unread.len();
        if self.unread.start > 0 {
            self.buffer.copy_within(self.unread.clone(), 0);
        }
        self.unread = 0..kept;
        let from = self.rest.start + kept as u64;
        let wanted = self.rest.end.saturating_sub(from).min(self.read_size as u64) as usize;
        self.read_size = LARGEST_READ.min(self.read_size * 2);
        if self.buffer.len() < kept + wanted {
            self.buffer.resize(kept + wanted, 0);
        }
        self.unread.end += fill(source, from, &mut self.buffer[kept..kept + wanted])?;
        Ok(self.unread.end > kept)
    }
}

#[cold]
fn too_long() -> Error {
    let message = "the record is over the limit of 64 MiB; is a quote not closed?";
    Error::new(ErrorKind::InvalidData, message)
}

/// The number of the line that starts at `offset`.
pub(crate) fn line_at(source: &dyn Source, units: Units, offset: u64) -> u64 {
    let (mut lines, mut number) = (Lines::new(units, 0..offset), 1);
    while let Ok(line @ [_, ..]) = lines.next(source, 0) {
        let last = &line[line.len().saturating_sub(units.size())..];
        number += u64::from(matches!(units.first(last), Some(10 | 13)));
    }
    number
}
