//! The domain, which holds no transaction code.

use mooring::prelude::*;
use mooring::{Command, CommandScope, Error, ErrorKind, Result};
use serde::Deserialize;

#[derive(Persistent)]
pub(crate) struct Account {
    #[mooring(key)]
    id: i64,
    cents: i64,
    #[mooring(version)]
    revision: i64,
}

/// Each gives the balance of the first account that it names.
#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Request {
    Open { account: i64, cents: u32 },
    Transfer { from: i64, to: i64, cents: u32 },
    Balance { account: i64 },
}

impl Command for Request {
    type Output = i64;
    type Error = Error;

    fn execute(&self, scope: &CommandScope) -> Result<i64> {
        match *self {
            Self::Open { account, cents } => open(scope, account, cents.into()),
            Self::Transfer { from, to, cents } => {
                book(scope, to, cents.into())?;
                book(scope, from, -i64::from(cents))
            }
            Self::Balance { account } => Ok(find(scope, account)?.cents),
        }
    }
}

pub(crate) fn open(store: &impl Persistence, id: i64, cents: i64) -> Result<i64> {
    store.insert(&mut Account { id, cents, revision: 0 }).map(|()| cents)
}

fn find(store: &impl Persistence, id: i64) -> Result<Account> {
    store.get(id)?.ok_or_else(|| Error::new(ErrorKind::NotFound, format!("no account {id}")))
}

fn book(store: &impl Persistence, id: i64, cents: i64) -> Result<i64> {
    let mut account = find(store, id)?;
    let balance = account.cents.checked_add(cents).filter(|balance| *balance >= 0);
    account.cents = balance
        .ok_or_else(|| Error::new(ErrorKind::Validation, format!("account {id} cannot bear it")))?;
    store.save(&mut account).map(|()| account.cents)
}
