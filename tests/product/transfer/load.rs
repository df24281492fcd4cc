//! Files loaded into every back end.

use std::fs;

use mooring::transfer::{Loader, Report};
use mooring::{Broker, Error, ErrorKind, Event, Result};
use mooring_test_servers::datasets;
use mooring_tests::{Backend, Store, on_backends};

use super::rows;

const STAFF: &str = r#"
[class.Person]
key = ["id"]
generator = "identity"
version = "revision"
unique = [["name"]]
associations.boss.one = "Person"
[class.Person.attributes]
id.type = "int64"
name = { type = "text(5)", column = "Label" }
boss_id = { type = "int64", null = true }
pay = { type = "decimal(6,2)", default = 10 }
revision.type = "int64"
"#;

fn staff(store: &Store, maps: &str) -> Broker {
    let broker = store.broker(maps);
    broker.create_schema().unwrap();
    broker
}

fn loader<'a>(broker: &'a Broker, text: &'a str) -> Loader<'a> {
    let name = if text.starts_with('{') { "in.jsonl" } else { "in.csv" };
    Loader::from_reader(broker, "Person", name, text.as_bytes())
}

fn load(broker: &Broker, text: &str) -> Result<Report> {
    loader(broker, text).run()
}

fn what_a_file_leaves_out_is_filled_in_and_rows_come_in_any_order(store: &Store) {
    let broker = staff(store, STAFF);
    let file = "ID;label;Boss Id;pay\n;Zed;1;\n1;Ann;2;2,5\n2;Bo;1;\n0;'=Cy;0;1\n";
    assert_eq!(load(&broker, file).unwrap().rows(), 4);
    assert_eq!(
        load(&broker, "{\"name\":\"Di\",\"revision\":4}\n{\"id\":9,\"name\":\"Ed\"}")
            .unwrap()
            .rows(),
        2
    );
    let found = rows(&broker, "Person");
    assert_eq!(found[..3], ["0 =Cy 0 1.00 1", "1 Ann 2 2.50 1", "2 Bo 1 10.00 1"]);
    assert_eq!(found[3..], ["3 Zed 1 10.00 1", "9 Ed NULL 10.00 1", "10 Di NULL 10.00 4"]);
}

fn a_bad_row_is_named_by_line_column_and_value_and_nothing_is_stored(store: &Store) {
    let broker = staff(store, STAFF);
    for (row, kind, attribute, value) in [
        ("3,Cy,,n/a", ErrorKind::InvalidData, "pay", "n/a"),
        ("3,Cyrille,,1", ErrorKind::InvalidData, "name", "Cyrille"),
        ("1,Cy,,1", ErrorKind::UniqueViolation, "id", "has 1"),
        ("3,Bo,,1", ErrorKind::UniqueViolation, "name", "\"Bo\""),
        ("3,Cy,77,1", ErrorKind::ForeignKeyViolation, "boss_id", "77"),
    ] {
        let file = format!("id,name,boss_id,pay\n1,Ann,,1\n2,Bo,1,1\n{row}\n4,Di,2,1\n");
        let error = load(&broker, &file).unwrap_err();
        assert_eq!(
            (error.kind(), error.place(), error.attribute()),
            (kind, Some("in.csv:4"), Some(attribute)),
            "{error}"
        );
        assert!(error.message().contains(value), "{error}");
    }
    let error = load(&broker, "{\"name\":\"Ann\"}\n{\"name\":null}").unwrap_err();
    assert_eq!((error.kind(), error.place()), (ErrorKind::NotNullViolation, Some("in.jsonl:2")));
    assert_eq!(load(&broker, "").unwrap_err().kind(), ErrorKind::InvalidData);
    assert_eq!(rows(&broker, "Person"), [""; 0]);
}

fn rejects_are_set_aside_as_they_stood_with_the_rows_that_need_them(store: &Store) {
    let (broker, aside) = (staff(store, STAFF), store.folder().join("rejects.csv"));
    let file = "id;name;boss_id\r\n1;Ann;\r\n2;Bo;3\r\n3;Cy;77\r\nx;Di;\r\n5;Ann;\r\n6;Ed;1\r\n7;Flo;2\r\n8;Gus;;;;x";
    let mut places = Vec::new();
    let tell = |why: &Error| places.push(why.place().unwrap().to_owned());
    let report = loader(&broker, file).rejects(&aside, tell).run().unwrap();
    assert_eq!((report.rows(), report.rejected()), (2, 6));
    assert_eq!(rows(&broker, "Person"), ["1 Ann NULL 10.00 1", "6 Ed 1 10.00 1"]);
    assert_eq!(
        fs::read_to_string(aside).unwrap(),
        file.replace("1;Ann;\r\n", "").replace("6;Ed;1\r\n", "")
    );
    places.sort();
    assert_eq!(places, [3, 4, 5, 6, 8, 9].map(|line| format!("in.csv:{line}")));
}

