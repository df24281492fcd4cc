//! The model's classes and rows.

use std::collections::BTreeMap;

use fastrand::Rng;
use mooring::Record;

use super::cell::{self, ATTRIBUTES, CODES, Cell};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Class {
    Item,
    Team,
    Tag,
}

pub(super) type Row = BTreeMap<&'static str, Cell>;

/// An association: its name, where it leads, and whether to many.
pub(super) type Link = (&'static str, Class, bool);

impl Class {
    pub(super) const ALL: [Self; 3] = [Self::Tag, Self::Team, Self::Item];

    pub(super) fn name(self) -> String {
        format!("{self:?}")
    }

    pub(super) fn key(self) -> &'static str {
        if self == Self::Team { "code" } else { "id" }
    }

    pub(super) fn attributes(self) -> Vec<&'static str> {
        let references: &[_] = if self == Self::Item { &["code", "parent_id"] } else { &[] };
        [&[self.key()], references, &ATTRIBUTES.map(|(name, _)| name)].concat()
    }

    pub(super) fn links(self) -> &'static [Link] {
        match self {
            Self::Item => &[
                ("team", Self::Team, false),
                ("parent", Self::Item, false),
                ("children", Self::Item, true),
                ("tags", Self::Tag, true),
            ],
            Self::Team | Self::Tag => &[("items", Self::Item, true)],
        }
    }

    pub(super) fn record(self, row: &Row) -> Record {
        let empty = Record::new(&self.name());
        row.iter().fold(empty, |record, (name, cell)| record.with(name, cell.value()))
    }
}

/// References have no foreign keys, so that some lead nowhere, or to a key of another case.
pub(super) fn maps() -> String {
    let attributes = ATTRIBUTES
        .map(|(name, ty)| format!("{name} = {{ type = {ty:?}, null = {} }}\n", name != "qty"))
        .concat();
    format!(
        r#"
        [class.Item]
        key = ["id"]
        indexes = [["name"], ["price"], ["seen"], ["wide"], ["token"]]
        [class.Item.attributes]
        id = {{ type = "int64" }}
        code = {{ type = "text(8)", null = true }}
        parent_id = {{ type = "int64", null = true }}
        {attributes}
        [class.Item.associations]
        team = {{ one = "Team", by = ["code"], foreign_key = false }}
        parent = {{ one = "Item", by = ["parent_id"], foreign_key = false }}
        children = {{ many = "Item", by = ["parent_id"], foreign_key = false }}
        tags = {{ many = "Tag", through = "item_tag", by = ["item_id"], to = ["tag_id"] }}

        [class.Team]
        key = ["code"]
        [class.Team.attributes]
        code = {{ type = "text(8)" }}
        {attributes}
        [class.Team.associations]
        items = {{ many = "Item", by = ["code"], foreign_key = false }}

        [class.Tag]
        key = ["id"]
        [class.Tag.attributes]
        id = {{ type = "int64" }}
        {attributes}
        [class.Tag.associations]
        items = {{ many = "Item", through = "item_tag", by = ["tag_id"], to = ["item_id"] }}
        "#
    )
}

#[derive(Default)]
pub(super) struct World {
    pub(super) rows: [Vec<Row>; 3],
    /// The keys of an item and a tag.
    pub(super) tagged: Vec<(Cell, Cell)>,
}

impl World {
    pub(super) fn of(&self, class: Class) -> &[Row] {
        &self.rows[class as usize]
    }

    /// Adds a random row for each key that has none, and gives the records to insert.
    pub(super) fn fill(&mut self, rng: &mut Rng, class: Class) -> Vec<Record> {
        let mut keys: Vec<_> = match class {
            Class::Item => (0..40).map(Cell::whole).collect(),
            Class::Team => CODES.iter().map(|code| Cell::text(code)).collect(),
            Class::Tag => (0..6).map(Cell::whole).collect(),
        };
        keys.retain(|key| self.of(class).iter().all(|row| row[class.key()] != *key));
        rng.shuffle(&mut keys);
        let add = |key: Cell| {
            let names = class.attributes().into_iter();
            let mut row: Row = names.map(|name| (name, cell::stored(rng, name))).collect();
            row.insert(class.key(), key.clone());
            let mut record = class.record(&row);
            if class == Class::Item {
                let tags = self.rows[Class::Tag as usize].iter().filter(|_| rng.u8(..4) == 0);
                let tags = tags.inspect(|tag| self.tagged.push((key.clone(), tag["id"].clone())));
                record.set_many("tags", tags.map(|tag| Class::Tag.record(tag)).collect());
            }
            self.rows[class as usize].push(row);
            record
        };
        keys.into_iter().map(add).collect()
    }

    pub(super) fn remove(&mut self, class: Class, keys: &[Cell]) {
        self.rows[class as usize].retain(|row| !keys.contains(&row[class.key()]));
        self.tagged.retain(|(item, tag)| match class {
            Class::Item => !keys.contains(item),
            Class::Tag => !keys.contains(tag),
            Class::Team => true,
        });
    }

    /// The objects at the end of a path. `None` stands for a missing one.
    pub(super) fn reach<'a>(
        &'a self,
        class: Class,
        row: Option<&'a Row>,
        path: &[Link],
    ) -> Vec<Option<&'a Row>> {
        let Some((&(name, target, many), rest)) = path.split_first() else { return vec![row] };
        let tagged = |item: &Row, tag: &Row| {
            self.tagged.iter().any(|(a, b)| *a == item["id"] && *b == tag["id"])
        };
        let linked = |other: &&Row| {
            row.is_some_and(|row| match (class, name) {
                (_, "team") | (Class::Team, _) => row["code"] == other["code"],
                (_, "parent") => row["parent_id"] == other["id"],
                (_, "children") => row["id"] == other["parent_id"],
                (_, "tags") => tagged(row, other),
                _ => tagged(other, row),
            })
        };
        let mut next: Vec<_> = self.of(target).iter().filter(linked).map(Some).collect();
        if next.is_empty() && !many {
            next.push(None);
        }
        next.into_iter().flat_map(|row| self.reach(target, row, rest)).collect()
    }
}
