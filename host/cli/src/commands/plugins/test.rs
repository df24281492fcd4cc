//! `mooring plugins test`

use mooring::Broker;
use mooring_conformance::Outcome as Verdict;

use crate::failure::{Failure, Outcome};
use crate::globals::Globals;
use crate::output::print;

/// Run the conformance kit on a mechanism
///
/// It makes and drops tables whose names start with mooring_kit_, and leaves all others alone.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring plugins test main --only cursor")]
pub(super) struct Arguments {
    /// A mechanism of the config
    mechanism: String,

    /// Run only the cases whose sentence holds this text
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
}

impl Arguments {
    pub(super) fn run(self, globals: &Globals) -> Outcome {
        let config = globals.config()?.maps_text("");
        // What would fail every case alike is said once.
        Broker::new(config.clone())?.on(&self.mechanism)?.plugin()?;
        let (mut passed, mut failed, mut skipped) = (0, 0, 0);
        for case in mooring_conformance::cases() {
            let name = case.name();
            if !self.only.is_empty() && !self.only.iter().any(|text| name.contains(text)) {
                continue;
            }
            let (count, line) = match case.run(&config, &self.mechanism) {
                Verdict::Passed => (&mut passed, format!("passed   {name}")),
                Verdict::Skipped(capability) => {
                    (&mut skipped, format!("skipped  {name}: needs the capability {capability}"))
                }
                Verdict::Failed(why) => (
                    &mut failed,
                    format!(
                        "failed   {name}: {}",
                        why.split_whitespace().collect::<Vec<_>>().join(" ")
                    ),
                ),
                other => (&mut failed, format!("failed   {name}: {other}")),
            };
            *count += 1;
            print(format_args!("{line}\n"))?;
        }
        print(format_args!("{passed} passed, {failed} failed, {skipped} skipped\n"))?;
        match (passed + skipped, failed) {
            (0, 0) => Err(Failure::Usage("no case's sentence holds that text".into())),
            (_, 0) => Ok(()),
            _ => Err(Failure::Reported),
        }
    }
}
