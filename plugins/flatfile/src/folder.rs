//! Where things are in the folder, and how table names and file names stand for each other.

use std::fmt::Write;
use std::fs;
use std::path::{Component, Path, PathBuf};

use mooring_core::request::Connect;
use mooring_core::schema::TableName;
use mooring_core::{Error, ErrorKind, Result};
use percent_encoding::percent_decode_str;

use crate::disk;
use crate::error::{Doing, if_present};
use crate::journal::Mark;

/// The definitions of the tables, as the journal names the file.
pub(crate) const DEFINITIONS: &str = ".mooring/tables.json";

const STAGED: &str = "staged";

pub(crate) struct Folder {
    pub(crate) root: PathBuf,
    pub(crate) hidden: PathBuf,
    pub(crate) journal: PathBuf,
    extension: &'static str,
}

impl Folder {
    pub(crate) fn new(root: PathBuf, extension: &'static str) -> Self {
        let hidden = root.join(".mooring");
        Self { journal: hidden.join("journal"), hidden, root, extension }
    }

    /// Checks that the folder is there, or makes it.
    pub(crate) fn open(&self, create: bool) -> Result<()> {
        let root = &self.root;
        let config = |why: &str| {
            Error::new(ErrorKind::Config, format!("the folder {} {why}", root.display()))
        };
        match fs::metadata(root) {
            Ok(found) if found.is_dir() => Ok(()),
            Ok(_) => Err(config(
                "is a file; \"path\" names the folder that holds one file for each table",
            )),
            Err(_) if create => make(root),
            Err(why) if why.kind() == std::io::ErrorKind::NotFound => {
                let missing =
                    config("does not exist; correct \"path\", or create the schema first");
                Err(missing.with_engine(Connect::MISSING, why.to_string()))
            }
            Err(why) => Err(config(&format!("cannot be opened: {why}"))),
        }
    }

    /// Makes the hidden folder, which a writer needs for its lock.
    pub(crate) fn prepare_to_write(&self) -> Result<()> {
        if self.hidden.is_dir() {
            return Ok(());
        }
        self.open(false)?;
        make(&self.hidden)?;
        // Of all that is in here, only the definitions belong in version control.
        let ignore = self.hidden.join(".gitignore");
        fs::write(&ignore, "*\n!tables.json\n!.gitignore\n").doing("write", &ignore)
    }

    /// The path of a file that a listing, [`file_for`](Self::file_for) or the journal named.
    pub(crate) fn path(&self, file: &str) -> Result<PathBuf> {
        let first = Path::new(file).components().next();
        if file == DEFINITIONS || matches!(first, Some(Component::Normal(name)) if name == file) {
            return Ok(self.root.join(file));
        }
        let message = format!("{file:?} is not a file of the folder {}", self.root.display());
        Err(Error::new(ErrorKind::InvalidData, message))
    }

    /// Refuses to read through a link that leaves the folder.
    pub(crate) fn check_inside(&self, path: &Path) -> Result<()> {
        let real = |path: &Path| path.canonicalize().doing("follow", path);
        if path.is_symlink() && !real(path)?.starts_with(real(&self.root)?) {
            let message = format!(
                "{} is a link that leads out of the folder; put the file itself there",
                path.display()
            );
            return Err(Error::new(ErrorKind::Config, message));
        }
        Ok(())
    }

    /// Each table's name and file.
    pub(crate) fn list(&self) -> Result<Vec<(String, String)>> {
        let mut tables = Vec::new();
        for entry in fs::read_dir(&self.root).doing("list", &self.root)? {
            let file = entry.doing("list", &self.root)?.file_name();
            let Some(file) = file.to_str() else { continue };
            tables.extend(self.table_in(file).map(|table| (table, file.to_owned())));
        }
        tables.sort();
        Ok(tables)
    }

    /// The table that a file holds, if any. Hidden files and spreadsheets' lock files hold none.
    pub(crate) fn table_in(&self, file: &str) -> Option<String> {
        let (stem, extension) = file.rsplit_once('.')?;
        let hidden = stem.is_empty() || stem.starts_with('.') || stem.starts_with("~$");
        if hidden || !extension.eq_ignore_ascii_case(self.extension) {
            return None;
        }
        // A file that someone named `50%25` or `a%20b` keeps that name unless Mooring would spell it so.
        let decoded =
            percent_decode_str(stem).decode_utf8().ok().filter(|name| escape(name) == stem);
        Some(decoded.map_or_else(|| stem.to_owned(), Into::into))
    }

    /// The file for a new table.
    pub(crate) fn file_for(&self, table: &TableName) -> Result<String> {
        let file = format!("{}.{}", escape(plain_name(table)?), self.extension);
        if table.name.is_empty() || file.len() > 255 {
            let message =
                format!("the table name {:?} is empty or too long for a file", table.name);
            return Err(Error::new(ErrorKind::Mapping, message));
        }
        Ok(file)
    }

    /// Where a commit keeps the new or removed file of one of its steps.
    pub(crate) fn staged(&self, mark: Mark, step: usize) -> PathBuf {
        self.hidden.join(format!("{:016x}-{step}.{STAGED}", mark.0))
    }

    /// Removes what earlier commits left staged. The caller is the writer, and the journal is settled.
    pub(crate) fn sweep(&self) -> Result<()> {
        let entries = if_present(fs::read_dir(&self.hidden)).doing("list", &self.hidden)?;
        let strays: Vec<_> = (entries.into_iter().flatten().flatten().map(|entry| entry.path()))
            .filter(|path| path.extension().is_some_and(|extension| extension == STAGED))
            .collect();
        if !strays.is_empty() && self.journal.exists() {
            // A journal that names them must not come back after a power cut.
            disk::Output::append(&self.journal)?.sync()?;
        }
        strays.iter().try_for_each(|path| disk::remove(path))
    }
}

/// Makes a folder and those above it, durably.
fn make(path: &Path) -> Result<()> {
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(path).doing("create the folder", path)?;
    path.ancestors().skip(1).take(missing).try_for_each(disk::sync_folder)
}

pub(crate) fn plain_name(table: &TableName) -> Result<&str> {
    if table.schema.is_some() {
        let message = format!("flat files have no schemas; map \"{table}\" to a plain table name");
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    Ok(&table.name)
}

/// Spells as `%XX` what any common system would take for a path, a device or a hidden file.
fn escape(table: &str) -> String {
    let first_word = table.split('.').next().unwrap_or_default().trim_end().to_ascii_uppercase();
    let device = matches!(
        first_word.as_bytes(),
        b"CON"
            | b"PRN"
            | b"AUX"
            | b"NUL"
            | [b'C', b'O', b'M', b'0'..=b'9']
            | [b'L', b'P', b'T', b'0'..=b'9']
    );
    let mut stem = String::new();
    for (at, c) in table.char_indices() {
        let bad_start = at == 0 && (device || c == '.' || c == '~');
        if bad_start || c.is_ascii_control() || "/\\:*?\"<>|%".contains(c) {
            let _ = write!(stem, "%{:02X}", u32::from(c));
        } else {
            stem.push(c);
        }
    }
    stem
}
