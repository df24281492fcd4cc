//! Rust structs for class maps.
//!
//! They name no table, column or generator. A maps file that leaves such a name out means the
//! default, and would get the struct's stale one in its place.

use super::names::{Scope, pascal, snake};
use crate::map::class::{AttributeMap, ClassMap};
use crate::value::Type;

const KEYWORDS: &str = "abstract as async await become box break const continue do dyn else enum \
    extern false final fn for gen if impl in let loop macro match mod move mut override priv pub \
    ref return static struct trait true try type typeof unsafe unsized use virtual where while yield";

/// What the structs, or their derives, name without a path.
const TAKEN: [&str; 4] = ["Option", "String", "Vec", "C"];

struct Writer<'a> {
    classes: &'a [ClassMap],
    scope: Scope,
    /// For each class, its struct, and the enum over it and its subclasses.
    names: Vec<(String, Option<String>)>,
    items: Vec<String>,
}

/// A field before it has its Rust name.
struct Member<'a> {
    name: &'a str,
    ty: String,
    settings: Vec<String>,
}

/// An attribute, with the part of its name that is left inside an embedded value.
#[derive(Clone, Copy)]
struct Leaf<'a> {
    path: &'a str,
    attribute: &'a AttributeMap,
    is_key: bool,
}

pub(super) fn write(classes: &[ClassMap]) -> String {
    let mut scope = Scope::default();
    for name in TAKEN {
        scope.claim(name);
    }
    let given: Vec<_> = classes.iter().map(ClassMap::name).collect();
    let structs = scope.respell(&given, "", |name| match pascal(name, "Class") {
        name if TAKEN.contains(&name.as_str()) => name + "Class",
        name => name,
    });
    let name = |(class, name): (&ClassMap, String)| {
        let varies = class.family.len() > 1 && variants(classes, class).next().is_some();
        let any = varies.then(|| scope.choose(&[format!("Any{name}")], ""));
        (name, any)
    };
    let names = classes.iter().zip(structs).map(name).collect();
    let head = "// Written by `mooring maps rust`. The maps say how and where these are stored.\n";
    let mut writer = Writer { classes, scope, names, items: vec![head.into()] };
    (0..classes.len()).for_each(|at| writer.class(at));
    writer.items.join("\n")
}

/// The positions of the classes that an object of this class can have.
fn variants(classes: &[ClassMap], class: &ClassMap) -> impl Iterator<Item = usize> {
    (0..classes.len())
        .filter(|at| class.family.contains(&classes[*at].id) && !classes[*at].is_abstract)
}

impl<'a> Writer<'a> {
    fn names_of(&self, class: &str) -> Option<&(String, Option<String>)> {
        self.classes.iter().zip(&self.names).find(|(it, _)| it.name() == class).map(|it| it.1)
    }

    fn class(&mut self, at: usize) {
        let (class, (name, any)) = (&self.classes[at], self.names[at].clone());
        let own = class.attributes.iter().enumerate().filter(|(_, it)| it.owner == class.id);
        let leaf = |(at, attribute): (usize, &'a AttributeMap)| Leaf {
            path: attribute.name(),
            attribute,
            is_key: class.key.contains(&at),
        };
        let mut members = self.attributes(&name, &own.map(leaf).collect::<Vec<_>>());
        for association in class.associations.iter().filter(|it| it.owner == class.id) {
            let Some((target, any)) = self.names_of(association.target()) else { continue };
            let link = if association.is_many() { "Many" } else { "One" };
            let ty = format!("mooring::{link}<{}>", any.as_ref().unwrap_or(target));
            members.push(Member { name: association.name(), ty, settings: Vec::new() });
        }
        let base = class.extends().and_then(|parent| self.names_of(parent)).map(|it| &*it.0);
        let mut head = "#[derive(Clone, Debug, PartialEq, mooring::Persistent)]\n".to_string();
        let renamed = match name == class.name() {
            true => String::new(),
            false => format!("#[mooring(class = {:?})]\n", class.name()),
        };
        self.items
            .push(format!("{head}{renamed}pub struct {name} {{\n{}}}\n", fields(base, members)));
        if let Some(any) = any {
            head += &format!("#[mooring(base = {name})]\n#[allow(clippy::large_enum_variant)]\n");
            let variant = |at: usize| format!("    {0}({0}),\n", self.names[at].0);
            let variants: String = variants(self.classes, class).map(variant).collect();
            self.items.push(format!("{head}pub enum {any} {{\n{variants}}}\n"));
        }
    }

