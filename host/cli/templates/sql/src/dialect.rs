//! Where the engine's SQL differs from ANSI's. Most engines need `placeholder`, `type_name`,
//! `comparable` and `paging`.

use mooring_core::dialect::Dialect;

pub(crate) struct Sql;

impl Dialect for Sql {}
