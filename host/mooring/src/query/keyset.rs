//! Pages that begin after a row's values, and not after a count of rows. Such a page costs the same
//! however far in it is, and rows that come and go before it do not shift it.

use mooring_core::dialect::Comparison;

use crate::criteria::Query;
use crate::criteria::attribute::{Output, Term};
use crate::criteria::filter::{Node, Path, Test};
use crate::error::{Result, error};
use crate::graph::objects;
use crate::map::class::ClassMap;
use crate::map::model::Model;
use crate::object::Storable;
use crate::plan::frame::end_of;
use crate::plan::read::{Read, Request};
use crate::plan::selection::Selection;
use crate::runtime::context::Context;
use crate::value::{Type, Value};

/// A row's value for each term of the order.
pub(crate) type Position = Vec<Value>;

pub(crate) struct Fetched<T> {
    /// In the order of travel.
    pub(crate) rows: Vec<T>,
    pub(crate) first: Option<Position>,
    pub(crate) last: Option<Position>,
    /// There is a row beyond the last.
    pub(crate) more: bool,
}

/// One term of an order that tells all rows apart.
pub(crate) struct Sort {
    path: Path,
    descending: bool,
    nullable: bool,
    pub(crate) ty: Type,
}

/// The query's order and then the key, each attribute once.
pub(crate) fn sorts(model: &Model, class: &ClassMap, query: &Query) -> Result<Vec<Sort>> {
    if class.key.is_empty() {
        return Err(error!(Unsupported, "has no key, so a cursor could not tell its rows apart")
            .with_class(class.name()));
    }
    let key = class.key.iter().map(|at| Term {
        output: Output::Value(class.names[*at].clone().into()),
        descending: false,
    });
    let mut sorts: Vec<Sort> = Vec::new();
    for Term { output, descending } in query.order.iter().cloned().chain(key) {
        let Output::Value(path) = output else {
            return Err(error!(InvalidQuery, "a cursor cannot be ordered by an aggregate"));
        };
        let (holder, at, nullable) = end_of(model, class, &path)?;
        if sorts.iter().all(|sort| sort.path != path) {
            sorts.push(Sort { ty: holder.attributes[at].ty(), path, descending, nullable });
        }
    }
    Ok(sorts)
}

/// Up to `size` rows after a position, or with `backward` before it.
pub(crate) fn page<T: Storable>(
    context: &mut Context<'_>,
    class: &ClassMap,
    selection: &Selection,
    query: &Query,
    from: Option<&Position>,
    backward: bool,
    size: u64,
) -> Result<Fetched<T>> {
    let mut sorts = sorts(context.model(), class, query)?;
    sorts.iter_mut().for_each(|sort| sort.descending ^= backward);
    let order = sorts
        .iter()
        .map(|sort| Term { output: Output::Value(sort.path.clone()), descending: sort.descending })
        .collect();
    let filter =
        query.filter.clone().and(from.map(|from| beyond(&sorts, from)).unwrap_or_default());
    let limit = Some(size.saturating_add(1));
    let query = Query { filter, order, limit, is_page: true, ..query.clone() };
    let read = Read::new(
        context.model(),
        class,
        &query,
        Request::objects(class, &query, selection, false)?,
    )?;
    let mut page = Fetched { rows: Vec::new(), first: None, last: None, more: false };
    context.read(&read, &mut |rows| {
        let room = (size - page.rows.len() as u64).min(rows.len() as u64) as usize;
        page.more |= room < rows.len();
        rows.rows().take(room).try_for_each(|row| {
            objects::object(selection, row).map(|object| page.rows.push(object))
        })?;
        let position = |at: usize| {
            read.marks
                .iter()
                .map(|column| Ok(rows.row(at).try_get(*column)?.to_value()))
                .collect::<Result<_>>()
        };
        if room > 0 {
            page.first.get_or_insert(position(0)?);
            page.last = Some(position(room - 1)?);
        }
        Ok(true)
    })?;
    Ok(page)
}

/// The rows that sort after a position. NULL is the least value.
fn beyond(sorts: &[Sort], position: &[Value]) -> Node {
    let test = |sort: &Sort, test, negated| Node::test(sort.path.clone(), test, negated);
    let past = |sort: &Sort, value: &Value, or_equal: bool| match (value, sort.descending) {
        (Value::Null, false) if or_equal => Node::default(),
        (Value::Null, true) if !or_equal => Node::never(),
        (Value::Null, descending) => test(sort, Test::IsNull, !descending),
        (_, false) => test(
            sort,
            Test::Compare(
                if or_equal { Comparison::GreaterOrEqual } else { Comparison::Greater },
                value.clone(),
            ),
            false,
        ),
        (_, true) => {
            let less = test(
                sort,
                Test::Compare(
                    if or_equal { Comparison::LessOrEqual } else { Comparison::Less },
                    value.clone(),
                ),
                false,
            );
            if sort.nullable { less.or(test(sort, Test::IsNull, false)) } else { less }
        }
    };
    // `a >= x and (a > x or …)`: the first part alone lets an index on `a` find the start.
    let mut terms = sorts.iter().zip(position).rev();
    let innermost = terms.next().map(|(sort, value)| past(sort, value, false)).unwrap_or_default();
    terms.fold(innermost, |rest, (sort, value)| {
        past(sort, value, true).and(past(sort, value, false).or(rest))
    })
}
