//! Where a run happens: its programs, its folder, its servers, and their databases.

use std::cell::{Cell, OnceCell};
use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use mooring::prelude::*;
use mooring_bench_work::{Result, data};
use mooring_test_servers::{MariaDb, MariaDbDatabase, Postgres, PostgresDatabase};
use tempfile::TempDir;

use crate::measure::{Contender, Outcome, Process, output};
use crate::model::{Comment, Person, Post, User};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Engine {
    Sqlite,
    MariaDb,
    Postgres,
    Files,
}

impl Engine {
    pub(crate) const SQL: [Self; 3] = [Self::Sqlite, Self::MariaDb, Self::Postgres];

    /// Its part of a row's name, its own name, its plugin and its bare driver.
    const fn words(self) -> [&'static str; 4] {
        match self {
            Self::Sqlite => ["sqlite", "SQLite", "sqlite", "rusqlite"],
            Self::MariaDb => ["mariadb", "MariaDB", "mysql", "mysql"],
            Self::Postgres => ["postgres", "PostgreSQL", "postgres", "postgres"],
            Self::Files => ["files", "Flat files", "flatfile", "csv"],
        }
    }

    pub(crate) fn prefix(self) -> &'static str {
        self.words()[0]
    }

    pub(crate) fn name(self) -> &'static str {
        self.words()[1]
    }

    pub(crate) fn plugin(self) -> &'static str {
        self.words()[2]
    }

    pub(crate) fn driver(self) -> &'static str {
        self.words()[3]
    }
}

/// The root of the repository.
pub(crate) fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

pub(crate) struct Stage {
    /// The build's folder, for what outlasts the run.
    pub(crate) output: PathBuf,
    /// The rows of a large table.
    pub(crate) large: i64,
    /// The run only shows that the rows work.
    rehearsal: bool,
    folder: TempDir,
    count: Cell<usize>,
    mariadb: OnceCell<Option<MariaDb>>,
    postgres: OnceCell<Option<Postgres>>,
}

impl Stage {
    pub(crate) fn new(rehearsal: bool) -> Result<Self> {
        let program = env::current_exe()?;
        let output = program.ancestors().nth(2).ok_or("the program is in no build")?.to_owned();
        let folder = TempDir::with_prefix("mooring-bench-")?;
        let (mariadb, postgres, count) = Default::default();
        let large = if rehearsal { 20_000 } else { 1_000_000 };
        Ok(Self { output, large, rehearsal, folder, count, mariadb, postgres })
    }

    /// As [`Outcome::of`], but a rehearsal has one round.
    pub(crate) fn compare(
        &self,
        warm_up: usize,
        rounds: usize,
        all: Vec<Contender>,
    ) -> Result<Outcome> {
        if self.rehearsal { Outcome::of(0, 1, all) } else { Outcome::of(warm_up, rounds, all) }
    }

    /// A path that goes with the run.
    pub(crate) fn path(&self, ending: &str) -> PathBuf {
        self.folder.path().join(format!("{}{ending}", self.count.replace(self.count.get() + 1)))
    }

    /// A CSV file of so many people.
    pub(crate) fn people(&self, rows: i64) -> Result<PathBuf> {
        let file = self.folder.path().join(format!("people-{rows}.csv"));
        if !file.exists() {
            Person::write_csv(&file, rows)?;
        }
        Ok(file)
    }

    pub(crate) fn mariadb(&self) -> Result<&MariaDb> {
        // Room for the largest table, so that no side waits for pages to be written.
        let roomy = ["--innodb-buffer-pool-size=1G", "--innodb-log-file-size=512M"];
        let start = || MariaDb::builder().flag(roomy[0]).flag(roomy[1]).start();
        Ok(self.mariadb.get_or_init(start).as_ref().ok_or("MariaDB is not installed")?)
    }

    pub(crate) fn postgres(&self) -> Result<&Postgres> {
        // A vacuum would take a core from whichever side happened to be running.
        let start = || Postgres::builder().setting("autovacuum=off").start();
        Ok(self.postgres.get_or_init(start).as_ref().ok_or("PostgreSQL is not installed")?)
    }

