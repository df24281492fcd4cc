//! `mooring delete`

use crate::failure::Outcome;
use crate::globals::Globals;
use crate::scope::Scope;

/// Delete the objects that match, and print their count
///
/// A class with soft delete has its objects marked, which --restore undoes and --purge makes final.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mooring delete Invoice --where \"date < '2020-01-01'\" --dry-run
  mooring delete Invoice --all --purge")]
pub(crate) struct Arguments {
    #[command(flatten)]
    scope: Scope,

    /// Bring back the matching objects that are marked as deleted
    #[arg(long)]
    restore: bool,

    /// Remove for good the matching objects that are marked as deleted
    #[arg(long, conflicts_with = "restore")]
    purge: bool,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let broker = globals.broker()?;
        let criteria = self.scope.criteria(&broker.language(&self.scope.class)?)?;
        let criteria = if self.restore || self.purge { criteria.only_deleted() } else { criteria };
        self.scope.apply(&broker, criteria, |criteria| match (self.restore, self.purge) {
            (true, _) => criteria.restore(&broker),
            (_, true) => criteria.purge(&broker),
            _ => criteria.delete(&broker),
        })
    }
}
