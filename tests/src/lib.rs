//! An empty store on each back end, for tests.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::missing_panics_doc)]

pub mod bank;

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use mooring::{Broker, Config, MechanismConfig, Sql};
use mooring_test_servers::{MariaDb, Postgres, skipped};
use tempfile::TempDir;

/// A back end, with the options that make it another one to test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// A SQLite file.
    Sqlite,
    /// A folder of CSV files.
    Csv,
    /// A folder of JSON Lines files.
    JsonLines,
    /// MariaDB, with what it adds to MySQL.
    MariaDb,
    /// MariaDB, used as if it were MySQL.
    PlainMySql,
    /// PostgreSQL.
    Postgres,
    /// The server at `MOORING_TEST_SQLSERVER_URL`.
    SqlServer,
}

/// A store of one test's own, which goes when this is dropped. A file or folder does not exist
/// until a schema is created in it.
pub struct Store {
    /// The plugin's name.
    pub plugin: &'static str,
    /// The plugin's options.
    pub options: Vec<(&'static str, String)>,
    folder: TempDir,
    _database: Option<Box<dyn Send + Sync>>,
}

impl Backend {
    /// A new, empty store; or `None`, with a line that says so, if there is no server for it.
    pub fn store(self) -> Option<Store> {
        let folder = TempDir::new().unwrap();
        let path = |name: &str| ("path", folder.path().join(name).display().to_string());
        let (plugin, options, database): (_, _, Option<Box<dyn Send + Sync>>) = match self {
            Self::Sqlite => ("sqlite", vec![path("store.db")], None),
            Self::Csv => ("flatfile", vec![path("store")], None),
            Self::JsonLines => ("flatfile", vec![path("store"), ("format", "jsonl".into())], None),
            Self::MariaDb | Self::PlainMySql => {
                let database = MariaDb::shared()?.database();
                (
                    "mysql",
                    vec![
                        ("url", database.url()),
                        ("mariadb_extensions", (self == Self::MariaDb).to_string()),
                    ],
                    Some(Box::new(database)),
                )
            }
            Self::Postgres => {
                let database = Postgres::shared()?.database();
                ("postgres", vec![("url", database.url())], Some(Box::new(database)))
            }
            Self::SqlServer => {
                let database = SqlServerDatabase::create()?;
                ("sqlserver", vec![("url", database.url.clone())], Some(Box::new(database)))
            }
        };
        Some(Store { plugin, options, folder, _database: database })
    }
}

impl Store {
    /// A temporary folder that goes with the store.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The value of one of its options, such as `path` or `url`.
    pub fn option(&self, key: &str) -> &str {
        &self.options.iter().find(|(own, _)| *own == key).unwrap().1
    }

    /// Its settings.
    pub fn mechanism(&self) -> MechanismConfig {
        self.options.iter().fold(MechanismConfig::new(self.plugin), |mechanism, (key, value)| {
            mechanism.option(*key, value)
        })
    }

    /// Its settings as a table of a config file.
    pub fn toml(&self, name: &str) -> String {
        let options: String =
            self.options.iter().map(|(key, value)| format!("{key} = {value:?}\n")).collect();
        format!("[mechanism.{name}]\nplugin = {:?}\n{options}", self.plugin)
    }

    /// A config with it as the one mechanism, `main`.
    pub fn config(&self) -> Config {
        Config::new().mechanism("main", self.mechanism())
    }

    /// A broker on it, with this text as the maps file.
    pub fn broker(&self, maps: &str) -> Broker {
        Broker::new(self.config().maps_text(maps)).unwrap()
    }
}

struct SqlServerDatabase {
    server: Broker,
    name: String,
    url: String,
}

impl SqlServerDatabase {
    fn create() -> Option<Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let Ok(url) = std::env::var("MOORING_TEST_SQLSERVER_URL") else {
            skipped("MOORING_TEST_SQLSERVER_URL is not set");
            return None;
        };
        let server = Broker::new(
            Config::new().mechanism("main", MechanismConfig::new("sqlserver").option("url", &url)),
        )
        .unwrap();
        let name =
            format!("mooring_{}_{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        // On Babelfish, two of these at once can collide in its catalog.
        let create = || Sql::new(format!("CREATE DATABASE {name}")).execute(&server);
        (0..10).fold(create(), |outcome, _| outcome.or_else(|_| create())).unwrap();
        let (login, place) = url
            .rsplit_once('@')
            .expect("MOORING_TEST_SQLSERVER_URL is a sqlserver:// URL with a login");
        let (host, parameters) =
            (place.split(['/', '?']).next()?, place.find('?').map_or("", |at| &place[at..]));
        Some(Self { url: format!("{login}@{host}/{name}{parameters}"), server, name })
    }
}

impl Drop for SqlServerDatabase {
    fn drop(&mut self) {
        // The server may not have noticed yet that the test's connections are closed.
        for _ in 0..20 {
            if Sql::new(format!("DROP DATABASE {}", self.name)).execute(&self.server).is_ok() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
    }
}

/// Makes a test on each back end from each `fn name(store: &Store)`: on all of them, or with
/// `[Sqlite, Postgres]` first, on those.
#[macro_export]
macro_rules! on_backends {
    ($($test:ident),+ $(,)?) => {
        $crate::on_backends!([Sqlite, Csv, JsonLines, MariaDb, PlainMySql, Postgres, SqlServer] $($test),+);
    };
    ($backends:tt $($test:ident),+ $(,)?) => {
        $($crate::on_backends!(@one $test $backends);)+
    };
    (@one $test:ident [$($backend:ident),+]) => {
        #[allow(non_snake_case)]
        mod $test {
            $(#[test]
            fn $backend() {
                if let Some(store) = $crate::Backend::$backend.store() {
                    super::$test(&store);
                }
            })+
        }
    };
}
