//! Connections, mechanisms and other programs on one folder.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use super::*;

const ONE: &str = "id,name\n1,one\n";

#[test]
fn a_reader_keeps_its_snapshot_of_tables_that_it_has_not_yet_read() {
    let folder = folder_of(&[("a.csv", ONE), ("b.csv", ONE), ("c.csv", ONE)]);
    let (mut reader, mut writer) = (Client::new(&folder), Client::new(&folder));
    reader.begin(true).unwrap();
    writer.write(|c| c.insert("a", 2, "two").and(c.update("b", 1, "uno"))).unwrap();
    writer.alter(&table("c"), Action::DropTable).unwrap();
    for name in ["a", "b", "c"] {
        assert_eq!(reader.scan(name).unwrap(), ["1=one"]);
    }
    reader.0.commit().unwrap();
    assert_eq!(reader.read("b").unwrap(), ["1=uno"]);
}

#[test]
fn a_reader_of_more_files_than_it_can_hold_open_is_told_to_start_again() {
    let folder = folder_of(&[("z.csv", ONE)]);
    (0..200).for_each(|n| fs::write(folder.path().join(format!("{n}.csv")), ONE).unwrap());
    let mut reader = Client::new(&folder);
    reader.begin(true).unwrap();
    Client::new(&folder).write(|c| c.update("z", 1, "uno")).unwrap();
    assert!(reader.scan("z").unwrap_err().is_retryable());
}

#[test]
fn an_open_writer_holds_up_writers_until_their_time_limit_and_no_reader() {
    let folder = folder_of(&[("a.csv", ONE)]);
    let shared = mechanism(folder.path(), json!({})).unwrap();
    let (mut writer, mut limited) = (Client::of(&shared), Begin::default());
    writer.begin(false).and(writer.insert("a", 2, "two")).unwrap();
    limited.timeout = Some(Duration::from_millis(10));
    for mut other in [Client::of(&shared), Client::new(&folder)] {
        assert_eq!(other.0.begin(&limited).unwrap_err().kind(), ErrorKind::Timeout);
        assert_eq!(other.read("a").unwrap(), ["1=one"]);
    }
    let mut impatient = Client::with(&folder, json!({ "lock_timeout": "10ms" }));
    assert_eq!(impatient.begin(false).unwrap_err().kind(), ErrorKind::Timeout);
    drop(writer);
    assert_eq!(impatient.write(|c| c.scan("a")).unwrap(), ["1=one"]);
}

#[test]
fn the_schema_lock_excludes_others_and_lets_its_holder_write() {
    let folder = folder_of(&[]);
    let mut holder = Client::new(&folder);
    let mut other = Client::with(&folder, json!({ "lock_timeout": "10ms" }));
    holder.0.lock_schema().and(holder.alter(&table("a"), Action::CreateTable)).unwrap();
    assert_eq!(other.0.lock_schema().unwrap_err().kind(), ErrorKind::Timeout);
    holder.0.unlock_schema().and(other.0.lock_schema()).unwrap();
}

#[test]
fn a_writer_that_never_pauses_does_not_starve_another() {
    let folder = folder_of(&[("a.csv", ONE)]);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let mut greedy = Client::new(&folder);
        greedy.begin(false).unwrap();
        let done = &done;
        scope.spawn(move || {
            while !done.load(Ordering::Relaxed) {
                thread::sleep(Duration::from_millis(10));
                greedy.0.commit().and(greedy.begin(false)).unwrap();
            }
        });
        let mut patient = Client::with(&folder, json!({ "lock_timeout": "10s" }));
        let outcome = (2..22).try_for_each(|id| patient.write(|c| c.insert("a", id, "x")));
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn under_contention_no_commit_is_lost_and_no_reader_sees_half_of_one() {
    let folder = folder_of(&[("count.csv", "id,name\n1,0\n"), ("log.csv", "id,name\n")]);
    let count = |client: &mut Client| -> Result<i64> {
        let count = client.get("count", 1)?[0][2..].parse().unwrap();
        assert_eq!(client.scan("log")?.len() as i64, count);
        Ok(count)
    };
    let add = |c: &mut Client| {
        let next = count(c)? + 1;
        c.update("count", 1, &next.to_string()).and(c.insert("log", next, "x"))
    };
    let mechanisms = [(); 3].map(|()| mechanism(folder.path(), json!({})).unwrap());
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for mut reader in mechanisms[1..].iter().map(Client::of) {
            let done = &done;
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    reader.transaction(true, count).unwrap();
                }
            });
        }
        let writers = [0, 0, 1, 1].map(|at| {
            let mut writer = Client::of(&mechanisms[at]);
            scope.spawn(move || (0..25).try_for_each(|_| writer.write(add)))
        });
        let outcomes = writers.map(|writer| writer.join());
        done.store(true, Ordering::Relaxed);
        outcomes.into_iter().for_each(|outcome| outcome.unwrap().unwrap());
    });
    assert_eq!(text_of(&folder, "count.csv"), "id,name\n1,100\n");
}

