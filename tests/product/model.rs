//! Random rows and random criteria, against a model in plain Rust.
