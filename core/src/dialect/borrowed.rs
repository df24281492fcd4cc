//! What a dialect tells a plugin that borrows it, and that knows nothing of the engine itself.

use serde::{Deserialize, Serialize};

use super::{Dialect, Operand, quoted_list};
use crate::capability::Capabilities;
use crate::error::{Error, ErrorKind, Result};
use crate::request::{Begin, Call, Direction, Insert, Isolation};

/// The rows of one statement, with each value as text or NULL.
pub type Reply = Vec<Vec<Option<String>>>;

/// The next step of a clause that must consult the server. The borrower asks the clause again with
/// each reply added to the earlier ones, so a dialect keeps no state.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Inquiry<T> {
    /// Run this statement with these text parameters.
    Ask(String, Vec<String>),
    /// The clause's answer.
    Done(T),
}

/// Runs a statement with text parameters on the server.
pub type Ask<'a> = dyn FnMut(&str, &[&str]) -> Result<Reply> + 'a;

impl<T> Inquiry<T> {
    /// Runs `work` against the replies so far, until it asks for one more. So the code that a plugin
    /// runs on its own connection serves a borrower too. Given the same replies, `work` must ask the
    /// same questions, and it must stop at the first that fails.
    pub fn replay(replies: &[Reply], work: impl FnOnce(&mut Ask<'_>) -> Result<T>) -> Result<Self> {
        let (mut replies, mut question) = (replies.iter(), None);
        let outcome = work(&mut |sql, parameters| {
            replies.next().cloned().ok_or_else(|| {
                let parameters = parameters.iter().map(|&text| text.into()).collect();
                question.get_or_insert(Self::Ask(sql.into(), parameters));
                Error::new(ErrorKind::Plugin, "the server is yet to be asked")
            })
        });
        question.map_or_else(|| outcome.map(Self::Done), Ok)
    }
}

/// What an attribute of a connection string must say, for the engine's usual drivers to give the
/// same answers.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DriverFlags {
    /// The attribute's name, and then its other spellings.
    pub names: Vec<String>,
    /// The bits to turn on.
    pub on: u64,
    /// The bits to turn off.
    pub off: u64,
    /// The whole value, in place of bits and of any that is given.
    pub value: Option<String>,
}

impl DriverFlags {
    /// Turns these bits of the attribute on and off.
    pub fn new(names: &[&str], on: u64, off: u64) -> Self {
        Self { names: names.iter().map(|name| (*name).into()).collect(), on, off, value: None }
    }

    /// Gives the attribute this value.
    pub fn fixed(names: &[&str], value: &str) -> Self {
        Self { value: Some(value.into()), ..Self::new(names, 0, 0) }
    }
}

/// What is known of a server once its session is set up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ServerFacts {
    /// Its version, which the borrower shows and hands back.
    pub version: String,
    /// What it can do through the dialect's clauses.
    pub capabilities: Capabilities,
    /// The size of the largest request that it takes, in bytes.
    pub request_bytes: Option<u64>,
    /// What stands before a query to get its plan.
    pub explain: Option<String>,
    /// A query that waits briefly for the schema lock and gives 1 if it got it or 0 if not; and the
    /// statement that frees it.
    pub schema_lock: Option<(String, String)>,
    /// Whether a rollback undoes changes to the schema.
    pub transactional_ddl: bool,
}

/// What is done with a savepoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavepointStep {
    /// It is set.
    Set,
    /// It is forgotten.
    Release,
    /// The work since is undone.
    RollBack,
}

/// What a query's text holds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Outline {
    /// If it has several statements: each, and how many parameters it takes.
    pub statements: Vec<(String, usize)>,
    /// The positions of the parameters that are stored, and not only compared.
    pub stored: Vec<usize>,
    /// The first word of a statement that would end an open transaction.
    pub ends_transaction: Option<String>,
}

/// The text of an insert: `head`, then `row` for each row with commas between, then `tail`.
///
/// Generated keys are the statement's result, or that of `key_query`. A dialect allows several
/// such rows only if the engine numbers them upwards in their order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct InsertSql {
    /// What comes before the rows.
    pub head: String,
    /// One row, with a `?` for each column.
    pub row: String,
    /// What comes after the rows.
    pub tail: String,
    /// The most rows in one statement.
    pub most_rows: usize,
    /// A query for the key that the session's last statement generated.
    pub key_query: Option<String>,
}

impl InsertSql {
    /// `INSERT INTO … VALUES` for one row at a time, with no regard for keys.
    pub fn plain<D: Dialect + ?Sized>(dialect: &D, insert: &Insert) -> Result<Self> {
        let names = quoted_list(dialect, insert.columns.iter().map(|column| &column.name))?;
        let places = insert.columns.iter().cloned().map(|column| Operand::parameter("?", column));
        let places = places.map(|place| dialect.parameter(&place)).collect::<Result<Vec<_>>>()?;
        Ok(Self {
            head: format!("INSERT INTO {} ({names}) VALUES ", dialect.table(&insert.table)?),
            row: format!("({})", places.join(", ")),
            most_rows: 1,
            ..Self::default()
        })
    }
}

/// What an engine's error means.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Diagnosis {
    kind: u32,
    /// The engine's own code and message, where the driver's are not just those.
    pub report: Option<(String, String)>,
}

impl Diagnosis {
    /// An error of this kind.
    pub fn new(kind: ErrorKind) -> Self {
        Self { kind: kind as u32, report: None }
    }

    /// Its portable kind.
    pub fn kind(&self) -> ErrorKind {
        ErrorKind::from_code(self.kind)
    }
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(Error::new(ErrorKind::Unsupported, format!("this dialect has no SQL to {what}")))
}

pub(super) fn begin(request: Begin) -> Vec<String> {
    let level = match request.isolation {
        Isolation::ReadCommitted if !request.snapshot => return Vec::new(),
        Isolation::RepeatableRead if !request.snapshot => "REPEATABLE READ",
        _ => "SERIALIZABLE",
    };
    vec![format!("SET TRANSACTION ISOLATION LEVEL {level}")]
}

pub(super) fn insert<D: Dialect + ?Sized>(dialect: &D, insert: &Insert) -> Result<InsertSql> {
    if insert.columns.iter().any(|column| column.identity) {
        return unsupported("move an identity column on past given keys");
    }
    let mut sql = InsertSql::plain(dialect, insert)?;
    if insert.columns.is_empty() {
        sql.head = format!("INSERT INTO {} ", dialect.table(&insert.table)?);
        sql.row = "DEFAULT VALUES".into();
    }
    if let Some(key) = &insert.generated {
        sql.head = format!("SELECT {} FROM FINAL TABLE ({}", dialect.quote(&key.name)?, sql.head);
        sql.tail = ")".into();
    }
    Ok(sql)
}

pub(super) fn call<D: Dialect + ?Sized>(
    dialect: &D,
    call: &Call,
) -> Result<Vec<(String, Vec<usize>)>> {
    if call.arguments.iter().any(|(direction, _)| *direction != Direction::In) {
        return unsupported("read the arguments that a procedure gives back");
    }
    let count = call.arguments.len();
    let sql = format!("CALL {}({})", dialect.table(&call.procedure)?, vec!["?"; count].join(", "));
    Ok(vec![(sql, (0..count).collect())])
}
