//! The cases, a module for each topic.
//!
//! A case is a `fn(&Kit) -> Result<()>` whose name is the sentence that it proves. It fails by an
//! error or a panic.

/// Lists a module's cases, each with the capabilities that it needs: `name, name [SAVEPOINTS]`.
macro_rules! cases {
    ($($function:ident $([$($needs:ident),+])?),* $(,)?) => {
        pub(super) const CASES: &[crate::Case] = &[$(crate::Case {
            function: stringify!($function),
            needs: &[$($(mooring::Capability::$needs),+)?],
            body: $function,
        }),*];
    };
}

mod graphs;
mod locks;
mod text;
mod transactions;
mod unit_of_work;

pub(crate) const TOPICS: &[&[crate::Case]] =
    &[text::CASES, transactions::CASES, graphs::CASES, unit_of_work::CASES, locks::CASES];
