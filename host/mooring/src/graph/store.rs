//! Sends a graph's statements, in batches, in an order that keeps every constraint.
//!
//! Tables are taken in the order of their names and rows in that of their keys, so that two writers
//! do not wait for each other. Updates go first where they can: an owner's version is then checked,
//! and its row locked, before anything is added to it.

use foldhash::{HashMap, HashSet};
use mooring_core::Batch;
use mooring_core::schema::ColumnDefault;

use super::decide::{gone, is_marked, overtaken};
use super::node::{Action, Graph, Need, Node};
use super::order::{Edge, order};
use super::{fetch, keys};
use crate::error::{Error, Result, error};
use crate::map::class::{AttributeMap, ClassId, Generator, Part};
use crate::plan::statement::{Insert, Rewrite, Scope, TableRef};
use crate::runtime::context::Context;
use crate::value::{Timestamp, Type, Value, ValueRef};

/// A batch of rows to insert is sent when it is this large.
const BATCH_BYTES: usize = 8 << 20;

/// The default that the host gives an attribute, so that it is the same on every back end.
pub(crate) fn default_of(attribute: &AttributeMap) -> Result<Option<Value>> {
    let (ty, now) = (attribute.ty(), || Timestamp::now().utc());
    Ok(Some(match &attribute.column.default {
        Some(ColumnDefault::Value(text)) => ty.parse(text)?,
        Some(ColumnDefault::Now) if ty == Type::Date => now().date().into(),
        Some(ColumnDefault::Now) if ty == Type::Time => now().time().into(),
        Some(ColumnDefault::Now) => ty.fit(ValueRef::DateTime(now()))?.to_value(),
        _ => return Ok(None),
    }))
}

pub(super) struct Writer<'c, 'm> {
    pub(super) context: &'c mut Context<'m>,
    pub(super) graph: &'c mut Graph<'m>,
}

