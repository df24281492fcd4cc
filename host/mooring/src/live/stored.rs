//! Maps that live in the database.

use std::path::Path;

use crate::broker::Broker;
use crate::config::document;
use crate::error::{ErrorKind, Result};
use crate::map::file;
use crate::map::model::Model;
use crate::map::spec::Maps;
use crate::runtime::dictionary::{Dictionary, MapsRevision};

/// # Maps in the database
///
/// These use the table `mooring_maps` of the default mechanism, or of the one that
/// [`on`](Self::on) chose. A config reads its maps from there with `maps = { mechanism = "main" }`.
impl Broker {
    fn dictionary<R>(&self, job: impl FnOnce(&Dictionary<'_>) -> Result<R>) -> Result<R> {
        let settings = self.hub.shared.settings.load_full();
        job(&Dictionary::new(&settings.config, &settings.stores, self.hub.home(&settings)?)?)
    }

    /// Stores a maps file as the next revision, and gives its number. If the latest revision has the
    /// same text, nothing is added.
    ///
    /// # Errors
    /// `Mapping` if the file is wrong, as far as can be told without the program's structs.
    pub fn push_maps(&self, file: impl AsRef<Path>, note: &str) -> Result<i64> {
        let text = document::read(file.as_ref(), ErrorKind::Config)?;
        let shared = file::parse(&text, &document::display_name(file.as_ref()))?;
        // An entry without a key and types counts on a struct, and so may all that lead to it.
        let whole = shared.iter().all(|class| {
            (class.key.is_some() || class.extends.is_some() || class.read_only == Some(true))
                && class.attributes.iter().all(|attribute| attribute.ty.is_some())
        });
        let model =
            Model::build(&self.config(), &Maps { shared, by_store: Vec::new() }, &[], Some(0))?;
        model.problems.into_iter().find(|_| whole).map_or(Ok(()), |(_, problem)| Err(problem))?;
        self.dictionary(|dictionary| dictionary.push(&text, note, None))
    }

    /// One revision of the stored maps, or without a number the latest.
    ///
    /// # Errors
    /// `Config` if none is stored, and `NotFound` for an unknown number.
    pub fn pull_maps(&self, revision: Option<i64>) -> Result<MapsRevision> {
        self.dictionary(|dictionary| dictionary.revision(revision))
    }

    /// Every revision of the stored maps, the latest first.
    ///
    /// # Errors
    /// The store's own.
    pub fn maps_history(&self) -> Result<Vec<MapsRevision>> {
        self.dictionary(|dictionary| dictionary.history())
    }
}
