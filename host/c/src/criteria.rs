//! Criteria, and cursors over them.

use std::mem::MaybeUninit;

use mooring::{Criteria, Filter, Language, Record, Result, Value, attribute};

use crate::error::{c_text, free, give, guard, invalid, mooring_error, mooring_text, need};
use crate::record::mooring_list;
use crate::store::{mooring_store, on};
use crate::value::mooring_values;

/// Which records of a class are meant, and in what order.
pub struct mooring_criteria {
    criteria: Criteria<Record>,
    language: Language,
}

fn change(
    criteria: Option<&mut mooring_criteria>,
    how: impl FnOnce(Criteria<Record>, &Language) -> Result<Criteria<Record>>,
) -> Option<Box<mooring_error>> {
    guard(|| {
        let own = need(criteria, "criteria")?;
        own.criteria = how(own.criteria.clone(), &own.language)?;
        Ok(())
    })
}

fn test(path: &str, operator: &str, values: Vec<Value>) -> Result<Filter<Record>> {
    let tested = attribute(path);
    Ok(match (operator, values.as_slice()) {
        ("in", _) => tested.is_in(values),
        ("not in", _) => tested.not_in(values),
        ("between", [low, high]) => tested.between(low.clone(), high.clone()),
        ("=", [value]) => tested.eq(value.clone()),
        ("!=", [value]) => tested.ne(value.clone()),
        ("<", [value]) => tested.lt(value.clone()),
        ("<=", [value]) => tested.le(value.clone()),
        (">", [value]) => tested.gt(value.clone()),
        (">=", [value]) => tested.ge(value.clone()),
        ("like", [Value::Text(text)]) => tested.like(text),
        ("ilike", [Value::Text(text)]) => tested.ilike(text),
        ("contains", [Value::Text(text)]) => tested.contains(text),
        ("starts_with", [Value::Text(text)]) => tested.starts_with(text),
        ("ends_with", [Value::Text(text)]) => tested.ends_with(text),
        _ => {
            return Err(invalid(format!(
                "there is no operator \"{operator}\" for these {} values",
                values.len()
            )));
        }
    })
}

/// Makes a criteria for all records of a class. It can be run on any store of the same config.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_criteria_new(
    store: Option<&mooring_store>,
    class_name: mooring_text,
    out: Option<&mut MaybeUninit<Option<Box<mooring_criteria>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || {
        let criteria = Record::find(class_name.get("class_name")?);
        Ok(Some(Box::new(mooring_criteria {
            language: need(store, "store")?.broker.language(class_name.get("class_name")?)?,
            criteria,
        })))
    })
}

/// Keeps the records whose attribute, or path such as "album.title", passes a test against `count`
/// values. This is the way for values that come from a user.
///
/// With one value: "=", "!=", "<", "<=", ">", ">=", "like", "ilike", "contains", "starts_with",
/// "ends_with". With two: "between". With any number: "in", "not in". NULL equals NULL.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_criteria_filter(
    criteria: Option<&mut mooring_criteria>,
    path: mooring_text,
    test_name: mooring_text,
    values: mooring_values,
    count: usize,
) -> Option<Box<mooring_error>> {
    change(criteria, |criteria, _| {
        Ok(criteria.filter(test(
            path.get("path")?,
            test_name.get("test_name")?,
            values.read(count)?,
        )?))
    })
}

/// Keeps the records that pass a condition such as "total > 100 or note is null".
#[unsafe(no_mangle)]
pub extern "C" fn mooring_criteria_where(
    criteria: Option<&mut mooring_criteria>,
    condition: mooring_text,
) -> Option<Box<mooring_error>> {
    change(criteria, |criteria, language| {
        Ok(criteria.filter(language.filter(condition.get("condition")?)?))
    })
}

/// Orders by terms such as "total desc, number", and then by key.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_criteria_order(
    criteria: Option<&mut mooring_criteria>,
    terms: mooring_text,
) -> Option<Box<mooring_error>> {
    change(criteria, |criteria, language| {
        Ok(language.order(terms.get("terms")?, &[])?.into_iter().fold(criteria, Criteria::order_by))
    })
}

/// Skips `offset` records, and gives at most `limit`.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_criteria_range(
    criteria: Option<&mut mooring_criteria>,
    offset: u64,
    limit: u64,
) -> Option<Box<mooring_error>> {
    change(criteria, |criteria, _| Ok(criteria.offset(offset).limit(limit)))
}

/// Loads an association too, or a path of them such as "lines.track".
#[unsafe(no_mangle)]
pub extern "C" fn mooring_criteria_with(
    criteria: Option<&mut mooring_criteria>,
    association: mooring_text,
) -> Option<Box<mooring_error>> {
    change(criteria, |criteria, _| Ok(criteria.with(association.get("association")?)))
}

/// Frees a criteria.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_criteria_free(criteria: Option<Box<mooring_criteria>>) {
    free(criteria);
}

/// Gives all the records of a criteria.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_find(
    store: Option<&mooring_store>,
    criteria: Option<&mooring_criteria>,
    out: Option<&mut MaybeUninit<Option<Box<mooring_list>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || {
        Ok(Some(mooring_list::boxed(on!(store, |store| need(criteria, "criteria")?
            .criteria
            .all(store))?)))
    })
}

/// Gives the number of a criteria's records.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_count(
    store: Option<&mooring_store>,
    criteria: Option<&mooring_criteria>,
    out: Option<&mut MaybeUninit<u64>>,
) -> Option<Box<mooring_error>> {
    give(out, 0, || on!(store, |store| need(criteria, "criteria")?.criteria.count(store)))
}

/// Deletes the records of a criteria, and gives their number.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_delete_matching(
    store: Option<&mooring_store>,
    criteria: Option<&mooring_criteria>,
    out: Option<&mut MaybeUninit<u64>>,
) -> Option<Box<mooring_error>> {
    give(out, 0, || on!(store, |store| need(criteria, "criteria")?.criteria.delete(store)))
}

/// Gives a page of a cursor over a criteria: `size` records, or with 0 the config's `page_size`.
/// `token` comes from another page; here alone an argument may be NULL, for the first page.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_page(
    store: Option<&mooring_store>,
    criteria: Option<&mooring_criteria>,
    size: u64,
    token: mooring_text,
    out: Option<&mut MaybeUninit<Option<Box<mooring_list>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || {
        let cursor = need(criteria, "criteria")?.criteria.clone().cursor();
        let cursor = if size > 0 { cursor.page_size(size) } else { cursor };
        let page = on!(store, |store| cursor.page(store, token.optional("token")?))?;
        let tokens = [page.next_token(), page.previous_token()].map(|token| token.map(c_text));
        Ok(Some(Box::new(mooring_list { records: page.into_items(), tokens })))
    })
}
