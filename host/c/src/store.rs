//! Brokers and transactions, and their verbs.

use std::mem::MaybeUninit;

use mooring::{Broker, Error, ErrorKind, Persistence, Registry, Result, Transaction};

use crate::error::{free, give, guard, mooring_error, mooring_text, need};
use crate::record::mooring_record;
use crate::value::mooring_values;

/// A broker, or a transaction. The verbs take either.
pub struct mooring_store {
    pub(crate) broker: Broker,
    pub(crate) transaction: Option<Transaction>,
}

/// Runs an expression on whichever a store is.
macro_rules! on {
    ($store:expr, |$name:ident| $work:expr) => {
        match $crate::error::need($store, "store")? {
            $crate::store::mooring_store { transaction: Some($name), .. } => $work,
            $crate::store::mooring_store { broker: $name, .. } => $work,
        }
    };
}
pub(crate) use on;

fn broker(store: Option<&mooring_store>) -> Result<&Broker> {
    match need(store, "broker")? {
        mooring_store { broker, transaction: None } => Ok(broker),
        _ => Err(Error::new(ErrorKind::Transaction, "this needs a broker, and not a transaction")),
    }
}

fn boxed(broker: Broker, transaction: Option<Transaction>) -> Option<Box<mooring_store>> {
    Some(Box::new(mooring_store { broker, transaction }))
}

/// Opens a broker on a config file. SQLite and flat files work without a plugin's library.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_open(
    config_file: mooring_text,
    out: Option<&mut MaybeUninit<Option<Box<mooring_store>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || {
        Registry::link(&mooring_sqlite::PLUGIN)?;
        Registry::link(&mooring_flatfile::PLUGIN)?;
        Ok(boxed(Broker::open(config_file.get("config_file")?)?, None))
    })
}

/// Gives the same broker with every class sent to one mechanism.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_on(
    store: Option<&mooring_store>,
    mechanism: mooring_text,
    out: Option<&mut MaybeUninit<Option<Box<mooring_store>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || Ok(boxed(broker(store)?.on(mechanism.get("mechanism")?)?, None)))
}

/// Has a broker create the tables of its maps that do not exist yet.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_create_schema(
    store: Option<&mooring_store>,
) -> Option<Box<mooring_error>> {
    guard(|| broker(store)?.create_schema())
}

/// Begins a transaction on a broker. It may outlive the broker.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_begin(
    store: Option<&mooring_store>,
    out: Option<&mut MaybeUninit<Option<Box<mooring_store>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || broker(store).map(|broker| boxed(broker.clone(), Some(broker.begin()))))
}

/// Commits a transaction, and frees its argument whatever the outcome.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_commit(
    transaction: Option<Box<mooring_store>>,
) -> Option<Box<mooring_error>> {
    let none = || Error::new(ErrorKind::Transaction, "this needs a transaction, and not a broker");
    guard(|| need(transaction, "transaction")?.transaction.ok_or_else(none)?.commit())
}

/// Frees a broker; or rolls a transaction back, and frees it.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_store_free(store: Option<Box<mooring_store>>) {
    free(store);
}

/// Gives the record of a class whose key is these `count` values, or NULL if there is none.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_get(
    store: Option<&mooring_store>,
    class_name: mooring_text,
    key: mooring_values,
    count: usize,
    out: Option<&mut MaybeUninit<Option<Box<mooring_record>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || {
        Ok(on!(store, |store| store.get_record(class_name.get("class_name")?, key.read(count)?))?
            .map(mooring_record::boxed))
    })
}

/// Inserts the record if it is new, and else updates it. It gets its key and version.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_save(
    store: Option<&mooring_store>,
    record: Option<&mut mooring_record>,
) -> Option<Box<mooring_error>> {
    guard(|| on!(store, |store| store.save(need(record, "record")?.change())))
}

/// Inserts the record. It gets its key and version.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_insert(
    store: Option<&mooring_store>,
    record: Option<&mut mooring_record>,
) -> Option<Box<mooring_error>> {
    guard(|| on!(store, |store| store.insert(need(record, "record")?.change())))
}

/// Updates the attributes that the record has. It gets its new version.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_update(
    store: Option<&mooring_store>,
    record: Option<&mut mooring_record>,
) -> Option<Box<mooring_error>> {
    guard(|| on!(store, |store| store.update(need(record, "record")?.change())))
}

/// Reads the record anew.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_refresh(
    store: Option<&mooring_store>,
    record: Option<&mut mooring_record>,
) -> Option<Box<mooring_error>> {
    guard(|| on!(store, |store| store.refresh(need(record, "record")?.change())))
}

/// Deletes the record's row, with what that cascades to. The record itself stays the caller's.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_delete(
    store: Option<&mooring_store>,
    record: Option<&mooring_record>,
) -> Option<Box<mooring_error>> {
    guard(|| on!(store, |store| store.delete(need(record, "record")?.get())))
}
