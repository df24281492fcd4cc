//! The statements of a schema change.

use mooring_core::dialect::{Dialect, change_statements, create_table_sql, quoted_list};
use mooring_core::schema::{Action, Change, Column, Index, Table, TableName};
use mooring_core::{Result, Type};

use crate::default;
use crate::dialect::Tsql;
use crate::error::unsupported;
use crate::layout::{Filter, IndexKind, Layout, StoredIndex};
use crate::native::Native;
use crate::text::{self, EXACT};
use crate::words::string;

/// The extended property that holds a portable type which the column's own does not show.
pub(crate) const TYPE_NOTE: &str = "mooring_type";
/// How the name of a hidden length column starts.
pub(crate) const LENGTH_PREFIX: &str = "mooring$length";

#[derive(Default)]
pub(crate) struct Script {
    pub(crate) statements: Vec<String>,
    /// What follows all changes: a foreign key can return only when both its ends have one type.
    pub(crate) last: Vec<String>,
}

/// The type that a column has, or else the one that it gets.
pub(crate) fn native(table: &Table, column: &Column) -> Native {
    let stored = column.native.as_deref().and_then(Native::parse);
    stored.unwrap_or_else(|| Native::made_for(column.ty, table.is_indexed(&column.name)))
}

/// The `COLLATE` that goes with [`native`].
pub(crate) fn collation(table: &Table, column: &Column) -> String {
    match native(table, column) {
        native if !native.is_text() || matches!(native, Native::Xml | Native::Json) => String::new(),
        _ if column.collation.is_none() && !column.native_collation => format!(" COLLATE {EXACT}"),
        _ => text::collate(column),
    }
}

pub(crate) fn column_definition(dialect: &Tsql, table: &Table, column: &Column) -> Result<String> {
    let name = dialect.quote(&column.name)?;
    let (ty, collation) = (native(table, column), collation(table, column));
    if let Some(expression) = &column.computed {
        let required = if column.nullable { "" } else { " NOT NULL" };
        return Ok(format!("{name} AS CAST(({expression}) AS {ty}){collation} PERSISTED{required}"));
    }
    let filling = match default::sql(dialect, column)? {
        _ if column.identity => format!(" {}", dialect.identity()?),
        Some(default) => format!(" DEFAULT {default}"),
        None => String::new(),
    };
    Ok(format!("{name} {ty}{collation} {}{filling}", nullability(column)))
}

fn nullability(column: &Column) -> &'static str {
    if column.nullable { "NULL" } else { "NOT NULL" }
}

/// A unique index takes `x` and `x ` as one, and so `0x01` and `0x0100`. With each such column's
/// length in it, it does not. Gives the name of each hidden column, and what it measures.
pub(crate) fn length_columns<'a>(table: &Table, index: &'a Index) -> Vec<(String, &'a String)> {
    let padded = |column: &Column| match native(table, column) {
        _ if column.computed.is_some() => false,
        Native::NVarChar(_) => text::is_exact(column) && !column.native_collation,
        native => matches!(native, Native::VarBinary(_)),
    };
    let measured = index.columns.iter().filter(|name| index.unique && table.column(name).is_some_and(padded));
    let name = |n| format!("{LENGTH_PREFIX}{n}${}", index.name).chars().take(128).collect();
    (1..).zip(measured).map(|(n, column)| (name(n), column)).collect()
}

/// Whether the statements for a change depend on what the table is like.
pub(crate) fn needs_layout(change: &Change) -> bool {
    use Action::*;
    !matches!(change.action, CreateTable | DropTable | RenameTable(_) | AddColumn(_) | DropForeignKey(_))
}

pub(crate) fn script(dialect: &Tsql, change: &Change, layout: &Layout) -> Result<Script> {
    let table = &change.table;
    let name = dialect.table(&table.name)?;
    let mut writer = Writer { dialect, table, name, layout, script: Script::default() };
    match &change.action {
        Action::CreateTable => writer.create_table()?,
        Action::RenameTable(from) => writer.rename_table(from)?,
        Action::AddColumn(column) => writer.add_column(column)?,
        Action::DropColumn(column) => writer.drop_column(column)?,
        Action::RenameColumn(from, to) => writer.rename_column(from, to)?,
        Action::AlterColumn(from, to) => writer.alter_column(from, to)?,
        Action::AddIndex(index) => {
            writer.bound(&index.columns)?;
            writer.add_index(index)?;
        }
        Action::DropIndex(index) => {
            let stored = layout.indexes.iter().find(|stored| stored.name == index.name);
            let named = StoredIndex { name: index.name.clone(), ..StoredIndex::default() };
            writer.drop_index(stored.unwrap_or(&named))?;
        }
        action => {
            match action {
                Action::AddPrimaryKey => writer.bound(&table.primary_key)?,
                Action::AddForeignKey(key) => writer.bound(&key.columns)?,
                _ => {}
            }
            writer.script.statements.extend(change_statements(dialect, change)?);
        }
    }
    Ok(writer.script)
}

