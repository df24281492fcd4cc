//! Runs a select in the host, from a store's scans and look-ups. It serves the records door, and
//! whatever an SQL engine cannot say itself.

use foldhash::{HashMap, HashSet};
use mooring_core::dialect::Comparison;
use mooring_core::text::Pattern;
use mooring_core::{Batch, Row};

use super::executor::{Executor, Sink};
use super::finish::Finisher;
use crate::error::Result;
use crate::object::deep;
use crate::plan::read::{Finish, Fold};
use crate::plan::statement::{Condition, Expr, Item, Join, Parameters, Scope, Select, TableRef};
use crate::value::{Key, Value, ValueRef, key_text};

/// The positions in a row from which an expression takes the first value that is not NULL.
type Place = smallvec::SmallVec<[usize; 1]>;

#[inline]
fn value<'r>(place: &Place, row: Row<'r>) -> ValueRef<'r> {
    place.iter().map(|at| row.get(*at)).find(|value| !value.is_null()).unwrap_or(ValueRef::Null)
}

fn key(places: &[Place], row: Row<'_>) -> Option<Key> {
    places
        .iter()
        .map(|place| {
            Some(value(place, row)).filter(|value| !value.is_null()).map(ValueRef::to_value)
        })
        .collect()
}

/// The alias and column of each value in a scope's rows, table by table.
struct Columns(Vec<(usize, usize)>);

impl Columns {
    fn new<'a>(scope: &'a Scope, wanted: impl Iterator<Item = &'a Expr>) -> Self {
        let mut all: Vec<_> = wanted.flat_map(Expr::columns).collect();
        all.extend(compared(scope).into_iter().chain(
            scope.tables().flat_map(|(alias, table)| table.key.iter().map(move |at| (alias, *at))),
        ));
        let mut seen = HashSet::default();
        all.retain(|column| seen.insert(*column));
        all.sort_by_key(|(alias, _)| scope.tables().position(|(other, _)| other == *alias));
        Self(if all.is_empty() { vec![(scope.alias, 0)] } else { all })
    }

    fn of(&self, alias: usize) -> Vec<usize> {
        self.0.iter().filter(|(own, _)| *own == alias).map(|(_, column)| *column).collect()
    }

    fn place(&self, expr: &Expr) -> Place {
        expr.columns()
            .iter()
            .filter_map(|column| self.0.iter().position(|known| known == column))
            .collect()
    }

    fn places<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<Place> {
        exprs.into_iter().map(|expr| self.place(expr)).collect()
    }

    /// Fails if one of these values is invalid: it would be compared as if it were NULL.
    #[inline]
    fn check(&self, scope: &Scope, positions: &[usize], row: Row<'_>) -> Result<()> {
        let Some((at, error)) = positions.iter().find_map(|at| Some((at, row.try_get(*at).err()?)))
        else {
            return Ok(());
        };
        let (alias, column) = self.0[*at];
        let table = scope.table_at(alias);
        let key = table.key.iter().map(|at| value(&self.place(&Expr::Column(alias, *at)), row));
        Err(table.labels[column].name(error).with_key(key_text(key)))
    }
}

/// The columns that a scope's filter and joins look at.
fn compared(scope: &Scope) -> Vec<(usize, usize)> {
    let mut exprs: Vec<&Expr> = scope.joins.iter().flat_map(|join| &join.on).collect();
    for condition in scope.joins.iter().map(|join| &join.filter).chain([&scope.filter]) {
        condition.leaves(&mut |leaf| match leaf {
            Condition::IsNull(column)
            | Condition::Compare(column, ..)
            | Condition::Like { column, .. } => exprs.push(column),
            Condition::In { columns, .. } => exprs.extend(columns),
            Condition::Exists(_, pairs) => exprs.extend(pairs.iter().map(|(_, outer)| outer)),
            _ => {}
        });
    }
    let mut columns: Vec<_> = exprs.into_iter().flat_map(Expr::columns).collect();
    columns.sort_unstable();
    columns.dedup();
    columns
}

