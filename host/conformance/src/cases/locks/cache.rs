//! The second-level cache.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mooring::prelude::*;
use mooring::{Cache, Decimal, Result, Sql};

use crate::cases::transactions::together;
use crate::kit::Kit;

cases! {
    a_cached_object_costs_no_statement_until_its_own_row_is_written,
    a_cached_object_expires,
    the_cache_shows_no_uncommitted_data,
    every_way_to_write_reaches_the_cache,
    raw_sql_reaches_the_cache [SQL],
    a_write_from_before_the_first_cached_read_reaches_the_cache [CONCURRENT_READS],
    a_read_that_races_a_commit_leaves_nothing_stale,
    an_external_cache_is_used_and_not_believed_when_old_or_damaged,
}

#[derive(Persistent, Clone, Default)]
#[mooring(table = "mooring_kit_shelf")]
struct Shelf {
    #[mooring(key)]
    id: i32,
    #[mooring(by = shelf_id, cascade(save, delete))]
    jars: Many<Jar>,
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(table = "mooring_kit_jar", cache)]
struct Jar {
    #[mooring(key)]
    id: i32,
    shelf_id: Option<i32>,
    count: i32,
    #[mooring(decimal(10, 2))]
    price: Decimal,
    label: Vec<u8>,
}

fn jar(id: i32, count: i32) -> Jar {
    Jar { id, shelf_id: None, count, price: Decimal::new(150, 2), label: vec![0, 255] }
}

fn stocked(kit: &Kit, maps: &str) -> Result<Broker> {
    let broker = kit.open_with(maps, |same| same, |broker| broker.register::<Shelf>())?;
    broker.insert_all(&mut [jar(1, 0), jar(2, 0)]).map(|()| broker)
}

fn count(store: &impl Persistence) -> Result<Option<i32>> {
    Ok(store.get::<Jar>(1)?.map(|jar| jar.count))
}

/// Whether reading the first jar goes to the store.
fn misses(broker: &Broker) -> Result<bool> {
    let before = broker.statistics()?.statements;
    count(broker)?;
    Ok(broker.statistics()?.statements > before)
}

fn a_cached_object_costs_no_statement_until_its_own_row_is_written(kit: &Kit) -> Result<()> {
    let broker = stocked(kit, "")?;
    assert!(misses(&broker)? && !misses(&broker.clone())?);
    broker.save(&mut jar(2, 5))?;
    broker.save(&mut Shelf::default())?;
    assert!(!misses(&broker)?);
    assert_eq!(broker.get_all([2, 3, 1])?, [Some(jar(2, 5)), None, Some(jar(1, 0))]);
    broker.save(&mut jar(1, 5))?;
    assert!(misses(&broker)? && !misses(&broker)?);
    broker.clear_cache();
    assert!(misses(&broker)?);
    Ok(())
}

fn a_cached_object_expires(kit: &Kit) -> Result<()> {
    let broker = stocked(kit, "class.Jar.cache.expire = '20ms'")?;
    for _ in ["in memory", "outside"] {
        count(&broker)?;
        std::thread::sleep(Duration::from_millis(40));
        assert!(misses(&broker)?);
        broker.use_cache(Outside::default());
    }
    Ok(())
}

fn the_cache_shows_no_uncommitted_data(kit: &Kit) -> Result<()> {
    let broker = stocked(kit, "")?;
    count(&broker)?;
    let tx = broker.begin();
    tx.save(&mut jar(1, 5))?;
    assert_eq!((count(&tx)?, count(&broker)?), (Some(5), Some(0)));
    tx.rollback();
    assert_eq!(count(&broker)?, Some(0));
    Ok(())
}

