//! Reads a maps file.

use mooring_core::schema::ColumnDefault;

use super::spec::{AssociationSpec, AttributeSpec, CacheSetting, Cascade, ClassSpec, Inheritance};
use crate::config::document::{self, Entry, Node, Section};
use crate::error::{ErrorKind, Result, error};

const KIND: ErrorKind = ErrorKind::Mapping;

const CLASS_KEYS: [&str; 22] = [
    "table",
    "schema",
    "was",
    "mechanism",
    "key",
    "generator",
    "unique",
    "indexes",
    "version",
    "compare_values",
    "soft_delete",
    "extends",
    "inheritance",
    "discriminator",
    "discriminator_value",
    "abstract",
    "read_only",
    "lockable",
    "requires_lock",
    "cache",
    "attributes",
    "associations",
];

/// The classes of a maps file. `name` is how messages call the file.
pub(crate) fn parse(text: &str, name: &str) -> Result<Vec<ClassSpec>> {
    parse_each(text, name)?.into_iter().collect()
}

/// As [`parse`], with a mistake in one class kept from the others.
pub(crate) fn parse_each(text: &str, name: &str) -> Result<Vec<Result<ClassSpec>>> {
    let entries = document::parse(text, name, KIND)?;
    let classes =
        Section::new(&entries, &["version", "class"], KIND)?.table("class")?.unwrap_or_default();
    Ok(classes.iter().map(|entry| class(entry).map_err(|why| why.with_class(&entry.key))).collect())
}

fn class(entry: &Entry) -> Result<ClassSpec> {
    let entries = entry.table(KIND)?;
    let section = Section::new(entries, &CLASS_KEYS, KIND)?;
    let mut attributes = Vec::new();
    flatten(
        section.table("attributes")?.unwrap_or_default(),
        &Embedding::default(),
        &mut attributes,
    )?;
    let associations = section.table("associations")?.unwrap_or_default().iter();
    Ok(ClassSpec {
        name: entry.key.clone(),
        place: entry.place.clone(),
        places: entries.iter().map(|entry| (entry.key.clone(), entry.place.clone())).collect(),
        attributes,
        associations: associations
            .map(|entry| association(entry).map_err(|why| why.with_attribute(&entry.key)))
            .collect::<Result<_>>()?,
        typed: false,
        table: section.text("table")?,
        schema: section.text("schema")?,
        was: section.text("was")?,
        mechanism: section.text("mechanism")?,
        key: section.texts("key")?,
        generator: section.text("generator")?,
        unique: section.lists("unique")?,
        indexes: section.lists("indexes")?,
        version: section.text("version")?,
        compare_values: section.flag("compare_values")?,
        soft_delete: section.text("soft_delete")?,
        extends: section.text("extends")?,
        inheritance: section.choice("inheritance", &Inheritance::WORDS)?,
        discriminator: section.text("discriminator")?,
        discriminator_value: section.text("discriminator_value")?,
        is_abstract: section.flag("abstract")?,
        read_only: section.flag("read_only")?,
        lockable: section.flag("lockable")?,
        requires_lock: section.flag("requires_lock")?,
        cache: cache(&section)?,
    })
}

fn cache(class: &Section<'_>) -> Result<Option<Option<CacheSetting>>> {
    let mut setting = CacheSetting::default();
    let section = match class.get("cache") {
        None => return Ok(None),
        Some(Node::Flag(on)) => return Ok(Some(on.then_some(setting))),
        Some(Node::Table(entries)) => Section::new(entries, &["max", "expire"], KIND)?,
        Some(_) => {
            return Err(class
                .wrong("cache", "true, false or a table such as { max = 1000, expire = \"5m\" }"));
        }
    };
    match section.get("max") {
        None => {}
        Some(Node::Integer(max @ 1..)) => setting.max = *max as u64,
        Some(_) => return Err(section.wrong("max", "a whole number of 1 or more")),
    }
    if let Some(text) = section.text("expire")? {
        setting.expire = section.duration("expire", &text)?;
    }
    Ok(Some(Some(setting)))
}

/// The embedded values around an attribute.
#[derive(Default)]
struct Embedding {
    path: String,
    prefix: String,
    optional: bool,
}

