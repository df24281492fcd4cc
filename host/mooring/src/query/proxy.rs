//! A stand-in for an object in a list: its key and a few attributes.

use std::marker::PhantomData;

use crate::criteria::attribute::Attribute;
use crate::criteria::filter::Is;
use crate::criteria::{Criteria, Target};
use crate::error::{Result, error};
use crate::graph::objects;
use crate::object::Storable;
use crate::object::record::Record;
use crate::persistence::{Persistence, shape_of};
use crate::plan::read::{Read, Request};
use crate::value::{Field, Value};

/// An object's key and the attributes that its map marks `proxy`. It cannot be saved, so it never
/// overwrites what it did not load.
///
/// ```
/// # use mooring::prelude::*;
/// # #[derive(Persistent)]
/// # struct Boat { #[mooring(key)] id: i64, #[mooring(proxy)] name: String, log: String }
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let broker = Broker::new(config)?;
/// # broker.register::<Boat>()?.create_schema()?;
/// broker.insert(&mut Boat { id: 1, name: "Tern".into(), log: "A long story".into() })?;
/// let listed = Boat::find().proxies(&broker)?;
/// assert_eq!(listed[0].get(Boat::NAME)?, "Tern");
/// assert_eq!(listed[0].load(&broker)?.log, "A long story");
/// # Ok::<(), mooring::Error>(())
/// ```
pub struct Proxy<T> {
    record: Record,
    object: PhantomData<fn() -> T>,
}

impl<T> Proxy<T> {
    pub(crate) fn new(record: Record) -> Self {
        Self { record, object: PhantomData }
    }
}

impl<T: Storable> Proxy<T> {
    /// The object's class.
    pub fn class(&self) -> &str {
        self.record.class()
    }

    /// One of its attributes.
    ///
    /// # Errors
    /// `NotLoaded` if the proxy does not hold it.
    pub fn get<C, V: Field>(&self, attribute: Attribute<C, V>) -> Result<V>
    where
        T: Is<C>,
    {
        match self.record.value(attribute.name()) {
            Some(_) => self.record.get(attribute.name()),
            None => {
                Err(error!(NotLoaded, "is not in the proxy; mark it `proxy`, or load the object")
                    .with_class(self.class())
                    .with_attribute(attribute.name()))
            }
        }
    }

    /// An attribute by name, if the proxy holds it.
    pub fn value(&self, attribute: &str) -> Option<&Value> {
        self.record.value(attribute)
    }

    /// Each attribute that it holds, with its value.
    pub fn values(&self) -> impl ExactSizeIterator<Item = (&str, &Value)> {
        self.record.values()
    }

    /// Loads the whole object.
    ///
    /// # Errors
    /// `NotFound` if it has been deleted since.
    pub fn load(&self, store: &impl Persistence) -> Result<T> {
        let target =
            shape_of::<T>().map_or_else(|| Target::Named(self.class().into()), Target::Typed);
        Criteria::<T>::of(target).run(store, |context, subject| {
            let key: crate::value::Key = subject
                .class
                .key()
                .map(|attribute| self.value(attribute.name()).cloned().unwrap_or_default())
                .collect();
            objects::get(context, subject, key.clone())?
                .ok_or_else(|| subject.class.about(&key, error!(NotFound, "does not exist")))
        })
    }
}

impl<T> Clone for Proxy<T> {
    fn clone(&self) -> Self {
        Self::new(self.record.clone())
    }
}

impl<T> std::fmt::Debug for Proxy<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Proxy").field(&self.record).finish()
    }
}

impl<T: Storable> Criteria<T> {
    /// A proxy for each object.
    pub fn proxies(&self, store: &impl Persistence) -> Result<Vec<Proxy<T>>> {
        self.run(store, |context, subject| {
            let (selection, mut found) = (subject.proxies()?, Vec::new());
            let request = Request::objects(subject.class, &self.query, selection, false)?;
            context.read(
                &Read::new(context.model(), subject.class, &self.query, request)?,
                &mut |rows| {
                    rows.rows().try_for_each(|row| {
                        objects::object(selection, row).map(|record| found.push(Proxy::new(record)))
                    })?;
                    Ok(true)
                },
            )?;
            Ok(found)
        })
    }
}
