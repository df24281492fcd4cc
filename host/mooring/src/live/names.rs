//! Edits the table and column names in a maps file, and leaves the rest of its text as it is.

use std::io::Write;
use std::path::Path;

use toml_edit::{DocumentMut, InlineTable, Item, Table, TableLike};

use crate::broker::Broker;
use crate::config::{MapsSource, document};
use crate::error::{ErrorKind, Result, error};
use crate::map::class::ClassMap;
use crate::map::model::Model;
use crate::runtime::dictionary::Dictionary;
use crate::schema::check::report::Check;

impl Broker {
    /// Points a class at another table, and some of its attributes at other columns, which the
    /// database must already have. It edits the maps, keeping their comments, and reloads.
    ///
    /// The edit goes to the mechanism's own maps if it has some, and else to the shared ones. Maps in
    /// a database get a new revision.
    ///
    /// # Errors
    /// `Mapping` if the class would then not match the database; nothing is changed. `Conflict` if
    /// the maps have changed since they were loaded.
    pub fn set_names(
        &self,
        class: &str,
        table: Option<&str>,
        columns: &[(&str, &str)],
    ) -> Result<()> {
        let settings = self.hub.shared.settings.load_full();
        let mut config = settings.config.clone();
        let (source, old, new) = self.hub.call_under(&settings, None, None, |context| {
            let map = context.model().class(class)?;
            let own = &mut config.mechanisms[map.store].1.maps;
            let (slot, at) =
                if own.is_some() { (own, map.store + 1) } else { (&mut config.maps, 0) };
            let old = settings.texts[at].clone().unwrap_or_default();
            let new = edited(&old, context.model(), map, table, columns)?;
            Ok((slot.replace(MapsSource::Text(new.clone())), old, new))
        })?;
        let mechanism = self.class(class)?.mechanism;
        config
            .mechanisms
            .iter_mut()
            .filter(|(name, _)| *name != mechanism)
            .for_each(|(_, other)| other.maps = None);
        let check = Check::of(config, Some(&mechanism));
        if let Some(problem) = check
            .problems()
            .iter()
            .find(|problem| problem.class().is_none_or(|other| other == class))
        {
            return Err(problem.clone());
        }
        match source {
            Some(MapsSource::File(file)) => {
                replace(&settings.config.folder.join(file), &old, &new)?
            }
            Some(MapsSource::Stored(mechanism)) => {
                let dictionary = Dictionary::new(
                    &settings.config,
                    &settings.stores,
                    settings.config.position(&mechanism)?,
                )?;
                dictionary.push(&new, &format!("Set the names of {class}"), Some(&old))?;
            }
            _ => return Err(error!(Config, "the config names no maps file to edit")),
        }
        self.reload()
    }
}

fn edited(
    text: &str,
    model: &Model,
    class: &ClassMap,
    table: Option<&str>,
    columns: &[(&str, &str)],
) -> Result<String> {
    let mut document: DocumentMut = text
        .parse()
        .map_err(|_| error!(Mapping, "the maps cannot be edited, as they do not parse"))?;
    if let Some(table) = table.filter(|table| Some(*table) != class.table()) {
        // In a single table, the root names it.
        let holder = if class.discriminator.is_some() { &model.classes[class.root] } else { class };
        set(entry(&mut document, holder.name())?, "table", table);
    }
    for (name, column) in columns {
        let attribute = class.attribute(name)?;
        if attribute.column() != *column {
            let mut attributes = child(
                entry(&mut document, model.classes[attribute.owner].name())?,
                "attributes",
                false,
            )?;
            // A member of an embedded value may stand nested, or under its whole name.
            let mut rest = *name;
            while let Some((outer, inner)) = rest.split_once('.').filter(|(outer, _)| {
                !attributes.contains_key(rest) && attributes.contains_key(outer)
            }) {
                (attributes, rest) =
                    (child(child(attributes, outer, true)?, "attributes", true)?, inner);
            }
            set(child(attributes, rest, true)?, "column", column);
        }
    }
    let edited = document.to_string();
    Ok(if text.contains("\r\n") {
        edited.replace("\r\n", "\n").replace('\n', "\r\n")
    } else {
        edited
    })
}

fn entry<'d>(document: &'d mut DocumentMut, class: &str) -> Result<&'d mut dyn TableLike> {
    child(child(document.as_table_mut(), "class", false)?, class, false)
}

/// The table under a key, which is added if it is missing.
fn child<'d>(
    parent: &'d mut dyn TableLike,
    key: &str,
    inline: bool,
) -> Result<&'d mut dyn TableLike> {
    if !parent.contains_key(key) {
        let mut table = Table::new();
        table.set_implicit(true);
        parent.insert(
            key,
            if inline { toml_edit::value(InlineTable::new()) } else { Item::Table(table) },
        );
    }
    parent
        .get_mut(key)
        .and_then(Item::as_table_like_mut)
        .ok_or_else(|| error!(Mapping, "\"{key}\" must be a table"))
}

/// Sets a key, and keeps the comment behind its old value.
fn set(table: &mut dyn TableLike, key: &str, text: &str) {
    let mut value = toml_edit::Value::from(text);
    if let Some(old) = table.get_mut(key).and_then(Item::as_value_mut) {
        *value.decor_mut() = old.decor().clone();
        *old = value;
        return;
    }
    // The space before an inline table's closing brace would otherwise stand before the new comma.
    if let Some(last) = table.iter_mut().last().and_then(|(_, item)| item.as_value_mut()) {
        let decor = last.decor_mut();
        if decor.suffix().and_then(|suffix| suffix.as_str()) == Some(" ") {
            decor.set_suffix("");
        }
    }
    table.insert(key, Item::Value(value));
}

/// Replaces a file by rename, so that a program which watches it never sees half of it.
fn replace(file: &Path, old: &str, new: &str) -> Result<()> {
    if document::read(file, ErrorKind::Config)? != old {
        return Err(error!(Conflict, "{} was changed meanwhile", document::display_name(file)));
    }
    let write = || {
        let file = file.canonicalize()?;
        let permissions = file.metadata()?.permissions();
        let mut copy = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(&file))?;
        copy.write_all(new.as_bytes())?;
        copy.as_file().set_permissions(permissions)?;
        copy.as_file().sync_all()?;
        Ok(copy.persist(&file).map(drop)?)
    };
    write().map_err(|why: std::io::Error| {
        error!(Io, "cannot write {}: {why}", document::display_name(file))
    })
}