/// A condition with its parameters in place, and its subqueries run.
enum Check<'p> {
    All(Vec<Check<'p>>),
    Any(Vec<Check<'p>>),
    Not(Box<Check<'p>>),
    IsNull(Place),
    Compare(Place, Comparison, &'p Value),
    In(Vec<Place>, HashSet<Key>),
    Like(Place, Pattern),
}

impl Check<'_> {
    fn passes(&self, row: Row<'_>) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.passes(row)),
            Self::Any(parts) => parts.iter().any(|part| part.passes(row)),
            Self::Not(inner) => !inner.passes(row),
            Self::IsNull(place) => value(place, row).is_null(),
            Self::Compare(place, how, other) => {
                let own = value(place, row);
                let ordering = own.cmp(&other.as_ref());
                !own.is_null()
                    && match how {
                        Comparison::Equal => ordering.is_eq(),
                        Comparison::Less => ordering.is_lt(),
                        Comparison::LessOrEqual => ordering.is_le(),
                        Comparison::Greater => ordering.is_gt(),
                        Comparison::GreaterOrEqual => ordering.is_ge(),
                    }
            }
            Self::In(places, keys) => key(places, row).is_some_and(|key| keys.contains(&key)),
            Self::Like(place, pattern) => {
                matches!(value(place, row), ValueRef::Text(text) if pattern.matches(text))
            }
        }
    }
}

struct Evaluator<'a> {
    store: &'a mut dyn Executor,
    parameters: &'a Parameters,
}

impl<'a> Evaluator<'a> {
    fn check(&mut self, condition: &Condition, columns: &Columns) -> Result<Check<'a>> {
        let parameters = self.parameters;
        let mut parts = |parts: &[Condition]| {
            deep(|| parts.iter().map(|part| self.check(part, columns)).collect::<Result<_>>())
        };
        Ok(match condition {
            Condition::Always(true) => Check::All(Vec::new()),
            Condition::Always(false) => Check::Any(Vec::new()),
            Condition::And(all) => Check::All(parts(all)?),
            Condition::Or(any) => Check::Any(parts(any)?),
            Condition::Not(inner) => Check::Not(Box::new(self.check(inner, columns)?)),
            Condition::IsNull(column) => Check::IsNull(columns.place(column)),
            Condition::Compare(column, how, at) => {
                Check::Compare(columns.place(column), *how, &parameters.values[*at])
            }
            Condition::In { columns: tested, list, .. } => Check::In(
                columns.places(tested),
                parameters.lists[*list].chunks(tested.len()).map(Key::from).collect(),
            ),
            Condition::Like { column, pattern, ignore_case } => Check::Like(
                columns.place(column),
                Pattern::new(&parameters.values[*pattern].to_string(), *ignore_case),
            ),
            Condition::Exists(scope, pairs) => {
                let inner = Columns::new(scope, pairs.iter().map(|(inner, _)| inner));
                let (places, mut keys) =
                    (inner.places(pairs.iter().map(|(inner, _)| inner)), HashSet::default());
                deep(|| {
                    self.rows(scope, &inner, &places.concat(), &mut |rows, passed| {
                        keys.extend(passed.iter().filter_map(|at| key(&places, rows.row(*at))));
                        Ok(true)
                    })
                })?;
                Check::In(columns.places(pairs.iter().map(|(_, outer)| outer)), keys)
            }
        })
    }

    /// Shows `visit` batches of the scope's rows, with the positions of those that pass. The values
    /// at `needed` are known to be valid in those.
    fn rows(
        &mut self,
        scope: &Scope,
        columns: &Columns,
        needed: &[usize],
        visit: &mut dyn FnMut(&Batch, &[usize]) -> Result<bool>,
    ) -> Result<()> {
        let check = self.check(&scope.filter, columns)?;
        let compared: Vec<_> = compared(scope)
            .into_iter()
            .flat_map(|(alias, at)| columns.place(&Expr::Column(alias, at)))
            .collect();
        let mut passed = Vec::new();
        let all_pass =
            scope.filter == Condition::Always(true) && compared.is_empty() && needed.is_empty();
        let mut filter = |rows: &Batch| {
            passed.clear();
            if all_pass {
                passed.extend(0..rows.len());
                return visit(rows, &passed);
            }
            for (at, row) in rows.rows().enumerate() {
                columns.check(scope, &compared, row)?;
                if check.passes(row) {
                    columns.check(scope, needed, row)?;
                    passed.push(at);
                }
            }
            visit(rows, &passed)
        };
        let own = columns.of(scope.alias);
        let mut all = Batch::new(own.len());
        let mut keep = |rows: &Batch| {
            rows.rows().for_each(|row| all.push_copy(row));
            Ok(true)
        };
        let sink: Sink<'_> = if scope.joins.is_empty() { &mut filter } else { &mut keep };
        match index_for(scope, self.parameters) {
            Some((by, keys)) => self.store.lookup(&scope.table, &own, &by, &keys, sink)?,
            None => self.store.scan(&scope.table, &own, sink)?,
        }
        if !scope.joins.is_empty() {
            filter(&scope.joins.iter().try_fold(all, |all, join| self.join(&all, join, columns))?)?;
        }
        Ok(())
    }

    /// Widens each row by the joined table's columns.
    fn join(&mut self, left: &Batch, join: &Join, columns: &Columns) -> Result<Batch> {
        let (own, on) = (columns.of(join.alias), columns.places(&join.on));
        let alone = Columns(own.iter().map(|at| (join.alias, *at)).collect());
        let check = self.check(&join.filter, &alone)?;
        let key_places: Vec<_> =
            join.table.key.iter().map(|at| alone.place(&Expr::Column(join.alias, *at))).collect();
        let keys = distinct(on.len(), left.rows().filter_map(|row| key(&on, row)));
        let (mut right, mut found) = (Batch::new(own.len()), HashMap::default());
        self.store.lookup(&join.table, &own, &join.table.key, &keys, &mut |rows| {
            for row in rows.rows().filter(|row| check.passes(*row)) {
                found.extend(key(&key_places, row).map(|key| (key, right.len())));
                right.push_copy(row);
            }
            Ok(true)
        })?;
        let mut wide = Batch::new(left.width() + own.len());
        for row in left.rows() {
            (0..row.len()).for_each(|at| wide.push_from(row, at));
            match key(&on, row).and_then(|key| found.get(&key)) {
                Some(at) => {
                    (0..own.len()).for_each(|column| wide.push_from(right.row(*at), column))
                }
                None => own.iter().for_each(|_| wide.push(ValueRef::Null)),
            }
            wide.end_row();
        }
        Ok(wide)
    }
}

