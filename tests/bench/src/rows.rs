//! The rows of the table, in its order.

mod files;
mod libraries;
mod rebuild;
mod scaling;
mod transfer;

use mooring_bench_work::Result;

use crate::measure::Outcome;
use crate::stage::{Engine, Stage};

/// The series on a tenth of a large table.
const SMALL: &str = "Mooring, a tenth";

type Measure = fn(&Stage, Engine) -> Result<Outcome>;

pub(crate) struct Row {
    pub(crate) name: String,
    pub(crate) title: String,
    engine: Engine,
    measure: Measure,
}

impl Row {
    pub(crate) fn run(&self, stage: &Stage) -> Result<Outcome> {
        let (name, title) = (self.name.clone(), self.title.clone());
        Ok(Outcome { name, title, ..(self.measure)(stage, self.engine)? })
    }
}

pub(crate) fn all() -> Vec<Row> {
    use Engine::{Files, MariaDb, Postgres, Sqlite};
    let (sql, servers) = (&Engine::SQL, &[MariaDb, Postgres]);
    let table: [(&[Engine], &str, &str, Measure); 21] = [
        (sql, "get", "get by key", libraries::get),
        (&[Sqlite], "written", "get by key while another program writes", libraries::written),
        (sql, "read", "read 10,000 rows", libraries::read),
        (&[Sqlite], "search", "filtered query, built anew", libraries::search),
        (sql, "families", "1,000 parents, children, grandchildren", libraries::families),
        (&[Sqlite], "insert-small", "insert 100", |stage, on| libraries::insert(stage, on, 100)),
        (sql, "insert-large", "insert 10,000", |stage, on| libraries::insert(stage, on, 10_000)),
        (sql, "invoices", "save 1,000 invoices of 5 lines", scaling::invoices),
        (&[Sqlite], "edit", "unit of work: load 10,000, change 100", libraries::edit),
        (&[Sqlite], "commit", "unit of work: commit 100,000", scaling::commit),
        (&[Sqlite], "threads", "get by key from two threads", scaling::threads),
        (sql, "page", "page 10,000 of a cursor", scaling::page),
        (&[MariaDb], "exact", "exact text in a case-insensitive column", scaling::exact_text),
        (sql, "stream", "stream 1,000,000 rows", scaling::stream),
        (&[Sqlite], "load", "`load` 1,000,000 CSV rows", transfer::load),
        (servers, "copy", "`copy` 1,000,000 rows from SQLite", transfer::copy),
        (servers, "verify", "`verify` 1,000,000 rows against SQLite", transfer::verify),
        (&[Files], "scan", "open and scan 1,000,000 rows", files::scan),
        (&[Files], "get", "get by key among 1,000,000", |stage, _| files::one(stage, "get-person")),
        (&[Files], "insert", "insert among 1,000,000", |on, _| files::one(on, "insert-person")),
        (&[Sqlite], "rebuild", "rebuild 50 classes of 20 attributes", rebuild::rebuild),
    ];
    let rows = [Sqlite, MariaDb, Postgres, Files].into_iter().flat_map(|engine| {
        let own = table.iter().filter(move |(engines, ..)| engines.contains(&engine));
        own.map(move |&(_, name, title, measure)| Row {
            name: format!("{}-{name}", engine.prefix()),
            title: format!("{}: {title}", engine.name()),
            engine,
            measure,
        })
    });
    rows.collect()
}
