//! Query objects. They name attributes, never tables, and are plain data until they are run.

pub(crate) mod attribute;
pub(crate) mod change;
pub(crate) mod filter;
#[cfg(feature = "language")]
pub(crate) mod language;
pub(crate) mod projection;

use std::marker::PhantomData;

use mooring_core::dialect::RowLock;

use self::attribute::{Association, Order, Term};
use self::filter::{Filter, Is, Node, Test};
use crate::map::shape::Shape;
use crate::object::Storable;
use crate::object::record::Record;
use crate::value::Value;

/// A struct, or an enum over a hierarchy of structs, that is stored as a class.
/// `#[derive(Persistent)]` implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not persistent",
    note = "add `#[derive(Persistent)]` to it"
)]
pub trait Persistent: Storable {
    /// The name of its class.
    const CLASS: &'static str;

    #[doc(hidden)]
    fn static_shape() -> &'static Shape;

    /// A criteria for all objects of the class and its subclasses.
    fn find() -> Criteria<Self> {
        Criteria::of(Target::Typed(Self::static_shape()))
    }
}

impl Record {
    /// A criteria for all records of a class and its subclasses.
    pub fn find(class: &str) -> Criteria<Record> {
        Criteria::of(Target::Named(class.into()))
    }
}

/// What a read makes of its rows.
#[derive(Clone)]
pub(crate) enum Target {
    Typed(&'static Shape),
    Named(String),
}

impl Target {
    pub(crate) fn shape(&self) -> Option<&'static Shape> {
        if let Self::Typed(shape) = self { Some(shape) } else { None }
    }
}

/// Which rows of a class with soft delete are meant.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Deleted {
    #[default]
    Hidden,
    Included,
    Only,
}

/// A criteria without its type.
#[derive(Clone, Debug, Default)]
pub(crate) struct Query {
    pub(crate) filter: Node,
    pub(crate) order: Vec<Term>,
    pub(crate) limit: Option<u64>,
    /// The limit is the size of a cursor's pages.
    pub(crate) is_page: bool,
    pub(crate) offset: u64,
    pub(crate) with: Vec<String>,
    pub(crate) distinct: bool,
    pub(crate) exact_class: bool,
    pub(crate) deleted: Deleted,
    pub(crate) lock: Option<RowLock>,
}

/// Which objects of a class are meant, in what order, and with which associations.
///
/// Objects come in the order that is asked for, and then by key.
///
/// ```
/// # use mooring::prelude::*;
/// # #[derive(Persistent)]
/// # struct Track { #[mooring(key)] id: i64, name: String, seconds: i32 }
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let broker = Broker::new(config)?;
/// # broker.register::<Track>()?.create_schema()?;
/// broker.insert(&mut Track { id: 1, name: "Tide".into(), seconds: 412 })?;
/// let long = Track::find()
///     .filter(Track::SECONDS.gt(300).and(Track::NAME.starts_with("T")))
///     .order_by(Track::SECONDS.desc())
///     .limit(10)
///     .all(&broker)?;
/// assert_eq!(long[0].name, "Tide");
/// # Ok::<(), mooring::Error>(())
/// ```
#[must_use = "a criteria does nothing until it is run"]
pub struct Criteria<T> {
    pub(crate) target: Target,
    pub(crate) query: Query,
    object: PhantomData<fn() -> T>,
}

impl<T> Clone for Criteria<T> {
    fn clone(&self) -> Self {
        Self { target: self.target.clone(), query: self.query.clone(), object: PhantomData }
    }
}

impl<T> std::fmt::Debug for Criteria<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Criteria").field(&self.query).finish()
    }
}

impl<T: Storable> Criteria<T> {
    pub(crate) fn of(target: Target) -> Self {
        Self { target, query: Query::default(), object: PhantomData }
    }

    /// Keeps the objects that pass the filter, and any given before.
    pub fn filter<C>(mut self, filter: Filter<C>) -> Self
    where
        T: Is<C>,
    {
        self.query.filter = std::mem::take(&mut self.query.filter).and(filter.node);
        self
    }

    /// Keeps the objects that equal `example` in each attribute that it sets: for a record, each
    /// that it has; for a struct, each that is not NULL, zero, false or empty.
    pub fn matching(mut self, example: &T) -> Self {
        let equal =
            |name: &str, value| Node::test(name.to_string().into(), Test::equal(value), false);
        let mut tests: Vec<_> = example
            .as_record()
            .iter()
            .flat_map(|record| record.values())
            .map(|(name, value)| equal(name, value.clone()))
            .collect();
        for (at, name) in
            example.shape().map(|shape| shape.description().fields).iter().flatten().enumerate()
        {
            match example.field(at) {
                Ok(value) if is_blank(&value) => {}
                Ok(value) => tests.push(equal(name, value)),
                Err(error) => tests.push(Node::Invalid(error)),
            }
        }
        self.query.filter =
            tests.into_iter().fold(std::mem::take(&mut self.query.filter), Node::and);
        self
    }

    /// Orders by this, after any order given before. NULL sorts first ascending and last descending.
    pub fn order_by<C>(mut self, order: impl Into<Order<C>>) -> Self
    where
        T: Is<C>,
    {
        self.query.order.push(order.into().0);
        self
    }

    /// Gives at most this many.
    pub fn limit(mut self, count: u64) -> Self {
        self.query.limit = Some(count);
        self
    }

    /// Skips this many.
    pub fn offset(mut self, count: u64) -> Self {
        self.query.offset = count;
        self
    }

    /// Loads an association too, with one more statement for all objects. A path such as
    /// `Invoice::LINES.then(Line::TRACK)`, or `"lines.track"` for records, loads each step.
    pub fn with<C>(mut self, association: impl Association<C>) -> Self
    where
        T: Is<C>,
    {
        self.query.with.push(association.into_path());
        self
    }

    /// Gives each combination of [selected](Self::select) values once.
    pub fn distinct(mut self) -> Self {
        self.query.distinct = true;
        self
    }

    /// Leaves out the objects of subclasses.
    pub fn without_subclasses(mut self) -> Self {
        self.query.exact_class = true;
        self
    }

    /// Includes the objects that are marked as deleted.
    pub fn with_deleted(mut self) -> Self {
        self.query.deleted = Deleted::Included;
        self
    }

    /// Keeps only the objects that are marked as deleted.
    pub fn only_deleted(mut self) -> Self {
        self.query.deleted = Deleted::Only;
        self
    }

    /// Locks the rows that are read until the transaction ends.
    ///
    /// A store with a single writer is already locked as a whole. Running the criteria fails with
    /// `Transaction` outside a transaction, and with `Unsupported` where the engine lacks the lock.
    pub fn lock(mut self, lock: RowLock) -> Self {
        self.query.lock = Some(lock);
        self
    }
}

/// Whether a value is what `Default` gives a field.
pub(crate) fn is_blank(value: &Value) -> bool {
    match value {
        Value::Bool(flag) => !flag,
        Value::Int(number) => *number == 0,
        Value::Float(number) => *number == 0.0,
        Value::Decimal(number) => number.is_zero(),
        Value::Text(text) => text.is_empty(),
        Value::Bytes(bytes) => bytes.is_empty(),
        Value::Date(date) => date.days() == 0,
        Value::Time(time) => time.micros() == 0,
        Value::DateTime(time) => time.micros() == 0,
        Value::Timestamp(time) => time.micros() == 0,
        Value::Uuid(uuid) => uuid.is_nil(),
        Value::Json(json) => json == "null",
        other => other.is_null(),
    }
}
