//! A throwaway database, reached through the plugin's ABI and, as another program would, directly.

use mooring_core::abi::Task;
use mooring_core::dialect::{Comparison, Dialect, Operand};
use mooring_core::internal::{HostServices, LoadedMechanism, LoadedPlugin, Session};
use mooring_core::request::{Begin, Connect, Insert, Query};
use mooring_core::schema::{Action, Change, Column, Table, TableName};
use mooring_core::{Batch, Level, Result, Type, Value};
use serde_json::{Value as Json, json};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::TempDir;

struct Host;

impl HostServices for Host {
    fn log(&self, _: Level, _: &str) {}

    fn plugin(&self, _: &str) -> Result<LoadedPlugin> {
        LoadedPlugin::new(&mooring_sqlite::PLUGIN)
    }
}

pub(crate) fn mechanism(folder: &Path, options: Json) -> LoadedMechanism {
    let plugin = Host.plugin("sqlite").unwrap();
    plugin.open(options.as_object().unwrap().clone(), folder, Host).unwrap()
}

pub(crate) fn connect(mechanism: &LoadedMechanism, create: bool) -> Result<Client> {
    let mut request = Connect::default();
    request.create = create;
    mechanism.connect(&request).map(Client)
}

pub(crate) struct Database(pub(crate) TempDir);

impl Database {
    /// A file that another program made with this script; with an empty one, an empty file.
    pub(crate) fn new(script: &str) -> Self {
        let database = Self(TempDir::new().unwrap());
        database.other().execute_batch(script).unwrap();
        database
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.0.path().join("test.db")
    }

    /// A connection without Mooring's functions.
    pub(crate) fn other(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path()).unwrap()
    }

    /// One value, as the other program sees it.
    pub(crate) fn ask(&self, select: &str) -> String {
        let sql = format!("SELECT CAST(({select}) AS TEXT)");
        self.other().query_row(&sql, [], |row| row.get(0)).unwrap()
    }

    pub(crate) fn mechanism(&self) -> LoadedMechanism {
        mechanism(self.0.path(), json!({ "path": "test.db", "synchronous": "off" }))
    }

    pub(crate) fn client(&self) -> Client {
        connect(&self.mechanism(), true).unwrap()
    }
}

pub(crate) fn column(name: &str, ty: &str) -> Column {
    Column::new(name, ty.parse().unwrap())
}

/// The table `t`, with the generated key `id` before these columns.
pub(crate) fn table(columns: impl IntoIterator<Item = Column>) -> Table {
    let mut id = column("id", "int64");
    id.identity = true;
    let mut table = Table::new(TableName::new("t"), [id].into_iter().chain(columns).collect());
    table.primary_key = vec!["id".into()];
    table
}

pub(crate) struct Client(pub(crate) Session);

impl Client {
    pub(crate) fn dialect(&self) -> Arc<dyn Dialect> {
        Arc::clone(self.0.dialect().unwrap())
    }

    pub(crate) fn begin(&mut self) -> Result<()> {
        self.0.begin(&Begin::default())
    }

    pub(crate) fn alter(&mut self, table: &Table, action: Action) -> Result<()> {
        self.0.alter(&[Change::new(table.clone(), action)])
    }

    pub(crate) fn describe(&mut self, name: &str) -> Table {
        self.0.describe(&TableName::new(name)).unwrap().unwrap()
    }

    /// The column `v` of `t`, mapped as `ty`.
    pub(crate) fn v(&mut self, ty: &str) -> Operand {
        let mut column = self.describe("t").column("v").unwrap().clone();
        column.stored_as = Some(std::mem::replace(&mut column.ty, ty.parse().unwrap()));
        Operand::column("t.v", column)
    }

    /// Runs one prepared statement many times, and gives the result, which must not change.
    pub(crate) fn repeat(&mut self, sql: &str, times: usize) -> String {
        let query = Query::new(sql, Vec::new(), vec![column("v", "int64")]);
        let handle = self.0.prepare(Task::QUERY, &query).unwrap();
        let mut results = Vec::new();
        let mut keep = |rows: &Batch| {
            results.push(rows.row(0).get(0).to_string());
            Ok(true)
        };
        (0..times).for_each(|_| _ = self.0.execute(handle, &Batch::default(), &mut keep).unwrap());
        self.0.release(handle);
        results.dedup();
        results.join(", then ")
    }

