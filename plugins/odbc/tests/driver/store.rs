//! An empty database, and the way to it through the driver.

use std::path::PathBuf;
use std::{env, fs};

use mooring::{Broker, Config, MechanismConfig, Record, Value};
use mooring_core::Server;
use mooring_test_servers::{MariaDb, MariaDbDatabase, missing};

pub(crate) struct Store {
    pub(crate) database: MariaDbDatabase<'static>,
    driver: PathBuf,
}

/// The driver's file, so that nothing need be registered with unixODBC.
fn driver() -> Option<PathBuf> {
    let installed = || {
        let folders = fs::read_dir("/usr/lib").ok()?.flatten().map(|entry| entry.path());
        folders.map(|folder| folder.join("odbc/libmaodbc.so")).find(|file| file.is_file())
    };
    let remedy = "install odbc-mariadb, or set MOORING_TEST_ODBC_DRIVER to its library";
    env::var_os("MOORING_TEST_ODBC_DRIVER")
        .map(PathBuf::from)
        .or_else(installed)
        .or_else(|| missing("MariaDB's ODBC driver", remedy))
}

pub(crate) fn ansi(connection: &str) -> MechanismConfig {
    MechanismConfig::new("odbc").option("connection", connection)
}

pub(crate) fn mysql(connection: &str) -> MechanismConfig {
    ansi(connection).option("dialect", "mysql")
}

pub(crate) fn config(mechanism: MechanismConfig) -> Config {
    Config::new().mechanism("main", mechanism)
}

/// A broker for the class `Note`, with a key and a `content` of this type.
pub(crate) fn notes(mechanism: MechanismConfig, ty: &str) -> Broker {
    let maps = format!(
        "[class.Note]\nkey = ['id']\nattributes.id = {{ type = 'int32' }}\n\
         attributes.content = {{ type = '{ty}', null = true }}"
    );
    Broker::new(config(mechanism).maps_text(maps)).unwrap()
}

pub(crate) fn note(id: i32, content: impl Into<Value>) -> Record {
    Record::new("Note").with("id", id).with("content", content)
}

impl Store {
    pub(crate) fn new() -> Option<Self> {
        Some(Self { driver: driver()?, database: MariaDb::shared()?.database() })
    }

    pub(crate) fn address(&self) -> String {
        MariaDb::shared().unwrap().address()
    }

    /// The connection string that leads to the database by way of `address`.
    pub(crate) fn connection_at(&self, address: &str) -> String {
        let server = Server::parse_url(&self.database.url_at(address), &["mysql"], 3306).unwrap();
        format!(
            "Driver={};Server={};Port={};Database={};UID={};PWD={{{}}};",
            self.driver.display(),
            server.hosts[0].host,
            server.hosts[0].port,
            self.database.name(),
            server.user,
            server.password.unwrap_or_default().replace('}', "}}"),
        )
    }

    pub(crate) fn connection(&self) -> String {
        self.connection_at(&self.address())
    }

    pub(crate) fn mechanism(&self) -> MechanismConfig {
        mysql(&self.connection())
    }

    /// What the server's own client prints for `sql`.
    pub(crate) fn sql(&self, sql: &str) -> String {
        self.database.sql(sql).trim_end().into()
    }

    /// Makes the table of `Note` with this column type.
    pub(crate) fn table(&self, column: &str) {
        self.sql(&format!(
            "DROP TABLE IF EXISTS note; CREATE TABLE note (id INT PRIMARY KEY, content {column})"
        ));
    }
}
