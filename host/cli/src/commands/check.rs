//! `mooring check`

use mooring::Check;

use crate::failure::{Failure, Outcome, describe};
use crate::globals::Globals;
use crate::output::{note, print};

/// Try the config, plugins, connections and maps, and list every problem
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring check --on prod")]
pub(crate) struct Arguments {}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let check = Check::of(globals.config()?, globals.on.as_deref());
        for (kind, found) in [("warning", check.warnings()), ("error", check.problems())] {
            for why in found {
                note(format_args!("{kind}: {}", describe(why, globals.verbose)));
            }
        }
        let line = |mechanism: &mooring::MechanismCheck| {
            let name = mechanism.name();
            let own = check.problems().iter().filter(|why| why.mechanism() == Some(name));
            let state = match own.count() {
                0 => "ok".into(),
                1 => "1 problem".into(),
                count => format!("{count} problems"),
            };
            let tables = mechanism.tables().len();
            match mechanism.server() {
                Some(server) => format!("{name}: {state} ({server}; mapped tables: {tables})\n"),
                None => format!("{name}: {state}\n"),
            }
        };
        let printed = print(check.mechanisms().iter().map(line).collect::<String>());
        if check.problems().is_empty() { printed } else { Err(Failure::Reported) }
    }
}
