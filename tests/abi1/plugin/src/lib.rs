//! A Mooring back end that keeps its tables in memory.
//!
//! It has the records door: it only stores rows, and the host does the queries and the constraints.
//! Each mechanism is a store of its own, which lasts as long as its broker.

mod allocator;
mod connection;
mod table;

use std::sync::Arc;

use mooring_core::request::Connect;
use mooring_core::{Capabilities, Capability, Door, Mechanism, Options, Result};

use crate::connection::{Session, Store};

struct Plugin(Arc<Store>);

impl Mechanism for Plugin {
    fn open(options: &mut Options) -> Result<Self> {
        Ok(Self(Arc::new(Store::new(options.duration("lock_timeout")?))))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::of(&[
            Capability::SAVEPOINTS,
            Capability::SINGLE_WRITER,
            Capability::CONCURRENT_READS,
            Capability::REPEATABLE_READ,
            Capability::SERIALIZABLE,
            Capability::TYPED_CATALOG,
            Capability::FORWARD_REFERENCES,
        ])
    }

    fn connect(&self, _: &Connect) -> Result<Door> {
        Ok(Door::records(Session::new(Arc::clone(&self.0))))
    }
}

mooring_core::export_plugin!("frozen", Plugin);
