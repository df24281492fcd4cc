//! `mooring find`

mod layout;

use mooring::{Broker, Criteria, Error, ErrorKind, Language, Record, Selected, Type, attribute};

use self::layout::Layout;
use crate::failure::{Failure, Outcome, in_flag};
use crate::globals::Globals;
use crate::output::{Output, print};

/// Print the objects of a class, or aggregates over them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mooring find Track --where \"album.artist.name = 'AC/DC'\" --order 'milliseconds desc' --limit 5
  mooring find Invoice --select 'billing_country,count(*),sum(total)' --group-by billing_country
  mooring find Invoice --with invoice_lines.track --format jsonl")]
pub(crate) struct Arguments {
    /// A class of the maps
    class: String,

    /// A condition, such as "total > 5 and customer.city in ('Oslo', 'Bergen')"; all must hold
    #[arg(long = "where", value_name = "CONDITION", allow_hyphen_values = true)]
    conditions: Vec<String>,

    /// The order, such as 'total desc,city'; the key breaks ties
    #[arg(long, value_name = "TERMS", visible_alias = "order-by")]
    order: Option<String>,

    /// Print at most this many rows
    #[arg(long, value_name = "N")]
    limit: Option<u64>,

    /// Skip this many rows
    #[arg(long, value_name = "N")]
    offset: Option<u64>,

    /// Attributes, paths and aggregates: count(*), count, sum, min, max, avg
    #[arg(long, value_name = "COLUMNS")]
    select: Option<String>,

    /// Print a row for each combination of these attributes
    #[arg(long, value_name = "ATTRIBUTES", conflicts_with = "with")]
    group_by: Option<String>,

    /// Print each combination of selected values once
    #[arg(long, requires = "select", conflicts_with = "with")]
    distinct: bool,

    /// Load associations too, such as 'customer,lines.track'
    #[arg(long, value_name = "ASSOCIATIONS", value_delimiter = ',')]
    with: Vec<String>,

    /// Print only the number of rows
    #[arg(long)]
    count: bool,

    /// Print the SQL and the engine's plan, and run nothing
    #[arg(long, conflicts_with_all = ["count", "select", "group_by", "with"])]
    explain: bool,

    /// Include objects that are marked as deleted
    #[arg(long)]
    with_deleted: bool,

    /// Print only objects that are marked as deleted
    #[arg(long, conflicts_with = "with_deleted")]
    only_deleted: bool,

    /// Leave out the objects of subclasses
    #[arg(long)]
    without_subclasses: bool,

    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let broker = globals.broker()?;
        let language = broker.language(&self.class)?;
        let counted = self.group_by.as_ref().map(|groups| format!("{groups},count(*)"));
        let groups = self.group_by.as_ref().map(|text| language.groups(text));
        let groups = in_flag("--group-by", groups.transpose())?.unwrap_or_default();
        let selection = self.select.as_ref().filter(|text| text.trim() != "*").or(counted.as_ref());
        let selection = selection.map(|text| language.selection(text));
        let selection = in_flag("--select", selection.transpose())?.unwrap_or_default();
        let criteria = self.criteria(&language, &selection)?;
        let names: Vec<_> = selection.iter().map(Selected::name).collect();
        if self.explain {
            let statements = criteria.explain(&broker)?;
            return statements.iter().try_for_each(print);
        }
        if selection.is_empty() || !self.with.is_empty() {
            return self.objects(&broker, &language, criteria, &names);
        }
        let select = (groups.into_iter())
            .fold(criteria.select(selection), |select, group| select.group_by(group));
        if self.count {
            let mut count = 0u64;
            select.for_each(&broker, |_| {
                count += 1;
                Ok(())
            })?;
            return print(count);
        }
        let mut rows = self.output.rows(&names)?;
        relay(
            |each| select.for_each(&broker, each),
            |record| rows.push(record.values().map(|(_, value)| value)),
        )?;
        rows.finish()
    }

    fn criteria(&self, language: &Language, selection: &[Selected]) -> Outcome<Criteria<Record>> {
        let mut criteria = Record::find(&self.class).offset(self.offset.unwrap_or(0));
        for condition in &self.conditions {
            criteria = criteria.filter(in_flag("--where", language.filter(condition))?);
        }
        if let Some(order) = &self.order {
            let terms = in_flag("--order", language.order(order, selection))?;
            criteria = terms.into_iter().fold(criteria, |criteria, term| criteria.order_by(term));
        }
        if let Some(limit) = self.limit {
            criteria = criteria.limit(limit);
        }
        let switches: [(bool, fn(_) -> _); 4] = [
            (self.distinct, Criteria::distinct),
            (self.with_deleted, Criteria::with_deleted),
            (self.only_deleted, Criteria::only_deleted),
            (self.without_subclasses, Criteria::without_subclasses),
        ];
        Ok(switches.iter().filter(|(on, _)| *on).fold(criteria, |all, (_, apply)| apply(all)))
    }

    fn objects(
        &self,
        broker: &Broker,
        language: &Language,
        mut criteria: Criteria<Record>,
        selected: &[String],
    ) -> Outcome {
        let with: Vec<_> = self.with.iter().map(|path| path.trim()).collect();
        let layout = Layout::new(broker, language, selected, &with)?;
        if self.count {
            return print(criteria.count(broker)?);
        }
        // A stream that names no order comes in the store's. Given one term, the key does the rest.
        let class = broker.class(&self.class)?;
        let mut ordered = class.key().chain(class.attributes()).filter(|a| a.ty() != Type::Json);
        if let Some(first) = ordered.next().filter(|_| self.order.is_none()) {
            criteria = criteria.order_by(attribute(first.name()));
        }
        let criteria = with.iter().fold(criteria, |criteria, path| criteria.with(*path));
        let mut rows = self.output.rows(&layout.names())?;
        relay(|each| criteria.for_each(broker, each), |record| layout.print(record, &mut rows))?;
        rows.finish()
    }
}

/// Passes each record of a read to `print`, and stops the read when that fails.
fn relay(
    read: impl FnOnce(&mut dyn FnMut(Record) -> mooring::Result<()>) -> mooring::Result<()>,
    mut print: impl FnMut(Record) -> Outcome,
) -> Outcome {
    let mut stopped: Option<Failure> = None;
    let outcome = read(&mut |record| {
        print(record).map_err(|failure| {
            stopped = Some(failure);
            Error::new(ErrorKind::Io, "the output failed")
        })
    });
    stopped.map_or_else(|| Ok(outcome?), Err)
}
