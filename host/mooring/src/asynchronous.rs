//! The broker and the command processor from async code. The work runs on Tokio's blocking threads,
//! and a transaction never spans an `await`.

use std::sync::{Arc, Weak};

use crate::broker::Broker;
use crate::command::{Command, CommandProcessor};
use crate::error::{Error, Result, error};
use crate::transaction::{Transaction, TransactionOptions};

/// Runs `work` off the executor. Its argument fails once the future has been dropped.
async fn offload<R: Send + 'static, E: From<Error> + Send + 'static>(
    work: impl FnOnce(&dyn Fn() -> Result<()>) -> Result<R, E> + Send + 'static,
) -> Result<R, E> {
    let runtime = tokio::runtime::Handle::try_current()
        .map_err(|_| error!(Unsupported, "an async call must be awaited in a Tokio runtime"))?;
    let (waiting, span) = (Arc::new(()), tracing::Span::current());
    let waiter = Arc::downgrade(&waiting);
    let task = runtime.spawn_blocking(move || {
        let wanted = || match Weak::strong_count(&waiter) {
            0 => Err(error!(Transaction, "the caller no longer waits for the result")),
            _ => Ok(()),
        };
        wanted()?;
        span.in_scope(|| work(&wanted))
    });
    match task.await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(outcome) => outcome,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => Err(error!(Unsupported, "the Tokio runtime is shutting down").into()),
    }
}

/// # From async code
///
/// With the feature `tokio`. A panic in the work goes on in the task that awaits it.
impl Broker {
    /// Runs any calls on the broker without blocking the executor.
    ///
    /// If the future is dropped, work that has started runs to its end, and its writes are committed.
    ///
    /// # Errors
    /// That of `work`, or `Unsupported` outside a Tokio runtime.
    pub async fn run_async<R: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let broker = self.clone();
        offload(move |_| work(&broker)).await
    }

    /// [`transaction_with`](Self::transaction_with), without blocking the executor.
    ///
    /// If the future is dropped before `work` returns, the transaction is rolled back then. Later, the
    /// commit has begun and goes through. The connection returns to the pool clean in both cases.
    ///
    /// # Errors
    /// That of the last try, or `Unsupported` outside a Tokio runtime.
    pub async fn transaction_async<R: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        options: TransactionOptions,
        mut work: impl FnMut(&Transaction) -> Result<R, E> + Send + 'static,
    ) -> Result<R, E> {
        let broker = self.clone();
        offload(move |wanted| {
            broker.transaction_with(options, |transaction| {
                wanted()?;
                let result = work(transaction)?;
                Ok(wanted().map(|()| result)?)
            })
        })
        .await
    }
}

/// # From async code
///
/// With the feature `tokio`. A dropped future ends a command's transaction as it does that of
/// [`Broker::transaction_async`].
impl CommandProcessor {
    /// [`execute_update`](Self::execute_update), without blocking the executor.
    ///
    /// # Errors
    /// As there, or `Unsupported` outside a Tokio runtime.
    pub async fn execute_update_async<C>(&self, command: C) -> Result<C::Output, C::Error>
    where
        C: Command<Output: Send, Error: Send> + Send + 'static,
    {
        let processor = self.clone();
        offload(move |wanted| processor.execute(&command, false, wanted)).await
    }

    /// [`execute_read`](Self::execute_read), without blocking the executor.
    ///
    /// # Errors
    /// As there, or `Unsupported` outside a Tokio runtime.
    pub async fn execute_read_async<C>(&self, command: C) -> Result<C::Output, C::Error>
    where
        C: Command<Output: Send, Error: Send> + Send + 'static,
    {
        let processor = self.clone();
        offload(move |wanted| processor.execute(&command, true, wanted)).await
    }
}
