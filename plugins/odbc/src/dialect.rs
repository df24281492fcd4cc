//! ANSI SQL, for an engine of which nothing else is known.

use mooring_core::dialect::{Ansi, Dialect, InsertSql, Operand, Outline, ServerFacts};
use mooring_core::request::{Begin, Insert, Query};
use mooring_core::{Capabilities, Capability, Error, ErrorKind, Result, Type};

pub(crate) const READ_COMMITTED: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED";

pub(crate) struct Standard {
    /// Whether the server tells case and trailing spaces apart, and sorts by code point.
    pub(crate) exact_text: bool,
    /// Whether it refuses a value that does not fit, and does not store another.
    pub(crate) strict: bool,
    /// Whether an update counts the rows that it leaves as they were.
    pub(crate) counts_matches: bool,
    /// Whether it takes [`READ_COMMITTED`], which need not be its default.
    pub(crate) read_committed: bool,
}

fn refusal(why: &str) -> Error {
    let remedy = "set the mechanism's \"dialect\", or change that in the connection string";
    Error::new(ErrorKind::Unsupported, format!("{why}; {remedy}"))
}

impl Standard {
    /// What is taken for granted until a trial shows otherwise.
    pub(crate) const ASSUMED: Self =
        Self { exact_text: true, strict: true, counts_matches: true, read_committed: false };

    fn check_strict(&self) -> Result<()> {
        let why = "this session is not strict: it stores another value for one that does not fit";
        if self.strict { Ok(()) } else { Err(refusal(why)) }
    }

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

    fn begin_sql(&self, request: Begin) -> Result<Vec<String>> {
        let statements = Ansi.begin_sql(request)?;
        let unsaid = statements.is_empty() && self.read_committed;
        Ok(if unsaid { vec![READ_COMMITTED.into()] } else { statements })
    }

    fn outline(&self, query: &Query) -> Result<Outline> {
        if !query.raw && query.sql.starts_with("UPDATE") {
            self.check_strict()?;
            if !self.counts_matches {
                return Err(refusal("this driver counts only the rows that an update changes"));
            }
        }
        Ok(Outline::default())
    }

    fn insert_sql(&self, insert: &Insert, version: &str) -> Result<InsertSql> {
        self.check_strict()?;
        Ansi.insert_sql(insert, version)
    }
}