struct Writer<'a> {
    dialect: &'a Tsql,
    /// The table after the change, and its quoted name.
    table: &'a Table,
    name: String,
    layout: &'a Layout,
    script: Script,
}

impl<'a> Writer<'a> {
    fn push(&mut self, sql: String) {
        self.script.statements.push(sql);
    }

    fn alter(&mut self, what: String) {
        self.push(format!("ALTER TABLE {} {what}", self.name));
    }

    fn babelfish(&self) -> bool {
        self.dialect.0.babelfish
    }

    /// Sets or, without a value, drops an extended property of the table or of one of its columns.
    fn note(&mut self, column: Option<&str>, name: &str, value: Option<&str>) {
        let call = match value {
            Some(value) => format!("sp_addextendedproperty {}, {}", string(name), string(value)),
            None => format!("sp_dropextendedproperty {}", string(name)),
        };
        let column = column.map(|name| format!(", 'COLUMN', {}", string(name))).unwrap_or_default();
        let table = &self.table.name;
        let call = |schema: &str| format!("EXEC {call}, 'SCHEMA', {schema}, 'TABLE', {}{column}", string(&table.name));
        self.push(match &table.schema {
            Some(schema) => call(&string(schema)),
            // In a batch of its own, so that a script can declare the variable again.
            None => format!("EXEC({})", string(&format!("DECLARE @schema sysname = SCHEMA_NAME(); {}", call("@schema")))),
        });
    }

    fn note_type(&mut self, column: &Column) {
        let made = [true, false].map(|indexed| Native::made_for(column.ty, indexed));
        let stored = native(self.table, column);
        if stored.portable() != column.ty && made.contains(&stored) {
            self.note(Some(&column.name), TYPE_NOTE, Some(&column.ty.to_string()));
        }
    }

    fn ensure_schema(&mut self) -> Result<()> {
        if let Some(schema) = &self.table.name.schema {
            let create = format!("CREATE SCHEMA {}", self.dialect.quote(schema)?);
            self.push(format!("IF SCHEMA_ID({}) IS NULL EXEC({})", string(schema), string(&create)));
        }
        Ok(())
    }

    fn create_table(&mut self) -> Result<()> {
        self.ensure_schema()?;
        self.push(create_table_sql(self.dialect, self.table)?);
        self.table.columns.iter().for_each(|column| self.note_type(column));
        self.table.indexes.iter().try_for_each(|index| self.add_index(index))
    }

    fn rename(&mut self, from: &str, to: &str, what: &str) {
        self.push(format!("EXEC sp_rename {}, {}, '{what}'", string(from), string(to)));
    }

    fn rename_table(&mut self, from: &TableName) -> Result<()> {
        let to = &self.table.name;
        if from.schema != to.schema {
            let Some(schema) = &to.schema else {
                return Err(unsupported(format!("to move table \"{from}\", name its new schema")));
            };
            self.ensure_schema()?;
            let (schema, table) = (self.dialect.quote(schema)?, self.dialect.table(from)?);
            self.push(format!("ALTER SCHEMA {schema} TRANSFER {table}"));
        }
        if from.name != to.name {
            let moved = TableName::in_schema(to.schema.clone(), &from.name);
            self.rename(&self.dialect.table(&moved)?, &to.name, "OBJECT");
        }
        Ok(())
    }

    fn add_column(&mut self, column: &Column) -> Result<()> {
        // Without this, a column that can be NULL stays NULL in the rows that exist.
        let fills = column.nullable && column.default.is_some() && column.computed.is_none();
        let with_values = if fills && !self.babelfish() { " WITH VALUES" } else { "" };
        self.alter(format!("ADD {}{with_values}", column_definition(self.dialect, self.table, column)?));
        self.note_type(column);
        Ok(())
    }

    fn drop_column(&mut self, column: &str) -> Result<()> {
        for reference in self.layout.references.iter().filter(|r| r.outgoing && r.key.columns.iter().any(|c| c == column)) {
            self.alter(format!("DROP CONSTRAINT {}", self.dialect.quote(&reference.key.name)?));
        }
        self.drop_indexes(|index| index.covers(column))?;
        if !self.babelfish() {
            self.drop_default(column)?;
        }
        self.alter(format!("DROP COLUMN {}", self.dialect.quote(column)?));
        Ok(())
    }

