//! Rows that wait for the end of a transfer, in a temporary file so that memory stays bounded.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use super::pack::{Origin, PACK_BYTES, Pack};
use super::rowset::Rowset;
use crate::error::{Error, Result, error};
use crate::value::ValueRef;

/// Stands for NULL in place of a length.
const NULL: u64 = u64::MAX;

pub(super) struct Spool {
    attributes: Vec<usize>,
    file: Option<BufWriter<File>>,
    rows: u64,
    text: Vec<u8>,
}

fn failed(why: io::Error) -> Error {
    error!(Io, "cannot use a temporary file in {}: {why}", std::env::temp_dir().display())
}

impl Spool {
    pub(super) fn new(attributes: Vec<usize>) -> Self {
        Self { attributes, file: None, rows: 0, text: Vec::new() }
    }

    pub(super) fn push<'v>(
        &mut self,
        origin: Origin,
        values: impl Iterator<Item = ValueRef<'v>>,
    ) -> Result<()> {
        let write = || {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(BufWriter::new(tempfile::tempfile()?)),
            };
            for number in [origin.line, origin.start, origin.end] {
                file.write_all(&number.to_le_bytes())?;
            }
            for value in values {
                self.text.clear();
                if !value.is_null() {
                    write!(self.text, "{value}")?;
                }
                let length = if value.is_null() { NULL } else { self.text.len() as u64 };
                file.write_all(&length.to_le_bytes())?;
                file.write_all(&self.text)?;
            }
            Ok(())
        };
        write().map(|()| self.rows += 1).map_err(failed)
    }

    /// Shows `each` all rows, in batches. None may be added afterwards.
    pub(super) fn replay(
        &mut self,
        set: &Rowset<'_>,
        mut each: impl FnMut(&Pack) -> Result<()>,
    ) -> Result<()> {
        let Some(file) = &mut self.file else { return Ok(()) };
        file.rewind().map_err(failed)?;
        let mut file = BufReader::new(file.get_ref());
        let number = |file: &mut BufReader<&File>| {
            let mut bytes = [0; 8];
            file.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes)).map_err(failed)
        };
        let mut pack = Pack { attributes: self.attributes.clone(), ..Pack::default() };
        let (mut text, mut left) = (String::new(), self.rows);
        while left > 0 {
            pack.rows.reset(self.attributes.len());
            pack.origins.clear();
            while left > 0 && pack.rows.size() < PACK_BYTES / 4 {
                let file = &mut file;
                let origin =
                    Origin { line: number(file)?, start: number(file)?, end: number(file)? };
                pack.origins.push(origin);
                for at in &self.attributes {
                    match number(file)? {
                        NULL => pack.rows.push(ValueRef::Null),
                        length => {
                            text.clear();
                            file.take(length).read_to_string(&mut text).map_err(failed)?;
                            pack.rows.push(set.columns[*at].ty.parse(&text)?.as_ref());
                        }
                    }
                }
                pack.rows.end_row();
                left -= 1;
            }
            each(&pack)?;
        }
        Ok(())
    }
}
