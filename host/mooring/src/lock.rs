//! Offline locks, which outlive a transaction.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use mooring_core::Capability;
use mooring_core::request::Isolation;

use crate::criteria::{Persistent, Target};
use crate::error::{ErrorKind, Result, error};
use crate::graph::objects::fitted_key;
use crate::persistence::Persistence;
use crate::runtime::context::Context;
use crate::runtime::leases::{CLASS, Holder, Leases, OBJECT, OWNER, object_text};
use crate::transaction::TransactionOptions;
use crate::value::{Field, IntoKey, Key, Timestamp, Type};

/// Whom an offline lock keeps out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockMode {
    /// Those who want it exclusively.
    Shared,
    /// Everyone else. A class with `requires_lock` is written only under this.
    Exclusive,
}

/// The lock on one object of a class that is `lockable` or `requires_lock`, for edits that take
/// longer than a transaction. It is kept in the object's store, so it holds between processes.
///
/// The owner is the one that [`Broker::acting_as`](crate::Broker::acting_as) named. On a transaction,
/// each call is part of it.
///
/// ```
/// # use mooring::prelude::*;
/// use std::time::Duration;
/// use mooring::{LockMode, OfflineLock};
///
/// #[derive(Persistent)]
/// #[mooring(requires_lock)]
/// struct Contract { #[mooring(key)] id: i64, text: String }
///
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let broker = Broker::new(config)?;
/// # broker.register::<Contract>()?.create_schema()?;
/// # let mut contract = Contract { id: 7, text: String::new() };
/// # broker.insert(&mut contract)?;
/// let (sales, legal) = (broker.acting_as("sales")?, broker.acting_as("legal")?);
/// let (lock, hour) = (OfflineLock::on::<Contract>(7), Duration::from_secs(3600));
/// lock.acquire(&sales, LockMode::Exclusive, hour)?;
/// assert!(legal.save(&mut contract).unwrap_err().to_string().contains("sales"));
/// sales.transaction(|tx| {
///     tx.save(&mut contract)?;
///     lock.release(tx)
/// })?;
/// # Ok::<(), mooring::Error>(())
/// ```
///
/// # Errors
/// `Mapping` if the class is not lockable or the table of locks is missing, and `InvalidValue` if a
/// call needs an owner and none is named.
#[derive(Clone)]
#[must_use = "naming a lock does not take it"]
pub struct OfflineLock {
    target: Target,
    key: Result<Key>,
}

/// One owner's hold on an [`OfflineLock`], as it was when it was read.
#[derive(Clone, Debug, PartialEq)]
pub struct Lease {
    mechanism: String,
    holder: Holder,
}

/// One lock's rows.
struct Subject {
    table: Leases,
    store: usize,
    class: String,
    object: String,
}

impl OfflineLock {
    /// The lock on the object with this key, which need not exist.
    pub fn on<T: Persistent>(key: impl IntoKey) -> Self {
        Self { target: Target::Typed(T::static_shape()), key: key.into_key() }
    }

    /// The lock on the record of a class with this key.
    pub fn on_record(class: &str, key: impl IntoKey) -> Self {
        Self { target: Target::Named(class.into()), key: key.into_key() }
    }

