//! What a check found.

use crate::error::Error;
use crate::registry::PluginInfo;

/// All that [`Broker::check`](crate::Broker::check) found.
#[derive(Clone, Debug, Default)]
pub struct Check {
    pub(super) problems: Vec<Error>,
    pub(super) warnings: Vec<Error>,
    pub(super) mechanisms: Vec<MechanismCheck>,
}

/// One mechanism of a [`Check`].
#[derive(Clone, Debug)]
pub struct MechanismCheck {
    pub(super) name: String,
    pub(super) plugin: Option<PluginInfo>,
    pub(super) server: Option<String>,
    pub(super) tables: Vec<TableCheck>,
}

/// A table's map beside the real table.
#[derive(Clone, Debug)]
pub struct TableCheck {
    pub(super) name: String,
    pub(super) class: String,
    pub(super) exists: bool,
    pub(super) columns: Vec<ColumnCheck>,
}

/// A column that the map has, or the table, or both.
#[derive(Clone, Debug)]
pub struct ColumnCheck {
    pub(super) name: String,
    pub(super) attribute: Option<String>,
    pub(super) mapped: Option<String>,
    pub(super) stored: Option<String>,
    pub(super) problem: Option<Error>,
}

impl Check {
    /// What would make calls fail. Each names its file and line, class and mechanism, where it has
    /// them.
    pub fn problems(&self) -> &[Error] {
        &self.problems
    }

    /// Where the maps work, but a table is not quite as they say.
    pub fn warnings(&self) -> &[Error] {
        &self.warnings
    }

    /// The mechanisms that were tried, in the order of the config.
    pub fn mechanisms(&self) -> &[MechanismCheck] {
        &self.mechanisms
    }
}

impl MechanismCheck {
    /// Its name in the config.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its plugin, if that loaded and took the options.
    pub fn plugin(&self) -> Option<&PluginInfo> {
        self.plugin.as_ref()
    }

    /// The product and version that answered, if one did.
    pub fn server(&self) -> Option<&str> {
        self.server.as_deref()
    }

    /// The tables that the maps ask of it; none if it did not answer.
    pub fn tables(&self) -> &[TableCheck] {
        &self.tables
    }
}

impl TableCheck {
    /// The table's name in the maps, with its schema.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The first class that maps it, or whose link table it is.
    pub fn class(&self) -> &str {
        &self.class
    }

    /// Whether the store has it.
    pub fn exists(&self) -> bool {
        self.exists
    }

    /// The mapped columns, and then those that no map mentions.
    pub fn columns(&self) -> &[ColumnCheck] {
        &self.columns
    }
}

impl ColumnCheck {
    /// The column's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The attribute that it holds.
    pub fn attribute(&self) -> Option<&str> {
        self.attribute.as_deref()
    }

    /// What the map asks for, such as `text(20) not null`; `None` if no map mentions it.
    pub fn mapped(&self) -> Option<&str> {
        self.mapped.as_deref()
    }

    /// What the table has, in the same form; `None` if it has no such column.
    pub fn stored(&self) -> Option<&str> {
        self.stored.as_deref()
    }

    /// The one of the [problems](Check::problems) that is about this column.
    pub fn problem(&self) -> Option<&Error> {
        self.problem.as_ref()
    }
}
