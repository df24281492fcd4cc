//! Fields that are more than a plain value, and values that the application does not give.

use std::collections::BTreeMap;
use std::time::Duration;

use mooring::prelude::*;
use mooring::{Convert, ErrorKind, Record, Result, Timestamp, Value, attribute};

use crate::kit::{Kit, fails};

cases! {
    embedded_values_nest_may_be_absent_and_are_queried,
    a_record_names_an_embedded_value_s_attributes_by_their_paths,
    json_enums_newtypes_and_conversions_come_back_as_they_were,
    a_stored_word_that_no_variant_has_is_an_error_with_class_and_key,
    an_insert_fills_in_defaults,
    computed_columns_are_read_back_after_each_write [COMPUTED_COLUMNS],
}

#[derive(Embedded, Clone, Debug, Default, PartialEq)]
struct Position {
    north: i32,
    east: i32,
}

#[derive(Embedded, Clone, Debug, Default, PartialEq)]
struct Port {
    name: String,
    #[mooring(embedded, prefix = "at_")]
    position: Option<Position>,
}

#[derive(Field, Clone, Copy, Debug, Default, PartialEq)]
struct VoyageId(i64);

#[derive(Field, Clone, Copy, Debug, Default, PartialEq)]
enum Stage {
    #[default]
    UnderWay,
    #[mooring(rename = "OK")]
    Arrived,
}

struct Seconds;

impl Convert<Duration> for Seconds {
    type Stored = u32;

    fn to_stored(value: &Duration) -> Result<u32> {
        let too_long = |_| mooring::Error::new(ErrorKind::InvalidValue, "is too long");
        value.as_secs().try_into().map_err(too_long)
    }

