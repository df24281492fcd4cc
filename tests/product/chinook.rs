//! The same queries on Chinook, wherever it is stored.
