//! The prepared statements of one connection, of which the server allows few.

use std::collections::HashMap;

use mysql::prelude::Queryable;
use mysql::{Conn, Statement};

use crate::engine::MAX_PARAMETERS;
use crate::error::TOO_MANY_STATEMENTS;

/// Keeps those that were used last. They are found by their text, so the host's handles outlive
/// both eviction and a reset of the session.
pub(crate) struct Statements {
    by_text: HashMap<String, (Statement, u64)>,
    clock: u64,
    capacity: usize,
}

impl Statements {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { by_text: HashMap::new(), clock: 0, capacity }
    }

    pub(crate) fn get(&mut self, conn: &mut Conn, sql: &str) -> mysql::Result<Statement> {
        self.clock += 1;
        if let Some((statement, used)) = self.by_text.get_mut(sql) {
            *used = self.clock;
            return Ok(statement.clone());
        }
        // Each parameter takes some hundred bytes of the server's memory.
        while self.by_text.len() >= self.capacity || self.parameters() > MAX_PARAMETERS {
            self.close_oldest(conn)?;
        }
        let statement = match conn.prep(sql) {
            Err(mysql::Error::MySqlError(error)) if error.code == TOO_MANY_STATEMENTS => {
                while !self.by_text.is_empty() {
                    self.close_oldest(conn)?;
                }
                conn.prep(sql)
            }
            outcome => outcome,
        }?;
        self.by_text.insert(sql.into(), (statement.clone(), self.clock));
        Ok(statement)
    }

    /// For when the server has forgotten them.
    pub(crate) fn forget(&mut self) {
        self.by_text.clear();
    }

    fn parameters(&self) -> usize {
        self.by_text.values().map(|(statement, _)| usize::from(statement.num_params())).sum()
    }

    fn close_oldest(&mut self, conn: &mut Conn) -> mysql::Result<()> {
        let oldest = self.by_text.values().map(|(_, used)| *used).min();
        let evicted = self.by_text.extract_if(|_, (_, used)| Some(*used) == oldest).next();
        evicted.map_or(Ok(()), |(_, (statement, _))| conn.close(statement))
    }
}
