//! What is particular to MySQL and MariaDB, through the plugin boundary and on a real server.

#![allow(clippy::unwrap_used)]

/// A fresh database on the shared server, or the end of the test.
macro_rules! database {
    () => {
        match mooring_test_servers::MariaDb::shared() {
            Some(server) => server.database(),
            None => return,
        }
    };
}

mod client;
mod connecting;
mod legacy;
mod schema;
mod session;
mod text;
mod writing;
