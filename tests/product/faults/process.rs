//! Tellers in a process of their own.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use mooring_tests::Store;
use mooring_tests::bank::{Lock, Receipt};

/// Its items are the receipts, as they come. Dropping it kills the process.
pub(super) struct Branch {
    process: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Branch {
    /// Starts a process whose `threads` each make that many `transfers`, once it is opened.
    pub(super) fn start(
        store: &Store,
        lock: Lock,
        name: &str,
        threads: usize,
        transfers: usize,
    ) -> Self {
        let config = store.folder().join("mooring.toml");
        if !config.exists() {
            std::fs::write(&config, store.toml("main")).unwrap();
        }
        let mut process = Command::new(env!("CARGO_BIN_EXE_teller"))
            .arg(config)
            .args([format!("{lock:?}"), name.into(), threads.to_string(), transfers.to_string()])
            .env_remove("MOORING_MECHANISM")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self { lines: BufReader::new(process.stdout.take().unwrap()).lines(), process }
    }

    /// Waits until all are connected, and then has them begin together.
    pub(super) fn open(branches: &mut [Self]) {
        for branch in branches.iter_mut() {
            branch.lines.next().expect("a teller could not connect").unwrap();
        }
        for branch in branches {
            writeln!(branch.process.stdin.as_mut().unwrap()).unwrap();
        }
    }

    /// Sends SIGKILL, and gives the receipts that were printed before it came.
    pub(super) fn kill(mut self) -> Vec<Receipt> {
        assert_eq!(self.process.try_wait().unwrap(), None, "it ended by itself");
        self.process.kill().unwrap();
        self.collect()
    }
}

impl Iterator for Branch {
    type Item = Receipt;

    fn next(&mut self) -> Option<Receipt> {
        Some(serde_json::from_str(&self.lines.next()?.unwrap()).unwrap())
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
