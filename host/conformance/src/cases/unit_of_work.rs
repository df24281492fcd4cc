//! The unit of work.

cases! {}
