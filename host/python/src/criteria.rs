//! A query of the Python part as a criteria.

use mooring::{Broker, Criteria, Filter, Language, Record, Value, association, attribute};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::wire::{self, deeper, raise};

/// The class, conditions, order terms, associations, limit, offset, and whether deleted rows count.
type Parts<'py> =
    (String, Vec<Bound<'py, PyAny>>, Vec<String>, Vec<String>, Option<u64>, u64, bool);

pub(crate) fn criteria(broker: &Broker, query: &Bound<'_, PyAny>) -> PyResult<Criteria<Record>> {
    let (class, conditions, order, with, limit, offset, deleted): Parts<'_> = query.extract()?;
    let mut criteria = Record::find(&class).offset(offset);
    let language = || broker.language(&class).map_err(raise);
    for condition in conditions {
        criteria = criteria.filter(filter(&condition, &language, 0)?);
    }
    for terms in order {
        criteria = language()?
            .order(&terms, &[])
            .map_err(raise)?
            .into_iter()
            .fold(criteria, Criteria::order_by);
    }
    criteria = with.iter().fold(criteria, |criteria, path| criteria.with(path.as_str()));
    criteria = limit.into_iter().fold(criteria, Criteria::limit);
    Ok(if deleted { criteria.with_deleted() } else { criteria })
}

/// A condition is its operator, its path or text, and its operands.
fn filter(
    condition: &Bound<'_, PyAny>,
    language: &dyn Fn() -> PyResult<Language>,
    depth: usize,
) -> PyResult<Filter<Record>> {
    let (operator, path, operands): (String, String, Vec<Bound<'_, PyAny>>) =
        condition.extract()?;
    let inner = || {
        operands
            .iter()
            .map(|operand| filter(operand, language, deeper(depth)?))
            .collect::<PyResult<Vec<_>>>()
    };
    match operator.as_str() {
        "and" => return Ok(Filter::all(inner()?)),
        "or" => return Ok(Filter::any(inner()?)),
        "not" => return Ok(!Filter::all(inner()?)),
        "any" => return Ok(association(path).any(Filter::all(inner()?))),
        "text" => return language()?.filter(&path).map_err(raise),
        _ => {}
    }
    let (tested, mut values) = (attribute(path), wire::values(&operands)?);
    if let "in" | "not_in" = operator.as_str() {
        return Ok(if operator == "in" { tested.is_in(values) } else { tested.not_in(values) });
    }
    Ok(match (operator.as_str(), values.pop().unwrap_or_default()) {
        ("between", high) => tested.between(values.pop(), high),
        ("eq", value) => tested.eq(value),
        ("ne", value) => tested.ne(value),
        ("lt", value) => tested.lt(value),
        ("le", value) => tested.le(value),
        ("gt", value) => tested.gt(value),
        ("ge", value) => tested.ge(value),
        ("like", Value::Text(pattern)) => tested.like(&pattern),
        ("ilike", Value::Text(pattern)) => tested.ilike(&pattern),
        _ => return Err(PyValueError::new_err(format!("{operator} cannot test that value"))),
    })
}
