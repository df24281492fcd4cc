//! What `sql` and `call` share: values from the command line, and printing result sets.

use mooring::{Results, Type, Value};

use crate::failure::Outcome;
use crate::output::{Format, Output, print};

/// `null:`, `TYPE:VALUE`, or else text. No type is guessed, so `00420` stays what it is.
pub(crate) fn value(argument: &str) -> mooring::Result<Value> {
    if argument == "null:" {
        return Ok(Value::Null);
    }
    match argument.split_once(':').map(|(ty, text)| (ty.parse::<Type>(), text)) {
        Some((Ok(ty), text)) => ty.parse(text),
        _ => Ok(argument.into()),
    }
}

/// Prints each result set, and then a procedure's outputs as one more.
pub(crate) fn print_results(results: &Results, outputs: &[String], output: &Output) -> Outcome {
    let mut first = true;
    let mut start = |names: &[String]| {
        if !std::mem::take(&mut first) && output.format != Format::Jsonl {
            print("\n")?;
        }
        output.rows(names)
    };
    for set in results.result_sets() {
        let mut rows = start(set.columns())?;
        for record in set.records() {
            rows.push(record.values().map(|(_, value)| value))?;
        }
        rows.finish()?;
    }
    if !outputs.is_empty() {
        let mut rows = start(outputs)?;
        rows.push(results.outputs())?;
        rows.finish()?;
    }
    Ok(())
}
