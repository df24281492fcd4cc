//! A bank, whose books show a transfer that is lost, doubled or stored in part.
//!
//! A transfer changes two accounts, and adds a row to one table and two to another. Balances are
//! computed by the teller and not by the store, so only a lock keeps them right.

mod audit;

use std::thread::sleep;
use std::time::Duration;

use mooring::prelude::*;
use mooring::{
    Config, Error, ErrorKind, LockMode, OfflineLock, Result, RowLock, Transaction,
    TransactionOptions,
};
use serde::{Deserialize, Serialize};

pub use self::audit::{Books, Tally};

const ACCOUNTS: i64 = 12;
const OPENING_BALANCE: i64 = 100_000;

#[derive(Persistent, Clone, Debug)]
struct Account {
    #[mooring(key)]
    id: i64,
    cents: i64,
    revision: i64,
}

/// Its ticket has no unique key, so that the store would not hide a doubled transfer.
#[derive(Persistent, Debug)]
struct Transfer {
    #[mooring(key, generator = "hilo")]
    id: i64,
    #[mooring(len = 60)]
    ticket: String,
}

#[derive(Persistent, Debug)]
struct Entry {
    #[mooring(key, generator = "identity")]
    id: i64,
    transfer: i64,
    account: i64,
    cents: i64,
}

/// What keeps two tellers from overwriting each other's balances.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lock {
    /// A version attribute.
    Version,
    /// The old values.
    OldValues,
    /// Row locks.
    Rows,
    /// Offline locks.
    Offline,
    /// Nothing, to show that the audit can fail.
    Absent,
}

impl Lock {
    /// The four that work.
    pub const ALL: [Self; 4] = [Self::Version, Self::OldValues, Self::Rows, Self::Offline];

    /// A broker for the bank's classes under this lock.
    pub fn broker(self, config: Config) -> Broker {
        let setting = match self {
            Self::Version => "version = 'revision'",
            Self::OldValues => "compare_values = true",
            Self::Offline => "requires_lock = true",
            Self::Rows | Self::Absent => "",
        };
        let broker = Broker::new(config.maps_text(format!("[class.Account]\n{setting}"))).unwrap();
        let known = broker.register::<Account>().and_then(Broker::register::<Transfer>);
        known.and_then(Broker::register::<Entry>).unwrap();
        broker
    }

    /// As [`broker`](Self::broker), and makes the tables and the accounts.
    pub fn found_bank(self, config: Config) -> Broker {
        let broker = self.broker(config);
        broker.create_schema().unwrap();
        let account = |id| Account { id, cents: OPENING_BALANCE, revision: 0 };
        broker.insert_all(&mut (1..=ACCOUNTS).map(account).collect::<Vec<_>>()).unwrap();
        broker
    }
}

/// What a teller was told about one transfer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// Who made it.
    pub teller: String,
    /// Names it.
    pub ticket: String,
    /// The account and amount of each of its entries.
    pub postings: [(i64, i64); 2],
    /// The keys that it and its entries were given, or the kind and message of its error.
    pub outcome: Result<(i64, [i64; 2]), (String, String)>,
    /// How often its transaction began.
    pub tries: usize,
    /// The kinds of the errors that it met, other than in a commit.
    pub setbacks: Vec<String>,
}

impl Receipt {
    /// Whether it was acknowledged.
    pub fn is_done(&self) -> bool {
        self.outcome.is_ok()
    }

    /// Whether it ended in an error of this kind.
    pub fn failed_with(&self, kind: ErrorKind) -> bool {
        self.outcome.as_ref().is_err_and(|(own, _)| *own == format!("{kind:?}"))
    }

    /// How often it met an error of this kind before a commit.
    pub fn met(&self, kind: ErrorKind) -> usize {
        self.setbacks.iter().filter(|own| **own == format!("{kind:?}")).count()
    }
}

/// Moves money between accounts that it picks at random.
pub struct Teller {
    broker: Broker,
    name: String,
    lock: Lock,
    retries: u32,
    made: usize,
}

impl Teller {
    /// No two tellers of a bank may have one name.
    pub fn new(broker: &Broker, name: &str, lock: Lock, retries: u32) -> Self {
        Self { broker: broker.acting_as(name).unwrap(), name: name.into(), lock, retries, made: 0 }
    }

