//! `mooring maps`

use std::path::PathBuf;

use mooring::{Broker, Config, Value};

use crate::failure::Outcome;
use crate::globals::Globals;
use crate::output::{Output, note, print};

/// Print maps for an existing database or structs for the maps, or keep maps in the database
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

    /// Store a maps file in the database, as the next revision
    #[command(after_help = "\
Example:
  mooring maps push maps.toml --note 'Rename name to title'")]
    Push {
        /// The maps file
        file: PathBuf,

        /// What this revision changes
        #[arg(long, default_value = "")]
        note: String,
    },

    /// Print the maps that are stored in the database
    #[command(after_help = "\
Example:
  mooring maps pull --revision 1 > old.toml")]
    Pull {
        /// An earlier revision, rather than the latest
        #[arg(long)]
        revision: Option<i64>,
    },

    /// List the revisions of the stored maps, the latest first
    #[command(after_help = "\
Example:
  mooring maps history --format csv")]
    History {
        #[command(flatten)]
        output: Output,
    },
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        match self.command {
            Command::Reverse => {
                let maps = without_maps(globals, &globals.config()?, None)?.reverse_maps()?;
                maps.omissions().iter().for_each(|why| note(format_args!("note: {why}")));
                print(maps.text())
            }
            Command::Rust => print(globals.broker()?.rust_structs()?),
            Command::Push { file, note: text } => {
                let number = dictionary(globals)?.push_maps(&file, &text)?;
                note(format_args!("{} is stored as revision {number}", file.display()));
                Ok(())
            }
            Command::Pull { revision } => print(dictionary(globals)?.pull_maps(revision)?.text()),
            Command::History { output } => {
                let history = dictionary(globals)?.maps_history()?;
                let mut rows = output.rows(&["revision", "pushed", "note"])?;
                for revision in history {
                    let (number, pushed) = (revision.number(), revision.pushed());
                    rows.push(&[number.into(), pushed.into(), Value::from(revision.note())])?;
                }
                rows.finish()
            }
        }
    }
}

fn dictionary(globals: &Globals) -> Outcome<Broker> {
    let config = globals.config()?;
    without_maps(globals, &config, config.maps_mechanism())
}

/// A broker that reads no maps, since those that a command is to replace may be missing or broken.
fn without_maps(globals: &Globals, config: &Config, preferred: Option<&str>) -> Outcome<Broker> {
    let bare = config.mechanisms().fold(config.clone().maps_text(""), |bare, (name, mechanism)| {
        bare.mechanism(name, mechanism.clone().maps_text(""))
    });
    let chosen = globals.on.as_deref().or(preferred);
    let mechanism = chosen.map_or_else(|| config.default_mechanism(), Ok)?;
    Ok(Broker::new(bare)?.on(mechanism)?)
}
