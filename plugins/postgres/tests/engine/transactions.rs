//! Transactions, locks, time-outs and prepared statements.

use std::thread;
use std::time::Duration;

use mooring_core::abi::Task;
use mooring_core::dialect::RowLock;
use mooring_core::request::{Begin, Isolation, Query};
use mooring_core::{Batch, ErrorKind, Value};
use mooring_test_servers::{Postgres, Proxy};

use crate::client::{Client, batch, raw_query};

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, v varchar(5)); INSERT INTO t VALUES (1, 'a')";

#[test]
fn a_commit_that_commits_nothing_is_an_error() {
    given!(database, client, TABLE);
    for spoiler in ["SELECT 1 / 0", "ROLLBACK"] {
        client.session.begin(&Begin::default()).unwrap();
        client.raw("DELETE FROM t", &[]).unwrap();
        let _ = client.raw(spoiler, &[]);
        assert_eq!(client.session.commit().unwrap_err().kind(), ErrorKind::Transaction);
        assert_eq!(client.raw("SELECT id FROM t", &[]).unwrap(), "[id]|1");
    }
}

#[test]
fn a_snapshot_is_taken_at_begin_and_a_lost_update_is_a_deadlock() {
    given!(database, client, TABLE);
    let mut begin = Begin::default();
    (begin.snapshot, begin.read_only) = (true, true);
    client.session.begin(&begin).unwrap();
    database.sql("UPDATE t SET v = 'b'");
    assert_eq!(client.raw("SELECT v FROM t", &[]).unwrap(), "[v]|a");
    assert_eq!(client.raw("DELETE FROM t", &[]).unwrap_err().kind(), ErrorKind::Transaction);
    client.session.rollback().unwrap();
    let mut begin = Begin::default();
    begin.isolation = Isolation::Serializable;
    client.session.begin(&begin).unwrap();
    client.raw("SELECT v FROM t", &[]).unwrap();
    database.sql("UPDATE t SET v = 'c'");
    assert_eq!(client.raw("DELETE FROM t", &[]).unwrap_err().kind(), ErrorKind::Deadlock);
}

#[test]
fn a_held_lock_is_locked_without_a_wait_and_a_timeout_after_one() {
    given!(database, client, TABLE);
    let mut other = Client::to(&database.url());
    let dialect = client.dialect.clone();
    let select = |lock| {
        let suffix = dialect.row_lock(lock, "\"t\"").unwrap().suffix;
        format!("SELECT t.id FROM t LEFT JOIN t u ON false {suffix}")
    };
    other.session.begin(&Begin::default()).unwrap();
    other.raw(&select(RowLock::EXCLUSIVE), &[]).unwrap();
    assert_eq!(client.raw(&select(RowLock::SHARED.skip_locked()), &[]).unwrap(), "[id]");
    let refused = client.raw(&select(RowLock::SHARED.no_wait()), &[]).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Locked);
    let mut begin = Begin::default();
    begin.timeout = Some(Duration::from_millis(300));
    client.session.begin(&begin).unwrap();
    assert_eq!(client.raw(&select(RowLock::SHARED), &[]).unwrap_err().kind(), ErrorKind::Timeout);
    client.session.rollback().unwrap();
    assert_eq!(client.raw("SHOW statement_timeout", &[]).unwrap(), "[statement_timeout]|0");
    client.raw("SET lock_timeout = 1", &[]).unwrap();
    assert_eq!(client.raw(&select(RowLock::SHARED), &[]).unwrap_err().kind(), ErrorKind::Timeout);
}

#[test]
fn the_schema_lock_has_one_holder() {
    given!(database, client, TABLE);
    let mut other = Client::to(&database.url());
    client.session.lock_schema().unwrap();
    let waiter = thread::spawn(move || {
        other.session.lock_schema().unwrap();
        other.raw("SELECT v FROM t", &[]).unwrap()
    });
    database.sql("SELECT pg_sleep(0.2); UPDATE t SET v = 'b'");
    client.session.unlock_schema().unwrap();
    assert_eq!(waiter.join().unwrap(), "[v]|b");
}