    /// Makes one transfer.
    pub fn transfer(&mut self) -> Receipt {
        self.transfer_with(|| ())
    }

    /// Makes one transfer, and calls `midway` in each try between the balances and the entries.
    pub fn transfer_with(&mut self, mut midway: impl FnMut()) -> Receipt {
        self.made += 1;
        let ticket = format!("{}#{}", self.name, self.made);
        let low = fastrand::i64(1..ACCOUNTS);
        let cents = fastrand::i64(1..1000) * if fastrand::bool() { 1 } else { -1 };
        // Everyone locks the lower key first.
        let postings = [(low, cents), (fastrand::i64(low + 1..=ACCOUNTS), -cents)];
        let ids = postings.map(|(id, _)| id);
        let (mut tries, mut setbacks) = (0, Vec::new());
        let mut note = |error: &Error| setbacks.push(format!("{:?}", error.kind()));
        let outcome = self.take_offline_locks(ids, &mut note).and_then(|()| {
            // Inside its transaction, a store with a single writer would be safe without any lock.
            let early = (self.lock != Lock::Rows).then(|| self.read(&self.broker, ids));
            let mut early = early.and_then(|read| read.inspect_err(&mut note).ok());
            self.broker.transaction_with(TransactionOptions::new().retries(self.retries), |tx| {
                tries += 1;
                let accounts = early.take().map_or_else(|| self.read(tx, ids), Ok);
                accounts
                    .and_then(|accounts| self.write_balances(tx, &accounts, postings))
                    .map(|()| midway())
                    .and_then(|()| book(tx, &ticket, postings))
                    .inspect_err(&mut note)
            })
        });
        let outcome = outcome.map_err(|error| (format!("{:?}", error.kind()), error.to_string()));
        Receipt { teller: self.name.clone(), ticket, postings, outcome, tries, setbacks }
    }

    fn take_offline_locks(&self, ids: [i64; 2], mut note: impl FnMut(&Error)) -> Result<()> {
        for id in ids.into_iter().filter(|_| self.lock == Lock::Offline) {
            let (lock, hour) = (OfflineLock::on::<Account>(id), Duration::from_secs(3600));
            let mut refusals = 0;
            while let Err(error) = lock.acquire(&self.broker, LockMode::Exclusive, hour) {
                refusals += 1;
                if refusals > self.retries
                    || !(error.kind() == ErrorKind::Locked || error.is_retryable())
                {
                    return Err(error);
                }
                note(&error);
                sleep(Duration::from_millis(fastrand::u64(..4 << refusals.min(6))));
            }
        }
        Ok(())
    }

    fn read(&self, store: &impl Persistence, ids: [i64; 2]) -> Result<Vec<Account>> {
        let read = |id: i64| match self.lock {
            Lock::Rows => {
                Account::find().filter(Account::ID.eq(id)).lock(RowLock::EXCLUSIVE).one(store)
            }
            _ => store.get(id),
        };
        ids.into_iter().map(|id| Ok(read(id)?.expect("no account is ever deleted"))).collect()
    }

    fn write_balances(
        &self,
        tx: &Transaction,
        accounts: &[Account],
        postings: [(i64, i64); 2],
    ) -> Result<()> {
        for (old, (_, cents)) in accounts.iter().zip(postings) {
            tx.update_from(old, &mut Account { cents: old.cents + cents, ..old.clone() })?;
            if self.lock == Lock::Offline {
                assert!(OfflineLock::on::<Account>(old.id).release(tx)?, "a held lock is gone");
            }
        }
        Ok(())
    }
}

fn book(tx: &Transaction, ticket: &str, postings: [(i64, i64); 2]) -> Result<(i64, [i64; 2])> {
    let mut transfer = Transfer { id: 0, ticket: ticket.into() };
    tx.insert(&mut transfer)?;
    let mut entries =
        postings.map(|(account, cents)| Entry { id: 0, transfer: transfer.id, account, cents });
    tx.insert_all(&mut entries)?;
    Ok((transfer.id, entries.map(|entry| entry.id)))
}