    fn rename_column(&mut self, from: &str, to: &str) -> Result<()> {
        // A filter and a length column hold on to the name.
        let holds = |index: &StoredIndex| index.filter == Filter::NotNull || !index.lengths.is_empty();
        let strict = !self.babelfish();
        let dropped = self.drop_indexes(|index| strict && index.covers(from) && holds(index))?;
        self.rename(&format!("{}.{}", self.name, self.dialect.quote(from)?), to, "COLUMN");
        dropped.iter().try_for_each(|index| self.restore_index(&index.renamed(from, to)))
    }

    /// A default is a constraint, whose name the server made up.
    fn drop_default(&mut self, column: &str) -> Result<()> {
        if self.babelfish() {
            self.alter(format!("ADD DEFAULT NULL FOR {}", self.dialect.quote(column)?));
            return Ok(());
        }
        let batch = format!(
            "DECLARE @sql nvarchar(max) = (SELECT {} + QUOTENAME(name) FROM sys.default_constraints \
             WHERE parent_object_id = OBJECT_ID({}) \
             AND COL_NAME(parent_object_id, parent_column_id) = {}); IF @sql IS NOT NULL EXEC(@sql)",
            string(&format!("ALTER TABLE {} DROP CONSTRAINT ", self.name)),
            string(&self.name),
            string(column),
        );
        self.push(format!("EXEC({})", string(&batch)));
        Ok(())
    }

    /// Gives a length to those of Mooring's unbounded columns that become part of a key.
    fn bound(&mut self, columns: &[String]) -> Result<()> {
        for name in columns {
            let Some(from) = self.layout.table.column(name) else { continue };
            let unbounded = matches!(self.layout.native(name), Some(Native::NVarChar(None) | Native::VarBinary(None)));
            if unbounded && text::is_exact(from) && !self.babelfish() {
                let mut to = from.clone();
                to.native = Some(Native::made_for(to.ty, true).to_string());
                self.alter_column(from, &to)?;
            }
        }
        Ok(())
    }

    fn alter_column(&mut self, from: &Column, to: &Column) -> Result<()> {
        let mut to = to.clone();
        let (before, after) = (native(&self.layout.table, from), native(self.table, &to));
        // Other programs, and the columns that refer to this one, count on its collation.
        to.collation = to.collation.or_else(|| from.collation.clone());
        let reshaped = before != after || from.nullable != to.nullable;
        if reshaped && (from.computed.is_some() || to.computed.is_some()) {
            return Err(unsupported(format!("computed column \"{}\" must be dropped and added again", to.name)));
        }
        // Babelfish's ALTER COLUMN changes no nullability, and forgets the collation.
        let replaced = reshaped && self.babelfish() && (from.nullable != to.nullable || after.is_text());
        let renoted = replaced || from.ty != to.ty || before != after;
        if renoted && self.layout.noted.contains(&from.name) {
            self.note(Some(&from.name), TYPE_NOTE, None);
        }
        let redefaulted = reshaped || from.default != to.default;
        if redefaulted && from.default.is_some() {
            self.drop_default(&from.name)?;
        }
        let column = self.dialect.quote(&to.name)?;
        if reshaped && self.babelfish() && !replaced {
            self.alter(format!("ALTER COLUMN {column} {after}"));
        } else if reshaped {
            for reference in self.layout.references.iter().filter(|r| r.covers(&from.name)) {
                let (table, key) = (self.dialect.table(&reference.table)?, self.dialect.quote(&reference.key.name)?);
                self.push(format!("ALTER TABLE {table} DROP CONSTRAINT {key}"));
                self.script.last.push(reference.add_sql(self.dialect)?);
            }
            let dropped = self.drop_indexes(|index| index.covers(&from.name))?;
            let shape = format!("{after}{} {}", collation(self.table, &to), nullability(&to));
            if replaced {
                self.replace_column(&to, &shape)?;
            } else {
                self.alter(format!("ALTER COLUMN {column} {shape}"));
            }
            dropped.iter().try_for_each(|index| self.restore_index(index))?;
        }
        if let Some(default) = default::sql(self.dialect, &to)?.filter(|_| redefaulted) {
            self.alter(format!("ADD DEFAULT {default} FOR {column}"));
        }
        if renoted {
            self.note_type(&to);
        }
        Ok(())
    }

