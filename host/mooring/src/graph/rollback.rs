//! Objects that hold a key or a version from a write that was rolled back.
//!
//! The [ledger](crate::runtime::ledger) tells such an object by its version, which this broker gives
//! to no other state of the row. Another program may, though, and then a rolled-back object looks like
//! one that was read since. Both are refused, and the row's version is moved past the doubtful ones,
//! so that whatever is read next can be told apart again.

use std::hash::BuildHasher;

use super::node::{Action, Graph, Node};
use crate::error::{Conflict, Error, Result};
use crate::map::class::{ClassMap, Generator};
use crate::map::model::Model;
use crate::object::Object;
use crate::object::access::{Access, pick};
use crate::plan::statement::TableRef;
use crate::runtime::context::Context;
use crate::runtime::ledger::{Entry, Identity, Overtaken};
use crate::value::Value;

/// A hash of the values that are present. It does not depend on the order of the attributes, which
/// can change when the broker meets a new struct.
fn print<'v>(class: &ClassMap, values: impl IntoIterator<Item = Option<&'v Value>>) -> u64 {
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
        Some(entry)
            if print_of(node) == entry.print && !covers_others(context.model(), node.class) =>
        {
            Some(entry.left)
        }
        Some(entry) => entry.left.checked_add(1),
        None => Some(next),
    }
}

/// Whether the class's version also stands for the members of an aggregate.
fn covers_others(model: &Model, class: &ClassMap) -> bool {
    let mut references = model.classes.iter().flat_map(|member| &member.references);
    references.any(|it| it.shares_version && model.classes[it.target].root == class.root)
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

/// Tells the transaction which of the ledger's entries its commit settles.
pub(super) fn note_stored(context: &mut Context<'_>, graph: &Graph<'_>) {
    let ledger = &context.shared.ledger;
    let Some(transaction) = context.work.transaction.as_mut().filter(|_| ledger.is_used()) else {
        return;
    };
    let is_written = |node: &&Node<'_>| match node.action {
        Action::Insert => true,
        Action::Update | Action::Mark => node.class.version.is_some(),
        _ => false,
    };
    for node in graph.nodes.iter().filter(is_written) {
        let row = Identity::new(graph.model, node.class, node.key());
        let (Some(entry), version) = (ledger.entry(&row), node.version().unwrap_or(0)) else {
            continue;
        };
        // The entry may have come while this write waited for its lock, with the version that it gave.
        let is_own = node.undone.is_some_and(|own| own.print == entry.print);
        if version > entry.left || is_own {
            transaction.traces.stored(row, version);
        }
    }
}

/// Whether a rollback would leave a wrong key or version in a new object of the class.
pub(super) fn marks_new(class: &ClassMap, keyed: bool) -> bool {
    class.version.is_some()
        || keyed && matches!(class.generator, Generator::Identity | Generator::HighLow)
}

/// Tells the transaction what its rollback would leave wrong in the object behind a node.
pub(super) fn note_given(
    context: &mut Context<'_>,
    node: &Node<'_>,
    access: Access<'_>,
    object: &dyn Object,
) -> Result<()> {
    let keyed = || node.assigned.contains(&node.class.key[0]);
    match node.action {
        Action::Insert if marks_new(node.class, keyed()) => {
            note(context, access, object, None, node.version())
        }
        Action::Update if node.class.version.is_some() => {
            note(context, access, object, node.expected, node.version())
        }
        _ => Ok(()),
    }
}

/// The same for an object whose row had the version `before`, and now has `left`.
pub(super) fn note(
    context: &mut Context<'_>,
    access: Access<'_>,
    object: &dyn Object,
    before: Option<i64>,
    left: Option<i64>,
) -> Result<()> {
    let (model, class) = (context.model(), access.class);
    // After any other transaction's rollback, the objects are put back as they were.
    if let Some(transaction) = context.work.transaction.as_mut().filter(|open| open.explicit) {
        let values = access.values(object)?;
        let print = print(class, values.iter().map(Option::as_ref));
        let entry = Entry { before, left: left.unwrap_or(0), print, warned: false };
        transaction.traces.left(Identity::new(model, class, pick(&values, &class.key)), entry);
    }
    Ok(())
}
