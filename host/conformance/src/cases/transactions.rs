//! Transactions and savepoints.

cases! {}
