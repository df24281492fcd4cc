//! Carrying requests, answers, errors and panics over the boundary.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use abi_stable::std_types::{RResult, RString};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Answer, Fault};
use crate::error::{Error, ErrorKind, Result};

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self {
            kind: error.kind() as u32,
            message: match error.place() {
                Some(place) => format!("{place}: {}", error.message()).into(),
                None => error.message().into(),
            },
            subject: error.attribute().unwrap_or_default().into(),
            engine_code: error.engine().map_or("", |engine| engine.code()).into(),
            engine_text: error.engine().map_or("", |engine| engine.text()).into(),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let mut error = Error::new(ErrorKind::from_code(fault.kind), fault.message.as_str());
        if !fault.subject.is_empty() {
            error = error.with_attribute(fault.subject.as_str());
        }
        if !fault.engine_code.is_empty() || !fault.engine_text.is_empty() {
            error = error.with_engine(fault.engine_code, fault.engine_text.as_str());
        }
        error
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value)
        .map_err(|why| Error::new(ErrorKind::Plugin, format!("cannot write a request: {why}")))
}

/// What cannot be read comes from a later version, such as a new type or action.
pub(crate) fn decode<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|why| {
        Error::new(
            ErrorKind::Unsupported,
            format!("the host and the plugin differ in what they know: {why}"),
        )
    })
}

pub(crate) fn known(value: &impl Serialize) -> Result<Option<String>> {
    encode(value).map(Some)
}

/// The answer's value, or `None` if the other side does not know the request.
pub(crate) fn read<T: DeserializeOwned>(answer: Answer) -> Result<Option<T>> {
    answer.into_result()?.into_option().map(|json| decode(&json)).transpose()
}

/// Runs `work`, turning a panic into an error: unwinding out of a plugin would end the process.
#[inline]
pub(crate) fn guard<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(panicked(panic)))
}

#[inline]
pub(crate) fn send<T>(result: Result<T>) -> RResult<T, Fault> {
    result.map_err(Fault::from).into()
}

pub(crate) fn answer(result: Result<Option<String>>) -> Answer {
    send(result.map(|json| json.map(RString::from).into()))
}

#[cold]
pub(crate) fn panicked(panic: Box<dyn Any + Send>) -> Error {
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or_else(|| panic.downcast_ref::<&str>().copied());
    let error = Error::new(
        ErrorKind::Plugin,
        format!("the plugin panicked: {}", text.unwrap_or("no message")),
    );
    // A payload's own `Drop` may panic too.
    if let Err(again) = catch_unwind(AssertUnwindSafe(|| drop(panic))) {
        std::mem::forget(again);
    }
    error
}

/// A plugin's value whose `Drop` cannot unwind into the host.
pub(crate) struct Guarded<T>(Option<T>);

impl<T> Guarded<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Some(value))
    }

    pub(crate) fn get(&self) -> Result<&T> {
        self.0.as_ref().ok_or_else(gone)
    }

    /// Runs `work` on the value. After a panic the value is in doubt: it is dropped, and every
    /// later call fails.
    #[inline]
    pub(crate) fn with<R>(&mut self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        let value = self.0.as_mut().ok_or_else(gone)?;
        catch_unwind(AssertUnwindSafe(|| work(value))).unwrap_or_else(|panic| {
            self.discard();
            Err(panicked(panic))
        })
    }

    fn discard(&mut self) {
        let value = self.0.take();
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| drop(value))) {
            panicked(panic);
        }
    }
}

impl<T> Drop for Guarded<T> {
    fn drop(&mut self) {
        self.discard();
    }
}

fn gone() -> Error {
    Error::new(ErrorKind::Plugin, "the plugin panicked earlier, and this connection was closed")
}
