//! What a criteria can give in place of all its objects.

use mooring::prelude::*;
use mooring::{Decimal, ErrorKind, Record, Result, Selected, attribute, count};

use crate::column::{Column, cell, rows};
use crate::fleet::{Port, Ship, fleet, ships};
use crate::kit::{Kit, fails};

cases! {
    first_one_count_and_exists_agree_with_all,
    an_example_matches_by_what_it_sets,
    a_proxy_holds_its_key_and_marked_attributes_and_loads_the_rest,
    a_projection_gives_typed_values,
    distinct_gives_each_combination_once,
    aggregates_are_grouped_and_come_by_group,
    groups_can_be_ordered_by_an_aggregate_and_paged,
    records_name_their_aggregates,
    a_look_up_by_a_unique_key_uses_its_index,
    explain_shows_the_sql_without_its_values [SQL],
}

fn first_one_count_and_exists_agree_with_all(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let id = |ship: Option<Ship>| ship.map(|ship| ship.id);
    let crewed = |crew| Ship::find().filter(Ship::CREW.eq(crew));
    assert_eq!(id(crewed(4).order_by(Ship::NAME).first(&broker)?), Some(5));
    assert_eq!((id(crewed(9).one(&broker)?), id(crewed(0).one(&broker)?)), (Some(2), None));
    fails(crewed(4).one(&broker), ErrorKind::InvalidQuery);
    assert_eq!((crewed(4).count(&broker)?, crewed(0).count(&broker)?), (3, 0));
    assert_eq!((crewed(4).exists(&broker)?, crewed(0).exists(&broker)?), (true, false));
    assert_eq!(crewed(9).records(&broker)?[0].get::<String>("name")?, "Auk");
    Ok(())
}

fn an_example_matches_by_what_it_sets(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let example = Ship { crew: 4, flag: Some("NO".into()), ..Ship::default() };
    assert_eq!(ships(&broker, Ship::find().matching(&example))?, [1, 3]);
    assert_eq!(Ship::find().matching(&Ship::default()).count(&broker)?, 6);
    let example = Record::new("Ship").with("flag", None::<String>).with("fee", 0);
    let found = Record::find("Ship").matching(&example).one(&broker)?;
    assert_eq!(found.map(|ship| ship.get("id")).transpose()?, Some(6));
    Ok(())
}

fn a_proxy_holds_its_key_and_marked_attributes_and_loads_the_rest(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let proxies = Ship::find().order_by(Ship::FEE.desc()).limit(2).proxies(&broker)?;
    let [tern, loon] = &proxies[..] else { panic!("{proxies:?}") };
    assert_eq!((tern.get(Ship::ID)?, tern.get(Ship::NAME)?), (1, "Tern".into()));
    assert_eq!(Vec::from_iter(tern.values().map(|(name, _)| name)), ["id", "name"]);
    fails(tern.get(Ship::FEE), ErrorKind::NotLoaded);
    let whole = loon.load(&broker)?;
    assert_eq!((whole.id, whole.fee), (5, Decimal::from(3)));
    broker.delete(&whole)?;
    fails(loon.load(&broker), ErrorKind::NotFound);
    Ok(())
}

fn a_projection_gives_typed_values(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let port = || Ship::PORT.then(Port::NAME);
    let small = || Ship::find().order_by(Ship::CREW).limit(2);
    assert_eq!(
        small().select((Ship::NAME, Ship::FEE, port().optional(), Ship::FEE)).all(&broker)?,
        [
            ("Smew".into(), Decimal::ZERO, None, Decimal::ZERO),
            ("Gull".into(), Decimal::ONE, Some("Bergen".into()), Decimal::ONE)
        ]
    );
    fails(small().select(port()).all(&broker), ErrorKind::InvalidData);
    fails(small().offset(6).select(Ship::NAME).one(&broker), ErrorKind::NotFound);
    fails(small().select(Ship::NAME).one(&broker), ErrorKind::InvalidQuery);
    let names = small().select(Ship::NAME);
    assert_eq!(names.first(&broker)?.as_ref(), names.all(&broker)?.first());
    Ok(())
}

