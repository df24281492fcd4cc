//! The keys and references of a hierarchy that no constraint of the store can cover: across the
//! tables of a concrete one, and to one subclass within a single table.

use foldhash::HashSet;

use super::fetch;
use super::node::{Action, Graph, Node};
use crate::error::{Result, error};
use crate::map::class::ClassMap;
use crate::map::spec::Inheritance;
use crate::runtime::context::Context;
use crate::value::{Key, Value, key_text};

/// Whether deleting an object of the class needs [`check`].
pub(crate) fn guards_deletes(context: &Context<'_>, class: &ClassMap) -> bool {
    let model = context.model();
    let mut references = model.classes.iter().flat_map(|holder| &holder.references);
    references.any(|reference| {
        reference.checked_by_host && model.classes[reference.target].root == class.root
    })
}

/// Runs after the writes, inside their transaction. The rows that others could take away meanwhile
/// are locked.
pub(super) fn check<'m>(context: &mut Context<'m>, graph: &Graph<'m>) -> Result<()> {
    let model = graph.model;
    let stored = |node: &&Node<'m>| matches!(node.action, Action::Insert | Action::Update);
    let of = |class: &'m ClassMap| {
        graph.nodes.iter().filter(move |node| {
            node.class.root == class.root && class.family.contains(&node.class.id)
        })
    };
    for class in &model.classes {
        if class.inheritance == Some(Inheritance::Concrete) && class.family.len() > 1 {
            for attributes in class
                .unique
                .iter()
                .chain([&class.key].into_iter().filter(|_| class.parent.is_none()))
            {
                let keys: HashSet<Key> = of(class)
                    .filter(stored)
                    .filter_map(|node| node.reference(attributes))
                    .collect();
                let mut seen = HashSet::default();
                let found = fetch::among(context, class, attributes, keys, false)?;
                if let Some(twice) = found
                    .iter()
                    .find(|row| !seen.insert(crate::object::access::pick(&row.values, attributes)))
                {
                    let why = error!(
                        UniqueViolation,
                        "another class of the hierarchy already has this value"
                    );
                    return Err(twice
                        .class
                        .about(&twice.key(), twice.class.about_attribute(attributes[0], why)));
                }
            }
        }
        let inherited =
            class.parent.as_ref().map_or(&[][..], |(parent, _)| &model.classes[*parent].references);
        for reference in class
            .references
            .iter()
            .filter(|reference| reference.checked_by_host && !inherited.contains(reference))
        {
            let target = &model.classes[reference.target];
            let mut missing: HashSet<Key> =
                of(class).filter(stored).filter_map(|node| node.reference(&reference.by)).collect();
            for found in fetch::among(
                context,
                target,
                &target.key,
                missing.iter().cloned().collect::<Vec<_>>(),
                true,
            )? {
                missing.remove(&found.key());
            }
            if let Some(node) = of(class).filter(stored).find(|node| {
                node.reference(&reference.by).is_some_and(|key| missing.contains(&key))
            }) {
                let key =
                    key_text(node.reference(&reference.by).iter().flatten().map(Value::as_ref));
                let why = error!(
                    ForeignKeyViolation,
                    "refers to {} {key}, which does not exist", target.name
                );
                return Err(node.about(class.about_attribute(reference.by[0], why)));
            }
            let deleted = of(target).filter(|node| node.action == Action::Delete).map(Node::key);
            if let Some(holder) =
                fetch::among(context, class, &reference.by, deleted, false)?.first()
            {
                let why = error!(
                    ForeignKeyViolation,
                    "{} {} still refers to it",
                    holder.class.name,
                    key_text(holder.key().iter().map(Value::as_ref))
                );
                return Err(
                    target.about(&crate::object::access::pick(&holder.values, &reference.by), why)
                );
            }
        }
    }
    Ok(())
}
