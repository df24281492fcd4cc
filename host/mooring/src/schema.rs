//! The schema that the maps ask for.

mod lock;
mod names;
mod removal;
pub(crate) mod reverse;
mod script;
mod wanted;

use mooring_core::Capability;
use mooring_core::schema::{Action, Change};

use self::reverse::ReversedMaps;
use crate::broker::Broker;
use crate::error::Result;
use crate::map::own;

impl Broker {
    /// Creates the tables that the known classes need and that do not exist yet, and if need be the
    /// SQLite file or the folder. Existing tables are left as they are.
    ///
    /// # Errors
    /// `Mapping` if a map is wrong, `Unsupported` inside a transaction, or the store's own error.
    pub fn create_schema(&self) -> Result<()> {
        self.classes()?;
        self.hub.call(None, |context| {
            for (at, store) in context.settings.stores.iter().enumerate() {
                let tables = wanted::managed(context.model(), at)?;
                if tables.is_empty() {
                    continue;
                }
                lock::exclusively(store, true, |connection| {
                    let session = &mut connection.session;
                    let (mut changes, mut keys) = (Vec::new(), Vec::new());
                    for table in tables.into_iter().map(|map| map.table) {
                        if session.describe(&table.name)?.is_none() {
                            let mut created = table.clone();
                            if !session.capabilities().has(Capability::FORWARD_REFERENCES) {
                                keys.extend(created.foreign_keys.drain(..).map(|key| {
                                    Change::new(table.clone(), Action::AddForeignKey(key))
                                }));
                            }
                            changes.push(Change::new(created, Action::CreateTable));
                        }
                    }
                    changes.extend(keys);
                    session.alter(&changes)
                })?;
            }
            Ok(())
        })
    }

    /// Drops the tables of the known classes and their link tables, **with all their rows**. The
    /// tables of read-only classes stay, and so do Mooring's own, which other programs may share.
    ///
    /// # Errors
    /// `ForeignKeyViolation` if a table that stays refers to one of them; nothing is dropped from
    /// that mechanism then. Otherwise as for [`create_schema`](Self::create_schema).
    pub fn drop_schema(&self) -> Result<()> {
        self.classes()?;
        self.hub.call(None, |context| {
            for (at, store) in context.settings.stores.iter().enumerate() {
                let mut tables = wanted::mapped(context.model(), at);
                tables.retain(|map| !map.read_only && !own::is_own(&map.table.name.name));
                if !tables.is_empty() {
                    lock::unless_missing(lock::exclusively(store, false, |connection| {
                        let changes = removal::changes(&mut connection.session, &tables)?;
                        connection.session.alter(&changes)
                    }))?;
                }
            }
            Ok(())
        })
    }

    /// Writes maps for the tables and views of the default mechanism, or of the one that
    /// [`on`](Self::on) chose. The maps that the broker has play no part.
    ///
    /// # Errors
    /// `Unsupported` inside a transaction, or the store's own error. A table or column that cannot
    /// be mapped is no error: it is among the [omissions](ReversedMaps::omissions).
    pub fn reverse_maps(&self) -> Result<ReversedMaps> {
        let settings = self.hub.shared.settings.load();
        let store = &settings.stores[self.hub.home(&settings)?];
        lock::looking(store, |connection| reverse::reverse(&mut connection.session))
    }
}
