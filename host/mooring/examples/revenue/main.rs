//! Revenue recognition for contracts, on the back end that a config file names:
//! `cargo run --example revenue -- mooring.toml`.

mod model;
mod money;
mod service;

use std::process::ExitCode;

use mooring::{Broker, Date, Error, ErrorKind, Result};

use crate::model::Terms;
use crate::money::Money;
use crate::service::Books;

fn day(year: i32, month: u32, day: u32) -> Result<Date> {
    Date::new(year, month, day).ok_or_else(|| Error::new(ErrorKind::InvalidValue, "no such day"))
}

fn run(config: std::ffi::OsString) -> Result<()> {
    let books = Books::open(Broker::open(config)?)?;
    books.offer("chart", Terms::OnSigning)?;
    books.offer("berth", Terms::Quarterly)?;
    books.offer("refit", Terms::Milestones)?;

    let (signed, midyear) = (day(2030, 1, 1)?, day(2030, 6, 30)?);
    books.sign("chart", Money::new(4_990, "EUR"), signed)?;
    books.sign("refit", Money::new(999_999, "GBP"), signed)?;
    let berth = books.sign("berth", Money::new(100_001, "EUR"), signed)?;
    books.reprice(berth, 120_001, midyear)?;

    println!("Contract {berth}, repriced on {midyear}:");
    books.schedule(berth)?.iter().for_each(|(day, amount)| println!("  {day}  {amount}"));
    println!("Earned by {midyear}, on all contracts:");
    books.earned_by(midyear)?.iter().for_each(|total| println!("  {total}"));
    Ok(())
}

fn main() -> ExitCode {
    let Some(config) = std::env::args_os().nth(1) else {
        eprintln!("usage: revenue CONFIG");
        return ExitCode::from(2);
    };
    run(config)
        .inspect_err(|why| eprintln!("{why}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
