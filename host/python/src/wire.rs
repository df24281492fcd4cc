//! Values, records and errors on their way between Rust and Python.

use mooring::{Conflict, Error, Record, Type, Value};
use pyo3::exceptions::PyRecursionError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyFloat, PyString};
use pyo3::{IntoPyObjectExt, intern};

/// Python's own recursion gives out at about this depth, so nothing deeper could be used there.
const MOST_DEPTH: usize = 500;

pub(crate) fn raise(error: Error) -> PyErr {
    Python::attach(|py| {
        let engine = error.engine().map(|engine| (engine.code(), engine.text()));
        let about = (error.class(), error.attribute(), error.key(), error.mechanism());
        let deleted = error.conflict() == Some(Conflict::Deleted);
        let arguments = (
            format!("{:?}", error.kind()),
            error.to_string(),
            about,
            engine,
            error.is_retryable(),
            deleted,
        );
        let made = py
            .import("mooring.errors")
            .and_then(|errors| errors.call_method1(intern!(py, "_make"), arguments));
        made.map_or_else(|other| other, PyErr::from_value)
    })
}

pub(crate) fn deeper(depth: usize) -> PyResult<usize> {
    if depth < MOST_DEPTH {
        Ok(depth + 1)
    } else {
        Err(PyRecursionError::new_err("the objects or conditions are nested too deep"))
    }
}

/// What Python has no literal for comes as the name of its type and its canonical text.
pub(crate) fn value(object: &Bound<'_, PyAny>) -> PyResult<Value> {
    if object.is_none() {
        Ok(Value::Null)
    } else if object.is_instance_of::<PyBool>() {
        object.extract().map(Value::Bool)
    } else if object.is_instance_of::<PyFloat>() {
        object.extract().map(Value::Float)
    } else if object.is_instance_of::<PyString>() {
        object.extract().map(Value::Text)
    } else if let Ok(bytes) = object.cast::<PyBytes>() {
        Ok(bytes.as_bytes().into())
    } else if let Ok(number) = object.extract() {
        Ok(Value::Int(number))
    } else {
        let (ty, text): (String, String) = object.extract()?;
        // A decimal keeps its own scale. Text that is none is refused later, with its attribute's name.
        let typed = match ty.parse::<Type>() {
            Ok(ty) => ty.parse(&text).ok(),
            Err(_) => mooring::Decimal::from_str_exact(&text).ok().map(Value::Decimal),
        };
        Ok(typed.unwrap_or(Value::Text(text)))
    }
}

pub(crate) fn values(objects: &[Bound<'_, PyAny>]) -> PyResult<Vec<Value>> {
    objects.iter().map(value).collect()
}

fn value_for_python(py: Python<'_>, value: &Value) -> PyResult<Py<PyAny>> {
    match value {
        Value::Null => Ok(py.None()),
        Value::Bool(flag) => flag.into_py_any(py),
        Value::Int(number) => number.into_py_any(py),
        Value::Float(number) => number.into_py_any(py),
        Value::Text(text) => text.into_py_any(py),
        Value::Bytes(bytes) => PyBytes::new(py, bytes).into_py_any(py),
        Value::Decimal(number) => ("decimal", number.to_string()).into_py_any(py),
        other => (other.as_ref().natural_type().map(|ty| ty.to_string()), other.to_string())
            .into_py_any(py),
    }
}

/// A record without its members, which remembers what its associations held when they were loaded.
#[pyclass(frozen, module = "mooring._native")]
pub(crate) struct Origin(Record);

/// An association's name, whether it leads to many, its members, and whether it is still the one
/// that was loaded.
type Link<T> = (String, bool, Vec<T>, bool);

pub(crate) fn record(object: &Bound<'_, PyAny>, depth: usize) -> PyResult<Record> {
    type Any<'py> = Bound<'py, PyAny>;
    type Parts<'py> =
        (String, Vec<(String, Any<'py>)>, Vec<Link<Any<'py>>>, Option<Bound<'py, Origin>>);
    let (class, values, links, origin): Parts<'_> = object.extract()?;
    // An association that was taken out of the object must not be saved as an empty one.
    let whole = |origin: &&Record| {
        origin.associations().all(|(loaded, _)| links.iter().any(|(name, ..)| name == loaded))
    };
    let mut record = origin
        .as_ref()
        .map(|origin| &origin.get().0)
        .filter(whole)
        .cloned()
        .unwrap_or_else(|| Record::new(&class));
    for (name, given) in values {
        record.set(&name, value(&given)?);
    }
    for (name, many, members, loaded) in links {
        let mut members = members
            .iter()
            .map(|member| self::record(member, deeper(depth)?))
            .collect::<PyResult<Vec<_>>>()?;
        if many {
            match record.many_mut(&name) {
                Ok(own) if loaded => *own = members,
                _ => record.set_many(&name, members),
            }
        } else {
            match (record.one_mut(&name), members.pop()) {
                (Ok(Some(own)), Some(target)) if loaded => *own = target,
                (Ok(None), None) if loaded => {}
                (_, target) => record.set_one(&name, target),
            }
        }
    }
    Ok(record)
}

pub(crate) fn for_python(py: Python<'_>, mut record: Record, depth: usize) -> PyResult<Py<PyAny>> {
    let values = record
        .values()
        .map(|(name, value)| Ok((name.to_string(), value_for_python(py, value)?)))
        .collect::<PyResult<Vec<_>>>()?;
    let mut links: Vec<Link<Py<PyAny>>> = Vec::new();
    for (name, many) in
        record.associations().map(|(name, many)| (name.to_string(), many)).collect::<Vec<_>>()
    {
        let members = match many {
            true => record.many_mut(&name).map(std::mem::take),
            false => record.one_mut(&name).map(|target| {
                target
                    .map(|target| std::mem::replace(target, Record::new("")))
                    .into_iter()
                    .collect()
            }),
        };
        let members = members
            .map_err(raise)?
            .into_iter()
            .map(|member| for_python(py, member, deeper(depth)?));
        links.push((name, many, members.collect::<PyResult<_>>()?, true));
    }
    let class = record.class().to_string();
    let origin = (!links.is_empty()).then(|| {
        values.iter().for_each(|(name, _)| drop(record.remove(name)));
        Origin(record)
    });
    (class, values, links, origin).into_py_any(py)
}

pub(crate) fn all_for_python(py: Python<'_>, records: Vec<Record>) -> PyResult<Vec<Py<PyAny>>> {
    records.into_iter().map(|record| for_python(py, record, 0)).collect()
}
