//! `mooring completions`

use clap::CommandFactory;

use crate::failure::Outcome;
use crate::output::print;

/// Print a script that makes a shell complete commands and flags
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring completions bash > ~/.local/share/bash-completion/completions/mooring")]
pub(crate) struct Arguments {
    /// The shell that will read it
    shell: clap_complete::Shell,
}

impl Arguments {
    pub(crate) fn run(self) -> Outcome {
        let mut script = Vec::new();
        let mut command = crate::Arguments::command();
        clap_complete::generate(self.shell, &mut command, "mooring", &mut script);
        print(String::from_utf8_lossy(&script))
    }
}
