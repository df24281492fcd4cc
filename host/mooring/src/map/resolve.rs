//! From specs to class maps: layers, hierarchies, attributes and keys.

use std::sync::Arc;

use mooring_core::schema::{Column, ColumnDefault};
use mooring_core::text::did_you_mean;

use super::class::{AttributeMap, ClassMap, Generator};
use super::shape::Shape;
use super::spec::{AttributeSpec, ClassSpec, Inheritance, Maps};
use crate::config::Config;
use crate::error::{Error, Result, error};
use crate::value::Type;

/// A class with all its sources laid over each other.
pub(crate) struct Draft {
    pub(crate) spec: ClassSpec,
    pub(crate) store: usize,
    pub(crate) shape: Option<&'static Shape>,
    pub(crate) own: bool,
}

pub(crate) fn drafts(
    config: &Config,
    maps: &Maps,
    shapes: &[&'static Shape],
    route: Option<usize>,
    problems: &mut Vec<(String, Error)>,
) -> Result<Vec<Draft>> {
    let default = config.position(config.default_mechanism()?)?;
    let mut drafts: Vec<Draft> = Vec::new();
    let find =
        |drafts: &[Draft], name: &str| drafts.iter().position(|draft| draft.spec.name == name);
    let draft = |spec, shape| Draft { spec, store: route.unwrap_or(default), shape, own: false };
    for shape in shapes.iter().filter(|shape| shape.variants.is_empty()) {
        let spec = shape.description().spec;
        if find(&drafts, &spec.name).is_none() {
            drafts.push(draft(spec, Some(*shape)));
        }
    }
    for spec in &maps.shared {
        match find(&drafts, &spec.name) {
            Some(at) => drafts[at].spec.overlay(spec),
            None => drafts.push(draft(spec.clone(), None)),
        }
    }
    // A class that only some mechanism's file describes is described so for the others too.
    let first = maps.by_store.get(route.unwrap_or(default)).into_iter();
    for spec in first.chain(&maps.by_store).flatten() {
        if find(&drafts, &spec.name).is_none() {
            drafts.push(draft(spec.clone(), None));
        }
    }
    for at in 0..drafts.len() {
        let parent =
            |spec: &&ClassSpec| find(&drafts, spec.extends.as_ref()?).map(|at| &drafts[at].spec);
        let root = std::iter::successors(Some(&drafts[at].spec), parent).take(drafts.len()).last();
        let Some(root) = root.filter(|_| route.is_none()) else { continue };
        match root
            .mechanism
            .as_ref()
            .map(|name| config.position(name).map_err(|why| root.blame("mechanism", why)))
        {
            Some(Ok(store)) => drafts[at].store = store,
            Some(Err(error)) => problems.push((drafts[at].spec.name.clone(), error)),
            None => {}
        }
    }
    drafts.retain(|draft| problems.iter().all(|(name, _)| *name != draft.spec.name));
    for draft in &mut drafts {
        let mut own = maps.by_store.get(draft.store).into_iter().flatten();
        if let Some(spec) = own.find(|spec| spec.name == draft.spec.name) {
            draft.spec.overlay(spec);
        }
    }
    Ok(drafts)
}

/// Sets aside the class at `at` and those that it extends, for a fault in one of its subclasses.
pub(crate) fn set_aside_hierarchy(
    drafts: &mut Vec<Draft>,
    at: usize,
    error: &Error,
    problems: &mut Vec<(String, Error)>,
) {
    let mut next = Some(at);
    while let Some(at) = next {
        let spec = drafts.remove(at).spec;
        next = drafts.iter().position(|draft| Some(&draft.spec.name) == spec.extends.as_ref());
        problems.push((spec.name, error.clone()));
    }
}

/// The error for a name that is no class, or a class that was set aside.
pub(crate) fn missing_class<'a>(
    name: &str,
    known: impl Iterator<Item = &'a str>,
    problems: &[(String, Error)],
) -> Error {
    match problems.iter().find(|(class, _)| class == name) {
        Some((_, problem)) => {
            let cause = problem.detail().map_or_else(|| problem.to_string(), Into::into);
            error!(Mapping, "needs class {name}, which has a problem: {cause}").with_detail(cause)
        }
        None => error!(
            Mapping,
            "unknown class \"{name}\"{}",
            did_you_mean(name, known.filter(|name| !name.contains('@')))
        ),
    }
}

