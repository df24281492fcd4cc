//! Each side is a process. It first says what it is, and then answers each line `JOB SIZE` with one
//! [`Sample`].

use std::hint::black_box;
use std::time::Instant;
use std::{fs, io};

use crate::Result;

/// One measurement.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    /// For one operation.
    pub seconds: f64,
    /// Where the side counts them.
    pub statements: Option<u64>,
    /// The most memory that the process has held.
    pub peak_kib: Option<u64>,
}

impl Sample {
    /// Times a job of so many operations. Its result is dropped outside of the time.
    pub fn of<T>(operations: i64, job: impl FnOnce() -> Result<T>) -> Result<(Self, T)> {
        let start = Instant::now();
        let result = timed(job)?;
        let seconds = start.elapsed().as_secs_f64() / operations as f64;
        Ok((Self { seconds, ..Self::default() }, result))
    }

    /// Reads a side's answer.
    pub fn parse(line: &str) -> Option<Self> {
        let mut words = line.split_whitespace();
        Some(Self {
            seconds: words.next()?.parse().ok()?,
            statements: words.next()?.parse().ok(),
            peak_kib: words.next()?.parse().ok(),
        })
    }
}

/// A frame of its own, so that a profiler can collect just what is timed.
#[inline(never)]
fn timed<T>(job: impl FnOnce() -> T) -> T {
    black_box(job())
}

/// Answers the runner until it closes the input.
pub fn serve(about: &str, mut run: impl FnMut(&str, i64) -> Result<Sample>) -> Result<()> {
    println!("{about}");
    for line in io::stdin().lines() {
        let line = line?;
        let (job, size) = line.split_once(' ').ok_or("a line must read JOB SIZE")?;
        let sample = run(job, size.parse()?).map_err(|why| format!("{about}: {line}: {why}"))?;
        let word = |count: Option<u64>| count.map_or("-".into(), |count| count.to_string());
        println!("{} {} {}", sample.seconds, word(sample.statements), word(peak_kib()));
    }
    Ok(())
}

fn peak_kib() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    line.split_whitespace().next()?.parse().ok()
}
