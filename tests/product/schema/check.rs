use std::fs;
use std::path::Path;

use mooring_tests::{Backend, Store, on_backends};

use super::{assert_has, insert};

const MAPS: &str = r#"[class.Boat]
key = ["id"]
attributes.id = { type = "int32" }
attributes.name = { type = "text(10)" }
attributes.flag = { type = "text(10)" }
attributes.note = { type = "int16", null = true }
attributes.berth = { type = "int32" }
attributes.crew = { type = "int32" }
[class.Port]
key = ["id"]
attributes.id = { type = "int32" }
"#;

fn every_problem_is_found_with_its_line_and_the_nearest_name(store: &Store) {
    let broker = store.broker(MAPS);
    broker.create_schema().unwrap();
    insert(&broker, "Boat", "id=1 name=Tern flag=NO berth=1 crew=2").unwrap();
    let wrong = MAPS
        .replace("attributes.name", "attributes.nmae")
        .replace("flag = { type = \"text(10)\"", "flag = { type = \"date\"")
        .replace(", null = true", "")
        .replace("berth = { type = \"int32\"", "berth = { type = \"uuid\"")
        .replace("crew = { type = \"int32\"", "crew = { type = \"int64\"")
        .replace("Port]", "Prot]")
        + "[class.Crew]\nkey = ['di']\nattributes.id = { type = 'int32' }";
    let check = store.broker(&wrong).check();
    let expected: [&[&str]; 6] = [
        &["maps:13: Crew", "\"di\""],
        &["maps:4: Boat.nmae", "did you mean \"name\"?"],
        &["maps:5: Boat.flag", "date"],
        &["maps:6: Boat.note", "NULL"],
        &["maps:7: Boat.berth", "int32", "uuid"],
        &["maps:9: Prot", "did you mean \"port\"?"],
    ];
    assert_eq!(check.problems().len(), expected.len(), "{:#?}", check.problems());
    check.problems().iter().zip(expected).for_each(|(problem, parts)| assert_has(problem, parts));
    assert_has(&check.warnings()[0], &["Boat.crew", "int32", "int64"]);
    assert_has(&check.warnings()[1], &["inserts will fail", "\"name\""]);

    let [boat, port] = check.mechanisms()[0].tables() else { panic!("{check:?}") };
    assert!(boat.exists() && !port.exists());
    let sides = |at: usize| (boat.columns()[at].mapped(), boat.columns()[at].stored());
    assert_eq!(
        [sides(1), sides(6)],
        [(Some("text(10) not null"), None), (None, Some("text(10) not null"))]
    );
}

on_backends!(every_problem_is_found_with_its_line_and_the_nearest_name);

#[test]
fn the_cells_of_a_file_made_by_hand_are_held_against_the_map() {
    let store = Backend::Csv.store().unwrap();
    let folder = Path::new(store.option("path"));
    fs::create_dir(folder).unwrap();
    fs::write(folder.join("boat.csv"), "ID,Name,Flag,Note,Berth,Crew\n1,Tern,NO,,4,2\n").unwrap();
    fs::write(folder.join("port.csv"), "id\nLeith\n").unwrap();
    let check = store.broker(MAPS).check();
    let [problem] = check.problems() else { panic!("{check:?}") };
    assert_has(problem, &["Port", "Leith"]);
    assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
}
