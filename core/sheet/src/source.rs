//! Where the bytes of a file come from.

use std::fs::File;
use std::io;
use std::sync::Arc;

use mooring_core::{Error, ErrorKind, Result};

/// Bytes that can be read at any offset.
///
/// What one cell leaves open may be settled by a much later one, so a pipe will not do: copy it to
/// a temporary file first.
pub trait Source {
    /// Reads from `offset` into `buf`, and says how many bytes came: 0 at the end. An error that
    /// holds one of Mooring's own is reported as that.
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize>;
}

impl Source for File {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::read_at(self, buf, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_read(self, buf, offset);
    }
}

impl Source for [u8] {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let rest = usize::try_from(offset).ok().and_then(|offset| self.get(offset..));
        io::Read::read(&mut rest.unwrap_or_default(), buf)
    }
}

impl Source for Vec<u8> {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        self.as_slice().read_at(offset, buf)
    }
}

impl<T: Source + ?Sized> Source for &T {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        T::read_at(self, offset, buf)
    }
}

impl<T: Source + ?Sized> Source for Arc<T> {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        T::read_at(self, offset, buf)
    }
}

/// Fills as much of `buf` as the source has.
pub(crate) fn fill(source: &dyn Source, offset: u64, buf: &mut [u8]) -> Result<usize> {
    let mut filled = 0;
    while let Some(rest) = buf.get_mut(filled..).filter(|rest| !rest.is_empty()) {
        match source.read_at(offset + filled as u64, rest) {
            Ok(0) => break,
            Ok(count) => filled += count.min(rest.len()),
            Err(why) if why.kind() == io::ErrorKind::Interrupted => {}
            Err(why) => {
                let unread = |why| Error::new(ErrorKind::Io, format!("cannot be read: {why}"));
                return Err(why.downcast().unwrap_or_else(unread));
            }
        }
    }
    Ok(filled)
}