    /// A database without tables.
    pub(crate) fn database(&self, engine: Engine) -> Result<Database<'_>> {
        let (location, home) = match engine {
            Engine::MariaDb => {
                let database = self.mariadb()?.database();
                (database.url(), Home::MariaDb(database))
            }
            Engine::Postgres => {
                let database = self.postgres()?.database();
                (database.url(), Home::Postgres(database))
            }
            Engine::Sqlite | Engine::Files => {
                let folder = TempDir::with_prefix_in("store-", &self.folder)?;
                // pgloader is particular about the name of a SQLite file.
                let name = if engine == Engine::Sqlite { "store.db" } else { "store" };
                (folder.path().join(name).display().to_string(), Home::Folder { _kept: folder })
            }
        };
        Ok(Database { stage: self, engine, location, home })
    }
}

enum Home<'s> {
    Folder { _kept: TempDir },
    MariaDb(MariaDbDatabase<'s>),
    Postgres(PostgresDatabase<'s>),
}

/// It goes when this is dropped.
pub(crate) struct Database<'s> {
    stage: &'s Stage,
    pub(crate) engine: Engine,
    /// A path or a URL.
    pub(crate) location: String,
    home: Home<'s>,
}

impl Database<'_> {
    pub(crate) fn broker(&self) -> Result<Broker> {
        crate::side::open(self.engine.plugin(), &self.location)
    }

    /// Makes the tables of a class, and stores these objects.
    pub(crate) fn fill<T: Persistent>(&self, objects: impl Iterator<Item = T>) -> Result<()> {
        let (broker, mut objects) = (self.broker()?, objects.peekable());
        broker.register::<T>()?.create_schema()?;
        while objects.peek().is_some() {
            broker.insert_all(&mut objects.by_ref().take(100_000).collect::<Vec<_>>())?;
        }
        self.analyze()
    }

    /// Gives the authors their posts and comments.
    pub(crate) fn add_families(&self) -> Result<()> {
        let (broker, mut posts, mut comments) = (self.broker()?, Vec::new(), Vec::new());
        for ((id, user_id, title, body), own) in
            (1..=data::AUTHORS).flat_map(|id| data::family(id).1)
        {
            posts.push(Post { id, user_id, title, body, comments: Many::default() });
            comments.extend(own.into_iter().map(|(id, post_id, text)| Comment {
                id,
                post_id,
                text,
            }));
        }
        broker.insert_all(&mut posts)?;
        broker.insert_all(&mut comments)?;
        self.analyze()
    }

    pub(crate) fn add_users(&self, count: i64) -> Result<()> {
        self.fill((1..=count).map(|id| User::from(data::user(id))))
    }

    /// What PostgreSQL's background vacuum would have done by the time that a table is read.
    fn analyze(&self) -> Result<()> {
        if self.engine == Engine::Postgres { self.sql("VACUUM ANALYZE") } else { Ok(()) }
    }

    /// Runs statements through the engine's own client.
    pub(crate) fn sql(&self, sql: &str) -> Result<()> {
        match &self.home {
            Home::MariaDb(database) => drop(database.sql(sql)),
            Home::Postgres(database) => drop(database.sql(sql)),
            Home::Folder { .. } => {
                drop(output(Command::new("sqlite3").args([&self.location, sql]))?)
            }
        }
        Ok(())
    }

    /// Starts the process of a side on it.
    pub(crate) fn start(&self, side: &str) -> Result<Process> {
        self.start_at(side, &self.location)
    }

    /// The same by another way to it.
    pub(crate) fn start_at(&self, side: &str, location: &str) -> Result<Process> {
        let mut command = Command::new(env::current_exe()?);
        if side == "Mooring" || side == self.engine.driver() {
            command.arg("--side");
        } else {
            command = Command::new(self.stage.output.join("peers/release/mooring-bench-peers"));
        }
        Process::start(command.args([side, self.engine.plugin(), location]))
    }
}
