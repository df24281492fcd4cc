//! The service layer: each method is one business transaction.

use mooring::prelude::*;
use mooring::{Date, Error, ErrorKind, Result};

use super::model::{Contract, Product, Recognition, Terms};
use super::money::Money;

pub(crate) struct Books(Broker);

fn unknown(what: String) -> Error {
    Error::new(ErrorKind::NotFound, format!("there is no {what}"))
}

fn contract(store: &impl Persistence, id: i64) -> Result<Contract> {
    let whole = Contract::find().with(Contract::PRODUCT).with(Contract::RECOGNITIONS);
    whole.filter(Contract::ID.eq(id)).one(store)?.ok_or_else(|| unknown(format!("contract {id}")))
}

impl Books {
    /// Makes the tables that are missing.
    pub(crate) fn open(broker: Broker) -> Result<Self> {
        broker.register::<Contract>()?.create_schema()?;
        Ok(Self(broker))
    }

    pub(crate) fn offer(&self, name: &str, terms: Terms) -> Result<()> {
        self.0.save(&mut Product { name: name.into(), terms })
    }

    /// Gives the new contract's number.
    pub(crate) fn sign(&self, product: &str, price: Money, day: Date) -> Result<i64> {
        let product = self.0.get(product)?.ok_or_else(|| unknown(format!("product {product}")))?;
        let mut contract = Contract::new(product, price, day)?;
        self.0.insert(&mut contract).map(|()| contract.id)
    }

    pub(crate) fn reprice(&self, id: i64, cents: i64, day: Date) -> Result<()> {
        self.0.transaction(|tx| {
            let mut contract = contract(tx, id)?;
            contract.reprice(cents, day)?;
            tx.update(&mut contract)
        })
    }

    pub(crate) fn schedule(&self, id: i64) -> Result<Vec<(Date, Money)>> {
        let recognitions = contract(&self.0, id)?.recognitions.take()?;
        Ok(recognitions.into_iter().map(|part| (part.earned, part.amount)).collect())
    }

    /// What all contracts have earned by the end of a day, in each currency. The store adds it up.
    pub(crate) fn earned_by(&self, day: Date) -> Result<Vec<Money>> {
        let currency = Recognition::AMOUNT.then(Money::CURRENCY);
        let totals = Recognition::find()
            .filter(Recognition::EARNED.le(day))
            .select((currency.clone(), Recognition::AMOUNT.then(Money::CENTS).sum()))
            .group_by(currency)
            .all(&self.0)?;
        Ok(totals
            .into_iter()
            .map(|(currency, sum)| Money { cents: sum.unwrap_or(0), currency })
            .collect())
    }
}