    fn from_stored(stored: u32) -> Result<Duration> {
        Ok(Duration::from_secs(stored.into()))
    }
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_voyage")]
struct Voyage {
    #[mooring(key, generator = "identity")]
    id: VoyageId,
    #[mooring(embedded)]
    from: Port,
    #[mooring(embedded)]
    to: Option<Port>,
    stage: Stage,
    #[mooring(json)]
    cargo: BTreeMap<String, Vec<f64>>,
    #[mooring(json)]
    crew: Option<Vec<String>>,
    #[mooring(with = Seconds)]
    length: Duration,
}

fn port(name: &str, north: Option<i32>) -> Port {
    Port { name: name.into(), position: north.map(|north| Position { north, east: 0 }) }
}

fn embedded_values_nest_may_be_absent_and_are_queried(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Voyage>()?;
    let ends = [None, Some(port("", None)), Some(port("Oslo", Some(60)))];
    let mut voyages =
        ends.map(|to| Voyage { from: port("Hull", Some(54)), to, ..Voyage::default() });
    broker.save_all(&mut voyages)?;
    let north = || Voyage::TO.then(Port::POSITION).then(Position::NORTH);
    assert_eq!(Voyage::find().order_by(north()).all(&broker)?, voyages);
    assert_eq!(Voyage::find().filter(north().gt(55)).all(&broker)?, voyages[2..]);
    voyages[0].to = voyages[2].to.take();
    broker.save_all(&mut voyages)?;
    assert_eq!(Voyage::find().order_by(Voyage::ID).all(&broker)?, voyages);
    Ok(())
}

fn a_record_names_an_embedded_value_s_attributes_by_their_paths(kit: &Kit) -> Result<()> {
    let broker = kit.open_maps(
        "[class.Berth]
        table = 'mooring_kit_berth'
        key = ['id']
        attributes.id.type = 'int32'
        attributes.fee = { null = true, attributes = { cents.type = 'int64', unit.type = 'text(3)' } }",
    )?;
    let berth = |id| Record::new("Berth").with("id", id);
    let mut berths = [berth(1), berth(2).with("fee.cents", 950).with("fee.unit", "NOK")];
    broker.insert_all(&mut berths)?;
    assert_eq!(berths[0].value("fee.unit"), Some(&Value::Null));
    assert_eq!(
        Record::find("Berth").filter(attribute("fee.cents").gt(0)).all(&broker)?,
        berths[1..]
    );
    assert_eq!(broker.class("Berth")?.attribute("fee.cents")?.column(), "fee_cents");
    Ok(())
}

fn json_enums_newtypes_and_conversions_come_back_as_they_were(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Voyage>()?;
    let full = Voyage {
        stage: Stage::Arrived,
        cargo: [("tea \"🍵\"\\".into(), vec![0.1, -2.0])].into(),
        crew: Some(Vec::new()),
        length: Duration::from_secs(90),
        ..Voyage::default()
    };
    let mut voyages = [Voyage::default(), full];
    broker.save_all(&mut voyages)?;
    assert_eq!(Voyage::find().order_by(Voyage::ID).all(&broker)?, voyages);
    let arrived =
        Voyage::find().filter(Voyage::STAGE.eq(Stage::Arrived) & Voyage::LENGTH.gt(60u32));
    assert_eq!(arrived.select(Voyage::ID).all(&broker)?, [voyages[1].id]);
    let words = Record::find("Voyage").order_by(attribute("id")).all(&broker)?;
    assert_eq!([words[0].get::<String>("stage")?, words[1].get("stage")?], ["under_way", "OK"]);
    voyages[0].length = Duration::MAX;
    let why = fails(broker.save(&mut voyages[0]), ErrorKind::InvalidValue);
    assert_eq!(why.attribute(), Some("length"));
    Ok(())
}

fn a_stored_word_that_no_variant_has_is_an_error_with_class_and_key(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Voyage>()?;
    broker.insert(&mut Voyage { id: VoyageId(4), ..Voyage::default() })?;
    Record::find("Voyage").update(&broker, [attribute("stage").set("sunk")])?;
    let why = fails(broker.get::<Voyage>(VoyageId(4)), ErrorKind::InvalidData);
    assert_eq!(
        (why.class(), why.key(), why.attribute()),
        (Some("Voyage"), Some("4"), Some("stage"))
    );
    Ok(())
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_parcel")]
struct Parcel {
    #[mooring(key)]
    id: i32,
    #[mooring(len = 9, default = "it's new")]
    state: Option<String>,
    #[mooring(default = -1)]
    weight: Option<i32>,
    #[mooring(default_now)]
    seen: Option<Timestamp>,
}

fn an_insert_fills_in_defaults(kit: &Kit) -> Result<()> {
    let (broker, start) = (kit.open::<Parcel>()?, Timestamp::now());
    let mut parcel = Parcel { id: 1, weight: Some(0), ..Parcel::default() };
    broker.insert(&mut parcel)?;
    assert_eq!((parcel.state.as_deref(), parcel.weight), (Some("it's new"), Some(0)));
    assert!(parcel.seen >= Some(start));
    assert_eq!(broker.get(1)?, Some(parcel));
    let mut record = Record::new("Parcel").with("id", 2);
    broker.insert(&mut record)?;
    assert_eq!(record.get::<i32>("weight")?, -1);
    assert_eq!(broker.get_record("Parcel", 2)?, Some(record));
    Ok(())
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_crate")]
struct Crate {
    #[mooring(key, generator = "identity")]
    id: i32,
    dozens: i32,
    #[mooring(computed = "dozens * 12")]
    eggs: i32,
    #[mooring(default_sql = "(6 * 7)")]
    size: Option<i32>,
}

fn computed_columns_are_read_back_after_each_write(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Crate>()?;
    let mut crates =
        [(1, None), (2, Some(5))].map(|(dozens, size)| Crate { id: 0, dozens, eggs: -1, size });
    broker.save_all(&mut crates)?;
    assert_eq!(crates.each_ref().map(|one| (one.eggs, one.size)), [(12, Some(42)), (24, Some(5))]);
    crates[0].dozens = 3;
    broker.save(&mut crates[0])?;
    assert_eq!(Crate::find().filter(Crate::EGGS.eq(36)).all(&broker)?, crates[..1]);
    Ok(())
}
