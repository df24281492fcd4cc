//! Settles a cell that has two readings, such as `01/02/2024` or `1,234`, by the rest of its column.
//!
//! Cells with one reading leave a mark as they are read. Only when a cell with two comes first is
//! the file searched, and only as far as the first cell that tells.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use mooring_core::{Result, Type};

use crate::calendar::Moment;
use crate::number::{self, Mark};
use crate::reader::Cursor;
use crate::settings::Format;
use crate::sheet::Sheet;
use crate::source::Source;

/// What a column has shown about one question: for dates, "is the day first?", and for numbers,
/// "is the decimal mark a comma?".
#[derive(Default)]
pub(crate) struct Evidence(AtomicU8);

const fn shown(answer: bool) -> u8 {
    1 << answer as u8
}

const fn relied_on(answer: bool) -> u8 {
    4 << answer as u8
}

pub(crate) enum Finding {
    Answer(bool),
    Nothing,
    Contradiction,
}

impl Evidence {
    /// Takes what a cell shows. False if an ambiguous cell was read the other way.
    #[inline]
    pub(crate) fn note(&self, answer: bool) -> bool {
        let marks = self.0.load(Relaxed);
        if marks & shown(answer) == 0 {
            self.0.fetch_or(shown(answer), Relaxed);
        }
        marks & relied_on(!answer) == 0
    }

    /// Records that an ambiguous cell was read this way.
    pub(crate) fn rely_on(&self, answer: bool) {
        self.0.fetch_or(relied_on(answer), Relaxed);
    }

    pub(crate) fn finding(&self) -> Finding {
        let marks = self.0.load(Relaxed);
        match [true, false].map(|answer| marks & (shown(answer) | relied_on(answer)) != 0) {
            [true, true] => Finding::Contradiction,
            [false, false] => Finding::Nothing,
            [answer, _] => Finding::Answer(answer),
        }
    }
}

/// What the column shows, searching the file if it has shown nothing yet.
pub(crate) fn search(sheet: &Sheet, source: &dyn Source, column: usize) -> Result<Finding> {
    let layout = &*sheet.0;
    let open = || matches!(layout.evidence[column].finding(), Finding::Nothing);
    if open() {
        let mut cursor = Cursor::new(sheet.clone());
        while open() && cursor.advance_to_sound_row(source)? {
            note_row(&cursor);
        }
    }
    Ok(layout.evidence[column].finding())
}

/// Takes what each cell of the row shows.
pub(crate) fn note_row(cursor: &Cursor) {
    let layout = &*cursor.sheet.0;
    for (index, (column, evidence)) in layout.columns.iter().zip(&layout.evidence).enumerate() {
        let Some(cell) = cursor.cell(index) else { continue };
        let text = cursor.record().content(cell).trim();
        let answer = match column.ty {
            Type::Date | Type::DateTime | Type::Timestamp => {
                Moment::parse(text).and_then(|moment| moment.shows_day_first())
            }
            ty if ty.is_numeric() && (cell.quoted || layout.format == Format::Csv) => {
                match number::mark(text) {
                    Mark::Comma(comma) => number::plain(text, comma).map(|_| comma),
                    _ => None,
                }
            }
            _ => None,
        };
        if let Some(answer) = answer {
            evidence.note(answer);
        }
    }
}

/// The decimal mark that the numeric columns have shown, taken together: one program wrote them all.
pub(crate) fn of_all_numbers(sheet: &Sheet) -> Finding {
    let (all, layout) = (Evidence::default(), &*sheet.0);
    for (column, evidence) in layout.columns.iter().zip(&layout.evidence) {
        if column.ty.is_numeric() {
            all.0.fetch_or(evidence.0.load(Relaxed) & (shown(true) | shown(false)), Relaxed);
        }
    }
    all.finding()
}
