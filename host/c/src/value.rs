//! One value, as C sees it.

use std::ffi::{CStr, c_char};

use mooring::{Result, Value};

use crate::error::{invalid, need};

/// No value.
pub const MOORING_NULL: u32 = 0;
/// `integer` is 0 or 1.
pub const MOORING_BOOL: u32 = 1;
/// `integer` holds it.
pub const MOORING_INT: u32 = 2;
/// `real` holds it.
pub const MOORING_FLOAT: u32 = 3;
/// `data` holds `length` bytes of UTF-8. Decimals, dates, times, UUIDs and JSON are text too, as in
/// "12.50" and "2021-01-31T13:05:00Z".
pub const MOORING_TEXT: u32 = 4;
/// `data` holds `length` bytes.
pub const MOORING_BYTES: u32 = 5;

/// A value. It owns nothing. All zeros is NULL.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct mooring_value {
    /// One of the constants above.
    kind: u32,
    integer: i64,
    real: f64,
    /// From Mooring, a NUL follows its `length` bytes.
    data: *const c_char,
    length: usize,
}

impl mooring_value {
    pub(crate) const NULL: Self =
        Self { kind: MOORING_NULL, integer: 0, real: 0.0, data: std::ptr::null(), length: 0 };

    pub(crate) fn read(&self) -> Result<Value> {
        let bytes = || match self.length {
            0 => Ok(&[][..]),
            // SAFETY: the header asks that `data` hold `length` bytes through the call.
            length => need(
                (!self.data.is_null())
                    .then(|| unsafe { std::slice::from_raw_parts(self.data.cast(), length) }),
                "data",
            ),
        };
        Ok(match self.kind {
            MOORING_NULL => Value::Null,
            MOORING_BOOL => Value::Bool(self.integer != 0),
            MOORING_INT => Value::Int(self.integer),
            MOORING_FLOAT => Value::Float(self.real),
            MOORING_TEXT if self.data.is_null() => {
                return Err(invalid("the text of a value is null"));
            }
            MOORING_TEXT => str::from_utf8(bytes()?)
                .map_err(|_| invalid("the text of a value is not UTF-8"))?
                .into(),
            MOORING_BYTES => bytes()?.into(),
            other => return Err(invalid(format!("{other} is no kind of value"))),
        })
    }

    /// The value for C. `keep` holds its bytes for as long as C may look at them.
    pub(crate) fn show(value: &Value, keep: impl FnOnce(Vec<u8>) -> *const u8) -> Self {
        let (kind, mut bytes) = match value {
            Value::Null => return Self::NULL,
            Value::Bool(flag) => return mooring_bool(*flag),
            Value::Int(number) => return mooring_int(*number),
            Value::Float(number) => return mooring_float(*number),
            Value::Bytes(bytes) => (MOORING_BYTES, bytes.clone()),
            other => (MOORING_TEXT, other.to_string().into_bytes()),
        };
        let length = bytes.len();
        bytes.push(0);
        Self { kind, data: keep(bytes).cast(), length, ..Self::NULL }
    }
}

/// The first of some values that stand one after another. It can only be made by being passed in.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct mooring_values(*const mooring_value);

impl mooring_values {
    pub(crate) fn read(self, count: usize) -> Result<Vec<Value>> {
        // SAFETY: the header asks for `count` values that last through the call.
        let value =
            |at| need((!self.0.is_null()).then(|| unsafe { &*self.0.add(at) }), "values")?.read();
        (0..count).map(value).collect()
    }
}

/// NULL.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_null() -> mooring_value {
    mooring_value::NULL
}

/// True or false.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_bool(value: bool) -> mooring_value {
    mooring_value { kind: MOORING_BOOL, integer: value.into(), ..mooring_value::NULL }
}

/// A whole number.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_int(value: i64) -> mooring_value {
    mooring_value { kind: MOORING_INT, integer: value, ..mooring_value::NULL }
}

/// A double.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_float(value: f64) -> mooring_value {
    mooring_value { kind: MOORING_FLOAT, real: value, ..mooring_value::NULL }
}

/// Text, which the value borrows. If it is null, using the value is an error.
///
/// # Safety
/// The text ends in a NUL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mooring_string(text: *const c_char) -> mooring_value {
    // SAFETY: as promised above.
    let length = if text.is_null() { 0 } else { unsafe { CStr::from_ptr(text) }.count_bytes() };
    mooring_value { kind: MOORING_TEXT, data: text, length, ..mooring_value::NULL }
}

/// Bytes, which the value borrows.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_bytes(data: *const std::ffi::c_void, length: usize) -> mooring_value {
    mooring_value { kind: MOORING_BYTES, data: data.cast(), length, ..mooring_value::NULL }
}
