//! A throwaway MariaDB Galera cluster.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crate::mariadb::MariaDb;
use crate::prerequisite::{missing, program};
use crate::sandbox::{PATIENCE, free_port};

const PROVIDERS: [&str; 2] =
    ["/usr/lib/galera/libgalera_smm.so", "/usr/lib64/galera-4/libgalera_smm.so"];

const SETTINGS: [&str; 6] = [
    "--wsrep-on=ON",
    "--binlog-format=ROW",
    "--innodb-autoinc-lock-mode=2",
    "--wsrep-node-address=127.0.0.1",
    "--wsrep-cluster-name=mooring",
    "--wsrep-sst-method=rsync",
];

/// Starts three nodes, and waits until they are one cluster.
///
/// # Panics
/// If Galera is installed and the cluster does not form.
pub fn galera() -> Option<[MariaDb; 3]> {
    let provider = PROVIDERS.into_iter().find(|file| Path::new(file).is_file());
    let provider =
        provider.or_else(|| missing("Galera", "install it with `apt-get install galera-4`"))?;
    program("rsync", &[])
        .or_else(|| missing("rsync", "install it with `apt-get install rsync`"))?;
    let port = || free_port().unwrap_or_else(|error| panic!("no port for Galera: {error}"));
    let start = |group: u16, join: &str| {
        let ist = port();
        let options = format!(
            "gmcast.listen_addr=tcp://127.0.0.1:{group}; ist.recv_addr=127.0.0.1:{ist}; \
             ist.recv_bind=127.0.0.1:{ist}; gcache.size=16M"
        );
        (SETTINGS.into_iter().fold(MariaDb::builder(), |node, flag| node.flag(flag)))
            // Started by root, rsync's daemon changes to a user that cannot write the node's files.
            .unprivileged()
            .flag(format!("--wsrep-sst-receive-address=127.0.0.1:{}", port()))
            .flag(format!("--wsrep-provider={provider}"))
            .flag(format!("--wsrep-provider-options={options}"))
            .flag(format!("--wsrep-cluster-address=gcomm://{join}"))
            .start()
    };
    let group = port();
    let founder = start(group, "")?;
    let join = || start(port(), &format!("127.0.0.1:{group}"));
    let (second, third) = thread::scope(|scope| {
        let second = scope.spawn(join);
        let third = join();
        (second.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), third)
    });
    let (nodes, began) = ([founder, second?, third?], Instant::now());
    let sql =
        "SHOW STATUS WHERE Variable_name IN ('wsrep_cluster_size', 'wsrep_local_state_comment')";
    let is_member = |node: &MariaDb| {
        node.try_sql(sql).is_ok_and(|status| status.contains("\t3") && status.contains("\tSynced"))
    };
    while !nodes.iter().all(is_member) {
        assert!(began.elapsed() < PATIENCE, "the Galera nodes did not become one cluster");
        thread::sleep(Duration::from_millis(50));
    }
    Some(nodes)
}
