//! A broker without its verbs: the shared state, seen through one route.

use std::sync::Arc;

use super::context::{Context, Shared, Tracker};
use super::settings::Settings;
use super::work::Work;
use crate::error::Result;
use crate::map::shape::Shape;

#[derive(Clone)]
pub(crate) struct Hub {
    pub(crate) shared: Arc<Shared>,
    /// The mechanism that every class is sent to.
    pub(crate) route: Option<Arc<str>>,
    pub(crate) stale: bool,
    /// Who holds the offline locks.
    pub(crate) owner: Option<Arc<str>>,
}

/// Gives a call's connections back, also if it panics.
struct Borrowed<'a>(Work, &'a Settings, &'a Shared);

impl Drop for Borrowed<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.release(&self.1.stores, &self.2.ledger);
    }
}

impl Hub {
    /// Runs one call under the current settings. `shape` is the struct that it needs to be known.
    #[inline]
    pub(crate) fn call<R>(
        &self,
        shape: Option<&'static Shape>,
        job: impl FnOnce(&mut Context<'_>) -> Result<R>,
    ) -> Result<R> {
        self.call_under(&self.shared.settings.load(), shape, None, job)
    }

    /// Runs one call under these settings.
    #[inline]
    pub(crate) fn call_under<R>(
        &self,
        settings: &Settings,
        shape: Option<&'static Shape>,
        tracker: Option<&mut dyn Tracker>,
        job: impl FnOnce(&mut Context<'_>) -> Result<R>,
    ) -> Result<R> {
        let mut borrowed = Borrowed(Work::default(), settings, &self.shared);
        self.call_in(settings, &mut borrowed.0, shape, tracker, job)
    }

    /// Runs one call on connections that the caller keeps.
    #[inline]
    pub(crate) fn call_in<R>(
        &self,
        settings: &Settings,
        work: &mut Work,
        shape: Option<&'static Shape>,
        tracker: Option<&mut dyn Tracker>,
        job: impl FnOnce(&mut Context<'_>) -> Result<R>,
    ) -> Result<R> {
        settings.with_plans(&self.shared.shapes, self.route.as_deref(), shape, |plans| {
            let tracker = tracker.map(|tracker| tracker as &mut dyn Tracker);
            job(&mut Context {
                shared: &self.shared,
                settings,
                plans,
                work,
                stale: self.stale,
                owner: self.owner.as_deref(),
                tracker,
            })
        })
    }

    /// The mechanism for what belongs to no class, such as raw SQL.
    pub(crate) fn home(&self, settings: &Settings) -> Result<usize> {
        settings.config.position(
            self.route.as_deref().map_or_else(|| settings.config.default_mechanism(), Ok)?,
        )
    }
}
