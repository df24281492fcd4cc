//! Criteria that go through associations.

use mooring::prelude::*;
use mooring::{ErrorKind, Record, Result, association, attribute};

use crate::fleet::{Port, Ship, fleet, ships};
use crate::kit::{Kit, fails};

cases! {
    a_path_through_a_missing_object_is_null,
    a_path_through_many_means_any,
    objects_are_ordered_by_a_path,
    records_take_paths_by_name,
    an_unknown_attribute_suggests_the_nearest,
    a_change_by_criteria_follows_paths,
}

fn a_path_through_a_missing_object_is_null(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let port = || Ship::PORT.then(Port::NAME);
    let parent = || Ship::PORT.then(Port::PARENT).then(Port::NAME);
    for (filter, expected) in [
        (port().eq("Oslo"), &[1, 2, 5][..]),
        (port().ne("Oslo"), &[3, 4, 6]),
        (!port().eq("Oslo"), &[3, 4, 6]),
        (port().lt("Z"), &[1, 2, 3, 4, 5]),
        (port().is_null(), &[6]),
        (port().not_in(["Bergen"]), &[1, 2, 5, 6]),
        (port().starts_with("B") | Ship::CREW.eq(1), &[3, 4, 6]),
        (parent().eq("Oslo"), &[3, 4]),
        (parent().ne("Oslo"), &[1, 2, 5, 6]),
        (!Ship::PORT.exists(), &[6]),
    ] {
        assert_eq!(ships(&broker, Ship::find().filter(filter.clone()))?, expected, "{filter:?}");
    }
    Ok(())
}

fn a_path_through_many_means_any(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let (crew, flag) = (|| Port::SHIPS.then(Ship::CREW), || Port::SHIPS.then(Ship::FLAG));
    for (filter, expected) in [
        (crew().eq(4), &[1, 2][..]),
        (crew().ne(4), &[1, 2]),
        (!crew().eq(9), &[2, 3]),
        (flag().is_null(), &[2]),
        (crew().eq(9) & flag().eq("NO"), &[1]),
        (Port::SHIPS.any(Ship::CREW.eq(9) & Ship::FLAG.eq("NO")), &[]),
        (Port::SHIPS.any(Ship::CREW.eq(4) & Ship::FLAG.eq("DK")), &[1]),
        (!Port::SHIPS.exists(), &[3]),
        (Port::PARENT.then(Port::SHIPS).then(Ship::NAME).eq("Gull"), &[3]),
    ] {
        let ports = Port::find().filter(filter.clone());
        assert_eq!(ports.count(&broker)?, expected.len() as u64, "{filter:?}");
        assert_eq!(ports.select(Port::ID).all(&broker)?, expected, "{filter:?}");
    }
    Ok(())
}

fn objects_are_ordered_by_a_path(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let port = || Ship::PORT.then(Port::NAME);
    assert_eq!(ships(&broker, Ship::find().order_by(port()))?, [6, 3, 4, 1, 2, 5]);
    let mixed = Ship::find().order_by(port().desc()).order_by(Ship::FEE);
    assert_eq!(ships(&broker, mixed.clone())?, [2, 5, 1, 3, 4, 6]);
    assert_eq!(ships(&broker, mixed.offset(2).limit(2))?, [1, 3]);
    let by_parent = Ship::find().order_by(Ship::PORT.then(Port::PARENT).then(Port::NAME));
    assert_eq!(ships(&broker, by_parent)?, [1, 2, 5, 6, 3, 4]);
    fails(
        Port::find().order_by(Port::SHIPS.then(Ship::CREW)).all(&broker),
        ErrorKind::InvalidQuery,
    );
    Ok(())
}

fn records_take_paths_by_name(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let found = Record::find("Ship")
        .filter(attribute("port.parent.name").eq("Oslo"))
        .filter(association("port.ships").any(attribute("flag").is_null()))
        .order_by(attribute("name"))
        .all(&broker)?;
    assert_eq!(
        found,
        broker.get_records("Ship", [4, 3])?.into_iter().flatten().collect::<Vec<_>>()
    );
    assert_eq!(found.len(), 2);
    Ok(())
}

fn an_unknown_attribute_suggests_the_nearest(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let all = || Record::find("Ship");
    for (outcome, nearest) in [
        (all().filter(attribute("craw").eq(1)).all(&broker), "crew"),
        (all().filter(attribute("port.nmae").eq(1)).all(&broker), "name"),
        (all().order_by(attribute("prot.name")).all(&broker), "port"),
        (all().select(vec![attribute("fees").sum().into()]).all(&broker), "fee"),
        (all().update(&broker, [attribute("flg").set("SE")]).map(|_| Vec::new()), "flag"),
    ] {
        let why = fails(outcome, ErrorKind::InvalidQuery).to_string();
        assert!(why.contains(&format!("did you mean \"{nearest}\"?")), "{why}");
    }
    Ok(())
}

fn a_change_by_criteria_follows_paths(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    // The filter reads the very attribute that is set, in other rows of the same table.
    let below_oslo = Port::find().filter(Port::PARENT.then(Port::NAME).eq("Oslo"));
    assert_eq!(below_oslo.update(&broker, [Port::NAME.set("Oslo")])?, 1);
    assert_eq!(Port::find().select(Port::NAME).all(&broker)?, ["Oslo", "Oslo", "Alta"]);
    let beside_auk = Ship::PORT.then(Port::SHIPS).then(Ship::NAME).eq("Auk");
    assert_eq!(Ship::find().filter(beside_auk).delete(&broker)?, 3);
    assert_eq!(ships(&broker, Ship::find())?, [3, 4, 6]);
    Ok(())
}
