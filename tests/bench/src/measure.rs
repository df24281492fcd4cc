//! Takes samples from the sides in turn, and holds them against their targets.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use mooring_bench_work::Result;
use mooring_bench_work::protocol::Sample;
use serde::{Deserialize, Serialize};

/// The process of one side. It ends when this is dropped.
pub(crate) struct Process {
    child: Child,
    answers: Lines<BufReader<ChildStdout>>,
    pub(crate) about: String,
}

fn cannot_start(command: &Command, why: &std::io::Error) -> String {
    format!("cannot start {}: {why}", command.get_program().display())
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = started.map_err(|why| cannot_start(command, &why))?;
        let answers = BufReader::new(child.stdout.take().ok_or("a side has no output")?).lines();
        let mut process = Self { child, answers, about: String::new() };
        process.about = process.answer()?;
        Ok(process)
    }

    fn answer(&mut self) -> Result<String> {
        Ok(self.answers.next().ok_or("a side has stopped")??)
    }

    pub(crate) fn ask(&mut self, job: &str, size: i64) -> Result<Sample> {
        let input = self.child.stdin.as_mut().ok_or("a side has no input")?;
        input.write_all(format!("{job} {size}\n").as_bytes())?;
        Ok(Sample::parse(&self.answer()?).ok_or("a side gave no sample")?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.child.wait();
    }
}

/// Runs a program that must succeed, and gives what it printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let done = command.output().map_err(|why| cannot_start(command, &why))?;
    let [out, errors] = [&done.stdout, &done.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    if !done.status.success() {
        return Err(format!("{} failed: {out}{errors}", command.get_program().display()).into());
    }
    Ok(out.trim().into())
}

/// Times a program from start to end, with its memory.
pub(crate) fn program(command: &Command, input: Stdio) -> Result<Sample> {
    let (peak, mut timed) = (tempfile::NamedTempFile::new()?, Command::new("time"));
    timed.args(["--format=%M", "--output"]).arg(peak.path()).stdin(input);
    timed.arg(command.get_program()).args(command.get_args());
    timed.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let (sample, _) = Sample::of(1, || output(&mut timed))?;
    Ok(Sample { peak_kib: Some(std::fs::read_to_string(peak)?.trim().parse()?), ..sample })
}

/// One of those that a row compares.
pub(crate) struct Contender<'a> {
    series: Series,
    sample: Box<dyn FnMut() -> Result<Sample> + 'a>,
}

impl<'a> Contender<'a> {
    pub(crate) fn new(
        name: &str,
        about: &str,
        sample: impl FnMut() -> Result<Sample> + 'a,
    ) -> Self {
        let series = Series { name: name.into(), about: about.into(), ..Series::default() };
        Self { series, sample: Box::new(sample) }
    }

    /// A process that does the same job each time.
    pub(crate) fn job(name: &str, mut process: Process, job: &'a str, size: i64) -> Self {
        Self::new(name, &process.about.clone(), move || process.ask(job, size))
    }

    /// Does something before each sample.
    pub(crate) fn after(mut self, prepare: impl Fn() -> Result<()> + 'a) -> Self {
        Self { sample: Box::new(move || prepare().and_then(|()| (self.sample)())), ..self }
    }
}

/// The samples of one contender.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Series {
    pub(crate) name: String,
    /// The engine or the version that it ran.
    pub(crate) about: String,
    /// One for each round.
    seconds: Vec<f64>,
    statements: Option<u64>,
    peak_kib: Option<u64>,
}

fn quantile(mut all: Vec<f64>, part: f64) -> f64 {
    all.sort_by(f64::total_cmp);
    let place = part * (all.len() - 1) as f64;
    let (low, high) = (all[place.floor() as usize], all[place.ceil() as usize]);
    low + (high - low) * place.fract()
}

impl Series {
    pub(crate) fn count(&self) -> usize {
        self.seconds.len()
    }

