//! `mooring call`

use mooring::{Procedure, Type, Value};

use crate::failure::Outcome;
use crate::globals::Globals;
use crate::output::Output;
use crate::raw;

/// Call a stored procedure, and print its result sets and outputs
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring call close_month int32:2026 int32:12 'out:decimal(12,2)'")]
pub(crate) struct Arguments {
    /// NAME or SCHEMA.NAME
    procedure: String,

    /// Its arguments in order: text, TYPE:VALUE, null:, out:TYPE or inout:TYPE:VALUE
    #[arg(allow_negative_numbers = true)]
    arguments: Vec<String>,

    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let mut procedure = match self.procedure.split_once('.') {
            Some((schema, name)) => Procedure::new(name).in_schema(schema),
            None => Procedure::new(&self.procedure),
        };
        let mut outputs = Vec::new();
        for (position, argument) in (1..).zip(&self.arguments) {
            procedure = match argument.split_once(':') {
                Some(("out", ty)) => procedure.output(ty.parse()?),
                Some(("inout", typed)) => match typed.split_once(':') {
                    Some((ty, text)) => {
                        let ty: Type = ty.parse()?;
                        procedure.in_out(ty, ty.parse(text)?)
                    }
                    None => procedure.in_out(typed.parse()?, Value::Null),
                },
                _ => {
                    procedure = procedure.input(raw::value(argument)?);
                    continue;
                }
            };
            outputs.push(format!("argument_{position}"));
        }
        raw::print_results(&procedure.call(&globals.broker()?)?, &outputs, &self.output)
    }
}
