//! The rules on tables and files that another program made.
