//! What a case is given: brokers on the mechanism under test, with empty tables.

use std::cell::RefCell;

use mooring::{Broker, Capability, Config, ErrorKind, MechanismConfig, Persistent, Result};

/// How the name of each table starts, also of a link table.
const PREFIX: &str = "mooring_kit_";

pub(crate) struct Kit {
    config: Config,
    mechanism: String,
    /// Kept until the tables are dropped: a store in memory lives only as long as its broker.
    brokers: RefCell<Vec<Broker>>,
}

impl Kit {
    pub(crate) fn new(config: &Config, mechanism: &str) -> Self {
        Self {
            config: config.clone().with_default(mechanism),
            mechanism: mechanism.into(),
            brokers: RefCell::default(),
        }
    }

    /// A broker with an empty table for a struct, and for each that it leads to.
    pub(crate) fn open<T: Persistent>(&self) -> Result<Broker> {
        self.open_with("", |mechanism| mechanism, |broker| broker.register::<T>())
    }

    /// A broker with an empty table for each class of a maps file.
    pub(crate) fn open_maps(&self, maps: &str) -> Result<Broker> {
        self.open_with(maps, |mechanism| mechanism, |broker| Ok(broker))
    }

    /// A broker with these maps, changed settings and registered structs, and empty tables for all.
    pub(crate) fn open_with(
        &self,
        maps: &str,
        settings: impl FnOnce(MechanismConfig) -> MechanismConfig,
        register: impl FnOnce(&Broker) -> Result<&Broker>,
    ) -> Result<Broker> {
        let broker = self.broker(maps, settings)?;
        for class in register(&broker)?.classes()? {
            assert!(
                class.table().is_none_or(|table| table.starts_with(PREFIX)),
                "the table of {} must start with {PREFIX}",
                class.name()
            );
        }
        self.brokers.borrow_mut().push(broker.clone());
        // A run that was killed leaves its tables.
        broker.drop_schema()?;
        broker.create_schema()?;
        Ok(broker)
    }

    /// Another broker, which makes and drops nothing. It sees the first one's tables only with
    /// `Capability::SHARED`.
    pub(crate) fn broker(
        &self,
        maps: &str,
        settings: impl FnOnce(MechanismConfig) -> MechanismConfig,
    ) -> Result<Broker> {
        let mut config = self.config.clone();
        if let Some((name, own)) =
            self.config.mechanisms().find(|(name, _)| *name == self.mechanism)
        {
            config = config.mechanism(name, settings(own.clone()));
        }
        Broker::new(config.maps_text(maps))
    }

    /// The first of these that the mechanism does not have.
    pub(crate) fn missing(&self, needs: &[Capability]) -> Result<Option<Capability>> {
        const PROBE: &str = "[class.mooring_kit_probe]\nkey = ['id']\nattributes.id.type = 'int32'";
        if needs.is_empty() {
            return Ok(None);
        }
        // A file or folder cannot be asked until a schema has been made in it.
        let stated = self.broker("", |mechanism| mechanism)?.capabilities();
        let stated = stated.or_else(|_| self.open_maps(PROBE)?.capabilities())?;
        Ok(needs.iter().copied().find(|needed| !stated.has(*needed)))
    }

    pub(crate) fn drop_tables(&self) -> Result<()> {
        self.brokers.take().iter().rev().try_for_each(Broker::drop_schema)
    }
}

/// Asserts that a call fails with this kind, and gives the error.
#[track_caller]
pub(crate) fn fails<T>(result: Result<T>, kind: ErrorKind) -> mooring::Error {
    match result {
        Ok(_) => panic!("the call succeeded, and should fail with {kind:?}"),
        Err(why) if why.kind() == kind => why,
        Err(why) => panic!("the call should fail with {kind:?}, not {:?}: {why}", why.kind()),
    }
}
