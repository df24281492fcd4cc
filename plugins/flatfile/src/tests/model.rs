//! Drafts, savepoints and the indexes that outlive commits, against a plain map.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

type Model = BTreeMap<i64, &'static str>;

const NAMES: [&str; 4] = ["", "a", "b,\"\n", "a much longer é"];

/// The format, the file's name, and its text with row 0 named `a`.
const STARTS: [(&str, &str, &str); 4] = [
    ("csv", "t.csv", "id,name\n0,a\n"),
    ("csv", "t.csv", "\u{feff}Title\r\n\r\nName;Other;ID\r\n\r\na;x;0"),
    ("jsonl", "t.jsonl", "{\"id\":0,\"name\":\"a\"}\n\n"),
    ("jsonl", "t.jsonl", "{\"name\": \"a\", \"id\": 0}"),
];

fn agrees(client: &mut Client, model: &Model, id: i64, name: &str) {
    let expected = |keep: &dyn Fn(i64, &str) -> bool| -> Vec<_> {
        model.iter().filter(|(i, n)| keep(**i, n)).map(|(i, n)| format!("{i}={n}")).collect()
    };
    let sorted = |rows: Result<Vec<String>>| {
        let mut rows = rows.unwrap();
        rows.sort();
        rows
    };
    assert_eq!(sorted(client.get("t", id)), expected(&|other, _| other == id));
    assert_eq!(sorted(client.named("t", name)), expected(&|_, other| other == name));
    assert_eq!(sorted(client.scan("t")), expected(&|_, _| true));
}

proptest! {
    #![proptest_config(journal::seeded(ProptestConfig::with_cases(64)))]

    #[test]
    fn any_run_of_writes_savepoints_and_commits_reads_as_a_map_would(
        start in 0..STARTS.len(),
        moves in vec((0..12, 0..8i64, 0..NAMES.len(), any::<bool>()), 0..60),
    ) {
        let (format, file, text) = STARTS[start];
        let (folder, options) = (folder_of(&[(file, text)]), json!({ "format": format }));
        let shared = mechanism(folder.path(), options.clone()).unwrap();
        let (mut client, mut early) = (Client::of(&shared), Client::of(&shared));
        let (mut model, mut saved) = (Model::from([(0, "a")]), Vec::new());
        let mut seen_early = model.clone();
        early.begin(true).unwrap();
        client.begin(false).unwrap();
        for (deed, id, name, look) in moves {
            let (name, depth) = (NAMES[name], saved.len() as u32);
            match deed {
                0..5 if model.insert(id, name).is_some() => client.update("t", id, name).unwrap(),
                0..5 => client.insert("t", id, name).unwrap(),
                5 if model.remove(&id).is_some() => client.delete("t", id).unwrap(),
                6 => {
                    saved.push(model.clone());
                    client.0.savepoint(depth + 1).unwrap();
                }
                7 if saved.pop().is_some() => client.0.release_savepoint(depth).unwrap(),
                8 if depth > 0 => {
                    model = saved.pop().unwrap();
                    client.0.rollback_to_savepoint(depth).unwrap();
                }
                9.. => {
                    client.0.commit().unwrap();
                    saved.clear();
                    if deed == 9 {
                        early.0.commit().and(early.begin(true)).unwrap();
                        seen_early = model.clone();
                    }
                    client.begin(false).unwrap();
                }
                _ => {}
            }
            if look {
                agrees(&mut client, &model, id, name);
                agrees(&mut early, &seen_early, id, name);
            }
        }
        client.0.commit().unwrap();
        for mut client in [client, Client::with(&folder, options)] {
            client.begin(true).unwrap();
            (0..8).for_each(|id| agrees(&mut client, &model, id, NAMES[id as usize % 4]));
        }
    }
}
