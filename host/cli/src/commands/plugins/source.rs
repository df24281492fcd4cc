//! Where Mooring's own crates come from, for a new plugin to depend on and for `install` to build.

use std::path::{Path, PathBuf};

#[derive(Clone)]
pub(super) enum Source {
    Folder(PathBuf),
    Git(String),
    Registry,
}

pub(super) fn is_git_url(text: &str) -> bool {
    text.contains("://") || text.starts_with("git@")
}

impl Source {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        if is_git_url(text) {
            return Ok(Self::Git(text.into()));
        }
        let folder = Path::new(text).canonicalize().ok().filter(|folder| is_checkout(folder));
        folder
            .map(Self::Folder)
            .ok_or_else(|| "it is neither a git URL nor a checkout of Mooring".into())
    }

    /// The source in the archive that this command came from, or else the checkout that it was built
    /// from, while that is there. Both are of exactly its version.
    pub(super) fn own() -> Self {
        let executable =
            std::env::current_exe().and_then(std::fs::canonicalize).unwrap_or_default();
        let shipped = executable.ancestors().nth(2).map(|root| root.join("share/mooring/src"));
        let built_from =
            Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).map(PathBuf::from);
        shipped
            .into_iter()
            .chain(built_from)
            .find(|folder| is_checkout(folder))
            .map_or(Self::Registry, Self::Folder)
    }

    /// A dependency on the crate in this folder of a checkout, as a manifest's value.
    pub(super) fn dependency(&self, folder: &str, version: &str) -> String {
        let quoted = |text: &str| toml_edit::Value::from(text).to_string();
        match self {
            Self::Folder(root) => {
                format!("{{ path = {} }}", quoted(&root.join(folder).to_string_lossy()))
            }
            Self::Git(url) => format!("{{ git = {} }}", quoted(url)),
            Self::Registry => quoted(version),
        }
    }
}

fn is_checkout(folder: &Path) -> bool {
    folder.join("core/src/abi.rs").is_file() && folder.join("host/conformance/Cargo.toml").is_file()
}
