//! What changed in the loaded collections: members that left, and the rows of link tables.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use mooring_core::{Batch, Row};

use super::collect::clear;
use super::fetch;
use super::node::{Action, Collection, Graph, Node};
use crate::criteria::Deleted;
use crate::error::{Result, error};
use crate::map::class::{AssociationMap, ClassId, Route};
use crate::map::spec::Cascade;
use crate::plan::statement::{
    Expr, Insert, Parameters, Rewrite, Scope, Select, Statement, TableRef,
};
use crate::runtime::context::Context;
use crate::value::{Key, Value, ValueRef};

impl Collection<'_> {
    pub(super) fn keys(&self, graph: &Graph<'_>) -> Vec<Key> {
        self.members
            .iter()
            .map(|visit| &graph.nodes[graph.visits[*visit]])
            .filter(|node| !node.pending)
            .map(Node::key)
            .collect()
    }

    /// Those that it held and holds no more.
    fn missing(&self, current: &[Key]) -> HashSet<Key> {
        let unsure = self.memory.unsure.iter().flatten();
        if self.memory.seen.equals(current) && self.memory.unsure.is_none() {
            return HashSet::default();
        }
        let current: HashSet<_> = current.iter().collect();
        self.memory
            .seen
            .iter()
            .chain(unsure.cloned())
            .filter(|key| !current.contains(key))
            .collect()
    }
}

/// The collections that pass, by association.
fn by_association<'m>(
    graph: &Graph<'m>,
    passes: impl Fn(&Collection<'m>) -> bool,
) -> Vec<(&'m AssociationMap, Vec<usize>)> {
    let mut groups = BTreeMap::<(ClassId, &str), (_, Vec<_>)>::new();
    for (at, collection) in
        graph.collections.iter().enumerate().filter(|(_, collection)| passes(collection))
    {
        let association = collection.association;
        groups
            .entry((association.owner, &association.name))
            .or_insert((association, Vec::new()))
            .1
            .push(at);
    }
    groups.into_values().collect()
}

/// Adds a node for each member that has left a one-to-many association: deleted if it is a
/// dependent, and else without its owner.
pub(super) fn orphans<'m>(context: &mut Context<'m>, graph: &mut Graph<'m>) -> Result<()> {
    let owner = |graph: &Graph<'m>, collection: &Collection<'_>| graph.visits[collection.visit];
    let may_have_lost = |collection: &Collection<'m>| {
        collection.association.cascades(Cascade::Save)
            && graph.nodes[owner(graph, collection)].action != Action::Insert
            && (collection.memory.assigned
                || !collection.missing(&collection.keys(graph)).is_empty())
    };
    for (association, collections) in by_association(graph, may_have_lost) {
        let Route::ToMany { by, .. } = &association.route else { continue };
        let mut owners = HashMap::<Key, Vec<_>>::default();
        for at in collections {
            let (collection, current) = (&graph.collections[at], graph.collections[at].keys(graph));
            let entry =
                (at, collection.missing(&current), current.into_iter().collect::<HashSet<_>>());
            owners.entry(graph.nodes[owner(graph, collection)].key()).or_default().push(entry);
        }
        for (owner, stored) in fetch::members(
            context,
            association,
            owners.keys().cloned().collect::<Vec<_>>(),
            Deleted::Hidden,
        )? {
            let key = stored.key();
            let lost = |(at, missing, current): &&(usize, HashSet<Key>, HashSet<Key>)| {
                missing.contains(&key)
                    || graph.collections[*at].memory.assigned && !current.contains(&key)
            };
            let Some((collection, ..)) = owners.get(&owner).into_iter().flatten().find(lost) else {
                continue;
            };
            graph.collections[*collection].left.push(key.clone());
            let at = graph
                .find(stored.class, key)
                .unwrap_or_else(|| graph.add(Node::stored(stored, Action::Update)));
            let node = &mut graph.nodes[at];
            let moved =
                node.reference(by) != Some(owner) || node.needs.iter().any(|need| need.by == by);
            if moved && node.action != Action::Keep || node.is_removed() {
                continue;
            }
            node.expected = node.expected.or(node.version());
            // A struct that was only referred to has not been asked for its rules.
            node.typed &= node.action != Action::Keep;
            if association.dependent {
                node.action =
                    if node.class.soft_delete.is_some() { Action::Mark } else { Action::Delete };
            } else if by.iter().any(|at| node.class.attributes[*at].is_nullable()) {
                node.action = Action::Update;
                clear(node, by);
            } else {
                let holder = &graph.model.classes[association.owner].name;
                let why = error!(
                    NotNullViolation,
                    "has left {holder}.{}, but needs an owner; delete it, give it another, or make the association dependent",
                    association.name
                );
                return Err(node.about(node.class.about_attribute(by[0], why)));
            }
        }
    }
    Ok(())
}

