//! Where a config's maps are.

use std::path::{Path, PathBuf};

use super::document::{Node, Section};
use super::environment::expanded;
use crate::error::{ErrorKind, Result};

/// Where maps are read from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MapsSource {
    File(PathBuf),
    Text(String),
    /// The latest revision in this mechanism's table of maps.
    Stored(String),
}

impl MapsSource {
    pub(super) fn read(section: &Section<'_>, folder: &Path) -> Result<Option<Self>> {
        let Some(Node::Table(entries)) = section.get("maps") else {
            return Ok(expanded(section, "maps")?.map(|path| Self::File(folder.join(path))));
        };
        let mechanism =
            expanded(&Section::new(entries, &["mechanism"], ErrorKind::Config)?, "mechanism")?;
        let wrong = || section.wrong("maps", "a file's name, or { mechanism = \"NAME\" }");
        mechanism.map(|name| Some(Self::Stored(name))).ok_or_else(wrong)
    }
}
