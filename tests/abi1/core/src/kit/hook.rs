//! Keeps a library's panics off standard error.
//!
//! A library has its own copy of `std`, so the program's panic hook does not apply to it, and the
//! default one would print a report of what already reaches the caller as an error.

use std::sync::Once;

use super::host::{Level, log};

/// The `extension` by which a host asks for that. Its request is the host's [`runtime`].
pub(super) const QUIET_PANICS: &str = "quiet_panics";

/// Tells one copy of `std` in the process from another.
pub(super) fn runtime() -> String {
    format!("{:p}", std::panic::take_hook as fn() -> _)
}

pub(super) fn quiet_panics(host_runtime: &str) {
    static ONCE: Once = Once::new();
    let asked = std::env::var_os("MOORING_BACKTRACE").is_some_and(|on| !on.is_empty() && on != "0");
    // Where `std` is shared, the hook is the program's own.
    if asked || host_runtime == runtime() {
        return;
    }
    ONCE.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            // The message may quote a row, so only the error carries it.
            let place = panic.location().map(ToString::to_string).unwrap_or_default();
            log(Level::Error, &format!("the plugin panicked at {place}"));
        }));
    });
}
