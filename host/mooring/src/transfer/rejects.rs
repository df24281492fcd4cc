//! The rows that a load sets aside.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};

use super::input::Input;
use super::needs::Withheld;
use super::pack::Origin;
use super::rowset::pick;
use super::writer::Writer;
use crate::error::{Error, Result, error};
use crate::value::{Key, Value, key_text};

pub(super) struct Rejects<'a> {
    /// Without one, a bad row ends the load.
    file: Option<PathBuf>,
    tell: Box<dyn FnMut(&Error) + 'a>,
    /// Where each row starts and ends in the input.
    spans: BTreeMap<u64, u64>,
}

impl Default for Rejects<'_> {
    fn default() -> Self {
        Self { file: None, tell: Box::new(|_| {}), spans: BTreeMap::new() }
    }
}

impl<'a> Rejects<'a> {
    pub(super) fn new(file: PathBuf, tell: impl FnMut(&Error) + 'a) -> Self {
        Self { file: Some(file), tell: Box::new(tell), spans: BTreeMap::new() }
    }

    pub(super) fn count(&self) -> u64 {
        self.spans.len() as u64
    }

    pub(super) fn starts(&self) -> HashSet<u64> {
        self.spans.keys().copied().collect()
    }

    /// Fails if writing the rejects would destroy the input.
    pub(super) fn check_apart(&self, input: &Path) -> Result<()> {
        let own = self.file.as_ref().and_then(|file| file.canonicalize().ok());
        match own.is_some() && own == input.canonicalize().ok() {
            true => Err(error!(Config, "the rejects cannot go to the file that is loaded")),
            false => Ok(()),
        }
    }

    pub(super) fn add(&mut self, input: &Input<'_>, origin: Origin, why: Error) -> Result<()> {
        let why = input.locate(origin, why);
        if self.file.is_none() {
            return Err(why);
        }
        if self.spans.insert(origin.start, origin.end).is_none() {
            (self.tell)(&why);
        }
        Ok(())
    }

    /// Adds the rows that refer, at any remove, to one that was set aside after it was stored.
    pub(super) fn add_dependents(
        &mut self,
        input: &Input<'_>,
        writer: &mut Writer<'_>,
        references: &[Withheld],
    ) -> Result<()> {
        let (set, mut lost) = (writer.set, Vec::new());
        let mut holders = HashMap::<Key, Vec<(Origin, Key, usize)>>::default();
        writer.spool.replay(set, |pack| {
            for (row, origin) in pack.rows.rows().zip(&pack.origins) {
                let key = |by: &[usize]| -> Key {
                    pick(&pack.attributes, row, by).into_iter().flatten().map(Value::from).collect()
                };
                if self.spans.contains_key(&origin.start) {
                    lost.push(key(&set.key));
                    continue;
                }
                for Withheld { by, .. } in references.iter().filter(|own| own.to_key) {
                    holders.entry(key(by)).or_default().push((*origin, key(&set.key), by[0]));
                }
            }
            Ok(())
        })?;
        while let Some(key) = lost.pop() {
            for (origin, own, at) in holders.remove(&key).unwrap_or_default() {
                let key = key_text(key.iter().map(Value::as_ref));
                let why = error!(ForeignKeyViolation, "refers to {key}, which was set aside");
                self.add(input, origin, set.owner.about(&own, set.about_attribute(at, why)))?;
                lost.push(own);
            }
        }
        Ok(())
    }

    /// Writes the input's head and the rows byte for byte, so that they can be mended and loaded.
    pub(super) fn write(&self, input: &Input<'_>) -> Result<()> {
        let Some(path) = &self.file else { return Ok(()) };
        let write = || {
            let (mut out, mut from) = (BufWriter::new(File::create(path)?), &input.file);
            for (start, end) in [(&0, &input.sheet.body_start())].into_iter().chain(&self.spans) {
                from.seek(SeekFrom::Start(*start))?;
                io::copy(&mut from.take(end - start), &mut out)?;
            }
            out.flush()
        };
        let place = path.display().to_string();
        write().map_err(|why| error!(Io, "cannot be written: {why}").with_place(place))
    }
}
