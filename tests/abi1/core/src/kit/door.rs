//! Serves the ABI's connection from a plugin's safe one.

use abi_stable::sabi_trait::TD_Opaque;
use abi_stable::std_types::{ROption, RResult, RStr};

use super::connection::{Connection, RecordsConnection, SqlConnection};
use super::rows::Rows;
use crate::abi::wire::{self, Guarded, decode, known};
use crate::abi::{
    self, Answer, ConnectionBox, Fault, Operation, RelationalDatabaseBox, Sink, Task,
};
use crate::capability::Capability;
use crate::data::batch::Batch;
use crate::data::types::Type;
use crate::data::value::ValueRef;
use crate::dialect::Exported;
use crate::error::{Error, ErrorKind, Result};
use crate::request::{Access, Call, Insert, Query};
use crate::schema::{Change, Column};

/// An open connection with one of the two doors.
pub struct Door(pub(crate) ConnectionBox);

impl Door {
    /// A connection that runs SQL.
    pub fn sql(connection: impl SqlConnection) -> Self {
        Self::new(Sql(connection))
    }

    /// A connection that stores rows.
    pub fn records(connection: impl RecordsConnection) -> Self {
        Self::new(Records(connection))
    }

    fn new<D: Tasks>(door: D) -> Self {
        let served = Served(Guarded::new(State { door, handles: Vec::new() }));
        // Their calls in the ABI cannot report a panic, so the first try is made while connecting.
        drop(
            served
                .0
                .get()
                .map(|State { door, .. }| (door.connection().capabilities(), door.dialect())),
        );
        Self(ConnectionBox::from_value(served, TD_Opaque))
    }
}

/// The types of a handle's result.
type Types = Vec<Option<Type>>;

fn types<'a>(columns: impl IntoIterator<Item = &'a Column>) -> Types {
    columns.into_iter().map(|column| Some(column.ty)).collect()
}

/// What differs between the doors.
trait Tasks: Send + 'static {
    type Connection: Connection;
    type Prepared: Send;

    fn connection(&self) -> &Self::Connection;
    fn connection_mut(&mut self) -> &mut Self::Connection;
    fn dialect(&self) -> Option<RelationalDatabaseBox>;
    fn prepare(&mut self, task: Task, request: &str) -> Result<Option<(Types, Self::Prepared)>>;
    fn execute(
        &mut self,
        prepared: &mut Self::Prepared,
        input: &Batch,
        rows: &mut Rows<'_>,
    ) -> Result<u64>;
    fn release(&mut self, prepared: Self::Prepared);
}

struct Sql<C>(C);

enum SqlTask<S> {
    Query(Query, S),
    Explain(Query),
    Insert(Insert),
    Call(Call),
}

impl<C: SqlConnection> Tasks for Sql<C> {
    type Connection = C;
    type Prepared = SqlTask<C::Statement>;

    fn connection(&self) -> &C {
        &self.0
    }

    fn connection_mut(&mut self) -> &mut C {
        &mut self.0
    }

    fn dialect(&self) -> Option<RelationalDatabaseBox> {
        Some(Exported::boxed(self.0.dialect()))
    }

    fn prepare(&mut self, task: Task, request: &str) -> Result<Option<(Types, Self::Prepared)>> {
        Ok(Some(match task {
            Task::QUERY => {
                let query: Query = decode(request)?;
                let statement = self.0.prepare(&query)?;
                (types(&query.columns), SqlTask::Query(query, statement))
            }
            Task::INSERT => {
                let insert: Insert = decode(request)?;
                (types(&insert.generated), SqlTask::Insert(insert))
            }
            Task::EXPLAIN => (Types::new(), SqlTask::Explain(decode(request)?)),
            Task::CALL => (Types::new(), SqlTask::Call(decode(request)?)),
            _ => return Ok(None),
        }))
    }

    #[inline]
    fn execute(
        &mut self,
        prepared: &mut Self::Prepared,
        input: &Batch,
        rows: &mut Rows<'_>,
    ) -> Result<u64> {
        match prepared {
            SqlTask::Query(query, statement) => {
                self.0.execute(query, statement, input.row(0), rows)
            }
            SqlTask::Insert(insert) => self.0.insert(insert, input, rows),
            SqlTask::Explain(query) => self.0.explain(query, input.row(0), rows).map(|()| 0),
            SqlTask::Call(call) => self.0.call(call, input.row(0), rows).map(|()| 0),
        }
    }

    fn release(&mut self, prepared: Self::Prepared) {
        if let SqlTask::Query(_, statement) = prepared {
            self.0.close(statement);
        }
    }
}

struct Records<C>(C);

impl<C: RecordsConnection> Tasks for Records<C> {
    type Connection = C;
    type Prepared = (Task, Access);

    fn connection(&self) -> &C {
        &self.0
    }

    fn connection_mut(&mut self) -> &mut C {
        &mut self.0
    }

    fn dialect(&self) -> Option<RelationalDatabaseBox> {
        None
    }

    fn prepare(&mut self, task: Task, request: &str) -> Result<Option<(Types, Self::Prepared)>> {
        if !(Task::SCAN.0..=Task::HIGHEST.0).contains(&task.0) {
            return Ok(None);
        }
        let access: Access = decode(request)?;
        let types =
            if task == Task::HIGHEST { vec![Some(Type::Int64)] } else { types(access.selected()) };
        Ok(Some((types, (task, access))))
    }

