//! Associations, cascades and inheritance.

cases! {}
