//! Finds where an interrupted copy stopped, from the target alone.
//!
//! Rows are copied in a fixed order and committed in that order, so the target holds the first rows
//! of the source. Their number says how many to pass over, and a sum of their hashes whether they
//! still are the same rows.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::pack::Pack;
use super::rowset::Rowset;
use crate::error::{Error, Result, error};
use crate::runtime::context::Context;
use crate::value::ValueRef;

/// The rows of the target that the source has not shown yet.
#[derive(Default)]
pub(super) struct Head {
    compared: Vec<usize>,
    pub(super) rows: u64,
    sum: u64,
}

fn hash<'v>(values: impl Iterator<Item = ValueRef<'v>>) -> u64 {
    let mut hasher = DefaultHasher::new();
    values.for_each(|value| value.hash(&mut hasher));
    hasher.finish()
}

pub(super) fn diverged(set: &Rowset<'_>) -> Error {
    let why = error!(
        Conflict,
        "the target does not hold the start of a copy of this source: one of them has changed. `mooring verify` shows how; empty the target and copy again"
    );
    why.with_class(&set.name)
}

impl Head {
    /// Reads the target. Only the `compared` attributes must be as in the source.
    pub(super) fn read(
        context: &mut Context<'_>,
        set: &Rowset<'_>,
        compared: Vec<usize>,
    ) -> Result<Self> {
        let (mut rows, mut sum) = (0, 0u64);
        let attributes = if compared.is_empty() { &[0][..] } else { &compared };
        context.read(&set.read(attributes, 0)?, &mut |batch| {
            rows += batch.len() as u64;
            for row in batch.rows() {
                sum = sum.wrapping_add(hash(row.values().take(compared.len())));
            }
            Ok(true)
        })?;
        Ok(Self { compared, rows, sum })
    }

    /// How many of the pack's first rows the target has.
    pub(super) fn pass(&mut self, set: &Rowset<'_>, pack: &Pack) -> Result<usize> {
        let count = self.rows.min(pack.rows.len() as u64) as usize;
        let place = |at: &usize| pack.attributes.iter().position(|own| own == at);
        let places: Vec<_> = self.compared.iter().filter_map(place).collect();
        for row in pack.rows.rows().take(count) {
            self.sum = self.sum.wrapping_sub(hash(places.iter().map(|at| row.get(*at))));
        }
        self.rows -= count as u64;
        if self.rows == 0 && self.sum != 0 { Err(diverged(set)) } else { Ok(count) }
    }
}
