//! Mooring's back end for databases with an ODBC driver.
//!
//! It knows ODBC and no engine. All that differs between engines comes from a borrowed dialect.

mod attributes;
mod catalog;
mod connection;
mod dialect;
mod error;
mod insert;
mod link;
mod options;
mod parameter;
mod probe;
mod results;
mod value;

use std::sync::Arc;

use mooring_core::dialect::Dialect;
use mooring_core::request::Connect;
use mooring_core::{Capabilities, Capability, Door, Mechanism, Options, Result};

use crate::connection::OdbcConnection;
use crate::options::Settings;

struct Odbc(Arc<Settings>);

impl Mechanism for Odbc {
    fn open(options: &mut Options) -> Result<Self> {
        Ok(Self(Arc::new(Settings::read(options)?)))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::of(&[Capability::REMOTE, Capability::SHARED])
    }

    fn connect(&self, _: &Connect) -> Result<Door> {
        Ok(Door::sql(OdbcConnection::new(probe::open(&self.0)?)))
    }

    fn dialect(&self) -> Option<Arc<dyn Dialect>> {
        Some(Arc::clone(&self.0.dialect))
    }
}

mooring_core::export_plugin!("odbc", Odbc);
