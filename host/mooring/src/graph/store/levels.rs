//! Which rows must wait for which.

use foldhash::HashMap;

use super::Writer;
use crate::error::{Result, error};
use crate::graph::node::{Action, Need, Node};
use crate::graph::order::{Edge, order};
use crate::map::class::Generator;

impl<'m> Writer<'_, 'm> {
    /// The new nodes that a node refers to.
    pub(super) fn awaited(&self, node: &Node<'m>) -> impl Iterator<Item = Need<'m>> {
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
    pub(super) fn take_keys(&mut self, at: usize) -> Result<()> {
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
    pub(super) fn levels(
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
}