    fn run<R>(
        &self,
        store: &impl Persistence,
        job: impl FnOnce(&mut Context<'_>, &Subject) -> Result<R>,
    ) -> Result<R> {
        store.backed().with(self.target.shape(), |context| {
            let root = &context.model().classes[context.plans.subject(&self.target)?.class.root];
            if !root.lockable {
                let why = "has no offline locks; give its map `lockable` or `requires_lock`";
                return Err(error!(Mapping, "{why}").with_class(root.name()));
            }
            let key = fitted_key(root, self.key.clone()?)?.ok_or_else(|| {
                error!(InvalidValue, "no object can have the lock's key").with_class(root.name())
            })?;
            let subject =
                Subject::new(context, root.store, root.name(), &object_text(root, &key)?)?;
            // A replica may not know of the latest lock.
            context.stale = false;
            job(context, &subject)
        })
    }

    /// Takes the lock for the time of `lease`. If the owner holds it already, this sets its mode and
    /// lease anew.
    ///
    /// # Errors
    /// `Locked`, with the holder's name, without waiting for the lock to be released.
    pub fn acquire(
        &self,
        store: &impl Persistence,
        mode: LockMode,
        lease: Duration,
    ) -> Result<Lease> {
        self.run(store, |context, subject| {
            let (owner, exclusive) = (owner(context)?, mode == LockMode::Exclusive);
            let check = |holders: &[Holder], now| {
                let rival = |holder: &&Holder| {
                    holder.is_live(now) && holder.owner != owner && (exclusive || holder.exclusive)
                };
                holders.iter().find(rival).map_or(Ok(()), |rival| Err(rival.refusal()))
            };
            // A refusal need not queue behind the store's writers.
            check(&subject.holders(context)?, Timestamp::now())?;
            subject
                .change(context, |holders, now| {
                    check(holders, now)?;
                    let own =
                        holders.iter().find(|holder| holder.owner == owner && holder.is_live(now));
                    let acquired = own.map_or(now, |own| own.acquired);
                    // Those that have run out go, so that they cannot be renewed behind this one's back.
                    holders.retain(|holder| holder.is_live(now) && holder.owner != owner);
                    let expires = end(lease)?;
                    let holder = Holder { exclusive, acquired, expires, ..subject.row(owner, now) };
                    holders.push(holder.clone());
                    Ok(holder)
                })
                .map(|holder| subject.lease(context, holder))
        })
    }

    /// Has the owner's lease run for `lease` from now. One that has run out can be renewed as long as
    /// no one has taken the lock since, so success means that it was never anyone else's.
    ///
    /// # Errors
    /// `Locked` if the owner has lost the lock, or never had it.
    pub fn renew(&self, store: &impl Persistence, lease: Duration) -> Result<Lease> {
        self.run(store, |context, subject| {
            let owner = owner(context)?;
            subject
                .change(context, |holders, now| {
                    if let Some(own) = holders.iter_mut().find(|holder| holder.owner == owner) {
                        own.expires = end(lease)?;
                        return Ok(own.clone());
                    }
                    let lost = || {
                        error!(Locked, "is not locked by {owner:?}, so there is no lease to renew")
                    };
                    let error = holders
                        .iter()
                        .find(|holder| holder.is_live(now))
                        .map_or_else(lost, Holder::refusal);
                    Err(error.with_class(&subject.class).with_key(&subject.object))
                })
                .map(|holder| subject.lease(context, holder))
        })
    }

    /// Gives the lock up, and says whether the owner had it.
    pub fn release(&self, store: &impl Persistence) -> Result<bool> {
        self.run(store, |context, subject| {
            let owner = owner(context)?;
            Ok(subject.remove(context, |holder, _| holder.owner == owner)? > 0)
        })
    }

    /// Those who hold it now, by name.
    pub fn holders(&self, store: &impl Persistence) -> Result<Vec<Lease>> {
        self.run(store, |context, subject| {
            let (holders, now) = (subject.holders(context)?, Timestamp::now());
            let live = holders.into_iter().filter(|holder| holder.is_live(now));
            Ok(live.map(|holder| subject.lease(context, holder)).collect())
        })
    }

    /// Every lease that has not run out, on each mechanism with a known class that is lockable: by
    /// mechanism, class, key and owner.
    pub fn list(store: &impl Persistence) -> Result<Vec<Lease>> {
        store.backed().with(None, |context| {
            let (all, now) = (everywhere(context, &[])?, Timestamp::now());
            Ok(all.into_iter().filter(|lease| lease.holder.is_live(now)).collect())
        })
    }

    /// Gives up all of the owner's locks, as at the end of a session, and says how many they were.
    pub fn release_all(store: &impl Persistence) -> Result<u64> {
        store.backed().with(None, |context| {
            let owner = owner(context)?;
            let own = everywhere(context, &[(OWNER, owner)])?;
            own.iter().map(|lease| lease.remove(context, |holder, _| holder.owner == owner)).sum()
        })
    }

    /// Removes the leases that have run out, and says how many. They keep no one out, but take room.
    pub fn purge_expired(store: &impl Persistence) -> Result<u64> {
        store.backed().with(None, |context| {
            let (all, now) = (everywhere(context, &[])?, Timestamp::now());
            let expired = all.iter().filter(|lease| !lease.holder.is_live(now));
            expired.map(|lease| lease.remove(context, |holder, now| !holder.is_live(now))).sum()
        })
    }
}

impl std::fmt::Debug for OfflineLock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OfflineLock").field("key", &self.key).finish_non_exhaustive()
    }
}