/// Whether a many-to-many collection may differ from its link rows.
pub(super) fn links_differ(graph: &Graph<'_>, collection: &Collection<'_>) -> bool {
    let memory = &collection.memory;
    let owner = &graph.nodes[graph.visits[collection.visit]];
    matches!(collection.association.route, Route::Through { .. })
        && !owner.is_removed()
        && (memory.assigned || memory.unsure.is_some() || owner.action == Action::Insert || {
            let keys = collection.keys(graph);
            keys.len() != collection.members.len() || !memory.seen.equals(&keys)
        })
}

/// Brings the link tables in line with the many-to-many collections. Every node has its key by now.
pub(super) fn store_links<'m>(context: &mut Context<'m>, graph: &mut Graph<'m>) -> Result<()> {
    for (association, collections) in
        by_association(graph, |collection| links_differ(graph, collection))
    {
        let Route::Through { id, by, to, position, .. } = &association.route else { continue };
        let table = TableRef(graph.model.tables[*id].clone());
        let owner = |collection: &Collection<'_>| &graph.nodes[graph.visits[collection.visit]];
        // The way back may just have stored links of a new owner.
        let has_inverse =
            graph.collections.iter().any(|other| other.association.is_inverse_of(association));
        let owners = collections
            .iter()
            .map(|at| owner(&graph.collections[*at]))
            .filter(|owner| has_inverse || owner.action != Action::Insert);
        let mut stored =
            stored_links(context, &table, [by, to], *position, owners.map(Node::key).collect())?;
        let hidden = hidden_targets(context, association, &stored)?;

        let columns: Vec<_> = by.iter().chain(to).chain(position).copied().collect();
        let (mut added, mut removed, mut moved, mut left) =
            (Batch::new(columns.len()), Vec::new(), Vec::new(), Vec::new());
        for at in collections {
            let collection = &graph.collections[at];
            let (own_key, current) = (owner(collection).key(), collection.keys(graph));
            let (links, missing) =
                (stored.entry(own_key.clone()).or_default(), collection.missing(&current));
            let mut kept = HashSet::default();
            let deleted = |key: &Key| {
                graph
                    .find(&graph.model.classes[association.target], key.clone())
                    .is_some_and(|at| graph.nodes[at].action == Action::Delete)
            };
            for (index, key) in
                current.iter().enumerate().filter(|(_, key)| !deleted(key) && kept.insert(*key))
            {
                let index = Value::Int(index as i64);
                match links.insert(key.clone(), index.clone()) {
                    None => added.push_row(
                        own_key
                            .iter()
                            .chain(key)
                            .chain(position.map(|_| &index))
                            .map(Value::as_ref),
                    ),
                    Some(before) if position.is_some() && before != index => {
                        moved.extend([&index].into_iter().chain(&own_key).chain(key).cloned())
                    }
                    Some(_) => {}
                }
            }
            let gone = links.extract_if(|key, _| {
                missing.contains(key)
                    || collection.memory.assigned && !kept.contains(key) && !hidden.contains(key)
            });
            for (key, _) in gone {
                removed.extend(own_key.iter().chain(&key).cloned());
                left.push((at, key));
            }
        }
        left.into_iter().for_each(|(at, key)| graph.collections[at].left.push(key));
        if added.is_empty() && removed.is_empty() && moved.is_empty() {
            continue;
        }
        let pair = &columns[..by.len() + to.len()];
        let mut inserted = columns.clone();
        if let Some(far) = far_position(graph, association) {
            added = appended(context, &table, [by, to], far, &added)?;
            inserted.push(far);
        }
        context
            .writing(table.store, |engine| {
                for some in removed.chunks(pair.len() * 128) {
                    engine.delete_among(Scope::of(table.clone(), 0), pair, some.into())?;
                }
                if !moved.is_empty() && table.key != pair {
                    // The rows are found by their primary key, whose columns may stand in another order.
                    let place =
                        |column: &usize| pair.iter().position(|at| at == column).map(|at| at + 1);
                    let places: Option<Vec<_>> =
                        [Some(0)].into_iter().chain(table.key.iter().map(place)).collect();
                    let places = places.ok_or_else(|| {
                        table.label.blame(error!(
                            Mapping,
                            "an ordered link table needs both foreign keys as its key"
                        ))
                    })?;
                    moved = moved
                        .chunks(pair.len() + 1)
                        .flat_map(|row| places.iter().map(|at| row[*at].clone()))
                        .collect();
                }
                engine.rewrite(
                    &Rewrite {
                        table: table.clone(),
                        set: position.iter().copied().collect(),
                        by: table.key.clone(),
                    },
                    &moved,
                )?;
                if !added.is_empty() {
                    engine.insert(
                        &Insert {
                            table: table.clone(),
                            columns: inserted,
                            generated: None,
                            bulk: false,
                        },
                        &added,
                    )?;
                }
                Ok(())
            })
            .map_err(|why| {
                why.with_class(graph.model.classes[association.owner].name())
                    .with_attribute(&association.name)
            })?;
    }
    Ok(())
}

