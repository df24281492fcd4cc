//! Settles a cell that has two readings, such as `01/02/2024` or `1,234`, by the rest of its column.
//!
//! Cells with one reading leave a mark as they are read. Only when a cell with two comes first is
//! the file searched, and only as far as the first cell that tells.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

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

    /// Takes what the cells of another column have shown.
    pub(crate) fn take_shown(&self, other: &Self) {
        self.0.fetch_or(other.0.load(Relaxed) & (shown(true) | shown(false)), Relaxed);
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
