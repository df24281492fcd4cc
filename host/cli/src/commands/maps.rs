//! `mooring maps`

use mooring::Broker;

use crate::failure::Outcome;
use crate::globals::Globals;
use crate::output::{note, print};

/// Print maps for an existing database, or structs for the maps
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring maps reverse > maps.toml")]
pub(crate) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print maps for the tables that exist, and say what cannot be mapped
    #[command(after_help = "\
Example:
  mooring maps reverse --on legacy > maps.toml")]
    Reverse,

    /// Print a Rust struct for each class
    #[command(after_help = "\
Example:
  mooring maps rust > src/model.rs")]
    Rust,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        match self.command {
            Command::Reverse => reverse(globals),
            Command::Rust => print(globals.broker()?.rust_structs()?),
        }
    }
}

fn reverse(globals: &Globals) -> Outcome {
    // The maps files that this is to replace may be missing or broken.
    let config = globals.config()?;
    let bare = config.mechanisms().fold(config.clone().maps_text(""), |bare, (name, mechanism)| {
        bare.mechanism(name, mechanism.clone().maps_text(""))
    });
    let mechanism = globals.on.as_deref().map_or_else(|| config.default_mechanism(), Ok)?;
    let maps = Broker::new(bare)?.on(mechanism)?.reverse_maps()?;
    maps.omissions().iter().for_each(|why| note(format_args!("note: {why}")));
    print(maps.text())
}