impl<'m> Writer<'_, 'm> {
    fn nodes(&self, passes: impl Fn(&Node<'m>) -> bool) -> Vec<usize> {
        (0..self.graph.nodes.len()).filter(|at| passes(&self.graph.nodes[*at])).collect()
    }

    fn table(&self, part: &Part) -> TableRef {
        TableRef(self.graph.model.tables[part.table].clone())
    }

    pub(super) fn store(&mut self) -> Result<()> {
        self.complete()?;
        let (inserts, deletes) = (
            self.nodes(|node| node.action == Action::Insert),
            self.nodes(|node| node.action == Action::Delete),
        );
        let doomed: HashSet<ClassId> =
            deletes.iter().map(|at| self.graph.nodes[*at].class.root).collect();
        let (mut first, mut after_deletes, mut after_inserts) =
            (Vec::new(), Vec::new(), Vec::new());
        let mut delete_last = false;
        for at in self.nodes(|node| matches!(node.action, Action::Update | Action::Mark)) {
            let node = &self.graph.nodes[at];
            let lets_go =
                node.class.references.iter().any(|reference| {
                    doomed.contains(&self.graph.model.classes[reference.target].root)
                });
            if !inserts.is_empty() && self.awaited(node).next().is_some() {
                delete_last |= lets_go;
                after_inserts.push(at);
            } else if doomed.contains(&node.class.root) && !lets_go {
                // It may be taking a unique value that a deleted row gives up.
                after_deletes.push(at);
            } else {
                first.push(at);
            }
        }
        self.update(&first)?;
        if !delete_last {
            self.delete(&deletes)?;
        }
        self.update(&after_deletes)?;
        self.insert(&inserts)?;
        after_inserts.iter().try_for_each(|at| self.take_keys(*at))?;
        self.update(&after_inserts)?;
        super::members::store_links(self.context, self.graph)?;
        if delete_last {
            self.delete(&deletes)?;
        }
        self.read_computed()
    }

    /// Fills in defaults, versions and generated keys, and refuses a missing value before any write.
    fn complete(&mut self) -> Result<()> {
        let mut keyless = std::collections::BTreeMap::<ClassId, Vec<usize>>::new();
        for (index, node) in self
            .graph
            .nodes
            .iter_mut()
            .enumerate()
            .filter(|(_, node)| !matches!(node.action, Action::Keep | Action::Delete))
        {
            let (class, new) = (node.class, node.action == Action::Insert);
            if let Some(at) = class.version {
                let next = next_version(node).ok_or_else(|| {
                    node.about(
                        class.about_attribute(at, error!(InvalidValue, "cannot rise any further")),
                    )
                })?;
                node.assign(at, class.fit(at, Value::Int(next))?);
            }
            for (at, attribute) in class.attributes.iter().enumerate() {
                let missing = node.values[at]
                    .as_ref()
                    .map_or(new, |value| value.is_null() && !attribute.is_nullable());
                if !missing
                    || node.pending
                        && class.key.contains(&at)
                        && class.generator != Generator::Assigned
                    || node.needs.iter().any(|need| need.by.contains(&at))
                {
                    continue;
                }
                match default_of(attribute)?.filter(|_| new) {
                    Some(default) => node.assign(at, default),
                    None if attribute.is_computed() || new && attribute.is_filled_by_store() => {
                        node.values[at] = None
                    }
                    None if attribute.is_nullable() => node.assign(at, Value::Null),
                    None if new && class.soft_delete == Some(at) => {
                        node.assign(at, Value::Bool(false))
                    }
                    None => {
                        return Err(node.about(
                            class.about_attribute(at, error!(NotNullViolation, "cannot be NULL")),
                        ));
                    }
                }
            }
            match (&node.values[class.key[0]], new && class.generator != Generator::Assigned) {
                (_, true) if node.pending && node.needs.iter().all(|need| need.by != class.key) => {
                    keyless.entry(class.id).or_default().push(index)
                }
                (Some(Value::Int(key)), true) if class.generator == Generator::HighLow => {
                    keys::note_given(self.context, class, *key)
                }
                _ => {}
            }
        }
        for (id, nodes) in keyless {
            let class = &self.graph.model.classes[id];
            let floor = self.highest_given(class.root);
            for (at, key) in nodes
                .iter()
                .zip(keys::generate(self.context, class, nodes.len(), floor)?.into_iter().flatten())
            {
                self.graph.nodes[*at].assign(class.key[0], key);
                self.graph.nodes[*at].pending = false;
            }
        }
        Ok(())
    }

    /// The highest whole-number key among a hierarchy's nodes, which the store has yet to see.
    fn highest_given(&self, root: ClassId) -> i64 {
        let given = self.graph.nodes.iter().filter(|node| node.class.root == root && !node.pending);
        given
            .filter_map(|node| {
                if let Some(Value::Int(key)) = node.values[node.class.key[0]] {
                    Some(key)
                } else {
                    None
                }
            })
            .max()
            .unwrap_or(0)
    }

    /// The new nodes that a node refers to.
    fn awaited(&self, node: &Node<'m>) -> impl Iterator<Item = Need<'m>> {
        let by_value = node
            .class
            .references
            .iter()
            .filter(|reference| node.needs.iter().all(|need| need.by != reference.by));
        let by_value = by_value.filter_map(|reference| {
            let target = self.graph.find(
                &self.graph.model.classes[reference.target],
                node.reference(&reference.by)?,
            )?;
            Some(Need { by: &reference.by, node: target })
        });
        node.needs
            .iter()
            .copied()
            .chain(by_value.filter(|need| self.graph.nodes[need.node].action == Action::Insert))
    }

    /// Gives a node the keys that it has waited for.
    fn take_keys(&mut self, at: usize) -> Result<()> {
        for nth in 0..self.graph.nodes[at].needs.len() {
            let need = self.graph.nodes[at].needs[nth];
            let (key, node) = (self.graph.nodes[need.node].key(), &mut self.graph.nodes[at]);
            for (attribute, value) in need.by.iter().zip(key) {
                node.assign(*attribute, node.class.fit(*attribute, value)?);
            }
            node.pending &=
                node.class.generator == Generator::Identity && need.by != node.class.key;
        }
        Ok(())
    }

    /// Puts nodes in levels. `edges` gives what each refers to; an optional reference that closes a
    /// cycle is given back, to be set apart from the rest.
    #[allow(clippy::type_complexity)]
    fn levels(
        &self,
        nodes: &[usize],
        inserting: bool,
        edges: impl Fn(&Node<'m>) -> Vec<Need<'m>>,
    ) -> Result<(Vec<(usize, usize)>, Vec<(usize, Need<'m>)>)> {
        let (mut all, mut needs, mut places) =
            (Vec::new(), Vec::new(), None::<HashMap<usize, usize>>);
        for (from, node) in nodes
            .iter()
            .map(|at| &self.graph.nodes[*at])
            .enumerate()
            .filter(|(_, node)| !node.class.references.is_empty())
        {
            for need in edges(node) {
                let places = places.get_or_insert_with(|| nodes.iter().copied().zip(0..).collect());
                let (Some(&to), target) = (places.get(&need.node), &self.graph.nodes[need.node])
                else {
                    continue;
                };
                let in_one_batch = inserting
                    && !target.pending
                    && target.class.id == node.class.id
                    && node.class.parts.len() == 1;
                let optional = need.by.iter().any(|at| node.class.attributes[*at].is_nullable());
                // A row may refer to itself as it is inserted, but MySQL cannot delete it like that.
                if from != to || if inserting { !in_one_batch } else { optional } {
                    all.push(Edge { from, to, optional, same_level: in_one_batch });
                    needs.push((nodes[from], need));
                }
            }
        }
        let order = order(nodes.len(), &all).map_err(|at| {
            self.graph.nodes[nodes[at]].about(error!(
                ForeignKeyViolation,
                "is on a cycle of required references; one of them must be able to be NULL"
            ))
        })?;
        Ok((
            order.sequence.into_iter().map(|(at, level)| (nodes[at], level)).collect(),
            order.broken.into_iter().map(|at| needs[at]).collect(),
        ))
    }

    fn insert(&mut self, nodes: &[usize]) -> Result<()> {
        let (mut sequence, broken) =
            self.levels(nodes, true, |node| self.awaited(node).collect())?;
        for (at, need) in &broken {
            self.graph.nodes[*at].needs.retain(|other| other.by != need.by);
            super::collect::clear(&mut self.graph.nodes[*at], need.by);
        }
        // Rows with given keys go first, so that generated ones come above them.
        let group = |graph: &Graph<'m>, (at, level): (usize, usize)| {
            (level, &*graph.nodes[at].class.name, graph.nodes[at].pending)
        };
        sequence.sort_by_key(|entry| group(self.graph, *entry));
        let left_out = |node: &Node<'m>, at: usize| {
            node.values[at].is_none() && node.class.attributes[at].is_filled_by_store()
        };
        let alike = |a: &(usize, usize), b: &(usize, usize)| {
            let (first, second) = (&self.graph.nodes[a.0], &self.graph.nodes[b.0]);
            (a.1, first.class.id, first.pending) == (b.1, second.class.id, second.pending)
                && (0..first.values.len()).all(|at| left_out(first, at) == left_out(second, at))
        };
        let runs: Vec<Vec<usize>> =
            sequence.chunk_by(alike).map(|run| run.iter().map(|(at, _)| *at).collect()).collect();
        for run in runs {
            run.iter().try_for_each(|at| self.take_keys(*at))?;
            let class = self.graph.nodes[run[0]].class;
            for part in &class.parts {
                let first = &self.graph.nodes[run[0]];
                let generated = part.column(class.key[0]).filter(|_| first.pending);
                let written = |(at, column): &(usize, usize)| {
                    !class.attributes[*at].is_computed()
                        && !left_out(first, *at)
                        && Some(*column) != generated
                };
                let (attributes, mut columns): (Vec<_>, Vec<_>) =
                    part.columns.iter().copied().filter(written).unzip();
                columns.extend(class.discriminator.as_ref().map(|(column, _)| *column));
                self.insert_rows(
                    &Insert { table: self.table(part), columns, generated, bulk: false },
                    &attributes,
                    &run,
                )?;
            }
        }
        for (at, need) in &broken {
            self.graph.nodes[*at].needs = vec![*need];
            self.take_keys(*at)?;
        }
        self.rewrite_each(broken.iter().map(|(at, need)| (*at, need.by.to_vec(), false)).collect())
    }

    fn insert_rows(
        &mut self,
        insert: &Insert,
        attributes: &[usize],
        mut nodes: &[usize],
    ) -> Result<()> {
        let mut rows = Batch::default();
        while let Some(first) = nodes.first() {
            let class = self.graph.nodes[*first].class;
            rows.reset(insert.columns.len());
            for node in nodes.iter().map(|at| &self.graph.nodes[*at]) {
                attributes.iter().for_each(|at| {
                    rows.push(node.values[*at].as_ref().map_or(ValueRef::Null, Value::as_ref))
                });
                rows.push_row(class.discriminator.as_ref().map(|(_, value)| ValueRef::Text(value)));
                if rows.size() >= BATCH_BYTES {
                    break;
                }
            }
            let (sent, rest) = nodes.split_at(rows.len());
            let keys = self
                .context
                .writing(class.store, |engine| engine.insert(insert, &rows))
                .map_err(|why| self.blame(sent, why))?;
            for (at, key) in sent.iter().zip(keys) {
                self.graph.nodes[*at].assign(class.key[0], Value::Int(key));
                self.graph.nodes[*at].pending = false;
            }
            nodes = rest;
        }
        Ok(())
    }

    /// A statement for one row can name its key.
    fn blame(&self, nodes: &[usize], error: Error) -> Error {
        let node = &self.graph.nodes[nodes[0]];
        if nodes.len() == 1 { node.about(error) } else { error.with_class(node.class.name()) }
    }

    fn update(&mut self, nodes: &[usize]) -> Result<()> {
        let change = |at: &usize| {
            let node = &self.graph.nodes[*at];
            (*at, node.changed().chain(node.class.version).collect::<Vec<_>>(), !node.verified)
        };
        let (changes, bare): (Vec<_>, Vec<_>) =
            nodes.iter().map(change).partition(|(_, attributes, _)| !attributes.is_empty());
        // An object that is nothing but its key has nothing to write, but must still exist.
        self.diagnose(&bare.iter().map(|(at, ..)| *at).collect::<Vec<_>>())?;
        self.rewrite_each(changes)
    }

    /// Writes some attributes of each node, perhaps guarded by its version.
    fn rewrite_each(&mut self, changes: Vec<(usize, Vec<usize>, bool)>) -> Result<()> {
        let mut groups = HashMap::<_, Vec<usize>>::default();
        for (at, attributes, guarded) in changes {
            let node = &self.graph.nodes[at];
            for (depth, part) in node.class.parts.iter().enumerate() {
                let set: Vec<_> = part
                    .columns
                    .iter()
                    .copied()
                    .filter(|(at, _)| attributes.contains(at) && !node.class.key.contains(at))
                    .collect();
                if !set.is_empty() {
                    groups
                        .entry((
                            depth,
                            &self.graph.model.tables[part.table].table.name,
                            set,
                            guarded && depth == 0 && node.expected.is_some(),
                        ))
                        .or_default()
                        .push(at);
                }
            }
        }
        let mut groups: Vec<_> = groups.into_iter().collect();
        groups.sort();
        groups.into_iter().try_for_each(|((depth, _, set, guarded), nodes)| {
            self.rewrite(depth, &set, guarded, nodes)
        })
    }

    /// Updates one table of these nodes; or with nothing to `set`, deletes from it.
    fn rewrite(
        &mut self,
        depth: usize,
        set: &[(usize, usize)],
        guarded: bool,
        mut nodes: Vec<usize>,
    ) -> Result<()> {
        nodes.sort_by_cached_key(|at| self.graph.nodes[*at].key());
        let class = self.graph.nodes[nodes[0]].class;
        let (part, table) = (&class.parts[depth], self.table(&class.parts[depth]));
        let by = class
            .key
            .iter()
            .chain(class.version.iter().filter(|_| guarded))
            .filter_map(|at| part.column(*at))
            .collect();
        let mut rows = Vec::new();
        for node in nodes.iter().map(|at| &self.graph.nodes[*at]) {
            rows.extend(
                set.iter()
                    .map(|(at, _)| at)
                    .chain(&class.key)
                    .map(|at| node.values[*at].clone().unwrap_or_default()),
            );
            rows.extend(node.expected.filter(|_| guarded).map(Value::Int));
        }
        let rewrite = Rewrite { table, set: set.iter().map(|(_, column)| *column).collect(), by };
        let found = self
            .context
            .writing(class.store, |engine| engine.rewrite(&rewrite, &rows))
            .map_err(|why| self.blame(&nodes, why))?;
        if found == nodes.len() {
            return Ok(());
        }
        if guarded {
            self.diagnose(&nodes[found..=found])?;
            return Err(overtaken(self.context, &self.graph.nodes[nodes[found]]));
        }
        if !set.is_empty() {
            self.diagnose(&nodes)?;
        }
        // After a batch of deletes, nothing tells which row was gone before.
        Err(match nodes.as_slice() {
            [only] => gone(&self.graph.nodes[*only]),
            all => error!(NotFound, "{} of {} objects do not exist", all.len() - found, all.len())
                .with_class(class.name()),
        })
    }

    /// Fails for the first of these nodes whose row is gone.
    fn diagnose(&mut self, nodes: &[usize]) -> Result<()> {
        for run in nodes
            .chunk_by(|a, b| self.graph.nodes[*a].class.root == self.graph.nodes[*b].class.root)
        {
            let root = &self.graph.model.classes[self.graph.nodes[run[0]].class.root];
            let found = fetch::among(
                self.context,
                root,
                &root.key,
                run.iter().map(|at| self.graph.nodes[*at].key()),
                false,
            )?;
            let found: HashSet<_> =
                found.iter().filter(|stored| !is_marked(stored)).map(fetch::Stored::key).collect();
            if let Some(node) = run
                .iter()
                .map(|at| &self.graph.nodes[*at])
                .find(|node| !found.contains(&node.key()))
            {
                return Err(gone(node));
            }
        }
        Ok(())
    }

    fn delete(&mut self, nodes: &[usize]) -> Result<()> {
        let mut links = std::collections::BTreeMap::<_, Vec<_>>::new();
        for node in nodes.iter().map(|at| &self.graph.nodes[*at]) {
            node.class
                .links
                .iter()
                .for_each(|link| links.entry(link).or_default().push(node.key()));
        }
        for ((table, columns), keys) in links {
            let table = TableRef(self.graph.model.tables[*table].clone());
            // Where a class maps the link table, its doomed objects go with these rows.
            for list in fetch::lists(columns.len(), keys) {
                self.context.writing(table.store, |engine| {
                    engine.delete_among(Scope::of(table.clone(), 0), columns, list)
                })?;
            }
        }
        let refers_to = |node: &Node<'m>| {
            let need = |reference: &'m crate::map::class::Reference| {
                let stored = node
                    .before
                    .as_ref()
                    .filter(|before| before.len() == node.values.len())
                    .unwrap_or(&node.values);
                let key = crate::object::access::pick(stored, &reference.by);
                Some(Need {
                    by: &reference.by,
                    node: self.graph.find(&self.graph.model.classes[reference.target], key)?,
                })
            };
            node.class.references.iter().filter_map(need).collect()
        };
        let (mut sequence, broken) = self.levels(nodes, false, refers_to)?;
        broken
            .iter()
            .for_each(|(at, need)| super::collect::clear(&mut self.graph.nodes[*at], need.by));
        self.rewrite_each(
            broken.iter().map(|(at, need)| (*at, need.by.to_vec(), false)).collect(),
        )?;
        let group = |graph: &Graph<'m>, (at, level): (usize, usize)| {
            let node = &graph.nodes[at];
            (std::cmp::Reverse(level), &*node.class.name, node.expected.is_some() && !node.verified)
        };
        sequence.retain(|(at, _)| !self.went_with_links(&self.graph.nodes[*at]));
        sequence.sort_by_key(|entry| group(self.graph, *entry));
        let runs: Vec<_> =
            sequence.chunk_by(|a, b| group(self.graph, *a) == group(self.graph, *b)).collect();
        for run in runs {
            let (class, guarded) = (self.graph.nodes[run[0].0].class, group(self.graph, run[0]).2);
            for depth in (0..class.parts.len()).rev() {
                self.rewrite(
                    depth,
                    &[],
                    guarded && depth == 0,
                    run.iter().map(|(at, _)| *at).collect(),
                )?;
            }
        }
        Ok(())
    }

    /// Whether the node is itself a link row of a deleted object.
    fn went_with_links(&self, node: &Node<'m>) -> bool {
        let part = &node.class.parts[0];
        node.class.references.iter().any(|reference| {
            let target = &self.graph.model.classes[reference.target];
            let side =
                || (part.table, reference.by.iter().filter_map(|at| part.column(*at)).collect());
            let owner = || self.graph.find(target, node.reference(&reference.by)?);
            !target.links.is_empty()
                && target.links.contains(&side())
                && owner().is_some_and(|at| self.graph.nodes[at].action == Action::Delete)
        })
    }

    /// Gives the written objects what the database computed for them.
    fn read_computed(&mut self) -> Result<()> {
        let filled = |node: &Node<'m>, at: usize| {
            let attribute = &node.class.attributes[at];
            attribute.is_computed()
                || node.action == Action::Insert
                    && node.values[at].is_none()
                    && attribute.is_filled_by_store()
        };
        let has_any = |node: &Node<'m>| {
            matches!(node.action, Action::Insert | Action::Update)
                && (0..node.values.len()).any(|at| filled(node, at))
        };
        for (root, nodes) in self.graph.by_root(has_any) {
            let places: HashMap<_, _> =
                nodes.iter().map(|at| (self.graph.nodes[*at].key(), *at)).collect();
            for stored in
                fetch::among(self.context, root, &root.key, places.keys().cloned(), false)?
            {
                let Some(node) = places.get(&stored.key()).map(|at| &mut self.graph.nodes[*at])
                else {
                    continue;
                };
                for (at, value) in stored.values.into_iter().enumerate().take(node.values.len()) {
                    if filled(node, at) {
                        node.assign(at, value.unwrap_or_default());
                    }
                }
            }
        }
        Ok(())
    }
}

/// The version that a write gives. One that a rolled-back write left in another object is passed over.
fn next_version(node: &Node<'_>) -> Option<i64> {
    let current = node.expected.unwrap_or(0);
    let next = if node.action == Action::Insert && current != 0 {
        current
    } else {
        current.checked_add(1)?
    };
    match node.undone {
        Some(entry)
            if entry.left >= next && (entry.left > next || node.version() != Some(next)) =>
        {
            entry.left.checked_add(1)
        }
        _ => Some(next),
    }
}
