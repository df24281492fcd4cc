//! Takes a row's version out of the range that rolled-back objects hold.

use std::time::Duration;

use mooring_core::dialect::Comparison;
use mooring_core::request::Begin;

use super::Context;
use crate::error::Result;
use crate::plan::statement::{Calculation, Change, Condition, Expr, Parameters, Scope, Statement};
use crate::runtime::ledger::Overtaken;
use crate::runtime::work::TransactionState;
use crate::value::Value;

/// How long moving a version on may wait for locks. If it fails, the next conflict tries again.
const PATIENCE: Duration = Duration::from_secs(1);

impl Context<'_> {
    /// Moves the versions of the overtaken rows on, each in a transaction of its own. None is open.
    #[cold]
    pub(crate) fn move_on(&mut self) {
        let (stores, ledger) = (&self.settings.stores, &self.shared.ledger);
        let mut begin = Begin::default();
        begin.timeout = Some(PATIENCE);
        for overtaken in std::mem::take(&mut self.work.overtaken) {
            self.work.release(stores, ledger);
            self.work.transaction = Some(TransactionState::new(begin, false));
            let moved = self
                .raise(&overtaken)
                .and_then(|version| self.work.commit(stores, ledger).map(|()| version));
            self.work.release(stores, ledger);
            match moved {
                Ok(Some(version)) => ledger.stored(&overtaken.row, version),
                Ok(None) => {}
                Err(why) => tracing::debug!("a version that is in doubt stays as it is: {why}"),
            }
        }
    }

    /// Sets a row's version to the first that is not in doubt, if it is in doubt, and gives that.
    fn raise(&mut self, overtaken: &Overtaken) -> Result<Option<i64>> {
        let Overtaken { row, entry, table, column } = overtaken;
        let (ty, next) = (table.table.columns[*column].ty, entry.left.saturating_add(1));
        let mut parameters = Parameters::default();
        let key = table.key.iter().map(|at| Expr::Column(0, *at)).collect();
        let same_row = parameters.among(key, row.key.to_vec());
        let [above, below] = [
            (Comparison::Greater, entry.before.unwrap_or(0)),
            (Comparison::LessOrEqual, entry.left),
        ]
        .map(|(how, version)| {
            Condition::Compare(Expr::Column(0, *column), how, parameters.value(version.into()))
        });
        let value = parameters.value(ty.fit(Value::Int(next).as_ref())?.to_value());
        let filter = Condition::all([same_row, above, below]);
        let change = Statement::Change(Change {
            scope: Scope { filter, ..Scope::of(table.clone(), 0) },
            set: vec![(0, *column, Calculation::Parameter(value, ty))],
        });
        let matched =
            self.writing(table.store, |engine| engine.change(&change.into(), &parameters))?;
        Ok((matched > 0).then_some(next))
    }
}
