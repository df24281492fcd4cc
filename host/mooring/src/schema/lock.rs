//! Work on a schema, by one process at a time.

use mooring_core::request::Connect;

use crate::engine::statements::Connection;
use crate::error::{Result, error};
use crate::runtime::store::Store;
use crate::runtime::work::is_enclosed;

/// Some engines would commit the open transaction, and others would wait for it for ever.
pub(super) fn refuse_in_transaction() -> Result<()> {
    match is_enclosed() {
        true => Err(error!(Unsupported, "the schema cannot be worked on inside a transaction")),
        false => Ok(()),
    }
}

/// Runs a job that may change the schema, under the store's schema lock. With `create`, a missing
/// file or folder is made.
pub(super) fn exclusively<R>(
    store: &Store,
    create: bool,
    job: impl FnOnce(&mut Connection) -> Result<R>,
) -> Result<R> {
    refuse_in_transaction()?;
    let mut connection = store.connect(create)?;
    // After an error, closing the connection frees the lock.
    let outcome = connection.session.lock_schema().and_then(|()| job(&mut connection));
    store.schema_changed();
    outcome
        .and_then(|result| connection.session.unlock_schema().map(|()| result))
        .map_err(|why| why.with_mechanism(&*store.name))
}

/// Runs a job that only reads. It takes no lock, and creates nothing.
pub(super) fn looking<R>(
    store: &Store,
    job: impl FnOnce(&mut Connection) -> Result<R>,
) -> Result<R> {
    job(&mut *connect(store)?).map_err(|why| why.with_mechanism(&*store.name))
}

/// A connection for reading the schema.
pub(super) fn connect(store: &Store) -> Result<Box<Connection>> {
    refuse_in_transaction()?;
    store.connect(false)
}

/// `None` in place of the error for a file or folder that is yet to be made.
pub(super) fn unless_missing<R>(outcome: Result<R>) -> Result<Option<R>> {
    match outcome {
        Err(why) if why.engine().is_some_and(|it| it.code() == Connect::MISSING) => Ok(None),
        outcome => outcome.map(Some),
    }
}
