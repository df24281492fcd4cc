//! Where a class's attributes are in a statement, under each way of inheriting.

use std::sync::Arc;

use mooring_core::text::did_you_mean;

use super::selection::Slot;
use super::statement::{Condition, Expr, Join, Parameters, Scope, TableRef};
use crate::criteria::Deleted;
use crate::criteria::filter::{MOST_DEPTH, too_deep};
use crate::error::{Result, error};
use crate::map::class::{AssociationMap, ClassMap, Route, TableId};
use crate::map::model::Model;
use crate::map::spec::Inheritance;
use crate::value::{Type, Value};

/// One occurrence of a class in a statement.
pub(super) struct Frame<'m> {
    pub(super) class: &'m ClassMap,
    /// Its tables so far, each with its alias. Of a hierarchy's class tables, the root's is first.
    tables: Vec<(TableId, usize)>,
    /// The to-one associations that are joined to it.
    joined: Vec<(&'m str, Frame<'m>)>,
}

/// The first step of a path.
pub(super) enum Step<'m, 'p> {
    Attribute(usize),
    /// With the rest of the path, which may be empty.
    Association(&'m AssociationMap, &'p str),
}

/// Says that a parameter is one of the criteria's values.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) parameter: usize,
    /// Where the value is in memory, which tells it from equal ones.
    pub(super) address: usize,
    pub(super) ty: Type,
}

impl Origin {
    pub(super) fn address_of<T>(value: &T) -> usize {
        std::ptr::from_ref(value).addr()
    }
}

pub(super) struct Planner<'m> {
    pub(super) model: &'m Model,
    pub(super) parameters: Parameters,
    /// `None` once a value has done more than become a parameter.
    pub(super) origins: Option<Vec<Origin>>,
    aliases: usize,
}

impl<'m> Planner<'m> {
    pub(super) fn new(model: &'m Model) -> Self {
        Self { model, parameters: Parameters::default(), origins: Some(Vec::new()), aliases: 0 }
    }

    pub(super) fn scope(&mut self, table: TableId) -> Scope {
        self.aliases += 1;
        Scope::of(TableRef(Arc::clone(&self.model.tables[table])), self.aliases - 1)
    }

    /// The tables that between them have one row for each object of the class.
    fn first_tables(&self, class: &'m ClassMap, exact: bool) -> Vec<TableId> {
        let spread = class.inheritance == Some(Inheritance::Concrete) && !exact;
        let members = self.model.family(class).take(if spread { usize::MAX } else { 1 });
        members.filter_map(|member| Some(member.parts.first()?.table)).collect()
    }

    /// The scopes that between them hold the objects of a class. Only a concrete hierarchy has
    /// several, or none.
    pub(super) fn branches(
        &mut self,
        class: &'m ClassMap,
        exact: bool,
        deleted: Deleted,
    ) -> Vec<(Scope, Frame<'m>)> {
        let tables = self.first_tables(class, exact);
        let branch = |table| {
            let mut scope = self.scope(table);
            let mut frame = Frame { class, tables: vec![(table, scope.alias)], joined: Vec::new() };
            let mut conditions = vec![self.visible(&mut scope, &mut frame, exact, deleted)];
            if class.inheritance == Some(Inheritance::Class) {
                let children = self
                    .model
                    .family(class)
                    .filter(|other| other.parent.as_ref().is_some_and(|(id, _)| *id == class.id));
                for other in class.parent.iter().map(|_| class).chain(children.filter(|_| exact)) {
                    let absent = Condition::is_null(self.slot(
                        &mut scope,
                        &mut frame,
                        Slot::Presence(other.id),
                    ));
                    conditions.push(if other.id == class.id { absent.not() } else { absent });
                }
            }
            scope.filter = Condition::all(conditions);
            (scope, frame)
        };
        tables.into_iter().map(branch).collect()
    }

