//! Offline locks, and the classes that require them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mooring::LockMode::{Exclusive, Shared};
use mooring::prelude::*;
use mooring::{ErrorKind, OfflineLock, Result, TransactionOptions};

use crate::cases::transactions::{elsewhere, together};
use crate::kit::{Kit, fails};

cases! {
    an_offline_lock_refuses_rivals_with_its_holders_name,
    a_lease_runs_out_and_is_renewed_only_if_no_one_came_between,
    leases_are_listed_and_revoked,
    long_and_composite_keys_have_locks_of_their_own,
    an_offline_lock_has_one_holder_among_racing_brokers [SHARED],
    every_way_to_write_needs_the_required_lock,
    a_lock_cannot_be_revoked_under_an_open_write,
}

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Persistent, Clone, Default)]
#[mooring(table = "mooring_kit_binder")]
struct KitBinder {
    #[mooring(key)]
    id: i32,
    #[mooring(by = binder_id, cascade(save, delete))]
    deeds: Many<KitDeed>,
}

#[derive(Persistent, Clone, Default)]
#[mooring(table = "mooring_kit_deed", requires_lock)]
struct KitDeed {
    #[mooring(key)]
    id: i32,
    binder_id: Option<i32>,
    text: String,
    #[mooring(soft_delete)]
    gone: bool,
}

#[derive(Persistent)]
#[mooring(table = "mooring_kit_plot", lockable)]
struct KitPlot {
    #[mooring(key, len = 210)]
    street: String,
    #[mooring(key, len = 5)]
    number: String,
}

/// Two owners, without the locks of an earlier run.
fn owners<T: Persistent>(kit: &Kit) -> Result<[Broker; 2]> {
    let broker = kit.open::<T>()?;
    own_leases(&broker)?.iter().try_for_each(|lease| lease.revoke(&broker).map(drop))?;
    Ok([broker.acting_as("sales")?, broker.acting_as("légal")?])
}

fn own_leases(broker: &Broker) -> Result<Vec<mooring::Lease>> {
    let mut leases = OfflineLock::list(broker)?;
    leases.retain(|lease| [KitDeed::CLASS, KitPlot::CLASS].contains(&lease.class()));
    Ok(leases)
}

#[track_caller]
fn refused<T>(result: Result<T>, hint: &str) {
    let error = fails(result, ErrorKind::Locked);
    assert!(error.message().contains(hint), "{error}");
}

fn an_offline_lock_refuses_rivals_with_its_holders_name(kit: &Kit) -> Result<()> {
    let ([sales, legal], lock) = (owners::<KitBinder>(kit)?, OfflineLock::on::<KitDeed>(1));
    fails(lock.acquire(&sales, Shared, Duration::MAX), ErrorKind::InvalidValue);
    fails(sales.acting_as(""), ErrorKind::InvalidValue);
    fails(OfflineLock::on::<KitBinder>(1).acquire(&sales, Shared, HOUR), ErrorKind::Mapping);
    lock.acquire(&sales, Shared, HOUR)?;
    lock.acquire(&legal, Shared, HOUR)?;
    refused(lock.acquire(&sales, Exclusive, HOUR), "légal");
    assert_eq!((lock.release(&legal)?, lock.release(&legal)?), (true, false));
    lock.acquire(&sales, Exclusive, HOUR)?;
    refused(lock.acquire(&legal, Shared, HOUR), "sales");
    refused(lock.acquire(&sales.acting_as("Sales")?, Exclusive, HOUR), "sales");
    let undone = sales.begin();
    assert!(lock.release(&undone)?);
    undone.rollback();
    assert!(lock.release(&sales)?);
    Ok(())
}

fn a_lease_runs_out_and_is_renewed_only_if_no_one_came_between(kit: &Kit) -> Result<()> {
    let ([sales, legal], lock) = (owners::<KitBinder>(kit)?, OfflineLock::on::<KitDeed>(1));
    let mut deed = KitDeed { id: 1, ..KitDeed::default() };
    sales.insert(&mut deed)?;
    let brief = Duration::from_millis(1);
    let lapse = || lock.acquire(&sales, Exclusive, brief).map(|_| std::thread::sleep(2 * brief));
    lapse()?;
    refused(sales.update(&mut deed), "run out");
    lock.renew(&sales, HOUR)?;
    refused(lock.acquire(&legal, Shared, HOUR), "sales");
    lapse()?;
    lock.acquire(&legal, Shared, HOUR)?;
    refused(lock.renew(&sales, HOUR), "légal");
    lock.release(&legal)?;
    refused(lock.renew(&sales, HOUR), "no lease");
    lapse()?;
    assert!(OfflineLock::purge_expired(&legal)? >= 1);
    refused(lock.renew(&sales, HOUR), "no lease");
    Ok(())
}

