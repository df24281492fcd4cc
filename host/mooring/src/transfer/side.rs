//! One mechanism of a transfer, with every class sent to it, under settings that do not change.

use std::sync::Arc;

use mooring_core::request::Begin;
use mooring_core::schema::Table;
use mooring_core::{Batch, Capability};

use super::rowset::Rowset;
use crate::broker::Broker;
use crate::engine::catalog::missing_table;
use crate::error::{Result, error};
use crate::map::class::Part;
use crate::map::model::Model;
use crate::plan::Plans;
use crate::plan::statement::{Expr, Parameters, Scope, Select};
use crate::runtime::context::Context;
use crate::runtime::settings::Settings;
use crate::runtime::store::Store;
use crate::runtime::work::TransactionState;
use crate::value::{Value, ValueRef, shown};

pub(super) struct Side {
    pub(super) broker: Broker,
    settings: Arc<Settings>,
    plans: Arc<Plans>,
    pub(super) position: usize,
}

/// What a mechanism has for a class.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Presence {
    Table,
    View,
    Missing,
}

impl Side {
    pub(super) fn new(broker: &Broker, mechanism: &str) -> Result<Self> {
        let broker = broker.on(mechanism)?;
        if broker.classes()?.is_empty() {
            return Err(error!(
                Mapping,
                "no class is mapped for \"{mechanism}\"; `mooring maps reverse` writes the maps of an existing database"
            ));
        }
        let shared = &broker.hub.shared;
        let settings = shared.settings.load_full();
        let plans = settings
            .with_plans(&shared.shapes, Some(mechanism), None, |all| Ok(Arc::clone(all)))?;
        Ok(Self { position: settings.config.position(mechanism)?, broker, settings, plans })
    }

    pub(super) fn model(&self) -> &Model {
        &self.plans.model
    }

    pub(super) fn store(&self) -> &Store {
        &self.settings.stores[self.position]
    }

    pub(super) fn name(&self) -> &str {
        &self.store().name
    }

    /// The plugin and its options, with each file or folder that exists spelled in one way.
    pub(super) fn address(&self) -> Result<(String, serde_json::Map<String, serde_json::Value>)> {
        let config = &self.store().config;
        let mut options = config.options()?;
        for value in options.values_mut() {
            let path = value.as_str().map(|text| self.settings.config.folder.join(text));
            if let Some(path) = path.and_then(|path| path.canonicalize().ok()) {
                *value = path.to_string_lossy().into();
            }
        }
        Ok((config.plugin().to_owned(), options))
    }

    pub(super) fn run<R>(&self, job: impl FnOnce(&mut Context<'_>) -> Result<R>) -> Result<R> {
        self.run_on(|context, _| job(context))
    }

    /// The same for a job that hands the context what it has borrowed. Its second argument only
    /// tells the compiler that those borrows outlive the context.
    pub(super) fn run_on<'outer, R>(
        &self,
        job: impl for<'c> FnOnce(&mut Context<'c>, &'c &'outer ()) -> Result<R>,
    ) -> Result<R> {
        self.broker.hub.call_under(&self.settings, None, None, |outer| {
            job(
                &mut Context { plans: &self.plans, work: outer.work, tracker: None, ..*outer },
                &&(),
            )
        })
    }

    /// Runs a job whose reads all see one state of the store.
    pub(super) fn snapshot<R>(&self, job: impl FnOnce(&mut Context<'_>) -> Result<R>) -> Result<R> {
        self.run(|context| {
            let mut begin = Begin::default();
            (begin.read_only, begin.snapshot) = (true, true);
            context.work.transaction = Some(TransactionState::new(begin, false));
            job(context)
        })
    }

    pub(super) fn has(&self, capability: Capability) -> Result<bool> {
        self.run(|context| context.reading(self.position, |engine| Ok(engine.has(capability))))
    }

    /// The real table behind a part.
    pub(super) fn describe(&self, part: &Part) -> Result<Option<Table>> {
        let name = &self.model().tables[part.table].table.name;
        self.run(|context| {
            context.reading(self.position, |engine| engine.connection.session.describe(name))
        })
    }

    pub(super) fn presence(&self, set: &Rowset<'_>) -> Result<Presence> {
        Ok(match self.describe(&set.parts[0])? {
            Some(table) if table.view => Presence::View,
            Some(_) => Presence::Table,
            None => Presence::Missing,
        })
    }

    /// Fails for a missing table, unless the class need not be here: its map sends it to another
    /// mechanism, or Mooring does not make its table.
    pub(super) fn excuse(&self, home: &Broker, set: &Rowset<'_>) -> Result<()> {
        let default = self.settings.config.default_mechanism()?;
        let elsewhere = home
            .class(set.owner.name())
            .is_ok_and(|class| ![default, self.name()].contains(&class.mechanism()));
        if elsewhere || set.owner.read_only {
            return Ok(());
        }
        self.run(|context| {
            context.engine(self.position, |engine| {
                Err(missing_table(&mut engine.connection.session, &set.table(&set.parts[0])))
            })
        })
    }
}

pub(super) fn count(context: &mut Context<'_>, set: &Rowset<'_>) -> Result<u64> {
    let mut count = 0;
    context.read(&set.count()?, &mut |rows: &Batch| {
        if let ValueRef::Int(rows) = rows.row(0).try_get(0)? {
            count += rows.unsigned_abs();
        }
        Ok(true)
    })?;
    Ok(count)
}

/// Classes are read one by one, so a row of a shared table that is of none would be passed over.
pub(super) fn refuse_strays(context: &mut Context<'_>, set: &Rowset<'_>) -> Result<()> {
    let root = set.class().filter(|class| class.parent.is_none());
    let Some((root, (column, _))) =
        root.and_then(|root| Some((root, root.discriminator.as_ref()?)))
    else {
        return Ok(());
    };
    let known = set.model.family(root).filter_map(|class| class.discriminator.as_ref());
    let known = known.map(|(_, value)| Value::from(value.as_str())).collect();
    let (table, mut parameters) = (set.table(&set.parts[0]), Parameters::default());
    let filter = parameters.among(vec![Expr::Column(0, *column)], known).not();
    let columns: Vec<_> = table.key.iter().chain([column]).map(|at| (0, *at)).collect();
    let mut read = set.plain(Select::columns(Scope { filter, ..Scope::of(table, 0) }, columns));
    read.parameters = parameters;
    context.read(&read, &mut |rows| {
        rows.rows().next().map_or(Ok(true), |row| {
            let found = shown(row.get(row.len() - 1));
            let why = error!(InvalidData, "has the unknown discriminator {found}");
            Err(set.about_row(&set.key, row, why))
        })
    })
}
