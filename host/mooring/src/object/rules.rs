//! A class's own rules.

use crate::error::Result;
use crate::map::shape::Event;

/// Validation and hooks that run on every object-by-object write of a struct marked
/// `#[mooring(rules)]`, those of its base first. An error stops the write, and nothing is stored.
///
/// ```
/// use mooring::{Error, ErrorKind, Persistent, Result, Rules};
///
/// #[derive(Persistent)]
/// #[mooring(rules)]
/// struct Account {
///     #[mooring(key)]
///     id: i64,
///     balance: i64,
/// }
///
/// impl Rules for Account {
///     fn validate(&self) -> Result<()> {
///         if self.balance < 0 {
///             return Err(Error::new(ErrorKind::Validation, "is overdrawn").with_attribute("balance"));
///         }
///         Ok(())
///     }
/// }
/// ```
#[allow(clippy::missing_errors_doc)]
pub trait Rules {
    /// Runs before an insert, and may change the object.
    fn before_insert(&mut self) -> Result<()> {
        Ok(())
    }

    /// Runs before an update, and may change the object.
    fn before_update(&mut self) -> Result<()> {
        Ok(())
    }

    /// Runs after those two, and says whether the object may be stored.
    fn validate(&self) -> Result<()> {
        Ok(())
    }

    /// Runs before a delete, also one that a cascade causes.
    fn before_delete(&self) -> Result<()> {
        Ok(())
    }

    /// Runs after an insert and before the commit. The object has its key.
    fn after_insert(&self) -> Result<()> {
        Ok(())
    }

    /// Runs after an update and before the commit.
    fn after_update(&self) -> Result<()> {
        Ok(())
    }

    /// Runs after a delete and before the commit.
    fn after_delete(&self) -> Result<()> {
        Ok(())
    }
}

/// Runs the rule for `event` if it may change the object.
pub fn prepare(object: &mut impl Rules, event: Event) -> Result<()> {
    match event {
        Event::BeforeInsert => object.before_insert(),
        Event::BeforeUpdate => object.before_update(),
        _ => Ok(()),
    }
}

/// Runs the rule for `event` if it only looks at the object.
pub fn inspect(object: &impl Rules, event: Event) -> Result<()> {
    match event {
        Event::Validate => object.validate(),
        Event::BeforeDelete => object.before_delete(),
        Event::AfterInsert => object.after_insert(),
        Event::AfterUpdate => object.after_update(),
        Event::AfterDelete => object.after_delete(),
        Event::BeforeInsert | Event::BeforeUpdate => Ok(()),
    }
}