    /// Runs a handle, and gives all values of its result with spaces between them.
    fn collect(&mut self, handle: u64, input: &Batch) -> Result<String> {
        let mut values = Vec::new();
        let outcome = self.0.execute(handle, input, &mut |batch: &Batch| {
            for row in batch.rows() {
                for index in 0..row.len() {
                    values.push(row.try_get(index)?.to_string());
                }
            }
            Ok(true)
        });
        self.0.release(handle);
        outcome.map(|_| values.join(" "))
    }

    pub(crate) fn run(&mut self, task: Task, query: &Query, values: &[&str]) -> Result<String> {
        let typed = query.parameters.iter().zip(values).map(|(it, text)| it.ty.parse(text));
        let values: Vec<Value> = typed.collect::<Result<_>>()?;
        let mut input = Batch::new(values.len());
        input.push_row(values.iter().map(Value::as_ref));
        let handle = self.0.prepare(task, query)?;
        self.collect(handle, &input)
    }

    pub(crate) fn raw(&mut self, sql: &str) -> Result<String> {
        let mut query = Query::new(sql, Vec::new(), Vec::new());
        query.raw = true;
        self.run(Task::QUERY, &query, &[])
    }

    pub(crate) fn select(&mut self, sql: &str, ty: &str) -> Result<String> {
        self.run(Task::QUERY, &Query::new(sql, Vec::new(), vec![column("", ty)]), &[])
    }

    /// Adds a row to `t` for each value of `v`, and gives their keys.
    pub(crate) fn insert(&mut self, v: &Operand, values: &[&str]) -> Result<String> {
        let mut insert = Insert::new(TableName::new("t"), vec![v.column.clone()]);
        insert.generated = Some(column("id", "int64"));
        let mut input = Batch::new(1);
        for text in values {
            input.push_row([v.column.ty.parse(text)?.as_ref()]);
        }
        let handle = self.0.prepare(Task::INSERT, &insert)?;
        self.collect(handle, &input)
    }

    pub(crate) fn parameter(&self, column: &Column) -> Operand {
        let sql = self.dialect().parameter(&Operand::parameter("?1", column.clone())).unwrap();
        Operand::parameter(sql, column.clone())
    }

    /// The keys of the rows of `t` that meet a condition, and whether an index finds them.
    fn find(&mut self, condition: &str, parameter: &Column, value: &str) -> (String, bool) {
        let sql = format!("SELECT id FROM t WHERE {condition} ORDER BY +id");
        let query = Query::new(sql, vec![parameter.clone()], vec![column("id", "int64")]);
        let plan = self.run(Task::EXPLAIN, &query, &[value]).unwrap();
        (self.run(Task::QUERY, &query, &[value]).unwrap(), plan.contains("SEARCH t "))
    }

    pub(crate) fn compare(&mut self, v: &Operand, how: Comparison, value: &str) -> (String, bool) {
        let condition = self.dialect().compare(v, how, &self.parameter(&v.column)).unwrap();
        self.find(&condition, &v.column, value)
    }

    /// As `compare` for equality, having checked that both kinds of list agree with it.
    pub(crate) fn equal(&mut self, v: &Operand, value: &str) -> (String, bool) {
        let found = self.compare(v, Comparison::Equal, value);
        let listed = self.dialect().in_list(v, &[self.parameter(&v.column).sql]).unwrap();
        assert_eq!(self.find(&listed, &v.column, value), found, "{listed}");
        let packed = self.dialect().in_packed_list(v, "?1").unwrap().unwrap();
        let list = Column::new("", Type::Text(None));
        assert_eq!(self.find(&packed, &list, &json!([value]).to_string()), found, "{packed}");
        found
    }

    /// The keys of `t` in the order of `v`, and whether an index gives that order.
    pub(crate) fn sorted(&mut self, v: &Operand) -> (String, bool) {
        let sql =
            format!("SELECT id FROM t ORDER BY {}, id", self.dialect().order(v, false).unwrap());
        let plan = self.raw(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
        (self.select(&sql, "int64").unwrap(), !plan.contains("TEMP B-TREE"))
    }
}
