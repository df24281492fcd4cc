//! The answers that plain Rust gives on the rows. Nothing here calls Mooring.

use std::cmp::Ordering;

use super::cell::{Cell, ONE};
use super::question::{Condition, Output, Path, Question, Test};
use super::world::{Class, Row, World};

fn lower_case(text: &[char]) -> Vec<char> {
    let lower = |c: &char| match (c, c.to_lowercase().collect::<Vec<_>>().as_slice()) {
        ('ς', _) => 'σ',
        // Full-width letters are the only cased ones in the data that the rule leaves out.
        (..'\u{2000}', [one]) => *one,
        _ => *c,
    };
    text.iter().map(lower).collect()
}

fn like(text: &[char], pattern: &[char]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        (['%', rest @ ..], _) => (0..=text.len()).any(|skip| like(&text[skip..], rest)),
        (_, []) => false,
        (['_', rest @ ..], [_, tail @ ..]) => like(tail, rest),
        (['\\', plain, rest @ ..] | [plain, rest @ ..], [first, tail @ ..]) => {
            plain == first && like(tail, rest)
        }
    }
}

fn holds(test: &Test, cell: &Cell) -> bool {
    let compare = |how: &str, other: &Cell| match how {
        _ if *cell == Cell::Null || *other == Cell::Null => false,
        "<" => cell < other,
        "<=" => cell <= other,
        ">" => cell > other,
        _ => cell >= other,
    };
    match (test, cell) {
        (Test::Equal(other), _) => cell == other,
        (Test::In(others), _) => others.contains(cell),
        (Test::Compare(how, other), _) => compare(how, other),
        (Test::Between(low, high), _) => compare(">=", low) && compare("<=", high),
        (Test::Text(how, part, ignore_case), Cell::Text(text)) => {
            let [text, part] = [text.clone(), part.chars().collect()]
                .map(|text| if *ignore_case { lower_case(&text) } else { text });
            match *how {
                "like" => like(&text, &part),
                "starts" => text.starts_with(&part),
                "ends" => text.ends_with(&part),
                _ => (0..=text.len()).any(|skip| text[skip..].starts_with(&part)),
            }
        }
        (Test::Text(..), _) => false,
    }
}

fn in_order(a: &[Cell], b: &[Cell], order: &[(Output, bool)]) -> Ordering {
    let term = |(nth, (a, b)): (usize, (&Cell, &Cell))| {
        let descending = order.get(nth).is_some_and(|term| term.1);
        if descending { b.partial_cmp(a) } else { a.partial_cmp(b) }.unwrap()
    };
    a.iter().zip(b).enumerate().map(term).fold(Ordering::Equal, Ordering::then)
}

/// Sorts by the cells beside each item, and cuts the page out.
fn page<T>(question: &Question, mut items: Vec<(Vec<Cell>, T)>) -> Vec<T> {
    items.sort_by(|a, b| in_order(&a.0, &b.0, &question.order));
    let rest = items.into_iter().map(|(_, item)| item).skip(question.offset);
    rest.take(question.limit.unwrap_or(usize::MAX)).collect()
}

impl World {
    fn cells(&self, class: Class, row: &Row, Path(links, name): &Path) -> Vec<Cell> {
        let ends = self.reach(class, Some(row), links).into_iter();
        ends.map(|end| end.map_or(Cell::Null, |end| end[name].clone())).collect()
    }

    fn passes(&self, class: Class, row: &Row, condition: &Condition) -> bool {
        match condition {
            Condition::Test(path, test, negated) => {
                self.cells(class, row, path).iter().any(|cell| holds(test, cell) != *negated)
            }
            Condition::All(parts) => parts.iter().all(|part| self.passes(class, row, part)),
            Condition::Either(parts) => parts.iter().any(|part| self.passes(class, row, part)),
            Condition::Not(inner) => !self.passes(class, row, inner),
            Condition::Any(links, inner) => {
                let mut ends = self.reach(class, Some(row), links).into_iter().flatten();
                ends.any(|end| self.passes(links.last().unwrap().1, end, inner))
            }
        }
    }

    fn matching(&self, question: &Question) -> impl Iterator<Item = &Row> {
        let rows = self.of(question.class).iter();
        rows.filter(|row| self.passes(question.class, row, &question.condition))
    }

    /// One output for a group of rows, or for one row.
    pub(super) fn output(&self, class: Class, rows: &[&Row], output: &Output) -> Cell {
        let mut cells: Vec<_> =
            rows.iter().flat_map(|row| self.cells(class, row, &output.1)).collect();
        cells.retain(|cell| *cell != Cell::Null);
        cells.sort_by(|a, b| a.partial_cmp(b).unwrap());
        let units = |cell: &Cell| if let Cell::Number(units) = cell { *units } else { 0 };
        let (sum, count) = (cells.iter().map(units).sum::<i128>(), cells.len() as i128);
        match output.0 {
            "rows" => Cell::whole(rows.len()),
            "count" => Cell::whole(cells.len()),
            _ if cells.is_empty() => Cell::Null,
            "value" | "min" => cells.remove(0),
            "max" => cells.pop().unwrap(),
            "sum" => Cell::Number(sum),
            _ => {
                let step = match output.1.1 {
                    "wide" => 1,
                    "price" => ONE / 1_000_000,
                    _ => ONE / 10_000,
                };
                let (steps, left) = (sum.abs() / step / count, sum.abs() / step % count);
                Cell::Number(sum.signum() * (steps + i128::from(2 * left >= count)) * step)
            }
        }
    }

    fn order_cells(&self, question: &Question, rows: &[&Row]) -> Vec<Cell> {
        question.order.iter().map(|(by, _)| self.output(question.class, rows, by)).collect()
    }

    pub(super) fn objects(&self, question: &Question) -> Vec<&Row> {
        let keyed = |row: &Row| {
            [self.order_cells(question, &[row]), vec![row[question.class.key()].clone()]].concat()
        };
        page(question, self.matching(question).map(|row| (keyed(row), row)).collect())
    }

    /// The outputs for each combination of the plain values among them.
    pub(super) fn groups(&self, question: &Question, outputs: &[Output]) -> Vec<Vec<Cell>> {
        let class = question.class;
        let plain: Vec<_> = outputs.iter().filter(|output| output.0 == "value").collect();
        let mut groups: Vec<(Vec<Cell>, Vec<&Row>)> = Vec::new();
        groups.extend(plain.is_empty().then(Default::default));
        for row in self.matching(question) {
            let key: Vec<_> = plain.iter().map(|by| self.output(class, &[row], by)).collect();
            match groups.iter_mut().find(|group| group.0 == key) {
                Some(group) => group.1.push(row),
                None => groups.push((key, vec![row])),
            }
        }
        let line = |(key, rows): (Vec<Cell>, Vec<&Row>)| {
            let cells = outputs.iter().map(|output| self.output(class, &rows, output)).collect();
            ([self.order_cells(question, &rows), key].concat(), cells)
        };
        page(question, groups.into_iter().map(line).collect())
    }
}
