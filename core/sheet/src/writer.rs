//! Makes the bytes of headers and rows.

use encoding_rs::{Encoding, UTF_8};
use mooring_core::text::excerpt;
use mooring_core::{Error, ErrorKind, Result, ValueRef};

use crate::charset::{self, encode};
use crate::column::Column;
use crate::formula::needs_apostrophe;
use crate::header::DELIMITERS;
use crate::json;
use crate::lines::{MAX_RECORD, Units};
use crate::reader::Reader;
use crate::record::Record;
use crate::settings::{Format, Settings};
use crate::sheet::Sheet;
use crate::source::{Source, fill};
use crate::style::Style;

/// Appends rows to a buffer, in the dialect of a new file or of [an existing one](Sheet::writer).
/// A call that fails leaves the buffer as it was.
///
/// ```
/// use mooring_core::{Type, ValueRef};
/// use mooring_sheet::{Column, Format, Settings, Writer};
///
/// let columns = ["a", "b", "c"].map(|name| Column::new(name, Type::Text(None), true));
/// let writer = Writer::new(Format::Csv, &Settings::default(), &columns)?;
/// let mut out = Vec::new();
/// writer.head(&mut out)?;
/// writer.row([ValueRef::Text("x,y"), ValueRef::Text(""), ValueRef::Null], &mut out)?;
/// assert_eq!(out, b"a,b,c\n\"x,y\",\"\",\n");
/// # Ok::<(), mooring_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Writer {
    format: Format,
    settings: Settings,
    encoding: &'static Encoding,
    delimiter: u8,
    padded: bool,
    line_end: &'static str,
    /// The bytes before the header: byte-order mark and titles.
    preamble: Vec<u8>,
    /// Each column's name in the file, and its style.
    columns: Vec<(String, Style)>,
    /// Each cell of a CSV row: its header, and its column if it has one.
    cells: Vec<(String, Option<usize>)>,
    /// Whether the cells are just the columns, in their order.
    in_order: bool,
}

impl Writer {
    /// A writer for a new file: UTF-8, commas, LF and ISO 8601, unless `settings` say otherwise.
    ///
    /// # Errors
    /// `Mapping` if a CSV file would have no columns.
    pub fn new(format: Format, settings: &Settings, columns: &[Column]) -> Result<Self> {
        if columns.is_empty() && format == Format::Csv {
            return Err(Error::new(ErrorKind::Mapping, "a CSV file needs a column"));
        }
        let encoding = settings.encoding.unwrap_or(UTF_8);
        let mut preamble = Vec::new();
        if charset::units(encoding) != Units::Bytes {
            preamble.extend_from_slice("\u{feff}".as_bytes());
            encode(encoding, &mut preamble, 0)?;
        }
        Ok(Self { preamble, ..Self::blank(format, settings, encoding) }.with_columns(columns))
    }

    fn blank(format: Format, settings: &Settings, encoding: &'static Encoding) -> Self {
        Self {
            format,
            settings: settings.clone(),
            encoding,
            delimiter: settings.delimiter.unwrap_or(b','),
            padded: false,
            line_end: "\n",
            preamble: Vec::new(),
            columns: Vec::new(),
            cells: Vec::new(),
            in_order: true,
        }
    }

    pub(crate) fn matching(sheet: &Sheet, source: &dyn Source) -> Result<Self> {
        let (layout, header) = (&*sheet.0, &sheet.0.header);
        let mut preamble = vec![0; header.span.start as usize];
        fill(source, 0, &mut preamble)?;
        let mut writer = Self {
            delimiter: header.syntax.delimiter,
            padded: header.syntax.padded,
            line_end: header.line_end,
            preamble,
            ..Self::blank(layout.format, &layout.settings, layout.charset.settle(source)?)
        }
        .with_columns(&layout.columns);
        for ((name, _), slot) in writer.columns.iter_mut().zip(&layout.slots) {
            slot.iter().for_each(|at| name.clone_from(&header.names[*at]));
        }
        if header.width > 0 {
            let styles = Style::of_columns(sheet, source)?;
            writer.columns.iter_mut().zip(styles).for_each(|(column, style)| column.1 = style);
            let name = |at| header.names.get(at).cloned().unwrap_or_default();
            let column = |at| layout.slots.iter().position(|slot| *slot == Some(at));
            writer.cells = (0..header.width).map(|at| (name(at), column(at))).collect();
            let order = writer.cells.iter().map(|(_, column)| *column);
            writer.in_order = order.eq((0..layout.columns.len()).map(Some));
        }
        Ok(writer)
    }

