//! `mooring verify`

use mooring::transfer::{Difference, Verifier};
use mooring::{Broker, Error, ErrorKind, Record, Type, Value};
use mooring_sheet::{Column, Format, Settings, Writer};

use super::progress::Meter;
use crate::failure::{Failure, Outcome};
use crate::globals::Globals;
use crate::output::{Output, Rows};

/// Compare two mechanisms value by value; exit with 1 if they differ
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring verify main prod --format jsonl")]
pub(crate) struct Arguments {
    /// The mechanism whose values are shown as `left`
    left: String,

    /// The mechanism whose values are shown as `right`
    right: String,

    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let (broker, meter) = (Broker::new(globals.config()?)?, Meter::new());
        let (mut rows, mut failure) = (None, None);
        let verifier = Verifier::new(&broker, &self.left, &self.right);
        let outcome = verifier.on_progress(|progress| meter.show(progress)).run(|difference| {
            meter.pause(|| self.print(&mut rows, &difference)).map_err(|why| {
                failure = Some(why);
                Error::new(ErrorKind::Io, "the output failed")
            })
        });
        let printed =
            failure.map_or_else(|| meter.pause(|| rows.map_or(Ok(()), Rows::finish)), Err);
        // The sides differ, even if nobody reads on.
        printed.map_err(|why| {
            if matches!(why, Failure::ClosedPipe) { Failure::Reported } else { why }
        })?;
        let report = outcome?;
        let found = report.differences();
        meter.finish(
            &report,
            "compared",
            &[(found, if found == 1 { "difference" } else { "differences" })],
        );
        if found == 0 { Ok(()) } else { Err(Failure::Reported) }
    }

    fn print(&self, rows: &mut Option<Rows>, difference: &Difference) -> Outcome {
        let rows = match rows {
            Some(rows) => rows,
            None => {
                rows.insert(self.output.rows(&["class", "key", "attribute", "left", "right"])?)
            }
        };
        let side = |row: Option<&Record>| match (row, difference.attribute()) {
            (Some(row), Some(name)) => Ok(row.value(name).cloned().unwrap_or_default()),
            (Some(row), None) => object(row.values().collect()).map(Value::Json),
            (None, _) => Ok(Value::Null),
        };
        let key = difference.key().iter().map(json).collect::<Result<Vec<_>, _>>()?;
        rows.push(&[
            difference.class().into(),
            Value::Json(format!("[{}]", key.join(","))),
            difference.attribute().into(),
            side(difference.left())?,
            side(difference.right())?,
        ])
    }
}

/// The values as `find --format jsonl` prints a row.
fn object(values: Vec<(&str, &Value)>) -> mooring::Result<String> {
    let columns: Vec<_> =
        values.iter().map(|(name, _)| Column::new(*name, Type::Text(None), true)).collect();
    let (writer, mut line) =
        (Writer::new(Format::JsonLines, &Settings::default(), &columns)?, Vec::new());
    writer.row(values.iter().map(|(_, value)| value.as_ref()), &mut line)?;
    Ok(String::from_utf8_lossy(&line).trim_end().into())
}

fn json(value: &Value) -> mooring::Result<String> {
    let object = object(vec![("value", value)])?;
    let member = object.split_once(':').and_then(|(_, rest)| rest.strip_suffix('}'));
    Ok(member.unwrap_or("null").trim().into())
}
