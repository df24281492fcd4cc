//! An opened file: its dialect, and where its columns are.

use std::fmt;
use std::sync::Arc;

use mooring_core::text::{did_you_mean, excerpt};
use mooring_core::{Error, ErrorKind, Result, Type};

use crate::charset::Charset;
use crate::column::{Column, Matching};
use crate::evidence::Evidence;
use crate::header::{self, Header};
use crate::json;
use crate::record::{Scanner, Syntax, bad};
use crate::settings::{Format, Settings, advice};
use crate::source::Source;

/// How much of a file of JSON Lines is looked at for its keys.
const KEYED_LINES: usize = 100;
const KEYED_BYTES: u64 = 1 << 20;

/// What is known about a file. Clones share it, and what their readers find out.
///
/// It holds no file handle. It stays right while rows are appended; open the file again after any
/// other change, and after a CSV file that was empty got its header.
#[derive(Clone)]
pub struct Sheet(pub(crate) Arc<Layout>);

pub(crate) struct Layout {
    pub(crate) name: String,
    pub(crate) format: Format,
    pub(crate) settings: Settings,
    pub(crate) charset: Charset,
    pub(crate) header: Header,
    pub(crate) columns: Vec<Column>,
    /// For each column, its place among the header's names.
    pub(crate) slots: Vec<Option<usize>>,
    pub(crate) evidence: Vec<Evidence>,
    /// Whether a CSV row of empty cells is data, because each of its columns can be NULL.
    pub(crate) keeps_empty_rows: bool,
    /// Whether a CSV row of `""` is data, because each of its columns can be empty or NULL.
    pub(crate) keeps_quoted_rows: bool,
}

impl Sheet {
    /// Reads the head of the file and finds `columns` in it. `name` is for messages. Readers and
    /// writers take a column by its index in `columns`.
    ///
    /// An empty file has no headers and no rows.
    ///
    /// # Errors
    /// `Mapping` if the header lacks a column or has it twice; otherwise as the
    /// [crate](crate) says.
    pub fn open(
        source: &dyn Source,
        name: &str,
        format: Format,
        settings: &Settings,
        columns: &[Column],
    ) -> Result<Self> {
        let charset =
            Charset::sniff(source, settings.encoding).map_err(|error| error.with_place(name))?;
        let found = match format {
            Format::Csv => header::find(source, name, &charset, settings, columns)?,
            Format::JsonLines => None,
        };
        let mut header = found.unwrap_or_else(|| Header {
            syntax: Syntax { delimiter: settings.delimiter.unwrap_or(b','), padded: false },
            names: Vec::new(),
            width: 0,
            span: charset.start..charset.start,
            line: 1,
            next_line: 1,
            line_end: "\n",
        });
        if format == Format::JsonLines {
            collect_keys(source, &charset, &mut header);
        }
        let matching = Matching::new(columns, &header.names);
        if header.width > 0 {
            check(&matching, columns, &header.names)
                .map_err(|error| error.with_place(format!("{name}:{}", header.line)))?;
        }
        let present = || columns.iter().zip(&matching.slots).filter_map(|(c, at)| at.map(|_| c));
        let can_be_empty = |c: &Column| c.nullable || matches!(c.ty, Type::Text(_) | Type::Bytes);
        Ok(Self(Arc::new(Layout {
            name: name.to_owned(),
            format,
            settings: settings.clone(),
            charset,
            header,
            columns: columns.to_vec(),
            evidence: columns.iter().map(|_| Evidence::default()).collect(),
            keeps_empty_rows: matching.count() > 0 && present().all(Column::is_nullable),
            keeps_quoted_rows: matching.count() > 0 && present().all(can_be_empty),
            slots: matching.slots,
        })))
    }

    /// The names in the header; for JSON Lines, the keys of the first lines.
    pub fn headers(&self) -> &[String] {
        &self.0.header.names
    }

    /// Those of the [`headers`](Self::headers) that belong to no column.
    pub fn unmatched(&self) -> impl Iterator<Item = &str> {
        let names = self.headers().iter().enumerate();
        names.filter(|(at, _)| !self.0.slots.contains(&Some(*at))).map(|(_, name)| name.as_str())
    }

    /// Whether rows can hold the column. Only a CSV header can rule that out.
    pub fn has(&self, column: usize) -> bool {
        self.0.slots.get(column).is_some_and(|slot| slot.is_some() || self.0.header.width == 0)
    }

    /// The number of bytes before the first row: byte-order mark, titles and header.
    pub fn body_start(&self) -> u64 {
        self.0.header.span.end
    }
}

impl fmt::Debug for Sheet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sheet").field("name", &self.0.name).finish_non_exhaustive()
    }
}

/// A line that cannot be read is left for the reader to report.
fn collect_keys(source: &dyn Source, charset: &Charset, header: &mut Header) {
    let (mut scanner, mut keys) = (Scanner::new(charset, charset.start), Vec::new());
    let mut seen = std::collections::HashSet::new();
    for index in 0..KEYED_LINES {
        if scanner.end() > KEYED_BYTES || !matches!(scanner.begin(source, charset), Ok(true)) {
            break;
        }
        if index == 0 {
            header.line_end = header::line_end(&scanner.record.text);
        }
        if json::split(&mut scanner.record, &mut keys).is_ok() {
            let names = keys.iter().map(|key| scanner.record.content(key).to_owned());
            header.names.extend(names.filter(|name| seen.insert(name.clone())));
        }
    }
}

fn check(matching: &Matching, columns: &[Column], names: &[String]) -> Result<()> {
    let wrong = |column: &Column, message: String| {
        Err(Error::new(ErrorKind::Mapping, message).with_attribute(&column.name))
    };
    if let Some(column) = matching.doubled.map(|index| &columns[index]) {
        return wrong(column, format!("the header has column {} twice", excerpt(&column.name)));
    }
    if let Some(column) = columns.first().filter(|_| matching.count() == 0) {
        let wanted: Vec<_> = columns.iter().take(8).map(Column::name).collect();
        let message = format!(
            "no header names any of the columns {}; the table starts with {}. Add a header, or \
             if the cells are not told apart, {}",
            wanted.join(", "),
            excerpt(&names.join(", ")),
            advice("delimiter", "what stands between them")
        );
        return wrong(column, message);
    }
    let mut slots = columns.iter().zip(&matching.slots);
    match slots.find(|(column, slot)| slot.is_none() && !column.optional) {
        None => Ok(()),
        Some((column, _)) => {
            let spare = (0..names.len()).filter(|at| !matching.slots.contains(&Some(*at)));
            let spare: Vec<_> = spare.map(|at| &names[at]).collect();
            let hint =
                if spare.is_empty() { String::new() } else { did_you_mean(&column.name, spare) };
            wrong(column, format!("the header has no column {}{hint}", excerpt(&column.name)))
        }
    }
}

impl Layout {
    /// Refuses a CSV record with too few or too many cells.
    #[cold]
    pub(crate) fn ragged(&self, cells: usize) -> Error {
        let (named, delimiter) =
            (self.header.names.len(), char::from(self.header.syntax.delimiter));
        let count = if cells == 1 { "1 cell".to_owned() } else { format!("{cells} cells") };
        let hint = if cells > named {
            format!("; text with a {delimiter:?} needs quotes")
        } else {
            String::new()
        };
        bad(format!("the row has {count}, but the header has {named}{hint}"))
    }
}
