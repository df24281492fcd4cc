//! From a criteria's filter to a condition on columns. Every path becomes a subquery, so a filter
//! never multiplies rows.

use foldhash::HashMap;
use mooring_core::dialect::Comparison;

use super::bound::{Bound, bound, exact};
use super::frame::{Frame, Origin, Planner, Step, step};
use super::statement::{Condition, Expr, Scope};
use crate::criteria::Deleted;
use crate::criteria::filter::{Node, Test};
use crate::error::{Result, error};
use crate::map::class::{AssociationMap, ClassMap, Route};
use crate::object::deep;
use crate::value::{Type, Value, ValueRef};

/// What is asked at the end of a path.
#[derive(Clone, Copy)]
enum End<'a> {
    Test(&'a Test, bool),
    Any(&'a Node),
}

impl<'m> Planner<'m> {
    /// Narrows the scope to the rows that pass `node`.
    pub(super) fn filter(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        node: &Node,
    ) -> Result<()> {
        let condition = self.condition(scope, frame, node)?;
        narrow(scope, condition);
        Ok(())
    }

    fn condition(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        node: &Node,
    ) -> Result<Condition> {
        Ok(match node {
            Node::Test { path, test, negated } => {
                self.follow(scope, frame, path, End::Test(test, *negated))?
            }
            Node::Any(path, inner, _) => self.follow(scope, frame, path, End::Any(inner))?,
            Node::Not(inner, _) => deep(|| self.condition(scope, frame, inner))?.not(),
            Node::And(parts, _) => Condition::all(deep(|| self.parts(scope, frame, parts, true))?),
            Node::Or(parts, _) => Condition::any(deep(|| self.parts(scope, frame, parts, false))?),
            Node::Among(attributes, rows) => {
                let columns = self.attributes(scope, frame, attributes);
                self.parameters.among(columns, rows.clone())
            }
            Node::Invalid(error) => return Err(error.clone().with_class(frame.class.name())),
        })
    }

    /// Many equalities on one attribute become one list, which takes one parameter if it is long.
    fn parts(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        parts: &[Node],
        all: bool,
    ) -> Result<Vec<Condition>> {
        let mut conditions = Vec::with_capacity(parts.len());
        let (mut lists, mut positions) = (Vec::<(&str, Vec<Value>)>::new(), HashMap::default());
        for part in parts {
            match part {
                // "Any is not 1, and any is not 2" is not "any is neither", so only own attributes there.
                Node::Test { path, test: Test::Compare(Comparison::Equal, value), negated }
                    if parts.len() > 2
                        && *negated == all
                        && (!all || frame.class.find(path).is_some()) =>
                {
                    let at = *positions.entry(&**path).or_insert(lists.len());
                    if at == lists.len() {
                        lists.push((path, Vec::new()));
                    }
                    lists[at].1.push(value.clone());
                }
                _ => conditions.push(self.condition(scope, frame, part)?),
            }
        }
        for (path, values) in lists {
            conditions.push(self.follow(scope, frame, path, End::Test(&Test::In(values), all))?);
        }
        Ok(conditions)
    }

    fn follow(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        path: &str,
        end: End<'_>,
    ) -> Result<Condition> {
        let class = frame.class;
        if let (End::Any(inner), "") = (end, path) {
            return self.condition(scope, frame, inner);
        }
        match (step(class, path)?, end) {
            (Step::Attribute(at), End::Test(test, negated)) => {
                let column = self.attribute(scope, frame, at);
                let condition = self
                    .test(column, class.attributes[at].ty(), test)
                    .map_err(|why| class.about_attribute(at, why))?;
                Ok(if negated { condition.not() } else { condition })
            }
            (Step::Attribute(at), End::Any(_)) => {
                Err(class.about_attribute(at, error!(InvalidQuery, "is no association")))
            }
            (Step::Association(association, ""), End::Test(Test::IsNull, negated)) => {
                let present =
                    self.exists(scope, frame, association, "", End::Any(&Node::default()), false)?;
                Ok(if negated { present } else { present.not() })
            }
            (Step::Association(association, rest), _) => {
                // If a missing object passes, ask that there be none which fails.
                let inverted = !association.is_many()
                    && self.holds_if_missing(&self.model.classes[association.target], rest, end)?;
                let exists = deep(|| self.exists(scope, frame, association, rest, end, inverted))?;
                Ok(if inverted { exists.not() } else { exists })
            }
        }
    }

    fn holds_if_missing(&self, class: &ClassMap, path: &str, end: End<'_>) -> Result<bool> {
        let End::Test(test, negated) = end else { return Ok(false) };
        match step(class, path)? {
            Step::Association(association, rest) if !rest.is_empty() => Ok(!association.is_many()
                && self.holds_if_missing(&self.model.classes[association.target], rest, end)?),
            _ => Ok(test.holds_for_null() != negated),
        }
    }

    /// Whether the association leads to an object that passes, or with `failing` to one that fails.
    fn exists(
        &mut self,
        scope: &mut Scope,
        frame: &mut Frame<'m>,
        association: &'m AssociationMap,
        rest: &str,
        end: End<'_>,
        failing: bool,
    ) -> Result<Condition> {
        let target = self.target(frame.class, association)?;
        let own_key = &frame.class.key;
        let (outer, inner) = match &association.route {
            Route::ToOne(by) => (by, &target.key),
            Route::ToMany { by, .. } => (own_key, by),
            Route::Through { .. } => (own_key, &target.key),
        };
        let mut outer = self.attributes(scope, frame, outer);
        let mut link = None;
        if let Route::Through { id, by, to, .. } = &association.route {
            let rows = self.scope(*id);
            let columns = |all: &[usize]| {
                all.iter().map(|at| Expr::Column(rows.alias, *at)).collect::<Vec<_>>()
            };
            let pairs =
                columns(by).into_iter().zip(std::mem::replace(&mut outer, columns(to))).collect();
            link = Some((rows, pairs));
        }
        let mut branches = Vec::new();
        for (mut rows, mut member) in self.branches(target, false, Deleted::Hidden) {
            let passes = self.follow(&mut rows, &mut member, rest, end)?;
            narrow(&mut rows, if failing { passes.not() } else { passes });
            let pairs = self
                .attributes(&mut rows, &mut member, inner)
                .into_iter()
                .zip(outer.iter().cloned())
                .collect();
            branches.push(subquery(rows, pairs));
        }
        Ok(match link {
            Some((rows, pairs)) => {
                subquery(Scope { filter: Condition::any(branches), ..rows }, pairs)
            }
            None => Condition::any(branches),
        })
    }

    fn test(&mut self, column: Expr, ty: Type, test: &Test) -> Result<Condition> {
        Ok(match test {
            Test::IsNull => Condition::is_null(column),
            Test::Compare(how, value) => self.compare(column, ty, *how, value)?,
            Test::Between(low, high) => Condition::all([
                self.compare(column.clone(), ty, Comparison::GreaterOrEqual, low)?,
                self.compare(column, ty, Comparison::LessOrEqual, high)?,
            ]),
            Test::In(values) => {
                self.origins = None;
                let possible = values
                    .iter()
                    .filter_map(|value| exact(ty, value.clone()).transpose())
                    .collect::<Result<_>>()?;
                let null = if test.holds_for_null() {
                    Condition::is_null(column.clone())
                } else {
                    Condition::Always(false)
                };
                Condition::any([self.parameters.among(vec![column], possible), null])
            }
            Test::Like { .. } if !ty.is_text() => {
                return Err(error!(InvalidQuery, "is {ty}, and only text matches a pattern"));
            }
            Test::Like { pattern, ignore_case } => {
                let (ty, address) = (Type::Text(None), Origin::address_of(pattern));
                let pattern = ty.fit(ValueRef::Text(pattern))?.to_value();
                match column {
                    Expr::Null => self.decided(Condition::Always(false)),
                    _ => Condition::Like {
                        column,
                        pattern: self.parameter(pattern, address, ty),
                        ignore_case: *ignore_case,
                    },
                }
            }
        })
    }

    fn compare(
        &mut self,
        column: Expr,
        ty: Type,
        how: Comparison,
        given: &Value,
    ) -> Result<Condition> {
        Ok(match bound(ty, how, given.clone())? {
            Bound::Compare(how, value) if column != Expr::Null => Condition::Compare(
                column,
                how,
                self.parameter(value, Origin::address_of(given), ty),
            ),
            Bound::Always(true) => self.decided(Condition::is_null(column).not()),
            _ => self.decided(Condition::Always(false)),
        })
    }

    /// A parameter for the criteria's value at `address`.
    fn parameter(&mut self, value: Value, address: usize, ty: Type) -> usize {
        let parameter = self.parameters.value(value);
        self.origins.iter_mut().for_each(|all| all.push(Origin { parameter, address, ty }));
        parameter
    }

    /// A condition that stands for a test and has no parameter for its value.
    fn decided(&mut self, condition: Condition) -> Condition {
        self.origins = None;
        condition
    }
}

pub(super) fn narrow(scope: &mut Scope, condition: Condition) {
    scope.filter = match std::mem::replace(&mut scope.filter, Condition::Always(true)) {
        Condition::Always(true) => condition,
        before => Condition::all([before, condition]),
    };
}

fn subquery(rows: Scope, pairs: Vec<(Expr, Expr)>) -> Condition {
    let never = rows.filter == Condition::Always(false)
        || pairs.iter().any(|(a, b)| *a == Expr::Null || *b == Expr::Null);
    if never { Condition::Always(false) } else { Condition::Exists(Box::new(rows), pairs) }
}