/// Keys as a batch, each once.
pub(super) fn distinct(width: usize, keys: impl Iterator<Item = Key>) -> Batch {
    let (mut batch, mut seen) = (Batch::new(width), HashSet::default());
    for key in keys {
        if !seen.contains(&key) {
            batch.push_row(key.iter().map(Value::as_ref));
            seen.insert(key);
        }
    }
    batch
}

/// The positions of some named columns.
pub(super) fn positions(table: &TableRef, names: &[String]) -> Option<Vec<usize>> {
    names
        .iter()
        .map(|name| table.table.columns.iter().position(|column| column.name == *name))
        .collect()
}

/// A declared key of the scope's first table that its filter pins down, with the values to look up.
fn index_for(scope: &Scope, parameters: &Parameters) -> Option<(Vec<usize>, Batch)> {
    let conjuncts = if let Condition::And(parts) = &scope.filter {
        parts
    } else {
        std::slice::from_ref(&scope.filter)
    };
    let table = &scope.table.table;
    let mut indexes: Vec<_> = table.indexes.iter().collect();
    indexes.sort_by_key(|index| !index.unique);
    let others = indexes
        .into_iter()
        .map(|index| &index.columns)
        .chain(table.foreign_keys.iter().map(|key| &key.columns));
    let declared = [&table.primary_key].into_iter().chain(others).filter(|names| !names.is_empty());
    declared.filter_map(|names| positions(&scope.table, names)).find_map(|by| {
        let exprs: Vec<_> = by.iter().map(|at| Expr::Column(scope.alias, *at)).collect();
        let equal_to = |expr: &Expr| {
            conjuncts.iter().find_map(|conjunct| match conjunct {
                Condition::Compare(column, Comparison::Equal, at) if column == expr => {
                    Some(parameters.values[*at].clone())
                }
                _ => None,
            })
        };
        let listed = conjuncts.iter().find_map(|conjunct| match conjunct {
            Condition::In { columns, list, .. } if *columns == exprs => {
                Some(&parameters.lists[*list])
            }
            _ => None,
        });
        let keys = match exprs.iter().map(equal_to).collect::<Option<Key>>() {
            Some(key) => distinct(by.len(), [key].into_iter()),
            None => distinct(by.len(), listed?.chunks(by.len()).map(Key::from)),
        };
        Some((by, keys))
    })
}

