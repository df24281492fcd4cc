//! Mooring against itself: with more rows, more threads, or further into a table.

use std::cell::RefCell;

use mooring::prelude::*;
use mooring_bench_work::data::{self, USERS};
use mooring_bench_work::protocol::Sample;
use mooring_bench_work::{Result, ensure};

use super::SMALL;
use crate::measure::{Contender, Outcome};
use crate::model::{Entry, Invoice, Person};
use crate::stage::{Engine, Stage};

pub(super) fn invoices(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let database = stage.database(engine)?;
    database.fill::<Invoice>(std::iter::empty())?;
    let side = Contender::job("Mooring", database.start("Mooring")?, "invoices", 1000);
    let outcome = stage.compare(1, 9, vec![side])?;
    // SQLite's statements are calls within the process, so nothing is gained by having few.
    Ok(if engine == Engine::Sqlite { outcome } else { outcome.in_statements(99.0) })
}

pub(super) fn commit(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let database = stage.database(engine)?;
    database.add_users(stage.large / 10)?;
    let side =
        |name, rows| database.start("Mooring").map(|it| Contender::job(name, it, "commit", rows));
    Ok(stage
        .compare(1, 5, vec![side("Mooring", stage.large / 10)?, side(SMALL, stage.large / 100)?])?
        .linear(SMALL))
}

pub(super) fn threads(stage: &Stage, engine: Engine) -> Result<Outcome> {
    const ONE: &str = "Mooring, one thread";
    let database = stage.database(engine)?;
    database.add_users(USERS)?;
    let side = |name, side, count| {
        database.start(side).map(|it| Contender::job(name, it, "threads", count))
    };
    let all = vec![
        side("Mooring", "Mooring", 2)?,
        side(ONE, "Mooring", 1)?,
        side("rusqlite", "rusqlite", 2)?,
        side("rusqlite, one thread", "rusqlite", 1)?,
    ];
    let outcome = stage.compare(1, 21, all)?;
    let gain = 1.0 / outcome.ratio_to(ONE);
    Ok(outcome.at_least(gain, 1.7, "x the throughput of one"))
}

pub(super) fn page(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let database = stage.database(engine)?;
    let places = data::keys(Entry::ROWS, Entry::ROWS);
    database.fill((1..).zip(places).map(|(id, place)| Entry { id, title: Entry::title(place) }))?;
    // One connection for both: which core a server's thread is on counts for more than the page does.
    let process = &RefCell::new(database.start("Mooring")?);
    let about = process.borrow().about.clone();
    let side =
        |name, page| Contender::new(name, &about, move || process.borrow_mut().ask("page", page));
    let all = vec![side("Mooring", Entry::ROWS / Entry::PAGE), side("page 1", 1)];
    Ok(stage.compare(2, 41, all)?.within(2.0, "page 1"))
}

/// The server's own count of the rows that it reads tells whether the index is used.
pub(super) fn exact_text(stage: &Stage, engine: Engine) -> Result<Outcome> {
    const SEARCHES: i64 = 200;
    const ROUNDS: usize = 9;
    let database = stage.database(engine)?;
    database.sql(
        "CREATE TABLE entry (id BIGINT PRIMARY KEY, \
             title VARCHAR(20) CHARSET utf8mb4 COLLATE utf8mb4_general_ci NOT NULL, KEY (title)); \
         INSERT INTO entry SELECT seq, CONCAT(IF(seq % 2, 'ENTRY ', 'Entry '), \
             LPAD((seq + 1) DIV 2, 6, '0')) FROM seq_1_to_100000",
    )?;
    let (broker, server) = (database.broker()?, stage.mariadb()?);
    let search = || {
        let find = |place| {
            let found = Entry::find().filter(Entry::TITLE.eq(Entry::title(place))).all(&broker)?;
            ensure(found.iter().map(|it| it.id).eq([2 * place]), "it found other entries")
        };
        Ok(Sample::of(SEARCHES, || data::keys(SEARCHES, 50_000).try_for_each(find))?.0)
    };
    let rows_read = || -> Result<f64> {
        let status = server.sql("SHOW GLOBAL STATUS LIKE 'Rows_read'");
        Ok(status.split_whitespace().last().unwrap_or_default().parse()?)
    };
    let about = search().and_then(|_| Ok(broker.ping()?))?;
    let before = rows_read()?;
    let outcome = stage.compare(0, ROUNDS, vec![Contender::new("Mooring", &about, search)])?;
    let each = (rows_read()? - before) / (outcome.series[0].count() as f64 * SEARCHES as f64);
    Ok(outcome.at_most(each, 10.0, " of 100,000 rows read"))
}

pub(super) fn stream(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let database = stage.database(engine)?;
    database.fill((1..=stage.large).map(Person::new))?;
    let side = Contender::job("Mooring", database.start("Mooring")?, "stream", stage.large);
    Ok(stage.compare(0, 3, vec![side])?.under_mib(32.0))
}