fn flatten(
    entries: &[Entry],
    around: &Embedding,
    attributes: &mut Vec<AttributeSpec>,
) -> Result<()> {
    for entry in entries {
        let name = format!("{}{}", around.path, entry.key);
        let read = |attributes: &mut Vec<AttributeSpec>| {
            let Node::Table(entries) = &entry.value else {
                return Err(entry
                    .place
                    .mark(error!(Mapping, "must be a table such as {{ type = \"int64\" }}")));
            };
            let Some(members) = Section::open(entries, KIND).table("attributes")? else {
                let mut spec = attribute(entries)?;
                (spec.name, spec.place) = (name.clone(), entry.place.clone());
                spec.prefix = (!around.path.is_empty()).then(|| around.prefix.clone());
                spec.null = if around.optional { Some(true) } else { spec.null };
                attributes.push(spec);
                return Ok(());
            };
            let section = Section::new(entries, &["attributes", "null", "prefix"], KIND)?;
            let inner = Embedding {
                path: format!("{name}."),
                prefix: around.prefix.clone()
                    + &section.text("prefix")?.unwrap_or(format!("{}_", entry.key)),
                optional: around.optional || section.flag("null")?.unwrap_or_default(),
            };
            flatten(members, &inner, attributes)
        };
        read(attributes).map_err(|why| why.with_attribute(&name))?;
    }
    Ok(())
}

fn attribute(entries: &[Entry]) -> Result<AttributeSpec> {
    let known = [
        "type",
        "column",
        "was",
        "null",
        "proxy",
        "collation",
        "default",
        "computed",
        "attributes",
    ];
    let section = Section::new(entries, &known, KIND)?;
    let ty = section
        .text("type")?
        .map(|text| text.parse().map_err(|why| section.place("type").mark(why)));
    Ok(AttributeSpec {
        ty: ty.transpose()?,
        column: section.text("column")?,
        was: section.text("was")?,
        null: section.flag("null")?,
        proxy: section.flag("proxy")?,
        native_collation: section.choice("collation", &[("exact", false), ("native", true)])?,
        default: default(&section)?,
        computed: match section.get("computed") {
            Some(Node::Flag(on)) => on.then(String::new),
            _ => section.text("computed")?,
        },
        ..AttributeSpec::default()
    })
}

fn default(attribute: &Section<'_>) -> Result<Option<ColumnDefault>> {
    let wrong = || attribute.wrong("default", "a value, { now = true } or { sql = \"…\" }");
    Ok(Some(match attribute.get("default") {
        None => return Ok(None),
        Some(Node::Text(text) | Node::Literal(text)) => ColumnDefault::Value(text.clone()),
        Some(Node::Integer(number)) => ColumnDefault::Value(number.to_string()),
        Some(Node::Flag(flag)) => ColumnDefault::Value(flag.to_string()),
        Some(Node::List(_)) => return Err(wrong()),
        Some(Node::Table(entries)) => {
            let section = Section::new(entries, &["now", "sql"], KIND)?;
            match (section.flag("now")?, section.text("sql")?) {
                (Some(true), None) => ColumnDefault::Now,
                (None, Some(sql)) => ColumnDefault::Sql(sql),
                _ => return Err(wrong()),
            }
        }
    }))
}

fn association(entry: &Entry) -> Result<AssociationSpec> {
    let known = [
        "one",
        "many",
        "by",
        "through",
        "to",
        "cascade",
        "dependent",
        "order",
        "position",
        "foreign_key",
        "shares_version",
    ];
    let section = Section::new(entry.table(KIND)?, &known, KIND)?;
    let cascade = |words: Vec<String>| {
        words.iter().map(|word| section.word("cascade", word, &Cascade::WORDS)).collect()
    };
    Ok(AssociationSpec {
        name: entry.key.clone(),
        place: entry.place.clone(),
        field: None,
        target: match (section.text("one")?, section.text("many")?) {
            (Some(_), Some(_)) => {
                return Err(entry.place.mark(error!(Mapping, "has both \"one\" and \"many\"")));
            }
            (one, many) => one.map(|class| (class, false)).or(many.map(|class| (class, true))),
        },
        by: section.texts("by")?,
        through: section.text("through")?,
        to: section.texts("to")?,
        cascade: section.texts("cascade")?.map(cascade).transpose()?,
        dependent: section.flag("dependent")?,
        order: section.texts("order")?,
        position: section.text("position")?,
        foreign_key: section.flag("foreign_key")?,
        shares_version: section.flag("shares_version")?,
    })
}