    /// Copies a column into a new one of this shape, which takes its name.
    fn replace_column(&mut self, column: &Column, shape: &str) -> Result<()> {
        // The copy would fire the triggers, and the checks would go with the old column.
        if self.layout.has_rules || column.identity {
            return Err(unsupported(format!(
                "Babelfish cannot change column \"{}\" in a table with triggers or check constraints",
                column.name
            )));
        }
        let (old, new) = (self.dialect.quote(&column.name)?, "[mooring$new]");
        let filler = if column.ty == Type::Bool { "0" } else { default::filler(column.ty) };
        self.alter(format!("ADD {new} {shape} DEFAULT {filler}"));
        self.push(format!("UPDATE {} SET {new} = {old}", self.name));
        self.alter(format!("DROP COLUMN {old}"));
        self.rename(&format!("{}.{new}", self.name), &column.name, "COLUMN");
        self.drop_default(&column.name)
    }

    /// A plain unique index admits one NULL, so it leaves out the rows that have one.
    fn not_null_filter(&self, index: &Index) -> Result<Option<String>> {
        let mut tests = Vec::new();
        for column in index.columns.iter().filter_map(|name| self.table.column(name)).filter(|c| c.nullable) {
            if column.computed.is_some() && !self.babelfish() {
                let name = &column.name;
                return Err(unsupported(format!("computed column \"{name}\" can be NULL, so it cannot be in a unique key")));
            }
            tests.push(format!("{} IS NOT NULL", self.dialect.quote(&column.name)?));
        }
        Ok(Some(tests.join(" AND ")).filter(|filter| !filter.is_empty()))
    }

    fn add_index(&mut self, index: &Index) -> Result<()> {
        self.restore_index(&StoredIndex::made_from(self.table, index))
    }

    /// Makes an index as it was, but for the columns as they now are.
    fn restore_index(&mut self, index: &StoredIndex) -> Result<()> {
        let portable = index.portable();
        let mut keys = Vec::new();
        for (column, descending) in &index.keys {
            keys.push(self.dialect.quote(column)? + if *descending { " DESC" } else { "" });
        }
        let name = self.dialect.quote(&index.name)?;
        let clustered = if index.clustered { "CLUSTERED" } else { "NONCLUSTERED" };
        if index.kind != IndexKind::Index {
            let kind = if index.kind == IndexKind::PrimaryKey { "PRIMARY KEY" } else { "UNIQUE" };
            self.alter(format!("ADD CONSTRAINT {name} {kind} {clustered} ({})", keys.join(", ")));
            return Ok(());
        }
        for (length, column) in length_columns(self.table, &portable) {
            let (length, column) = (self.dialect.quote(&length)?, self.dialect.quote(column)?);
            self.alter(format!("ADD {length} AS DATALENGTH({column}) PERSISTED"));
            keys.push(length);
        }
        let unique = if index.unique { "UNIQUE " } else { "" };
        let clustered = if index.clustered { "CLUSTERED " } else { "" };
        let mut sql = format!("CREATE {unique}{clustered}INDEX {name} ON {} ({})", self.name, keys.join(", "));
        if !index.included.is_empty() {
            sql += &format!(" INCLUDE ({})", quoted_list(self.dialect, &index.included)?);
        }
        let filter = match &index.filter {
            Filter::Other(filter) => Some(filter.clone()),
            Filter::None if !index.unique || index.clustered => None,
            Filter::None | Filter::NotNull => self.not_null_filter(&portable)?,
        };
        self.push(sql + &filter.map(|filter| format!(" WHERE {filter}")).unwrap_or_default());
        if self.babelfish() {
            // Its catalog shows only a hash of the two names that DROP INDEX needs.
            self.note(None, &index.name, Some(&self.table.name.name));
        }
        Ok(())
    }

    /// Gives those that it dropped, in the order in which to make them again.
    fn drop_indexes(&mut self, which: impl Fn(&StoredIndex) -> bool) -> Result<Vec<&'a StoredIndex>> {
        let mut chosen: Vec<_> = self.layout.indexes.iter().filter(|index| which(index)).collect();
        chosen.sort_by_key(|index| !index.clustered);
        chosen.iter().rev().try_for_each(|index| self.drop_index(index))?;
        Ok(chosen)
    }

    fn drop_index(&mut self, index: &StoredIndex) -> Result<()> {
        let name = self.dialect.quote(&index.name)?;
        if index.kind == IndexKind::Index {
            let table = &self.table.name;
            let table = TableName::in_schema(table.schema.clone(), index.made_on.as_ref().unwrap_or(&table.name));
            self.push(format!("DROP INDEX {name} ON {}", self.dialect.table(&table)?));
        } else {
            self.alter(format!("DROP CONSTRAINT {name}"));
        }
        if index.noted {
            self.note(None, &index.name, None);
        }
        for length in &index.lengths {
            self.alter(format!("DROP COLUMN {}", self.dialect.quote(length)?));
        }
        Ok(())
    }
}
