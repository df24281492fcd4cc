//! Keeps the plans of criteria by their shape, so that one which differs only in its values is not
//! planned again.
//!
//! A plan can depend on a value: `price = 0.995` is false, and a list of one is an equality. So a plan
//! is kept, and used again, only where each value goes into a parameter as its column holds it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arc_swap::ArcSwap;
use smallvec::SmallVec;

use super::bound::exact;
use super::frame::Origin;
use super::read::{Read, row_count};
use super::statement::{Parameters, Statement};
use crate::criteria::Query;
use crate::criteria::attribute::Output;
use crate::criteria::filter::{Node, Test};
use crate::error::Result;
use crate::value::{Type, Value};

/// The most plans that are kept for one class or struct. The oldest goes first.
const MOST_PLANS: usize = 32;
/// A criteria whose shape takes more bytes is planned each time.
const LARGEST: usize = 1024;

#[derive(Default)]
pub(super) struct KeptReads(ArcSwap<Vec<Arc<Kept>>>);

struct Kept {
    shape: Box<[u8]>,
    read: Read,
    /// Each parameter that changes from run to run, with where its value is.
    variables: Vec<(usize, Variable)>,
}

#[derive(Clone, Copy)]
enum Variable {
    /// The position of a value in the filter, and the type of its column.
    Operand(usize, Type),
    Limit,
    Offset,
}

#[derive(Clone, Copy)]
enum Operand<'q> {
    Value(&'q Value),
    Pattern(&'q String),
}

/// A criteria, taken apart into its shape and its values.
#[derive(Default)]
struct Parts<'q> {
    shape: Shape,
    operands: SmallVec<[Operand<'q>; 8]>,
}

/// Keeps the bytes that a hasher would be given.
#[derive(Default)]
struct Shape(SmallVec<[u8; 128]>);

impl Hasher for Shape {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.len() as u64
    }
}

impl KeptReads {
    /// Runs `work` on the read of a query, and its parameters. `plan` is asked if none is kept.
    #[inline]
    pub(super) fn with(
        &self,
        query: &Query,
        any_order: bool,
        plan: &dyn Fn() -> Result<Read>,
        work: &mut dyn FnMut(&Read, &Parameters) -> Result<()>,
    ) -> Result<()> {
        let (mut parts, all) = (Parts::default(), self.0.load());
        let has_shape = parts.take(query, any_order).is_some();
        let known = all.iter().find(|kept| has_shape && *kept.shape == *parts.shape.0);
        if let Some((kept, values)) = known.and_then(|it| Some((it, it.parameters(query, &parts)?)))
        {
            return work(&kept.read, &values);
        }
        let read = plan()?;
        if let Some(kept) = (has_shape && known.is_none()).then(|| Kept::new(&read, query, &parts))
            && let Some(kept) = kept.map(Arc::new)
        {
            self.0.rcu(|all| {
                let newest = all.iter().skip((all.len() + 1).saturating_sub(MOST_PLANS));
                newest.chain([&kept]).cloned().collect::<Vec<_>>()
            });
        }
        work(&read, &read.parameters)
    }
}

impl Kept {
    /// `None` if the plan holds for these values only.
    fn new(read: &Read, query: &Query, parts: &Parts<'_>) -> Option<Self> {
        let ([planned], None) = (read.selects.as_slice(), &read.finish) else { return None };
        let Statement::Select(select) = &*planned.statement else { return None };
        let traced = |origin: &Origin| {
            let nth = parts.operands.iter().position(|it| it.address() == origin.address)?;
            Some((origin.parameter, Variable::Operand(nth, origin.ty)))
        };
        let mut variables: Vec<_> =
            read.origins.as_ref()?.iter().map(traced).collect::<Option<_>>()?;
        variables.extend(select.limit.map(|at| (at, Variable::Limit)));
        variables.extend(select.offset.map(|at| (at, Variable::Offset)));
        let mut kept =
            Self { shape: parts.shape.0.as_slice().into(), read: read.clone(), variables };
        // The application's values are not kept.
        kept.variables.iter().for_each(|(at, _)| kept.read.parameters.values[*at] = Value::Null);
        (kept.parameters(query, parts)?.values == read.parameters.values).then_some(kept)
    }

    /// `None` if a value is not one that its column can hold.
    #[inline]
    fn parameters(&self, query: &Query, parts: &Parts<'_>) -> Option<Parameters> {
        let mut parameters = self.read.parameters.clone();
        for (at, variable) in &self.variables {
            parameters.values[*at] = match *variable {
                Variable::Operand(nth, ty) => exact(ty, parts.operands[nth].to_value()).ok()??,
                Variable::Limit => row_count(query.limit?),
                Variable::Offset => row_count(query.offset),
            };
        }
        Some(parameters)
    }
}

impl Operand<'_> {
    fn address(self) -> usize {
        match self {
            Self::Value(value) => Origin::address_of(value),
            Self::Pattern(pattern) => Origin::address_of(pattern),
        }
    }

    fn to_value(self) -> Value {
        match self {
            Self::Value(value) => value.clone(),
            Self::Pattern(pattern) => Value::Text(pattern.clone()),
        }
    }
}

impl<'q> Parts<'q> {
    /// `None` for a query whose plan is never kept.
    fn take(&mut self, query: &'q Query, any_order: bool) -> Option<()> {
        let Query {
            filter,
            order,
            limit,
            offset,
            exact_class,
            deleted,
            lock,
            is_page: false,
            with: _,
            distinct: _,
        } = query
        else {
            return None;
        };
        let limit = limit.map_or(0, |limit| 1 + u8::from(limit > 0));
        let flags = [any_order, *offset > 0, *exact_class, lock.is_some()].map(u8::from);
        self.shape.write(&flags);
        self.shape.write(&[limit, *deleted as u8]);
        lock.iter().for_each(|lock| lock.hash(&mut self.shape));
        self.node(filter)?;
        for term in order {
            let Output::Value(path) = &term.output else { return None };
            (path, term.descending).hash(&mut self.shape);
        }
        (self.shape.0.len() <= LARGEST).then_some(())
    }

    fn node(&mut self, node: &'q Node) -> Option<()> {
        let shape = Some(&mut self.shape).filter(|shape| shape.0.len() <= LARGEST)?;
        match node {
            Node::Test { path, test, negated } => {
                (u8::from(*negated), path).hash(shape);
                self.test(test)
            }
            Node::And(parts, _) | Node::Or(parts, _) => {
                (2 + u8::from(matches!(node, Node::Or(..))), parts.len()).hash(shape);
                parts.iter().try_for_each(|part| self.node(part))
            }
            Node::Not(inner, _) => {
                shape.write_u8(4);
                self.node(inner)
            }
            Node::Any(path, inner, _) => {
                (5u8, path).hash(shape);
                self.node(inner)
            }
            Node::Among(..) | Node::Invalid(_) => None,
        }
    }

    fn test(&mut self, test: &'q Test) -> Option<()> {
        let kind = match test {
            Test::IsNull => [0, 0],
            Test::Compare(how, value) => {
                self.operands.push(Operand::Value(value));
                [1, *how as u8]
            }
            Test::Between(low, high) => {
                self.operands.extend([low, high].map(Operand::Value));
                [2, 0]
            }
            Test::Like { pattern, ignore_case } => {
                self.operands.push(Operand::Pattern(pattern));
                [3, u8::from(*ignore_case)]
            }
            Test::In(_) => return None,
        };
        self.shape.write(&kind);
        Some(())
    }
}
