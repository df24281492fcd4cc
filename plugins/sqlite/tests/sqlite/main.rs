//! What is particular to SQLite. The rules that all back ends share are in the conformance kit.
#![cfg(test)]

mod files;
mod fixture;
mod schema;
mod transactions;
mod values;
