//! Transactions, by copy on write: each works on its own version of the tables, and a commit makes
//! that the store's.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use mooring_core::request::{Access, Begin};
use mooring_core::schema::{Action, Change, Table, TableName};
use mooring_core::{
    Batch, Connection, Error, ErrorKind, RecordsConnection, Result, Row, Rows, Value,
};

use crate::table::Stored;

type Tables = BTreeMap<TableName, Arc<Stored>>;

pub(crate) struct Store {
    /// The committed tables, and whether a writer is at work.
    state: Mutex<(Tables, bool)>,
    free: Condvar,
    lock_timeout: Duration,
}

impl Store {
    pub(crate) fn new(lock_timeout: Option<Duration>) -> Self {
        let lock_timeout = lock_timeout.unwrap_or(Duration::from_secs(30));
        Self { state: Mutex::default(), free: Condvar::new(), lock_timeout }
    }

    fn lock(&self) -> MutexGuard<'_, (Tables, bool)> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct Session {
    store: Arc<Store>,
    tables: Tables,
    savepoints: Vec<Tables>,
    writer: bool,
}

impl Session {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, tables: Tables::new(), savepoints: Vec::new(), writer: false }
    }

    fn end(&mut self, keep: bool) {
        let tables = std::mem::take(&mut self.tables);
        self.savepoints.clear();
        if std::mem::take(&mut self.writer) {
            let mut state = self.store.lock();
            *state = (if keep { tables } else { std::mem::take(&mut state.0) }, false);
            self.store.free.notify_one();
        }
    }

    fn table(&mut self, access: &Access) -> Result<&mut Arc<Stored>> {
        let name = &access.table.name;
        self.tables
            .get_mut(name)
            .ok_or_else(|| Error::new(ErrorKind::Mapping, format!("table {name} does not exist")))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end(false);
    }
}

impl Connection for Session {
    fn begin(&mut self, request: &Begin) -> Result<()> {
        let wait = request.timeout.unwrap_or(Duration::MAX).min(self.store.lock_timeout);
        let busy = |(_, writing): &mut (Tables, bool)| *writing && !request.read_only;
        let waited = self.store.free.wait_timeout_while(self.store.lock(), wait, busy);
        let (mut state, waited) = waited.unwrap_or_else(PoisonError::into_inner);
        if waited.timed_out() {
            return Err(Error::new(ErrorKind::Timeout, "another transaction is writing"));
        }
        (self.tables, self.writer) = (state.0.clone(), !request.read_only);
        state.1 |= self.writer;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.end(true);
        Ok(())
    }

    fn rollback(&mut self) -> Result<()> {
        self.end(false);
        Ok(())
    }

    fn savepoint(&mut self, _: u32) -> Result<()> {
        self.savepoints.push(self.tables.clone());
        Ok(())
    }

    fn release_savepoint(&mut self, _: u32) -> Result<()> {
        self.savepoints.pop();
        Ok(())
    }

    fn rollback_to_savepoint(&mut self, _: u32) -> Result<()> {
        self.tables = self.savepoints.pop().unwrap_or_default();
        Ok(())
    }

    fn tables(&mut self) -> Result<Vec<TableName>> {
        Ok(self.store.lock().0.keys().cloned().collect())
    }

    fn describe(&mut self, table: &TableName) -> Result<Option<Table>> {
        Ok(self.store.lock().0.get(table).map(|stored| stored.definition.clone()))
    }

    fn alter(&mut self, changes: &[Change]) -> Result<()> {
        self.begin(&Begin::default())?;
        let outcome = changes.iter().try_for_each(|change| {
            let name = &change.table.name;
            let old = self.tables.remove(if let Action::RenameTable(from) = &change.action {
                from
            } else {
                name
            });
            if change.action != Action::DropTable {
                self.tables
                    .insert(name.clone(), Arc::new(Stored::changed(old.as_deref(), change)?));
            }
            Ok(())
        });
        self.end(outcome.is_ok());
        outcome
    }
}

fn give<'a>(
    found: impl Iterator<Item = &'a Vec<Value>>,
    columns: &[usize],
    rows: &mut Rows<'_>,
) -> Result<()> {
    for row in found {
        if !rows.push_row(columns.iter().map(|at| row[*at].as_ref()))? {
            break;
        }
    }
    Ok(())
}

fn fill(row: &mut [Value], columns: &[usize], given: Row<'_>) {
    columns.iter().zip(given.values()).for_each(|(at, value)| row[*at] = value.to_value());
}

impl RecordsConnection for Session {
    fn scan(&mut self, access: &Access, rows: &mut Rows<'_>) -> Result<()> {
        let table = self.table(access)?;
        give(table.rows.values(), &table.positions(access, &access.columns)?, rows)
    }

    fn lookup(&mut self, access: &Access, keys: &Batch, rows: &mut Rows<'_>) -> Result<()> {
        let (table, keys) = (self.table(access)?, keys.rows().map(Row::to_values));
        let (columns, by) =
            (table.positions(access, &access.columns)?, table.positions(access, &access.by)?);
        if access.key().map(|column| &column.name).eq(&table.definition.primary_key) {
            return give(keys.filter_map(|key| table.rows.get(&key)), &columns, rows);
        }
        let keys: HashSet<_> = keys.collect();
        let wanted = |row: &&Vec<Value>| {
            keys.contains(&by.iter().map(|at| row[*at].clone()).collect::<Vec<_>>())
        };
        give(table.rows.values().filter(wanted), &columns, rows)
    }

    fn insert(&mut self, access: &Access, rows: &Batch) -> Result<()> {
        let table = Arc::make_mut(self.table(access)?);
        let (columns, blank) = (table.positions(access, &access.columns)?, table.blank_row()?);
        rows.rows().try_for_each(|given| {
            let mut row = blank.clone();
            fill(&mut row, &columns, given);
            table.put(row)
        })
    }

    fn update(&mut self, access: &Access, rows: &Batch) -> Result<()> {
        let table = Arc::make_mut(self.table(access)?);
        let columns = table.positions(access, &access.columns)?;
        for given in rows.rows() {
            if let Some(row) = table.rows.get_mut(&given.to_values()[columns.len()..]) {
                fill(row, &columns, given);
            }
        }
        Ok(())
    }

    fn delete(&mut self, access: &Access, keys: &Batch) -> Result<()> {
        let table = Arc::make_mut(self.table(access)?);
        keys.rows().for_each(|key| _ = table.rows.remove(&key.to_values()));
        Ok(())
    }

    fn highest(&mut self, access: &Access) -> Result<Option<i64>> {
        Ok(self.table(access)?.highest)
    }
}
