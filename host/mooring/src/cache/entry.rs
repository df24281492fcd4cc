//! One cached row, and its form in an external cache: JSON, and a CRC-32 of its key and that.

use std::time::Duration;

use mooring_core::{Batch, Row};

use crate::engine::watch::Stamp;
use crate::value::{Type, Value};

pub(crate) struct Entry {
    pub(super) stamp: Stamp,
    row: Batch,
}

fn checksum(key: &str, body: &[u8]) -> [u8; 4] {
    let mut sum = crc32fast::Hasher::new();
    sum.update(key.as_bytes());
    sum.update(body);
    sum.finalize().to_be_bytes()
}

impl Entry {
    /// `None` if a value does not fit its map.
    pub(super) fn new(stamp: Stamp, read: Row<'_>) -> Option<Self> {
        let width = read.values().count();
        let mut row = Batch::new(width);
        for at in 0..width {
            row.push(read.try_get(at).ok()?);
        }
        row.end_row();
        Some(Self { stamp, row })
    }

    pub(crate) fn row(&self) -> Row<'_> {
        self.row.row(0)
    }

    /// `until` is the age of its region at which it expires.
    pub(super) fn encode(&self, key: &str, until: Duration) -> Vec<u8> {
        let texts: Vec<_> = self
            .row()
            .values()
            .map(|value| (!value.is_null()).then(|| value.to_string()))
            .collect();
        let mut bytes = serde_json::json!([self.stamp, until, texts]).to_string().into_bytes();
        bytes.extend(checksum(key, &bytes));
        bytes
    }

    pub(super) fn decode(key: &str, bytes: &[u8], types: Vec<Type>) -> Option<(Self, Duration)> {
        let (body, _) =
            bytes.split_last_chunk().filter(|(body, sum)| checksum(key, body) == **sum)?;
        let (stamp, until, texts): (Stamp, Duration, Vec<Option<String>>) =
            serde_json::from_slice(body).ok()?;
        let mut row = Batch::new(types.len());
        (texts.len() == types.len()).then_some(())?;
        for (text, ty) in texts.iter().zip(types) {
            let value = text.as_ref().map_or(Some(Value::Null), |text| ty.parse(text).ok())?;
            row.push(value.as_ref());
        }
        row.end_row();
        Some((Self { stamp, row }, until))
    }
}
