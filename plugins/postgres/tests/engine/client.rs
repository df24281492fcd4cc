//! The little of a host that these tests need.

use std::path::Path;
use std::sync::Arc;

use mooring_core::abi::Task;
use mooring_core::dialect::{Dialect, Operand};
use mooring_core::internal::{HostServices, LoadedPlugin, Receiver, Session};
use mooring_core::request::{Connect, Heading, Insert, Query};
use mooring_core::schema::{Column, Table, TableName};
use mooring_core::{Batch, Level, Result, Type, Value};
use serde_json::{Value as Json, json};

struct Host;

impl HostServices for Host {
    fn log(&self, _: Level, _: &str) {}

    fn plugin(&self, _: &str) -> Result<LoadedPlugin> {
        LoadedPlugin::new(&mooring_postgres::PLUGIN)
    }
}

/// Results as text: commas between values, `[…]` for a heading, `!` for an invalid value.
#[derive(Default)]
pub(crate) struct Lines(Vec<String>);

impl Receiver for Lines {
    fn start(&mut self, heading: Heading) -> Result<()> {
        let names: Vec<_> = heading.columns.into_iter().map(|(name, _)| name).collect();
        self.0.push(format!("[{}]", if heading.outputs { "out".into() } else { names.join(",") }));
        Ok(())
    }

    fn rows(&mut self, rows: &Batch) -> Result<bool> {
        for row in rows.rows() {
            let text = |at| row.try_get(at).map_or("!".into(), |value| value.to_string());
            self.0.push((0..row.len()).map(text).collect::<Vec<_>>().join(","));
        }
        Ok(true)
    }
}

pub(crate) fn batch(rows: &[Vec<Value>]) -> Batch {
    let mut batch = Batch::new(rows.first().map_or(0, Vec::len));
    rows.iter().for_each(|row| batch.push_row(row.iter().map(Value::as_ref)));
    batch
}

pub(crate) fn value(ty: Type, text: &str) -> Value {
    if text == "NULL" { Value::Null } else { ty.parse(text).unwrap() }
}

pub(crate) fn raw_query(sql: &str, values: &[Value]) -> Query {
    let column =
        |value: &Value| Column::new("", value.as_ref().natural_type().unwrap_or(Type::Text(None)));
    let mut query = Query::new(sql, values.iter().map(column).collect(), Vec::new());
    query.raw = true;
    query
}

pub(crate) struct Client {
    pub(crate) session: Session,
    pub(crate) dialect: Arc<dyn Dialect>,
}

impl Client {
    pub(crate) fn open(options: Json, request: &Connect) -> Result<Self> {
        let options = options.as_object().unwrap().clone();
        let session = Host.plugin("")?.open(options, Path::new("."), Host)?.connect(request)?;
        Ok(Self { dialect: Arc::clone(session.dialect().unwrap()), session })
    }

    pub(crate) fn to(url: &str) -> Self {
        Self::open(json!({ "url": url }), &Connect::default()).unwrap()
    }

    /// The rows, with `|` between them.
    pub(crate) fn execute(&mut self, handle: u64, input: &[Vec<Value>]) -> Result<String> {
        let mut lines = Lines::default();
        self.session.execute(handle, &batch(input), &mut lines)?;
        Ok(lines.0.join("|"))
    }

    pub(crate) fn query(&mut self, task: Task, query: &Query, values: &[Value]) -> Result<String> {
        let handle = self.session.prepare(task, query)?;
        let outcome = self.execute(handle, &[values.to_vec()]);
        self.session.release(handle);
        outcome
    }

    pub(crate) fn raw(&mut self, sql: &str, values: &[Value]) -> Result<String> {
        self.query(Task::QUERY, &raw_query(sql, values), values)
    }

    /// The keys, and the number of statements.
    pub(crate) fn insert(
        &mut self,
        insert: &Insert,
        rows: &[Vec<Value>],
    ) -> Result<(Vec<String>, u64)> {
        let (handle, mut keys) = (self.session.prepare(Task::INSERT, insert)?, Lines::default());
        let statements = self.session.execute(handle, &batch(rows), &mut keys)?;
        Ok((keys.0, statements))
    }

    pub(crate) fn table(&mut self, name: &str) -> Table {
        self.session.describe(&TableName::new(name)).unwrap().unwrap()
    }

    /// A column as the host gives it, for a map that asks for `ty`.
    pub(crate) fn column(&mut self, table: &str, name: &str, ty: &str) -> Operand {
        let mut column = self.table(table).column(name).unwrap().clone();
        (column.stored_as, column.ty) = (Some(column.ty), ty.parse().unwrap());
        Operand::column(format!("{table}.{name}"), column)
    }

    pub(crate) fn parameter(&self, number: usize, column: &Column) -> Operand {
        let bare = Operand::parameter(self.dialect.placeholder(number).unwrap(), column.clone());
        Operand::parameter(self.dialect.parameter(&bare).unwrap(), column.clone())
    }
}
