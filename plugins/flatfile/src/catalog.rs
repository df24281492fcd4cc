//! What a file cannot say about its table: types, keys, defaults, and the highest key ever used.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::sync::Arc;

use mooring_core::schema::{Column, Table, TableName};
use mooring_core::{Error, ErrorKind, Result, Type};
use mooring_sheet::Format;
use serde::{Deserialize, Serialize};

use crate::commit::{Bytes, Write};
use crate::content::Content;
use crate::disk::Stamp;
use crate::error::{Doing, later_version};
use crate::folder::{DEFINITIONS, Folder};
use crate::journal::Digest;
use crate::options::FolderOptions;

const VERSION: u32 = 1;

/// The `native` type of a column that is in a file but in no definition.
const UNDECLARED: &str = "undeclared";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Catalog {
    version: u32,
    /// By file name, so that CSV and JSON Lines tables can share a folder.
    pub(crate) files: BTreeMap<String, Entry>,
    /// The file that this was read from.
    #[serde(skip)]
    pub(crate) source: Option<(Stamp, Digest)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Entry {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) table: Option<Table>,
    /// By column, the highest key of a row that was deleted.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) highest: BTreeMap<String, i64>,
}

impl Catalog {
    pub(crate) fn read(folder: &Folder, earlier: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }

        let path = folder.path(DEFINITIONS)?;
        let Some(stamp) = Stamp::at(&path)? else {
            return Ok(Arc::new(Self { version: VERSION, files: BTreeMap::new(), source: None }));
        };
        if let Some(earlier) = earlier.filter(|known| known.source.is_some_and(|(s, _)| s == stamp))
        {
            return Ok(Arc::clone(earlier));
        }
        let bytes = fs::read(&path).doing("read", &path)?;
        let damaged = |why: serde_json::Error| {
            let message = format!(
                "{} is damaged ({why}); restore it, or delete it to go on with the maps alone",
                path.display()
            );
            Error::new(ErrorKind::InvalidData, message)
        };
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let Versioned { version } = serde_json::from_slice(json).map_err(damaged)?;
        if version != VERSION {
            return Err(later_version(&path, version));
        }
        let catalog: Self = serde_json::from_slice(json).map_err(damaged)?;
        Ok(Arc::new(Self { source: Some((stamp, Digest::of(&bytes))), ..catalog }))
    }

    /// The write that stores this catalog in place of the one it was made from.
    pub(crate) fn write(&self) -> Result<Write> {
        let mut json = serde_json::to_vec_pretty(self)
            .map_err(|why| Error::new(ErrorKind::Plugin, why.to_string()))?;
        json.push(b'\n');
        let like = self.source.map(|_| DEFINITIONS.to_owned());
        let bytes = Bytes::Replace(Content::new(json), like);
        Ok(Write { file: DEFINITIONS.into(), before: self.source, bytes })
    }

    pub(crate) fn definition(&self, file: &str) -> Option<&Table> {
        self.files.get(file)?.table.as_ref()
    }

    pub(crate) fn columns(&self, file: &str) -> &[Column] {
        self.definition(file).map_or(&[], |table| &table.columns)
    }

    /// Remembers a table, without the types that nobody declared.
    pub(crate) fn define(&mut self, file: &str, table: &Table) {
        let mut table = table.clone();
        table.columns.retain(|column| !is_undeclared(column));
        for column in &mut table.columns {
            (column.stored_as, column.native, column.collation) = (None, None, None);
        }
        self.files.entry(file.into()).or_default().table = Some(table);
    }

    pub(crate) fn highest(&self, file: &str, column: &str) -> Option<i64> {
        let highest = &self.files.get(file)?.highest;
        highest.iter().filter(|(name, _)| same_name(name, column)).map(|(_, key)| *key).max()
    }

    /// The table with the names that are really in its file, and what is remembered of them.
    pub(crate) fn describe(
        &self,
        name: &TableName,
        file: &str,
        content: &Content,
        options: &FolderOptions,
    ) -> Result<Table> {
        let declared = self.columns(file);
        let layout = (content.layout(file, options, declared.iter()))
            // Someone may have put quite another table under this name.
            .or_else(|_| content.layout(file, options, [].iter()))?;
        let mut names = layout.sheet.headers().to_vec();
        if options.format != Format::Csv && declared.is_empty() {
            // A key may first appear on the last line. A bad line is left for its reader to report.
            let all = mooring_sheet::infer(content, file, options.format, &options.settings);
            names = all.map_or(names, |all| all.iter().map(|key| key.name().into()).collect());
        }
        names.retain(|name| !name.is_empty());
        // A line of JSON may leave out any key, so the file alone does not show what it lacks.
        if options.format != Format::Csv || names.is_empty() {
            names.retain(|name| named(declared, name).is_none());
            names.splice(..0, declared.iter().map(|column| column.name.clone()));
        }
        let columns = names.into_iter().map(|name| {
            let mut column = named(declared, &name).cloned().unwrap_or_else(|| {
                let mut column = Column::new("", Type::Text(None));
                (column.nullable, column.native) = (true, Some(UNDECLARED.into()));
                column
            });
            column.name = name;
            column
        });
        let mut table = Table::new(name.clone(), columns.collect());
        let Some(definition) = self.definition(file).cloned() else { return Ok(table) };
        // A key whose column has been taken out of the file is no more.
        let respell = |names: &mut Vec<String>| {
            let real = names.iter().map(|name| Some(named(&table.columns, name)?.name.clone()));
            *names = real.collect::<Option<_>>().unwrap_or_default();
            !names.is_empty()
        };
        let Table { mut primary_key, mut indexes, mut foreign_keys, .. } = definition;
        respell(&mut primary_key);
        indexes.retain_mut(|index| respell(&mut index.columns));
        foreign_keys.retain_mut(|key| respell(&mut key.columns));
        (table.primary_key, table.indexes, table.foreign_keys) =
            (primary_key, indexes, foreign_keys);
        Ok(table)
    }
}