impl Lease {
    /// The mechanism that keeps it.
    pub fn mechanism(&self) -> &str {
        &self.mechanism
    }

    /// The object's class; in a hierarchy, its root.
    pub fn class(&self) -> &str {
        &self.holder.class
    }

    /// The object's key as text, with commas between its parts.
    pub fn key(&self) -> &str {
        &self.holder.object
    }

    /// Who holds it.
    pub fn owner(&self) -> &str {
        &self.holder.owner
    }

    /// Whom it keeps out.
    pub fn mode(&self) -> LockMode {
        if self.holder.exclusive { LockMode::Exclusive } else { LockMode::Shared }
    }

    /// Since when the owner has held it.
    pub fn acquired(&self) -> Timestamp {
        self.holder.acquired
    }

    /// When it runs out.
    pub fn expires(&self) -> Timestamp {
        self.holder.expires
    }

    /// Takes it from its owner by force, and says whether it was still there. A lock that the owner
    /// has given up and taken again since is left alone.
    pub fn revoke(&self, store: &impl Persistence) -> Result<bool> {
        let same = |holder: &Holder, _| {
            holder.owner == self.holder.owner && holder.acquired == self.holder.acquired
        };
        store.backed().with(None, |context| Ok(self.remove(context, same)? > 0))
    }

    fn remove(
        &self,
        context: &mut Context<'_>,
        goes: impl Fn(&Holder, Timestamp) -> bool,
    ) -> Result<u64> {
        let store = context.settings.config.position(&self.mechanism)?;
        Subject::new(context, store, self.class(), self.key())?.remove(context, goes)
    }
}

fn owner<'a>(context: &Context<'a>) -> Result<&'a str> {
    let why = "an offline lock needs an owner; name one with `Broker::acting_as`";
    context.owner.ok_or_else(|| error!(InvalidValue, "{why}"))
}

/// When a lease that starts now runs out.
fn end(lease: Duration) -> Result<Timestamp> {
    let end = SystemTime::now().checked_add(lease).filter(|_| !lease.is_zero());
    end.and_then(|end| end.to_value().ok())
        .and_then(|end| Timestamp::from_value(Type::Timestamp.fit(end.as_ref()).ok()?).ok())
        .ok_or_else(|| error!(InvalidValue, "a lease must be above zero and end by the year 9999"))
}

/// The matching holders, live or not, on each mechanism that has locks.
fn everywhere(context: &mut Context<'_>, equal: &[(usize, &str)]) -> Result<Vec<Lease>> {
    context.stale = false;
    let lockable = context.model().public().filter(|class| class.lockable);
    let mut all = Vec::new();
    for (store, name) in
        lockable.map(|class| (class.store, class.mechanism())).collect::<BTreeSet<_>>()
    {
        let holders = Leases::on(context, store)?.read(context, equal)?.into_iter();
        let holders = holders.filter(|holder| !holder.is_gate());
        all.extend(holders.map(|holder| Lease { mechanism: name.into(), holder }));
    }
    Ok(all)
}

