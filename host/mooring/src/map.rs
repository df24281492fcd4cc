//! Class maps: what the derive and the maps files say (`spec`), and what that resolves to (`class`,
//! `model`).

pub(crate) mod associate;
pub(crate) mod class;
pub(crate) mod default;
pub(crate) mod file;
pub(crate) mod model;
pub(crate) mod own;
pub(crate) mod resolve;
pub(crate) mod shape;
pub(crate) mod spec;
pub(crate) mod storage;