/// The classes without their tables and associations, each after its parent, with their specs.
pub(crate) fn classes<'a>(
    config: &Config,
    drafts: &'a [Draft],
    problems: &[(String, Error)],
) -> Result<(Vec<ClassMap>, Vec<&'a ClassSpec>)> {
    let (mut classes, mut specs): (Vec<ClassMap>, Vec<&ClassSpec>) = (Vec::new(), Vec::new());
    let mut waiting: Vec<&Draft> =
        drafts.iter().filter(|draft| draft.spec.extends.is_none()).rev().collect();
    while let Some(draft) = waiting.pop() {
        let spec = &draft.spec;
        let children =
            drafts.iter().filter(|other| other.spec.extends.as_ref() == Some(&spec.name));
        let has_children = children.clone().next().is_some();
        waiting.extend(children.rev());
        let class = match spec
            .extends
            .as_ref()
            .and_then(|name| classes.iter().find(|class| *class.name == **name))
        {
            Some(parent) => subclass(parent, draft, classes.len())?,
            None => root(config, draft, classes.len(), has_children)?,
        };
        let mut above = class.parent.clone();
        while let Some((id, _)) = above {
            classes[id].family.push(class.id);
            above = classes[id].parent.clone();
        }
        classes.push(class);
        specs.push(spec);
    }
    let left: Vec<_> = drafts
        .iter()
        .map(|d| &d.spec)
        .filter(|spec| specs.iter().all(|s| s.name != spec.name))
        .collect();
    let exists = |name: &String| drafts.iter().any(|draft| draft.spec.name == *name);
    if let Some((spec, parent)) =
        left.iter().find_map(|spec| Some((spec, spec.extends.as_ref().filter(|n| !exists(n))?)))
    {
        let known = drafts.iter().map(|draft| draft.spec.name.as_str());
        return Err(spec.blame("extends", missing_class(parent, known, problems)));
    }
    match left.first() {
        Some(spec) => Err(spec.blame("extends", error!(Mapping, "\"extends\" leads in a circle"))),
        None => Ok((classes, specs)),
    }
}

fn root(config: &Config, draft: &Draft, id: usize, has_children: bool) -> Result<ClassMap> {
    let spec = &draft.spec;
    let mut class = ClassMap {
        id,
        name: spec.name.as_str().into(),
        place: spec.place.clone(),
        store: draft.store,
        mechanism: config.mechanisms[draft.store].0.clone(),
        attributes: Vec::new(),
        names: Arc::default(),
        associations: Vec::new(),
        key: Vec::new(),
        generator: Generator::Assigned,
        optional_key: false,
        unique: Vec::new(),
        indexes: Vec::new(),
        version: None,
        compare_values: spec.compare_values.unwrap_or_default(),
        soft_delete: None,
        read_only: spec.read_only.unwrap_or_default(),
        lockable: spec.lockable == Some(true) || spec.requires_lock == Some(true),
        requires_lock: spec.requires_lock.unwrap_or_default(),
        cache: spec.cache.flatten(),
        own: draft.own,
        shape: draft.shape,
        parent: None,
        root: id,
        family: vec![id],
        inheritance: spec.inheritance.or(has_children.then_some(Inheritance::Single)),
        is_abstract: spec.is_abstract.unwrap_or_default(),
        discriminator: None,
        parts: Vec::new(),
        table: None,
        references: Vec::new(),
        links: Vec::new(),
    };
    add_attributes(&mut class, spec)?;
    class.key = positions(&class, spec, "key", spec.key.as_deref().unwrap_or_default())?;
    if class.key.is_empty() && (!class.read_only || class.inheritance.is_some()) {
        let how = if spec.typed {
            "mark a field #[mooring(key)]"
        } else {
            "give it one, as in key = [\"id\"]"
        };
        return Err(
            spec.blame("key", error!(Mapping, "has no key; {how}, or make the class read_only"))
        );
    }
    class.version =
        special(&class, spec, "version", &spec.version, "an integer", |c| c.ty.is_integer())?;
    let mark = |c: &Column| {
        c.ty == Type::Bool || c.nullable && matches!(c.ty, Type::Timestamp | Type::DateTime)
    };
    let what = "a bool, or a timestamp or datetime that can be NULL";
    class.soft_delete = special(&class, spec, "soft_delete", &spec.soft_delete, what, mark)?;
    for at in class.key.iter().chain(&class.version) {
        class.attributes[*at].column.nullable = false;
    }
    class.generator = generator(&class, spec)?;
    class.optional_key =
        class.key.iter().all(|at| spec.attributes[*at].field.is_some_and(|(_, nullable)| nullable));
    if class.generator == Generator::Identity {
        class.attributes[class.key[0]].column.identity = true;
    }
    Ok(class)
}

