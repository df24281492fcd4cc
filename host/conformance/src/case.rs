//! One case, and how it is run.

use std::cell::RefCell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use mooring::{Capability, Config, Result};

use crate::kit::Kit;

/// One rule that a back end must keep.
#[derive(Debug)]
pub struct Case {
    pub(crate) function: &'static str,
    pub(crate) needs: &'static [Capability],
    pub(crate) body: fn(&Kit) -> Result<()>,
}

/// How a case ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The back end keeps the rule.
    Passed,
    /// It does not, or the case could not run, for this reason.
    Failed(String),
    /// The case needs this capability, which the back end does not state.
    Skipped(Capability),
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passed => f.write_str("passed"),
            Self::Failed(reason) => write!(f, "failed: {reason}"),
            Self::Skipped(capability) => write!(f, "skipped: needs {capability}"),
        }
    }
}

impl Case {
    /// The sentence that it proves.
    pub fn name(&self) -> String {
        self.function.replace('_', " ")
    }

    /// Runs it on one of the config's mechanisms, with maps of its own in place of the config's.
    pub fn run(&self, config: &Config, mechanism: &str) -> Outcome {
        let kit = Kit::new(config, mechanism);
        let outcome = caught(|| match kit.missing(self.needs)? {
            Some(capability) => Ok(Outcome::Skipped(capability)),
            None => (self.body)(&kit).map(|()| Outcome::Passed),
        });
        match (outcome, caught(|| kit.drop_tables())) {
            (Err(reason), _) => Outcome::Failed(reason),
            (_, Err(reason)) => Outcome::Failed(format!("dropping its tables: {reason}")),
            (Ok(outcome), Ok(())) => outcome,
        }
    }
}

thread_local! {
    /// While a case runs on this thread: what its last panic said, and where.
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Gives an error or a panic as a reason. The panic is not also printed; other threads' panics are.
fn caught<T>(work: impl FnOnce() -> Result<T>) -> Result<T, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let kept = PANIC.try_with(|slot| {
                slot.borrow_mut().as_mut().map(|reason| *reason = describe(info)).is_some()
            });
            if kept != Ok(true) {
                previous(info);
            }
        }));
    });
    PANIC.set(Some("a panic".into()));
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    let reason = PANIC.take().unwrap_or_default();
    result.map_err(|_| reason)?.map_err(|why| format!("{:?}: {why}", why.kind()))
}

fn describe(info: &panic::PanicHookInfo<'_>) -> String {
    // A failed comparison of many rows would fill the screen.
    let mut reason: String =
        info.payload_as_str().unwrap_or("a panic").chars().take(2000).collect();
    if let Some(place) = info.location() {
        let file = place.file().rsplit(['/', '\\']).next().unwrap_or_default();
        reason += &format!(" ({file}:{})", place.line());
    }
    reason
}
