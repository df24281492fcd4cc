//! Times Mooring beside bare drivers, other libraries and the engines' own tools.
//! `docs/performance.md` has the method, and `tests/bench/run` builds and starts everything.

mod measure;
mod model;
mod report;
mod rows;
mod side;
mod stage;

use std::process::ExitCode;

use mooring_bench_work::{Result, ensure};

use crate::report::Report;
use crate::stage::Stage;

const USAGE: &str = "\
usage: tests/bench/run [--publish] [ROW...]   run the rows whose names contain a ROW, or all
       tests/bench/run --check [ROW...]       run each once, on small tables, for its answers
       tests/bench/run --list                 name the rows

--publish writes the results into docs/performance.json, its page and its chart.";

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Check,
    Measure,
    Publish,
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>().as_slice() {
        ["--side", name, engine, location] => side::serve(name, engine, location),
        ["--transfer", config, job @ ..] => side::transfer(config, job),
        ["--list"] => {
            rows::all().iter().for_each(|row| println!("{:24}{}", row.name, row.title));
            Ok(())
        }
        ["--publish", wanted @ ..] => run(wanted, Mode::Publish),
        ["--check", wanted @ ..] => run(wanted, Mode::Check),
        wanted => run(wanted, Mode::Measure),
    };
    outcome.map_or_else(
        |why| {
            eprintln!("{why}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// A missed target is a result. A row that fails, as by a wrong answer, fails the run.
fn run(wanted: &[&str], mode: Mode) -> Result<()> {
    let all = rows::all();
    if let Some(word) = wanted.iter().find(|word| !all.iter().any(|row| row.name.contains(**word)))
    {
        return Err(format!("no row's name contains \"{word}\"\n\n{USAGE}").into());
    }
    let (stage, mut report, mut failed) =
        (Stage::new(mode == Mode::Check)?, Report::new(), Vec::new());
    let chosen = |name: &str| wanted.is_empty() || wanted.iter().any(|word| name.contains(word));
    for row in all.iter().filter(|row| chosen(&row.name)) {
        match row.run(&stage) {
            Ok(_) if mode == Mode::Check => eprintln!("{}: ok", row.name),
            Ok(outcome) => {
                eprint!("{}", report::progress(&outcome));
                report.rows.push(outcome);
            }
            Err(why) => {
                eprintln!("{}: FAILED: {why}", row.name);
                failed.push(row.name.as_str());
            }
        }
    }
    if !report.rows.is_empty() {
        let file = stage.output.join("results.json");
        report.write(&file)?;
        println!("{}\nThe samples are in {}.", report.tables(), file.display());
        if mode == Mode::Publish {
            // Rows that were not run, or that failed, keep their last results.
            let order: Vec<_> = all.iter().map(|row| row.name.as_str()).collect();
            report.fill_in(Report::published()?, &order);
            report.publish()?;
        }
    }
    ensure(failed.is_empty(), &format!("these rows failed: {}", failed.join(", ")))
}
