//! A MariaDB Galera cluster of three nodes. It runs only with `MOORING_TEST_CLUSTER=1`.

use mooring::prelude::*;
use mooring::{ErrorKind, MechanismConfig, TransactionOptions};
use mooring_test_servers::{MariaDb, galera, skipped};
use mooring_tests::bank::{Books, Lock};

use super::load::{Load, settle};
use super::{config, counters, eventually, hit, hits};

struct Cluster([MariaDb; 3]);

impl Cluster {
    fn create(&self, database: &str) {
        self.0[0].sql(&format!("CREATE DATABASE {database}"));
        for node in &self.0 {
            eventually("each node had it", || node.try_sql(&format!("USE {database}")).is_ok());
        }
    }

    /// Settings that list all nodes, from this one on.
    fn mechanism(&self, database: &str, first: usize, extensions: bool) -> MechanismConfig {
        let hosts: Vec<_> =
            self.0.iter().cycle().skip(first).take(3).map(MariaDb::address).collect();
        let url = self.0[first].url(database).replace(&hosts[0], &hosts.join(","));
        MechanismConfig::new("mysql")
            .option("url", url)
            .option("mariadb_extensions", extensions.to_string())
    }

    /// A new bank, and for each node a broker with MariaDB's extensions and one without.
    fn bank(&self, database: &str, lock: Lock) -> [Broker; 6] {
        self.create(database);
        lock.found_bank(config(self.mechanism(database, 0, true)));
        std::array::from_fn(|at| lock.broker(config(self.mechanism(database, at % 3, at < 3))))
    }
}

#[test]
fn a_galera_cluster_keeps_the_books_right_while_a_node_is_killed() {
    if !std::env::var("MOORING_TEST_CLUSTER").is_ok_and(|wanted| wanted == "1") {
        return skipped(
            "the cluster is tested by `make test-cluster`, or with MOORING_TEST_CLUSTER=1",
        );
    }
    let Some(cluster) = galera().map(Cluster) else { return };
    a_lost_certification_is_a_deadlock_and_is_retried(&cluster);
    generated_keys_are_right_though_three_apart(&cluster);
    for lock in Lock::ALL {
        let brokers = cluster.bank(&format!("bank_{lock:?}").to_lowercase(), lock);
        let receipts = Load::during(&brokers, 2, lock, |load| load.await_transfers(5));
        settle(&format!("{lock:?}"), &brokers[0], &receipts);
    }

    let brokers = cluster.bank("bank", Lock::Version);
    let receipts = keys_stay_right_if_their_step_changes(&cluster, || {
        Load::during(&brokers, 4, Lock::Version, |load| {
            load.await_transfers(10);
            cluster.0[0].kill();
            load.await_transfers(10);
        })
    });
    let tally = settle("first node killed", &brokers[1], &receipts);
    assert_eq!(Books::read(&brokers[2]).audit(&receipts), Ok(tally));
    for node in &cluster.0[1..] {
        let sql = "SET wsrep_sync_wait = 1; SELECT COUNT(DISTINCT ticket) FROM bank.transfer";
        assert_eq!(node.sql(sql), (tally.done + tally.unknown_stored).to_string());
    }
}

fn a_lost_certification_is_a_deadlock_and_is_retried(cluster: &Cluster) {
    cluster.create("rivals");
    let here = counters(cluster.mechanism("rivals", 0, true));
    let there = Broker::new(config(cluster.mechanism("rivals", 1, true))).unwrap();
    let overtaken = |retries| {
        let mut rival = Some(&there);
        here.transaction_with(TransactionOptions::new().retries(retries), |tx| {
            hit(tx, 1)?;
            // The row is locked on this node only.
            rival.take().map(|rival| hit(rival, 1)).transpose()
        })
    };
    assert_eq!(overtaken(0).unwrap_err().kind(), ErrorKind::Deadlock);
    assert_eq!(hits(&here, 1), 1);
    overtaken(5).unwrap();
    assert_eq!([hits(&here, 1), hits(&there, 1)], [3, 3]);
}

#[derive(Persistent, Debug, PartialEq)]
#[mooring(unique(writer, number))]
struct Token {
    #[mooring(key, generator = "identity")]
    id: i64,
    writer: i32,
    number: i32,
}

fn generated_keys_are_right_though_three_apart(cluster: &Cluster) {
    cluster.create("tokens");
    let open = |at: i32| {
        Broker::new(config(cluster.mechanism("tokens", at as usize % 3, at < 3))).unwrap()
    };
    open(0).register::<Token>().unwrap().create_schema().unwrap();
    std::thread::scope(|scope| {
        for writer in 0..6 {
            scope.spawn(move || {
                let mut tokens: Vec<_> =
                    (0..1200).map(|number| Token { id: 0, writer, number }).collect();
                open(writer).insert_all(&mut tokens).unwrap();
                assert!(tokens.iter().all(|token| (token.id - tokens[0].id) % 3 == 0));
                let own = Token::find().filter(Token::WRITER.eq(writer));
                let elsewhere = open((writer + 1) % 3);
                assert_eq!(own.order_by(Token::NUMBER.asc()).all(&elsewhere).unwrap(), tokens);
            });
        }
    });
}

/// Holds up an insert of several rows without `RETURNING` while `shrink` removes the first node.
fn keys_stay_right_if_their_step_changes<R>(cluster: &Cluster, shrink: impl FnOnce() -> R) -> R {
    let node = &cluster.0[1];
    node.sql("SET GLOBAL innodb_lock_wait_timeout = 600");
    let broker = Broker::new(config(cluster.mechanism("tokens", 1, false))).unwrap();
    let token = |number| Token { id: 0, writer: -1, number };
    let mut tokens = [0, 1, 2].map(token);
    let outcome = std::thread::scope(|scope| {
        let blocker = broker.begin();
        blocker.insert(&mut token(2)).unwrap();
        scope.spawn(|| broker.insert_all(&mut tokens).unwrap());
        eventually("the insert was held up", || {
            node.sql("SHOW STATUS LIKE 'Innodb_row_lock_current_waits'").ends_with("\t1")
        });
        let outcome = shrink();
        assert_eq!(node.sql("SELECT @@auto_increment_increment"), "2");
        outcome
    });
    let own = Token::find().filter(Token::WRITER.eq(-1)).order_by(Token::NUMBER.asc());
    assert_eq!(own.all(&broker).unwrap(), tokens);
    outcome
}
