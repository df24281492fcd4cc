//! What stands behind the verbs of a broker, a transaction or a unit of work.

use crate::error::{Result, error};
use crate::graph::node::Verb;
use crate::graph::write::{Job, write, write_all};
use crate::map::class::ClassMap;
use crate::map::shape::Shape;
use crate::object::Object;
use crate::object::access::Access;
use crate::runtime::context::Context;
use crate::runtime::hub::Hub;
use crate::value::Key;

pub(crate) trait Backing {
    fn hub(&self) -> &Hub;

    /// Runs a job on its connections. `shape` is the struct that the job needs to be known.
    fn run(
        &self,
        shape: Option<&'static Shape>,
        job: &mut dyn FnMut(&mut Context<'_>) -> Result<()>,
    ) -> Result<()>;

    /// Whether its reads are bound to no transaction and no identity map, so that another thread
    /// could do them.
    fn is_detached(&self) -> bool {
        false
    }

    fn write(
        &self,
        shape: Option<&'static Shape>,
        verb: Verb,
        objects: &mut [&mut dyn Object],
    ) -> Result<()> {
        self.run(shape, &mut |context| write_all(context, objects, verb))
    }

    /// Updates `object`, given what it was when it was read.
    fn write_from(
        &self,
        shape: Option<&'static Shape>,
        old: &dyn Object,
        object: &mut dyn Object,
    ) -> Result<()> {
        self.run(shape, &mut |context| {
            let (access, now) =
                (Access::to(context.model(), old)?, Access::to(context.model(), object)?);
            let (class, key, values) =
                (access.class, access.pick(old, &access.class.key)?, access.values(old)?);
            if now.class.id != class.id || now.pick(object, &class.key)? != key {
                return Err(class.about(
                    &key,
                    error!(InvalidValue, "its key or class has changed, which an update cannot do"),
                ));
            }
            let snapshots = |other: &ClassMap, other_key: &Key| {
                (other.root == class.root && *other_key == key).then(|| values.clone())
            };
            write(
                context,
                &mut [object],
                &Job { verbs: &[Verb::Update], snapshots: Some(&snapshots), ..Job::default() },
            )
            .map(drop)
        })
    }

    fn delete(&self, shape: Option<&'static Shape>, objects: &[&dyn Object]) -> Result<()> {
        self.run(shape, &mut |context| {
            write(context, &mut [], &Job { deleted: objects, ..Job::default() }).map(drop)
        })
    }

    fn require_unchanged(&self, shape: Option<&'static Shape>, object: &dyn Object) -> Result<()> {
        self.run(shape, &mut |context| {
            let access = Access::to(context.model(), object)?;
            let unchanged = vec![crate::graph::fetch::Stored {
                class: access.class,
                values: access.values(object)?,
            }];
            write(context, &mut [], &Job { unchanged, ..Job::default() }).map(drop)
        })
    }
}

/// A [`Backing`], in a form that the public trait can name.
#[derive(Clone, Copy)]
pub struct Backed<'a>(pub(crate) &'a dyn Backing);

impl Backed<'_> {
    /// Runs a job once, and gives its result.
    #[inline]
    pub(crate) fn with<R>(
        self,
        shape: Option<&'static Shape>,
        job: impl FnOnce(&mut Context<'_>) -> Result<R>,
    ) -> Result<R> {
        let (mut job, mut result) = (Some(job), None);
        self.0.run(shape, &mut |context| {
            job.take().map_or(Ok(()), |job| job(context).map(|done| result = Some(done)))
        })?;
        result.ok_or_else(|| error!(Transaction, "the call was not run"))
    }
}
