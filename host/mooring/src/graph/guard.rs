//! Optimistic locks beyond a guarded statement: versions that cover an aggregate, old values, and
//! objects that were only read. Also the offline locks that a map requires.

use foldhash::HashMap;
use mooring_core::Capability;

use super::decide::{check_writable, gone, is_marked};
use super::fetch;
use super::node::{Action, Graph, Node};
use super::rollback::{overtaken, recognise};
use crate::error::{Result, error};
use crate::map::class::ClassId;
use crate::object::access::pick;
use crate::runtime::context::Context;
use crate::runtime::leases;
use crate::value::{Key, Value};

/// Drops the updates that would change nothing.
pub(super) fn drop_unchanged(graph: &mut Graph<'_>) -> Result<()> {
    for node in
        graph.nodes.iter_mut().filter(|node| node.action == Action::Update && node.before.is_some())
    {
        match node.touched || node.changed().next().is_some() {
            true => check_writable(node.class)?,
            false => node.action = Action::Keep,
        }
    }
    Ok(())
}

/// Raises the version of every aggregate that a written node belongs to. If its root is in the
/// graph, the version that it was read at is checked too.
pub(super) fn touch_aggregates<'m>(
    context: &mut Context<'m>,
    graph: &mut Graph<'m>,
    known: Option<super::collect::Snapshots<'_>>,
) -> Result<()> {
    let mut frontier: Vec<usize> =
        (0..graph.nodes.len()).filter(|at| graph.nodes[*at].action != Action::Keep).collect();
    while !frontier.is_empty() {
        let mut owners = std::collections::BTreeMap::<ClassId, Vec<Key>>::new();
        for node in frontier.drain(..).map(|at| &graph.nodes[at]) {
            for reference in
                node.class.references.iter().filter(|reference| reference.shares_version)
            {
                let before = node
                    .before
                    .iter()
                    .filter(|before| before.len() == node.values.len())
                    .map(|before| pick(before, &reference.by));
                let keys = node
                    .reference(&reference.by)
                    .into_iter()
                    .chain(before)
                    .filter(|key| !key.iter().any(Value::is_null));
                owners.entry(reference.target).or_default().extend(keys);
            }
        }
        for (class, keys) in owners.into_iter().map(|(id, keys)| (&graph.model.classes[id], keys)) {
            let untouched = |key: &&Key| {
                graph
                    .find(class, (*key).clone())
                    .is_none_or(|at| graph.nodes[at].action == Action::Keep)
            };
            for stored in fetch::among(
                context,
                class,
                &class.key,
                keys.iter().filter(untouched).cloned().collect::<Vec<_>>(),
                true,
            )? {
                let mut owner = Node { touched: true, ..Node::stored(stored, Action::Update) };
                let (at, snapshot) = (
                    graph.find(class, owner.key()),
                    known.and_then(|known| known(class, &owner.key())),
                );
                let read = at.map(|at| &graph.nodes[at].values).or(snapshot.as_ref());
                if let Some(Some(Some(Value::Int(version)))) =
                    class.version.zip(read).map(|(version, read)| read.get(version))
                {
                    owner.expected = Some(*version);
                    recognise(context, &mut owner);
                }
                match at {
                    Some(at) => graph.nodes[at] = owner,
                    None => _ = graph.add(owner),
                }
                frontier.push(at.unwrap_or(graph.nodes.len() - 1));
            }
        }
    }
    Ok(())
}

/// Fails unless the caller holds the offline lock of each stored object that needs one to change.
fn require_leases<'m>(context: &mut Context<'m>, graph: &Graph<'m>) -> Result<()> {
    let relinked =
        graph.collections.iter().filter(|links| super::members::links_differ(graph, links));
    let relinked = relinked.map(|links| &graph.nodes[graph.visits[links.visit]]);
    let mut keys = std::collections::BTreeMap::<ClassId, Vec<Key>>::new();
    for node in graph.nodes.iter().filter(|node| node.action != Action::Keep).chain(relinked) {
        if node.class.requires_lock && node.action != Action::Insert {
            keys.entry(node.class.root).or_default().push(node.key());
        }
    }
    keys.into_iter()
        .try_for_each(|(root, keys)| leases::require(context, &graph.model.classes[root], keys))
}

/// Locks and compares the rows that a guarded statement does not serve: those that are locked by
/// their old values, those that were only read, and versioned ones that go to a server in batches.
pub(super) fn verify<'m>(context: &mut Context<'m>, graph: &mut Graph<'m>) -> Result<()> {
    require_leases(context, graph)?;
    let written = |node: &Node<'_>| node.action == Action::Update || node.is_removed();
    for (root, mut nodes) in graph.by_root(|node| {
        node.verify || written(node) && (node.class.version.is_some() || node.class.compare_values)
    }) {
        let batched = nodes.len() > 2
            && context.engine(root.store, |engine| Ok(engine.has(Capability::REMOTE)))?;
        // The rows of subclasses are deleted before the root's, which holds the version.
        let spread = |node: &Node<'_>| node.action == Action::Delete && node.class.parts.len() > 1;
        nodes.retain(|at| {
            batched || root.compare_values || graph.nodes[*at].verify || spread(&graph.nodes[*at])
        });
        let found = fetch::among(
            context,
            root,
            &root.key,
            nodes.iter().map(|at| graph.nodes[*at].key()),
            true,
        )?;
        let found: HashMap<_, _> = found.into_iter().map(|stored| (stored.key(), stored)).collect();
        for at in nodes {
            let node = &mut graph.nodes[at];
            let stored = found
                .get(&node.key())
                .filter(|stored| node.action == Action::Delete || !is_marked(stored))
                .ok_or_else(|| gone(node))?;
            let same = match (root.version, &node.before) {
                (Some(version), _) => node
                    .expected
                    .or(node.version())
                    .is_none_or(|read| stored.values[version] == Some(Value::Int(read))),
                (None, None) if node.action == Action::Update => {
                    let why = "is locked by its old values, which a plain update does not have; use `update_from` or a unit of work";
                    return Err(node.about(error!(Unsupported, "{why}")));
                }
                (None, before) => {
                    let read = before
                        .as_ref()
                        .unwrap_or(&node.values)
                        .iter()
                        .zip(&stored.values)
                        .enumerate();
                    read.filter(|(at, _)| root.soft_delete != Some(*at))
                        .all(|(_, (read, stored))| read.is_none() || read == stored)
                }
            };
            if !same {
                return Err(overtaken(context, node));
            }
            node.verified = true;
        }
    }
    Ok(())
}
