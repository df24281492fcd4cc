//! Conditions, with the two-valued logic of `Option`.

use std::borrow::Cow;
use std::marker::PhantomData;

use mooring_core::dialect::Comparison;

use crate::error::{Error, error};
use crate::object::record::Record;
use crate::value::Value;

/// Says that what is named for the class `C` applies to `Self`: it is `C`, or extends it.
#[diagnostic::on_unimplemented(
    message = "this names an attribute of `{C}`, but the criteria is for `{Self}`"
)]
pub trait Is<C> {}

impl Is<Record> for Record {}

/// An attribute's name, perhaps behind those of associations: `album.artist.name`.
pub(crate) type Path = Cow<'static, str>;

/// How deep conditions and paths may nest.
pub(crate) const MOST_DEPTH: usize = 128;

pub(crate) fn too_deep() -> Error {
    error!(InvalidQuery, "the criteria is nested more than {MOST_DEPTH} deep")
}

/// What is asked of one attribute.
#[derive(Clone, Debug)]
pub(crate) enum Test {
    Compare(Comparison, Value),
    Between(Value, Value),
    In(Vec<Value>),
    IsNull,
    Like { pattern: String, ignore_case: bool },
}

impl Test {
    pub(crate) fn equal(value: Value) -> Self {
        if value.is_null() { Self::IsNull } else { Self::Compare(Comparison::Equal, value) }
    }

    pub(crate) fn holds_for_null(&self) -> bool {
        match self {
            Self::IsNull => true,
            Self::In(values) => values.iter().any(Value::is_null),
            _ => false,
        }
    }
}

/// A condition. Those that hold others know their depth, so that none can grow deep enough to
/// overflow the stack.
#[derive(Clone, Debug)]
pub(crate) enum Node {
    /// `negated` applies to each object at the end of the path, and `Not` to the whole: "any line
    /// whose quantity is not 1" against "no line whose quantity is 1".
    Test {
        path: Path,
        test: Test,
        negated: bool,
    },
    And(Vec<Node>, usize),
    Or(Vec<Node>, usize),
    Not(Box<Node>, usize),
    /// Some object that the association leads to passes.
    Any(Path, Box<Node>, usize),
    /// The attributes at these positions equal one of the rows in this flat list.
    Among(Vec<usize>, Vec<Value>),
    /// Building it failed; running it reports that.
    Invalid(Error),
}

impl Default for Node {
    fn default() -> Self {
        Self::And(Vec::new(), 0)
    }
}

impl Node {
    pub(crate) fn test(path: Path, test: Test, negated: bool) -> Self {
        Self::Test { path, test, negated }
    }

    pub(crate) fn never() -> Self {
        Self::Or(Vec::new(), 0)
    }

    fn depth(&self) -> usize {
        match self {
            Self::And(_, depth)
            | Self::Or(_, depth)
            | Self::Not(_, depth)
            | Self::Any(_, _, depth) => *depth,
            _ => 0,
        }
    }

    fn bounded(self) -> Self {
        if self.depth() > MOST_DEPTH { Self::Invalid(too_deep()) } else { self }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        self.join(other, true)
    }

    pub(crate) fn or(self, other: Self) -> Self {
        self.join(other, false)
    }

    /// Keeps a chain flat and linear to build, from whichever side it grows.
    fn join(self, other: Self, all: bool) -> Self {
        let parts = |node: Self| match node {
            Self::And(parts, depth) if all => (parts, depth),
            Self::Or(parts, depth) if !all => (parts, depth),
            node => {
                let depth = node.depth() + 1;
                (vec![node], depth)
            }
        };
        match self {
            Self::And(parts, _) if all && parts.is_empty() => return other,
            Self::Or(parts, _) if !all && parts.is_empty() => return other,
            _ => {}
        }
        let ((mut long, left), (mut short, right)) = (parts(self), parts(other));
        if short.len() > long.len() {
            std::mem::swap(&mut long, &mut short);
        }
        long.append(&mut short);
        if all { Self::And(long, left.max(right)) } else { Self::Or(long, left.max(right)) }
            .bounded()
    }

    pub(crate) fn not(self) -> Self {
        let depth = self.depth() + 1;
        Self::Not(Box::new(self), depth).bounded()
    }

    pub(crate) fn any(path: Path, inner: Self) -> Self {
        let depth = inner.depth() + 1;
        Self::Any(path, Box::new(inner), depth).bounded()
    }
}

/// A condition on objects of the class `C`, made from its [attributes](crate::Attribute).
///
/// Logic has two values, as with `Option`: `!filter` keeps exactly the objects that `filter` drops.
/// `&` and `|` stand for [`and`](Self::and) and [`or`](Self::or).
///
/// ```
/// # use mooring::prelude::*;
/// # #[derive(Persistent)]
/// # struct Boat { #[mooring(key)] id: i64, hull: Option<String> }
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let broker = Broker::new(config)?;
/// # broker.register::<Boat>()?.create_schema()?;
/// broker.insert_all(&mut [Boat { id: 1, hull: Some("red".into()) }, Boat { id: 2, hull: None }])?;
/// let red = Boat::HULL.eq("red") | Boat::HULL.starts_with("crimson");
/// let others = Boat::find().filter(!red).select(Boat::ID).all(&broker)?;
/// assert_eq!(others, [2]);
/// # Ok::<(), mooring::Error>(())
/// ```
#[must_use]
pub struct Filter<C> {
    pub(crate) node: Node,
    class: PhantomData<fn() -> C>,
}

impl<C> Filter<C> {
    pub(crate) fn new(node: Node) -> Self {
        Self { node, class: PhantomData }
    }

    /// Passes what passes all of them; everything, if there are none.
    pub fn all(filters: impl IntoIterator<Item = Self>) -> Self {
        Self::new(filters.into_iter().map(|filter| filter.node).fold(Node::default(), Node::and))
    }

    /// Passes what passes any of them; nothing, if there are none.
    pub fn any(filters: impl IntoIterator<Item = Self>) -> Self {
        Self::new(filters.into_iter().map(|filter| filter.node).fold(Node::never(), Node::or))
    }

    /// Passes what passes both.
    pub fn and<B>(self, other: Filter<B>) -> Self
    where
        C: Is<B>,
    {
        Self::new(self.node.and(other.node))
    }

    /// Passes what passes either.
    pub fn or<B>(self, other: Filter<B>) -> Self
    where
        C: Is<B>,
    {
        Self::new(self.node.or(other.node))
    }
}

impl<C> std::ops::Not for Filter<C> {
    type Output = Self;

    fn not(self) -> Self {
        Self::new(self.node.not())
    }
}

impl<C: Is<B>, B> std::ops::BitAnd<Filter<B>> for Filter<C> {
    type Output = Self;

    fn bitand(self, other: Filter<B>) -> Self {
        self.and(other)
    }
}

impl<C: Is<B>, B> std::ops::BitOr<Filter<B>> for Filter<C> {
    type Output = Self;

    fn bitor(self, other: Filter<B>) -> Self {
        self.or(other)
    }
}

impl<C> Clone for Filter<C> {
    fn clone(&self) -> Self {
        Self::new(self.node.clone())
    }
}

impl<C> std::fmt::Debug for Filter<C> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.node.fmt(f)
    }
}
