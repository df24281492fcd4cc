//! One record as text, cut into cells.
//!
//! The CSV grammar is here, not taken from `csv-core`, which neither tells `""` from an empty cell
//! nor reports a quote that is left open.

use std::ops::Range;

use mooring_core::text::excerpt;
use mooring_core::{Error, ErrorKind, Result};

use crate::charset::Charset;
use crate::lines::Lines;
use crate::source::Source;

/// More cells than any table has. It bounds the memory that a line of delimiters can take.
pub(crate) const MAX_CELLS: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(crate) struct Syntax {
    pub(crate) delimiter: u8,
    /// Whether a space follows each delimiter.
    pub(crate) padded: bool,
}

#[derive(Clone)]
pub(crate) struct Cell {
    /// Where it is in the record, with its quotes.
    pub(crate) raw: Range<usize>,
    /// Where its content is, in the record or among the unescaped text.
    pub(crate) content: Range<usize>,
    pub(crate) quoted: bool,
    pub(crate) escaped: bool,
}

#[derive(Default)]
pub(crate) struct Record {
    /// With its line end.
    pub(crate) text: String,
    pub(crate) cells: Vec<Cell>,
    pub(crate) unescaped: String,
    /// It is one short line of CSV, without a quote or a NUL.
    pub(crate) plain: bool,
}

impl Record {
    #[inline]
    pub(crate) fn content(&self, cell: &Cell) -> &str {
        let home = if cell.escaped { &self.unescaped } else { &self.text };
        home.get(cell.content.clone()).unwrap_or_default()
    }

    pub(crate) fn raw(&self, cell: &Cell) -> &str {
        self.text.get(cell.raw.clone()).unwrap_or_default()
    }

    pub(crate) fn without_line_end(&self) -> &str {
        self.text.trim_end_matches(['\r', '\n'])
    }

    /// Cuts a [plain](Self::plain) line, eight bytes at a time, and says whether it is one.
    #[inline]
    fn split_plain(&mut self, delimiter: u8) -> bool {
        let line = match self.text.as_bytes() {
            [line @ .., b'\r', b'\n'] | [line @ .., b'\r' | b'\n'] | line => line,
        };
        if line.len() >= MAX_CELLS || memchr::memchr2(b'"', 0, line).is_some() {
            return false;
        }
        let mut start = 0;
        let mut cut = |end: usize| {
            let (raw, content) = (start..end, start..end);
            self.cells.push(Cell { raw, content, quoted: false, escaped: false });
            start = end + 1;
        };
        let (words, rest) = line.as_chunks::<8>();
        for (nth, word) in words.iter().enumerate() {
            let mut found = places_of(delimiter, u64::from_le_bytes(*word));
            while found != 0 {
                cut(nth * 8 + found.trailing_zeros() as usize / 8);
                found &= found - 1;
            }
        }
        (line.len() - rest.len()..line.len())
            .filter(|at| line[*at] == delimiter)
            .for_each(&mut cut);
        cut(line.len());
        true
    }

    /// Whether a cell holds more than spaces, or the Ctrl-Z with which DOS ends a file.
    #[inline]
    pub(crate) fn is_filled(&self, cell: &Cell) -> bool {
        !self.content(cell).bytes().all(|byte| matches!(byte, b' ' | b'\t' | 0x1a))
    }
}

/// The top bit of each byte of `word` that equals `byte`.
#[inline]
fn places_of(byte: u8, word: u64) -> u64 {
    const LOW: u64 = u64::MAX / 255 * 0x7f;
    let differences = word ^ u64::from_ne_bytes([byte; 8]);
    !(((differences & LOW) + LOW) | differences | LOW)
}

pub(crate) struct Scanner {
    lines: Lines,
    pub(crate) record: Record,
    pub(crate) start: u64,
    /// How many lines come before the record, from where the scan began.
    pub(crate) lines_before: u64,
    lines_read: u64,
    /// Set by an error after which it is not known where the next record starts.
    pub(crate) lost: bool,
}

impl Scanner {
    pub(crate) fn new(charset: &Charset, start: u64) -> Self {
        let lines = Lines::new(charset.units, start..u64::MAX);
        Self {
            lines,
            record: Record::default(),
            start,
            lines_before: 0,
            lines_read: 0,
            lost: false,
        }
    }

    pub(crate) fn seek(&mut self, span: Range<u64>) {
        (self.start, self.lines_before, self.lines_read, self.lost) = (span.start, 0, 0, false);
        self.lines.seek(span);
    }

    pub(crate) fn end(&self) -> u64 {
        self.lines.offset()
    }

