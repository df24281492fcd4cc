//! Streams the rows of a file.

use std::cell::OnceCell;
use std::fmt;
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mooring_core::text::excerpt;
use mooring_core::{Error, ErrorKind, Result, Type, ValueRef};

use crate::column::Matching;
use crate::record::{Cell, Record, Scanner, bad};
use crate::settings::Format;
use crate::sheet::{Layout, Sheet};
use crate::source::Source;
use crate::{json, lines};

/// Reads one record at a time. A cell is converted only when it is asked for.
pub struct Reader<S> {
    source: S,
    pub(crate) cursor: Cursor,
}

impl<S: Source> Reader<S> {
    pub(crate) fn new(sheet: Sheet, source: S) -> Self {
        Self { source, cursor: Cursor::new(sheet) }
    }

    /// Moves to the next row, past empty ones, and says whether there is one.
    ///
    /// # Errors
    /// `InvalidData` for a malformed record. See [`can_go_on`](Self::can_go_on).
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        self.cursor.advance(&self.source)
    }

    /// Whether `error`, from [`advance`](Self::advance) or [`value`](Self::value), concerns only
    /// this record, so that it can be set aside. An open quote or an ambiguity concerns the file.
    pub fn can_go_on(&self, error: &Error) -> bool {
        self.cursor.can_go_on(error)
    }

    /// The row's value in a column, as its type holds it.
    ///
    /// # Errors
    /// `InvalidData` if the cell does not fit, and `Config` if nothing in its column says how to
    /// read it. Both have the file and line as their place and the column as their attribute.
    #[inline(always)]
    pub fn value(&self, column: usize) -> Result<ValueRef<'_>> {
        self.cursor.value(&self.source, column)
    }

    /// What [`value`](Self::value) gives, for the cells that take no more than a look.
    #[inline(always)]
    pub fn plain_value(&self, column: usize) -> Option<ValueRef<'_>> {
        self.cursor.plain_value(column)
    }

    /// The row's text in a column, without its quotes. `None` if the header, or this line of JSON,
    /// does not have the column.
    pub fn text(&self, column: usize) -> Option<&str> {
        self.cursor.cell(column).map(|cell| self.cursor.record().content(cell))
    }

    /// The keys in this line of JSON that belong to no column. [`Sheet::unmatched`] knows only those
    /// of the first lines, and all of a CSV file.
    #[inline]
    pub fn unmatched(&self) -> impl Iterator<Item = &str> {
        let Cursor { keys, slots, .. } = &self.cursor;
        let any = !keys.is_empty() && slots.iter().flatten().count() < keys.len();
        let keys =
            keys.iter().enumerate().filter(move |(at, _)| any && !slots.contains(&Some(*at)));
        keys.map(|(_, key)| self.cursor.record().content(key))
    }

    /// The record as the file has it, decoded and without its line end.
    pub fn raw(&self) -> &str {
        self.cursor.record().without_line_end()
    }

    /// The record's bytes in the file, with its line end.
    #[inline]
    pub fn span(&self) -> Range<u64> {
        self.cursor.scanner.start..self.cursor.scanner.end()
    }

    /// The line on which the record starts, from 1. After a [`seek`](Self::seek), lines are counted
    /// by reading the file up to there.
    pub fn line(&self) -> u64 {
        self.cursor.line(&self.source)
    }

    /// Stands before the records in `span`, which starts where a record does. No other bytes are
    /// read, unless a cell is ambiguous.
    pub fn seek(&mut self, span: Range<u64>) {
        self.cursor.seek(span);
    }
}

impl<S> fmt::Debug for Reader<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("sheet", &self.cursor.sheet).finish_non_exhaustive()
    }
}

/// A reader without its source, so that it is compiled once.
pub(crate) struct Cursor {
    pub(crate) sheet: Sheet,
    scanner: Scanner,
    range: Range<u64>,
    first_line: OnceCell<u64>,
    /// For each column, its cell in this record.
    pub(crate) slots: Vec<Option<usize>>,
    /// The keys of a line of JSON, and the names for which `slots` was worked out.
    pub(crate) keys: Vec<Cell>,
    pub(crate) key_names: Vec<String>,
    /// Each bytes column with its decoded value, unless that is not base64.
    binary: Vec<(usize, Vec<u8>, bool)>,
    /// The error that ended the scan.
    fatal: Option<Error>,
}

impl Cursor {
    pub(crate) fn new(sheet: Sheet) -> Self {
        let (layout, start) = (&*sheet.0, sheet.body_start());
        let binary = layout.columns.iter().enumerate().filter(|(_, c)| c.ty == Type::Bytes);
        let is_csv = layout.format == Format::Csv;
        Self {
            scanner: Scanner::new(&layout.charset, start),
            range: start..u64::MAX,
            first_line: layout.header.next_line.into(),
            slots: layout.slots.iter().map(|slot| slot.filter(|_| is_csv)).collect(),
            keys: Vec::new(),
            key_names: Vec::new(),
            binary: binary.map(|(index, _)| (index, Vec::new(), false)).collect(),
            fatal: None,
            sheet,
        }
    }