    fn execute(
        &mut self,
        (task, access): &mut Self::Prepared,
        input: &Batch,
        rows: &mut Rows<'_>,
    ) -> Result<u64> {
        match *task {
            Task::SCAN => self.0.scan(access, rows)?,
            Task::LOOKUP => self.0.lookup(access, input, rows)?,
            Task::ADD => self.0.insert(access, input)?,
            Task::UPDATE => self.0.update(access, input)?,
            Task::DELETE => self.0.delete(access, input)?,
            _ => drop(
                rows.push_row([self.0.highest(access)?.map_or(ValueRef::Null, ValueRef::Int)])?,
            ),
        }
        Ok(0)
    }

    fn release(&mut self, _: Self::Prepared) {}
}

struct State<D: Tasks> {
    // Statements are dropped before their connection.
    handles: Vec<Option<(Types, D::Prepared)>>,
    door: D,
}

struct Served<D: Tasks>(Guarded<State<D>>);

fn operate(
    connection: &mut impl Connection,
    operation: Operation,
    request: &str,
) -> Result<Option<String>> {
    match operation {
        Operation::BEGIN => known(&connection.begin(&decode(request)?)?),
        Operation::COMMIT => known(&connection.commit()?),
        Operation::ROLLBACK => known(&connection.rollback()?),
        Operation::SAVEPOINT => known(&connection.savepoint(decode(request)?)?),
        Operation::RELEASE_SAVEPOINT => known(&connection.release_savepoint(decode(request)?)?),
        Operation::ROLLBACK_TO_SAVEPOINT => {
            known(&connection.rollback_to_savepoint(decode(request)?)?)
        }
        Operation::PING => known(&connection.ping()?),
        Operation::IS_USABLE => known(&connection.is_usable()),
        Operation::RESET => known(&connection.reset()?),
        Operation::SERVER => known(&connection.server()),
        Operation::TABLES => known(&connection.tables()?),
        Operation::DESCRIBE => known(&connection.describe(&decode(request)?)?),
        Operation::INFER => known(&connection.infer(&decode(request)?)?),
        Operation::ALTER => known(&connection.alter(&decode::<Vec<Change>>(request)?)?),
        Operation::ALTER_SQL => known(&connection.alter_sql(&decode::<Vec<Change>>(request)?)?),
        Operation::LOCK_SCHEMA => known(&connection.lock_schema()?),
        Operation::UNLOCK_SCHEMA => known(&connection.unlock_schema()?),
        _ => Ok(None),
    }
}

impl<D: Tasks> abi::Connection for Served<D> {
    fn capability(&self, capability: Capability) -> ROption<u64> {
        // A connection that states its own capabilities answers for all: what it leaves out is off.
        let ask =
            || Ok(self.0.get()?.door.connection().capabilities().map(|all| all.limit(capability)));
        wire::guard(ask).ok().flatten().into()
    }

    fn relational_database(&self) -> ROption<RelationalDatabaseBox> {
        wire::guard(|| Ok(self.0.get()?.door.dialect())).ok().flatten().into()
    }

    fn operate(&mut self, operation: Operation, request: RStr<'_>) -> Answer {
        wire::answer(
            self.0.with(|state| operate(state.door.connection_mut(), operation, request.as_str())),
        )
    }

    fn prepare(&mut self, task: Task, request: RStr<'_>) -> RResult<ROption<u64>, Fault> {
        wire::send(self.0.with(|State { door, handles }| {
            let Some(prepared) = door.prepare(task, request.as_str())? else {
                return Ok(ROption::RNone);
            };
            let handle = handles.iter().position(Option::is_none).unwrap_or(handles.len());
            match handles.get_mut(handle) {
                Some(free) => *free = Some(prepared),
                None => handles.push(Some(prepared)),
            }
            Ok(ROption::RSome(handle as u64))
        }))
    }

    fn execute(
        &mut self,
        handle: u64,
        input: &Batch,
        buffer: &mut Batch,
        mut sink: Sink<'_>,
    ) -> RResult<u64, Fault> {
        wire::send(self.0.with(|State { door, handles }| {
            let Some(Some((types, prepared))) = handles.get_mut(handle as usize) else {
                return Err(Error::new(
                    ErrorKind::Plugin,
                    format!("statement {handle} is not prepared"),
                ));
            };
            let mut rows = Rows::new(types, buffer, &mut sink);
            let count = door.execute(prepared, input, &mut rows)?;
            rows.flush();
            Ok(count)
        }))
    }

    fn release(&mut self, handle: u64) {
        // A panic here closes the connection, and the next call reports it.
        let _ = self.0.with(|State { door, handles }| {
            if let Some((_, prepared)) = handles.get_mut(handle as usize).and_then(Option::take) {
                door.release(prepared);
            }
            Ok(())
        });
    }

    fn extension(&mut self, name: RStr<'_>, request: RStr<'_>) -> Answer {
        wire::answer(
            self.0.with(|state| {
                state.door.connection_mut().extension(name.as_str(), request.as_str())
            }),
        )
    }
}
