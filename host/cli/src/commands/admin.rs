//! `mooring admin`

use crate::admin;
use crate::failure::Outcome;
use crate::globals::Globals;

/// Serve the admin page, on loopback
///
/// The address that it prints holds a token. Whoever has it can read the data, edit the maps and
/// release locks.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring admin --port 8400")]
pub(crate) struct Arguments {
    /// The port on 127.0.0.1 [default: any that is free]
    #[arg(long)]
    port: Option<u16>,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let config = globals.config()?;
        globals.on.as_ref().map(|_| globals.broker()).transpose()?;
        let site = admin::Site {
            config_file: config.file().map(Into::into).unwrap_or_default(),
            on: globals.on.clone(),
        };
        admin::serve(site, self.port.unwrap_or(0))
    }
}
