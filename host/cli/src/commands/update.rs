//! `mooring update`

use crate::failure::{Outcome, in_flag};
use crate::globals::Globals;
use crate::scope::Scope;

/// Set attributes of the objects that match, and print their count
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring update Line --where 'invoice_id = 7' --set \"qty = qty + 1, note = 'recounted'\"")]
pub(crate) struct Arguments {
    #[command(flatten)]
    scope: Scope,

    /// New values, or sums and products of the old ones
    #[arg(long, value_name = "ASSIGNMENTS", required = true)]
    set: Vec<String>,

    /// Update object by object, checking each result, in place of one statement
    #[arg(long)]
    each: bool,

    /// Include objects that are marked as deleted
    #[arg(long)]
    with_deleted: bool,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let broker = globals.broker()?;
        let language = broker.language(&self.scope.class)?;
        let criteria = self.scope.criteria(&language)?;
        let criteria = if self.with_deleted { criteria.with_deleted() } else { criteria };
        let mut assignments = Vec::new();
        for text in &self.set {
            assignments.extend(in_flag("--set", language.assignments(text))?);
        }
        self.scope.apply(&broker, criteria, |criteria| {
            if self.each {
                return criteria.update_each(&broker, assignments);
            }
            criteria.update(&broker, assignments).map_err(|why| {
                let message = why.message().replace("object by object", "with --each");
                let kind = why.kind();
                why.reworded(kind, message)
            })
        })
    }
}