    /// What a row of the frame's first table must pass: the discriminator and the deletion mark.
    fn visible(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        exact: bool,
        deleted: Deleted,
    ) -> Condition {
        let class = frame.class;
        let mut kind = Condition::Always(true);
        // The root is not filtered, so that an unknown discriminator is an error and not a lost row.
        if class.discriminator.is_some() && (exact || class.parent.is_some()) {
            let members = self.model.family(class).take(if exact { 1 } else { usize::MAX });
            let values = members
                .filter_map(|member| Some(Value::from(member.discriminator.as_ref()?.1.as_str())));
            let column = self.slot(scope, frame, Slot::Discriminator);
            kind = self.parameters.among(vec![column], values.collect());
        }
        let marked = match class.soft_delete.filter(|_| deleted != Deleted::Included) {
            None => return if deleted == Deleted::Only { Condition::Always(false) } else { kind },
            Some(at) => match (self.attribute(scope, frame, at), class.attributes[at].ty()) {
                (mark, Type::Bool) => self.parameters.among(vec![mark], vec![Value::Bool(true)]),
                (mark, _) => Condition::is_null(mark).not(),
            },
        };
        Condition::all([kind, if deleted == Deleted::Only { marked } else { marked.not() }])
    }

    /// An attribute of the frame's class.
    pub(super) fn attribute(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        at: usize,
    ) -> Expr {
        self.slot(scope, frame, Slot::Attribute(frame.class.attributes[at].owner, at))
    }

    pub(super) fn attributes(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        all: &[usize],
    ) -> Vec<Expr> {
        all.iter().map(|at| self.attribute(scope, frame, *at)).collect()
    }

    /// A slot of the frame's class or of one below it. The table that holds it is joined if need be.
    pub(super) fn slot(&mut self, scope: &mut Scope, frame: &mut Frame<'m>, slot: Slot) -> Expr {
        let (model, class) = (self.model, frame.class);
        let first_alias = frame.tables.first().map_or(0, |(_, alias)| *alias);
        let (owner, at) = match slot {
            _ if frame.tables.is_empty() => return Expr::Null,
            Slot::Discriminator => {
                return class
                    .discriminator
                    .as_ref()
                    .map_or(Expr::Null, |(at, _)| Expr::Column(first_alias, *at));
            }
            Slot::Presence(owner) => (&model.classes[owner], class.key[0]),
            Slot::Attribute(owner, at) => (&model.classes[owner], at),
        };
        let alias_of = |frame: &Frame<'_>, table| {
            frame.tables.iter().find(|(own, _)| *own == table).map(|(_, alias)| *alias)
        };
        if class.inheritance == Some(Inheritance::Concrete) {
            let holders = model.family(owner).take(if matches!(slot, Slot::Presence(_)) {
                1
            } else {
                usize::MAX
            });
            let parts = holders.filter_map(|holder| holder.parts.first());
            let mut found: Vec<_> = parts
                .filter_map(|part| {
                    Some(Expr::Column(alias_of(frame, part.table)?, part.column(at)?))
                })
                .collect();
            return if found.len() > 1 {
                Expr::Coalesce(found)
            } else {
                found.pop().unwrap_or(Expr::Null)
            };
        }
        let Some((table, column)) =
            owner.parts.last().and_then(|part| Some((part.table, part.column(at)?)))
        else {
            return Expr::Null;
        };
        let alias = alias_of(frame, table).unwrap_or_else(|| {
            let on = model.tables[class.parts[0].table]
                .key
                .iter()
                .map(|at| Expr::Column(first_alias, *at))
                .collect();
            let Scope { table: joined, alias, filter, .. } = self.scope(table);
            scope.joins.push(Join { table: joined, alias, on, filter });
            frame.tables.push((table, alias));
            alias
        });
        Expr::Column(alias, column)
    }

    /// Joins the objects of a class whose key is `on`.
    pub(super) fn join(
        &mut self,
        scope: &mut Scope,
        class: &'m ClassMap,
        on: &[Expr],
        deleted: Deleted,
    ) -> Frame<'m> {
        let mut frame = Frame { class, tables: Vec::new(), joined: Vec::new() };
        for table in
            self.first_tables(class, false).into_iter().filter(|_| !on.contains(&Expr::Null))
        {
            let mut own = self.scope(table);
            let mut alone = Frame { class, tables: vec![(table, own.alias)], joined: Vec::new() };
            let filter = self.visible(&mut own, &mut alone, false, deleted);
            frame.tables.push((table, own.alias));
            scope.joins.push(Join { table: own.table, alias: own.alias, on: on.into(), filter });
        }
        frame
    }

    /// The class at the end of an association, if one statement can reach it.
    pub(super) fn target(
        &self,
        from: &ClassMap,
        association: &AssociationMap,
    ) -> Result<&'m ClassMap> {
        let target = &self.model.classes[association.target];
        if target.store != from.store {
            let error = error!(
                Unsupported,
                "leads to another mechanism, so it can be loaded but not filtered or ordered by"
            );
            return Err(error.with_class(from.name()).with_attribute(&association.name));
        }
        Ok(target)
    }

    /// The value at the end of a path of to-one associations.
    pub(super) fn path(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        path: &str,
    ) -> Result<Expr> {
        let (association, rest) = match step(frame.class, path)? {
            Step::Attribute(at) => return Ok(self.attribute(scope, frame, at)),
            Step::Association(association, rest) => (association, rest),
        };
        let at = match (
            frame.joined.iter().position(|(name, _)| *name == association.name),
            &association.route,
        ) {
            (Some(at), _) => at,
            (None, Route::ToOne(by)) => {
                let (target, on) =
                    (self.target(frame.class, association)?, self.attributes(scope, frame, by));
                frame
                    .joined
                    .push((&association.name, self.join(scope, target, &on, Deleted::Hidden)));
                frame.joined.len() - 1
            }
            (None, _) => return Err(many_values(frame.class, association)),
        };
        self.path(scope, &mut frame.joined[at].1, rest)
    }
}

