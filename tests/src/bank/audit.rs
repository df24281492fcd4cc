//! Checks a bank's books against themselves, and against what its tellers were told.

use std::collections::HashMap;

use mooring::{Broker, ErrorKind, Persistent, Result, TransactionOptions};

use super::{ACCOUNTS, Account, Entry, OPENING_BALANCE, Receipt, Transfer};

/// All rows of a bank at one moment.
pub struct Books {
    accounts: Vec<Account>,
    transfers: Vec<Transfer>,
    entries: Vec<Entry>,
}

/// What became of the transfers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Acknowledged, and so stored.
    pub done: usize,
    /// Failed, and so absent.
    pub failed: usize,
    /// `OutcomeUnknown`, and stored.
    pub unknown_stored: usize,
    /// `OutcomeUnknown`, and absent.
    pub unknown_absent: usize,
    /// Stored without any receipt, as when a teller is killed.
    pub unreported: usize,
}

impl Books {
    /// Reads them in one snapshot.
    pub fn read(broker: &Broker) -> Self {
        let options = TransactionOptions::new().snapshot().retries(5);
        let books: Result<_> = broker.transaction_with(options, |tx| {
            Ok(Self {
                accounts: Account::find().all(tx)?,
                transfers: Transfer::find().all(tx)?,
                entries: Entry::find().all(tx)?,
            })
        });
        books.unwrap()
    }

    /// The number of accounts, transfers and entries.
    pub fn rows(&self) -> [usize; 3] {
        [self.accounts.len(), self.transfers.len(), self.entries.len()]
    }

    /// Names the first thing that is wrong, if any is.
    pub fn audit(&self, receipts: &[Receipt]) -> Result<Tally, String> {
        self.check_balances()?;
        let entries: HashMap<_, _> = self.entries.iter().map(|entry| (entry.id, entry)).collect();
        let (mut stored, mut tally) = (self.whole_transfers()?, Tally::default());
        for receipt in receipts {
            let unknown = receipt.failed_with(ErrorKind::OutcomeUnknown);
            match (&receipt.outcome, stored.remove(&*receipt.ticket)) {
                (Ok((given, keys)), Some(id)) => {
                    let posting = |key| {
                        let entry = entries.get(&key).filter(|entry| entry.transfer == id)?;
                        Some((entry.account, entry.cents))
                    };
                    if *given != id || keys.map(posting) != receipt.postings.map(Some) {
                        return Err(format!("was given the keys of other rows: {receipt:?}"));
                    }
                    tally.done += 1;
                }
                (Ok(_), None) => return Err(format!("acknowledged, but lost: {receipt:?}")),
                (Err(_), Some(_)) if unknown => tally.unknown_stored += 1,
                (Err(_), None) if unknown => tally.unknown_absent += 1,
                (Err(_), Some(_)) => return Err(format!("failed, but stored: {receipt:?}")),
                (Err(_), None) => tally.failed += 1,
            }
        }
        Ok(Tally { unreported: stored.len(), ..tally })
    }

    fn check_balances(&self) -> Result<(), String> {
        for account in &self.accounts {
            let own = self.entries.iter().filter(|entry| entry.account == account.id);
            let ledger = OPENING_BALANCE + own.map(|entry| entry.cents).sum::<i64>();
            if account.cents != ledger {
                return Err(format!("{account:?} differs from its ledger, {ledger}"));
            }
        }
        match self.accounts.iter().map(|account| account.cents).sum::<i64>() {
            total if total == ACCOUNTS * OPENING_BALANCE => Ok(()),
            total => Err(format!("the total is {total}")),
        }
    }

    /// The key for each ticket.
    fn whole_transfers(&self) -> Result<HashMap<&str, i64>, String> {
        let (mut amounts, mut stored) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for entry in &self.entries {
            amounts.entry(entry.transfer).or_default().push(entry.cents);
        }
        for transfer in &self.transfers {
            if !matches!(amounts.remove(&transfer.id).as_deref(), Some([a, b]) if a + b == 0) {
                return Err(format!("{transfer:?} is not whole, or shares its key"));
            }
            if stored.insert(&*transfer.ticket, transfer.id).is_some() {
                return Err(format!("{transfer:?} is stored twice"));
            }
        }
        match amounts.is_empty() {
            true => Ok(stored),
            false => Err(format!("entries without their transfer: {amounts:?}")),
        }
    }
}
