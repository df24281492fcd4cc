//! What each door's executor does. Where one declines, the engine does the work from `scan`,
//! `lookup` and `rewrite`, so every plan gets the same answer on every back end.

use mooring_core::Batch;

use crate::error::Result;
use crate::plan::statement::{Insert, Parameters, Planned, Rewrite, TableRef};
use crate::value::Value;

/// Takes batches of rows, and says whether it wants more.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&Batch) -> Result<bool>;

/// How one statement of a criteria is run.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Explanation {
    /// The SQL, with placeholders. `None` where the host filters the rows itself.
    pub sql: Option<String>,
    /// The engine's plan, or the host's, as lines of text.
    pub plan: Vec<String>,
}

impl std::fmt::Display for Explanation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.sql.iter().try_for_each(|sql| writeln!(f, "{sql}"))?;
        self.plan.iter().try_for_each(|line| writeln!(f, "  {line}"))
    }
}

pub(super) trait Executor {
    /// Has the store run a select, or declines with `false`.
    fn select(&mut self, select: &Planned, parameters: &Parameters, sink: Sink<'_>)
    -> Result<bool>;

    /// The store's plan for a select that it would run.
    fn explain(&mut self, select: &Planned, parameters: &Parameters)
    -> Result<Option<Explanation>>;

    /// Has the store run an update or delete, and gives the rows matched; or declines.
    fn change(&mut self, change: &Planned, parameters: &Parameters) -> Result<Option<u64>>;

    /// Some columns, each named once, of every row.
    fn scan(&mut self, table: &TableRef, columns: &[usize], sink: Sink<'_>) -> Result<()>;

    /// The same of the rows whose `by`, which are among `columns`, equal one of the distinct `keys`.
    fn lookup(
        &mut self,
        table: &TableRef,
        columns: &[usize],
        by: &[usize],
        keys: &Batch,
        sink: Sink<'_>,
    ) -> Result<()>;

    fn insert(&mut self, insert: &Insert, rows: &Batch) -> Result<Vec<i64>>;

    fn rewrite(&mut self, rewrite: &Rewrite, rows: &[Value]) -> Result<usize>;
}
