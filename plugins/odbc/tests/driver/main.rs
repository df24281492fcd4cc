//! The plugin's library, through unixODBC and MariaDB's driver: the conformance kit, and what is
//! particular to ODBC.

#![allow(clippy::unwrap_used, clippy::expect_used)]

/// Lists a module's tests.
macro_rules! tests {
    ($($name:ident),+ $(,)?) => {
        pub(crate) const TESTS: &[(&str, fn(&Store))] = &[$((stringify!($name), $name)),+];
    };
}

mod ansi;
mod connecting;
mod session;
mod store;
mod values;

use std::process::ExitCode;

use libtest_mimic::{Arguments, Completion, Failed, Trial};
use mooring_conformance::Outcome;

use crate::store::Store;

fn trial(
    name: String,
    test: impl FnOnce(&Store) -> Result<Completion, Failed> + Send + 'static,
) -> Trial {
    Trial::ignorable_test(name, move || match Store::new() {
        Some(store) => test(&store),
        None => Ok(Completion::ignored_with("no server or no driver")),
    })
}

fn main() -> ExitCode {
    let mut trials = Vec::new();
    for case in mooring_conformance::cases() {
        let name = format!("kit::{}", case.name().replace(' ', "_"));
        trials.push(trial(name, |store| {
            match case.run(&store::config(store.mechanism()), "main") {
                Outcome::Passed => Ok(Completion::Completed),
                Outcome::Skipped(lacking) => {
                    Ok(Completion::ignored_with(format!("needs {lacking}")))
                }
                failed => Err(failed.into()),
            }
        }));
    }
    for (name, test) in [ansi::TESTS, connecting::TESTS, session::TESTS, values::TESTS].concat() {
        trials.push(trial(format!("odbc::{name}"), move |store| {
            test(store);
            Ok(Completion::Completed)
        }));
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
