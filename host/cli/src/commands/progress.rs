//! The progress of `copy`, `verify` and `load`, on standard error if that is a terminal.

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use mooring::transfer::{Progress, Report};

use crate::output::note;

const STEPS: u64 = 1000;

/// Clears its line when it is dropped.
pub(super) struct Meter {
    bar: ProgressBar,
    /// For a class whose size is not known, and for one whose size is.
    styles: [ProgressStyle; 2],
}

impl Meter {
    pub(super) fn new() -> Self {
        let style = |text| {
            ProgressStyle::with_template(text).unwrap_or_else(|_| ProgressStyle::default_bar())
        };
        let styles = ["{spinner} {wide_msg}", "{bar:30} {percent:>3}% {wide_msg}"].map(style);
        Self { bar: ProgressBar::new(STEPS).with_style(styles[0].clone()), styles }
    }

    pub(super) fn show(&self, progress: Progress<'_>) {
        let fraction = progress.fraction();
        self.bar.set_style(self.styles[usize::from(fraction.is_some())].clone());
        self.bar.set_position((fraction.unwrap_or(0.0) * STEPS as f64) as u64);
        let class = progress.class().escape_debug();
        self.bar.set_message(format!("{class}: {} rows", HumanCount(progress.rows())));
    }

    /// Takes the line away while something else is printed.
    pub(super) fn pause<R>(&self, print: impl FnOnce() -> R) -> R {
        self.bar.suspend(print)
    }

    /// Says what was left out, then `summary`, then those of the counts that are not zero.
    pub(super) fn finish(self, report: &Report, summary: &str, counts: &[(u64, &str)]) {
        drop(self);
        report.notes().iter().for_each(|text| note(format_args!("note: {text}")));
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        let rest: String = counts.map(|(count, what)| format!(", {count} {what}")).collect();
        let plural = if report.rows() == 1 { "" } else { "s" };
        note(format_args!("{summary} {} row{plural}{rest}", report.rows()));
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
