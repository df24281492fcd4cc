//! Optimistic and pessimistic locks.

cases! {}
