//! Reads on a thread of its own, a few batches ahead of the one that uses them.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::Scope;

use crate::error::{Result, error};

/// Items in runs, one run for each class or each pass over a file.
pub(super) struct Feed<T>(Receiver<Result<Option<T>>>);

pub(super) struct Outlet<T>(SyncSender<Result<Option<T>>>);

impl<T: Send> Feed<T> {
    /// The thread stops at its next item once the feed is dropped.
    pub(super) fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        produce: impl FnOnce(&Outlet<T>) -> Result<()> + Send + 'scope,
    ) -> Result<Self>
    where
        T: 'scope,
    {
        let (sender, receiver) = sync_channel(2);
        let run = move || {
            let outlet = Outlet(sender);
            if let Err(why) = produce(&outlet) {
                let _ = outlet.0.send(Err(why));
            }
        };
        let thread = std::thread::Builder::new().name("mooring-transfer".into());
        thread
            .spawn_scoped(scope, run)
            .map_err(|why| error!(Io, "cannot start a thread: {why}"))?;
        Ok(Self(receiver))
    }

    /// The next item, or `None` at the end of a run.
    pub(super) fn next(&self) -> Result<Option<T>> {
        self.0.recv().map_err(|_| error!(Io, "the reading thread ended early"))?
    }
}

impl<T> Outlet<T> {
    pub(super) fn send(&self, item: T) -> Result<()> {
        self.pass(Some(item))
    }

    pub(super) fn end_run(&self) -> Result<()> {
        self.pass(None)
    }

    fn pass(&self, item: Option<T>) -> Result<()> {
        self.0.send(Ok(item)).map_err(|_| error!(Io, "the transfer has stopped"))
    }
}
