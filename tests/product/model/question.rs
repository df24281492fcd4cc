//! Random questions, and how each is put to Mooring.

use fastrand::Rng;
use mooring::{Attribute, Criteria, Dynamic, Filter, Record, Selected, association, attribute};

use super::cell::{self, Cell};
use super::world::{Class, Link};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Path(pub(super) Vec<Link>, pub(super) &'static str);

#[derive(Clone, Debug)]
pub(super) enum Test {
    Equal(Cell),
    /// `<`, `<=`, `>` or `>=`.
    Compare(&'static str, Cell),
    Between(Cell, Cell),
    In(Vec<Cell>),
    /// `like`, `contains`, `starts` or `ends`; the text; whether case is ignored.
    Text(&'static str, String, bool),
}

#[derive(Clone, Debug)]
pub(super) enum Condition {
    /// With `true`, the negated form of the test, such as `not_in`.
    Test(Path, Test, bool),
    All(Vec<Condition>),
    Either(Vec<Condition>),
    Not(Box<Condition>),
    Any(Vec<Link>, Box<Condition>),
}

/// `value`, `rows`, `count`, `min`, `max`, `sum` or `avg`, of a path.
#[derive(Clone, Debug)]
pub(super) struct Output(pub(super) &'static str, pub(super) Path);

#[derive(Clone, Debug)]
pub(super) struct Question {
    pub(super) class: Class,
    pub(super) condition: Condition,
    /// With `true` for descending.
    pub(super) order: Vec<(Output, bool)>,
    pub(super) offset: usize,
    pub(super) limit: Option<usize>,
}

fn links(rng: &mut Rng, mut class: Class, steps: usize, many: bool) -> (Vec<Link>, Class) {
    let step = |_| {
        let allowed: Vec<_> = class.links().iter().filter(|link| many || !link.2).collect();
        let link = *rng.choice(allowed)?;
        class = link.1;
        Some(link)
    };
    ((0..steps).map_while(step).collect(), class)
}

fn dotted(links: &[Link]) -> Vec<&'static str> {
    links.iter().map(|link| link.0).collect()
}

impl Path {
    fn random(rng: &mut Rng, class: Class, many: bool) -> Self {
        let steps = rng.choice([0, 0, 0, 0, 1, 1, 2]).unwrap();
        let (links, end) = links(rng, class, steps, many);
        let names = [end.attributes(), vec!["name", "name", "note", "western"]].concat();
        Self(links, rng.choice(names).unwrap())
    }

    /// One with a single value, which has an order.
    pub(super) fn ordered(rng: &mut Rng, class: Class) -> Self {
        let mut paths = std::iter::repeat_with(|| Self::random(rng, class, false));
        paths.find(|path| path.1 != "doc").unwrap()
    }

    fn attribute(&self) -> Attribute<Record, Dynamic> {
        attribute([dotted(&self.0), vec![self.1]].concat().join("."))
    }
}

/// Some text with wildcards and escapes strewn in.
fn pattern(rng: &mut Rng) -> String {
    let text = cell::text(rng, false);
    let mut pattern = String::from(if rng.u8(..3) == 0 { "%" } else { "" });
    for c in text.chars() {
        match rng.u8(..8) {
            0 => pattern.push('%'),
            1 | 2 => pattern.push('_'),
            3 => pattern.extend(['\\', c]),
            _ if c == '\\' => pattern.push_str("\\\\"),
            _ => pattern.push(c),
        }
    }
    pattern + if rng.bool() { "%" } else { "" }
}

impl Condition {
    fn random(rng: &mut Rng, class: Class, depth: u8) -> Self {
        let parts = |rng: &mut Rng| {
            let count = rng.choice([0, 1, 2, 2, 2, 2, 3, 3]).unwrap();
            (0..count).map(|_| Self::random(rng, class, depth - 1)).collect()
        };
        match if depth == 0 { 9 } else { rng.u8(..11) } {
            0 => Self::All(parts(rng)),
            1 | 2 => Self::Either(parts(rng)),
            3 => Self::Not(Box::new(Self::random(rng, class, depth - 1))),
            4 => {
                let steps = rng.usize(1..3);
                let (links, end) = links(rng, class, steps, true);
                Self::Any(links, Box::new(Self::random(rng, end, depth - 1)))
            }
            // The planner makes a list of such a chain.
            5 => {
                let (path, negated) = (Path::random(rng, class, true), rng.bool());
                let mut equal = || Test::Equal(Self::operand(rng, &path));
                let tests = (0..3).map(|_| Self::Test(path.clone(), equal(), negated)).collect();
                if negated { Self::All(tests) } else { Self::Either(tests) }
            }
            _ => Self::test(rng, class),
        }
    }

    fn operand(rng: &mut Rng, path: &Path) -> Cell {
        if path.1 == "doc" { Cell::Null } else { cell::compared(rng, path.1) }
    }

    fn test(rng: &mut Rng, class: Class) -> Self {
        let path = Path::random(rng, class, true);
        let textual = ["name", "note", "western", "code"].contains(&path.1);
        let operand = |rng: &mut Rng| Self::operand(rng, &path);
        let (test, negatable) = match rng.u8(..if textual { 10 } else { 6 }) {
            0 | 1 => (Test::Equal(operand(rng)), true),
            2 | 3 => {
                (Test::Compare(rng.choice(["<", "<=", ">", ">="]).unwrap(), operand(rng)), false)
            }
            4 => (Test::Between(operand(rng), operand(rng)), true),
            5 => {
                let count = rng.choice([0, 1, 2, 3, 5, 70]).unwrap();
                let few: Vec<_> = (0..count.min(5)).map(|_| operand(rng)).collect();
                // Near misses keep a long list long, without every row being in it.
                let near = |nth: usize| match &few[nth % 5] {
                    Cell::Number(units) => Cell::Number(units + nth as i128 * cell::ONE),
                    Cell::Text(text) => Cell::Text([text.clone(), vec!['é'; nth]].concat()),
                    other => other.clone(),
                };
                (Test::In(few.iter().cloned().chain((5..count).map(near)).collect()), true)
            }
            6 | 7 => (Test::Text("like", pattern(rng), rng.bool()), true),
            _ => {
                let text = cell::text(rng, false).chars().take(rng.usize(1..4)).collect();
                let how = rng.choice(["contains", "starts", "ends"]).unwrap();
                (Test::Text(how, text, rng.bool()), false)
            }
        };
        Self::Test(path, test, negatable && rng.u8(..3) == 0)
    }

    fn filter(&self) -> Filter<Record> {
        let (subject, test, negated) = match self {
            Self::All(parts) => return Filter::all(parts.iter().map(Self::filter)),
            Self::Either(parts) => return Filter::any(parts.iter().map(Self::filter)),
            Self::Not(inner) => return !inner.filter(),
            Self::Any(links, inner) => {
                return association(dotted(links).join(".")).any(inner.filter());
            }
            Self::Test(path, test, negated) => (path.attribute(), test, *negated),
        };
        match (test, negated) {
            (Test::Equal(cell), false) => subject.eq(cell.value()),
            (Test::Equal(cell), true) => subject.ne(cell.value()),
            (Test::Compare("<", cell), _) => subject.lt(cell.value()),
            (Test::Compare("<=", cell), _) => subject.le(cell.value()),
            (Test::Compare(">", cell), _) => subject.gt(cell.value()),
            (Test::Compare(_, cell), _) => subject.ge(cell.value()),
            (Test::Between(low, high), false) => subject.between(low.value(), high.value()),
            (Test::Between(low, high), true) => subject.not_between(low.value(), high.value()),
            (Test::In(cells), false) => subject.is_in(cells.iter().map(Cell::value)),
            (Test::In(cells), true) => subject.not_in(cells.iter().map(Cell::value)),
            (Test::Text(_, text, false), true) => subject.not_like(text),
            (Test::Text(_, text, true), true) => subject.not_ilike(text),
            (Test::Text(how, text, ignore_case), false) => match (*how, ignore_case) {
                ("like", false) => subject.like(text),
                ("like", true) => subject.ilike(text),
                ("contains", false) => subject.contains(text),
                ("contains", true) => subject.icontains(text),
                ("starts", false) => subject.starts_with(text),
                ("starts", true) => subject.istarts_with(text),
                (_, false) => subject.ends_with(text),
                (_, true) => subject.iends_with(text),
            },
        }
    }
}

impl Output {
    pub(super) fn value(rng: &mut Rng, class: Class) -> Self {
        Self("value", Path::ordered(rng, class))
    }

    /// Floats are not summed, since the result depends on the order of the rows.
    pub(super) fn aggregate(rng: &mut Rng, class: Class) -> Self {
        let mut path = Path::ordered(rng, class);
        let function = rng.choice(["rows", "count", "min", "max", "min", "max", "sum", "avg"]);
        if matches!(function, Some("sum" | "avg")) {
            path.1 = rng.choice(["small", "qty", "big", "price", "wide"]).unwrap();
        }
        Self(function.unwrap(), path)
    }

    /// The output, and an order by it.
    pub(super) fn put(&self, descending: bool) -> (Selected, mooring::Order<Record>) {
        macro_rules! both {
            ($output:expr) => {
                ($output.into(), if descending { $output.desc() } else { $output.asc() })
            };
        }
        let subject = || self.1.attribute();
        match self.0 {
            "value" => both!(subject()),
            "rows" => both!(mooring::count::<Record>()),
            "count" => both!(subject().count()),
            "min" => both!(subject().min()),
            "max" => both!(subject().max()),
            "sum" => both!(subject().sum()),
            _ => both!(subject().avg()),
        }
    }
}

impl Question {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let class = if rng.bool() { Class::Item } else { rng.choice(Class::ALL).unwrap() };
        let order = (0..rng.u8(..3)).map(|_| (Output::value(rng, class), rng.bool())).collect();
        Self {
            class,
            condition: Condition::random(rng, class, 3),
            order,
            offset: rng.choice([0, 0, 0, 0, 1, 3, 20]).unwrap(),
            limit: rng.choice([0, 1, 2, 7, 7, 100]).filter(|_| rng.u8(..3) == 0),
        }
    }

    pub(super) fn criteria(&self) -> Criteria<Record> {
        let mut criteria = Record::find(&self.class.name()).filter(self.condition.filter());
        for (output, descending) in &self.order {
            criteria = criteria.order_by(output.put(*descending).1);
        }
        let limited = self.limit.iter().fold(criteria, |all, limit| all.limit(*limit as u64));
        limited.offset(self.offset as u64)
    }
}
