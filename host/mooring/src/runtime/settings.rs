//! One config with its maps and stores. A reload makes a new one, and work under way keeps the old.

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};
use parking_lot::Mutex;

use super::store::Store;
use crate::config::{Config, MapsSource, document};
use crate::error::{ErrorKind, Result};
use crate::map::file;
use crate::map::model::{Maps, Model};
use crate::map::shape::Shape;
use crate::map::spec::ClassSpec;
use crate::plan::Plans;

/// The structs that a broker has met, in that order.
pub(crate) type Shapes = Mutex<Vec<&'static Shape>>;

pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) maps: Maps,
    pub(crate) stores: Vec<Store>,
    /// First with each class on its own mechanism, then with all on each mechanism in turn. Each is
    /// built when it is first needed, and again when a new struct is met.
    plans: Vec<ArcSwapOption<Plans>>,
}

impl Settings {
    pub(crate) fn new(config: Config, before: Option<&Self>) -> Result<Self> {
        config.default_mechanism()?;
        let watches = before.and_then(|before| before.stores.first());
        let watches = watches.map(|store| Arc::clone(&store.watches)).unwrap_or_default();
        let store = |(at, (name, _)): (usize, &(String, _))| {
            Store::new(
                &config,
                at,
                before.and_then(|before| before.stores.iter().find(|store| *store.name == **name)),
                &watches,
            )
        };
        let stores: Vec<_> = config.mechanisms.iter().enumerate().map(store).collect();
        let by_store = config
            .mechanisms
            .iter()
            .map(|(_, mechanism)| read_maps(&config, mechanism.maps.as_ref()));
        let maps = Maps {
            shared: read_maps(&config, config.maps.as_ref())?,
            by_store: by_store.collect::<Result<_>>()?,
        };
        let plans = (0..=stores.len()).map(|_| ArcSwapOption::empty()).collect();
        Ok(Self { config, maps, stores, plans })
    }

    /// Runs `work` with plans that know `shape`. With a `route`, every class is on that mechanism.
    #[inline]
    pub(crate) fn with_plans<R>(
        &self,
        shapes: &Shapes,
        route: Option<&str>,
        shape: Option<&'static Shape>,
        work: impl FnOnce(&Arc<Plans>) -> Result<R>,
    ) -> Result<R> {
        let route = route.map(|name| self.config.position(name)).transpose()?;
        let current: Guard<_> = self.plans[route.map_or(0, |at| at + 1)].load();
        match current.as_ref().filter(|plans| shape.is_none_or(|shape| plans.model.knows(shape))) {
            Some(plans) => work(plans),
            None => work(&self.build(shapes, route, shape)?),
        }
    }

    #[cold]
    fn build(
        &self,
        shapes: &Shapes,
        route: Option<usize>,
        shape: Option<&'static Shape>,
    ) -> Result<Arc<Plans>> {
        let mut shapes = shapes.lock();
        let known = shapes.len();
        shape.into_iter().for_each(|shape| shape.gather(&mut shapes));
        if shapes.len() > known {
            self.plans.iter().for_each(|plans| plans.store(None));
        }
        let slot = &self.plans[route.map_or(0, |at| at + 1)];
        if let Some(built) =
            slot.load_full().filter(|plans| shapes.iter().all(|shape| plans.model.knows(shape)))
        {
            return Ok(built);
        }
        let plans = Arc::new(Plans::new(Model::build(&self.config, &self.maps, &shapes, route)?));
        slot.store(Some(Arc::clone(&plans)));
        Ok(plans)
    }
}

fn read_maps(config: &Config, source: Option<&MapsSource>) -> Result<Vec<ClassSpec>> {
    match source {
        None => Ok(Vec::new()),
        Some(MapsSource::Text(text)) => file::parse(text, "maps"),
        Some(MapsSource::File(path)) => {
            let path = config.folder.join(path);
            file::parse(&document::read(&path, ErrorKind::Config)?, &document::display_name(&path))
        }
    }
}
