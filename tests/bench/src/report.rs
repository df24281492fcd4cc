//! The results of a run: as JSON, as tables, and as a chart.

mod chart;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

use mooring_bench_work::Result;
use serde::{Deserialize, Serialize};

use crate::measure::{Check, Outcome, Series, output};
use crate::stage::root;

/// What is between these two lines of the page is replaced.
const MARKS: [&str; 2] = ["<!-- results -->\n", "<!-- end of results -->"];

#[derive(Deserialize, Serialize)]
pub(crate) struct Report {
    machine: String,
    versions: Vec<String>,
    pub(crate) rows: Vec<Outcome>,
}

impl Report {
    pub(crate) fn new() -> Self {
        let fact = |file: &str, name: &str| {
            let text = fs::read_to_string(file).unwrap_or_default();
            let value = text.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("unknown");
            value.trim_matches([' ', '\t', ':', '"']).to_owned()
        };
        let kib: f64 = fact("/proc/meminfo", "MemTotal").replace(" kB", "").parse().unwrap_or(0.0);
        let machine = format!(
            "{}, {} cores, {:.0} GiB, {}; load average {} at the start",
            fact("/proc/cpuinfo", "model name"),
            std::thread::available_parallelism().map_or(1, usize::from),
            kib / f64::from(1 << 20),
            fact("/etc/os-release", "PRETTY_NAME="),
            fact("/proc/loadavg", "").split(' ').next().unwrap_or_default(),
        );
        let mut versions = Vec::from_iter(output(Command::new("rustc").arg("--version")));
        versions.extend(locked("Cargo.lock", &["rusqlite", "mysql", "postgres", "csv"]));
        versions.extend(locked("peers/Cargo.lock", &["diesel", "sqlx", "sea-orm"]));
        Self { machine, versions, rows: Vec::new() }
    }

    /// The rows that were last published, if any were.
    pub(crate) fn published() -> Result<Vec<Outcome>> {
        match fs::read(root().join("docs/performance.json")) {
            Err(why) if why.kind() == std::io::ErrorKind::NotFound => Ok(Vec::new()),
            text => Ok(serde_json::from_slice::<Self>(&text?)?.rows),
        }
    }

    /// Takes from an earlier run the rows that it lacks, and puts all in this order.
    pub(crate) fn fill_in(&mut self, mut earlier: Vec<Outcome>, order: &[&str]) {
        earlier.retain(|row| self.rows.iter().all(|own| own.name != row.name));
        self.rows.extend(earlier.into_iter().filter(|row| order.contains(&row.name.as_str())));
        self.rows.sort_by_key(|row| order.iter().position(|name| *name == row.name));
    }

    pub(crate) fn write(&self, file: &Path) -> Result<()> {
        Ok(fs::write(file, serde_json::to_string(self)? + "\n")?)
    }

    pub(crate) fn publish(&self) -> Result<()> {
        let docs = root().join("docs");
        let page = fs::read_to_string(docs.join("performance.md"))?;
        let parts = page.split_once(MARKS[0]).zip(page.split_once(MARKS[1]));
        let ((before, _), (_, after)) = parts.ok_or("performance.md has no place for results")?;
        let page = [before, MARKS[0], &self.tables(), MARKS[1], after].concat();
        self.write(&docs.join("performance.json"))?;
        fs::write(docs.join("performance.svg"), chart::draw(&self.rows))?;
        Ok(fs::write(docs.join("performance.md"), page)?)
    }

    /// As Markdown.
    pub(crate) fn tables(&self) -> String {
        let mut text =
            String::from("| work | result (target) | Mooring | beside it |\n|---|---|---|---|\n");
        let mut engines = BTreeMap::<_, BTreeSet<_>>::new();
        for row in &self.rows {
            let checks: Vec<_> = row.checks.iter().map(verdict).collect();
            let others = row.series.iter().skip(1).map(|it| format!("{} {}", it.name, timing(it)));
            let (own, others) = (timing(&row.series[0]), others.collect::<Vec<_>>().join("; "));
            text += &format!("| {} | {} | {own} | {others} |\n", row.title, checks.join("; "));
            for series in row.series.iter().filter(|it| it.about.starts_with("SQLite")) {
                let side = series.name.split(',').next().filter(|name| !name.contains(' '));
                engines.entry(series.about.as_str()).or_default().extend(side);
            }
        }
        let checks = || self.rows.iter().flat_map(|row| &row.checks);
        let met = checks().filter(|check| check.is_met()).count();
        text += &format!("\n{met} of {} targets are met.\n\n", checks().count());
        text += &format!("- Machine: {}.\n- Rust: {}.\n", self.machine, self.versions.join(", "));
        for (engine, sides) in engines {
            text += &format!("- {engine}: {}.\n", Vec::from_iter(sides).join(", "));
        }
        let servers = self.rows.iter().filter(|row| !row.name.starts_with("files"));
        let servers = servers.flat_map(|row| &row.series).filter(|it| {
            ["Mooring", "pgloader"].contains(&&*it.name) && !it.about.starts_with("SQLite")
        });
        let servers: BTreeSet<_> = servers.map(|it| it.about.as_str()).collect();
        servers.iter().filter(|it| !it.is_empty()).fold(text, |text, it| text + "- " + it + ".\n")
    }
}

/// The versions of these packages in one of the benchmark's lock files.
fn locked(file: &str, packages: &[&str]) -> Vec<String> {
    let text = fs::read_to_string(root().join("tests/bench").join(file)).unwrap_or_default();
    let version = |name| {
        let (_, rest) = text.split_once(&format!("name = \"{name}\"\nversion = \""))?;
        Some(format!("{name} {}", rest.split('"').next()?))
    };
    packages.iter().filter_map(version).collect()
}

fn duration(seconds: f64) -> String {
    let units = [(1.0, "s"), (1e-3, "ms")].into_iter().find(|(size, _)| seconds >= *size);
    let (size, unit) = units.unwrap_or((1e-6, "µs"));
    let number = seconds / size;
    format!("{number:.*} {unit}", usize::from(number < 100.0) + usize::from(number < 10.0))
}

fn timing(series: &Series) -> String {
    format!("{} ±{:.0}%", duration(series.median()), 100.0 * series.spread())
}

fn verdict(check: &Check) -> String {
    let Check { value, target, unit, at_least } = check;
    let digits = if unit.starts_with('x') { 2 } else { usize::from(value.fract() != 0.0) };
    let text = format!("{value:.digits$}{unit} ({} {target})", if *at_least { "≥" } else { "≤" });
    if check.is_met() { text } else { format!("**missed: {text}**") }
}

/// One row as it is finished. The least time is the best guide on a busy machine.
pub(crate) fn progress(row: &Outcome) -> String {
    let checks: Vec<_> = row.checks.iter().map(verdict).collect();
    let line = |it: &Series| {
        format!("    {:22}{:18}least {}\n", it.name, timing(it), duration(it.quantile(0.0)))
    };
    format!("{}: {}\n", row.name, checks.join("; "))
        + &row.series.iter().map(line).collect::<String>()
}
