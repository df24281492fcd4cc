//! The suite that every Mooring plugin must pass.
//!
//! It runs on any configured mechanism, and only the mechanism's capabilities decide which cases
//! apply. It makes tables whose names start with `mooring_kit_`, drops them after each case, and
//! touches no others but for its own rows in Mooring's bookkeeping tables. Two runs at once need two
//! stores.
//!
//! ```no_run
//! use mooring::{Config, MechanismConfig};
//!
//! let config = Config::new().mechanism("main", MechanismConfig::new("mine"));
//! mooring_conformance::assert_conforms(&config, "main");
//! ```

mod case;
mod cases;
mod column;
mod fleet;
mod kit;

use mooring::Config;

pub use crate::case::{Case, Outcome};

/// Every case, in a fixed order.
pub fn cases() -> impl Iterator<Item = &'static Case> {
    cases::TOPICS.iter().copied().flatten()
}

/// Runs every case on a mechanism and prints a line for each, as the body of a plugin's test.
///
/// # Panics
/// If any case fails, with the reasons.
pub fn assert_conforms(config: &Config, mechanism: &str) {
    let mut failures = Vec::new();
    for case in cases() {
        let outcome = case.run(config, mechanism);
        let line = format!("{}: {outcome}", case.name());
        println!("{line}");
        if matches!(outcome, Outcome::Failed(_)) {
            failures.push(line);
        }
    }
    assert!(failures.is_empty(), "\"{mechanism}\" does not conform:\n{}", failures.join("\n"));
}
