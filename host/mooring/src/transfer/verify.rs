//! Compares two mechanisms value by value, by merging their rows in the order of the key.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use mooring_core::{Batch, Row};

use super::feed::{Feed, Outlet};
use super::report::{Progress, Report, Watcher};
use super::rowset::Rowset;
use super::side::{self, Presence, Side};
use crate::broker::Broker;
use crate::error::{Result, error};
use crate::object::record::Record;
use crate::value::{Type, Value, ValueRef, key_text, shown};

/// Compares every class and link table of two mechanisms, each from one snapshot.
///
/// ```
/// # use mooring::prelude::*;
/// # #[derive(Persistent)]
/// # struct Boat { #[mooring(key)] id: i64, name: String }
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let memory = || mooring::MechanismConfig::new("sqlite").option("path", ":memory:");
/// # let broker = Broker::new(config.mechanism("old", memory()).mechanism("new", memory()).with_default("old"))?;
/// # broker.register::<Boat>()?.create_schema()?;
/// use mooring::transfer::{Copier, Verifier};
///
/// broker.insert(&mut Boat { id: 7, name: "Tern".into() })?;
/// Copier::new(&broker, "old", "new").run()?;
/// broker.update(&mut Boat { id: 7, name: "Skua".into() })?;
///
/// let report = Verifier::new(&broker, "old", "new").run(|difference| {
///     assert_eq!(difference.attribute(), Some("name"));
///     Ok(())
/// })?;
/// assert_eq!(report.differences(), 1);
/// # Ok::<(), mooring::Error>(())
/// ```
#[must_use = "nothing is compared until `run`"]
pub struct Verifier<'a> {
    broker: &'a Broker,
    mechanisms: [&'a str; 2],
    watcher: Watcher<'a>,
}

/// A value that differs between two mechanisms, or a row that only one of them has.
#[derive(Clone, Debug)]
pub struct Difference {
    class: String,
    key: Vec<Value>,
    attribute: Option<String>,
    rows: [Option<Record>; 2],
}

impl Difference {
    /// The class. A link table goes by its association, such as `Playlist.tracks`.
    pub fn class(&self) -> &str {
        &self.class
    }

    /// The row's key; for a class without one, all its values.
    pub fn key(&self) -> &[Value] {
        &self.key
    }

    /// The attribute that differs, or `None` if one side lacks the row.
    pub fn attribute(&self) -> Option<&str> {
        self.attribute.as_deref()
    }

    /// The row on the first mechanism, if it is there.
    pub fn left(&self) -> Option<&Record> {
        self.rows[0].as_ref()
    }

    /// The row on the second mechanism, if it is there.
    pub fn right(&self) -> Option<&Record> {
        self.rows[1].as_ref()
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (class, key) = (&self.class, key_text(self.key.iter().map(Value::as_ref)));
        let Some(attribute) = &self.attribute else {
            let side = if self.left().is_some() { "left" } else { "right" };
            return write!(f, "{class} (key {key}): only on the {side}");
        };
        let [left, right] = self.rows.each_ref().map(|row| {
            shown(
                row.iter()
                    .find_map(|row| row.value(attribute))
                    .map_or(ValueRef::Null, Value::as_ref),
            )
        });
        write!(f, "{class}.{attribute} (key {key}): {left} on the left, {right} on the right")
    }
}

/// One class on both sides, or on one.
struct Comparison<'m> {
    name: Arc<str>,
    names: Arc<Vec<String>>,
    /// How many of the attributes tell rows apart.
    key: usize,
    sides: [Option<(&'m Rowset<'m>, Vec<usize>)>; 2],
}

impl<'a> Verifier<'a> {
    /// A comparison of two mechanisms of the broker's config.
    pub fn new(broker: &'a Broker, left: &'a str, right: &'a str) -> Self {
        Self { broker, mechanisms: [left, right], watcher: Watcher::default() }
    }

