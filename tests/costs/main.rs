//! What an operation costs, in what can be counted. Times are for `tests/bench`.
//!
//! This is a program of its own because it replaces the allocator and links plugins in.

#![allow(clippy::unwrap_used, clippy::expect_used)]

mod memory;
mod statements;

use mooring::prelude::*;
use mooring::{Criteria, Decimal};
use mooring_tests::Store;

#[derive(Persistent, Clone)]
struct Boat {
    #[mooring(key, generator = "identity")]
    id: i64,
    #[mooring(len = 20)]
    name: String,
    berths: i32,
    #[mooring(decimal(10, 2))]
    fee: Decimal,
    #[mooring(dependent)]
    trips: Many<Trip>,
}

#[derive(Persistent, Clone)]
struct Trip {
    #[mooring(key, generator = "identity")]
    id: i64,
    boat_id: i64,
    #[mooring(dependent)]
    stops: Many<Stop>,
}

#[derive(Persistent, Clone)]
struct Stop {
    #[mooring(key, generator = "identity")]
    id: i64,
    trip_id: i64,
}

fn boat() -> Boat {
    Boat {
        id: 0,
        name: "Tern".into(),
        berths: 4,
        fee: Decimal::new(1250, 2),
        trips: Many::default(),
    }
}

/// A broker with one connection, on so many boats.
fn harbour(store: &Store, boats: usize) -> Broker {
    let config = mooring::Config::new().mechanism("main", store.mechanism().pool_max(1));
    let broker = Broker::new(config).unwrap();
    broker.register::<Boat>().unwrap().create_schema().unwrap();
    broker.insert_all(&mut vec![boat(); boats]).unwrap();
    broker
}

/// A query whose shape no other `number` below 2,048 has, and whose size they all have.
fn shape(number: usize) -> Criteria<Boat> {
    (0..11).fold(Boat::find(), |query, bit| match number >> bit & 1 {
        0 => query.filter(Boat::BERTHS.gt(-bit)),
        _ => query.filter(Boat::BERTHS.lt(100 + bit)),
    })
}
