//! Every generator gives each new object a key of its own.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering};

use mooring::prelude::*;
use mooring::{Error, ErrorKind, Record, Result, Uuid};

use crate::kit::{Kit, fails};

cases! {
    an_assigned_key_is_kept_even_if_it_is_zero_and_must_be_given,
    uuid_keys_are_version_7_and_rise,
    a_registered_generator_is_asked_for_each_new_object,
    counted_keys_go_on_above_given_ones,
    high_low_starts_above_existing_keys [SHARED],
    two_brokers_never_get_the_same_high_low_key [SHARED],
    high_low_works_inside_a_transaction_on_a_pool_of_one,
    a_key_from_a_rolled_back_savepoint_is_not_given_again [SAVEPOINTS],
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(class = "KitTicket", table = "mooring_kit_ticket")]
struct Ticket {
    #[mooring(key)]
    id: i64,
    seat: i32,
}

const HIGH_LOW: &str = "class.KitTicket.generator = 'hilo'";
const IDENTITY: &str = "class.KitTicket.generator = 'identity'";

fn open(kit: &Kit, maps: &str) -> Result<Broker> {
    kit.open_with(maps, |mechanism| mechanism, |broker| broker.register::<Ticket>())
}

/// Saves new tickets in one call, and gives their keys.
fn issue(store: &impl Persistence, count: usize) -> Result<Vec<i64>> {
    let mut tickets = vec![Ticket::default(); count];
    store.save_all(&mut tickets)?;
    Ok(tickets.iter().map(|ticket| ticket.id).collect())
}

fn an_assigned_key_is_kept_even_if_it_is_zero_and_must_be_given(kit: &Kit) -> Result<()> {
    let broker = open(kit, "")?;
    broker.save(&mut Ticket { id: 0, seat: 1 })?;
    broker.save(&mut Ticket { id: 0, seat: 2 })?;
    fails(broker.save(&mut Record::new("KitTicket").with("seat", 3)), ErrorKind::NotNullViolation);
    assert_eq!(Ticket::find().all(&broker)?, [Ticket { id: 0, seat: 2 }]);
    Ok(())
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_token")]
struct Token {
    #[mooring(key, generator = "uuid")]
    id: Uuid,
}

fn uuid_keys_are_version_7_and_rise(kit: &Kit) -> Result<()> {
    let (broker, mut tokens) = (kit.open::<Token>()?, vec![Token::default(); 50]);
    broker.save_all(&mut tokens)?;
    assert!(tokens.iter().all(|token| token.id.get_version_num() == 7));
    assert_eq!(Token::find().order_by(Token::ID).all(&broker)?, tokens);
    let mut record = Record::new("Token");
    broker.save(&mut record)?;
    assert!(record.get::<Uuid>("id")? > tokens[49].id);
    Ok(())
}

fn a_registered_generator_is_asked_for_each_new_object(kit: &Kit) -> Result<()> {
    let broker = open(kit, "class.KitTicket.generator = 'by_tens'")?;
    assert!(fails(issue(&broker, 1), ErrorKind::Mapping).message().contains("by_tens"));
    let last = AtomicU32::new(0);
    broker.register_generator("by_tens", move |_| match last.fetch_add(10, Ordering::Relaxed) {
        last @ ..30 => Ok((i64::from(last) + 10).into()),
        _ => Err(Error::new(ErrorKind::InvalidValue, "sold out")),
    });
    assert_eq!(issue(&broker, 2)?, [10, 20]);
    assert_eq!(fails(issue(&broker, 2), ErrorKind::InvalidValue).class(), Some("KitTicket"));
    assert_eq!(Ticket::find().count(&broker)?, 2);
    Ok(())
}

fn counted_keys_go_on_above_given_ones(kit: &Kit) -> Result<()> {
    for maps in [IDENTITY, HIGH_LOW] {
        let broker = open(kit, maps)?;
        let given = issue(&broker, 1)?[0] + 5;
        let mut mixed = [Ticket::default(), Ticket { id: given, seat: 0 }];
        broker.insert_all(&mut mixed)?;
        assert!(mixed[0].id > given, "{maps}: {mixed:?}");
        broker.insert(&mut Ticket { id: 70_000, seat: 0 })?;
        let mut record = Record::new("KitTicket").with("seat", 1);
        broker.save(&mut record)?;
        assert!(record.get::<i64>("id")? > 70_000, "{maps}: {record:?}");
    }
    Ok(())
}

fn high_low_starts_above_existing_keys(kit: &Kit) -> Result<()> {
    let broker = open(kit, HIGH_LOW)?;
    kit.broker("", |mechanism| mechanism)?.insert(&mut Ticket { id: 900_000, seat: 0 })?;
    assert!(issue(&broker, 1)?[0] > 900_000);
    Ok(())
}

fn two_brokers_never_get_the_same_high_low_key(kit: &Kit) -> Result<()> {
    let brokers = [open(kit, HIGH_LOW)?, kit.broker(HIGH_LOW, |mechanism| mechanism)?];
    let keys = std::thread::scope(|scope| {
        let work = |broker| (0..8).map(|_| issue(broker, 60)).collect::<Result<Vec<_>>>();
        let writers = brokers.each_ref().map(|broker| scope.spawn(move || work(broker)));
        writers
            .map(|writer| writer.join().expect("a writer panicked"))
            .into_iter()
            .collect::<Result<Vec<_>>>()
    })?;
    assert_eq!(keys.iter().flatten().flatten().collect::<HashSet<_>>().len(), 960);
    assert_eq!(Ticket::find().count(&brokers[0])?, 960);
    Ok(())
}

fn high_low_works_inside_a_transaction_on_a_pool_of_one(kit: &Kit) -> Result<()> {
    let broker =
        kit.open_with(HIGH_LOW, |own| own.pool_max(1), |broker| broker.register::<Ticket>())?;
    // Each call needs a new block, the second while the first's rows are locked.
    broker.transaction(|tx| issue(tx, 150).and_then(|_| issue(tx, 150)))?;
    issue(&broker, 1)?;
    assert_eq!(Ticket::find().count(&broker)?, 301);
    Ok(())
}

fn a_key_from_a_rolled_back_savepoint_is_not_given_again(kit: &Kit) -> Result<()> {
    for maps in [IDENTITY, HIGH_LOW] {
        let broker = open(kit, maps)?;
        let mut tickets = [1, 2].map(|seat| Ticket { id: 0, seat });
        broker.transaction(|tx| {
            let undo = Err::<(), _>(Error::new(ErrorKind::Validation, "undo"));
            fails(tx.savepoint(|tx| tx.save(&mut tickets[0]).and(undo)), ErrorKind::Validation);
            tx.save(&mut tickets[1])?;
            tx.save(&mut tickets[0])
        })?;
        assert_eq!(Ticket::find().order_by(Ticket::SEAT).all(&broker)?, tickets);
    }
    Ok(())
}