    /// Starts the next record with its first line.
    #[inline]
    pub(crate) fn begin(&mut self, source: &dyn Source, charset: &Charset) -> Result<bool> {
        self.record.text.clear();
        self.record.cells.clear();
        self.record.unescaped.clear();
        (self.start, self.lines_before) = (self.end(), self.lines_read);
        self.add_line(source, charset)
    }

    #[inline]
    fn add_line(&mut self, source: &dyn Source, charset: &Charset) -> Result<bool> {
        let used = (self.end() - self.start) as usize;
        self.lost = true;
        let line = self.lines.next(source, used)?;
        charset.decode(source, line, &mut self.record.text)?;
        self.lost = false;
        self.lines_read += u64::from(!line.is_empty());
        Ok(!line.is_empty())
    }

    /// Cuts the record into CSV cells, taking more lines while a quote is open.
    pub(crate) fn split(
        &mut self,
        source: &dyn Source,
        charset: &Charset,
        syntax: Syntax,
    ) -> Result<()> {
        self.record.plain = !syntax.padded && self.record.split_plain(syntax.delimiter);
        if self.record.plain {
            return Ok(());
        }
        let mut at = 0;
        loop {
            let bytes = self.record.text.as_bytes();
            if syntax.padded && at > 0 {
                let spaces = bytes[at..].iter().take_while(|byte| **byte == b' ').count();
                at += if bytes.get(at + spaces) == Some(&b'"') { spaces } else { spaces.min(1) };
            }
            let cell = if bytes.get(at) == Some(&b'"') {
                self.quoted_cell(source, charset, at)?
            } else {
                let ends = |byte: &u8| *byte == syntax.delimiter || matches!(byte, b'\n' | b'\r');
                let end = bytes[at..].iter().position(ends).map_or(bytes.len(), |n| at + n);
                Cell { raw: at..end, content: at..end, quoted: false, escaped: false }
            };
            at = cell.raw.end + 1;
            let next = self.record.text.as_bytes().get(cell.raw.end).copied();
            match next {
                Some(byte) if byte == syntax.delimiter && self.record.cells.len() < MAX_CELLS => {
                    self.record.cells.push(cell);
                }
                None | Some(b'\n' | b'\r') => {
                    self.record.cells.push(cell);
                    return Ok(());
                }
                Some(_) => return Err(self.malformed(&cell)),
            }
        }
    }

    fn quoted_cell(&mut self, source: &dyn Source, charset: &Charset, open: usize) -> Result<Cell> {
        let (mut at, mut escaped) = (open + 1, false);
        let close = loop {
            let bytes = self.record.text.as_bytes();
            match memchr::memchr(b'"', &bytes[at..]).map(|n| at + n) {
                Some(quote) if bytes.get(quote + 1) == Some(&b'"') => {
                    (at, escaped) = (quote + 2, true);
                }
                Some(quote) => break quote,
                None => {
                    at = bytes.len();
                    if !self.add_line(source, charset)? {
                        self.lost = true;
                        let (number, rest) =
                            (self.record.cells.len() + 1, &self.record.text[open + 1..]);
                        return Err(bad(format!(
                            "the quote that opens cell {number}, before {}, is never closed",
                            excerpt(rest)
                        )));
                    }
                }
            }
        };
        let Record { text, unescaped, .. } = &mut self.record;
        let mut content = open + 1..close;
        if escaped {
            let start = unescaped.len();
            for (index, part) in text[content].split("\"\"").enumerate() {
                unescaped.push_str(if index == 0 { "" } else { "\"" });
                unescaped.push_str(part);
            }
            content = start..unescaped.len();
        }
        let spaces = text.as_bytes()[close + 1..].iter().take_while(|byte| **byte == b' ').count();
        Ok(Cell { raw: open..close + 1 + spaces, content, quoted: true, escaped })
    }

    #[cold]
    fn malformed(&mut self, cell: &Cell) -> Error {
        let (number, rest) = (self.record.cells.len() + 1, &self.record.text[cell.raw.end..]);
        // The record may have swallowed good rows, or may go on in the next line.
        self.lost = self.lines_read > self.lines_before + 1
            || self.record.text.matches('"').count() % 2 == 1;
        if number > MAX_CELLS {
            return bad(format!("the record has more than {MAX_CELLS} cells"));
        }
        bad(format!(
            "cell {number} goes on with {} after its closing quote; close the quote before it, or \
             double a quote that is part of the text",
            excerpt(rest.trim_end())
        ))
    }
}

#[cold]
pub(crate) fn bad(message: String) -> Error {
    Error::new(ErrorKind::InvalidData, message)
}