    fn seek(&mut self, span: Range<u64>) {
        self.range = span.start.max(self.sheet.body_start())..span.end;
        self.scanner.seek(self.range.clone());
        (self.first_line, self.fatal) = (OnceCell::new(), None);
    }

    #[inline]
    pub(crate) fn record(&self) -> &Record {
        &self.scanner.record
    }

    #[inline]
    pub(crate) fn cell(&self, column: usize) -> Option<&Cell> {
        self.record().cells.get((*self.slots.get(column)?)?)
    }

    pub(crate) fn bytes(&self, column: usize) -> Option<&[u8]> {
        let found = self.binary.iter().find(|(index, _, valid)| *index == column && *valid);
        found.map(|(_, bytes, _)| bytes.as_slice())
    }

    fn line(&self, source: &dyn Source) -> u64 {
        let count = || lines::line_at(source, self.sheet.0.charset.units, self.range.start);
        self.first_line.get_or_init(count) + self.scanner.lines_before
    }

    #[cold]
    pub(crate) fn locate(&self, source: &dyn Source, error: Error) -> Error {
        error.with_place(format!("{}:{}", self.sheet.0.name, self.line(source)))
    }

    pub(crate) fn can_go_on(&self, error: &Error) -> bool {
        error.kind() == ErrorKind::InvalidData && self.fatal.is_none()
    }

    pub(crate) fn advance(&mut self, source: &dyn Source) -> Result<bool> {
        if let Some(fatal) = &self.fatal {
            return Err(fatal.clone());
        }
        self.next_row(source).map_err(|error| {
            self.scanner.record.cells.clear();
            let error = self.locate(source, error);
            self.fatal = self.scanner.lost.then(|| error.clone());
            error
        })
    }

    /// As `advance`, but past malformed records, for those who only look for evidence.
    pub(crate) fn advance_to_sound_row(&mut self, source: &dyn Source) -> Result<bool> {
        loop {
            match self.advance(source) {
                Err(error) if self.can_go_on(&error) => {}
                outcome => return outcome,
            }
        }
    }

    #[inline]
    fn next_row(&mut self, source: &dyn Source) -> Result<bool> {
        loop {
            let layout = &*self.sheet.0;
            if !self.scanner.begin(source, &layout.charset)? {
                if self.range == (layout.header.span.end..u64::MAX) {
                    layout.charset.read_to_end();
                }
                return Ok(false);
            }
            if layout.format == Format::Csv {
                self.scanner.split(source, &layout.charset, layout.header.syntax)?;
                if is_row(layout, &self.scanner.record)? {
                    break;
                }
            } else if !self.scanner.record.text.trim_start().is_empty() {
                json::split(&mut self.scanner.record, &mut self.keys)?;
                self.match_keys()?;
                break;
            }
        }
        let record = &self.scanner.record;
        for (column, bytes, valid) in &mut self.binary {
            let cell = self.slots[*column].and_then(|at| record.cells.get(at));
            bytes.clear();
            *valid =
                cell.is_some_and(|c| STANDARD.decode_vec(record.content(c).trim(), bytes).is_ok());
        }
        Ok(true)
    }

    fn match_keys(&mut self) -> Result<()> {
        let (record, columns) = (&self.scanner.record, &self.sheet.0.columns);
        let names = self.keys.iter().map(|key| record.content(key));
        if names.clone().eq(&self.key_names) {
            return Ok(());
        }
        // Lines that leave out their NULLs change keys all the time, and mostly spell them exactly.
        let exact = |name: &str| columns.iter().position(|column| column.name == name);
        self.key_names.resize_with(self.keys.len(), String::new);
        self.slots.fill(None);
        let mut all_exact = true;
        for (at, (name, kept)) in names.zip(&mut self.key_names).enumerate() {
            name.clone_into(kept);
            all_exact &= exact(name).is_some_and(|column| self.slots[column].replace(at).is_none());
        }
        if all_exact {
            return Ok(());
        }
        let matching = Matching::new(columns, &self.key_names);
        if let Some(column) = matching.doubled {
            self.key_names.clear();
            self.slots.fill(None);
            return Err(bad(format!("the object has {} twice", excerpt(&columns[column].name))));
        }
        self.slots = matching.slots;
        Ok(())
    }
}

/// Whether a CSV record is a row, or an empty one to pass over.
#[inline]
fn is_row(layout: &Layout, record: &Record) -> Result<bool> {
    let (cells, named) = (&record.cells[..], layout.header.names.len());
    let fits = (named..=layout.header.width).contains(&cells.len());
    if !cells.iter().any(|cell| record.is_filled(cell)) {
        let written = cells.iter().any(|cell| cell.quoted || !cell.content.is_empty());
        return Ok(fits && (layout.keeps_empty_rows || written && layout.keeps_quoted_rows));
    }
    if fits && !cells[named..].iter().any(|cell| record.is_filled(cell)) {
        Ok(true)
    } else {
        Err(layout.ragged(cells.len()))
    }
}

impl Sheet {
    /// A reader that stands before the first row.
    pub fn reader<S: Source>(&self, source: S) -> Reader<S> {
        Reader::new(self.clone(), source)
    }
}
