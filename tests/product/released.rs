//! What a release stored opens, whole, in every later one.
//!
//! Each folder in `tests/released` holds stores that one release wrote, and never changes. When a
//! format changes, add a folder with a config and maps, and fill it by naming it in
//! `MOORING_TEST_RELEASE`.

use std::path::Path;
use std::time::Duration;

use mooring::prelude::*;
use mooring::{ErrorKind, LockMode, OfflineLock, Record, Value, attribute};
use tempfile::TempDir;

const STORES: [&str; 3] = ["sqlite", "csv", "jsonl"];

fn buoys() -> [Record; 2] {
    let texts = [
        ("name", "Ørnen, \"north\""),
        ("note", "=1+1\r\n 🌊 "),
        ("fee", "-12345678.90"),
        ("worth", "12345678901234567890.12345678"),
        ("laid", "0001-01-01"),
        ("dusk", "23:59:59.999999"),
        ("painted", "2024-02-29T12:00:00.000001"),
        ("seen", "9999-12-31T23:59:59Z"),
        ("tag", "018f3c1e-7b2a-7c3d-8e4f-0123456789ab"),
        ("extra", r#"{"b": [1, 2.50], "a": null}"#),
    ];
    let full = texts.iter().fold(Record::new("Buoy"), |buoy, (name, text)| buoy.with(name, *text));
    let full = full.with("lit", true).with("period", -32768).with("depth", 0.1 + 0.2);
    [full.with("photo", vec![0_u8, 255, 10]), Record::new("Buoy").with("name", "").with("note", "")]
}

fn visit(buoy: i64) -> Record {
    Record::new("Visit").with("buoy_id", buoy)
}

fn fill(folder: &Path) {
    for store in STORES {
        let broker = Broker::open(folder.join("mooring.toml")).unwrap().on(store).unwrap();
        broker.create_schema().unwrap();
        broker.insert_all(&mut buoys()).unwrap();
        let mut visits = [visit(1), visit(2), visit(2)];
        broker.insert_all(&mut visits).unwrap();
        broker.delete(&visits[2]).unwrap();
        let a_millennium = Duration::from_secs(1000 * 365 * 86400);
        OfflineLock::on_record("Buoy", 1)
            .acquire(&broker.acting_as("pilot").unwrap(), LockMode::Exclusive, a_millennium)
            .unwrap();
        broker.push_maps(folder.join("maps.toml"), "first").unwrap();
    }
}

fn copy(from: &Path, to: &Path) {
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            std::fs::create_dir(&target).unwrap();
            copy(&entry.path(), &target);
        } else {
            std::fs::copy(entry.path(), target).unwrap();
        }
    }
}

fn assert_whole(broker: &Broker, maps: &str) {
    let found = Record::find("Buoy").all(broker).unwrap();
    assert_eq!(found.len(), 2);
    for ((found, stored), id) in found.iter().zip(buoys()).zip(1..) {
        assert_eq!(found.get::<i64>("id").unwrap(), id);
        for (name, value) in found.values().filter(|(name, _)| !["id", "revision"].contains(name)) {
            match stored.value(name) {
                None => assert_eq!(*value, Value::Null, "{name}"),
                Some(stored) if name == "extra" => {
                    assert_eq!(value.to_string(), stored.to_string())
                }
                Some(stored) => {
                    let equal = Record::find("Buoy").filter(attribute(name).eq(stored.clone()));
                    assert_eq!(equal.all(broker).unwrap()[0].value(name), Some(value), "{name}");
                }
            }
        }
    }
    assert_eq!(Record::find("Visit").filter(attribute("crew").eq(2)).count(broker).unwrap(), 2);
    assert_eq!(broker.pull_maps(Some(1)).unwrap().text(), maps);

    // No key is given twice: neither a deleted row's, nor one of a block that was reserved.
    let mut new = [visit(1), Record::new("Buoy").with("name", "new")];
    new.iter_mut().for_each(|record| broker.insert(record).unwrap());
    assert_eq!(new[0].get::<i64>("id").unwrap(), 4);
    assert!(new[1].get::<i64>("id").unwrap() > 2);

    let rival = broker.acting_as("rival").unwrap();
    let lock = OfflineLock::on_record("Buoy", 1);
    let refusal = lock.acquire(&rival, LockMode::Shared, Duration::from_secs(1)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Locked);
    assert!(refusal.to_string().contains("pilot"), "{refusal}");
}

#[test]
fn the_stores_of_every_release_open_whole() {
    if let Some(folder) = std::env::var_os("MOORING_TEST_RELEASE") {
        return fill(folder.as_ref());
    }
    let releases = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/released")).unwrap();
    let releases: Vec<_> =
        releases.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        let folder = TempDir::new().unwrap();
        copy(&release, folder.path());
        let maps = std::fs::read_to_string(release.join("maps.toml")).unwrap();
        let broker = Broker::open(folder.path().join("mooring.toml")).unwrap();
        for store in STORES.into_iter().chain(["interrupted"]) {
            println!("{}: {store}", release.display());
            assert_whole(&broker.on(store).unwrap(), &maps);
        }
    }
}
