//! Read replicas. The standby's replay is paused, so each value tells which server gave it.

use mooring::prelude::*;
use mooring::{ErrorKind, MechanismConfig, Sql, TransactionOptions};
use mooring_test_servers::Postgres;

use super::{Counter, config, counters, eventually, hit, hits};

const REPLICA: i64 = 0;
const PRIMARY: i64 = 1;

#[test]
fn a_replica_serves_only_the_reads_that_may_be_stale() {
    let Some(primary) = Postgres::builder().start() else { return };
    let database = primary.database();
    let mechanism = MechanismConfig::new("postgres").option("url", database.url());
    let plain = counters(mechanism.clone());
    let Some(standby) = Postgres::builder().standby_of(&primary) else { return };
    standby.sql("SELECT pg_wal_replay_pause()");
    eventually("the standby paused", || {
        standby.sql("SELECT pg_get_wal_replay_pause_state()") == "paused"
    });
    hit(&plain, 1).unwrap();
    let settings = config(mechanism.option_list("replicas", [standby.address()]));
    let broker = Broker::new(settings.clone()).unwrap();

    reads_go_there_only_if_allowed_and_outside_transactions(&broker);
    writes_never_go_there(&broker.allow_stale(), || {
        database.sql("SELECT id, hits FROM counter WHERE id > 1 ORDER BY id")
    });
    the_cache_is_not_filled_from_it(
        &Broker::new(settings.maps_text("[class.Counter]\ncache = true")).unwrap(),
    );

    standby.kill();
    assert_eq!(every_read(&broker.allow_stale()), [PRIMARY; 5]);
    standby.restart();
    primary.kill();
    // This replica has replayed whatever it had received, so it may give either value.
    assert!(broker.allow_stale().get::<Counter>(1).unwrap().is_some());
    assert_eq!(hit(&broker.allow_stale(), 1).unwrap_err().kind(), ErrorKind::ConnectionLost);
}

fn every_read(store: &impl Persistence) -> [i64; 5] {
    let first = || Counter::find().filter(Counter::ID.eq(1));
    [
        hits(store, 1),
        first().select(Counter::HITS).one(store).unwrap(),
        first().cursor().first(store).unwrap().items()[0].hits,
        first().stream(store).unwrap().next().unwrap().unwrap().hits,
        Sql::new("SELECT * FROM counter WHERE id = 1").all::<Counter>(store).unwrap()[0].hits,
    ]
}

fn reads_go_there_only_if_allowed_and_outside_transactions(broker: &Broker) {
    let stale = broker.allow_stale();
    assert_eq!(every_read(broker), [PRIMARY; 5]);
    for options in [TransactionOptions::new(), TransactionOptions::new().read_only()] {
        assert_eq!(every_read(&stale.begin_with(options)), [PRIMARY; 5]);
    }
    assert_eq!(stale.statistics().unwrap().opened, 0);
    assert_eq!(every_read(&stale), [REPLICA; 5]);
    assert!(stale.statistics().unwrap().opened > 0);
    assert_eq!(every_read(broker), [PRIMARY; 5]);
}

fn writes_never_go_there(stale: &Broker, on_primary: impl Fn() -> String) {
    // The second save would be an insert too if it asked the replica whether the row exists.
    stale.save(&mut Counter { id: 3, hits: 10 }).unwrap();
    stale.save(&mut Counter { id: 3, hits: 20 }).unwrap();
    assert_eq!(hit(stale, 3).unwrap(), 1);
    let mut unit = stale.unit_of_work();
    let second = unit.track::<Counter>(2).unwrap().unwrap();
    unit.edit(second).unwrap().hits = 5;
    unit.commit().unwrap();
    let raw = Sql::new("UPDATE counter SET hits = hits + 100 WHERE id = 2");
    assert_eq!(raw.execute(stale).unwrap_err().kind(), ErrorKind::Unsupported);
    assert_eq!(on_primary(), "2\t5\n3\t21");
    assert_eq!(stale.get::<Counter>(3).unwrap(), None);
    stale.delete(&Counter { id: 3, hits: 21 }).unwrap();
    assert_eq!(on_primary(), "2\t5");
}

fn the_cache_is_not_filled_from_it(cached: &Broker) {
    let stale = cached.allow_stale();
    assert_eq!(hits(&stale, 1), REPLICA);
    assert_eq!(stale.get_all::<Counter>([1]).unwrap(), [Some(Counter { id: 1, hits: REPLICA })]);
    assert_eq!(hits(cached, 1), PRIMARY);
    // The cache is on, and has the row from the primary now.
    assert_eq!(hits(&stale, 1), PRIMARY);
}
