//! An empty folder in which to run the command.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

pub(crate) struct Project(TempDir);

/// What one run printed, and its exit status.
#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) status: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Project {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(file)
    }

    /// Writes a file, with the folders above it.
    pub(crate) fn write(&self, file: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        std::fs::write(self.path(file), content).unwrap();
        self
    }

    /// The command in this folder, with none of the caller's own settings or plugins.
    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.command_of(Path::new(env!("CARGO_BIN_EXE_mooring")), arguments)
    }

    /// The same for a copy of the binary.
    pub(crate) fn command_of(&self, binary: &Path, arguments: &[&str]) -> Command {
        let mut command = Command::new(binary);
        command.args(arguments).current_dir(self.path(""));
        for name in ["CONFIG", "MECHANISM", "PLUGIN_PATH", "BACKTRACE"] {
            command.env_remove(format!("MOORING_{name}"));
        }
        command.env("XDG_DATA_HOME", self.path("user-data"));
        command
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Run {
        Run::of(&mut self.command(arguments))
    }

    /// The standard output of a run that must succeed.
    #[track_caller]
    pub(crate) fn ok(&self, arguments: &[&str]) -> String {
        self.run(arguments).ok()
    }

    /// The standard error of a run that must exit with 1.
    #[track_caller]
    pub(crate) fn fails(&self, arguments: &[&str]) -> String {
        self.run(arguments).failed()
    }
}

impl Run {
    /// No run may end by a signal or show a panic's report.
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let err = String::from_utf8(output.stderr).unwrap();
        assert!(!err.contains("panicked at") && !err.contains("a bug in Mooring"), "{err}");
        let status = output.status.code().unwrap_or_else(|| panic!("{}: {err}", output.status));
        Self { status, out: String::from_utf8(output.stdout).unwrap(), err }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}", self.err);
        self.out
    }

    #[track_caller]
    pub(crate) fn failed(self) -> String {
        assert_eq!(self.status, 1, "{self:?}");
        self.err
    }
}

/// Asserts that `text` holds each of the parts.
#[track_caller]
pub(crate) fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
