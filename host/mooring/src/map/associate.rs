//! Resolves associations, and the foreign keys and link tables that they imply.

use mooring_core::schema::{Column, TableName};
use mooring_core::text::did_you_mean;

use super::class::{AssociationMap, ClassId, ClassMap, Label, Reference, Route, TableId};
use super::resolve::{missing_class, same_family};
use super::spec::{AssociationSpec, Cascade, ClassSpec, Inheritance, snake_case};
use super::storage::{Tables, place_of};
use crate::error::{Error, Result, error};
use crate::value::Type;

pub(crate) fn all(
    classes: &mut [ClassMap],
    specs: &[&ClassSpec],
    tables: &mut Tables,
    problems: &[(String, Error)],
) -> Result<()> {
    for (id, spec) in specs.iter().enumerate() {
        let inherited =
            classes[id].parent.as_ref().map(|(parent, _)| classes[*parent].associations.clone());
        classes[id].associations = inherited.unwrap_or_default();
        for association in &spec.associations {
            let resolved = resolve(classes, id, association, tables, problems).map_err(|why| {
                association.place.mark(why.with_class(&spec.name).with_attribute(&association.name))
            })?;
            classes[id].associations.push(resolved);
        }
    }
    Ok(())
}

fn resolve(
    classes: &mut [ClassMap],
    owner: ClassId,
    spec: &AssociationSpec,
    tables: &mut Tables,
    problems: &[(String, Error)],
) -> Result<AssociationMap> {
    let (name, many) = match (&spec.target, &spec.field) {
        (Some(mapped), Some(field)) if mapped != field => {
            let say = |(class, many): &(String, bool)| {
                format!("{} {class}", if *many { "many" } else { "one" })
            };
            return Err(error!(
                Mapping,
                "leads to {} in the map, but to {} in the struct",
                say(mapped),
                say(field)
            ));
        }
        (Some(target), _) | (_, Some(target)) => target.clone(),
        (None, None) => {
            return Err(error!(
                Mapping,
                "needs \"one\" or \"many\", with the class that it leads to"
            ));
        }
    };
    let class = &classes[owner];
    if class.find(&spec.name).is_some()
        || class.associations.iter().any(|other| other.name == spec.name)
    {
        return Err(error!(
            Mapping,
            "has the name of an attribute, or of an inherited association"
        ));
    }
    let target = classes.iter().find(|class| *class.name == name && !class.own);
    let target =
        target.ok_or_else(|| missing_class(&name, classes.iter().map(ClassMap::name), problems))?;

    let mut cascade = spec.cascade.clone().unwrap_or_default();
    let dependent = spec.dependent.unwrap_or_default();
    if dependent {
        cascade.extend([Cascade::Save, Cascade::Delete]);
    }
    let for_collections =
        spec.through.is_some() || spec.order.is_some() || spec.position.is_some() || dependent;
    let shares_version = spec.shares_version.unwrap_or_default();
    if !many && for_collections
        || (dependent || shares_version) && (!many || spec.through.is_some())
    {
        return Err(error!(
            Mapping,
            "\"through\", \"order\" and \"position\" need \"many\"; \"dependent\" and \"shares_version\" need one-to-many"
        ));
    }
    if class.store != target.store
        && (many || cascade.iter().any(|cascade| *cascade != Cascade::Retrieve))
    {
        return Err(error!(
            Mapping,
            "leads to another mechanism, which only a to-one association may, and only for reading"
        ));
    }
    let order = spec.order.iter().flatten().map(|term| {
        let (name, descending) = split_direction(term);
        Ok((attribute(target, "order", name)?, descending))
    });
    let order = order.collect::<Result<_>>()?;

    let side = |class: &ClassMap| format!("{}_id", snake_case(&class.name));
    let by_names = spec
        .by
        .clone()
        .unwrap_or_else(|| vec![if many { side(class) } else { format!("{}_id", spec.name) }]);
    let (target_name, target) = (target.name.clone(), target.id);
    let enforced = spec.foreign_key.unwrap_or(true) && class.store == classes[target].store;
    let route = if let Some(table) = &spec.through {
        let to_names = spec.to.clone().unwrap_or_else(|| vec![side(&classes[target])]);
        link(classes, [(owner, &by_names), (target, &to_names)], table, spec, tables)?
    } else {
        let (holder, held) = if many { (target, owner) } else { (owner, target) };
        let by = by_names
            .iter()
            .map(|name| attribute(&classes[holder], "by", name))
            .collect::<Result<Vec<_>>>()?;
        let types: Vec<_> = by.iter().map(|at| classes[holder].attributes[*at].ty()).collect();
        check_key(&classes[held], "by", &types)?;
        let position = spec
            .position
            .as_ref()
            .map(|name| attribute(&classes[target], "position", name))
            .transpose()?;
        if position.is_some_and(|at| {
            !classes[target].attributes[at].ty().is_integer() || classes[target].key.contains(&at)
        }) {
            return Err(error!(
                Mapping,
                "\"position\" must name an integer attribute outside the key"
            ));
        }
        refer(
            classes,
            holder,
            Reference {
                by: by.clone(),
                target: held,
                enforced,
                checked_by_host: false,
                shares_version,
            },
            tables,
        );
        if many { Route::ToMany { by, position } } else { Route::ToOne(by) }
    };
    Ok(AssociationMap {
        name: spec.name.clone(),
        owner,
        target,
        target_name,
        route,
        by_names,
        cascade,
        dependent,
        order,
    })
}