#[test]
fn prepared_statements_outlive_a_migration_and_a_reset() {
    given!(database, client, TABLE);
    let columns = [client.column("t", "id", "int64"), client.column("t", "v", "text")];
    let [id, v] = [0, 1].map(|at| client.dialect.read(&columns[at]).unwrap());
    let built =
        Query::new(format!("SELECT {id}, {v} FROM t"), vec![], columns.map(|c| c.column).into());
    let built = client.session.prepare(Task::QUERY, &built).unwrap();
    let raw = client.session.prepare(Task::QUERY, &raw_query("SELECT * FROM t", &[])).unwrap();
    database.sql("ALTER TABLE t ALTER id TYPE bigint, ALTER v TYPE text COLLATE \"C\", ADD w int");
    client.session.begin(&Begin::default()).unwrap();
    assert_eq!(client.execute(built, &[]).unwrap(), "1,a");
    assert_eq!(client.execute(raw, &[]).unwrap(), "[id,v,w]|1,a,NULL");
    client.session.commit().unwrap();
    database.sql("ALTER TABLE t ALTER id TYPE numeric USING 1.5, DROP w");
    assert_eq!(client.execute(built, &[]).unwrap(), "!,a");
    assert_eq!(client.execute(raw, &[]).unwrap(), "[id,v]|1.5,a");

    for sql in ["CREATE TEMP TABLE t ()", "SET TimeZone = 'Asia/Tokyo'", "BEGIN"] {
        client.raw(sql, &[]).unwrap();
    }
    client.raw("SELECT 1 / 0", &[]).unwrap_err();
    assert!(client.session.reset().unwrap());
    assert_eq!(client.execute(raw, &[]).unwrap(), "[id,v]|1.5,a");
    assert_eq!(client.raw("SHOW TimeZone", &[]).unwrap(), "[TimeZone]|UTC");
    client.raw("PREPARE mine AS SELECT 1", &[]).unwrap();
    assert!(!client.session.reset().unwrap());
}

#[test]
fn a_query_and_a_begin_are_one_round_trip_each_also_with_a_time_limit() {
    let Some(server) = Postgres::shared() else { return };
    let (database, proxy) = (server.database(), Proxy::start(server.address()));
    database.sql(TABLE);
    let mut client = Client::to(&database.url_at(&proxy.address()));
    let id = client.column("t", "id", "int64").column;
    let query = Query::new("SELECT id FROM t WHERE id = $1", vec![id.clone()], vec![id]);
    let handle = client.session.prepare(Task::QUERY, &query).unwrap();
    let (before, mut begin) = (proxy.round_trips(), Begin::default());
    begin.timeout = Some(Duration::from_secs(60));
    assert_eq!(client.execute(handle, &[vec![Value::Int(1)]]).unwrap(), "1");
    client.session.begin(&begin).unwrap();
    assert_eq!(client.execute(handle, &[vec![Value::Int(1)]]).unwrap(), "1");
    assert_eq!(proxy.round_trips() - before, 3);
    proxy.cut_after("COMMIT");
    assert_eq!(client.session.commit().unwrap_err().kind(), ErrorKind::ConnectionLost);
    assert!(!client.session.is_usable().unwrap());
}

#[test]
fn rows_arrive_before_an_endless_result_ends_and_it_can_be_left() {
    given!(database, client, TABLE);
    let id = client.column("t", "id", "int64").column;
    for (last, transaction) in [(50_000, true), (i64::MAX - 1, false)] {
        let query =
            Query::new(format!("SELECT generate_series(1, {last})"), vec![], vec![id.clone()]);
        let handle = client.session.prepare(Task::QUERY, &query).unwrap();
        if transaction {
            client.session.begin(&Begin::default()).unwrap();
        }
        client.session.execute(handle, &batch(&[]), &mut |_: &Batch| Ok(false)).unwrap();
        assert_eq!(client.session.is_usable().unwrap(), transaction);
        assert_eq!(client.session.commit().is_ok(), transaction);
    }
}
