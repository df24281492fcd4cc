//! Finds the header of a CSV file, and with it the delimiter.

use std::cmp::Reverse;
use std::ops::Range;

use mooring_core::{ErrorKind, Result};

use crate::charset::Charset;
use crate::column::{Column, Matching};
use crate::formula::without_apostrophe;
use crate::record::{Scanner, Syntax};
use crate::settings::{self, Settings};
use crate::source::Source;

pub(crate) const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many records with content are looked at, and how many bytes once there is one.
const RECORDS: usize = 40;
const BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub(crate) struct Header {
    pub(crate) syntax: Syntax,
    /// Without the empty cells at the end.
    pub(crate) names: Vec<String>,
    /// With them.
    pub(crate) width: usize,
    pub(crate) span: Range<u64>,
    pub(crate) line: u64,
    pub(crate) next_line: u64,
    pub(crate) line_end: &'static str,
}

/// The head of the file as one delimiter cuts it.
struct Attempt {
    rows: Vec<Header>,
    failure: Option<mooring_core::Error>,
}

pub(crate) fn line_end(text: &str) -> &'static str {
    ["\r\n", "\r"].into_iter().find(|end| text.ends_with(end)).unwrap_or("\n")
}

/// The record that names the most `columns`; if none names any, the first that looks like a header.
pub(crate) fn find(
    source: &dyn Source,
    name: &str,
    charset: &Charset,
    settings: &Settings,
    columns: &[Column],
) -> Result<Option<Header>> {
    let mut scanner = Scanner::new(charset, charset.start);
    scanner.begin(source, charset).map_err(|error| error.with_place(format!("{name}:1")))?;
    let declared = declared_delimiter(scanner.record.without_line_end());
    let stated = settings.delimiter.or(declared).map(|delimiter| [delimiter]);
    let (start, first_line) = declared.map_or((charset.start, 1), |_| (scanner.end(), 2));

    let mut attempts = Vec::new();
    for delimiter in stated.as_ref().map_or(&DELIMITERS[..], |one| one) {
        let syntax = Syntax { delimiter: *delimiter, padded: true };
        let mut attempt = Attempt { rows: Vec::new(), failure: None };
        scanner.seek(start..u64::MAX);
        while attempt.rows.len() < RECORDS && (attempt.rows.len() < 2 || scanner.end() < BYTES) {
            let outcome = scanner.begin(source, charset).and_then(|more| {
                scanner.split(source, charset, syntax)?;
                Ok(more)
            });
            let line = first_line + scanner.lines_before;
            match outcome.map_err(|error| error.with_place(format!("{name}:{line}"))) {
                Ok(true) => attempt.rows.extend(candidate(&scanner, syntax, line, settings)),
                Ok(false) => break,
                Err(error) if error.kind() != ErrorKind::InvalidData => return Err(error),
                Err(error) => {
                    if attempt.rows.is_empty() {
                        attempt.failure.get_or_insert(error);
                    }
                    if scanner.lost {
                        break;
                    }
                }
            }
        }
        attempts.push(attempt);
        // Further down, a wrong delimiter can find the names inside a cell with line breaks.
        let is_first = |header: &Header| header.line == first_line;
        if let Some(header) = best_match(&attempts, columns, columns.len().max(2)).filter(is_first)
        {
            return Ok(Some(header));
        }
    }
    if let Some(header) = best_match(&attempts, columns, 1) {
        return Ok(Some(header));
    }
    let shapes = attempts.iter().map(|attempt| (attempt, usual_width(&attempt.rows)));
    let best = shapes.min_by_key(|(attempt, (width, count))| {
        // A decimal comma splits every row but the header.
        let agreed = attempt.rows.iter().find(|row| !is_comment(row)).map(|row| row.width);
        Reverse((*width > 1, *count, agreed == Some(*width), attempt.failure.is_none(), *width))
    });
    let Some((attempt, (width, _))) = best else { return Ok(None) };
    // A header that one delimiter cannot read is a single cell to all the others.
    let any_failure = || attempts.iter().find_map(|other| other.failure.as_ref());
    if let Some(failure) = if width > 1 { attempt.failure.as_ref() } else { any_failure() } {
        return Err(failure.clone());
    }
    let index = by_shape(&attempt.rows, width);
    Ok(attempt.rows.get(index..).and_then(with_body_width))
}

