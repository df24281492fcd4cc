//! Objects that hold a key or a version from a write that was rolled back.
//!
//! The [ledger](crate::runtime::ledger) tells such an object by its version, which this broker gives
//! to no other state of the row. Another program may, though, and then a rolled-back object looks like
//! one that was read since. Both are refused, and the row's version is moved past the doubtful ones,
//! so that whatever is read next can be told apart again.

use std::hash::BuildHasher;
use std::time::Duration;

use mooring_core::dialect::Comparison;
use mooring_core::request::Begin;

use super::node::{Action, Graph, Node};
use crate::error::{Conflict, Error, Result};
use crate::map::class::{ClassMap, Generator};
use crate::plan::statement::{
    Calculation, Change, Condition, Expr, Parameters, Scope, Statement, TableRef,
};
use crate::runtime::context::Context;
use crate::runtime::ledger::{Entry, Identity, Overtaken};
use crate::runtime::work::TransactionState;
use crate::value::Value;

/// How long moving a version on may wait for locks. If it fails, the next conflict tries again.
const PATIENCE: Duration = Duration::from_secs(1);

/// A hash of the values that are present. It does not depend on the order of the attributes, which
/// can change when the broker meets a new struct.
pub(super) fn print<'v>(
    class: &ClassMap,
    values: impl IntoIterator<Item = Option<&'v Value>>,
) -> u64 {
    let hash = |pair| foldhash::quality::FixedState::default().hash_one(pair);
    let pairs = class.names.iter().zip(values).filter_map(|(name, value)| Some((name, value?)));
    pairs.map(hash).fold(0, u64::wrapping_add)
}

fn print_of(node: &Node<'_>) -> u64 {
    print(node.class, node.values.iter().map(Option::as_ref))
}

fn identity(context: &Context<'_>, node: &Node<'_>) -> Identity {
    Identity::new(context.model(), node.class, node.key())
}

fn entry(context: &Context<'_>, node: &Node<'_>) -> Option<Entry> {
    let ledger = Some(&context.shared.ledger).filter(|ledger| ledger.is_used() && !node.pending)?;
    context.work.transaction.as_ref()?.traces.entry(ledger, &identity(context, node))
}

/// Takes an object for what it was before a rolled-back transaction wrote to it.
pub(super) fn recognise(context: &Context<'_>, node: &mut Node<'_>) {
    // What a criteria chose was read just now.
    let Some(entry) = entry(context, node).filter(|_| !node.chosen) else { return };
    let suspect = match (node.expected, entry.before) {
        (Some(version), before) => before.unwrap_or(0) < version && version <= entry.left,
        (None, None) if node.class.version.is_none() && node.before.is_none() => {
            !entry.warned || print_of(node) == entry.print
        }
        (None, _) => false,
    };
    if suspect {
        node.undone = Some(entry);
        node.expected = node.expected.map(|_| entry.before.unwrap_or(0));
        if entry.before.is_none() && node.action == Action::Update && node.before.is_none() {
            node.action = Action::Save;
        }
    }
}

/// Whether the node's insert was rolled back, so that a row under its key would be someone else's.
pub(super) fn was_new(node: &Node<'_>) -> bool {
    node.undone.is_some_and(|entry| entry.before.is_none())
}

/// The version that a write gives. One that a rolled-back write left in objects is given again only
/// to the same values: a copy of such an object then shows the row as it is.
pub(super) fn next_version(context: &Context<'_>, node: &Node<'_>) -> Option<i64> {
    let current = node.expected.unwrap_or(0);
    let keeps_own = node.action == Action::Insert && current != 0;
    let next = if keeps_own { current } else { current.checked_add(1)? };
    match entry(context, node).filter(|entry| entry.left >= next) {
        Some(entry) if !node.touched && print_of(node) == entry.print => Some(entry.left),
        Some(entry) => entry.left.checked_add(1),
        None => Some(next),
    }
}

/// The error for a row that someone else has written since the node was read.
pub(super) fn overtaken(context: &mut Context<'_>, node: &Node<'_>) -> Error {
    let part = node.class.parts.first();
    if let (Some(entry), Some(part), Some(at)) = (node.undone, part, node.class.version) {
        let (row, table) = (identity(context, node), &context.model().tables[part.table]);
        let note = |column| Overtaken { row, entry, table: TableRef(table.clone()), column };
        context.work.overtaken.extend(part.column(at).map(note));
    }
    node.about(Error::conflicted(Conflict::Changed))
}

