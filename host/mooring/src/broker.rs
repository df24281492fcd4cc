//! The broker: what an application opens once and shares.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use mooring_core::Capabilities;

use crate::backing::{Backed, Backing};
use crate::cache::Cache;
use crate::config::Config;
use crate::criteria::Persistent;
use crate::error::{Result, error};
use crate::map::class::ClassMap;
use crate::map::shape::{Event, Shape};
use crate::object::Storable;
use crate::object::record::Record;
use crate::persistence::Persistence;
use crate::pool::PoolStatistics;
use crate::registry::PluginInfo;
use crate::runtime::context::{Context, Shared};
use crate::runtime::hub::Hub;
use crate::runtime::settings::Settings;
use crate::runtime::store::Store;
use crate::value::Value;

static GLOBAL: OnceLock<Broker> = OnceLock::new();

/// Stores and loads objects on the mechanisms of one config. Its verbs are those of [`Persistence`].
///
/// Clones share its pools, and any thread may use it. A mechanism is loaded and connected when it is
/// first used.
///
/// ```
/// use mooring::prelude::*;
/// use mooring::{Config, MechanismConfig};
///
/// #[derive(Persistent)]
/// struct Boat {
///     #[mooring(key, generator = "identity")]
///     id: i64,
///     name: String,
/// }
///
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// // Most programs say `Broker::open("mooring.toml")`.
/// let memory = MechanismConfig::new("sqlite").option("path", ":memory:");
/// # /*
/// let config = Config::new();
/// # */
/// let broker = Broker::new(config.mechanism("main", memory))?;
/// broker.register::<Boat>()?.create_schema()?;
///
/// let mut boat = Boat { id: 0, name: "Tern".into() };
/// broker.save(&mut boat)?;
/// assert_eq!(broker.get::<Boat>(boat.id)?.map(|boat| boat.name), Some("Tern".into()));
/// # Ok::<(), mooring::Error>(())
/// ```
#[derive(Clone)]
pub struct Broker {
    pub(crate) hub: Hub,
}

impl Broker {
    /// Reads a config file and its maps.
    ///
    /// # Errors
    /// `Config` or `Mapping`, with the file and line.
    pub fn open(config_file: impl AsRef<Path>) -> Result<Self> {
        Self::new(Config::load(config_file)?)
    }

    /// A broker with these settings.
    ///
    /// # Errors
    /// `Config` or `Mapping`, with the file and line.
    pub fn new(config: Config) -> Result<Self> {
        let shared = Shared {
            settings: ArcSwap::from_pointee(Settings::new(config, None)?),
            reloading: Default::default(),
            shapes: Default::default(),
            ledger: Default::default(),
            cache: Default::default(),
            generators: Default::default(),
            rules: Default::default(),
        };
        Ok(Self { hub: Hub { shared: Arc::new(shared), route: None, stale: false, owner: None } })
    }

