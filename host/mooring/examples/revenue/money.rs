//! An amount of one currency.

use std::fmt;

use mooring::{Embedded, Error, ErrorKind, Result};

/// Stored in two columns of whatever holds it.
#[derive(Embedded, Clone, Debug, PartialEq)]
pub(crate) struct Money {
    pub(crate) cents: i64,
    #[mooring(len = 3)]
    pub(crate) currency: String,
}

impl Money {
    pub(crate) fn new(cents: i64, currency: &str) -> Self {
        Self { cents, currency: currency.into() }
    }

    /// Splits it in proportion to `weights`. The parts add up to the whole, since each is the step
    /// between two running totals, and the last total is the whole.
    pub(crate) fn allocate(&self, weights: &[u16]) -> Result<Vec<Self>> {
        let all: i128 = weights.iter().copied().map(i128::from).sum();
        if all == 0 {
            return Err(Error::new(ErrorKind::Validation, "needs a weight above zero"));
        }
        let (mut weighed, mut given) = (0, 0);
        let part = |weight: &u16| {
            weighed += i128::from(*weight);
            // No further from zero than the amount, so it fits.
            let total = (i128::from(self.cents) * weighed / all) as i64;
            Self::new(total - std::mem::replace(&mut given, total), &self.currency)
        };
        Ok(weights.iter().map(part).collect())
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", mooring::Decimal::new(self.cents, 2), self.currency)
    }
}
