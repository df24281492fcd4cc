//! Values, their types, and the batch in which they cross the boundary.

pub(crate) mod batch;
mod fit;
pub(crate) mod temporal;
pub(crate) mod types;
pub(crate) mod value;
