//! One state of a file, kept by an open handle and a length.
//!
//! No commit disturbs that. Another program may write into the file, though, so each read is followed
//! by a look at the file's stamp.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use mooring_core::Result;
use mooring_sheet::Source;

use crate::disk::{self, Stamp};
use crate::error::{Doing, snapshot_lost};

pub(crate) struct Pinned {
    file: File,
    path: PathBuf,
    name: String,
    stamp: Stamp,
    /// The last bytes, which an edit that makes the file longer would move.
    tail: Vec<u8>,
}

impl Pinned {
    pub(crate) fn new(file: File, path: PathBuf, name: &str, stamp: Stamp) -> Self {
        Self { tail: tail(&file, stamp.length), file, path, name: name.into(), stamp }
    }

    pub(crate) fn len(&self) -> u64 {
        self.stamp.length
    }

    pub(crate) fn read_whole(&self) -> Result<Vec<u8>> {
        let bytes = disk::read_at(&self.file, 0, self.len()).doing("read", &self.path)?;
        self.check()?;
        if bytes.len() as u64 == self.len() { Ok(bytes) } else { Err(snapshot_lost(&self.name)) }
    }

    /// Fails unless the file still begins with this state.
    fn check(&self) -> Result<()> {
        let look = || self.file.metadata().map(|it| Stamp::of(&it)).doing("examine", &self.path);
        let mut now = look()?;
        // An append sets the file's time before its length.
        for pause in (0..8).map(|tries| Duration::from_millis(1 << tries)) {
            if now.length != self.len() || self.stamp.same_content(now) {
                break;
            }
            std::thread::sleep(pause);
            now = look()?;
        }
        let appended =
            || ends_a_line(&self.file, self.len()) && tail(&self.file, self.len()) == self.tail;
        let intact = self.stamp.same_content(now) || self.stamp.has_grown_to(now) && appended();
        if intact { Ok(()) } else { Err(snapshot_lost(&self.name)) }
    }
}

impl Source for Pinned {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.len().saturating_sub(offset).min(buffer.len() as u64) as usize;
        let count = Source::read_at(&self.file, offset, &mut buffer[..wanted])?;
        self.check().map(|()| count).map_err(io::Error::other)
    }
}

/// An append begins at a line end. A file that an editor rewrote in place seldom has one just there.
fn ends_a_line(file: &File, offset: u64) -> bool {
    let mut around = [b' '; 2];
    let count = Source::read_at(file, offset.saturating_sub(1), &mut around).unwrap_or(0);
    offset == 0 || around[..count].iter().any(|byte| matches!(byte, b'\n' | b'\r' | 0))
}

fn tail(file: &File, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length.min(256) as usize];
    let count = Source::read_at(file, length.saturating_sub(256), &mut bytes).unwrap_or(0);
    bytes.truncate(count);
    bytes
}
