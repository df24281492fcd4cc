//! Schema changes. They are made in memory, and committed together like any other transaction.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use mooring_core::schema::{Action, Change, Column, ColumnDefault, ForeignKey, Table, TableName};
use mooring_core::{Error, ErrorKind, Result, Type, Value, ValueRef};
use mooring_sheet::{Format, Reshape};

use crate::catalog::{Catalog, is_undeclared, named, same_name};
use crate::commit::{Bytes, Write};
use crate::content::{Content, empty_file};
use crate::options::FolderOptions;
use crate::table::OpenTable;
use crate::transaction::Transaction;
use crate::value::{Layout, cell, default_of, needs_sql};

/// A table's file as the changes so far have left it.
#[derive(Clone)]
struct Working {
    file: String,
    content: Content,
    /// The file on disk that it comes from.
    origin: Option<String>,
}

struct Migration {
    transaction: Transaction,
    catalog: Catalog,
    /// By table name in lower case; `None` for one that is gone.
    tables: BTreeMap<String, Option<Working>>,
}

pub(crate) fn run(transaction: Transaction, changes: &[Change]) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let catalog = Catalog::clone(&transaction.snapshot.catalog);
    let mut migration = Migration { transaction, catalog, tables: BTreeMap::new() };
    changes.iter().try_for_each(|change| migration.make(change))?;
    let Migration { transaction, catalog, tables } = migration;
    let (mut writes, mut kept) = (Vec::new(), tables.into_values().flatten().collect::<Vec<_>>());
    for OpenTable { file, committed, .. } in &transaction.tables {
        let bytes = match kept.extract_if(.., |table| table.file == file.name).next() {
            Some(table) if table.content.digest == committed.digest => continue,
            Some(table) => Bytes::Replace(table.content, table.origin),
            None => Bytes::Remove,
        };
        let before = Some((file.stamp, committed.digest));
        writes.push(Write { file: file.name.clone(), before, bytes });
    }
    // New files come after the removed ones, whose names may differ from theirs only in case.
    writes.extend(kept.into_iter().map(|table| Write {
        file: table.file,
        before: None,
        bytes: Bytes::Replace(table.content, table.origin),
    }));
    transaction.finish(writes, &[], Some(catalog))
}

fn mapping(message: String) -> Error {
    Error::new(ErrorKind::Mapping, message)
}

impl Migration {
    fn options(&self) -> &FolderOptions {
        &self.transaction.store.options
    }

    fn find(&mut self, name: &TableName) -> Result<Option<Working>> {
        let id = name.name.to_lowercase();
        let on_disk = self.transaction.find(name)?.map(|at| &self.transaction.tables[at]);
        let on_disk = on_disk.map(|OpenTable { file, committed, .. }| Working {
            file: file.name.clone(),
            content: committed.clone(),
            origin: Some(file.name.clone()),
        });
        let twins = self.transaction.tables.iter().filter(|table| {
            let table = self.transaction.store.folder.table_in(&table.file.name);
            table.is_some_and(|table| table.to_lowercase() == id)
        });
        if twins.count() > 1 {
            return Err(mapping(format!("two files differ from \"{name}\" only in case")));
        }
        Ok(self.tables.entry(id).or_insert(on_disk).clone())
    }

    fn get(&mut self, name: &TableName) -> Result<Working> {
        self.find(name)?.ok_or_else(|| self.transaction.no_table(name))
    }

    fn set(&mut self, name: &TableName, table: Option<Working>) {
        self.tables.insert(name.name.to_lowercase(), table);
    }

    /// The file for a table that must not exist yet.
    fn new_file(&mut self, name: &TableName) -> Result<String> {
        match self.find(name)? {
            Some(other) => {
                Err(mapping(format!("table \"{name}\" already exists as {}", other.file)))
            }
            None => self.transaction.store.folder.file_for(name),
        }
    }

    fn make(&mut self, Change { table, action, .. }: &Change) -> Result<()> {
        let name = &table.name;
        if *action != Action::DropTable {
            check_definition(table)?;
        }
        let working = match action {
            Action::CreateTable => {
                let file = self.new_file(name)?;
                self.catalog.files.remove(&file);
                Working { file, content: empty_file(self.options(), &table.columns)?, origin: None }
            }
            Action::DropTable => {
                let file = self.get(name)?.file;
                self.catalog.files.remove(&file);
                self.set(name, None);
                return Ok(());
            }
            Action::RenameTable(from) => {
                let old = self.get(from)?;
                self.set(from, None);
                let file = self.new_file(name)?;
                let entry = self.catalog.files.remove(&old.file).unwrap_or_default();
                self.catalog.files.insert(file.clone(), entry);
                Working { file, ..old }
            }
            _ => {
                let mut working = self.get(name)?;
                working.content = self.change_rows(&working, table, action)?;
                working
            }
        };
        self.catalog.define(&working.file, table);
        self.follow_rename(&working.file, name, action);
        self.set(name, Some(working));
        Ok(())
    }

