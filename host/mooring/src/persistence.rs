//! The verbs that a broker, a transaction and a unit of work have in common.

use crate::backing::Backed;
use crate::criteria::Persistent;
use crate::criteria::attribute::Association;
use crate::criteria::filter::Is;
use crate::error::Result;
use crate::graph::load::{self, Includes};
use crate::graph::node::Verb;
use crate::graph::objects;
use crate::map::shape::Shape;
use crate::object::access::Access;
use crate::object::record::Record;
use crate::object::{Object, Storable};
use crate::value::IntoKey;

#[inline]
pub(crate) fn shape_of<T: Storable>() -> Option<&'static Shape> {
    T::SHAPE.map(|shape| shape())
}

fn erased<T: Storable>(objects: &mut [T]) -> Vec<&mut dyn Object> {
    objects.iter_mut().map(|object| object as &mut dyn Object).collect()
}

/// The verbs of a [`Broker`](crate::Broker), a [`Transaction`](crate::Transaction) and a unit of
/// work, so that domain code need not know which it has. [`Criteria`](crate::Criteria) run on any of
/// them too.
///
/// Each write is atomic, also one of many objects, and follows the associations that cascade. It
/// gives the objects their generated keys, versions and foreign keys.
///
/// ```
/// use mooring::prelude::*;
///
/// #[derive(Persistent)]
/// struct Note {
///     #[mooring(key, generator = "identity")]
///     id: i64,
///     text: String,
/// }
///
/// fn append(store: &impl Persistence, id: i64, more: &str) -> mooring::Result<()> {
///     let Some(mut note) = store.get::<Note>(id)? else { return Ok(()) };
///     note.text += more;
///     store.save(&mut note)
/// }
///
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let broker = Broker::new(config)?;
/// # broker.register::<Note>()?.create_schema()?;
/// let mut note = Note { id: 0, text: "a".into() };
/// broker.save(&mut note)?;
/// append(&broker, note.id, "b")?;
/// broker.transaction(|tx| append(tx, note.id, "c"))?;
/// broker.refresh(&mut note)?;
/// assert_eq!(note.text, "abc");
/// # Ok::<(), mooring::Error>(())
/// ```
///
/// # Errors
/// A write fails with `InvalidValue` for a value that does not fit, with the kind of the constraint
/// that it breaks, with `Conflict` if an optimistic lock fails, and with `NotFound` if an object
/// without one is gone. A read fails with `InvalidData` for a stored value that does not fit.
pub trait Persistence {
    #[doc(hidden)]
    fn backed(&self) -> Backed<'_>;

    /// The object with this key.
    #[inline]
    fn get<T: Persistent>(&self, key: impl IntoKey) -> Result<Option<T>> {
        let (shape, key) = (T::static_shape(), key.into_key()?);
        self.backed()
            .with(Some(shape), |context| objects::get(context, context.plans.typed(shape)?, key))
    }

    /// The record of a class with this key.
    fn get_record(&self, class: &str, key: impl IntoKey) -> Result<Option<Record>> {
        let key = key.into_key()?;
        self.backed().with(None, |context| {
            objects::get(context, context.plans.records(context.model().class(class)?), key)
        })
    }

    /// The object for each key, in their order, with one statement.
    fn get_all<T: Persistent>(
        &self,
        keys: impl IntoIterator<Item = impl IntoKey>,
    ) -> Result<Vec<Option<T>>> {
        let (shape, keys) =
            (T::static_shape(), keys.into_iter().map(IntoKey::into_key).collect::<Result<_>>()?);
        self.backed().with(Some(shape), |context| {
            objects::by_keys(context, context.plans.typed(shape)?, keys)
        })
    }

    /// The record of a class for each key, in their order, with one statement.
    fn get_records(
        &self,
        class: &str,
        keys: impl IntoIterator<Item = impl IntoKey>,
    ) -> Result<Vec<Option<Record>>> {
        let keys = keys.into_iter().map(IntoKey::into_key).collect::<Result<_>>()?;
        self.backed().with(None, |context| {
            objects::by_keys(context, context.plans.records(context.model().class(class)?), keys)
        })
    }

