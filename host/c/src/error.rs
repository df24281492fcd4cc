//! Errors, and the guard around every call.

use std::ffi::{CStr, CString, c_char};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mooring::{Conflict, Error, ErrorKind, Result};

/// What went wrong.
pub struct mooring_error {
    error: Error,
    kind: CString,
    message: CString,
    class: Option<CString>,
    attribute: Option<CString>,
}

pub(crate) fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// Runs the body of a call.
pub(crate) fn guard(body: impl FnOnce() -> Result<()>) -> Option<Box<mooring_error>> {
    let panicked = |_| Err(Error::new(ErrorKind::Plugin, "the call stopped at a bug in Mooring"));
    let error = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(panicked).err()?;
    let (kind, message) = (c_text(&format!("{:?}", error.kind())), c_text(&error.to_string()));
    let (class, attribute) = (error.class().map(c_text), error.attribute().map(c_text));
    Some(Box::new(mooring_error { error, kind, message, class, attribute }))
}

/// Runs the body of a call that gives something through `out`, which gets `empty` if it fails.
pub(crate) fn give<T>(
    out: Option<&mut MaybeUninit<T>>,
    empty: T,
    body: impl FnOnce() -> Result<T>,
) -> Option<Box<mooring_error>> {
    guard(|| {
        let out = need(out, "out")?.write(empty);
        *out = body()?;
        Ok(())
    })
}

pub(crate) fn free<T>(object: Option<Box<T>>) {
    // Closing a connection runs a plugin's code, and there is no one to tell of its panic.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(object)));
}

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidValue, message)
}

pub(crate) fn need<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| invalid(format!("the argument `{name}` is null")))
}

/// A name from C, or null. It can only be made by being passed in, and so is what C promised.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct mooring_text(*const c_char);

impl mooring_text {
    pub(crate) fn optional(&self, name: &str) -> Result<Option<&str>> {
        if self.0.is_null() {
            return Ok(None);
        }
        // SAFETY: the header asks for a text that ends in a NUL and lasts through the call.
        let text = unsafe { CStr::from_ptr(self.0) }.to_str();
        text.map(Some).map_err(|_| invalid(format!("the argument `{name}` is not UTF-8")))
    }

    pub(crate) fn get(&self, name: &str) -> Result<&str> {
        need(self.optional(name)?, name)
    }
}

pub(crate) fn borrowed(text: Option<&CString>) -> *const c_char {
    text.map_or(std::ptr::null(), |text| text.as_ptr())
}

/// The portable kind by name, such as "UniqueViolation". Borrowed from the error; NULL for none.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_error_kind(error: Option<&mooring_error>) -> *const c_char {
    borrowed(error.map(|error| &error.kind))
}

/// The whole message. Borrowed from the error; NULL for none.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_error_message(error: Option<&mooring_error>) -> *const c_char {
    borrowed(error.map(|error| &error.message))
}

/// The class concerned, or NULL. Borrowed from the error.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_error_class(error: Option<&mooring_error>) -> *const c_char {
    borrowed(error.and_then(|error| error.class.as_ref()))
}

/// The attribute concerned, or NULL. Borrowed from the error.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_error_attribute(error: Option<&mooring_error>) -> *const c_char {
    borrowed(error.and_then(|error| error.attribute.as_ref()))
}

/// Whether running the whole transaction again is safe and may succeed.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_error_is_retryable(error: Option<&mooring_error>) -> bool {
    error.is_some_and(|error| error.error.is_retryable())
}

/// For a "Conflict": whether the object was deleted, and not only changed.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_error_was_deleted(error: Option<&mooring_error>) -> bool {
    error.is_some_and(|error| error.error.conflict() == Some(Conflict::Deleted))
}

/// Frees an error.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_error_free(error: Option<Box<mooring_error>>) {
    free(error);
}
