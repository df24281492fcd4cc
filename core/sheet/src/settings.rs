//! What a user can say about a file.

use std::path::Path;
use std::str::FromStr;

use encoding_rs::Encoding;
use mooring_core::text::{did_you_mean, excerpt};
use mooring_core::{Error, ErrorKind, Result};

/// The kind of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Delimited text under a header.
    Csv,
    /// One JSON object a line.
    JsonLines,
}

impl Format {
    /// The format that the extension stands for, in any letter case: `csv`, `tsv`, `tab` and `txt`,
    /// or `jsonl` and `ndjson`.
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "csv" | "tsv" | "tab" | "txt" => Some(Self::Csv),
            "jsonl" | "ndjson" => Some(Self::JsonLines),
            _ => None,
        }
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "csv" => Ok(Self::Csv),
            "jsonl" => Ok(Self::JsonLines),
            _ => Err(refuse("format", name, "csv or jsonl")),
        }
    }
}

/// Settles what a file leaves ambiguous. By default everything is detected.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) delimiter: Option<u8>,
    pub(crate) day_first: Option<bool>,
    pub(crate) decimal_comma: Option<bool>,
    pub(crate) apostrophes: bool,
}

impl Settings {
    /// The names that [`set`](Self::set) takes. Messages offer each as an option of this name and
    /// as a flag, such as `--date-order`.
    pub const NAMES: &'static [&'static str] =
        &["encoding", "delimiter", "date_order", "decimal_mark"];

    /// Takes one setting as a user typed it.
    ///
    /// # Errors
    /// `Config`, with what the setting accepts.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let word = value.to_ascii_lowercase();
        match (name, word.as_str()) {
            ("encoding", _) => {
                let known = "a name such as utf-8, utf-16le, windows-1252 or shift_jis";
                self.encoding = Some(encoding(&word).ok_or_else(|| refuse(name, value, known))?);
            }
            ("delimiter", "tab" | "\\t") => self.delimiter = Some(b'\t'),
            ("delimiter", "comma") => self.delimiter = Some(b','),
            ("delimiter", "semicolon") => self.delimiter = Some(b';'),
            ("delimiter", _) => {
                let known = "tab or one punctuation mark other than a quote";
                self.delimiter = Some(delimiter(value).ok_or_else(|| refuse(name, value, known))?);
            }
            ("date_order", "dmy" | "day-first") => self.day_first = Some(true),
            ("date_order", "mdy" | "month-first") => self.day_first = Some(false),
            ("date_order", _) => return Err(refuse(name, value, "dmy or mdy")),
            ("decimal_mark", "," | "comma") => self.decimal_comma = Some(true),
            ("decimal_mark", "." | "point" | "dot") => self.decimal_comma = Some(false),
            ("decimal_mark", _) => return Err(refuse(name, value, "point or comma")),
            _ => {
                let hint = did_you_mean(name, Self::NAMES);
                let message = format!("{} is not a setting{hint}", excerpt(name));
                return Err(Error::new(ErrorKind::Config, message));
            }
        }
        Ok(())
    }

    /// Whether, in CSV, text that a spreadsheet would run as a formula gets an apostrophe when it is
    /// written and loses it when it is read. Off by default.
    pub fn set_apostrophes(&mut self, on: bool) {
        self.apostrophes = on;
    }
}

fn encoding(label: &str) -> Option<&'static Encoding> {
    let label = match label {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "cp874" => "windows-874",
        "latin-1" => "latin1",
        "utf16" => "utf-16",
        "utf-8-sig" => "utf-8",
        other => other,
    };
    // ISO-2022-JP keeps state from line to line, so a record could not be read by itself.
    Encoding::for_label_no_replacement(label.as_bytes())
        .filter(|encoding| *encoding != encoding_rs::ISO_2022_JP)
}

/// The byte that `text` names, if it can stand between cells.
pub(crate) fn delimiter(text: &str) -> Option<u8> {
    match *text.as_bytes() {
        [b'"' | b'\''] => None,
        [byte] if byte == b'\t' || byte.is_ascii_punctuation() => Some(byte),
        _ => None,
    }
}

fn refuse(name: &str, value: &str, known: &str) -> Error {
    Error::new(ErrorKind::Config, format!("{name} must be {known}, not {}", excerpt(value)))
}

/// The end of a message that points to a setting, for the command line and a config alike.
pub(crate) fn advice(name: &str, values: &str) -> String {
    format!("set --{} (in a config: {name}) to {values}", name.replace('_', "-"))
}
