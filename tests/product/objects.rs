//! Graphs across two mechanisms, graphs deeper than any stack, and maps that contradict a struct.

use mooring::prelude::*;
use mooring::{ErrorKind, Record};
use mooring_tests::{Backend, Store, on_backends};

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
struct Country {
    #[mooring(key, len = 2)]
    code: String,
    name: String,
}

#[derive(Persistent, Debug, Default)]
struct Vessel {
    #[mooring(key)]
    id: i32,
    #[mooring(len = 2)]
    flag_id: Option<String>,
    flag: One<Country>,
}

/// A broker that keeps countries in `other`.
fn two_mechanisms(main: &Store, other: &Store, maps: &str) -> Broker {
    let config = main.config().mechanism("other", other.mechanism()).with_default("main");
    Broker::new(config.maps_text(format!("class.Country.mechanism = 'other'\n{maps}"))).unwrap()
}

fn a_to_one_association_reads_from_another_mechanism(store: &Store) {
    let files = Backend::Csv.store().unwrap();
    let broker = two_mechanisms(store, &files, "");
    broker.register::<Vessel>().unwrap().create_schema().unwrap();
    let mut norway = Country { code: "NO".into(), name: "Norway".into() };
    broker.save(&mut norway).unwrap();
    let flagged = Vessel { id: 1, flag_id: None, flag: One::new(norway.clone()) };
    broker.save_all(&mut [flagged, Vessel { id: 2, ..Vessel::default() }]).unwrap();
    assert!(files.folder().join("store/country.csv").exists());

    let all = Vessel::find().order_by(Vessel::ID).with(Vessel::FLAG);
    let mut read = all.all(&broker).unwrap();
    assert_eq!([0, 1].map(|at| read[at].flag.get().unwrap()), [Some(&norway), None]);
    let record = Record::find("Vessel").with("flag").limit(1).all(&broker).unwrap().remove(0);
    assert_eq!(record.one("flag").unwrap().unwrap().get::<String>("name").unwrap(), "Norway");
    broker.transaction(|tx| tx.save_all(&mut all.all(tx)?)).unwrap();

    let across = Vessel::find().filter(Vessel::FLAG.then(Country::NAME).eq("Norway"));
    assert_eq!(across.count(&broker).unwrap_err().kind(), ErrorKind::Unsupported);
    broker.delete(&norway).unwrap();
    let why = broker.load(&mut read[0], Vessel::FLAG).unwrap_err();
    assert_eq!(
        (why.kind(), why.class(), why.key()),
        (ErrorKind::InvalidData, Some("Vessel"), Some("1"))
    );
}

on_backends!(a_to_one_association_reads_from_another_mechanism);

#[test]
fn a_map_that_contradicts_a_struct_is_refused_before_the_first_statement() {
    // No schema is made, so any statement would fail with another kind.
    let (main, other) = (Backend::Sqlite.store().unwrap(), Backend::Csv.store().unwrap());
    for (map, attribute, says) in [
        ("attributes.id.type = 'date'", "id", "the struct's field holds int32"),
        ("attributes.id.null = true", "id", "no Option"),
        ("attributes.flagid.column = 'x'", "flagid", "did you mean \"flag_id\""),
        ("associations.flag.many = 'Country'", "flag", "one Country in the struct"),
        ("associations.flag.one = 'Vessel'", "flag", "one Country in the struct"),
        ("associations.flag.by = ['id']", "flag", "the key of Country"),
        ("associations.flag.cascade = ['save']", "flag", "only for reading"),
        ("version = 'v'\nattributes.v.type = 'int32'", "v", "no such field"),
    ] {
        let broker = two_mechanisms(&main, &other, &format!("[class.Vessel]\n{map}"));
        let why = broker.get::<Vessel>(1).unwrap_err();
        let about = (why.kind(), why.class(), why.attribute());
        assert_eq!(about, (ErrorKind::Mapping, Some("Vessel"), Some(attribute)), "{why}");
        assert!(why.message().contains(says), "{why}");
    }
}

#[derive(Persistent, Default)]
struct Step {
    #[mooring(key, generator = "identity")]
    id: i64,
    step_id: Option<i64>,
    #[mooring(dependent, cascade(retrieve))]
    rest: Many<Step>,
}

/// Each level is a statement of its own, so this runs where those are cheap.
#[test]
fn a_chain_100_000_deep_is_saved_loaded_and_deleted_by_its_cascades() {
    let store = Backend::Sqlite.store().unwrap();
    let broker = store.broker("");
    broker.register::<Step>().unwrap().create_schema().unwrap();
    let prepend = |rest, _| Step { rest: vec![rest].into(), ..Step::default() };
    let mut head = (1..100_000).fold(Step::default(), prepend);
    broker.save(&mut head).unwrap();
    let read = broker.get::<Step>(head.id).unwrap();
    let steps = std::iter::successors(read.as_ref(), |step| step.rest.get().unwrap().first());
    assert_eq!(steps.count(), 100_000);
    broker.delete(&head).unwrap();
    assert_eq!(Step::find().count(&broker).unwrap(), 0);
}
