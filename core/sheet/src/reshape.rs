//! Adds, drops or renames a column, leaving every other byte of each row as it is.

use std::ops::Range;

use mooring_core::text::excerpt;
use mooring_core::{Error, ErrorKind, Result, ValueRef};

use crate::column::{Column, find_name};
use crate::reader::Cursor;
use crate::record::{Cell, Record, Scanner, Syntax};
use crate::settings::Format;
use crate::sheet::Sheet;
use crate::source::{Source, fill};
use crate::writer::Writer;

/// A change to a file's columns. A name is matched as a header is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Reshape<'a> {
    /// A new last column, with this value in every row. A line of JSON that has the key keeps it.
    Add(Column, ValueRef<'a>),
    /// Removes the column of this name.
    Drop(&'a str),
    /// Gives the column of the first name the second.
    Rename(&'a str, &'a str),
}

impl Sheet {
    /// Appends the whole file with one column changed. Titles stay; empty rows go, because among
    /// other columns they could pass for data. On an error, `out` is as it was.
    ///
    /// # Errors
    /// `Mapping` if a new name is taken, or if a CSV header lacks the old name or has no other;
    /// otherwise as the [crate](crate) says.
    pub fn reshape(&self, source: &dyn Source, how: Reshape<'_>, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        self.write_reshaped(source, &how, out).map_err(|error| {
            out.truncate(start);
            error.with_place(&self.0.name)
        })
    }

    fn write_reshaped(&self, source: &dyn Source, how: &Reshape, out: &mut Vec<u8>) -> Result<()> {
        let (layout, start) = (&*self.0, out.len());
        let mut writer = self.writer(source)?;
        if let Reshape::Add(column, _) = how {
            writer = writer.with_columns(std::slice::from_ref(column));
        }
        out.resize(start + layout.header.span.start as usize, 0);
        fill(source, 0, &mut out[start..])?;
        let mut cursor = Cursor::new(self.clone());
        if layout.format == Format::JsonLines {
            while cursor.advance(source)? {
                self.reshape_object(&writer, &cursor, how, out)?;
            }
            return Ok(());
        }
        if layout.header.width == 0 {
            // The header is made with the first row, from the columns of that day.
            return Ok(());
        }
        let names = self.headers();
        let at = match (how, self.locate(how, names, &layout.slots)?) {
            (Reshape::Add(..), None) => names.len() - 1,
            (Reshape::Add(column, _), Some(_)) => return Err(refuse("already has", &column.name)),
            (Reshape::Drop(name) | Reshape::Rename(name, _), None) => {
                return Err(refuse("has no", name));
            }
            (Reshape::Drop(name), _) if names.len() == 1 => return Err(refuse("has only", name)),
            (_, Some(at)) => at,
        };
        let mut scanner = Scanner::new(&layout.charset, layout.header.span.start);
        scanner.begin(source, &layout.charset)?;
        scanner.split(source, &layout.charset, Syntax { padded: true, ..layout.header.syntax })?;
        reshape_row(&writer, &scanner.record, how, at, true, out)?;
        while cursor.advance(source)? {
            reshape_row(&writer, cursor.record(), how, at, false, out)?;
        }
        Ok(())
    }

    /// Where the column concerned is among `names`. A name that a column has is no other's.
    fn locate(
        &self,
        how: &Reshape,
        names: &[String],
        slots: &[Option<usize>],
    ) -> Result<Option<usize>> {
        let find = |name: &str| match self.0.columns.iter().position(|c| c.name == name) {
            Some(column) => slots[column],
            None => find_name(name, names)
                .filter(|at| names[*at] == name || !slots.contains(&Some(*at))),
        };
        match how {
            Reshape::Add(column, _) => Ok(find(&column.name)),
            Reshape::Drop(name) => Ok(find(name)),
            Reshape::Rename(from, to) => match (find(from), find(to)) {
                (Some(at), Some(other)) if at != other => Err(refuse("already has", to)),
                (at, _) => Ok(at),
            },
        }
    }

    fn reshape_object(
        &self,
        writer: &Writer,
        cursor: &Cursor,
        how: &Reshape,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (record, keys) = (cursor.record(), &cursor.keys);
        match (how, self.locate(how, &cursor.key_names, &cursor.slots)?) {
            (Reshape::Add(_, value), None) => {
                let close = record.text.rfind('}').unwrap_or(0);
                let add = |out: &mut _| writer.json_member(0, *value, !keys.is_empty(), out);
                splice(writer, record, close..close, add, out)
            }
            (Reshape::Drop(_), Some(at)) => {
                splice(writer, record, with_separator(keys, &record.cells, at), |_| Ok(()), out)
            }
            (Reshape::Rename(_, to), Some(at)) => {
                splice(writer, record, keys[at].raw.clone(), |out| writer.name(to, out), out)
            }
            _ => splice(writer, record, 0..0, |_| Ok(()), out),
        }
    }
}

fn reshape_row(
    writer: &Writer,
    record: &Record,
    how: &Reshape,
    at: usize,
    is_header: bool,
    out: &mut Vec<u8>,
) -> Result<()> {
    let changed = || Error::new(ErrorKind::Io, "the file has changed since it was opened");
    let raw = record.cells.get(at).ok_or_else(changed)?.raw.clone();
    let cut = match how {
        Reshape::Add(..) => raw.end..raw.end,
        Reshape::Drop(_) => with_separator(&record.cells, &record.cells, at),
        Reshape::Rename(..) if is_header => raw,
        Reshape::Rename(..) => 0..0,
    };
    let insert = |out: &mut Vec<u8>| match how {
        Reshape::Add(column, value) => {
            writer.separate(1, out);
            if is_header { writer.name(&column.name, out) } else { writer.value(0, *value, out) }
        }
        Reshape::Rename(_, to) if is_header => writer.name(to, out),
        _ => Ok(()),
    };
    splice(writer, record, cut, insert, out)
}

/// From `starts[at]` to `ends[at]`, with the separator before or else the one after.
fn with_separator(starts: &[Cell], ends: &[Cell], at: usize) -> Range<usize> {
    match at.checked_sub(1) {
        Some(before) => ends[before].raw.end..ends[at].raw.end,
        None => starts[0].raw.start..starts.get(1).map_or(ends[0].raw.end, |next| next.raw.start),
    }
}

fn splice(
    writer: &Writer,
    record: &Record,
    cut: Range<usize>,
    insert: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    out: &mut Vec<u8>,
) -> Result<()> {
    let text = record.without_line_end().as_bytes();
    writer.record(out, writer.line_end_of(record), |out| {
        out.extend_from_slice(&text[..cut.start]);
        insert(out)?;
        out.extend_from_slice(&text[cut.end..]);
        Ok(())
    })
}

fn refuse(verb: &str, name: &str) -> Error {
    Error::new(ErrorKind::Mapping, format!("the file {verb} column {}", excerpt(name)))
        .with_attribute(name)
}