    /// A member for each plain attribute and each embedded value, whose struct is written too.
    fn attributes(&mut self, owner: &str, leaves: &[Leaf<'a>]) -> Vec<Member<'a>> {
        let (mut members, mut embedded) = (Vec::new(), Vec::new());
        for leaf in leaves {
            match leaf.path.split_once('.') {
                None => members.push(plain(leaf)),
                Some((name, _)) if embedded.contains(&name) => {}
                Some((name, _)) => {
                    embedded.push(name);
                    members.push(self.embedded(owner, name, leaves));
                }
            }
        }
        members
    }

    fn embedded(&mut self, owner: &str, name: &'a str, around: &[Leaf<'a>]) -> Member<'a> {
        let inside = |leaf: &Leaf<'a>| {
            Some(Leaf { path: leaf.path.strip_prefix(name)?.strip_prefix('.')?, ..*leaf })
        };
        let leaves: Vec<_> = around.iter().filter_map(inside).collect();
        let ty = self.scope.choose(&[pascal(&format!("{owner} {name}"), "Class")], "");
        let body = fields(None, self.attributes(&ty, &leaves));
        let head = "#[derive(Clone, Debug, PartialEq, mooring::Embedded)]";
        self.items.push(format!("{head}\npub struct {ty} {{\n{body}}}\n"));
        Member { name, ty, settings: vec!["embedded".into()] }
    }
}

fn plain<'a>(leaf: &Leaf<'a>) -> Member<'a> {
    let ty = match leaf.attribute.ty() {
        Type::Bool => "bool",
        Type::Int16 => "i16",
        Type::Int32 => "i32",
        Type::Int64 => "i64",
        Type::Float64 => "f64",
        Type::Decimal(..) => "mooring::Decimal",
        Type::Bytes => "Vec<u8>",
        Type::Date => "mooring::Date",
        Type::Time => "mooring::Time",
        Type::DateTime => "mooring::DateTime",
        Type::Timestamp => "mooring::Timestamp",
        Type::Uuid => "mooring::Uuid",
        _ => "String",
    };
    let size = match leaf.attribute.ty() {
        Type::Text(Some(length)) => Some(format!("len = {length}")),
        Type::Decimal(precision, scale) => Some(format!("decimal({precision}, {scale})")),
        _ => None,
    };
    Member {
        name: leaf.path,
        ty: if leaf.attribute.is_nullable() { format!("Option<{ty}>") } else { ty.into() },
        settings: leaf.is_key.then(|| "key".into()).into_iter().chain(size).collect(),
    }
}

fn fields(base: Option<&str>, members: Vec<Member<'_>>) -> String {
    let (mut scope, mut text) = (Scope::default(), String::new());
    let given: Vec<_> = members.iter().map(|member| member.name).collect();
    let names = scope.respell(&given, "_", |name| snake(name, "field"));
    if let Some(base) = base {
        let name = scope.choose(&["base".into()], "_");
        text = format!("    #[mooring(base)]\n    pub {name}: {base},\n");
    }
    for (Member { name, ty, mut settings }, field) in members.into_iter().zip(names) {
        settings.extend((field != name).then(|| format!("rename = {name:?}")));
        if !settings.is_empty() {
            text += &format!("    #[mooring({})]\n", settings.join(", "));
        }
        let raw = if KEYWORDS.split_whitespace().any(|word| word == field) { "r#" } else { "" };
        text += &format!("    pub {raw}{field}: {ty},\n");
    }
    text
}