impl Subject {
    fn new(context: &Context<'_>, store: usize, class: &str, object: &str) -> Result<Self> {
        if class.chars().count() > 100 {
            let why = "has a name of over 100 characters, which the table of locks cannot hold";
            return Err(error!(Mapping, "{why}").with_class(class));
        }
        let table = Leases::on(context, store)?;
        Ok(Self { table, store, class: class.into(), object: object.into() })
    }

    fn row(&self, owner: &str, now: Timestamp) -> Holder {
        let (class, object) = (self.class.clone(), self.object.clone());
        Holder { class, object, owner: owner.into(), exclusive: false, acquired: now, expires: now }
    }

    fn lease(&self, context: &Context<'_>, holder: Holder) -> Lease {
        Lease { mechanism: context.settings.stores[self.store].name.to_string(), holder }
    }

    fn holders(&self, context: &mut Context<'_>) -> Result<Vec<Holder>> {
        let mut rows = self.table.read(context, &[(CLASS, &self.class), (OBJECT, &self.object)])?;
        rows.retain(|row| !row.is_gate());
        Ok(rows)
    }

    fn remove(
        &self,
        context: &mut Context<'_>,
        goes: impl Fn(&Holder, Timestamp) -> bool,
    ) -> Result<u64> {
        self.change(context, |holders, now| {
            Ok(holders.extract_if(.., |holder| goes(holder, now)).count() as u64)
        })
    }

    /// Has `edit` change the list of holders, while no one else can. Its refusal changes nothing, and
    /// does not fail the caller's transaction.
    fn change<R>(
        &self,
        context: &mut Context<'_>,
        edit: impl Fn(&mut Vec<Holder>, Timestamp) -> Result<R>,
    ) -> Result<R> {
        let isolation = context.work.transaction.as_ref().map(|open| open.begin.isolation);
        if isolation.is_some_and(|level| level != Isolation::ReadCommitted)
            && !context.engine(self.store, |engine| Ok(engine.has(Capability::SINGLE_WRITER)))?
        {
            let why = "offline locks are taken and released at the read-committed level; a stricter one may not see the latest holders";
            return Err(error!(Unsupported, "{why}"));
        }
        let retries = if isolation.is_some() { 0 } else { 20 };
        TransactionOptions::new().retries(retries).retrying(|| {
            context.atomically(|context| self.behind_gate(context, &edit)).map_err(|error| {
                let raced = error.kind() == ErrorKind::Deadlock;
                (error, raced)
            })
        })?
    }

    fn behind_gate<R>(
        &self,
        context: &mut Context<'_>,
        edit: impl Fn(&mut Vec<Holder>, Timestamp) -> Result<R>,
    ) -> Result<Result<R>> {
        let (table, gate) = (&self.table, self.row("", Timestamp::now()));
        if !table.update(context, &gate)? {
            table.insert(context, &gate).map_err(|error| match error.kind() {
                ErrorKind::UniqueViolation => {
                    error!(Deadlock, "its lock was being taken by someone else at the same moment")
                        .with_class(&self.class)
                        .with_key(&self.object)
                }
                _ => error,
            })?;
        }
        let before = self.holders(context)?;
        let mut after = before.clone();
        let outcome = edit(&mut after, Timestamp::now());
        let after = if outcome.is_ok() { &after } else { &before };
        let has = |all: &[Holder], one: &Holder| all.iter().any(|other| other.owner == one.owner);
        for gone in before.iter().filter(|holder| !has(after, holder)) {
            table.delete(context, gone)?;
        }
        for holder in after.iter().filter(|holder| !before.contains(holder)) {
            match has(&before, holder) {
                true => table.update(context, holder).map(drop)?,
                false => table.insert(context, holder)?,
            }
        }
        if after.is_empty() {
            table.delete(context, &gate)?;
        }
        Ok(outcome)
    }
}
