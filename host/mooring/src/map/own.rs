//! Mooring's own tables, as classes that every mechanism has. Their layout is a released format.

use super::class::{ClassMap, Generator};
use super::file;
use super::spec::ClassSpec;
use crate::error::Result;

/// The high/low generator's counters: for each hierarchy's root table, the first key not handed out.
pub(crate) const KEYS: &str = "mooring_keys";

/// The offline locks: a row for each holder, and one without an owner for each locked object.
pub(crate) const LOCKS: &str = "mooring_locks";

/// The maps that a database holds: a row for each revision.
pub(crate) const MAPS: &str = "mooring_maps";

const LAYOUT: &str = r#"
[class.mooring_keys]
key = ["name"]
attributes.name = { type = "text(200)" }
attributes.next_key = { type = "int64" }

[class.mooring_locks]
key = ["class_name", "object_key", "owner"]
attributes.class_name = { type = "text(100)" }
attributes.object_key = { type = "text(200)" }
attributes.owner = { type = "text(100)" }
attributes.is_exclusive = { type = "bool" }
attributes.acquired = { type = "timestamp" }
attributes.expires = { type = "timestamp" }

[class.mooring_maps]
key = ["revision"]
attributes.revision = { type = "int64" }
attributes.pushed = { type = "timestamp" }
attributes.note = { type = "text" }
attributes.content = { type = "text" }
"#;

/// Whether a class needs an own table on its mechanism.
type Need = fn(&ClassMap) -> bool;

/// Every own table. One is created with the schema if a class on the mechanism needs it.
const TABLES: &[(&str, Need)] = &[
    (KEYS, |class| class.generator == Generator::HighLow || class.is_spread()),
    (LOCKS, |class| class.lockable),
    (MAPS, |_| false),
];

/// The own tables that a class needs on its mechanism.
pub(crate) fn needed_by(class: &ClassMap) -> impl Iterator<Item = &'static str> {
    TABLES.iter().filter(|(_, needs)| needs(class)).map(|(table, _)| *table)
}

/// Whether a table of this name is Mooring's, and so no part of an application's data.
pub(crate) fn is_own(table: &str) -> bool {
    TABLES.iter().any(|(own, _)| own.eq_ignore_ascii_case(table))
}

/// The name of an own class on the mechanism at position `store`.
pub(crate) fn class_name(table: &str, store: usize) -> String {
    format!("{table}@{store}")
}

/// The own classes of the mechanism at position `store`.
pub(crate) fn specs(store: usize) -> Result<Vec<ClassSpec>> {
    let rename = |spec: ClassSpec| ClassSpec {
        table: Some(spec.name.clone()),
        name: class_name(&spec.name, store),
        ..spec
    };
    Ok(file::parse(LAYOUT, "Mooring's own maps")?.into_iter().map(rename).collect())
}