/// The column by which the other side of a link table orders it, if that is not this side's own.
fn far_position(graph: &Graph<'_>, association: &AssociationMap) -> Option<usize> {
    let Route::Through { id, position, .. } = &association.route else { return None };
    let mut all = graph.model.classes.iter().flat_map(|class| &class.associations);
    all.find_map(|other| match &other.route {
        Route::Through { position: far, id: table, .. } if table == id && far != position => {
            far.filter(|_| other.is_inverse_of(association))
        }
        _ => None,
    })
}

/// New link rows, each with the position at the end of the other side's list.
fn appended(
    context: &mut Context<'_>,
    table: &TableRef,
    [by, to]: [&[usize]; 2],
    position: usize,
    added: &Batch,
) -> Result<Batch> {
    let far_key = |row: Row<'_>| -> Key {
        row.values().skip(by.len()).take(to.len()).map(ValueRef::to_value).collect()
    };
    let lists = stored_links(
        context,
        table,
        [to, by],
        Some(position),
        added.rows().map(far_key).collect(),
    )?;
    let mut last: HashMap<Key, i64> = HashMap::default();
    for (key, list) in lists {
        if let Some(Value::Int(highest)) = list.into_values().max() {
            last.insert(key, highest);
        }
    }
    let mut rows = Batch::new(added.width() + 1);
    for row in added.rows() {
        let place = last.entry(far_key(row)).or_insert(-1);
        *place = place.saturating_add(1);
        rows.push_row(row.values().chain([ValueRef::Int(*place)]));
    }
    Ok(rows)
}

/// For each owner, the keys that it is linked to, with their positions.
type Links = HashMap<Key, HashMap<Key, Value>>;

fn stored_links(
    context: &mut Context<'_>,
    table: &TableRef,
    [by, to]: [&[usize]; 2],
    position: Option<usize>,
    owners: Vec<Key>,
) -> Result<Links> {
    let mut links = Links::default();
    for list in fetch::lists(by.len(), owners) {
        let mut parameters = Parameters::default();
        let filter = parameters.among(by.iter().map(|at| Expr::Column(0, *at)).collect(), list);
        let columns = by.iter().chain(to).chain(&position).map(|at| (0, *at));
        let select = Statement::Select(Select::columns(
            Scope { filter, ..Scope::of(table.clone(), 0) },
            columns,
        ))
        .into();
        let mut keep = |rows: &Batch| {
            for row in rows.rows() {
                let part = |from, width| {
                    row.values().skip(from).take(width).map(ValueRef::to_value).collect::<Key>()
                };
                links
                    .entry(part(0, by.len()))
                    .or_default()
                    .insert(part(by.len(), to.len()), row.get(by.len() + to.len()).to_value());
            }
            Ok(true)
        };
        context.reading(table.store, |engine| engine.select(&select, &parameters, &mut keep))?;
    }
    Ok(links)
}

/// The linked objects that are marked as deleted. Their links wait for a restore.
fn hidden_targets(
    context: &mut Context<'_>,
    association: &AssociationMap,
    links: &Links,
) -> Result<HashSet<Key>> {
    let target = &context.model().classes[association.target];
    let keys =
        links.values().flat_map(HashMap::keys).filter(|_| target.soft_delete.is_some()).cloned();
    let found = fetch::among(context, target, &target.key, keys, false)?;
    Ok(found
        .iter()
        .filter(|stored| super::decide::is_marked(stored))
        .map(fetch::Stored::key)
        .collect())
}
