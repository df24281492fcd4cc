//! Writers of files that get SIGKILL.

use std::path::Path;
use std::time::Instant;
use std::{fs, thread};

use mooring_tests::bank::{Books, Lock, Receipt};
use mooring_tests::{Store, on_backends};

use super::process::Branch;

const THREADS: usize = 2;

on_backends!([Sqlite, Csv, JsonLines] a_killed_writer_leaves_each_transfer_whole_or_absent);

fn a_killed_writer_leaves_each_transfer_whole_or_absent(store: &Store) {
    let format = store.options.iter().find(|(key, _)| *key == "format");
    let format = format.map_or("csv", |(_, format)| format);
    let kills = if format == "jsonl" { 50 } else { 200 };
    let (path, lock) = (Path::new(store.option("path")), Lock::Version);
    drop(lock.found_bank(store.config()));
    let (mut receipts, mut survivor, mut in_commit) = (Vec::new(), None, 0);
    for kill in 0..kills {
        let mut branch = [Branch::start(store, lock, &kill.to_string(), THREADS, usize::MAX)];
        Branch::open(&mut branch);
        let [mut branch] = branch;
        receipts.push(branch.next().unwrap());
        // The kill comes anywhere in the next two transfers, however fast the machine is.
        let began = Instant::now();
        receipts.push(branch.next().unwrap());
        thread::sleep(began.elapsed().mul_f64(2.0 * fastrand::f64()));
        receipts.extend(branch.kill());
        in_commit += usize::from(journal_has_steps(path));

        // The first to come is in turn a new reader, one that was open all along, and the next writer.
        let reader = match kill % 3 {
            0 => lock.broker(store.config()),
            1 => survivor.take().unwrap_or_else(|| lock.broker(store.config())),
            _ => continue,
        };
        let tally = Books::read(&reader).audit(&receipts).unwrap();
        assert!(tally.unreported <= (kill + 1) * THREADS);
        survivor = (kill % 3 == 0).then_some(reader);
    }
    assert!(receipts.iter().all(Receipt::is_done), "{:?}", receipts.iter().find(|r| !r.is_done()));
    let books = Books::read(&lock.broker(store.config()));
    let tally = books.audit(&receipts).unwrap();
    println!("{kills} kills: {tally:?}");

    let tables = ["account", "transfer", "entry"];
    if store.plugin == "sqlite" {
        let file = rusqlite::Connection::open(path).unwrap();
        let ask = |sql: &str| file.query_row(sql, [], |row| row.get::<_, String>(0)).unwrap();
        assert_eq!(ask("PRAGMA integrity_check"), "ok");
        let count = |table| ask(&format!("SELECT count(*) || '' FROM {table}"));
        assert_eq!(tables.map(count), books.rows().map(|rows| rows.to_string()));
    } else {
        println!("{in_commit} of them left an unfinished journal");
        assert!(in_commit > 0 || kills < 200, "no kill came during a commit");
        let text = |table| fs::read_to_string(path.join(format!("{table}.{format}"))).unwrap();
        let count = |table| text(table).lines().count() - usize::from(format == "csv");
        assert_eq!(tables.map(count), books.rows());
    }
}

/// The length of the steps is at offset 20 of a flat-file folder's journal.
fn journal_has_steps(folder: &Path) -> bool {
    let journal = fs::read(folder.join(".mooring/journal")).unwrap_or_default();
    journal.get(20..28).is_some_and(|length| length != [0; 8])
}