/// Excel's `sep=;`, also as Excel saves it again: quoted, or followed by empty cells.
fn declared_delimiter(line: &str) -> Option<u8> {
    let (word, rest) = line.trim_start_matches('"').split_at_checked(4)?;
    let (delimiter, tail) = rest.split_at_checked(1)?;
    let alone = tail.chars().all(|c| c == '"' || c == ' ' || delimiter.starts_with(c));
    settings::delimiter(delimiter).filter(|_| word.eq_ignore_ascii_case("sep=") && alone)
}

fn candidate(scanner: &Scanner, syntax: Syntax, line: u64, settings: &Settings) -> Option<Header> {
    let record = &scanner.record;
    let named = &record.cells[..=record.cells.iter().rposition(|cell| record.is_filled(cell))?];
    let names = named.iter().map(|cell| {
        let name = record.content(cell);
        let name = if cell.quoted { name } else { name.trim() };
        // A long cell is data, and would be copied several times to be compared.
        let name = &name[..name.floor_char_boundary(1024)];
        if settings.apostrophes { without_apostrophe(name) } else { name }.to_owned()
    });
    let padded =
        named.len() > 1 && named.windows(2).all(|pair| pair[1].raw.start > pair[0].raw.end + 1);
    let text = &record.text;
    let lines = text.matches(['\n', '\r']).count() - text.matches("\r\n").count();
    Some(Header {
        syntax: Syntax { padded, ..syntax },
        names: names.collect(),
        width: record.cells.len(),
        span: scanner.start..scanner.end(),
        line,
        next_line: line + lines.max(1) as u64,
        line_end: line_end(text),
    })
}

fn best_match(attempts: &[Attempt], columns: &[Column], at_least: usize) -> Option<Header> {
    let mut best: Option<(_, &[Header])> = None;
    for rows in attempts.iter().map(|attempt| &attempt.rows[..]) {
        let width = usual_width(rows).0;
        for (index, row) in rows.iter().enumerate() {
            let count = Matching::new(columns, &row.names).count();
            // A title can be the name of a column, but is narrower than the table.
            let is_title = row.names.len() == 1 && width > 1;
            // No later row is a better header than one of nothing but names.
            let complete = count == columns.len() || count == row.names.len() && count > 1;
            let rank = if complete { columns.len() } else { count };
            let score = (rank, !is_title, Reverse(row.line), row.names.len());
            // Below rows as full as itself, a stray name is data in a file without a header.
            let is_full = |above: &Header| above.width == row.width && filled(above) >= filled(row);
            let is_data =
                !complete && count * 2 <= filled(row) && rows[..index].iter().any(is_full);
            if count >= at_least && !is_data && best.is_none_or(|(most, _)| score > most) {
                best = Some((score, &rows[index..]));
            }
            if complete && !is_title {
                break;
            }
        }
    }
    with_body_width(best?.1)
}

/// The first of `rows`, widened if all the others end in the same number of empty cells. One such
/// row alone may as well have a stray delimiter.
fn with_body_width(rows: &[Header]) -> Option<Header> {
    let (header, body) = rows.split_first()?;
    let mut header = header.clone();
    if let [first, _, ..] = body
        && body.iter().all(|row| row.width == first.width && row.names.len() <= header.names.len())
    {
        header.width = header.width.max(first.width);
    }
    Some(header)
}

/// The most frequent number of cells, and how many rows have it.
fn usual_width(rows: &[Header]) -> (usize, usize) {
    let count = |width| rows.iter().filter(|row| row.width == width).count();
    let widths =
        rows.iter().filter(|row| !is_comment(row)).map(|row| (count(row.width), row.width));
    widths.max().map_or((0, 0), |(count, width)| (width, count))
}

fn filled(row: &Header) -> usize {
    row.names.iter().filter(|name| !name.is_empty()).count()
}

fn is_comment(row: &Header) -> bool {
    row.names.first().is_some_and(|first| first.starts_with("# ") && first.len() > 2)
        && filled(row) <= 2
}

/// The index of the first row that is no title: a title fills one cell, or leaves most empty.
fn by_shape(rows: &[Header], width: usize) -> usize {
    let fullest = rows.iter().filter(|row| row.width == width).map(filled).max().unwrap_or(0);
    let is_header = |row: &Header| {
        let unnamed_index = row.names.len() == fullest && filled(row) + 1 == fullest;
        !is_comment(row) && (filled(row) * 2 > fullest || unnamed_index)
    };
    rows.iter().position(is_header).unwrap_or(0)
}
