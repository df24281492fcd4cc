//! The two ends of a dialect that is asked over the boundary.

use std::sync::Arc;

use abi_stable::sabi_trait::TD_Opaque;
use abi_stable::std_types::RStr;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Dialect;
use crate::abi::wire::{self, Guarded};
use crate::abi::{Answer, Clause, RelationalDatabase, RelationalDatabaseBox};
use crate::error::Result;

/// A dialect in another library. A clause that it does not know gets the default.
pub(crate) struct Remote(pub(crate) RelationalDatabaseBox);

/// Leaves the placeholder to the default.
struct Borrowed(RelationalDatabaseBox);

impl RelationalDatabase for Borrowed {
    fn clause(&self, clause: Clause, arguments: RStr<'_>) -> Answer {
        const PLACEHOLDER: Clause = Clause(3);
        if clause == PLACEHOLDER {
            wire::answer(Ok(None))
        } else {
            self.0.clause(clause, arguments)
        }
    }
}

impl Remote {
    pub(crate) fn borrowed(dialect: RelationalDatabaseBox) -> Self {
        Self(RelationalDatabaseBox::from_value(Borrowed(dialect), TD_Opaque))
    }

    pub(super) fn ask<T: DeserializeOwned>(
        &self,
        clause: Clause,
        arguments: &impl Serialize,
    ) -> Result<Option<T>> {
        wire::read(self.0.clause(clause, wire::encode(arguments)?.as_str().into()))
    }
}

/// A dialect of this library, as another one sees it.
pub(crate) struct Exported(Guarded<Arc<dyn Dialect>>);

impl Exported {
    pub(crate) fn boxed(dialect: Arc<dyn Dialect>) -> RelationalDatabaseBox {
        RelationalDatabaseBox::from_value(Self(Guarded::new(dialect)), TD_Opaque)
    }
}

impl RelationalDatabase for Exported {
    fn clause(&self, clause: Clause, arguments: RStr<'_>) -> Answer {
        wire::answer(wire::guard(|| super::dispatch(&**self.0.get()?, clause, arguments.as_str())))
    }
}

/// Turns an argument that was read from JSON into what the clause takes.
pub(super) trait Lend<T> {
    fn lend(&self) -> T;
}

impl<T: Copy> Lend<T> for &T {
    fn lend(&self) -> T {
        **self
    }
}

impl<'a, T> Lend<&'a T> for &'a T {
    fn lend(&self) -> &'a T {
        self
    }
}

impl<'a> Lend<&'a str> for &'a String {
    fn lend(&self) -> &'a str {
        self
    }
}

impl<'a, T> Lend<&'a [T]> for &'a Vec<T> {
    fn lend(&self) -> &'a [T] {
        self
    }
}

impl<'a> Lend<Option<&'a str>> for &'a Option<String> {
    fn lend(&self) -> Option<&'a str> {
        self.as_deref()
    }
}
