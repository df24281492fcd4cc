//! The list of commands. Each has a file, whose `Arguments` carry its help.

mod completions;
mod plugins;

use crate::failure::Outcome;
use crate::globals::Globals;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Plugins(plugins::Arguments),
    Completions(completions::Arguments),
}

impl Command {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        match self {
            Self::Plugins(arguments) => arguments.run(globals),
            Self::Completions(arguments) => arguments.run(),
        }
    }
}
