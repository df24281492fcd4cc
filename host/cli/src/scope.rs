//! Which objects a command changes, and whether it really does.

use mooring::{Broker, Criteria, Filter, Language, Record};

use crate::failure::{Outcome, in_flag};
use crate::output::{note, print};

#[derive(clap::Args)]
pub(crate) struct Scope {
    /// A class of the maps
    pub(crate) class: String,

    /// A condition, as for `find`; all must hold
    #[arg(long = "where", value_name = "CONDITION", required_unless_present = "all")]
    conditions: Vec<String>,

    /// Every object of the class, in place of --where
    #[arg(long, conflicts_with = "conditions")]
    all: bool,

    /// Print the count, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Scope {
    pub(crate) fn criteria(&self, language: &Language) -> Outcome<Criteria<Record>> {
        let filters = self.conditions.iter().map(|text| in_flag("--where", language.filter(text)));
        Ok(Record::find(&self.class).filter(Filter::all(filters.collect::<Outcome<Vec<_>>>()?)))
    }

    /// Makes the change, and prints how many objects matched.
    pub(crate) fn apply(
        &self,
        broker: &Broker,
        criteria: Criteria<Record>,
        change: impl FnOnce(&Criteria<Record>) -> mooring::Result<u64>,
    ) -> Outcome {
        if !self.dry_run {
            return print(change(&criteria)?);
        }
        // Changing no object checks the request. A real change that is rolled back would not do:
        // not every table of every engine can roll back.
        change(&Record::find(&self.class).filter(Filter::<Record>::any([])))?;
        print(criteria.count(broker)?)?;
        note("dry run: nothing was changed");
        Ok(())
    }
}
