//! The one order in which the objects of a write are visited: each object, then what its to-one
//! associations lead to, then the members of its collections.

use crate::error::Result;
use crate::map::class::{AssociationMap, ClassMap};
use crate::map::model::Model;
use crate::map::spec::Cascade;
use crate::object::access::Access;
use crate::object::{Object, deep};

/// A class's associations in the order of the walk.
pub(super) fn associations(class: &ClassMap, many: bool) -> impl Iterator<Item = &AssociationMap> {
    class.associations.iter().filter(move |association| association.is_many() == many)
}

/// The loaded members of an association.
pub(super) fn members<'o>(
    object: &'o mut dyn Object,
    association: &AssociationMap,
) -> Vec<&'o mut dyn Object> {
    let mut members = Vec::new();
    object.link(&association.name).into_iter().for_each(|link| link.members(&mut members));
    members
}

/// What is done with each object, given its place in the walk.
pub(crate) type Visit<'a, 'm> = &'a mut dyn FnMut(usize, Access<'m>, &mut dyn Object) -> Result<()>;

/// Visits the objects. Each is shown after those below it, so a visit may change its associations.
/// Below an association that does not cascade saves, the walk goes on only with `everything`.
pub(crate) fn walk<'m>(
    model: &'m Model,
    roots: &mut [&mut dyn Object],
    everything: bool,
    visit: Visit<'_, 'm>,
) -> Result<()> {
    let mut next = 0;
    roots
        .iter_mut()
        .try_for_each(|root| step(model, &mut **root, true, everything, &mut next, visit))
}

fn step<'m>(
    model: &'m Model,
    object: &mut dyn Object,
    onward: bool,
    everything: bool,
    next: &mut usize,
    visit: Visit<'_, 'm>,
) -> Result<()> {
    let (place, access) = (*next, Access::to(model, object)?);
    *next += 1;
    for association in
        associations(access.class, false).chain(associations(access.class, true)).filter(|_| onward)
    {
        let onward = everything || association.cascades(Cascade::Save);
        for member in members(object, association) {
            deep(|| step(model, member, onward, everything, next, visit))?;
        }
    }
    visit(place, access, object)
}
