//! The apostrophe that keeps a spreadsheet from running text as a formula.
//!
//! The test looks past apostrophes that the text already has, so `'=1` is written `''=1` and the
//! two directions are exact inverses.

pub(crate) fn needs_apostrophe(text: &str) -> bool {
    let start = text.trim_start_matches('\'').trim_start_matches(' ');
    start.starts_with(['=', '+', '-', '@', '\t', '\r', '\n', '＝', '＋', '－', '＠'])
}

pub(crate) fn without_apostrophe(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| needs_apostrophe(rest)).unwrap_or(text)
}
