//! Values on their way to the driver. Each is bound at its own length, so none is cut.

use std::num::NonZeroUsize;

use mooring_core::dialect::Dialect;
use mooring_core::schema::Column;
use mooring_core::{DateTime, Result, Type, ValueRef};
use odbc_api::parameter::{
    CElement, InputParameter, VarBinaryBox, VarCharBox, VarWCharBox, WithDataType,
};
use odbc_api::{Bit, DataType, Nullable, sys};

use crate::value::Encoding;

/// Past these lengths, some drivers want the types for long values.
const LONG_TEXT: usize = 4000;
const LONG_BYTES: usize = 8000;

const TIMESTAMP: DataType = DataType::Timestamp { precision: 6 };

pub(crate) type Parameter = Box<dyn InputParameter>;

/// The parameters of one statement.
pub(crate) struct Parameters {
    pub(crate) bound: Vec<Parameter>,
    /// At least the bytes that they take in a request.
    pub(crate) size: usize,
    encoding: Encoding,
}

/// Where a parameter goes.
pub(crate) struct Slot {
    stored: bool,
    adjusted: bool,
}

impl Slot {
    pub(crate) fn new(dialect: &dyn Dialect, column: &Column, stored: bool) -> Result<Self> {
        Ok(Self { stored, adjusted: dialect.adjusts(column, stored)? })
    }
}

fn typed(value: impl CElement + Send + 'static, data_type: DataType) -> Parameter {
    Box::new(WithDataType::new(value, data_type))
}

fn timestamp(moment: DateTime) -> sys::Timestamp {
    let ((year, month, day), (hour, minute, second, micros)) =
        (moment.date().parts(), moment.time().parts());
    let [month, day, hour, minute, second] = [month, day, hour, minute, second].map(|n| n as u16);
    sys::Timestamp { year: year as i16, month, day, hour, minute, second, fraction: micros * 1000 }
}

fn decimal(scale: u32) -> DataType {
    DataType::Decimal { precision: Type::MAX_PRECISION.into(), scale: scale as i16 }
}

fn null(ty: Type) -> Parameter {
    let length = NonZeroUsize::new(1);
    match ty {
        Type::Bool => Box::new(Nullable::<Bit>::null()),
        Type::Int16 | Type::Int32 | Type::Int64 => Box::new(Nullable::<i64>::null()),
        Type::Float64 => Box::new(Nullable::<f64>::null()),
        Type::Decimal(_, scale) => typed(VarCharBox::null(), decimal(scale.into())),
        Type::Bytes => typed(VarBinaryBox::null(), DataType::Varbinary { length }),
        Type::Date => Box::new(Nullable::<sys::Date>::null()),
        Type::DateTime | Type::Timestamp => typed(Nullable::<sys::Timestamp>::null(), TIMESTAMP),
        _ => typed(VarCharBox::null(), DataType::WVarchar { length }),
    }
}

fn text(text: &str, encoding: Encoding) -> Parameter {
    let length = NonZeroUsize::new(text.len().max(1));
    let ty = match text.len() {
        ..=LONG_TEXT => DataType::WVarchar { length },
        _ => DataType::WLongVarchar { length },
    };
    // Drivers read through the pointer of an empty value too, so it needs a buffer.
    let empty = odbc_api::buffers::Indicator::Length(0);
    match encoding {
        _ if text.is_empty() => typed(VarCharBox::from_buffer(Box::new([0]), empty), ty),
        Encoding::Utf8 => typed(VarCharBox::from_string(text.into()), ty),
        Encoding::Utf16 => typed(VarWCharBox::from_str_slice(text), ty),
    }
}

fn bytes(bytes: &[u8]) -> Parameter {
    let length = NonZeroUsize::new(bytes.len().max(1));
    let ty = match bytes.len() {
        ..=LONG_BYTES => DataType::Varbinary { length },
        _ => DataType::LongVarbinary { length },
    };
    let indicator = odbc_api::buffers::Indicator::Length(bytes.len());
    typed(VarBinaryBox::from_buffer([bytes, &[0]].concat().into(), indicator), ty)
}

impl Parameters {
    pub(crate) fn new(encoding: Encoding) -> Self {
        Self { bound: Vec::new(), size: 0, encoding }
    }

    /// `ty` serves only for NULL.
    pub(crate) fn push(&mut self, ty: Type, value: ValueRef<'_>) {
        self.size += 16
            + match value {
                ValueRef::Text(v) | ValueRef::Json(v) => v.len(),
                ValueRef::Bytes(v) => v.len(),
                _ => 0,
            };
        self.bound.push(match value {
            ValueRef::Null => null(ty),
            ValueRef::Bool(v) => Box::new(Bit::from_bool(v)),
            ValueRef::Int(v) => Box::new(v),
            ValueRef::Float(v) => Box::new(v),
            ValueRef::Decimal(v) => {
                typed(VarCharBox::from_string(v.to_string()), decimal(v.scale()))
            }
            ValueRef::Text(v) | ValueRef::Json(v) => text(v, self.encoding),
            ValueRef::Bytes(v) => bytes(v),
            ValueRef::Date(v) => {
                let (year, month, day) = v.parts();
                Box::new(sys::Date { year: year as i16, month: month as u16, day: day as u16 })
            }
            ValueRef::DateTime(v) => typed(timestamp(v), TIMESTAMP),
            ValueRef::Timestamp(v) => typed(timestamp(v.utc()), TIMESTAMP),
            // ODBC's own time of day has no fraction of a second.
            _ => text(&value.to_string(), self.encoding),
        });
    }

    /// Adds a value for a column, of which the dialect may know that it is not what it seems.
    pub(crate) fn push_for(
        &mut self,
        dialect: &dyn Dialect,
        (column, slot): (&Column, &Slot),
        value: ValueRef<'_>,
    ) -> Result<()> {
        let mut other = None;
        if slot.adjusted && !matches!(value, ValueRef::Null) {
            let adjusted = dialect.adjust(column, &value.to_string(), slot.stored)?;
            other = adjusted.map(|text| column.ty.parse(&text)).transpose()?;
        }
        self.push(column.ty, other.as_ref().map_or(value, |other| other.as_ref()));
        Ok(())
    }
}