fn an_upsert_changes_only_what_the_file_gives_and_raises_the_version(store: &Store) {
    let broker = staff(store, STAFF);
    assert_eq!(load(&broker, "id,name,pay\n1,Ann,1\n2,Bo,2\n").unwrap().rows(), 2);
    let upsert = |text| loader(&broker, text).upsert(true).run();
    let report = upsert("id,name,boss_id\n1,Ann,3\n2,Bo,\n3,Cy,4\n4,D,\n4,Di,\n").unwrap();
    assert_eq!((report.rows(), report.updated(), report.kept()), (2, 2, 1));
    let expected = ["1 Ann 3 1.00 2", "2 Bo NULL 2.00 1", "3 Cy 4 10.00 1", "4 Di NULL 10.00 2"];
    assert_eq!(rows(&broker, "Person"), expected);

    let stale = upsert("id,pay,revision\n2,5,1\n1,5,1\n").unwrap_err();
    assert_eq!((stale.kind(), stale.place()), (ErrorKind::Conflict, Some("in.csv:3")));
    let taken = upsert("id,name\n1,Al\n2,Cy\n").unwrap_err();
    assert_eq!((taken.attribute(), taken.place()), (Some("name"), Some("in.csv:3")), "{taken}");
    assert_eq!(upsert("name\nEd\n").unwrap_err().kind(), ErrorKind::Mapping);
    assert_eq!(rows(&broker, "Person"), expected);
}

fn rules_run_and_high_low_keys_go_above_the_given_ones(store: &Store) {
    let broker = staff(store, &STAFF.replace("identity", "hilo"));
    broker.register_rules("Person", |event, person| match person.get::<String>("name")? {
        name if name == "bad" => Err(Error::new(ErrorKind::Validation, "is no name")),
        name if event == Event::BeforeInsert => {
            person.set("name", name.to_uppercase());
            Ok(())
        }
        _ => Ok(()),
    });
    let error = load(&broker, "name\nann\nbad\n").unwrap_err();
    assert_eq!((error.kind(), error.place()), (ErrorKind::Validation, Some("in.csv:3")));
    assert_eq!(load(&broker, "id,name\n,ann\n500,bo\n").unwrap().rows(), 2);
    assert_eq!(rows(&broker, "Person"), ["500 BO NULL 10.00 1", "501 ANN NULL 10.00 1"]);
}

fn a_subclass_gets_a_row_in_each_table_and_members_raise_a_shared_version(store: &Store) {
    let maps = r#"
        [class.Party]
        key = ["id"]
        generator = "identity"
        inheritance = "class"
        version = "revision"
        attributes = { id.type = "int64", revision.type = "int64" }
        associations.phones = { many = "Phone", shares_version = true }
        [class.Person]
        extends = "Party"
        attributes.name.type = "text"
        [class.Phone]
        key = ["id"]
        attributes = { id.type = "int64", party_id.type = "int64" }"#;
    let broker = staff(store, maps);
    assert_eq!(load(&broker, "name\nAnn\nBo\n").unwrap().rows(), 2);
    let phones = Loader::from_reader(&broker, "Phone", "in.csv", &b"id,party_id\n7,2\n"[..]);
    assert_eq!(phones.run().unwrap().rows(), 1);
    assert_eq!(rows(&broker, "Party"), ["1 1 Ann", "2 2 Bo"]);
}

on_backends!(
    what_a_file_leaves_out_is_filled_in_and_rows_come_in_any_order,
    a_bad_row_is_named_by_line_column_and_value_and_nothing_is_stored,
    rejects_are_set_aside_as_they_stood_with_the_rows_that_need_them,
    an_upsert_changes_only_what_the_file_gives_and_raises_the_version,
    rules_run_and_high_low_keys_go_above_the_given_ones,
    a_subclass_gets_a_row_in_each_table_and_members_raise_a_shared_version,
);

#[test]
fn a_column_that_is_no_attribute_does_not_pass_in_silence() {
    let store = Backend::Sqlite.store().unwrap();
    let broker = staff(&store, STAFF);
    let error = load(&broker, "name,bos_id\nAnn,1\n").unwrap_err();
    assert!(error.message().contains("did you mean \"boss_id\""), "{error}");
    let lines: String = (0..2000).map(|at| format!("{{\"name\":\"{at}\"}}\n")).collect();
    let error = load(&broker, &format!("{lines}{{\"name\":\"x\",\"age\":1}}")).unwrap_err();
    assert_eq!((error.kind(), error.place()), (ErrorKind::Mapping, Some("in.jsonl:2001")));
    let report = loader(&broker, "name,age\nAnn,1\n").skip_unknown(true).run().unwrap();
    assert_eq!((report.rows(), report.notes().len()), (1, 1));
}

#[test]
fn csv_spectrum_loads_as_its_json_says() {
    let Some(folder) = datasets().map(|all| all.join("csv-spectrum")) else { return };
    let files = fs::read_dir(folder.join("csvs")).unwrap().map(|entry| entry.unwrap().path());
    // That pair's JSON does not agree with its CSV.
    let files: Vec<_> = files.filter(|file| !file.ends_with("location_coordinates.csv")).collect();
    assert!(files.len() >= 11);
    for file in files {
        let json = folder.join("json").join(file.file_name().unwrap()).with_extension("json");
        let expected: Vec<std::collections::BTreeMap<String, String>> =
            serde_json::from_slice(&fs::read(json).unwrap()).unwrap();
        let columns: String =
            expected[0].keys().map(|name| format!("{name:?}.type = 'text'\n")).collect();
        let store = Backend::Sqlite.store().unwrap();
        let head = "[class.Row]\nkey = ['id']\ngenerator = 'identity'\n[class.Row.attributes]\nid.type = 'int64'";
        let broker = staff(&store, &format!("{head}\n{columns}"));
        assert_eq!(Loader::new(&broker, "Row", &file).run().unwrap().rows(), expected.len() as u64);
        for (record, row) in
            mooring::Record::find("Row").all(&broker).unwrap().iter().zip(&expected)
        {
            row.iter()
                .for_each(|(name, text)| assert_eq!(&record.get::<String>(name).unwrap(), text));
        }
    }
}