fn many_values(class: &ClassMap, association: &AssociationMap) -> crate::error::Error {
    let error =
        error!(InvalidQuery, "leads to many objects, so it has no one value to select or order by");
    error.with_class(class.name()).with_attribute(&association.name)
}

/// The name of an embedded value's member holds dots too, so an attribute is tried first.
pub(super) fn step<'m, 'p>(class: &'m ClassMap, path: &'p str) -> Result<Step<'m, 'p>> {
    if let Some(at) = class.find(path) {
        return Ok(Step::Attribute(at));
    }
    if path.bytes().filter(|byte| *byte == b'.').count() > MOST_DEPTH {
        return Err(too_deep());
    }
    let (first, rest) = path.split_once('.').unwrap_or((path, ""));
    match class.associations.iter().find(|association| association.name == first) {
        Some(association) => Ok(Step::Association(association, rest)),
        None if path.is_empty() => Err(error!(
            InvalidQuery,
            "the path ends at an object; add one of its attributes{}",
            did_you_mean("id", class.names.iter())
        )
        .with_class(class.name())),
        None => {
            let embedded = class
                .names
                .iter()
                .any(|name| name.strip_prefix(first).is_some_and(|rest| rest.starts_with('.')));
            let name = if embedded { path } else { first };
            let known = class
                .names
                .iter()
                .chain(class.associations.iter().map(|association| &association.name));
            Err(error!(InvalidQuery, "unknown attribute \"{name}\"{}", did_you_mean(name, known))
                .with_class(class.name()))
        }
    }
}

/// The attribute at the end of a path of to-one associations, with its class, and whether the path
/// can be NULL.
pub(crate) fn end_of<'m>(
    model: &'m Model,
    mut class: &'m ClassMap,
    mut path: &str,
) -> Result<(&'m ClassMap, usize, bool)> {
    let mut optional = false;
    loop {
        match step(class, path)? {
            Step::Attribute(at) => {
                return Ok((class, at, optional || class.attributes[at].is_nullable()));
            }
            Step::Association(association, _) if association.is_many() => {
                return Err(many_values(class, association));
            }
            Step::Association(association, rest) => {
                (class, path, optional) = (&model.classes[association.target], rest, true)
            }
        }
    }
}