pub(super) fn select(
    store: &mut dyn Executor,
    select: &Select,
    parameters: &Parameters,
    sink: Sink<'_>,
) -> Result<()> {
    let exprs: Vec<&Expr> = select
        .items
        .iter()
        .map(|(item, _)| match item {
            Item::Value(expr) | Item::Aggregate(_, expr) => expr,
            Item::CountRows => &Expr::Null,
        })
        .collect();
    let columns = Columns::new(&select.scope, exprs.iter().copied());
    let places = columns.places(exprs);
    let fold = |(item, ty): &(Item, _)| match item {
        Item::Value(_) => (Fold::Key, *ty),
        Item::CountRows => (Fold::CountRows, *ty),
        Item::Aggregate(function, _) => (Fold::Aggregate(*function), *ty),
    };
    let finish = Finish {
        folds: select.grouped.then(|| select.items.iter().map(fold).collect()),
        order: select.order.clone(),
        offset: parameters.count(select.offset).unwrap_or(0),
        limit: parameters.count(select.limit),
    };
    let compared = places
        .iter()
        .enumerate()
        .filter(|(at, _)| select.grouped || select.order.iter().any(|(other, _)| other == at));
    let needed: Vec<_> = compared.flat_map(|(_, place)| place.clone()).collect();
    let as_stored = places.len() == columns.0.len()
        && places.iter().enumerate().all(|(at, place)| **place == [at]);
    let (mut finisher, mut projected) = (Finisher::new(&finish), Batch::default());
    Evaluator { store, parameters }.rows(
        &select.scope,
        &columns,
        &needed,
        &mut |rows, passed| {
            if as_stored && passed.len() == rows.len() {
                return finisher.push(rows, sink);
            }
            projected.reset(places.len());
            for row in passed.iter().map(|at| rows.row(*at)) {
                for place in &places {
                    match place.iter().find(|at| !matches!(row.try_get(**at), Ok(ValueRef::Null))) {
                        Some(at) => projected.push_from(row, *at),
                        None => projected.push(ValueRef::Null),
                    }
                }
                projected.end_row();
            }
            finisher.push(&projected, sink)
        },
    )?;
    finisher.finish(sink)
}

/// What [`select`] would do, in words.
pub(super) fn explain(select: &Select, parameters: &Parameters) -> Vec<String> {
    let (scope, table) = (&select.scope, &select.scope.table.table);
    let mut lines = vec![match index_for(scope, parameters) {
        Some((by, _)) => {
            let names: Vec<_> = by.iter().map(|at| table.columns[*at].name.as_str()).collect();
            format!("look up {} by the index on ({})", table.name, names.join(", "))
        }
        None => format!("scan {}", table.name),
    }];
    lines.extend(
        scope.joins.iter().map(|join| format!("join {} by its key", join.table.table.name)),
    );
    scope.filter.leaves(&mut |leaf| {
        if let Condition::Exists(inner, _) = leaf {
            lines.push(format!("read {} once for a path", inner.table.table.name));
        }
    });
    let steps = [
        (scope.filter != Condition::Always(true), "filter"),
        (select.grouped, "group"),
        (!select.order.is_empty(), "sort"),
    ];
    lines.extend(
        steps.iter().filter(|(needed, _)| *needed).map(|(_, step)| format!("{step} in the host")),
    );
    lines
}
