//! The defaults that the host fills in.

use mooring_core::schema::ColumnDefault;

use super::class::AttributeMap;
use crate::error::Result;
use crate::value::{Timestamp, Type, Value, ValueRef};

/// The default that the host gives an attribute, so that it is the same on every back end.
pub(crate) fn default_of(attribute: &AttributeMap) -> Result<Option<Value>> {
    let (ty, now) = (attribute.ty(), || Timestamp::now().utc());
    Ok(Some(match &attribute.column.default {
        Some(ColumnDefault::Value(text)) => ty.parse(text)?,
        Some(ColumnDefault::Now) if ty == Type::Date => now().date().into(),
        Some(ColumnDefault::Now) if ty == Type::Time => now().time().into(),
        Some(ColumnDefault::Now) => ty.fit(ValueRef::DateTime(now()))?.to_value(),
        _ => return Ok(None),
    }))
}
