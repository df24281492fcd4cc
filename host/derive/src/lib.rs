//! The derive macros of Mooring.
