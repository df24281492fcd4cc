//! Which values are read for an object, and how a row tells its class.

use std::sync::Arc;

use mooring_core::Row;

use crate::error::{Result, error};
use crate::map::class::{ClassId, ClassMap};
use crate::map::model::Model;
use crate::map::shape::Shape;
use crate::map::spec::Inheritance;
use crate::object::reader::Layout;
use crate::value::{Type, ValueRef, shown};

/// One value of a row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Slot {
    /// An attribute: the class that declares it, and its position.
    Attribute(ClassId, usize),
    Discriminator,
    /// Not NULL if this class's own table has the object.
    Presence(ClassId),
}

impl Slot {
    pub(super) fn ty(self, model: &Model) -> Type {
        match self {
            Self::Attribute(class, at) => model.classes[class].attributes[at].ty(),
            Self::Discriminator => Type::Text(None),
            Self::Presence(class) => Self::Attribute(class, model.classes[class].key[0]).ty(model),
        }
    }
}

enum Tag {
    /// Every row is of the one class.
    Fixed,
    /// Its column, and the value for each layout.
    Discriminator(usize, Vec<String>),
    /// Columns, each with the layout that a value in it stands for; the most specific comes last.
    Presence(Vec<(usize, usize)>),
}

pub(crate) struct Selection {
    pub(crate) slots: Vec<Slot>,
    /// One for each class of the family.
    layouts: Vec<Layout>,
    tag: Tag,
}

impl Selection {
    /// Whole objects: as records, or as the nearest of the structs that `shape` can be.
    pub(super) fn objects(
        model: &Model,
        class: &ClassMap,
        shape: Option<&'static Shape>,
    ) -> Result<Self> {
        let leaves = shape
            .iter()
            .flat_map(|shape| shape.leaves())
            .map(|leaf| Ok(&model.bindings[model.binding_of(leaf)?]));
        let leaves = leaves.collect::<Result<Vec<_>>>()?;
        Ok(Self::new(model, class, |member| match shape {
            None => (None, (0..member.attributes.len()).collect()),
            Some(_) => {
                let nearest = model
                    .lineage(member)
                    .find_map(|above| leaves.iter().find(|leaf| leaf.class == above.id));
                nearest.map_or((None, Vec::new()), |binding| {
                    (Some(binding.shape), binding.attributes.clone())
                })
            }
        }))
    }

    /// The key, and the attributes that are marked `proxy`.
    pub(super) fn proxies(model: &Model, class: &ClassMap) -> Self {
        Self::new(model, class, |member| {
            (
                None,
                (0..member.attributes.len())
                    .filter(|at| member.key.contains(at) || member.attributes[*at].proxy)
                    .collect(),
            )
        })
    }

    fn new(
        model: &Model,
        class: &ClassMap,
        fields: impl Fn(&ClassMap) -> (Option<&'static Shape>, Vec<usize>),
    ) -> Self {
        let mut slots = Vec::new();
        let mut column = |slot| {
            slots.iter().position(|known| *known == slot).unwrap_or_else(|| {
                slots.push(slot);
                slots.len() - 1
            })
        };
        let layout = |member: &ClassMap| {
            let (shape, attributes) = fields(member);
            let mut columns = |all: &[usize]| {
                all.iter()
                    .map(|at| column(Slot::Attribute(member.attributes[*at].owner, *at)))
                    .collect()
            };
            let names: Vec<_> = attributes.iter().map(|at| member.names[*at].clone()).collect();
            Layout {
                class: member.id,
                class_name: Arc::clone(&member.name),
                shape,
                names: if names == *member.names {
                    Arc::clone(&member.names)
                } else {
                    Arc::new(names)
                },
                columns: columns(&attributes),
                key: columns(&member.key),
                required: (0..attributes.len())
                    .filter(|nth| {
                        shape.is_none() && !member.attributes[attributes[*nth]].is_nullable()
                    })
                    .collect(),
            }
        };
        let layouts = model.family(class).map(layout).collect();
        let tag = match class.inheritance {
            Some(Inheritance::Single) => {
                let values =
                    model.family(class).filter_map(|member| Some(member.discriminator.clone()?.1));
                Tag::Discriminator(column(Slot::Discriminator), values.collect())
            }
            Some(_) if class.family.len() > 1 => {
                let below = model
                    .family(class)
                    .enumerate()
                    .skip(1)
                    .filter(|(_, member)| !member.parts.is_empty());
                Tag::Presence(
                    below.map(|(nth, member)| (column(Slot::Presence(member.id)), nth)).collect(),
                )
            }
            _ => Tag::Fixed,
        };
        Self { slots, layouts, tag }
    }

    /// The type of each column.
    pub(crate) fn types(&self, model: &Model) -> Vec<Type> {
        self.slots.iter().map(|slot| slot.ty(model)).collect()
    }

    /// The columns of the key, which are the same for every class.
    pub(crate) fn key(&self) -> &[usize] {
        &self.layouts[0].key
    }

    /// The layout for a class of the family.
    pub(crate) fn layout_of(&self, class: &ClassMap) -> &Layout {
        self.layouts.iter().find(|layout| layout.class == class.id).unwrap_or(&self.layouts[0])
    }

    /// The layout for the class of this row.
    #[inline(always)]
    pub(crate) fn layout(&self, row: Row<'_>) -> Result<&Layout> {
        match (&self.tag, self.layouts.first()) {
            (Tag::Fixed, Some(only)) => Ok(only),
            _ => self.tagged_layout(row),
        }
    }

    fn tagged_layout(&self, row: Row<'_>) -> Result<&Layout> {
        let first = &self.layouts[0];
        match &self.tag {
            Tag::Fixed => Ok(first),
            Tag::Discriminator(column, values) => {
                let found = row.try_get(*column).map_err(|why| first.about(row, why))?;
                match values.iter().position(|value| ValueRef::Text(value) == found) {
                    Some(nth) => Ok(&self.layouts[nth]),
                    None => Err(first.about(
                        row,
                        error!(
                            InvalidData,
                            "has the unknown discriminator {}; known: {}",
                            shown(found),
                            values.join(", ")
                        ),
                    )),
                }
            }
            Tag::Presence(columns) => {
                let present = columns.iter().rfind(|(column, _)| !row.get(*column).is_null());
                Ok(present.map_or(first, |(_, nth)| &self.layouts[*nth]))
            }
        }
    }
}
