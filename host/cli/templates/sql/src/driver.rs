//! The one file that knows the driver. Both functions are yours to write.

use mooring_core::{Address, Server, ValueRef};

/// An error as the engine reports it.
pub(crate) struct Failure {
    /// Its SQLSTATE.
    pub(crate) state: String,
    pub(crate) text: String,
}

/// Takes a result's column names and one row, and says whether more rows are wanted.
pub(crate) type Each<'a> = &'a mut dyn FnMut(&[String], &[ValueRef<'_>]) -> bool;

/// One connection of the driver.
pub(crate) struct Client;

impl Client {
    /// Logs in as `server.user` to `server.database`, within `server.connect_timeout`, and protected
    /// as `server.tls_for(address)` says.
    pub(crate) fn connect(server: &Server, address: &Address) -> Result<Self, Failure> {
        let _ = (server, address);
        Err(unwritten("connect"))
    }

    /// Runs a statement, shows `each` its rows, and gives the number of rows that it matched.
    pub(crate) fn run(
        &mut self,
        sql: &str,
        parameters: &[ValueRef<'_>],
        each: Each<'_>,
    ) -> Result<u64, Failure> {
        let _ = (sql, parameters, each);
        Err(unwritten("run"))
    }
}

fn unwritten(function: &str) -> Failure {
    Failure {
        state: "0A000".into(),
        text: format!("`{function}` in src/driver.rs has no driver to call yet"),
    }
}
