//! What a test does when the machine lacks something that it needs.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Says that the current test is skipped, past the test harness's capture of output.
pub fn skipped(why: &str) {
    let thread = std::thread::current();
    let line = format!("skipped {}: {why}\n", thread.name().unwrap_or("a test"));
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Skips the current test for want of `what`, which `remedy` says how to get.
///
/// # Panics
/// With `CI=true`, where nothing may be missing.
pub fn missing<T>(what: &str, remedy: &str) -> Option<T> {
    let why = format!("{what} is missing; {remedy}");
    assert!(!env::var("CI").is_ok_and(|ci| ci == "true"), "{why}");
    skipped(&why);
    None
}

/// The folder of public test data: `MOORING_DATASETS`, or `../shared/data`. A relative path is taken
/// from the repository's root.
pub fn datasets() -> Option<PathBuf> {
    let folder = env::var_os("MOORING_DATASETS").unwrap_or_else(|| "../shared/data".into());
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(folder);
    folder.canonicalize().ok().filter(|folder| folder.is_dir()).or_else(|| {
        missing(
            &format!("the test data folder {}", folder.display()),
            "set MOORING_DATASETS to a folder that holds chinook/ and csv-spectrum/",
        )
    })
}

/// A program on the `PATH`, or else in one of the folders `also`.
pub(crate) fn program(name: &str, also: &[&str]) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(also.iter().map(PathBuf::from));
    folders.map(|folder| folder.join(name)).find(|file| file.is_file())
}