    /// Keeps the foreign keys of other tables, and the highest key, with what was renamed.
    fn follow_rename(&mut self, file: &str, name: &TableName, action: &Action) {
        let folder = &self.transaction.store.folder;
        let ours =
            self.catalog.files.iter_mut().filter(|(file, _)| folder.table_in(file).is_some());
        let tables = ours.filter_map(|(_, entry)| entry.table.as_mut());
        for key in tables.flat_map(|table| &mut table.foreign_keys) {
            match action {
                Action::RenameTable(from) if key.target == *from => key.target = name.clone(),
                Action::RenameColumn(from, to) if key.target == *name => (key.target_columns)
                    .iter_mut()
                    .filter(|column| same_name(column, from))
                    .for_each(|column| column.clone_from(to)),
                _ => {}
            }
        }
        if let Action::RenameColumn(from, _) | Action::DropColumn(from) = action {
            let highest = self.catalog.highest(file, from);
            let kept = &mut self.catalog.files.entry(file.into()).or_default().highest;
            kept.retain(|column, _| !same_name(column, from));
            if let (Action::RenameColumn(_, to), Some(highest)) = (action, highest) {
                kept.insert(to.clone(), highest);
            }
        }
    }

    /// The content after a change within a table, once its rows are found to allow it.
    fn change_rows(&mut self, old: &Working, table: &Table, action: &Action) -> Result<Content> {
        let now = self.catalog.describe(&table.name, &old.file, &old.content, self.options())?;
        let existing = |name: &str| {
            let missing = || mapping(format!("column \"{name}\" is not in {}", old.file));
            named(&now.columns, name).ok_or_else(missing)
        };
        let taken = |name: &str| mapping(format!("column \"{name}\" is already in {}", old.file));
        match action {
            Action::AddColumn(column) => {
                if now.column(&column.name).is_some() {
                    return Err(taken(&column.name));
                }
                let layout = old.content.layout(&old.file, self.options(), now.columns.iter())?;
                let has_rows = layout.sheet.reader(&old.content).advance()?;
                if now.columns.is_empty() && !has_rows {
                    return empty_file(self.options(), std::slice::from_ref(column));
                }
                let value = if has_rows { default_of(column)? } else { Value::Null };
                return self.reshape(old, &now, Reshape::Add(cell(column), value.as_ref()));
            }
            Action::DropColumn(name) => {
                return self.reshape(old, &now, Reshape::Drop(&existing(name)?.name));
            }
            Action::RenameColumn(from, to) => {
                if now.column(to).is_some() {
                    return Err(taken(to));
                }
                return self.reshape(old, &now, Reshape::Rename(&existing(from)?.name, to));
            }
            Action::AlterColumn(from, to) => {
                return self.retype(old, table, existing(&from.name)?, to);
            }
            Action::AddPrimaryKey => self.check_unique(old, table, &table.primary_key, true)?,
            Action::AddIndex(index) if index.unique => {
                self.check_unique(old, table, &index.columns, false)?;
            }
            Action::AddForeignKey(key) => self.check_references(old, table, key)?,
            Action::AddIndex(_) | Action::DropIndex(_) | Action::DropForeignKey(_) => {}
            _ => {
                let message = format!("flat files do not know the change {action:?}");
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
        }
        Ok(old.content.clone())
    }

    fn reshape(&self, old: &Working, now: &Table, how: Reshape<'_>) -> Result<Content> {
        let options = self.options();
        let mut content = old.content.clone();
        let mut layout = content.layout(&old.file, options, now.columns.iter())?;
        if options.format == Format::Csv && layout.sheet.headers().is_empty() {
            content = empty_file(options, &now.columns)?;
            layout = content.layout(&old.file, options, now.columns.iter())?;
        }
        let mut bytes = Vec::new();
        layout.sheet.reshape(&content, how, &mut bytes)?;
        Ok(Content::new(bytes))
    }

    /// Checks that each value fits the new column, and respells those that would now read otherwise.
    fn retype(&self, rows: &Working, table: &Table, from: &Column, to: &Column) -> Result<Content> {
        let Working { file, content, .. } = rows;
        let old_layout = self.layout(rows, table, std::slice::from_ref(from))?;
        let new_layout = self.layout(rows, table, std::slice::from_ref(to))?;
        let (mut old, mut new) =
            (old_layout.sheet.reader(content), new_layout.sheet.reader(content));
        let (mut bytes, mut copied) = (Vec::new(), 0);
        while old.advance()? {
            new.seek(old.span());
            // A row of empty cells is no row once a column must have a value.
            if !new.advance()? && is_undeclared(from) {
                continue;
            }
            let refuse = |kind, why: &str| {
                let message = format!("column \"{}\" cannot be changed: {why}", to.name);
                Error::new(kind, message).with_place(format!("{file}:{}", old.line()))
            };
            let was = old.value(0)?;
            let text = if to.ty.is_text() { was.to_string() } else { String::new() };
            let value = match was {
                // Text may be spelt in the file's own way, which only its reader knows.
                ValueRef::Text(_) if !to.ty.is_text() && to.ty != Type::Json => new.value(0),
                ValueRef::Null if is_undeclared(from) => new.value(0),
                ValueRef::Null => Ok(was),
                _ => to.ty.fit(if to.ty.is_text() { ValueRef::Text(&text) } else { was }),
            };
            let value = value.map_err(|why| refuse(ErrorKind::InvalidValue, why.message()))?;
            if value.is_null() && !to.nullable {
                return Err(refuse(ErrorKind::NotNullViolation, "a row has no value in it"));
            }
            if !new.value(0).is_ok_and(|read| read == value) {
                let span = new.span();
                content.with_bytes(|all| bytes.extend(&all[copied..span.start as usize]));
                new_layout.writer(content)?.rewrite(&new, [(0, value)], &mut bytes)?;
                copied = span.end as usize;
            }
        }
        content.with_bytes(|all| bytes.extend(&all[copied..]));
        Ok(Content::new(bytes))
    }

    /// A layout that starts with `first`. The table's other columns help to find the header.
    fn layout(&self, rows: &Working, table: &Table, first: &[Column]) -> Result<Arc<Layout>> {
        let others = table.columns.iter().filter(|column| named(first, &column.name).is_none());
        let layout = rows.content.layout(&rows.file, self.options(), first.iter().chain(others))?;
        layout.require(&Vec::from_iter(0..first.len()))?;
        Ok(layout)
    }

    /// Shows `visit` the values of some columns in each row.
    fn each_key(
        &self,
        rows: &Working,
        table: &Table,
        columns: &[Column],
        mut visit: impl FnMut(Vec<Value>) -> Result<()>,
    ) -> Result<()> {
        let Working { file, content, .. } = rows;
        let mut reader = self.layout(rows, table, columns)?.sheet.reader(content);
        while reader.advance()? {
            let key = (0..columns.len()).map(|at| Ok(reader.value(at)?.to_value()));
            visit(key.collect::<Result<_>>()?)
                .map_err(|error| error.with_place(format!("{file}:{}", reader.line())))?;
        }
        Ok(())
    }

    fn check_unique(
        &self,
        rows: &Working,
        table: &Table,
        by: &[String],
        primary: bool,
    ) -> Result<()> {
        let mut seen = HashSet::new();
        self.each_key(rows, table, &columns_of(table, by)?, |key| {
            match key.iter().any(Value::is_null) {
                true if primary => {
                    Err(violation(ErrorKind::NotNullViolation, by, &key, "is no key"))
                }
                false if !seen.insert(key.clone()) => {
                    Err(violation(ErrorKind::UniqueViolation, by, &key, "is in an earlier row too"))
                }
                _ => Ok(()),
            }
        })
    }

    fn check_references(&mut self, rows: &Working, table: &Table, key: &ForeignKey) -> Result<()> {
        let (target, referring) = (self.get(&key.target)?, columns_of(table, &key.columns)?);
        let mut referred = referring.clone();
        referred.iter_mut().zip(&key.target_columns).for_each(|(c, name)| c.name.clone_from(name));
        let mut present = HashSet::new();
        let other =
            self.catalog.describe(&key.target, &target.file, &target.content, self.options())?;
        self.each_key(&target, &other, &referred, |values| {
            present.insert(values);
            Ok(())
        })?;
        self.each_key(rows, table, &referring, |values| {
            if values.iter().any(Value::is_null) || present.contains(&values) {
                return Ok(());
            }
            let why = format!("is not in {}", target.file);
            Err(violation(ErrorKind::ForeignKeyViolation, &key.columns, &values, &why))
        })
    }
}

fn check_definition(table: &Table) -> Result<()> {
    let mut names = HashSet::new();
    for column in &table.columns {
        if column.computed.is_some() || matches!(column.default, Some(ColumnDefault::Sql(_))) {
            return Err(needs_sql(column));
        }
        if !names.insert(&column.name) {
            return Err(mapping(format!("\"{}\" has two columns \"{}\"", table.name, column.name)));
        }
    }
    if names.is_empty() {
        return Err(mapping(format!("table \"{}\" would have no column", table.name)));
    }
    Ok(())
}

fn columns_of(table: &Table, names: &[String]) -> Result<Vec<Column>> {
    let missing = |name| mapping(format!("column \"{name}\" is not in table \"{}\"", table.name));
    names
        .iter()
        .map(|name| named(&table.columns, name).cloned().ok_or_else(|| missing(name)))
        .collect()
}

fn violation(kind: ErrorKind, columns: &[String], key: &[Value], why: &str) -> Error {
    let key: Vec<_> = key.iter().map(Value::to_string).collect();
    Error::new(kind, format!("({}) = ({}) {why}", columns.join(", "), key.join(", ")))
}
