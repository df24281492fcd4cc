//! Raw SQL and stored procedures.
