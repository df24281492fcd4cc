//! All class maps of one broker, resolved together.

use std::sync::Arc;

use foldhash::HashMap;
use mooring_core::text::did_you_mean;

use super::class::{ClassId, ClassMap, TableMap};
use super::shape::Shape;
use super::spec::Maps;
use super::{associate, own, resolve, storage};
use crate::config::Config;
use crate::error::{Error, Result, error};

/// How a struct's fields answer to its class's attributes.
pub(crate) struct Binding {
    pub(crate) shape: &'static Shape,
    pub(crate) class: ClassId,
    /// The attribute of each field.
    pub(crate) attributes: Vec<usize>,
    /// The field of each attribute. A map may have attributes that the struct does not know.
    pub(crate) fields: Vec<Option<usize>>,
}

pub(crate) struct Model {
    /// Each after its parent.
    pub(crate) classes: Vec<ClassMap>,
    pub(crate) tables: Vec<Arc<TableMap>>,
    pub(crate) bindings: Vec<Binding>,
    /// The classes that cannot be used, each with the reason. They stop no work on the others.
    pub(crate) problems: Vec<(String, Error)>,
    by_name: HashMap<Arc<str>, ClassId>,
    by_shape: HashMap<usize, Result<usize>>,
}

impl Model {
    /// Resolves the maps and the structs. With a `route`, every class goes to that mechanism.
    pub(crate) fn build(
        config: &Config,
        maps: &Maps,
        shapes: &[&'static Shape],
        route: Option<usize>,
    ) -> Result<Self> {
        let mut problems = Vec::new();
        let mut drafts = resolve::drafts(config, maps, shapes, route, &mut problems)?;
        for store in 0..config.mechanisms.len() {
            drafts.extend(own::specs(store)?.into_iter().map(|spec| resolve::Draft {
                spec,
                store,
                shape: None,
                own: true,
            }));
        }
        // A class that fails is set aside, and with it, in later rounds, those that need it.
        let (classes, tables) = loop {
            let attempt =
                resolve::classes(config, &drafts, &problems).and_then(|(mut classes, specs)| {
                    let mut tables = storage::Tables::of(&mut classes, &specs)?;
                    associate::all(&mut classes, &specs, &mut tables, &problems)?;
                    Ok((classes, tables.finish()))
                });
            match attempt {
                Ok(done) => break done,
                Err(error) => {
                    let at = drafts
                        .iter()
                        .position(|draft| Some(draft.spec.name.as_str()) == error.class());
                    let failed = drafts.remove(at.ok_or_else(|| error.clone())?).spec;
                    // Without one of its subclasses, a class would give wrong answers.
                    if let Some(at) = drafts
                        .iter()
                        .position(|draft| Some(&draft.spec.name) == failed.extends.as_ref())
                    {
                        resolve::set_aside_hierarchy(&mut drafts, at, &error, &mut problems);
                    }
                    problems.push((failed.name, error));
                }
            }
        };
        let by_name = classes.iter().map(|class| (Arc::clone(&class.name), class.id)).collect();
        let mut model = Self {
            classes,
            tables,
            bindings: Vec::new(),
            problems,
            by_name,
            by_shape: HashMap::default(),
        };
        for shape in shapes {
            let bound = model.bind(shape).map(|binding| {
                model.bindings.push(binding);
                model.bindings.len() - 1
            });
            model.by_shape.insert(shape.id(), bound);
        }
        Ok(model)
    }

    fn bind(&self, shape: &'static Shape) -> Result<Binding> {
        let description = shape.description();
        let class = self.class(&description.spec.name)?;
        for leaf in shape.leaves() {
            let name = leaf.description().spec.name;
            if !class.family.contains(&self.class(&name)?.id) {
                return Err(error!(
                    Mapping,
                    "is a variant of an enum over {}, but does not extend it", class.name
                )
                .with_class(name));
            }
        }
        if shape.variants.is_empty() && class.shape.is_some_and(|first| first.id() != shape.id()) {
            resolve::check_fields(class, &description.spec)?;
        }
        let attributes: Vec<usize> =
            description.fields.iter().map(|name| class.position(name)).collect::<Result<_>>()?;
        let fields: Vec<_> = (0..class.attributes.len())
            .map(|at| attributes.iter().position(|a| *a == at))
            .collect();
        if let Some(missing) =
            class.key.iter().chain(&class.version).find(|at| fields[**at].is_none())
        {
            let error = error!(Mapping, "is the key or version, but the struct has no such field");
            return Err(class.attributes[*missing]
                .place
                .mark(class.about_attribute(*missing, error)));
        }
        Ok(Binding { shape, class: class.id, attributes, fields })
    }

    pub(crate) fn class(&self, name: &str) -> Result<&ClassMap> {
        if let Some(id) = self.by_name.get(name) {
            return Ok(&self.classes[*id]);
        }
        Err(match self.problems.iter().find(|(class, _)| class == name) {
            Some((_, problem)) => problem.clone(),
            None => {
                let known: Vec<_> = self.public().map(ClassMap::name).collect();
                let hint = if known.is_empty() {
                    "; no maps file describes any".into()
                } else {
                    did_you_mean(name, known)
                };
                error!(Mapping, "unknown class \"{name}\"{hint}")
            }
        })
    }

    /// The application's classes.
    pub(crate) fn public(&self) -> impl Iterator<Item = &ClassMap> {
        self.classes.iter().filter(|class| !class.own)
    }

    /// One of Mooring's own tables on a mechanism.
    pub(crate) fn own(&self, table: &str, store: usize) -> Result<&ClassMap> {
        self.class(&own::class_name(table, store))
    }

    pub(crate) fn knows(&self, shape: &'static Shape) -> bool {
        self.by_shape.contains_key(&shape.id())
    }

    /// The position of a struct's binding.
    #[inline]
    pub(crate) fn binding_of(&self, shape: &'static Shape) -> Result<usize> {
        match self.by_shape.get(&shape.id()) {
            Some(bound) => bound.clone(),
            None => {
                Err(error!(Mapping, "is not registered").with_class(shape.description().spec.name))
            }
        }
    }

    /// A class and those that it extends, itself first.
    pub(crate) fn lineage<'a>(&'a self, class: &'a ClassMap) -> impl Iterator<Item = &'a ClassMap> {
        std::iter::successors(Some(class), |class| {
            class.parent.as_ref().map(|(id, _)| &self.classes[*id])
        })
    }

    /// A class and all below it.
    pub(crate) fn family<'a>(
        &'a self,
        class: &'a ClassMap,
    ) -> impl Iterator<Item = &'a ClassMap> + Clone {
        class.family.iter().map(|id| &self.classes[*id])
    }
}
