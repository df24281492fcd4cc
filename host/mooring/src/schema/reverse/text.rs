//! Writes reversed classes as a maps file.

use mooring_core::schema::{Column, ColumnDefault};
use toml_edit::{Array, InlineTable, Key, Value};

use super::Class;
use super::associations::Association;
use crate::schema::script::one_line;
use crate::value::Type;

pub(super) fn write(classes: &[Class], omissions: &[String]) -> String {
    let mut lines = vec!["version = 1".to_string()];
    if !omissions.is_empty() {
        lines.push(String::new());
        lines.extend(omissions.iter().map(|note| format!("# {}", one_line(note))));
    }
    for class in classes {
        let columns = class.table.columns.iter().zip(&class.attributes);
        let attributes = columns.map(|(column, name)| (&**name, attribute(name, column))).collect();
        let associations = class.associations.iter().map(|it| (&*it.name, association(it)));
        let sections = [
            ("", settings(class)),
            (".attributes", attributes),
            (".associations", associations.collect()),
        ];
        for (section, entries) in sections.into_iter().filter(|(_, all)| !all.is_empty()) {
            lines.push(format!("\n[class.{}{section}]", Key::new(&class.name)));
            lines
                .extend(entries.iter().map(|(key, value)| format!("{} = {value}", Key::new(*key))));
        }
    }
    lines.join("\n") + "\n"
}

fn settings(class: &Class) -> Vec<(&str, Value)> {
    let table = &class.table;
    let mut entries = vec![("table", Value::from(&table.name.name))];
    entries.extend(table.name.schema.as_ref().map(|schema| ("schema", schema.into())));
    if table.primary_key.is_empty() {
        entries.push(("read_only", true.into()));
    } else {
        entries.push(("key", Value::from_iter(class.attributes_of(&table.primary_key))));
    }
    if table.columns.iter().any(|column| column.identity) {
        entries.push(("generator", "identity".into()));
    }
    for (key, unique) in [("unique", true), ("indexes", false)] {
        let indexes = table.indexes.iter().filter(|index| index.unique == unique);
        let mut lists: Vec<_> = indexes.map(|index| class.attributes_of(&index.columns)).collect();
        lists.sort();
        if !lists.is_empty() {
            entries.push((key, lists.into_iter().map(Array::from_iter).collect()));
        }
    }
    entries
}

fn attribute(name: &str, column: &Column) -> Value {
    let mut entries = vec![("type", Value::from(column.ty.to_string()))];
    entries.extend((column.name != name).then(|| ("column", Value::from(&column.name))));
    entries.extend(column.nullable.then(|| ("null", true.into())));
    match column.computed.as_deref() {
        Some("") => entries.push(("computed", true.into())),
        Some(sql) => entries.push(("computed", sql.into())),
        None if column.identity => {}
        None => entries.extend(default(column).map(|value| ("default", value))),
    }
    InlineTable::from_iter(entries).into()
}

fn default(column: &Column) -> Option<Value> {
    let table = |key: &str, value: Value| InlineTable::from_iter([(key, value)]).into();
    Some(match column.default.as_ref()? {
        ColumnDefault::Value(text) if column.ty.is_integer() || column.ty == Type::Bool => {
            text.parse().unwrap_or_else(|_| text.into())
        }
        ColumnDefault::Value(text) => text.into(),
        ColumnDefault::Now => table("now", true.into()),
        ColumnDefault::Sql(sql) => table("sql", sql.into()),
        _ => return None,
    })
}

fn association(association: &Association) -> Value {
    let Association { many, target, by, through, .. } = association;
    let mut entries = vec![(if *many { "many" } else { "one" }, Value::from(target))];
    entries.extend(through.as_ref().map(|(table, _)| ("through", table.into())));
    entries.push(("by", Value::from_iter(by)));
    entries.extend(through.as_ref().map(|(_, to)| ("to", Value::from_iter(to))));
    InlineTable::from_iter(entries).into()
}
