//! One way in which a store's schema is not what the maps ask for.

use std::fmt;

use crate::error::{Error, Result, error};
use crate::map::class::TableMap;

/// What it takes to remove a [`SchemaDifference`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remedy {
    /// A migration, which keeps every value.
    Migration,
    /// A migration with [`DataLoss::Allow`].
    LossyMigration,
    /// A change to the maps, the rows or the table, by hand.
    Manual,
}

/// Whether a migration may change or give up values that do not fit their new column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DataLoss {
    /// It fails before it changes anything.
    #[default]
    Refuse,
    /// Text is cut and numbers are rounded. Any other such value becomes the default, or NULL.
    Allow,
}

/// One way in which a table is not what the maps ask for. It prints as a sentence, with the file and
/// line of the map.
#[derive(Clone, Debug)]
pub struct SchemaDifference {
    /// Holds the sentence, and where it belongs.
    said: Error,
    table: String,
    column: Option<String>,
    remedy: Remedy,
}

impl SchemaDifference {
    /// About a table, or about the mapped column at position `column`.
    pub(super) fn new(map: &TableMap, column: Option<usize>, remedy: Remedy, what: &str) -> Self {
        Self {
            said: column.map_or(&map.label, |at| &map.labels[at]).blame(error!(Mapping, "{what}")),
            table: map.table.name.to_string(),
            column: column.map(|at| map.table.columns[at].name.clone()),
            remedy,
        }
    }

    pub(super) fn on(self, mechanism: &str) -> Self {
        Self { said: self.said.with_mechanism(mechanism), ..self }
    }

    /// The mechanism.
    pub fn mechanism(&self) -> &str {
        self.said.mechanism().unwrap_or_default()
    }

    /// The table, as the maps name it.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// The column, if it is about one.
    pub fn column(&self) -> Option<&str> {
        self.column.as_deref()
    }

    /// What is to be done, or what stands in the way, without the place and the mechanism.
    pub fn message(&self) -> &str {
        self.said.message()
    }

    /// What it takes to remove it.
    pub fn remedy(&self) -> Remedy {
        self.remedy
    }
}

impl fmt::Display for SchemaDifference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.said.fmt(f)
    }
}

/// Fails, naming each, if any difference is beyond a migration with this leave.
pub(super) fn permit(differences: &[SchemaDifference], loss: DataLoss) -> Result<()> {
    let refused = |difference: &&SchemaDifference| match difference.remedy {
        Remedy::Migration => false,
        Remedy::LossyMigration => loss == DataLoss::Refuse,
        Remedy::Manual => true,
    };
    let refused: Vec<_> = differences.iter().filter(refused).collect();
    let list: String = refused.iter().map(|difference| format!("\n  {difference}")).collect();
    match refused.as_slice() {
        [] => Ok(()),
        [only] if only.remedy == Remedy::Manual => Err(only.said.clone()),
        _ if refused.iter().any(|difference| difference.remedy == Remedy::Manual) => {
            Err(error!(Mapping, "the schema is left as it is, for these reasons:{list}"))
        }
        _ => Err(error!(
            InvalidData,
            "the migration would lose data; mend the rows, or allow it with --allow-data-loss or `DataLoss::Allow`:{list}"
        )),
    }
}
