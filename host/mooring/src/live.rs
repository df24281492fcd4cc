//! Settings that change under a running program.

mod names;
mod stored;
pub(crate) mod watch;

use std::sync::Arc;

use crate::broker::Broker;
use crate::config::Config;
use crate::engine::catalog::{missing_column, missing_table, stored_column};
use crate::error::Result;
use crate::map::model::Model;
use crate::runtime::settings::Settings;
use crate::runtime::store::Store;

impl Broker {
    /// Reads the config file and the maps anew, for this broker and all its clones. Settings that came
    /// from code stay as they are if there is no file, and are lost if there is one.
    ///
    /// Open transactions and units of work finish on the old settings. A mechanism that leads to the
    /// same store keeps its connections.
    ///
    /// # Errors
    /// The old settings stay if a file is wrong, or if the new ones would break what worked: a class's
    /// map, its store, its table or one of its columns.
    pub fn reload(&self) -> Result<()> {
        self.reconfigure(self.current_config()?)
    }

    /// As [`reload`](Self::reload), with these settings.
    ///
    /// # Errors
    /// As for [`reload`](Self::reload).
    pub fn reconfigure(&self, config: Config) -> Result<()> {
        let shared = &self.hub.shared;
        let _one_at_a_time = shared.reloading.lock();
        let old = shared.settings.load_full();
        let new = Settings::new(config, Some(&old))?;
        old.with_plans(&shared.shapes, None, None, |before| {
            new.with_plans(&shared.shapes, None, None, |after| {
                keeps_working((&old, &before.model), (&new, &after.model))
            })
        })?;
        let new = Arc::new(new);
        shared.settings.store(Arc::clone(&new));
        new.stores.iter().for_each(Store::schema_changed);
        Ok(())
    }

    fn current_config(&self) -> Result<Config> {
        let config = self.config();
        config.file().map(Config::load).unwrap_or(Ok(config))
    }
}

/// Fails for the first thing that works under the old settings and would not under the new.
fn keeps_working(
    (old, before): (&Settings, &Model),
    (new, after): (&Settings, &Model),
) -> Result<()> {
    let known = |class: &String| before.problems.iter().any(|(other, _)| other == class);
    if let Some((_, problem)) = after.problems.iter().find(|(class, _)| !known(class)) {
        return Err(problem.clone());
    }
    before.bindings.iter().try_for_each(|binding| after.binding_of(binding.shape).map(drop))?;
    // A store that this program has not used yet is not connected to now, either.
    let in_use: Vec<_> = before
        .public()
        .filter(|class| old.stores[class.store].is_opened())
        .map(|class| class.name())
        .collect();
    let broken = faults(new, after, &in_use);
    let anew: Vec<_> = broken.iter().map(|(class, _)| *class).collect();
    let already = faults(old, before, &anew);
    broken
        .into_iter()
        .find(|(class, _)| already.iter().all(|(other, _)| other != class))
        .map_or(Ok(()), |(_, error)| Err(error))
}

/// Those of the classes whose store, table or columns are not there, each with why.
fn faults<'c>(
    settings: &Settings,
    model: &Model,
    classes: &[&'c str],
) -> Vec<(&'c str, crate::error::Error)> {
    let mut connections: Vec<_> = settings.stores.iter().map(|_| None).collect();
    let mut fault = |name: &str| -> Result<()> {
        let Ok(class) = model.class(name) else { return Ok(()) };
        let store = &settings.stores[class.store];
        let session = &mut connections[class.store]
            .get_or_insert_with(|| store.connect(false))
            .as_mut()
            .map_err(|why| why.clone())?
            .session;
        let tables = class
            .parts
            .iter()
            .map(|part| part.table)
            .chain(class.links.iter().map(|(table, _)| *table));
        let mut check = |map: &crate::map::class::TableMap| {
            let real =
                session.describe(&map.table.name)?.ok_or_else(|| missing_table(session, map))?;
            let loosely = !session.capabilities().has(mooring_core::Capability::TYPED_CATALOG);
            let absent = (0..map.labels.len()).find(|at| {
                !real.columns.is_empty() && stored_column(map, *at, &real, loosely).is_none()
            });
            absent.map_or(Ok(()), |at| Err(missing_column(map, at, &real)))
        };
        tables
            .into_iter()
            .try_for_each(|table| check(&model.tables[table]))
            .map_err(|why| why.with_mechanism(&*store.name))
    };
    classes.iter().filter_map(|class| Some((*class, fault(class).err()?))).collect()
}
