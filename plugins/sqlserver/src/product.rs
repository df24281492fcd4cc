//! What differs between the servers that speak T-SQL.

use mooring_core::{Capabilities, Capability};

/// A call takes 2,100 parameters, and the driver uses two for the statement and its declarations.
pub(crate) const MAX_PARAMETERS: usize = 2098;

/// The default is the least that is supported: SQL Server 2016 at an old compatibility level.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Product {
    pub(crate) babelfish: bool,
    /// It has UTF-8 collations, as SQL Server 2019 and Azure SQL do.
    pub(crate) utf8: bool,
    /// It can unpack a JSON array.
    pub(crate) json: bool,
}

impl Product {
    pub(crate) fn capabilities(self) -> Capabilities {
        // Babelfish accepts lock hints and takes no lock.
        let locks = (!self.babelfish).into();
        Capabilities::of(&[
            Capability::SQL,
            Capability::SAVEPOINTS,
            Capability::REPEATABLE_READ,
            Capability::SERIALIZABLE,
            Capability::PROCEDURES,
            Capability::TYPED_CATALOG,
            Capability::SCHEMAS,
            Capability::COMPUTED_COLUMNS,
            Capability::REMOTE,
            Capability::SHARED,
        ])
        .with(Capability::ROW_LOCKS, locks)
        .with(Capability::LOCK_NO_WAIT, locks)
        .with(Capability::LOCK_SKIP_LOCKED, locks)
        .with(Capability::MAX_PARAMETERS, MAX_PARAMETERS as u64)
        .with(Capability::MAX_NAME_LENGTH, 128)
        // A request holds 256 MiB at the default packet size, and text doubles in UTF-16.
        .with(Capability::MAX_STATEMENT_BYTES, 100 << 20)
    }
}

/// The T-SQL of one product.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tsql(pub(crate) Product);
