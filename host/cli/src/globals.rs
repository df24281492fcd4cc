//! The flags that every command takes, and the config and broker that they lead to.

use std::path::PathBuf;

use mooring::{Broker, Config};

use crate::failure::{Failure, Outcome};

pub(crate) const CONFIG_NAME: &str = "mooring.toml";

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Globals {
    /// The config file [default: $MOORING_CONFIG, else the nearest mooring.toml upward]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Send every class to this mechanism
    #[arg(long, global = true, value_name = "MECHANISM")]
    pub(crate) on: Option<String>,

    /// Show an error's kind, its detail and the engine's own message
    #[arg(long, short, global = true)]
    pub(crate) verbose: bool,
}

impl Globals {
    /// The config file that the user named, whether or not it exists.
    pub(crate) fn named_config(&self) -> Option<PathBuf> {
        let variable = || std::env::var_os("MOORING_CONFIG").filter(|file| !file.is_empty());
        self.config.clone().or_else(|| variable().map(PathBuf::from))
    }

    /// The config file that applies, if there is one.
    pub(crate) fn config_file(&self) -> Option<PathBuf> {
        self.named_config().or_else(|| {
            let here = std::env::current_dir().ok()?;
            // A broken link counts, lest a config further up be taken in silence.
            let mut files = here.ancestors().map(|folder| folder.join(CONFIG_NAME));
            files.find(|file| file.symlink_metadata().is_ok())
        })
    }

    pub(crate) fn config(&self) -> Outcome<Config> {
        let file = self.config_file().ok_or_else(|| {
            Failure::message(format!(
                "there is no {CONFIG_NAME} in this folder or above it; \
                 write one with `mooring init`, or name one with --config"
            ))
        })?;
        Ok(Config::load(file)?)
    }

    /// The broker of the config, with `--on` applied.
    pub(crate) fn broker(&self) -> Outcome<Broker> {
        let broker = Broker::new(self.config()?)?;
        Ok(match &self.on {
            Some(mechanism) => broker.on(mechanism)?,
            None => broker,
        })
    }
}
