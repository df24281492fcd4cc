//! The domain: what is sold, and when its price counts as earned. Nothing here does I/O.

use mooring::prelude::*;
use mooring::{Date, Error, ErrorKind, Result, Rules};

use super::money::Money;

/// When a product's price is earned.
#[derive(Field, Clone, Copy, Debug, PartialEq)]
pub(crate) enum Terms {
    OnSigning,
    /// In four equal parts, 91 days apart.
    Quarterly,
    /// 30% on signing, 50% after 60 days and 20% after 180.
    Milestones,
}

impl Terms {
    /// The days after signing, and the weight of each.
    fn schedule(self) -> (&'static [i32], &'static [u16]) {
        match self {
            Self::OnSigning => (&[0], &[1]),
            Self::Quarterly => (&[0, 91, 182, 273], &[1; 4]),
            Self::Milestones => (&[0, 60, 180], &[30, 50, 20]),
        }
    }
}

#[derive(Persistent, Debug)]
pub(crate) struct Product {
    #[mooring(key, len = 40)]
    pub(crate) name: String,
    pub(crate) terms: Terms,
}

#[derive(Persistent, Debug)]
#[mooring(rules)]
pub(crate) struct Contract {
    #[mooring(key, generator = "hilo")]
    pub(crate) id: i64,
    #[mooring(len = 40)]
    product_name: String,
    #[mooring(by = product_name)]
    pub(crate) product: One<Product>,
    signed: Date,
    #[mooring(embedded)]
    price: Money,
    #[mooring(dependent, order("earned"))]
    pub(crate) recognitions: Many<Recognition>,
    #[mooring(version)]
    revision: i64,
}

/// A part of a contract's price, and the day on which it is earned.
#[derive(Persistent, Debug)]
pub(crate) struct Recognition {
    #[mooring(key, generator = "hilo")]
    id: i64,
    contract_id: i64,
    pub(crate) earned: Date,
    #[mooring(embedded)]
    pub(crate) amount: Money,
}

fn refused(why: &str) -> Error {
    Error::new(ErrorKind::Validation, why)
}

impl Contract {
    pub(crate) fn new(product: Product, price: Money, signed: Date) -> Result<Self> {
        let mut contract = Self {
            id: 0,
            product_name: product.name.clone(),
            product: One::new(product),
            signed,
            price,
            recognitions: Many::empty(),
            revision: 0,
        };
        contract.reprice(contract.price.cents, signed).map(|()| contract)
    }

    /// Changes the price from `day` on. What was earned before then stands, and the rest of the new
    /// price is spread over the days that remain.
    pub(crate) fn reprice(&mut self, cents: i64, day: Date) -> Result<()> {
        let product = self.product.get()?.ok_or_else(|| refused("has no product"))?;
        let (offsets, weights) = product.terms.schedule();
        let days = offsets.iter().map(|offset| Date::from_days(self.signed.days() + offset));
        let days =
            days.collect::<Option<Vec<_>>>().ok_or_else(|| refused("runs past the calendar"))?;
        let past = days.partition_point(|earned| *earned < day);
        if past == days.len() {
            return Err(refused("the contract is fully earned"));
        }
        let recognitions = self.recognitions.get_mut()?;
        let earned: i64 = recognitions.iter().take(past).map(|part| part.amount.cents).sum();
        if cents < earned {
            return Err(refused("the price is below what is already earned"));
        }
        let parts = Money::new(cents - earned, &self.price.currency).allocate(&weights[past..])?;
        recognitions.truncate(past);
        recognitions.extend(days[past..].iter().zip(parts).map(|(&earned, amount)| Recognition {
            id: 0,
            contract_id: self.id,
            earned,
            amount,
        }));
        self.price.cents = cents;
        Ok(())
    }
}

impl Rules for Contract {
    fn validate(&self) -> Result<()> {
        let planned: i64 = self.recognitions.get()?.iter().map(|part| part.amount.cents).sum();
        match planned == self.price.cents {
            true => Ok(()),
            false => Err(refused("its recognitions do not add up to its price")),
        }
    }
}
