//! From criteria and maps to plans over tables and columns, which either executor can run.

pub(crate) mod bound;
pub(crate) mod change;
mod condition;
pub(crate) mod frame;
pub(crate) mod read;
mod reuse;
pub(crate) mod selection;
pub(crate) mod statement;

use once_cell::sync::OnceCell;

use self::read::{Read, Request};
use self::reuse::KeptReads;
use self::selection::Selection;
use self::statement::Parameters;
use crate::criteria::{Query, Target};
use crate::error::Result;
use crate::map::class::ClassMap;
use crate::map::model::Model;
use crate::map::shape::Shape;

/// A model, with what is planned once for each of its classes and structs.
pub(crate) struct Plans {
    pub(crate) model: Model,
    /// First one for each class, then one for each struct.
    kept: Vec<Kept>,
}

#[derive(Default)]
struct Kept {
    objects: OnceCell<Selection>,
    proxies: OnceCell<Selection>,
    get: OnceCell<Read>,
    queries: KeptReads,
}

/// A class, read as records or as one struct.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'p> {
    pub(crate) class: &'p ClassMap,
    shape: Option<&'static Shape>,
    model: &'p Model,
    kept: &'p Kept,
}

impl Plans {
    pub(crate) fn new(model: Model) -> Self {
        let kept =
            (0..model.classes.len() + model.bindings.len()).map(|_| Kept::default()).collect();
        Self { model, kept }
    }

    pub(crate) fn records<'p>(&'p self, class: &'p ClassMap) -> Subject<'p> {
        Subject { class, shape: None, model: &self.model, kept: &self.kept[class.id] }
    }

    #[inline]
    pub(crate) fn typed(&self, shape: &'static Shape) -> Result<Subject<'_>> {
        let (model, at) = (&self.model, self.model.binding_of(shape)?);
        let class = &model.classes[model.bindings[at].class];
        Ok(Subject { class, shape: Some(shape), model, kept: &self.kept[model.classes.len() + at] })
    }

    #[inline]
    pub(crate) fn subject(&self, target: &Target) -> Result<Subject<'_>> {
        match target {
            Target::Typed(shape) => self.typed(shape),
            Target::Named(name) => Ok(self.records(self.model.class(name)?)),
        }
    }
}

impl<'p> Subject<'p> {
    /// What is read for whole objects.
    #[inline]
    pub(crate) fn objects(self) -> Result<&'p Selection> {
        self.kept.objects.get_or_try_init(|| Selection::objects(self.model, self.class, self.shape))
    }

    /// What is read for proxies.
    pub(crate) fn proxies(self) -> Result<&'p Selection> {
        self.kept.proxies.get_or_try_init(|| Ok(Selection::proxies(self.model, self.class)))
    }

    /// Runs `work` on the read of the whole objects that a query means, and on its parameters. With
    /// `any_order`, a query that names no order and no page is left in the store's.
    pub(crate) fn matching(
        self,
        query: &Query,
        any_order: bool,
        work: &mut dyn FnMut(&Read, &Parameters) -> Result<()>,
    ) -> Result<()> {
        let plan = || {
            let request = Request::objects(self.class, query, self.objects()?, any_order)?;
            Read::new(self.model, self.class, query, request)
        };
        self.kept.queries.with(query, any_order, &plan, work)
    }

    /// The read of one whole object. Its first parameters are the key.
    #[inline]
    pub(crate) fn get(self) -> Result<&'p Read> {
        self.kept.get.get_or_try_init(|| Read::by_key(self.model, self.class, self.objects()?))
    }
}