    /// The same dialect and titles over other columns.
    pub(crate) fn with_columns(&self, columns: &[Column]) -> Self {
        let style = |name: &str| match self.columns.iter().find(|(known, _)| known == name) {
            Some((_, style)) => style.clone(),
            None => Style::new(&self.settings, self.delimiter),
        };
        Self {
            columns: columns.iter().map(|c| (c.name.clone(), style(&c.name))).collect(),
            cells: columns
                .iter()
                .zip(0..)
                .map(|(c, index)| (c.name.clone(), Some(index)))
                .collect(),
            in_order: true,
            ..self.clone()
        }
    }

    /// Appends all that comes before the first row.
    ///
    /// # Errors
    /// `InvalidValue` if the encoding lacks a character.
    pub fn head(&self, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.extend_from_slice(&self.preamble);
        self.header(out).inspect_err(|_| out.truncate(start))
    }

    fn header(&self, out: &mut Vec<u8>) -> Result<()> {
        if self.format != Format::Csv {
            return Ok(());
        }
        self.record(out, self.line_end, |out| {
            for (at, (name, _)) in self.cells.iter().enumerate() {
                self.separate(at, out);
                self.name(name, out)?;
            }
            Ok(())
        })
    }

    /// Appends what a file of `length` bytes needs before one more row: its head if it is empty, a
    /// line end if its last line has none.
    ///
    /// # Errors
    /// `Io` if the end of the file cannot be read.
    pub fn before_append(&self, source: &dyn Source, length: u64, out: &mut Vec<u8>) -> Result<()> {
        let units = charset::units(self.encoding);
        if length == 0 {
            return self.head(out);
        }
        if length == self.preamble.len() as u64 {
            return self.header(out);
        }
        let last = &mut [0; 2][..units.size()];
        fill(source, length.saturating_sub(last.len() as u64), last)?;
        match units.first(last) {
            Some(10) => Ok(()),
            // After a lone CR, an empty row's LF would be taken for the rest of a CRLF.
            Some(13) if self.line_end != "\n" => Ok(()),
            _ => self.record(out, self.line_end, |_| Ok(())),
        }
    }

