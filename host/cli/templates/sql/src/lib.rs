//! A Mooring back end for an SQL server. It speaks ANSI SQL until you say otherwise.
//!
//! 1. Put your engine's driver into `driver.rs`.
//! 2. Run `cargo test`. Each case that fails points at a clause in `dialect.rs`, a type in
//!    `catalog.rs`, or an error code in `error.rs`.
//! 3. State here what else the engine can do, and more cases run.

mod catalog;
mod connection;
mod dialect;
mod driver;
mod error;

use std::sync::Arc;

use mooring_core::dialect::Dialect;
use mooring_core::request::Connect;
use mooring_core::{Capabilities, Capability, Door, Mechanism, Options, Result, Server};

const DEFAULT_PORT: u16 = 5000;

struct Plugin(Server);

impl Mechanism for Plugin {
    fn open(options: &mut Options) -> Result<Self> {
        let parse = |url: &str| Server::parse_url(url, &["template"], DEFAULT_PORT);
        let server = Server::from_options(options, DEFAULT_PORT, parse)?;
        server.refuse_other_parameters(&[])?;
        Ok(Self(server))
    }

    fn capabilities(&self) -> Capabilities {
        use Capability as C;
        Capabilities::of(&[
            C::SAVEPOINTS,
            C::TYPED_CATALOG,
            C::REMOTE,
            C::SHARED,
            C::CONCURRENT_READS,
        ])
    }

    fn connect(&self, request: &Connect) -> Result<Door> {
        let client = self.0.connect(request, |address| {
            driver::Client::connect(&self.0, address).map_err(error::portable)
        })?;
        Ok(Door::sql(connection::Session(client)))
    }

    fn default_dialect() -> Option<Arc<dyn Dialect>> {
        Some(Arc::new(dialect::Sql))
    }
}

mooring_core::export_plugin!("template", Plugin);