    /// Calls `watch` every few thousand rows.
    pub fn on_progress(mut self, watch: impl FnMut(Progress<'_>) + 'a) -> Self {
        self.watcher = Watcher(Some(Box::new(watch)));
        self
    }

    /// Shows `each` every difference, by class and key. The report counts them.
    ///
    /// # Errors
    /// `Mapping` if a table is missing, `InvalidData` if a stored value does not fit its map, and
    /// whatever `each` returns.
    pub fn run(mut self, mut each: impl FnMut(Difference) -> Result<()>) -> Result<Report> {
        let [left, right] = self.mechanisms;
        if left == right {
            return Err(error!(Config, "\"{left}\" cannot be compared with itself"));
        }
        let sides = [Side::new(self.broker, left)?, Side::new(self.broker, right)?];
        let sets = sides.each_ref().map(|side| Rowset::all(side.model()));
        let mut report = Report::default();
        let comparisons = self.plan(&sides, &sets, &mut report.notes)?;
        std::thread::scope(|scope| -> Result<()> {
            let (sides, comparisons) = (&sides, &comparisons);
            let start = |nth: usize| {
                Feed::start(scope, move |outlet| produce(&sides[nth], nth, comparisons, outlet))
            };
            let feeds = [start(0)?, start(1)?];
            for comparison in comparisons {
                let rows = comparison.merge(&feeds, &mut self.watcher, &mut |difference| {
                    report.differences += 1;
                    each(difference)
                })?;
                report.classes.push((comparison.name.to_string(), rows));
            }
            Ok(())
        })?;
        Ok(report)
    }

    fn plan<'m>(
        &self,
        sides: &[Side; 2],
        sets: &'m [Vec<Rowset<'m>>; 2],
        notes: &mut Vec<String>,
    ) -> Result<Vec<Comparison<'m>>> {
        let mut planned: Vec<Comparison<'m>> = Vec::new();
        let only_right =
            sets[1].iter().filter(|set| sets[0].iter().all(|own| own.name != set.name));
        for first in sets[0].iter().chain(only_right) {
            let name = &first.name;
            let mut both = sets.each_ref().map(|all| all.iter().find(|set| set.name == *name));
            let repeats = |(nth, set): (usize, &Option<&Rowset<'m>>)| {
                let earlier = planned.iter().filter_map(|own| Some(own.sides[nth].as_ref()?.0));
                set.is_none_or(|set| set.beyond(earlier.filter(|own| own.overlaps(set))).is_empty())
            };
            if both.iter().enumerate().all(repeats) {
                continue;
            }
            let (mut view, mut missing) = (false, None);
            for (side, place) in sides.iter().zip(&mut both) {
                let Some(set) = *place else { continue };
                match side.presence(set)? {
                    Presence::Table => {}
                    Presence::View => view = true,
                    Presence::Missing => {
                        side.excuse(self.broker, set)?;
                        (*place, missing) = (None, Some(side.name()));
                    }
                }
            }
            match missing.filter(|_| view || both.iter().all(Option::is_none)) {
                Some(side) => {
                    notes.push(format!("{name} was not compared: it has no table on \"{side}\""))
                }
                None => planned.push(Comparison::new(
                    both[0].or(both[1]).unwrap_or(first),
                    both,
                    notes,
                )?),
            }
        }
        Ok(planned)
    }
}

fn produce(side: &Side, nth: usize, all: &[Comparison<'_>], outlet: &Outlet<Batch>) -> Result<()> {
    side.snapshot(|context| {
        for comparison in all {
            if let Some((set, attributes)) = &comparison.sides[nth] {
                side::refuse_strays(context, set)?;
                context.read(&set.read(attributes, comparison.key)?, &mut |rows| {
                    for row in rows.rows() {
                        (0..attributes.len())
                            .try_for_each(|at| set.stored(attributes, row, at).map(drop))?;
                    }
                    outlet.send(rows.clone()).map(|()| true)
                })?;
            }
            outlet.end_run()?;
        }
        Ok(())
    })
}

/// The order of two values whose types may differ, as `1` and `1.00` do.
#[inline]
fn compare(left: ValueRef<'_>, right: ValueRef<'_>) -> Ordering {
    if std::mem::discriminant(&left) == std::mem::discriminant(&right) {
        return left.cmp(&right);
    }
    let like = |model: ValueRef<'_>, value| Type::fit(model.natural_type()?, value).ok();
    match (like(left, right), like(right, left)) {
        // A float is cut to 15 digits as a decimal, so where both ways exist, both must agree.
        (Some(fitted), Some(back)) => left.cmp(&fitted).then(back.cmp(&right)),
        (Some(right), None) => left.cmp(&right),
        (None, Some(left)) => left.cmp(&right),
        (None, None) => left.cmp(&right),
    }
}

/// One side's place in its run.
struct Place<'a> {
    feed: &'a Feed<Batch>,
    batch: Option<Batch>,
    at: usize,
}