fn distinct_gives_each_combination_once(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let distinct = || Ship::find().distinct();
    assert_eq!(
        distinct().select(Ship::FLAG).all(&broker)?,
        [None, Some("DK".into()), Some("NO".into())]
    );
    let page = distinct().order_by(Ship::CREW.desc()).offset(1).limit(3);
    assert_eq!(
        page.select((Ship::CREW, Ship::PORT_ID)).all(&broker)?,
        [(4, Some(1)), (4, Some(2)), (2, Some(2))]
    );
    fails(distinct().order_by(Ship::FEE).select(Ship::CREW).all(&broker), ErrorKind::InvalidQuery);
    Ok(())
}

fn aggregates_are_grouped_and_come_by_group(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let money = |cents| Some(Decimal::new(cents, 2));
    let whole = (count(), Ship::FLAG.count(), Ship::CREW.sum(), Ship::FEE.max(), Ship::NAME.min());
    assert_eq!(
        Ship::find().select(whole).one(&broker)?,
        (6, 4, Some(24), money(1050), Some("Auk".into()))
    );
    assert_eq!(
        Ship::find()
            .select((Ship::FLAG, count(), Ship::FEE.sum(), Ship::CREW.avg()))
            .all(&broker)?,
        [
            (None, 2, money(100), money(150)),
            (Some("DK".into()), 2, money(500), money(650)),
            (Some("NO".into()), 2, money(1075), money(400)),
        ]
    );
    let by_port = Ship::find().select(Ship::CREW.sum()).group_by(Ship::PORT.then(Port::NAME));
    assert_eq!(by_port.all(&broker)?, [Some(1), Some(6), Some(17)]);
    let no_groups = Ship::find().filter(Ship::CREW.gt(9)).select((Ship::CREW, count()));
    assert_eq!(no_groups.all(&broker)?, []);
    let ungrouped = Ship::find().select((Ship::NAME, count())).group_by(Ship::FLAG);
    fails(ungrouped.all(&broker), ErrorKind::InvalidQuery);
    Ok(())
}

fn groups_can_be_ordered_by_an_aggregate_and_paged(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let commonest = Ship::find().order_by(count::<Ship>().desc()).limit(3);
    assert_eq!(commonest.select((Ship::CREW, count())).all(&broker)?, [(4, 3), (1, 1), (2, 1)]);
    let dearest = Ship::find().order_by(Ship::FEE.avg().desc()).offset(1);
    assert_eq!(dearest.select((Ship::CREW, count())).all(&broker)?, [(9, 1), (2, 1), (1, 1)]);
    Ok(())
}

fn records_name_their_aggregates(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let selected = vec![
        attribute("port.name").into(),
        attribute("fee").sum().into(),
        Selected::from(count()).named("ships"),
    ];
    let row = Record::find("Ship").offset(2).limit(1).select(selected).one(&broker)?;
    let row = Vec::from_iter(row.values().map(|(name, value)| format!("{name}={value}")));
    assert_eq!(row, ["port.name=Oslo", "sum(fee)=15.50", "ships=3"]);
    Ok(())
}

/// Plans have no common form. But a plan that uses the index is one that changes with the index.
fn a_look_up_by_a_unique_key_uses_its_index(kit: &Kit) -> Result<()> {
    let (mut plans, look_up) = (Vec::new(), rows().filter(cell().eq("n1234")));
    for settings in ["", "unique = [['cell']]"] {
        let column =
            Column::with(kit, "text(9)", settings, (0..2000).map(|nth| format!("n{nth}")))?;
        assert_eq!(look_up.one(&column.broker)?, Some(crate::column::row(1234, "n1234")));
        let steps =
            look_up.explain(&column.broker)?.into_iter().flat_map(|statement| statement.plan);
        // Estimates differ from run to run.
        plans
            .push(Vec::from_iter(steps.map(|step| step.replace(|c: char| c.is_ascii_digit(), ""))));
    }
    assert_ne!(plans[0], plans[1], "the plan is the same with and without the index");
    Ok(())
}

fn explain_shows_the_sql_without_its_values(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let explained = Ship::find().filter(Ship::NAME.eq("Tern")).explain(&broker)?;
    let [statement] = &explained[..] else { panic!("{explained:?}") };
    let sql = statement.sql.as_deref().unwrap_or_default();
    assert!(sql.contains("mooring_kit_fleet_ship") && !sql.contains("Tern"), "{sql}");
    assert!(!statement.plan.is_empty(), "the engine gave no plan");
    Ok(())
}
