//! Flat files, large and small.

use std::fs;

use mooring_bench_work::Result;

use super::SMALL;
use crate::measure::{Contender, Outcome};
use crate::stage::{Database, Engine, Stage};

fn folder(stage: &Stage, rows: i64) -> Result<Database<'_>> {
    let folder = stage.database(Engine::Files)?;
    fs::create_dir(&folder.location)?;
    fs::copy(stage.people(rows)?, format!("{}/person.csv", folder.location))?;
    Ok(folder)
}

pub(super) fn scan(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let (large, small) = (folder(stage, stage.large)?, folder(stage, stage.large / 10)?);
    let all = vec![
        Contender::job("Mooring", large.start("Mooring")?, "scan", stage.large),
        Contender::job(engine.driver(), large.start(engine.driver())?, "scan", stage.large),
        Contender::job(SMALL, small.start("Mooring")?, "scan", stage.large / 10),
    ];
    Ok(stage.compare(1, 11, all)?.within(1.5, engine.driver()).linear(SMALL))
}

/// A job on one row at a time, once the folder is open.
pub(super) fn one(stage: &Stage, job: &str) -> Result<Outcome> {
    const FEW: &str = "among 10,000";
    let (large, small) = (folder(stage, stage.large)?, folder(stage, 10_000)?);
    let all = vec![
        Contender::job("Mooring", large.start("Mooring")?, job, stage.large),
        Contender::job(FEW, small.start("Mooring")?, job, 10_000),
    ];
    Ok(stage.compare(1, 15, all)?.within(2.0, FEW))
}