    /// Makes this the process-wide broker, which [`ActiveRecord`] uses.
    ///
    /// # Errors
    /// `Config` if there is one already.
    pub fn install(self) -> Result<&'static Self> {
        GLOBAL
            .set(self)
            .map_err(|_| error!(Config, "a process-wide broker is already installed"))?;
        Self::global()
    }

    /// The process-wide broker.
    ///
    /// # Errors
    /// `Config` if none is [installed](Self::install).
    pub fn global() -> Result<&'static Self> {
        GLOBAL.get().ok_or_else(|| {
            error!(Config, "no process-wide broker is installed; call `Broker::install` first")
        })
    }

    /// Makes a struct known, with those that it leads to, and checks it against its map. Using a
    /// struct does the same; this is for what needs all classes at once, such as making the schema.
    ///
    /// # Errors
    /// `Mapping` if a map contradicts it.
    pub fn register<T: Persistent>(&self) -> Result<&Self> {
        let shape = T::static_shape();
        self.hub.call(Some(shape), |context| context.plans.typed(shape).map(|_| self))
    }

    /// Adds a key generator, which a map's `generator` can name. It is asked once for each new object.
    pub fn register_generator(
        &self,
        name: &str,
        generator: impl Fn(&ClassMap) -> Result<Value> + Send + Sync + 'static,
    ) -> &Self {
        self.hub.shared.generators.write().insert(name.into(), Arc::new(generator));
        self
    }

    /// Adds rules for a class and its subclasses, as [`Rules`](crate::Rules) does for a struct. They
    /// see each object as a record, which they may change before an insert or update.
    pub fn register_rules(
        &self,
        class: &str,
        rules: impl Fn(Event, &mut Record) -> Result<()> + Send + Sync + 'static,
    ) -> &Self {
        self.hub.shared.rules.write().push((class.into(), Arc::new(rules)));
        self
    }

    /// The same broker with every class, and raw SQL, sent to one mechanism.
    ///
    /// # Errors
    /// `Config` if there is no such mechanism.
    pub fn on(&self, mechanism: &str) -> Result<Self> {
        self.hub.shared.settings.load().config.position(mechanism)?;
        Ok(Self { hub: Hub { route: Some(mechanism.into()), ..self.hub.clone() } })
    }

    /// The same broker, whose reads outside transactions may go to a mechanism's read replicas, and
    /// so may lag behind the last commit.
    #[must_use]
    pub fn allow_stale(&self) -> Self {
        Self { hub: Hub { stale: true, ..self.hub.clone() } }
    }

    /// The same broker, for the owner of [offline locks](crate::OfflineLock) with this name. Its
    /// transactions, units of work and commands act for that owner too.
    ///
    /// # Errors
    /// `InvalidValue` unless the name has 1 to 100 characters, with no space at its end.
    pub fn acting_as(&self, owner: &str) -> Result<Self> {
        // Some engines' keys ignore spaces at the end.
        if !(1..=100).contains(&owner.chars().count())
            || owner.ends_with(' ')
            || owner.contains('\0')
        {
            let rule = "must have 1 to 100 characters, without NUL or a space at the end";
            return Err(error!(InvalidValue, "the name of a lock's owner {rule}"));
        }
        Ok(Self { hub: Hub { owner: Some(owner.into()), ..self.hub.clone() } })
    }

    /// Keeps the objects of classes with a `cache` setting here, in place of in memory.
    pub fn use_cache(&self, cache: impl Cache) -> &Self {
        self.hub.shared.cache.external.store(Some(Arc::new(Box::new(cache))));
        self
    }

    /// Has every cached object read anew, as after a change by another program.
    pub fn clear_cache(&self) {
        self.hub.shared.settings.load().stores.iter().for_each(|store| store.watches.forget_all());
    }

    /// Its current settings.
    pub fn config(&self) -> Config {
        self.hub.shared.settings.load().config.clone()
    }

    /// The map of a class.
    ///
    /// # Errors
    /// `Mapping` if the class is unknown or its map is wrong.
    pub fn class(&self, name: &str) -> Result<ClassMap> {
        self.hub.call(None, |context| context.model().class(name).cloned())
    }

    /// The maps of all classes that the maps files describe or the program has used, each after the
    /// one that it extends.
    ///
    /// # Errors
    /// `Mapping` if any is wrong.
    pub fn classes(&self) -> Result<Vec<ClassMap>> {
        self.hub.call(None, |context| match context.model().problems.first() {
            Some((_, problem)) => Err(problem.clone()),
            None => Ok(context.model().public().cloned().collect()),
        })
    }

    /// The name of the default mechanism, or of the one that [`on`](Self::on) chose. The calls that
    /// follow are about that one.
    ///
    /// # Errors
    /// `Config` if a reload has removed it.
    pub fn mechanism(&self) -> Result<String> {
        self.home(|store| Ok(store.name.to_string()))
    }

    /// The mechanism's plugin, which is loaded if it is not yet.
    ///
    /// # Errors
    /// `Plugin` or `Config`.
    pub fn plugin(&self) -> Result<PluginInfo> {
        self.home(|store| store.plugin().cloned())
    }

    /// What the mechanism's store can do. It connects to find out.
    ///
    /// # Errors
    /// As for any connection: `Config`, `ConnectionLost` or `Timeout`.
    pub fn capabilities(&self) -> Result<Capabilities> {
        self.hub.call(None, |context| {
            context.reading(self.hub.home(context.settings)?, |engine| {
                Ok(engine.connection.session.capabilities().clone())
            })
        })
    }

    /// Checks that the mechanism answers, and gives the product and version that did.
    ///
    /// # Errors
    /// As for any connection: `Config`, `ConnectionLost` or `Timeout`.
    pub fn ping(&self) -> Result<String> {
        let ping = |session: &mut mooring_core::internal::Session| {
            session.ping().and_then(|()| session.server())
        };
        self.hub.call(None, |context| {
            context.reading(self.hub.home(context.settings)?, |engine| {
                ping(&mut engine.connection.session)
            })
        })
    }

    /// What the mechanism's pool is doing; after [`allow_stale`](Self::allow_stale), that of its
    /// replicas.
    ///
    /// # Errors
    /// `Config` if a reload has removed the mechanism.
    pub fn statistics(&self) -> Result<PoolStatistics> {
        self.home(|store| Ok(store.pool(self.hub.stale).statistics()))
    }

    fn home<R>(&self, ask: impl FnOnce(&Store) -> Result<R>) -> Result<R> {
        let settings = self.hub.shared.settings.load();
        ask(&settings.stores[self.hub.home(&settings)?])
    }
}

impl std::fmt::Debug for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Broker")
            .field("config", &self.config())
            .field("on", &self.hub.route)
            .finish()
    }
}

impl Backing for Broker {
    fn hub(&self) -> &Hub {
        &self.hub
    }

    #[inline]
    fn run(
        &self,
        shape: Option<&'static Shape>,
        job: &mut dyn FnMut(&mut Context<'_>) -> Result<()>,
    ) -> Result<()> {
        self.hub.call(shape, job)
    }

    fn is_detached(&self) -> bool {
        true
    }
}

impl Persistence for Broker {
    #[inline]
    fn backed(&self) -> Backed<'_> {
        Backed(self)
    }
}

/// The verbs as methods of the objects, for a program that has [installed](Broker::install) a
/// process-wide broker: `invoice.save()`.
///
/// # Errors
/// Those of [`Persistence`], and `Config` if no broker is installed.
pub trait ActiveRecord: Storable {
    /// See [`Persistence::save`].
    fn save(&mut self) -> Result<()> {
        Persistence::save(Broker::global()?, self)
    }

    /// See [`Persistence::insert`].
    fn insert(&mut self) -> Result<()> {
        Persistence::insert(Broker::global()?, self)
    }

    /// See [`Persistence::update`].
    fn update(&mut self) -> Result<()> {
        Persistence::update(Broker::global()?, self)
    }

    /// See [`Persistence::delete`].
    fn delete(&self) -> Result<()> {
        Persistence::delete(Broker::global()?, self)
    }

    /// See [`Persistence::refresh`].
    fn refresh(&mut self) -> Result<()> {
        Persistence::refresh(Broker::global()?, self)
    }
}

impl<T: Storable> ActiveRecord for T {}
