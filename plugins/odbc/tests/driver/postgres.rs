//! PostgreSQL's dialect, through psqlODBC.

pub(crate) mod schema;
pub(crate) mod session;
pub(crate) mod values;
