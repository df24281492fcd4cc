//! Reading a table without holding it.

use mooring::prelude::*;
use mooring::{Criteria, Error, ErrorKind, Result};

use crate::kit::{Kit, fails};

cases! {
    a_stream_gives_each_object_once,
    a_stream_that_is_dropped_half_way_leaves_the_store_usable,
    the_loop_over_a_stream_can_write,
    an_error_stops_for_each,
}

#[derive(Persistent)]
#[mooring(table = "mooring_kit_reading")]
struct Reading {
    #[mooring(key)]
    id: i32,
    watts: i32,
}

/// More than two of the pages or batches in which a stream reads.
const ROWS: i32 = 2500;

fn filled(kit: &Kit, connections: usize) -> Result<Broker> {
    let broker = kit.open_with("", |own| own.pool_max(connections), Broker::register::<Reading>)?;
    broker.insert_all(&mut Vec::from_iter((0..ROWS).map(|id| Reading { id, watts: id % 2 })))?;
    Ok(broker)
}

fn streamed(store: &impl Persistence, criteria: &Criteria<Reading>) -> Result<Vec<i32>> {
    let keys: Vec<_> = criteria.stream(store)?.map(|row| Ok(row?.id)).collect::<Result<_>>()?;
    let mut shown = 0;
    criteria.for_each(store, |_| {
        shown += 1;
        Ok(())
    })?;
    assert_eq!(shown, keys.len(), "the objects of for_each");
    Ok(keys)
}

fn a_stream_gives_each_object_once(kit: &Kit) -> Result<()> {
    fn check(store: &impl Persistence) -> Result<()> {
        let mut keys = streamed(store, &Reading::find())?;
        keys.sort_unstable();
        assert_eq!(keys, Vec::from_iter(0..ROWS));
        let odd_first = (1..ROWS).step_by(2).chain((0..ROWS).step_by(2));
        let page = Reading::find().order_by(Reading::WATTS.desc()).offset(7).limit(2100);
        assert_eq!(streamed(store, &page)?, Vec::from_iter(odd_first.skip(7).take(2100)));
        assert_eq!(streamed(store, &Reading::find().limit(0))?.len(), 0);
        Ok(())
    }
    let broker = filled(kit, 2)?;
    check(&broker)?;
    broker.transaction(check)
}

fn a_stream_that_is_dropped_half_way_leaves_the_store_usable(kit: &Kit) -> Result<()> {
    for connections in [1, 2] {
        let broker = filled(kit, connections)?;
        // More streams than connections: one that kept its connection would starve the next.
        for id in 0..3 {
            let mut stream = Reading::find().order_by(Reading::ID).stream(&broker)?;
            assert_eq!(stream.next().transpose()?.map(|first| first.id), Some(id));
            drop(stream);
            broker.delete(&Reading { id, watts: 0 })?;
        }
        broker.transaction(|tx| {
            Reading::find().stream(tx)?.next().transpose()?;
            tx.delete(&Reading { id: 3, watts: 0 })
        })?;
        assert_eq!(Reading::find().count(&broker)?, ROWS as u64 - 4);
    }
    Ok(())
}

fn the_loop_over_a_stream_can_write(kit: &Kit) -> Result<()> {
    fn raise(store: &impl Persistence) -> Result<()> {
        let mut seen = 0;
        for reading in Reading::find().stream(store)? {
            let mut reading = reading?;
            seen += 1;
            if reading.id % 500 == 0 {
                reading.watts += 10;
                store.update(&mut reading)?;
            }
        }
        assert_eq!(seen, ROWS);
        Ok(())
    }
    for connections in [1, 2] {
        let broker = filled(kit, connections)?;
        raise(&broker)?;
        broker.transaction(raise)?;
        let raised = Reading::find().filter(Reading::WATTS.gt(1)).select(Reading::WATTS);
        assert_eq!(raised.all(&broker)?, [20; 5]);
    }
    Ok(())
}

fn an_error_stops_for_each(kit: &Kit) -> Result<()> {
    let (broker, mut calls) = (filled(kit, 1)?, 0);
    let outcome = Reading::find().for_each(&broker, |_| {
        calls += 1;
        Err(Error::new(ErrorKind::Validation, "enough"))
    });
    assert_eq!(fails(outcome, ErrorKind::Validation).message(), "enough");
    assert_eq!((calls, Reading::find().count(&broker)?), (1, ROWS as u64));
    Ok(())
}
