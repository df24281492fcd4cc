//! Mooring's back end for SQLite.