    /// Appends a row from one value for each column. Cells of no column stay empty.
    ///
    /// # Errors
    /// `InvalidValue` if the encoding lacks a character or the record is over 64 MiB, and `Mapping`
    /// for a value whose column the header lacks.
    pub fn row<'v>(
        &self,
        values: impl IntoIterator<Item = ValueRef<'v>>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let values = values.into_iter().chain(std::iter::repeat(ValueRef::Null));
        let values = values.take(self.columns.len()).enumerate();
        self.record(out, self.line_end, |out| {
            if self.format == Format::JsonLines {
                out.push(b'{');
                for (column, value) in values {
                    self.json_member(column, value, column > 0, out)?;
                }
                out.push(b'}');
            } else if self.in_order {
                for (column, value) in values {
                    self.separate(column, out);
                    self.value(column, value, out)?;
                }
            } else {
                let values: Vec<_> = values.collect();
                values.iter().try_for_each(|(column, value)| self.check_place(*column, *value))?;
                for (at, (_, column)) in self.cells.iter().enumerate() {
                    self.separate(at, out);
                    column.map_or(Ok(()), |column| self.value(column, values[column].1, out))?;
                }
            }
            Ok(())
        })
    }

    /// Appends the reader's record with new values in some columns. Everything else keeps its
    /// bytes: other cells and keys, values that stay the same, spaces and the line end.
    ///
    /// # Errors
    /// As [`row`](Self::row).
    pub fn rewrite<'v, S: Source>(
        &self,
        reader: &Reader<S>,
        changes: impl IntoIterator<Item = (usize, ValueRef<'v>)>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (cursor, text) = (&reader.cursor, reader.raw());
        let mut changes: Vec<_> = changes.into_iter().collect();
        let place = |column: usize| cursor.cell(column).map(|cell| cell.raw.clone());
        // Of two changes to one column the later counts, and keys that are new come last.
        changes.reverse();
        changes
            .sort_by_key(|(column, _)| (place(*column).map_or(usize::MAX, |at| at.start), *column));
        changes.dedup_by_key(|(column, _)| *column);
        changes.retain(|(column, value)| !reader.value(*column).is_ok_and(|old| old == *value));
        self.record(out, self.line_end_of(cursor.record()), |out| {
            let (mut copied, mut has_keys) = (0, !cursor.record().cells.is_empty());
            for (column, value) in changes {
                let close = text.rfind('}').unwrap_or(text.len());
                let raw = match place(column) {
                    Some(raw) => raw,
                    None if self.format == Format::JsonLines => close..close,
                    None => {
                        self.check_place(column, value)?;
                        continue;
                    }
                };
                out.extend_from_slice(text.get(copied..raw.start).unwrap_or_default().as_bytes());
                copied = raw.end;
                if place(column).is_some() {
                    self.value(column, value, out)?;
                } else {
                    self.json_member(column, value, std::mem::replace(&mut has_keys, true), out)?;
                }
            }
            out.extend_from_slice(text.get(copied..).unwrap_or_default().as_bytes());
            Ok(())
        })
    }

    /// Ends, encodes and measures the UTF-8 that `write` appends.
    pub(crate) fn record(
        &self,
        out: &mut Vec<u8>,
        line_end: &str,
        write: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let start = out.len();
        let outcome = write(out).and_then(|()| {
            out.extend_from_slice(line_end.as_bytes());
            encode(self.encoding, out, start)?;
            let size = out.len() - start - line_end.len() * charset::units(self.encoding).size();
            if size > MAX_RECORD {
                return Err(invalid(format!(
                    "a record of {size} bytes is over the limit of 64 MiB"
                )));
            }
            Ok(())
        });
        outcome.inspect_err(|_| out.truncate(start))
    }

    /// The record's own line end, or the file's if it has none.
    pub(crate) fn line_end_of<'a>(&self, record: &'a Record) -> &'a str {
        let own = &record.text[record.without_line_end().len()..];
        if own.is_empty() { self.line_end } else { own }
    }

    /// Appends a header cell or a key.
    pub(crate) fn name(&self, name: &str, out: &mut Vec<u8>) -> Result<()> {
        if self.format == Format::JsonLines {
            return json::write(ValueRef::Text(name), out).map_err(|why| invalid(why.to_string()));
        }
        // Unquoted, these would make a reader take the file for another dialect.
        let misleads =
            name.bytes().any(|byte| DELIMITERS.contains(&byte)) || name.starts_with('\u{feff}');
        if !name.is_empty() {
            self.csv_text(name, misleads, out);
        }
        Ok(())
    }

    fn column(&self, column: usize) -> Result<&(String, Style)> {
        let missing = || Error::new(ErrorKind::Mapping, format!("there is no column {column}"));
        self.columns.get(column).ok_or_else(missing)
    }

    fn check_place(&self, column: usize, value: ValueRef<'_>) -> Result<()> {
        let name = &self.column(column)?.0;
        if value.is_null() || self.cells.iter().any(|(_, has)| *has == Some(column)) {
            return Ok(());
        }
        let message = format!("the header has no column {}", excerpt(name));
        Err(Error::new(ErrorKind::Mapping, message).with_attribute(name))
    }

    pub(crate) fn separate(&self, at: usize, out: &mut Vec<u8>) {
        if at > 0 {
            out.push(self.delimiter);
            out.extend(self.padded.then_some(b' '));
        }
    }

    pub(crate) fn value(
        &self,
        column: usize,
        value: ValueRef<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (name, style) = self.column(column)?;
        let start = out.len();
        let written = match value {
            ValueRef::Float(number) if !number.is_finite() => {
                return Err(invalid(format!("{number} cannot be stored")).with_attribute(name));
            }
            _ if self.format == Format::JsonLines => json::write(value, out),
            ValueRef::Null => Ok(()),
            ValueRef::Text(text) | ValueRef::Json(text) => {
                self.csv_text(text, false, out);
                Ok(())
            }
            _ => style.write(value, out).map(|()| {
                if out.len() == start || out[start..].contains(&self.delimiter) {
                    out.insert(start, b'"');
                    out.push(b'"');
                }
            }),
        };
        written.map_err(|why| invalid(why.to_string()).with_attribute(name))
    }

    fn csv_text(&self, text: &str, force_quotes: bool, out: &mut Vec<u8>) {
        let special = |byte: u8| byte == self.delimiter || matches!(byte, b'"' | b'\r' | b'\n');
        // Without quotes, other readers trim such text, and a row of nothing else looks empty.
        let loose = |c: char| c.is_whitespace() || c == '\x1a';
        let quoted = force_quotes
            || text.chars().next().is_none_or(loose)
            || text.ends_with(loose)
            || text.bytes().any(special);
        out.extend(quoted.then_some(b'"'));
        out.extend((self.settings.apostrophes && needs_apostrophe(text)).then_some(b'\''));
        if !quoted {
            return out.extend_from_slice(text.as_bytes());
        }
        for part in text.split_inclusive('"') {
            out.extend_from_slice(part.as_bytes());
            out.extend(part.ends_with('"').then_some(b'"'));
        }
        out.push(b'"');
    }

    pub(crate) fn json_member(
        &self,
        column: usize,
        value: ValueRef<'_>,
        follows: bool,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        out.extend(follows.then_some(b','));
        self.name(&self.column(column)?.0, out)?;
        out.push(b':');
        self.value(column, value, out)
    }
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidValue, message)
}

impl Sheet {
    /// A writer of rows in this file's dialect. It reads the first rows for their spelling, and the
    /// whole file if they leave its encoding, a decimal mark or a date order open.
    ///
    /// # Errors
    /// As the [crate](crate) says.
    pub fn writer(&self, source: &dyn Source) -> Result<Writer> {
        Writer::matching(self, source).map_err(|error| error.with_place(&self.0.name))
    }
}
