//! Gathers [`Evidence`] from a file's rows.

use mooring_core::{Result, Type};

use crate::calendar::Moment;
use crate::evidence::{Evidence, Finding};
use crate::number::{self, Mark};
use crate::reader::Cursor;
use crate::settings::Format;
use crate::sheet::Sheet;
use crate::source::Source;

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
            all.take_shown(evidence);
        }
    }
    all.finding()
}