#[test]
fn an_edit_from_outside_is_read_at_once_even_if_the_length_stays() {
    let folder = folder_of(&[]);
    let mut client = Client::new(&folder);
    for n in 10..60 {
        fs::write(folder.path().join("a.csv"), format!("id,name\n{n},x\n")).unwrap();
        assert_eq!(client.transaction(true, |c| c.get("a", n)).unwrap(), [format!("{n}=x")]);
    }
}

#[test]
fn an_edit_from_outside_during_a_transaction_fails_it_and_is_kept() {
    for edited in ["a.csv", "b.csv", "c.csv"] {
        let folder = folder_of(&[("a.csv", ONE), ("b.csv", ONE), ("c.csv", ONE)]);
        let mut client = Client::new(&folder);
        let work =
            |c: &mut Client| c.insert("a", 2, "x").and(c.update("b", 1, "x")).and(c.get("c", 1));
        client.begin(false).and(work(&mut client)).unwrap();
        fs::write(folder.path().join(edited), "id,name\n1,own\n").unwrap();
        assert_eq!(client.0.commit().unwrap_err().kind(), ErrorKind::Conflict);
        for file in ["a.csv", "b.csv", "c.csv"] {
            assert_eq!(
                text_of(&folder, file),
                if file == edited { "id,name\n1,own\n" } else { ONE }
            );
        }
        client.write(work).unwrap();
    }
}

#[test]
fn a_scan_stops_when_the_time_of_its_transaction_runs_out() {
    let folder = folder_of(&[("a.csv", &format!("id,name\n{}", "1,x\n".repeat(5000)))]);
    let (mut client, mut limited) = (Client::new(&folder), Begin::default());
    let scan = client.0.prepare(Task::SCAN, &Access::new(table("a"), vec![0, 1], vec![])).unwrap();
    limited.timeout = Some(Duration::from_millis(100));
    client.0.begin(&limited).unwrap();
    let outcome = client.0.execute(scan, &Batch::new(0), &mut |_: &Batch| {
        thread::sleep(Duration::from_millis(100));
        Ok(true)
    });
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Timeout);
}

#[test]
fn a_large_file_is_scanned_from_the_disk_as_it_was_when_the_transaction_began() {
    let row = |id| format!("{id},{id:x<200}\n");
    let large = "id,name\n".to_owned() + &(1..=6000).map(row).collect::<String>();
    let folder = folder_of(&[("a.csv", &large), ("b.csv", &large)]);
    let (mut reader, mut writer) = (Client::new(&folder), Client::new(&folder));
    reader.begin(true).unwrap();
    let before = reader.scan("a").unwrap();
    assert_eq!((before.len(), &reader.scan("b").unwrap()), (6000, &before));
    writer.write(|c| c.insert("a", 0, "new")).unwrap();
    assert_eq!(reader.scan("a").unwrap(), before);
    writer.write(|c| c.scan("a").and(c.update("a", 1, "one"))).unwrap();
    assert_eq!(reader.scan("a").unwrap(), before);

    // An editor writes into the file itself.
    for edited in [&large.replacen("\n", &format!("\n{}", row(9999)), 1), ONE] {
        fs::write(folder.path().join("b.csv"), edited).unwrap();
        assert!(reader.scan("b").unwrap_err().is_retryable());
    }
    reader.0.rollback().unwrap();
    assert_eq!(reader.read("b").unwrap(), ["1=one"]);
    assert_eq!(reader.read("a").unwrap().len(), 6001);
}
