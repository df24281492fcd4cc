//! Mooring as a C library, over records. `include/mooring.h` is generated from this crate, and its
//! head states the rules for errors, ownership and threads.
//!
//! Pointers arrive as `Option`s of references and boxes, so a null one is a value to refuse and not
//! undefined behaviour. The caller's promise that the others are valid is C's usual one.

#![allow(non_camel_case_types)]

pub mod criteria;
pub mod error;
pub mod record;
pub mod store;
pub mod value;