fn subclass(parent: &ClassMap, draft: &Draft, id: usize) -> Result<ClassMap> {
    let spec = &draft.spec;
    let root_only = [
        ("key", spec.key.is_some()),
        ("generator", spec.generator.is_some()),
        ("version", spec.version.is_some()),
        ("compare_values", spec.compare_values.is_some()),
        ("soft_delete", spec.soft_delete.is_some()),
        ("inheritance", spec.inheritance.is_some()),
        ("discriminator", spec.discriminator.is_some()),
        ("mechanism", spec.mechanism.is_some()),
        ("read_only", spec.read_only.is_some()),
        ("lockable", spec.lockable.is_some()),
        ("requires_lock", spec.requires_lock.is_some()),
        ("cache", spec.cache.is_some()),
    ];
    if let Some((key, _)) = root_only.iter().find(|(_, set)| *set) {
        return Err(
            spec.blame(key, error!(Mapping, "\"{key}\" belongs to the root of the hierarchy"))
        );
    }
    let mut class = ClassMap {
        id,
        name: spec.name.as_str().into(),
        place: spec.place.clone(),
        shape: draft.shape,
        parent: Some((parent.id, Arc::clone(&parent.name))),
        family: vec![id],
        is_abstract: spec.is_abstract.unwrap_or_default(),
        ..parent.clone()
    };
    add_attributes(&mut class, spec)?;
    Ok(class)
}

fn add_attributes(class: &mut ClassMap, spec: &ClassSpec) -> Result<()> {
    for attribute in &spec.attributes {
        let resolved = match class.attributes.iter().any(|other| other.name == attribute.name) {
            true => Err(error!(Mapping, "is declared twice, or is inherited")),
            false => resolve_attribute(class.id, spec, attribute),
        };
        let blame = |why: Error| {
            attribute.place.mark(why.with_class(&spec.name).with_attribute(&attribute.name))
        };
        class.attributes.push(resolved.map_err(blame)?);
    }
    if class.attributes.is_empty() {
        let why =
            "has no attributes; a class that is used without its struct needs them in the maps";
        return Err(spec.blame("attributes", error!(Mapping, "{why}")));
    }
    class.names =
        Arc::new(class.attributes.iter().map(|attribute| attribute.name.clone()).collect());
    let lists = |key, lists: &Option<Vec<Vec<String>>>| -> Result<Vec<_>> {
        lists
            .iter()
            .flatten()
            .filter(|names| !names.is_empty())
            .map(|names| positions(class, spec, key, names))
            .collect()
    };
    (class.unique, class.indexes) =
        (lists("unique", &spec.unique)?, lists("indexes", &spec.indexes)?);
    Ok(())
}

fn resolve_attribute(
    owner: usize,
    class: &ClassSpec,
    spec: &AttributeSpec,
) -> Result<AttributeMap> {
    let Some(ty) = spec.ty.or(spec.field.map(|(ty, _)| ty)) else {
        let fields =
            class.attributes.iter().filter(|other| other.field.is_some()).map(|other| &other.name);
        return Err(match class.typed {
            true => {
                error!(Mapping, "is not a field of the struct{}", did_you_mean(&spec.name, fields))
            }
            false => error!(
                Mapping,
                "has no type; a class that is used without its struct needs one for each attribute"
            ),
        });
    };
    let name = spec.column.clone().unwrap_or_else(|| match &spec.prefix {
        Some(prefix) => format!("{prefix}{}", spec.name.rsplit('.').next().unwrap_or_default()),
        None => spec.name.replace('.', "_"),
    });
    let mut column = Column::new(name, ty);
    column.nullable = spec.null.or(spec.field.map(|(_, nullable)| nullable)).unwrap_or_default();
    column.native_collation = spec.native_collation.unwrap_or_default();
    column.computed.clone_from(&spec.computed);
    column.default = match &spec.default {
        Some(ColumnDefault::Value(text)) => {
            let value =
                ty.parse(text).map_err(|why| error!(Mapping, "the default {}", why.message()))?;
            Some(ColumnDefault::Value(value.to_string()))
        }
        Some(ColumnDefault::Now)
            if !matches!(ty, Type::Date | Type::Time | Type::DateTime | Type::Timestamp) =>
        {
            return Err(error!(Mapping, "is {ty}, so it cannot default to now"));
        }
        other => other.clone(),
    };
    check_field(spec.field, &column)?;
    let proxy = spec.proxy.unwrap_or_default();
    Ok(AttributeMap {
        name: spec.name.clone(),
        place: spec.place.clone(),
        owner,
        column,
        was: spec.was.clone(),
        proxy,
    })
}