fn every_way_to_write_reaches_the_cache(kit: &Kit) -> Result<()> {
    let broker = stocked(kit, "")?;
    let view = broker.on(&broker.mechanism()?)?;
    let shows = |expected| {
        let record = broker.get_record("Jar", 1)?.map(|jar| jar.get("count")).transpose()?;
        assert_eq!([count(&broker)?, count(&view)?, record], [expected; 3]);
        Ok(())
    };
    shows(Some(0))?;
    view.save(&mut jar(1, 1))?;
    shows(Some(1))?;
    broker.transaction(|tx| Jar::find().update(tx, [Jar::COUNT.set(2)]))?;
    shows(Some(2))?;
    let mut work = broker.unit_of_work();
    work.save(&mut jar(1, 3))?;
    work.commit()?;
    shows(Some(3))?;
    let mut shelf = Shelf { id: 1, jars: vec![jar(1, 4)].into() };
    broker.save(&mut shelf)?;
    shows(Some(4))?;
    broker.delete(&shelf)?;
    shows(None)?;
    broker.insert(&mut jar(1, 5))?;
    shows(Some(5))?;
    Jar::find().delete(&view)?;
    shows(None)?;
    broker.insert(&mut jar(1, 6))?;
    shows(Some(6))?;
    broker.drop_schema()?;
    broker.create_schema()?;
    shows(None)
}

fn raw_sql_reaches_the_cache(kit: &Kit) -> Result<()> {
    let broker = stocked(kit, "class.Jar.attributes.count.column = 'amount'")?;
    let raise = Sql::new("UPDATE mooring_kit_jar SET amount = amount + 1");
    assert_eq!(count(&broker)?, Some(0));
    raise.execute(&broker)?;
    assert_eq!(count(&broker)?, Some(1));
    broker.transaction(|tx| raise.execute(tx))?;
    assert_eq!(count(&broker)?, Some(2));
    Ok(())
}

fn a_write_from_before_the_first_cached_read_reaches_the_cache(kit: &Kit) -> Result<()> {
    let broker = stocked(kit, "")?;
    let tx = broker.begin();
    tx.save(&mut jar(2, 5))?;
    // Another row, which an engine that reads under locks does not wait for.
    count(&broker)?;
    tx.commit()?;
    assert!(misses(&broker)?, "the cache cannot know what that transaction wrote");
    Ok(())
}

fn a_read_that_races_a_commit_leaves_nothing_stale(kit: &Kit) -> Result<()> {
    const LAST: i32 = 40;
    let (broker, committed) = (stocked(kit, "")?, AtomicI32::new(0));
    together(3, |nth| {
        if nth == 0 {
            let write =
                |to| broker.update(&mut jar(1, to)).map(|()| committed.store(to, Ordering::SeqCst));
            return (1..=LAST)
                .try_for_each(write)
                .inspect_err(|_| committed.store(LAST, Ordering::SeqCst));
        }
        loop {
            let least = committed.load(Ordering::SeqCst);
            assert!(count(&broker)? >= Some(least));
            if least == LAST {
                return Ok(());
            }
            std::thread::sleep(Duration::from_micros(50));
        }
    })
    .map(drop)
}

#[derive(Clone, Default)]
struct Outside(Arc<Mutex<HashMap<String, Vec<u8>>>>);

impl Cache for Outside {
    fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.0.lock().unwrap().get(key).cloned()
    }

    fn put(&self, key: &str, value: Vec<u8>, _: Duration) {
        self.0.lock().unwrap().insert(key.into(), value);
    }
}

fn an_external_cache_is_used_and_not_believed_when_old_or_damaged(kit: &Kit) -> Result<()> {
    let (broker, outside) = (stocked(kit, "")?, Outside::default());
    broker.use_cache(outside.clone());
    assert!(misses(&broker)? && !misses(&broker)?);
    assert_eq!(broker.get(1)?, Some(jar(1, 0)));
    // The same as a slow reader that stores its row after the commit.
    let old = outside.0.lock().unwrap().clone();
    broker.save(&mut jar(1, 7))?;
    count(&broker)?;
    *outside.0.lock().unwrap() = old;
    assert_eq!(count(&broker)?, Some(7));
    let damage = |byte: &mut u8| *byte = if *byte == b'7' { b'8' } else { *byte };
    outside.0.lock().unwrap().values_mut().flatten().for_each(damage);
    assert!(misses(&broker)?);
    Ok(())
}
