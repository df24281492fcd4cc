//! The file of a load: its header against the class, and its rows as the class's values.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use foldhash::HashSet;
use mooring_core::text::{did_you_mean, excerpt};
use mooring_sheet::{Column, Format, Reader, Settings, Sheet};

use super::feed::Outlet;
use super::pack::{Cells, Origin, PACK_BYTES, Pack, Packer};
use super::rowset::Rowset;
use crate::error::{Error, Result, error};
use crate::map::class::Generator;
use crate::object::access::Values;
use crate::value::ValueRef;

/// The most rows that travel as separate values.
const MOST_LOOSE: usize = 1000;

pub(super) type Loose = Vec<(Origin, Values)>;

pub(super) enum Piece {
    /// Rows that are ready for the store.
    Packed(Pack),
    /// Rows with just the values that the file gives.
    Loose(Loose),
    Bad(Origin, Error),
}

pub(super) struct Input<'m> {
    set: &'m Rowset<'m>,
    pub(super) name: &'m str,
    pub(super) file: File,
    pub(super) sheet: Sheet,
    pub(super) skips_unknown: bool,
}

pub(super) fn unreadable(name: &str, why: &io::Error) -> Error {
    error!(Io, "cannot be read: {why}").with_place(name)
}

/// The reader looks ahead in the file, which a pipe does not allow.
pub(super) fn buffered(name: &str, mut stream: impl Read) -> Result<File> {
    let copy = |mut file: File| io::copy(&mut stream, &mut file).map(|_| file);
    tempfile::tempfile().and_then(copy).map_err(|why| unreadable(name, &why))
}

pub(super) fn open(path: &Path, name: &str) -> Result<File> {
    let file = File::open(path).map_err(|why| unreadable(name, &why))?;
    if file.metadata().is_ok_and(|it| it.is_file()) { Ok(file) } else { buffered(name, file) }
}

fn generates(set: &Rowset<'_>, at: usize) -> bool {
    set.owner.generator != Generator::Assigned && set.key.contains(&at)
}

impl<'m> Input<'m> {
    /// `required` says which attributes the header must have.
    pub(super) fn new(
        set: &'m Rowset<'m>,
        (name, file): (&'m str, File),
        (format, settings): (Format, &Settings),
        required: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let column = |(at, own): (usize, &String)| {
            let stored = set.columns[at];
            let column = Column::new(own, stored.ty, stored.nullable || generates(set, at));
            let column = column.alias(&stored.name);
            if required(at) { column } else { column.optional() }
        };
        let columns: Vec<_> = set.names.iter().enumerate().map(column).collect();
        let sheet = Sheet::open(&file, name, format, settings, &columns)?;
        if format == Format::Csv && sheet.headers().is_empty() {
            return Err(error!(InvalidData, "is empty: it has no header").with_place(name));
        }
        Ok(Self { set, name, file, sheet, skips_unknown: false })
    }

    pub(super) fn unknown(&self, header: &str) -> Error {
        let (class, hint) = (&self.set.name, did_you_mean(header, &self.set.names));
        error!(
            Mapping,
            "{} is no attribute of {class}, and only --skip-unknown passes over it{hint}",
            excerpt(header)
        )
    }

    /// Says of an error that it is about the row at `origin`.
    pub(super) fn locate(&self, origin: Origin, error: Error) -> Error {
        error.with_place(format!("{}:{}", self.name, origin.line))
    }

    /// Sends every row but those that start at `passed`. Rows with a key go before those without,
    /// so that no generated key takes one that a later line gives.
    pub(super) fn produce(
        &self,
        outlet: &Outlet<Piece>,
        mut packer: Option<Packer<'_>>,
        passed: &HashSet<u64>,
    ) -> Result<()> {
        let key = self.set.key.iter().copied();
        let key = key.filter(|at| generates(self.set, *at)).find(|at| self.sheet.has(*at));
        for keyless in [false, true] {
            let (mut reader, mut loose) = (self.sheet.reader(&self.file), Loose::new());
            let mut any_left = false;
            loop {
                let outcome = reader.advance();
                if matches!(outcome, Ok(false)) {
                    break;
                }
                let lacks_key = |at: usize| matches!(reader.value(at), Ok(ValueRef::Null));
                let span = reader.span();
                if (outcome.is_ok() && key.is_some_and(lacks_key)) != keyless {
                    any_left = true;
                    continue;
                }
                let origin = Origin { line: reader.line(), start: span.start, end: span.end };
                let mut cells = Cells::new();
                match outcome.and_then(|_| self.read(&reader, &mut cells)) {
                    Err(why) if !reader.can_go_on(&why) => return Err(self.locate(origin, why)),
                    _ if passed.contains(&origin.start) => {}
                    Err(why) => outlet.send(Piece::Bad(origin, why))?,
                    Ok(()) => match packer.as_mut().map(|packer| packer.push(&cells, origin)) {
                        Some(Ok(None)) => {}
                        Some(Ok(Some(full))) => outlet.send(Piece::Packed(full))?,
                        Some(Err(why)) => outlet.send(Piece::Bad(origin, why))?,
                        None => {
                            let values = cells.iter().map(|cell| cell.map(ValueRef::to_value));
                            loose.push((origin, values.collect()));
                            let size = origin.end - loose[0].0.start;
                            if loose.len() >= MOST_LOOSE || size >= PACK_BYTES as u64 {
                                outlet.send(Piece::Loose(std::mem::take(&mut loose)))?;
                            }
                        }
                    },
                }
            }
            match packer.as_mut().and_then(Packer::flush) {
                Some(rest) => outlet.send(Piece::Packed(rest))?,
                None => outlet.send(Piece::Loose(loose))?,
            }
            if !any_left {
                break;
            }
        }
        outlet.end_run()
    }

    #[inline]
    fn read<'r>(&self, reader: &'r Reader<&File>, cells: &mut Cells<'r>) -> Result<()> {
        if let Some(key) = reader.unmatched().next().filter(|_| !self.skips_unknown) {
            return Err(self.unknown(key));
        }
        for (at, column) in self.set.columns.iter().enumerate() {
            let value = reader.value(at)?;
            let left_out = value.is_null() && (!column.nullable || reader.text(at).is_none());
            cells.push((!left_out).then_some(value));
        }
        Ok(())
    }
}
