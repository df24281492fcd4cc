//! ABI 1: everything that crosses between a host and a plugin. Plugin authors never need it.
//!
//! **Nothing here may change.** `abi_stable` refuses an old plugin as soon as the host has one
//! more field or method, and it compares the names of types and fields too. The ABI grows through
//! data: a new [`Clause`], [`Operation`], [`Task`] or [`Capability`] number, a new field with a
//! default in a JSON request, or a new `extension` name. To each of these, an older plugin answers
//! `RNone`, "not known to me", and the host falls back to its default.

// The derives of `abi_stable` write `unsafe`, undocumented items and nested impls.
#![allow(unsafe_code, missing_docs, non_local_definitions, unreachable_pub)]
#![allow(clippy::undocumented_unsafe_blocks, clippy::expect_used, clippy::unwrap_used)]

use abi_stable::library::RootModule;
use abi_stable::sabi_types::{RMut, VersionStrings};
use abi_stable::std_types::{RBox, ROption, RResult, RStr, RString};
use abi_stable::{StableAbi, declare_root_module_statics, package_version_strings, sabi_trait};

use crate::capability::Capability;
use crate::data::batch::Batch;

pub(crate) mod wire;

/// The version of this ABI, as it stands in the exported symbol `mooring_plugin_v1_<name>`.
pub const VERSION: u32 = 1;

/// An error on its way across. An empty text stands for none.
#[derive(StableAbi)]
#[repr(C)]
pub struct Fault {
    pub kind: u32,
    pub message: RString,
    pub subject: RString,
    pub engine_code: RString,
    pub engine_text: RString,
}

/// A JSON answer, or `RNone` for a request that the other side does not know.
pub type Answer = RResult<ROption<RString>, Fault>;

/// One question to a dialect. The numbers stand beside the methods of
/// [`Dialect`](crate::dialect::Dialect).
#[derive(Clone, Copy, Debug, PartialEq, Eq, StableAbi)]
#[repr(transparent)]
pub struct Clause(pub u32);

/// A call on a connection that carries no rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, StableAbi)]
#[repr(transparent)]
pub struct Operation(pub u32);

impl Operation {
    pub const BEGIN: Self = Self(1);
    pub const COMMIT: Self = Self(2);
    pub const ROLLBACK: Self = Self(3);
    pub const SAVEPOINT: Self = Self(4);
    pub const RELEASE_SAVEPOINT: Self = Self(5);
    pub const ROLLBACK_TO_SAVEPOINT: Self = Self(6);
    pub const PING: Self = Self(7);
    pub const IS_USABLE: Self = Self(8);
    pub const RESET: Self = Self(9);
    pub const SERVER: Self = Self(10);
    pub const TABLES: Self = Self(11);
    pub const DESCRIBE: Self = Self(12);
    pub const ALTER: Self = Self(13);
    pub const ALTER_SQL: Self = Self(14);
    pub const LOCK_SCHEMA: Self = Self(15);
    pub const UNLOCK_SCHEMA: Self = Self(16);
    pub const INFER: Self = Self(17);
}

/// What a prepared handle does with rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, StableAbi)]
#[repr(transparent)]
pub struct Task(pub u32);

impl Task {
    pub const QUERY: Self = Self(1);
    pub const EXPLAIN: Self = Self(2);
    pub const INSERT: Self = Self(3);
    pub const CALL: Self = Self(4);
    pub const SCAN: Self = Self(101);
    pub const LOOKUP: Self = Self(102);
    pub const ADD: Self = Self(103);
    pub const UPDATE: Self = Self(104);
    pub const DELETE: Self = Self(105);
    pub const HIGHEST: Self = Self(106);
}

/// Where a plugin delivers results. Each method says whether more is wanted.
#[sabi_trait]
pub trait RowSink {
    fn start(&mut self, heading: RStr<'_>) -> bool;
    #[sabi(last_prefix_field)]
    fn rows(&mut self, rows: &Batch) -> bool;
}

/// The host's sink, lent for one call.
pub type Sink<'a> = RowSink_TO<'a, RMut<'a, ()>>;

/// An SQL dialect, clause by clause.
#[sabi_trait]
pub trait RelationalDatabase: Send + Sync {
    #[sabi(last_prefix_field)]
    fn clause(&self, clause: Clause, arguments: RStr<'_>) -> Answer;
}

pub type RelationalDatabaseBox = RelationalDatabase_TO<'static, RBox<()>>;

/// One connection, with either door.
#[sabi_trait]
pub trait Connection: Send {
    fn capability(&self, capability: Capability) -> ROption<u64>;
    fn relational_database(&self) -> ROption<RelationalDatabaseBox>;
    fn operate(&mut self, operation: Operation, request: RStr<'_>) -> Answer;
    fn prepare(&mut self, task: Task, request: RStr<'_>) -> RResult<ROption<u64>, Fault>;
    /// Runs a handle on `input`. Results pass through `buffer` to `sink`, a batch at a time.
    fn execute(
        &mut self,
        handle: u64,
        input: &Batch,
        buffer: &mut Batch,
        sink: Sink<'_>,
    ) -> RResult<u64, Fault>;
    fn release(&mut self, handle: u64);
    #[sabi(last_prefix_field)]
    fn extension(&mut self, name: RStr<'_>, request: RStr<'_>) -> Answer;
}

pub type ConnectionBox = Connection_TO<'static, RBox<()>>;

/// One configured store.
#[sabi_trait]
pub trait PersistenceMechanism: Send + Sync {
    fn capability(&self, capability: Capability) -> ROption<u64>;
    fn relational_database(&self) -> ROption<RelationalDatabaseBox>;
    fn connect(&self, request: RStr<'_>) -> RResult<ConnectionBox, Fault>;
    #[sabi(last_prefix_field)]
    fn extension(&self, name: RStr<'_>, request: RStr<'_>) -> Answer;
}

pub type PersistenceMechanismBox = PersistenceMechanism_TO<'static, RBox<()>>;

/// What a plugin may ask of its host.
#[sabi_trait]
pub trait Host: Send + Sync {
    fn log(&self, level: u32, message: RStr<'_>);
    fn relational_database(&self, plugin: RStr<'_>) -> RResult<RelationalDatabaseBox, Fault>;
    #[sabi(last_prefix_field)]
    fn extension(&self, name: RStr<'_>, request: RStr<'_>) -> Answer;
}

pub type HostBox = Host_TO<'static, RBox<()>>;

/// The root of a plugin.
#[derive(StableAbi)]
#[repr(C)]
#[sabi(kind(Prefix(prefix_ref = PluginRef)), missing_field(panic))]
pub struct Plugin {
    pub plugin_name: RStr<'static>,
    pub plugin_version: RStr<'static>,
    pub open:
        extern "C" fn(request: RStr<'_>, host: HostBox) -> RResult<PersistenceMechanismBox, Fault>,
    pub relational_database: extern "C" fn() -> ROption<RelationalDatabaseBox>,
    #[sabi(last_prefix_field)]
    pub extension: extern "C" fn(name: RStr<'_>, request: RStr<'_>) -> Answer,
}

impl RootModule for PluginRef {
    declare_root_module_statics! {PluginRef}
    const BASE_NAME: &'static str = "mooring_plugin";
    const NAME: &'static str = "mooring_plugin";
    const VERSION_STRINGS: VersionStrings = package_version_strings!();
}