/// Whether values of one type can stand for values of the other.
pub(crate) fn same_family(a: Type, b: Type) -> bool {
    let whole = |ty: Type| ty.is_integer() || matches!(ty, Type::Decimal(_, 0));
    let textual = |ty: Type| ty.is_text() || ty == Type::Json;
    a == b
        || whole(a) && whole(b)
        || textual(a) && textual(b)
        || matches!((a, b), (Type::Decimal(..), Type::Decimal(..)))
}

fn check_field(field: Option<(Type, bool)>, column: &Column) -> Result<()> {
    match field {
        Some((ty, _)) if !same_family(ty, column.ty) => {
            Err(error!(Mapping, "is {} in the map, but the struct's field holds {ty}", column.ty))
        }
        Some((_, false)) if column.nullable => {
            Err(error!(Mapping, "can be NULL in the map, but the struct's field is no Option"))
        }
        _ => Ok(()),
    }
}

/// Checks a second struct of a class against the map that the first one gave.
pub(crate) fn check_fields(class: &ClassMap, second: &ClassSpec) -> Result<()> {
    second.attributes.iter().try_for_each(|spec| {
        let checked = match class.find(&spec.name) {
            Some(at) => check_field(spec.field, &class.attributes[at].column),
            None => Err(error!(
                Mapping,
                "is missing from another struct of the same class name; rename one class"
            )),
        };
        checked.map_err(|why| why.with_class(class.name()).with_attribute(&spec.name))
    })
}

fn positions(
    class: &ClassMap,
    spec: &ClassSpec,
    key: &str,
    names: &[String],
) -> Result<Vec<usize>> {
    let position = |(nth, name): (usize, &String)| match class.find(name) {
        _ if names[..nth].contains(name) => {
            Err(error!(Mapping, "\"{key}\" names \"{name}\" twice"))
        }
        Some(at) if class.attributes[at].ty() == Type::Json => {
            Err(error!(Mapping, "\"{key}\" cannot hold the json attribute \"{name}\""))
        }
        Some(at) => Ok(at),
        None => Err(error!(
            Mapping,
            "\"{key}\" names an unknown attribute \"{name}\"{}",
            did_you_mean(name, class.names.iter())
        )),
    };
    names
        .iter()
        .enumerate()
        .map(position)
        .collect::<Result<_>>()
        .map_err(|why| spec.blame(key, why))
}

/// The attribute that a setting such as `version` names, if it is fit for that.
fn special(
    class: &ClassMap,
    spec: &ClassSpec,
    key: &str,
    name: &Option<String>,
    what: &str,
    fits: impl Fn(&Column) -> bool,
) -> Result<Option<usize>> {
    match positions(class, spec, key, name.as_slice())?.pop() {
        Some(at) if class.key.contains(&at) || !fits(&class.attributes[at].column) => {
            Err(spec.blame(key, error!(Mapping, "\"{key}\" must name {what}, outside the key")))
        }
        found => Ok(found),
    }
}

fn generator(class: &ClassMap, spec: &ClassSpec) -> Result<Generator> {
    let name = spec.generator.as_deref().unwrap_or("assigned");
    let ty =
        if let [only] = class.key.as_slice() { Some(class.attributes[*only].ty()) } else { None };
    let (generator, needs, fits) = match name {
        "assigned" => return Ok(Generator::Assigned),
        // The tables of a concrete hierarchy would each count on their own.
        "identity" if class.inheritance != Some(Inheritance::Concrete) => {
            (Generator::Identity, "one integer attribute", ty.is_some_and(Type::is_integer))
        }
        "identity" | "hilo" => {
            (Generator::HighLow, "one integer attribute", ty.is_some_and(Type::is_integer))
        }
        "uuid" => {
            let fits = matches!(ty, Some(Type::Uuid | Type::Text(None | Some(36..))));
            (Generator::Uuid, "one attribute of type uuid, or text of 36 characters or more", fits)
        }
        _ => (Generator::Custom(name.into()), "one attribute", ty.is_some()),
    };
    let hint = did_you_mean(name, ["assigned", "identity", "hilo", "uuid"]);
    if matches!(generator, Generator::Custom(_))
        && hint.ends_with('?')
        && name.len() <= 9
        && !name.contains(['_', '-'])
    {
        return Err(spec.blame("generator", error!(Mapping, "unknown generator \"{name}\"{hint}")));
    }
    match fits {
        true => Ok(generator),
        false => Err(spec.blame(
            "generator",
            error!(Mapping, "the generator \"{name}\" needs a key of {needs}"),
        )),
    }
}
