//! The native part of the Python package. It trades plain tuples with the Python part, which gives
//! them their shape; `python/mooring/_native.pyi` describes them.

mod criteria;
mod store;
mod wire;

use mooring::{ErrorKind, Registry};
use pyo3::prelude::*;

/// The name of every kind of error.
#[pyfunction]
fn error_kinds() -> Vec<String> {
    ErrorKind::ALL.iter().map(|kind| format!("{kind:?}")).collect()
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    Registry::link(&mooring_sqlite::PLUGIN)
        .and_then(|()| Registry::link(&mooring_flatfile::PLUGIN))
        .map_err(wire::raise)?;
    module.add_class::<store::Store>()?;
    module.add_class::<wire::Origin>()?;
    module.add_function(wrap_pyfunction!(error_kinds, module)?)
}
