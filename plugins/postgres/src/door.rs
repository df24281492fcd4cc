//! What the host asks of a connection: its transactions, its session and its statements.

use std::sync::Arc;
use std::time::Instant;

use mooring_core::dialect::Dialect;
use mooring_core::request::{Begin, Call, Insert, Query};
use mooring_core::schema::{Change, Table, TableName};
use mooring_core::{Batch, Connection, ErrorKind, Result, Row, Rows, SqlConnection};

use crate::connection::{PostgresConnection, last_row};
use crate::engine::{EXPLAIN, LOCK_SPACE, characteristics};
use crate::statement::Prepared;
use crate::{catalog, error, migration, source};

/// `DISCARD ALL` without its `DEALLOCATE`. The last statement counts what only that would remove.
const RESET: &str = "BEGIN; ROLLBACK; CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; \
                     RESET ALL; UNLISTEN *; SELECT pg_advisory_unlock_all(); DISCARD TEMP; \
                     DISCARD SEQUENCES; SELECT count(*) FROM pg_prepared_statements WHERE from_sql";

impl PostgresConnection {
    /// Runs `work` in the open transaction, or else in one of its own.
    pub(crate) fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.transaction.is_some() {
            return work(self);
        }
        self.begin(&Begin::default())?;
        let outcome = work(self);
        match outcome {
            Ok(_) => self.commit()?,
            // A rollback that fails closes the connection, and the first error says more.
            Err(_) => drop(self.rollback()),
        }
        outcome
    }

    fn end(&mut self, sql: &str) -> Result<()> {
        let outcome = self.wire.control(sql);
        (self.transaction, self.wire.deadline) = (None, None);
        outcome
    }
}

impl Connection for PostgresConnection {
    fn begin(&mut self, request: &Begin) -> Result<()> {
        // The server takes its snapshot at the first query, not at BEGIN.
        let first = if request.snapshot { "; SELECT" } else { "" };
        self.wire.deadline = request.timeout.and_then(|limit| Instant::now().checked_add(limit));
        let begun = self.wire.control(&format!("BEGIN {}{first}", characteristics(request)));
        if begun.is_err() {
            let _ = self.rollback();
        }
        self.transactions += 1;
        begun.map(|()| self.transaction = Some(self.transactions))
    }

    fn commit(&mut self) -> Result<()> {
        // COMMIT alone succeeds in a failed transaction, by rolling back, and also in none.
        // SAVEPOINT fails in both.
        self.end("SAVEPOINT mooring_commit; COMMIT").map_err(|why| {
            let _ = self.rollback();
            let message = match error::code(&why) {
                "25P02" => "the transaction was rolled back, because a statement in it had failed",
                "25P01" => "the transaction had already been ended by raw SQL",
                _ => return why,
            };
            why.reworded(ErrorKind::Transaction, message)
        })
    }

    fn rollback(&mut self) -> Result<()> {
        self.end("ROLLBACK").inspect_err(|_| self.wire.abandon())
    }

    fn savepoint(&mut self, depth: u32) -> Result<()> {
        self.wire.control(&format!("SAVEPOINT mooring_{depth}"))
    }

    fn release_savepoint(&mut self, depth: u32) -> Result<()> {
        self.wire.control(&format!("RELEASE mooring_{depth}"))
    }

    fn rollback_to_savepoint(&mut self, depth: u32) -> Result<()> {
        self.wire.control(&format!("ROLLBACK TO mooring_{depth}; RELEASE mooring_{depth}"))
    }

    fn tables(&mut self) -> Result<Vec<TableName>> {
        catalog::tables(&mut source::own(&mut self.wire))
    }

    fn describe(&mut self, table: &TableName) -> Result<Option<Table>> {
        catalog::describe(&mut source::own(&mut self.wire), &self.dialect, table)
    }

    fn infer(&mut self, table: &TableName) -> Result<Option<Table>> {
        self.describe(table)?
            .map(|table| catalog::measure_numerics(&mut self.wire, &self.dialect, table))
            .transpose()
    }

    fn alter(&mut self, changes: &[Change]) -> Result<()> {
        self.atomically(|this| {
            changes
                .iter()
                .try_for_each(|change| migration::apply(&mut this.wire, &this.dialect, change))
        })
    }

    fn alter_sql(&mut self, changes: &[Change]) -> Result<Option<Vec<String>>> {
        let mut ask = source::own(&mut self.wire);
        let each = changes.iter().map(|it| migration::statements(&mut ask, &self.dialect, it));
        Ok(Some(each.collect::<Result<Vec<_>>>()?.concat()))
    }

    fn lock_schema(&mut self) -> Result<()> {
        // Another process's migration takes as long as it takes.
        let sql = format!(
            "SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0; \
             SELECT pg_advisory_lock({LOCK_SPACE}, 0)"
        );
        self.wire.run_within(None, async |client| Ok(client.batch_execute(&sql).await?))
    }

    fn unlock_schema(&mut self) -> Result<()> {
        let sql = format!("SELECT pg_advisory_unlock({LOCK_SPACE}, 0)");
        self.wire.control(&sql).inspect_err(|_| self.wire.abandon())
    }

    fn server(&self) -> String {
        format!("PostgreSQL {}", self.version)
    }

    fn ping(&mut self) -> Result<()> {
        let silence = Some(self.wire.connect_timeout);
        self.wire.run_within(silence, async |client| Ok(client.batch_execute("").await?))
    }

    fn is_usable(&self) -> bool {
        self.wire.is_usable()
    }

    fn reset(&mut self) -> Result<bool> {
        (self.transaction, self.wire.deadline) = (None, None);
        let silence = Some(self.wire.connect_timeout);
        let answer = self.wire.run_within(silence, async |client| {
            // BEGIN spares the server's log a warning, but a failed transaction refuses it.
            match client.simple_query(RESET).await {
                Err(why) if why.code().is_some() => {
                    Ok(client.simple_query(RESET.trim_start_matches("BEGIN; ")).await?)
                }
                answer => Ok(answer?),
            }
        })?;
        Ok(last_row(&answer) == ["0"])
    }
}

impl SqlConnection for PostgresConnection {
    type Statement = Option<Prepared>;

    fn dialect(&self) -> Arc<dyn Dialect> {
        Arc::new(self.dialect)
    }

    fn prepare(&mut self, query: &Query) -> Result<Self::Statement> {
        self.prepare_query(query).map(Some)
    }

    fn execute(
        &mut self,
        query: &Query,
        statement: &mut Self::Statement,
        parameters: Row<'_>,
        rows: &mut Rows<'_>,
    ) -> Result<u64> {
        self.run_query(query, statement, parameters, rows)
    }

    fn insert(&mut self, insert: &Insert, rows: &Batch, keys: &mut Rows<'_>) -> Result<u64> {
        self.store(insert, rows, keys)
    }

    fn explain(&mut self, query: &Query, parameters: Row<'_>, rows: &mut Rows<'_>) -> Result<()> {
        let mut explain = query.clone();
        explain.sql = format!("{EXPLAIN}{}", query.sql);
        let prepared = self.prepare_query(&explain)?;
        self.fetch_announced(&prepared.statement, parameters.values(), rows).map(drop)
    }

    fn call(&mut self, call: &Call, arguments: Row<'_>, rows: &mut Rows<'_>) -> Result<()> {
        self.call_routine(call, arguments, rows)
    }
}