impl Place<'_> {
    fn row(&self) -> Option<Row<'_>> {
        self.batch.as_ref().map(|batch| batch.row(self.at))
    }

    /// Moves on. A merge over rows out of order would report differences that are none.
    fn advance(&mut self, comparison: &Comparison<'_>) -> Result<()> {
        let (mut before, at) = (None, self.at);
        self.at += 1;
        while self.batch.as_ref().is_some_and(|batch| self.at >= batch.len()) {
            let spent = std::mem::replace(&mut self.batch, self.feed.next()?);
            (before, self.at) = (before.or(spent), 0);
        }
        let previous = before.as_ref().or(self.batch.as_ref()).map(|batch| batch.row(at));
        match previous.zip(self.row()) {
            Some((previous, row))
                if !previous.is_empty() && comparison.order(previous, row).is_gt() =>
            {
                let why = error!(
                    Unsupported,
                    "the store does not give its rows in the order of their keys"
                );
                Err(why.with_class(&*comparison.name))
            }
            _ => Ok(()),
        }
    }
}

impl<'m> Comparison<'m> {
    /// `lead` is the side that gives the names.
    fn new(
        lead: &Rowset<'m>,
        both: [Option<&'m Rowset<'m>>; 2],
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let name = &lead.name;
        let on_both = |set: &Rowset<'m>, at: usize| {
            both.iter().flatten().all(|other| set.counterpart(at, other).is_some())
        };
        for set in both.iter().flatten() {
            for at in (0..set.names.len()).filter(|at| !on_both(set, *at)) {
                notes.push(format!(
                    "{name}.{} was not compared: only one side maps it",
                    set.names[at]
                ));
            }
        }
        let shared: Vec<_> = lead.key_first().into_iter().filter(|at| on_both(lead, *at)).collect();
        let keyed = !lead.key.is_empty() && shared.starts_with(&lead.key);
        let key = if keyed { lead.key.len() } else { shared.len() };
        let sides = both.map(|set| {
            set.map(|set| {
                (set, shared.iter().filter_map(|at| lead.counterpart(*at, set)).collect::<Vec<_>>())
            })
        });
        if let [Some((left, lefts)), Some((right, rights))] = &sides {
            for (own, other) in lefts.iter().zip(rights).take(key) {
                let (a, b) = (left.columns[*own].ty, right.columns[*other].ty);
                if a != b && !(a.is_text() && b.is_text() || a.is_numeric() && b.is_numeric()) {
                    let why = error!(
                        Mapping,
                        "is {a} on one side and {b} on the other, so rows cannot be matched by it"
                    );
                    return Err(left.about_attribute(*own, why));
                }
            }
        }
        if shared.is_empty() {
            return Err(error!(Mapping, "has no attribute that both sides map").with_class(name));
        }
        let names = Arc::new(shared.iter().map(|at| lead.names[*at].clone()).collect());
        Ok(Self { name: name.as_str().into(), names, key, sides })
    }

    fn order(&self, left: Row<'_>, right: Row<'_>) -> Ordering {
        let mut each = (0..self.key).map(|at| compare(left.get(at), right.get(at)));
        each.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// Gives the number of distinct rows.
    fn merge(
        &self,
        feeds: &[Feed<Batch>; 2],
        watcher: &mut Watcher<'_>,
        each: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<u64> {
        let mut places =
            feeds.each_ref().map(|feed| Place { feed, batch: Some(Batch::default()), at: 0 });
        places.iter_mut().try_for_each(|place| place.advance(self))?;
        let mut count = 0;
        loop {
            if count % 4096 == 0 {
                watcher.show(Progress::new(&self.name, count, count, None));
            }
            let rows = match places.each_ref().map(Place::row) {
                [None, None] => return Ok(count),
                [Some(left), Some(right)] => {
                    let order = self.order(left, right);
                    [order.is_le().then_some(left), order.is_ge().then_some(right)]
                }
                one => one,
            };
            if let [Some(left), Some(right)] = rows {
                for at in self.key..self.names.len() {
                    if compare(left.get(at), right.get(at)).is_ne() {
                        each(self.difference(rows, Some(at)))?;
                    }
                }
            } else {
                each(self.difference(rows, None))?;
            }
            count += 1;
            let taken = rows.map(|row| row.is_some());
            for (place, _) in places.iter_mut().zip(taken).filter(|(_, taken)| *taken) {
                place.advance(self)?;
            }
        }
    }

    fn difference(&self, rows: [Option<Row<'_>>; 2], attribute: Option<usize>) -> Difference {
        let record = |row: Row<'_>| {
            Record::from_parts(Arc::clone(&self.name), Arc::clone(&self.names), row.to_values())
        };
        let key = rows[0].or(rows[1]).into_iter().flat_map(Row::values).take(self.key);
        Difference {
            class: self.name.to_string(),
            key: key.map(Value::from).collect(),
            attribute: attribute.map(|at| self.names[at].clone()),
            rows: rows.map(|row| row.map(record)),
        }
    }
}

impl fmt::Debug for Verifier<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier").field("mechanisms", &self.mechanisms).finish_non_exhaustive()
    }
}