/// The error for a node that [was new](was_new), and whose key is now that of a stored row.
pub(super) fn key_taken(
    context: &mut Context<'_>,
    node: &Node<'_>,
    stored: &[Option<Value>],
) -> Error {
    // Without a version, only its values tell the rolled-back object from one that was read since.
    if let Some(entry) = node.undone.filter(|_| node.class.version.is_none()) {
        let (ledger, row) = (&context.shared.ledger, identity(context, node));
        let shown = node.values.iter().zip(stored).map(|(own, it)| own.as_ref().and(it.as_ref()));
        if print(node.class, shown) == entry.print {
            ledger.stored(&row, 0);
        } else if print_of(node) != entry.print {
            ledger.warn(&row);
        }
    }
    overtaken(context, node)
}

/// Tells the transaction what it has stored, and what its rollback would leave wrong in the objects.
pub(super) fn note(context: &mut Context<'_>, graph: &Graph<'_>) {
    let (ledger, Some(transaction)) = (&context.shared.ledger, &mut context.work.transaction)
    else {
        return;
    };
    if !transaction.explicit && !ledger.is_used() {
        return;
    }
    let mut visited = vec![false; graph.nodes.len()];
    graph.visits.iter().for_each(|at| visited[*at] = true);
    for (node, visited) in graph.nodes.iter().zip(visited) {
        let (class, left) = (node.class, node.version().unwrap_or(0));
        let before = match node.action {
            Action::Insert if !class.key.is_empty() => None,
            Action::Update | Action::Mark if class.version.is_some() => node.expected,
            _ => continue,
        };
        let row = || Identity::new(graph.model, class, node.key());
        if ledger.is_used() && ledger.entry(&row()).is_some() {
            transaction.traces.stored(row(), left);
        }
        let counted = is_counted(class) && node.assigned.contains(&class.key[0]);
        if transaction.explicit && visited && (counted || class.version.is_some()) {
            let entry = Entry { before, left, print: print_of(node), warned: false };
            transaction.traces.left(row(), entry);
        }
    }
}

/// Whether a key of the class that was rolled back could be handed out again.
pub(super) fn is_counted(class: &ClassMap) -> bool {
    matches!(class.generator, Generator::Identity | Generator::HighLow)
}

/// Moves the versions of the [`overtaken`] rows on, each in a transaction of its own. None is open.
#[cold]
pub(crate) fn move_on(context: &mut Context<'_>, rows: Vec<Overtaken>) {
    let (stores, ledger) = (&context.settings.stores, &context.shared.ledger);
    let mut begin = Begin::default();
    begin.timeout = Some(PATIENCE);
    for overtaken in rows {
        context.work.release(stores, ledger);
        context.work.transaction = Some(TransactionState::new(begin, false));
        let moved = raise(context, &overtaken)
            .and_then(|version| context.work.commit(stores, ledger).map(|()| version));
        context.work.release(stores, ledger);
        match moved {
            Ok(Some(version)) => ledger.stored(&overtaken.row, version),
            Ok(None) => {}
            Err(why) => tracing::debug!("a version that is in doubt stays as it is: {why}"),
        }
    }
}

/// Sets a row's version to the first that is not in doubt, if it is in doubt, and gives that.
fn raise(context: &mut Context<'_>, overtaken: &Overtaken) -> Result<Option<i64>> {
    let Overtaken { row, entry, table, column } = overtaken;
    let (ty, next) = (table.table.columns[*column].ty, entry.left.saturating_add(1));
    let mut parameters = Parameters::default();
    let key = table.key.iter().map(|at| Expr::Column(0, *at)).collect();
    let same_row = parameters.among(key, row.key.to_vec());
    let [above, below] =
        [(Comparison::Greater, entry.before.unwrap_or(0)), (Comparison::LessOrEqual, entry.left)]
            .map(|(how, version)| {
                Condition::Compare(Expr::Column(0, *column), how, parameters.value(version.into()))
            });
    let value = parameters.value(ty.fit(Value::Int(next).as_ref())?.to_value());
    let filter = Condition::all([same_row, above, below]);
    let change = Statement::Change(Change {
        scope: Scope { filter, ..Scope::of(table.clone(), 0) },
        set: vec![(0, *column, Calculation::Parameter(value, ty))],
    });
    let matched =
        context.writing(table.store, |engine| engine.change(&change.into(), &parameters))?;
    Ok((matched > 0).then_some(next))
}
