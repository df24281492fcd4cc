//! ANSI SQL, for an engine of which nothing else is known.

use mooring_core::dialect::{Ansi, Dialect, Operand, ServerFacts};
use mooring_core::{Capabilities, Capability, Error, ErrorKind, Result, Type};

pub(crate) struct Standard {
    /// Whether the server tells case and trailing spaces apart, and sorts by code point.
    pub(crate) exact_text: bool,
}

impl Standard {
    /// What the standard has SQL for. An engine that lacks some of it refuses the statement.
    pub(crate) fn facts() -> ServerFacts {
        let mut facts = ServerFacts::default();
        facts.capabilities = Capabilities::of(&[
            Capability::SAVEPOINTS,
            Capability::REPEATABLE_READ,
            Capability::SERIALIZABLE,
            Capability::PROCEDURES,
            Capability::SCHEMAS,
            Capability::REMOTE,
            Capability::SHARED,
        ]);
        facts
    }
}

impl Dialect for Standard {
    fn comparable(&self, operand: &Operand) -> Result<String> {
        let column = &operand.column;
        let is_text = column.ty.is_text() || column.ty == Type::Json;
        if self.exact_text || column.native_collation || !is_text {
            return Ok(operand.sql.clone());
        }
        let message = format!(
            "ANSI SQL cannot compare column \"{}\" exactly on this server; set the mechanism's \
             \"dialect\", or give the attribute collation = \"native\"",
            column.name
        );
        Err(Error::new(ErrorKind::Unsupported, message).with_attribute(&column.name))
    }

    fn like(&self, column: &Operand, pattern: &str, ignore_case: bool) -> Result<Option<String>> {
        // Engines differ on what `LOWER` folds, and on whether `LIKE` heeds case where `=` does.
        match column.column.native_collation && !ignore_case {
            true => Ansi.like(column, pattern, false),
            false => Ok(None),
        }
    }
}
