//! Rows in aligned columns, for people.

use std::io::{self, Write};

use mooring::Value;
use unicode_width::UnicodeWidthStr;

/// The widths come from the rows that fit in this many bytes, so that a table of any length streams.
const MEASURED_BYTES: usize = 4 << 20;
/// A longer value is printed whole, but does not widen its column.
const WIDEST: usize = 80;

pub(super) struct Table {
    columns: Vec<Column>,
    /// The header and the rows that wait for the widths to be settled.
    held: Vec<Vec<String>>,
    held_bytes: usize,
}

struct Column {
    width: usize,
    numeric: bool,
}

impl Table {
    pub(super) fn new<'n>(names: impl Iterator<Item = &'n str>) -> Self {
        let header: Vec<_> = names.map(printable).collect();
        let column = |name: &String| Column { width: name.width().max(1), numeric: false };
        Self { columns: header.iter().map(column).collect(), held: vec![header], held_bytes: 0 }
    }

    pub(super) fn push<'v>(
        &mut self,
        values: impl IntoIterator<Item = &'v Value>,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let measuring = !self.held.is_empty();
        let mut cells = Vec::with_capacity(self.columns.len());
        for (value, column) in values.into_iter().zip(&mut self.columns) {
            let cell = printable(&value.to_string());
            if measuring {
                column.width = column.width.max(cell.width().min(WIDEST));
                column.numeric |=
                    matches!(value, Value::Int(_) | Value::Float(_) | Value::Decimal(_));
                self.held_bytes += cell.len() + size_of::<String>();
            }
            cells.push(cell);
        }
        if !measuring {
            return self.line(&cells, out);
        }
        self.held.push(cells);
        if self.held_bytes > MEASURED_BYTES { self.flush(out) } else { Ok(()) }
    }

    pub(super) fn flush(&mut self, out: &mut impl Write) -> io::Result<()> {
        let mut held = std::mem::take(&mut self.held);
        if !held.is_empty() {
            held.insert(1, self.columns.iter().map(|column| "-".repeat(column.width)).collect());
        }
        held.iter().try_for_each(|cells| self.line(cells, out))
    }

    fn line(&self, cells: &[String], out: &mut impl Write) -> io::Result<()> {
        // Spaces are owed until something follows them, so that no line ends in padding.
        let mut owed = 0;
        for (cell, column) in cells.iter().zip(&self.columns) {
            let padding = column.width.saturating_sub(cell.width());
            let (before, after) = if column.numeric { (padding, 0) } else { (0, padding) };
            owed += before;
            if !cell.is_empty() {
                write!(out, "{}{cell}", " ".repeat(std::mem::take(&mut owed)))?;
            }
            owed += after + 2;
        }
        writeln!(out)
    }
}

/// The text with an escape for each character that would move the cursor, steer the terminal or
/// reorder the line.
pub(super) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}
