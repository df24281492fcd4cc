//! The tables that the maps ask for on one mechanism.

use mooring_core::schema::Index;

use crate::error::Result;
use crate::map::class::TableMap;
use crate::map::model::Model;
use crate::map::own;
use crate::map::storage::constraint_name;

/// The tables of the application's classes and their link tables, read-only ones too, with an index
/// on each foreign key.
pub(super) fn mapped(model: &Model, store: usize) -> Vec<TableMap> {
    let own = model.classes.iter().filter(|class| class.own);
    let own: Vec<_> = own.flat_map(|class| &class.parts).map(|part| part.table).collect();
    let tables = model.tables.iter().enumerate();
    let tables = tables.filter(|(id, map)| map.store == store && !own.contains(id));
    tables.map(|(_, map)| with_indexes(map)).collect()
}

/// The tables that Mooring creates and alters: those that are written, and its own that they need.
pub(super) fn managed(model: &Model, store: usize) -> Result<Vec<TableMap>> {
    let mut tables = mapped(model, store);
    tables.retain(|map| !map.read_only);
    let classes = model.public().filter(|class| class.store == store);
    for name in classes.flat_map(own::needed_by) {
        for part in &model.own(name, store)?.parts {
            let map = &model.tables[part.table];
            if tables.iter().all(|known| known.serial != map.serial) {
                tables.push(with_indexes(map));
            }
        }
    }
    Ok(tables)
}

fn with_indexes(map: &TableMap) -> TableMap {
    let mut map = map.clone();
    let table = &mut map.table;
    for key in &table.foreign_keys {
        let serves = |columns: &[String]| columns.starts_with(&key.columns);
        if !serves(&table.primary_key) && !table.indexes.iter().any(|it| serves(&it.columns)) {
            let name = constraint_name("ix", &table.name, &key.columns);
            table.indexes.push(Index::new(name, key.columns.clone(), false));
        }
    }
    map
}