    pub(crate) fn quantile(&self, part: f64) -> f64 {
        quantile(self.seconds.clone(), part)
    }

    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Half the distance between the quartiles, as a part of the median.
    pub(crate) fn spread(&self) -> f64 {
        (self.quantile(0.75) - self.quantile(0.25)) / 2.0 / self.median()
    }
}

/// A figure beside its target.
#[derive(Deserialize, Serialize)]
pub(crate) struct Check {
    pub(crate) value: f64,
    pub(crate) target: f64,
    /// What follows the number: `x Diesel`, ` MiB`.
    pub(crate) unit: String,
    pub(crate) at_least: bool,
}

impl Check {
    pub(crate) fn is_met(&self) -> bool {
        if self.at_least { self.value >= self.target } else { self.value <= self.target }
    }
}

/// What a row has measured. Its first series is the one that the targets are about.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Outcome {
    pub(crate) name: String,
    pub(crate) title: String,
    pub(crate) series: Vec<Series>,
    pub(crate) checks: Vec<Check>,
}

impl Outcome {
    /// Samples each contender once a round, and lets another one begin each round. The first
    /// `warm_up` rounds do not count.
    pub(crate) fn of(warm_up: usize, rounds: usize, mut all: Vec<Contender>) -> Result<Self> {
        let count = all.len();
        for round in 0..warm_up + rounds {
            // Backward every other time, so that no side always follows the same one.
            let step = if round % 2 == 0 { 1 } else { count - 1 };
            for turn in 0..count {
                let Contender { series, sample } = &mut all[(round / 2 + turn * step) % count];
                let sample = sample().map_err(|why| format!("{}: {why}", series.name))?;
                series.peak_kib = series.peak_kib.max(sample.peak_kib);
                if round >= warm_up {
                    series.seconds.push(sample.seconds);
                    series.statements = series.statements.max(sample.statements);
                }
            }
        }
        let series = all.into_iter().map(|contender| contender.series).collect();
        Ok(Self { series, ..Self::default() })
    }

    /// The median, over the rounds, of the first series' time divided by another's. The machine's
    /// speed changes during a run, but seldom within a round.
    pub(crate) fn ratio_to(&self, other: &str) -> f64 {
        let other = self.series.iter().find(|series| series.name == other);
        let ratios = |other: &Series| {
            self.series[0].seconds.iter().zip(&other.seconds).map(|(a, b)| a / b).collect()
        };
        other.map_or(f64::NAN, |other| quantile(ratios(other), 0.5))
    }

    pub(crate) fn at_most(mut self, value: f64, target: f64, unit: &str) -> Self {
        self.checks.push(Check { value, target, unit: unit.into(), at_least: false });
        self
    }

    pub(crate) fn at_least(mut self, value: f64, target: f64, unit: &str) -> Self {
        self.checks.push(Check { value, target, unit: unit.into(), at_least: true });
        self
    }

    pub(crate) fn within(self, target: f64, other: &str) -> Self {
        let ratio = self.ratio_to(other);
        self.at_most(ratio, target, &format!("x {other}"))
    }

    /// Linear: with ten times the rows, a row takes at most half as long again.
    pub(crate) fn linear(self, tenth: &str) -> Self {
        let ratio = self.ratio_to(tenth);
        self.at_most(ratio, 15.0, "x a tenth of the rows")
    }

    /// For all series whose names begin as the first one's does.
    pub(crate) fn under_mib(self, target: f64) -> Self {
        let own = self.series.iter().filter(|series| series.name.starts_with(&self.series[0].name));
        let peak = own.filter_map(|series| series.peak_kib).max();
        self.at_most(peak.map_or(f64::NAN, |kib| kib as f64 / 1024.0), target, " MiB")
    }

    pub(crate) fn in_statements(self, target: f64) -> Self {
        let count = self.series[0].statements.map_or(f64::NAN, |count| count as f64);
        self.at_most(count, target, " statements")
    }
}