/// Gives a described table cautious types where it has none, and a key if one column can be it.
pub(crate) fn infer(
    mut table: Table,
    file: &str,
    content: &Content,
    options: &FolderOptions,
) -> Result<Table> {
    if !table.columns.iter().any(is_undeclared) {
        return Ok(table);
    }
    for guess in mooring_sheet::infer(content, file, options.format, &options.settings)? {
        let mut column = Column::new(guess.name(), guess.ty());
        column.nullable = guess.is_nullable();
        let is_new = !column.name.is_empty() && named(&table.columns, &column.name).is_none();
        match table.columns.iter_mut().find(|known| known.name == column.name) {
            Some(known) if is_undeclared(known) => *known = column,
            None if is_new => table.columns.push(column),
            _ => {}
        }
    }
    if table.primary_key.is_empty() {
        table.primary_key = propose_key(&table, file, content, options)?;
    }
    Ok(table)
}

/// The first of these whose values are all there and all different: a column named as keys are, the
/// first column, or the first two if both are named as references are.
fn propose_key(
    table: &Table,
    file: &str,
    content: &Content,
    options: &FolderOptions,
) -> Result<Vec<String>> {
    let (columns, name) = (&table.columns, &table.name.name);
    let usual = ["id".into(), format!("{name}id"), format!("{}id", name.trim_end_matches('s'))];
    let by_name = usual.iter().filter_map(|id| columns.iter().position(|c| same_name(&c.name, id)));
    let refers = |at: usize| columns.get(at).is_some_and(|c| c.name.to_lowercase().ends_with("id"));
    let pair = (refers(0) && refers(1)).then(|| vec![0, 1]);
    let can_be_key = |column: &Column| {
        !column.nullable
            && (column.ty.is_integer() || column.ty.is_text() || column.ty == Type::Uuid)
    };
    let layout = content.layout(file, options, columns.iter())?;
    for candidate in by_name.chain([0]).map(|at| vec![at]).chain(pair) {
        if !candidate.iter().all(|at| columns.get(*at).is_some_and(can_be_key)) {
            continue;
        }
        let (mut reader, mut seen, mut distinct) =
            (layout.sheet.reader(content), HashSet::new(), true);
        while distinct && reader.advance()? {
            let key = candidate.iter().map(|at| Ok(reader.value(*at)?.to_value()));
            distinct = seen.insert(key.collect::<Result<Vec<_>>>()?);
        }
        if distinct {
            return Ok(candidate.iter().map(|at| columns[*at].name.clone()).collect());
        }
    }
    Ok(Vec::new())
}

pub(crate) fn is_undeclared(column: &Column) -> bool {
    column.native.as_deref() == Some(UNDECLARED)
}

/// The column of exactly that name, or else of a like one.
pub(crate) fn named<'a>(columns: &'a [Column], name: &str) -> Option<&'a Column> {
    let exact = columns.iter().find(|column| column.name == name);
    exact.or_else(|| columns.iter().find(|column| same_name(&column.name, name)))
}

/// Whether two column names are the same but for case, spaces and underscores.
pub(crate) fn same_name(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| *c != '_' && !c.is_whitespace()).flat_map(char::to_lowercase)
    }
    one == other || letters(one).eq(letters(other))
}
