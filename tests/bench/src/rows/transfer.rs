//! Copy, load and verify beside the engines' own tools, each as a process from start to end.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use mooring_bench_work::Result;
use mooring_bench_work::protocol::Sample;

use super::SMALL;
use crate::measure::{Contender, Outcome, output, program};
use crate::model::Person;
use crate::stage::{Database, Engine, Stage};

const ROUNDS: usize = 3;
const MOST_MIB: f64 = 64.0;

/// Runs a transfer with these databases as the mechanisms `a` and `b`.
fn mooring(stage: &Stage, databases: &[&Database], arguments: &[&str]) -> Result<Sample> {
    let (config, maps) = (stage.path(".toml"), stage.path(".maps.toml"));
    let mut text = format!("version = 1\ndefault = \"a\"\nmaps = {maps:?}\n");
    for (name, Database { engine, location, .. }) in ["a", "b"].iter().zip(databases) {
        text += &format!("[mechanism.{name}]\nplugin = {:?}\n", engine.plugin());
        text += &match engine {
            Engine::Sqlite => format!("path = {location:?}\nsynchronous = \"normal\"\n"),
            _ => format!("url = {location:?}\n"),
        };
    }
    fs::write(&config, text)?;
    fs::write(maps, Person::MAPS)?;
    let mut command = Command::new(std::env::current_exe()?);
    program(command.arg("--transfer").arg(config).args(arguments), Stdio::null())
}

/// Has a tool fill a new database, and checks every row of it afterwards.
fn filling<'a>(
    (stage, engine, rows): (&'a Stage, Engine, i64),
    (name, about): (&str, &str),
    fill: impl Fn(&Database) -> Result<Sample> + 'a,
) -> Contender<'a> {
    Contender::new(name, about, move || {
        let database = stage.database(engine)?;
        let sample = fill(&database)?;
        database.start("Mooring")?.ask("scan", rows).map(|_| sample)
    })
}

fn with_people(stage: &Stage, engine: Engine, rows: i64) -> Result<Database<'_>> {
    let database = stage.database(engine)?;
    database.fill((1..=rows).map(Person::new)).map(|()| database)
}

pub(super) fn load(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let load = |name, rows| {
        filling((stage, engine, rows), (name, ""), move |database| {
            database.fill::<Person>(std::iter::empty())?;
            let file = stage.people(rows)?.display().to_string();
            mooring(stage, &[database], &["load", &file])
        })
    };
    let version = output(Command::new("sqlite3").args([":memory:", "SELECT sqlite_version()"]))?;
    let shell = ("sqlite3", &*format!("SQLite {version}"));
    let import = filling((stage, engine, stage.large), shell, |database| {
        database.fill::<Person>(std::iter::empty())?;
        let import = format!(".import --csv --skip 1 {:?} person", stage.people(stage.large)?);
        let arguments = [&database.location, mooring_bench_work::SQLITE_SETTINGS, &import];
        program(Command::new("sqlite3").args(arguments), Stdio::null())
    });
    let all = vec![load("Mooring", stage.large), import, load(SMALL, stage.large / 10)];
    Ok(stage.compare(0, ROUNDS, all)?.within(1.0, "sqlite3").linear(SMALL).under_mib(MOST_MIB))
}

pub(super) fn copy(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let large = with_people(stage, Engine::Sqlite, stage.large)?;
    let small = with_people(stage, Engine::Sqlite, stage.large / 10)?;
    let copy = |name, source, rows| {
        filling((stage, engine, rows), (name, ""), move |target| {
            mooring(stage, &[source, target], &["copy"])
        })
    };
    let (name, target) =
        if engine == Engine::MariaDb { ("mariadb", 1.0) } else { ("pgloader", 0.5) };
    let version = output(Command::new(name).arg("--version"))?;
    let (on, tool) =
        ((stage, engine, stage.large), (name, version.lines().next().unwrap_or_default()));
    let tool = if engine == Engine::MariaDb {
        let (dump, dumped) = (stage.path(".sql"), with_people(stage, engine, stage.large)?);
        output(client("mariadb-dump", &dumped)?.arg("--result-file").arg(&dump))?;
        filling(on, tool, move |target| program(&client(name, target)?, File::open(&dump)?.into()))
    } else {
        filling(on, tool, |target| {
            let mut command = Command::new(name);
            command.arg("--root-dir").arg(stage.path("-pgloader"));
            command.args([&format!("sqlite://{}", large.location), &target.location]);
            program(&command, Stdio::null())
        })
    };
    let all =
        vec![copy("Mooring", &large, stage.large), tool, copy(SMALL, &small, stage.large / 10)];
    Ok(stage.compare(0, ROUNDS, all)?.within(target, name).linear(SMALL).under_mib(MOST_MIB))
}

/// One of MariaDB's programs, logged in to a database.
fn client(name: &str, database: &Database) -> Result<Command> {
    let words: Vec<_> = database.location.split([':', '/', '@']).collect();
    let ["mysql", "", "", user, password, host, port, database] = words.as_slice() else {
        return Err("the server's URL has an unknown form".into());
    };
    let mut command = Command::new(name);
    command.args(["--no-defaults", "--user", user, "--host", host, "--port", port, database]);
    command.env("MYSQL_PWD", password);
    Ok(command)
}

pub(super) fn verify(stage: &Stage, engine: Engine) -> Result<Outcome> {
    let verify = |name, rows| -> Result<_> {
        let both = (with_people(stage, Engine::Sqlite, rows)?, with_people(stage, engine, rows)?);
        Ok(Contender::new(name, "", move || mooring(stage, &[&both.0, &both.1], &["verify"])))
    };
    let all = vec![verify("Mooring", stage.large)?, verify(SMALL, stage.large / 10)?];
    Ok(stage.compare(0, ROUNDS, all)?.linear(SMALL).under_mib(MOST_MIB))
}
