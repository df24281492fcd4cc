//! `mooring load`

use std::path::PathBuf;

use mooring::transfer::Loader;

use super::progress::Meter;
use crate::failure::{Failure, Outcome, describe};
use crate::globals::Globals;
use crate::output::note;

/// Store the rows of a CSV or JSON Lines file, all of them or none
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring load Invoice invoices.csv
  mooring load Invoice invoices.csv --upsert --date-order dmy --rejects bad.csv")]
pub(crate) struct Arguments {
    /// The class of the rows
    class: String,

    /// A .csv or .jsonl file, or - for standard input
    file: PathBuf,

    /// Update the objects whose keys are already stored
    #[arg(long)]
    upsert: bool,

    /// Store the good rows, and write the bad ones to this file
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,

    /// Pass over columns that are no attribute of the class
    #[arg(long)]
    skip_unknown: bool,

    /// In CSV, keep the apostrophe before text that a spreadsheet would run as a formula
    #[arg(long)]
    verbatim: bool,

    /// The file's format, if its name does not tell
    #[arg(long, value_parser = ["csv", "jsonl"])]
    format: Option<String>,

    /// Such as utf-16le or windows-1252 [default: detected]
    #[arg(long)]
    encoding: Option<String>,

    /// tab, or one punctuation mark [default: detected]
    #[arg(long)]
    delimiter: Option<String>,

    /// dmy or mdy, for dates such as 01/02/2024 [default: detected]
    #[arg(long, value_name = "ORDER")]
    date_order: Option<String>,

    /// point or comma, for numbers such as 1,234 [default: detected]
    #[arg(long, value_name = "MARK")]
    decimal_mark: Option<String>,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let (broker, meter) = (globals.broker()?, Meter::new());
        let mut loader = match self.file.as_os_str() == "-" {
            true => Loader::from_reader(&broker, &self.class, "standard input", std::io::stdin()),
            false => Loader::new(&broker, &self.class, &self.file),
        };
        for (name, value) in [
            ("format", &self.format),
            ("encoding", &self.encoding),
            ("delimiter", &self.delimiter),
            ("date_order", &self.date_order),
            ("decimal_mark", &self.decimal_mark),
        ] {
            if let Some(value) = value {
                loader =
                    loader.setting(name, value).map_err(|why| Failure::Usage(why.to_string()))?;
            }
        }
        if let Some(file) = &self.rejects {
            loader = loader.rejects(file, |why| {
                meter.pause(|| note(format_args!("rejected: {}", describe(why, globals.verbose))));
            });
        }
        let loader =
            loader.upsert(self.upsert).verbatim(self.verbatim).skip_unknown(self.skip_unknown);
        let report = loader.on_progress(|progress| meter.show(progress)).run()?;
        let counts = [
            (report.updated(), "updated"),
            (report.kept(), "unchanged"),
            (report.rejected(), "rejected"),
        ];
        meter.finish(&report, "inserted", &counts);
        Ok(())
    }
}