/// `total desc` as its name and whether it descends.
pub(crate) fn split_direction(term: &str) -> (&str, bool) {
    match term.trim().rsplit_once(char::is_whitespace) {
        Some((name, word)) if word.eq_ignore_ascii_case("desc") => (name.trim_end(), true),
        Some((name, word)) if word.eq_ignore_ascii_case("asc") => (name.trim_end(), false),
        _ => (term.trim(), false),
    }
}

fn attribute(class: &ClassMap, key: &str, name: &str) -> Result<usize> {
    class.find(name).ok_or_else(|| {
        error!(
            Mapping,
            "\"{key}\" names \"{name}\", which is no attribute of {}{}",
            class.name,
            did_you_mean(name, class.names.iter())
        )
    })
}

/// Whether values of one type can be a foreign key to those of the other. An integer and a whole
/// decimal are one family for a field, but never equal as values.
pub(crate) fn can_refer(a: Type, b: Type) -> bool {
    same_family(a, b) && a.is_integer() == b.is_integer()
}

fn check_key(held: &ClassMap, key: &str, types: &[Type]) -> Result<()> {
    let wanted: Vec<_> = held.key().map(|attribute| attribute.ty()).collect();
    let alike = |(a, b): (&Type, &Type)| can_refer(*a, *b);
    if !wanted.is_empty() && wanted.len() == types.len() && wanted.iter().zip(types).all(alike) {
        return Ok(());
    }
    let list = |types: &[Type]| types.iter().map(Type::to_string).collect::<Vec<_>>().join(", ");
    Err(error!(
        Mapping,
        "\"{key}\" holds ({}), but the key of {} is ({})",
        list(types),
        held.name,
        list(&wanted)
    ))
}

/// The one table that has a row for every object of the class, if there is one.
fn table_of(class: &ClassMap) -> Option<TableId> {
    let spread = class.inheritance == Some(Inheritance::Concrete) && class.family.len() > 1;
    class.parts.last().filter(|_| !spread).map(|part| part.table)
}

fn refer(classes: &mut [ClassMap], holder: ClassId, mut reference: Reference, tables: &mut Tables) {
    let target = table_of(&classes[reference.target]).filter(|_| reference.enforced);
    let held = &classes[reference.target];
    let shares_table = held.inheritance == Some(Inheritance::Single) && held.parent.is_some();
    reference.checked_by_host = reference.enforced && (target.is_none() || shares_table);
    for id in classes[holder].family.clone() {
        if let Some((target, (table, columns))) = target.zip(place_of(&classes[id], &reference.by))
        {
            tables.foreign_key(table, &columns, target);
        }
        let references = &mut classes[id].references;
        match references
            .iter_mut()
            .find(|known| known.by == reference.by && known.target == reference.target)
        {
            Some(known) => known.shares_version |= reference.shares_version,
            None => references.push(reference.clone()),
        }
    }
}

fn link(
    classes: &mut [ClassMap],
    sides: [(ClassId, &[String]); 2],
    name: &str,
    spec: &AssociationSpec,
    tables: &mut Tables,
) -> Result<Route> {
    let owner = &classes[sides[0].0];
    if sides[0].1.iter().any(|column| sides[1].1.contains(column)) {
        return Err(error!(Mapping, "\"by\" and \"to\" must name different columns of \"{name}\""));
    }
    let label =
        Label { class: owner.name().into(), attribute: None, place: spec.place.clone(), was: None };
    let table = TableName::in_schema(owner.schema().map(Into::into), name);
    let id = tables.table(owner.store, table, label.clone(), owner.read_only)?;
    // Where a class maps the link table too, its attributes may stand for the columns.
    let mapped = classes
        .iter()
        .find(|class| class.parts.first().is_some_and(|part| part.table == id))
        .cloned();
    let column = |tables: &mut Tables, name: &str, ty| {
        let known = tables.get(id).table.column(name).is_some();
        let attribute =
            mapped.as_ref().filter(|_| !known).and_then(|class| class.attribute(name).ok());
        tables.column(
            id,
            Column::new(attribute.map_or(name, |attribute| attribute.column()), ty),
            &label,
        )
    };
    let mut columns = [Vec::new(), Vec::new()];
    for (((side, names), key), columns) in sides.into_iter().zip(["by", "to"]).zip(&mut columns) {
        let types = classes[side]
            .key()
            .map(|attribute| attribute.ty())
            .chain(std::iter::repeat(Type::Int64));
        *columns = names
            .iter()
            .zip(types)
            .map(|(name, ty)| column(tables, name, ty))
            .collect::<Result<_>>()?;
        let stored: Vec<_> =
            columns.iter().map(|at| tables.get(id).table.columns[*at].ty).collect();
        check_key(&classes[side], key, &stored)?;
        if let Some(target) = table_of(&classes[side]).filter(|_| spec.foreign_key != Some(false)) {
            tables.foreign_key(id, columns, target);
        }
        for member in classes[side].family.clone() {
            if !classes[member].links.contains(&(id, columns.clone())) {
                classes[member].links.push((id, columns.clone()));
            }
        }
    }
    tables.primary_key(id, &columns.concat());
    let position =
        spec.position.as_ref().map(|name| column(tables, name, Type::Int32)).transpose()?;
    let [by, to] = columns;
    Ok(Route::Through { table: name.into(), id, by, to, position })
}