    /// Inserts the object if it is new, and else updates it.
    ///
    /// It is new if no row has its key, or if its key is generated and not set: `None`, or in a
    /// field that is no `Option`, zero, nil or empty.
    fn save(&self, object: &mut impl Storable) -> Result<()> {
        self.save_all(std::slice::from_mut(object))
    }

    /// Inserts the object.
    fn insert(&self, object: &mut impl Storable) -> Result<()> {
        self.insert_all(std::slice::from_mut(object))
    }

    /// Updates the object, which must exist.
    fn update(&self, object: &mut impl Storable) -> Result<()> {
        self.update_all(std::slice::from_mut(object))
    }

    /// Updates the attributes in which `object` differs from `old`, its state when it was read. A
    /// class with `compare_values` is locked by that state.
    fn update_from<T: Storable>(&self, old: &T, object: &mut T) -> Result<()> {
        self.backed().0.write_from(shape_of::<T>(), old, object)
    }

    /// Deletes the object with what its deletes cascade to, loaded or not; or if its class has soft
    /// delete, marks it.
    fn delete(&self, object: &impl Storable) -> Result<()> {
        self.delete_all(std::slice::from_ref(object))
    }

    /// [Saves](Self::save) all, in batches.
    fn save_all<T: Storable>(&self, objects: &mut [T]) -> Result<()> {
        self.backed().0.write(shape_of::<T>(), Verb::Save, &mut erased(objects))
    }

    /// Inserts all, in batches.
    fn insert_all<T: Storable>(&self, objects: &mut [T]) -> Result<()> {
        self.backed().0.write(shape_of::<T>(), Verb::Insert, &mut erased(objects))
    }

    /// Updates all, in batches.
    fn update_all<T: Storable>(&self, objects: &mut [T]) -> Result<()> {
        self.backed().0.write(shape_of::<T>(), Verb::Update, &mut erased(objects))
    }

    /// [Deletes](Self::delete) all, in batches.
    fn delete_all<T: Storable>(&self, objects: &[T]) -> Result<()> {
        self.backed().0.delete(
            shape_of::<T>(),
            &objects.iter().map(|object| object as &dyn Object).collect::<Vec<_>>(),
        )
    }

    /// Reads the object's attributes anew, and the associations that it has loaded.
    fn refresh(&self, object: &mut impl Storable) -> Result<()> {
        self.refresh_all(std::slice::from_mut(object))
    }

    /// [Refreshes](Self::refresh) all, with one statement and one for each association.
    fn refresh_all<T: Storable>(&self, objects: &mut [T]) -> Result<()> {
        self.backed().with(shape_of::<T>(), |context| objects::refresh(context, erased(objects)))
    }

    /// Loads an association of the object, or a path of them.
    fn load<T: Storable + Is<C>, C>(
        &self,
        object: &mut T,
        association: impl Association<C>,
    ) -> Result<()> {
        self.load_all(std::slice::from_mut(object), association)
    }

    /// Loads an association of all the objects, with one statement for each step of the path.
    fn load_all<T: Storable + Is<C>, C>(
        &self,
        objects: &mut [T],
        association: impl Association<C>,
    ) -> Result<()> {
        let path = [association.into_path()];
        self.backed().with(shape_of::<T>(), |context| {
            let (model, Some(first)) = (context.model(), objects.first()) else { return Ok(()) };
            let includes =
                Includes::new(model, &model.classes[Access::to(model, first)?.class.root], &path)?;
            load::associations(context, erased(objects), &includes, false)
        })
    }

    /// Fails with `Conflict` if an object that was only read has changed since: by its version, or
    /// without one by its values. In a transaction it then stays so until the commit; a unit of work
    /// checks when it commits.
    fn require_unchanged<T: Storable>(&self, object: &T) -> Result<()> {
        self.backed().0.require_unchanged(shape_of::<T>(), object)
    }
}

impl<P: Persistence> Persistence for &P {
    #[inline]
    fn backed(&self) -> Backed<'_> {
        P::backed(self)
    }
}
