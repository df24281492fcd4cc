//! The schema that the maps ask for.

use mooring_core::Capability;
use mooring_core::schema::{Action, Change, Index, Table};

use crate::broker::Broker;
use crate::error::Result;
use crate::map::class::Generator;
use crate::map::model::Model;
use crate::map::own;
use crate::map::storage::constraint_name;

/// The tables that the classes on a mechanism need, with an index on each foreign key.
fn wanted(model: &Model, store: usize) -> Result<Vec<Table>> {
    let mut unused: Vec<_> =
        model.classes.iter().filter(|class| class.own).map(|class| class.parts[0].table).collect();
    if model.public().any(|class| class.store == store && class.generator == Generator::HighLow) {
        let keys = model.own(own::KEYS, store)?.parts[0].table;
        unused.retain(|table| *table != keys);
    }
    let maps = model
        .tables
        .iter()
        .enumerate()
        .filter(|(id, map)| map.store == store && !map.read_only && !unused.contains(id));
    let mut tables: Vec<_> = maps.map(|(_, map)| map.table.clone()).collect();
    for table in &mut tables {
        for key in &table.foreign_keys {
            if !table
                .indexes
                .iter()
                .map(|index| &index.columns)
                .chain([&table.primary_key])
                .any(|columns| columns.starts_with(&key.columns))
            {
                table.indexes.push(Index::new(
                    constraint_name("ix", &table.name, &key.columns),
                    key.columns.clone(),
                    false,
                ));
            }
        }
    }
    Ok(tables)
}

impl Broker {
    /// Creates the tables that the known classes need and that do not exist yet, and if need be the
    /// SQLite file or the folder. Existing tables are left as they are.
    ///
    /// # Errors
    /// `Mapping` if a map is wrong, or the store's own error.
    pub fn create_schema(&self) -> Result<()> {
        self.classes()?;
        self.hub.call(None, |context| {
            for (at, store) in context.settings.stores.iter().enumerate() {
                let tables = wanted(context.model(), at)?;
                if tables.is_empty() {
                    continue;
                }
                let mut connection = store.connect(true)?;
                let session = &mut connection.session;
                session.lock_schema()?;
                let (mut changes, mut keys) = (Vec::new(), Vec::new());
                for table in tables {
                    if session.describe(&table.name)?.is_none() {
                        let mut created = table.clone();
                        if !session.capabilities().has(Capability::FORWARD_REFERENCES) {
                            keys.extend(
                                created.foreign_keys.drain(..).map(|key| {
                                    Change::new(table.clone(), Action::AddForeignKey(key))
                                }),
                            );
                        }
                        changes.push(Change::new(created, Action::CreateTable));
                    }
                }
                changes.extend(keys);
                let outcome = session.alter(&changes);
                store.schema_changed();
                outcome
                    .and_then(|()| session.unlock_schema())
                    .map_err(|why| why.with_mechanism(&*store.name))?;
            }
            Ok(())
        })
    }
}
