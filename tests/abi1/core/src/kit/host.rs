//! A plugin's way back to its host.

use std::sync::{Arc, OnceLock};

use crate::abi::HostBox;

/// A library has its own globals, so its `tracing` or `log` would reach no subscriber.
static HOST: OnceLock<Arc<HostBox>> = OnceLock::new();

/// How much a message matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Something failed.
    Error = 1,
    /// Something may need attention.
    Warn = 2,
    /// Something happened that an operator would want to know.
    Info = 3,
    /// A detail for finding faults.
    Debug = 4,
}

/// Sends a message to the host's `tracing` subscriber. It must hold no password and no row's values.
pub fn log(level: Level, message: &str) {
    if let Some(host) = HOST.get() {
        host.log(level as u32, message.into());
    }
}

pub(crate) fn remember(host: &Arc<HostBox>) {
    HOST.get_or_init(|| Arc::clone(host));
}
