//! `mooring plugins`

mod install;
mod new;
mod source;
mod test;

use std::path::Path;

use mooring::{Config, Registry, Value};

use crate::failure::{Outcome, describe};
use crate::globals::Globals;
use crate::output::{Output, note};

/// List the plugins that would be used; or write, install or test one
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring plugins --format jsonl")]
pub(crate) struct Arguments {
    #[command(flatten)]
    output: Output,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    New(new::Arguments),
    Install(install::Arguments),
    Test(test::Arguments),
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        match self.command {
            Some(Command::New(arguments)) => arguments.run(),
            Some(Command::Install(arguments)) => arguments.run(),
            Some(Command::Test(arguments)) => arguments.run(globals),
            None => self.list(globals),
        }
    }

    fn list(&self, globals: &Globals) -> Outcome {
        let config = match globals.config_file() {
            Some(_) => globals.config()?,
            None => Config::new(),
        };
        let mut rows = self.output.rows(&["name", "version", "abi", "origin"])?;
        let mut refused = Vec::new();
        for plugin in Registry::new(&config).plugins() {
            match plugin {
                Ok(plugin) => {
                    let origin = plugin.file().map_or("linked".into(), Path::to_string_lossy);
                    let (name, version) = (plugin.name().into(), plugin.version().into());
                    rows.push(&[name, version, plugin.abi().into(), Value::from(&*origin)])?;
                }
                Err((_, why)) => refused.push(why),
            }
        }
        rows.finish()?;
        for why in refused {
            note(format_args!("refused: {}", describe(&why, globals.verbose)));
        }
        Ok(())
    }
}
