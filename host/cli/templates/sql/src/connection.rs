//! The SQL door, in ANSI SQL.

use std::sync::Arc;

use mooring_core::dialect::{Dialect, quoted_list};
use mooring_core::request::{Begin, Heading, Insert, Query};
use mooring_core::schema::{Change, Table, TableName};
use mooring_core::{Batch, Connection, Result, Row, Rows, SqlConnection};

use crate::dialect::Sql;
use crate::driver::Client;
use crate::{catalog, error};

pub(crate) struct Session(pub(crate) Client);

impl Session {
    fn command(&mut self, sql: &str) -> Result<()> {
        self.0.run(sql, &[], &mut |_, _| true).map(drop).map_err(error::portable)
    }

    /// With `announce`, the host is first told the names of the columns.
    fn stream(
        &mut self,
        sql: &str,
        parameters: Row<'_>,
        mut announce: bool,
        rows: &mut Rows<'_>,
    ) -> Result<u64> {
        let mut pushed = Ok(true);
        let count = self.0.run(sql, &parameters.values().collect::<Vec<_>>(), &mut |names, row| {
            let heading = || Heading::new(names.iter().map(|name| (name.clone(), None)).collect());
            let started =
                if std::mem::take(&mut announce) { rows.start(&heading()) } else { Ok(()) };
            pushed = started.and_then(|()| rows.push_row(row.iter().copied()));
            matches!(pushed, Ok(true))
        });
        pushed.and(count.map_err(error::portable))
    }
}

impl Connection for Session {
    fn begin(&mut self, request: &Begin) -> Result<()> {
        let level = if request.snapshot { "SERIALIZABLE" } else { "READ COMMITTED" };
        let mode = if request.read_only { "ONLY" } else { "WRITE" };
        self.command(&format!("START TRANSACTION ISOLATION LEVEL {level}, READ {mode}"))
    }

    fn commit(&mut self) -> Result<()> {
        self.command("COMMIT")
    }

    fn rollback(&mut self) -> Result<()> {
        self.command("ROLLBACK")
    }

    fn savepoint(&mut self, depth: u32) -> Result<()> {
        self.command(&format!("SAVEPOINT s{depth}"))
    }

    fn release_savepoint(&mut self, depth: u32) -> Result<()> {
        self.command(&format!("RELEASE SAVEPOINT s{depth}"))
    }

    fn rollback_to_savepoint(&mut self, depth: u32) -> Result<()> {
        self.command(&format!("ROLLBACK TO SAVEPOINT s{depth}"))?;
        self.release_savepoint(depth)
    }

    fn tables(&mut self) -> Result<Vec<TableName>> {
        catalog::tables(&mut self.0)
    }

    fn describe(&mut self, table: &TableName) -> Result<Option<Table>> {
        catalog::describe(&mut self.0, table)
    }

    fn alter(&mut self, changes: &[Change]) -> Result<()> {
        changes
            .iter()
            .try_for_each(|change| Sql.change(change)?.iter().try_for_each(|sql| self.command(sql)))
    }

    fn ping(&mut self) -> Result<()> {
        self.command("VALUES (1)")
    }
}

impl SqlConnection for Session {
    /// The place for the driver's prepared statement.
    type Statement = ();

    fn dialect(&self) -> Arc<dyn Dialect> {
        Arc::new(Sql)
    }

    fn prepare(&mut self, _: &Query) -> Result<()> {
        Ok(())
    }

    fn execute(
        &mut self,
        query: &Query,
        (): &mut (),
        parameters: Row<'_>,
        rows: &mut Rows<'_>,
    ) -> Result<u64> {
        self.stream(&query.sql, parameters, query.raw, rows)
    }

    /// One statement for each row, so that each key is surely its own row's.
    fn insert(&mut self, insert: &Insert, rows: &Batch, keys: &mut Rows<'_>) -> Result<u64> {
        let marks = (1..=insert.columns.len())
            .map(|number| Sql.placeholder(number))
            .collect::<Result<Vec<_>>>()?;
        let names = quoted_list(&Sql, insert.columns.iter().map(|column| &column.name))?;
        let values = if marks.is_empty() {
            "DEFAULT VALUES".into()
        } else {
            format!("({names}) VALUES ({})", marks.join(", "))
        };
        let mut sql = format!("INSERT INTO {} {values}", Sql.table(&insert.table)?);
        if let Some(key) = &insert.generated {
            sql = format!("SELECT {} FROM FINAL TABLE ({sql})", Sql.quote(&key.name)?);
        }
        rows.rows().try_for_each(|row| self.stream(&sql, row, false, keys).map(drop))?;
        Ok(rows.len() as u64)
    }
}
