//! Data goes to standard output, and everything else to standard error.

mod table;

use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};
use std::process::ExitCode;

use mooring::{Error, ErrorKind, Type, Value};
use mooring_sheet::{Column, Settings, Writer};

use self::table::{Table, printable};
use crate::failure::{Failure, Outcome, describe};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    Jsonl,
}

/// The flags of a command that prints rows.
#[derive(clap::Args)]
pub(crate) struct Output {
    /// How to print the rows
    #[arg(long, value_enum, default_value = "table")]
    pub(crate) format: Format,

    /// In CSV, put no apostrophe before text that a spreadsheet would run as a formula
    #[arg(long)]
    verbatim: bool,
}

impl Output {
    /// Starts rows with these column names.
    pub(crate) fn rows(&self, names: &[impl AsRef<str>]) -> Outcome<Rows> {
        let names = names.iter().map(AsRef::as_ref);
        let out = BufWriter::with_capacity(1 << 16, io::stdout());
        let format = match self.format {
            Format::Table => return Ok(Rows { out, form: Form::Table(Table::new(names)) }),
            Format::Csv => mooring_sheet::Format::Csv,
            Format::Jsonl => mooring_sheet::Format::JsonLines,
        };
        let mut settings = Settings::default();
        settings.set_apostrophes(!self.verbatim);
        let mut columns: Vec<Column> = Vec::new();
        for name in names {
            // Of two members with one name, a reader of JSON would keep only the last.
            let taken = |name: &str| columns.iter().any(|column| column.name() == name);
            let (mut own, mut nth) = (name.to_string(), 1);
            while self.format == Format::Jsonl && taken(&own) {
                nth += 1;
                own = format!("{name}_{nth}");
            }
            columns.push(Column::new(own, Type::Text(None), true));
        }
        let (writer, mut pending) =
            (Box::new(Writer::new(format, &settings, &columns)?), Vec::new());
        writer.head(&mut pending)?;
        Ok(Rows { out, form: Form::Lines { writer, pending, json: self.format == Format::Jsonl } })
    }
}

/// Prints rows as they come, in bounded memory.
pub(crate) struct Rows {
    out: BufWriter<Stdout>,
    form: Form,
}

enum Form {
    Table(Table),
    /// The header waits for the first row, so that a query that fails prints nothing.
    Lines {
        writer: Box<Writer>,
        pending: Vec<u8>,
        json: bool,
    },
}

impl Rows {
    /// One value for each column. In JSON Lines a `Value::Json` is embedded as it is.
    pub(crate) fn push<'v>(&mut self, values: impl IntoIterator<Item = &'v Value>) -> Outcome {
        match &mut self.form {
            Form::Table(table) => table.push(values, &mut self.out),
            Form::Lines { writer, pending, .. } => {
                writer.row(values.into_iter().map(Value::as_ref), pending)?;
                self.out.write_all(pending.drain(..).as_slice())
            }
        }
        .map_err(unwritable)
    }

    /// Whether a row may be [any JSON object](Self::push_object), whatever the columns.
    pub(crate) fn takes_objects(&self) -> bool {
        matches!(self.form, Form::Lines { json: true, .. })
    }

    pub(crate) fn push_object(&mut self, json: &str) -> Outcome {
        writeln!(self.out, "{json}").map_err(unwritable)
    }

    pub(crate) fn finish(mut self) -> Outcome {
        let rest = match &mut self.form {
            Form::Table(table) => table.flush(&mut self.out),
            Form::Lines { pending, .. } => self.out.write_all(pending),
        };
        rest.and_then(|()| self.out.flush()).map_err(unwritable)
    }
}

/// Prints data as it is, and ends its last line.
pub(crate) fn print(data: impl Display) -> Outcome {
    let mut text = data.to_string();
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    io::stdout().write_all(text.as_bytes()).map_err(unwritable)
}

/// Tells the user something. A message may quote stored text, which must not steer the terminal.
pub(crate) fn note(message: impl Display) {
    let text: String = message.to_string().lines().map(|line| printable(line) + "\n").collect();
    // There is nowhere left to report that this failed.
    _ = io::stderr().write_all(text.as_bytes());
}

fn unwritable(why: io::Error) -> Failure {
    match why.kind() {
        io::ErrorKind::BrokenPipe => Failure::ClosedPipe,
        _ => Error::new(ErrorKind::Io, format!("cannot write the output: {why}")).into(),
    }
}

impl Failure {
    pub(crate) fn report(self, verbose: bool) -> ExitCode {
        match self {
            Self::Error(error) => note(format_args!("error: {}", describe(&error, verbose))),
            Self::Reported => {}
            Self::Usage(message) => {
                note(format_args!("error: {message}\n\nFor more information, try '--help'."));
                return ExitCode::from(2);
            }
            Self::ClosedPipe => return ExitCode::SUCCESS,
        }
        ExitCode::FAILURE
    }
}