fn leases_are_listed_and_revoked(kit: &Kit) -> Result<()> {
    let ([sales, legal], lock) = (owners::<KitBinder>(kit)?, OfflineLock::on::<KitDeed>);
    let taken = [
        lock(1).acquire(&sales, Exclusive, HOUR)?,
        lock(2).acquire(&legal, Shared, HOUR)?,
        lock(2).acquire(&sales, Shared, HOUR)?,
    ];
    assert_eq!(own_leases(&legal)?, taken);
    assert_eq!(lock(2).holders(&legal)?, taken[1..]);
    assert_eq!((taken[0].key(), taken[0].owner(), taken[0].mode()), ("1", "sales", Exclusive));
    assert!(taken[0].revoke(&legal)?);
    lock(1).acquire(&sales, Exclusive, HOUR)?;
    assert!(!taken[0].revoke(&legal)?);
    assert_eq!(OfflineLock::release_all(&sales)?, 2);
    assert_eq!(own_leases(&legal)?, taken[1..2]);
    lock(2).release(&legal).map(drop)
}

fn long_and_composite_keys_have_locks_of_their_own(kit: &Kit) -> Result<()> {
    let ([sales, legal], long) = (owners::<KitPlot>(kit)?, "é".repeat(210));
    for (mine, theirs) in
        [(("a,b", "c"), ("a", "b,c")), ((&long, "1"), (&long, "2")), (("x", "y"), ("X", "y"))]
    {
        let lock = |(street, number): (&str, &str)| {
            OfflineLock::on::<KitPlot>((street.to_string(), number.to_string()))
        };
        lock(mine).acquire(&sales, Exclusive, HOUR)?;
        lock(theirs).acquire(&legal, Exclusive, HOUR)?;
        refused(lock(mine).acquire(&legal, Exclusive, HOUR), "sales");
        assert!(lock(mine).release(&sales)? && lock(theirs).release(&legal)?);
    }
    Ok(())
}

fn an_offline_lock_has_one_holder_among_racing_brokers(kit: &Kit) -> Result<()> {
    let (_kept, lock) = (owners::<KitBinder>(kit)?, OfflineLock::on::<KitDeed>(1));
    let brokers = (0..4).map(|nth| kit.broker("", |same| same)?.acting_as(&format!("clerk {nth}")));
    let (brokers, inside) = (brokers.collect::<Result<Vec<_>>>()?, AtomicBool::new(false));
    together(4, |nth| {
        let (broker, mut turns) = (&brokers[nth as usize], 0);
        while turns < 5 {
            match lock.acquire(broker, Exclusive, HOUR) {
                Err(why) if why.kind() == ErrorKind::Locked => {
                    std::thread::sleep(Duration::from_millis(2))
                }
                outcome => {
                    outcome?;
                    let shared = inside.swap(true, Ordering::SeqCst);
                    let holders = lock.holders(broker)?.len();
                    inside.store(false, Ordering::SeqCst);
                    assert_eq!((lock.release(broker)?, shared, holders), (true, false, 1));
                    turns += 1;
                }
            }
        }
        Ok(())
    })
    .map(drop)
}

fn every_way_to_write_needs_the_required_lock(kit: &Kit) -> Result<()> {
    let ([sales, legal], lock) = (owners::<KitBinder>(kit)?, OfflineLock::on::<KitDeed>(1));
    let deed = |text: &str| KitDeed { id: 1, binder_id: Some(1), text: text.into(), gone: false };
    let binder = |text| KitBinder { id: 1, deeds: vec![deed(text)].into() };
    sales.insert(&mut binder("new"))?;
    type Write<'a> = &'a dyn Fn(&Broker) -> Result<()>;
    let writes: [Write<'_>; 9] = [
        &|store| store.save(&mut deed("saved")),
        &|store| store.save(&mut binder("cascaded")),
        &|store| KitDeed::find().update(store, [KitDeed::TEXT.set("by criteria")]).map(drop),
        &|store| {
            let mut work = store.unit_of_work();
            work.save(&mut deed("in a unit of work")).and_then(|()| work.commit())
        },
        &|store| store.transaction(|tx| tx.delete(&deed(""))),
        &|store| KitDeed::find().restore(store).map(drop),
        &|store| KitDeed::find().delete(store).map(drop),
        &|store| KitDeed::find().restore(store).map(drop),
        &|store| store.delete(&binder("")),
    ];
    for write in writes {
        lock.acquire(&sales, Shared, HOUR)?;
        refused(write(&sales), "exclusive");
        lock.acquire(&sales, Exclusive, HOUR)?;
        refused(write(&legal), "sales");
        write(&sales)?;
    }
    assert_eq!(KitDeed::find().with_deleted().count(&sales)?, 0);
    lock.release(&sales).map(drop)
}

fn a_lock_cannot_be_revoked_under_an_open_write(kit: &Kit) -> Result<()> {
    let ([sales, legal], lock) = (owners::<KitBinder>(kit)?, OfflineLock::on::<KitDeed>(1));
    let mut deed = KitDeed { id: 1, ..KitDeed::default() };
    sales.insert(&mut deed)?;
    let (lease, tx) = (lock.acquire(&sales, Exclusive, HOUR)?, sales.begin());
    tx.update(&mut deed)?;
    let brief = TransactionOptions::new().timeout(Duration::from_millis(500));
    fails(elsewhere(|| legal.transaction_with(brief, |tx| lease.revoke(tx))), ErrorKind::Timeout);
    tx.commit()?;
    assert!(lease.revoke(&legal)?);
    refused(sales.update(&mut deed), "does not hold");
    Ok(())
}
