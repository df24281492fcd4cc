//! `mooring copy`

use mooring::Broker;
use mooring::transfer::Copier;

use super::progress::Meter;
use crate::failure::Outcome;
use crate::globals::Globals;

/// Copy every class from one mechanism into an empty one, whose tables are created
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring copy main prod
  mooring copy main prod --resume")]
pub(crate) struct Arguments {
    /// The mechanism to read
    from: String,

    /// The mechanism to fill
    to: String,

    /// Go on with a copy that was interrupted
    #[arg(long)]
    resume: bool,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let (broker, meter) = (Broker::new(globals.config()?)?, Meter::new());
        let copier = Copier::new(&broker, &self.from, &self.to).resume(self.resume);
        let report = copier.on_progress(|progress| meter.show(progress)).run()?;
        meter.finish(&report, "copied", &[(report.kept(), "already there")]);
        Ok(())
    }
}
