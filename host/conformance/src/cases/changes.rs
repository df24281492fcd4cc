//! Updates and deletes by criteria, and soft delete.

use std::sync::{Arc, Mutex};

use mooring::prelude::*;
use mooring::{
    Assignment, Criteria, Decimal, Error, ErrorKind, Event, Record, Result, Timestamp, attribute,
};

use crate::kit::{Kit, fails};

cases! {
    an_update_counts_the_rows_matched_and_raises_their_versions,
    an_update_calculates_exactly_from_the_old_values,
    an_update_whose_result_does_not_fit_changes_nothing,
    a_change_by_criteria_heeds_order_and_limit,
    rules_run_only_when_a_change_goes_object_by_object,
    a_soft_delete_hides_rows_until_they_are_restored_or_purged,
    a_path_does_not_see_rows_that_are_marked_as_deleted,
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(table = "mooring_kit_stock")]
struct Stock {
    #[mooring(key)]
    id: i32,
    qty: i32,
    spare: Option<i32>,
    #[mooring(decimal(20, 2))]
    price: Decimal,
    #[mooring(version)]
    revision: i64,
}

fn stocked(kit: &Kit) -> Result<Broker> {
    let broker = kit.open::<Stock>()?;
    let rows = [(1, 5, Some(1), 10), (2, 7, Some(2), 1_234_567_890_123_456_789), (3, 9, None, -5)];
    broker.insert_all(&mut rows.map(|(id, qty, spare, cents)| Stock {
        id,
        qty,
        spare,
        price: Decimal::new(cents, 2),
        revision: 0,
    }))?;
    Ok(broker)
}

type Update = fn(&Criteria<Stock>, &Broker, Vec<Assignment<Stock>>) -> Result<u64>;

/// As one statement, and object by object.
const BOTH_FORMS: [Update; 2] = [
    |criteria, broker, set| criteria.update(broker, set),
    |criteria, broker, set| criteria.update_each(broker, set),
];

fn an_update_counts_the_rows_matched_and_raises_their_versions(kit: &Kit) -> Result<()> {
    let broker = stocked(kit)?;
    for update in BOTH_FORMS {
        let mut expected = Stock::find().all(&broker)?;
        let (mut stale, five) = (expected[0].clone(), Stock::find().filter(Stock::QTY.eq(5)));
        assert_eq!(update(&five, &broker, vec![Stock::QTY.set(5)])?, 1);
        assert_eq!(update(&five.filter(Stock::ID.eq(2)), &broker, vec![Stock::QTY.set(0)])?, 0);
        expected[0].revision += 1;
        assert_eq!(Stock::find().all(&broker)?, expected);
        fails(broker.update(&mut stale), ErrorKind::Conflict);
    }
    let column = crate::column::Column::of(kit, "int32", [5, 6])?;
    let unversioned = crate::column::rows().filter(attribute("cell").eq(5));
    assert_eq!(unversioned.update(&column.broker, [attribute("cell").set(5)])?, 1);
    Ok(())
}

fn an_update_calculates_exactly_from_the_old_values(kit: &Kit) -> Result<()> {
    for update in BOTH_FORMS {
        let (broker, all) = (stocked(kit)?, Stock::find());
        let set = vec![
            Stock::QTY.set_to(Stock::QTY.plus(1).times(2)),
            Stock::SPARE.set_to(Stock::SPARE - Stock::QTY),
            Stock::PRICE.set_to((Stock::PRICE * Stock::QTY).plus(Decimal::new(20, 2))),
        ];
        assert_eq!(update(&all, &broker, set)?, 3);
        assert_eq!(
            all.clone().select((Stock::QTY, Stock::SPARE, Stock::PRICE)).all(&broker)?,
            [
                (12, Some(-4), Decimal::new(70, 2)),
                (16, Some(-5), Decimal::new(8_641_975_230_864_197_543, 2)),
                (20, None, Decimal::new(-25, 2)),
            ]
        );
        let swap =
            [("qty", "spare"), ("spare", "qty")].map(|(a, b)| attribute(a).set_to(attribute(b)));
        Record::find("Stock").filter(attribute("id").eq(1)).update(&broker, swap)?;
        update(&all.clone().filter(Stock::ID.eq(2)), &broker, vec![Stock::SPARE.set(None::<i32>)])?;
        let after = all.select((Stock::QTY, Stock::SPARE)).all(&broker)?;
        assert_eq!(after, [(-4, Some(12)), (16, None), (20, None)]);
    }
    Ok(())
}

fn an_update_whose_result_does_not_fit_changes_nothing(kit: &Kit) -> Result<()> {
    let broker = stocked(kit)?;
    let before = Stock::find().all(&broker)?;
    for update in BOTH_FORMS {
        // Each fits the first row, and not a later one.
        for set in [
            Stock::QTY.set_to(Stock::QTY.plus(i32::MAX - 8)),
            Stock::PRICE.set_to(Stock::PRICE.times(Decimal::from(1000))),
            Stock::PRICE.set_to(Stock::PRICE.times(Decimal::new(11, 1))),
        ] {
            fails(update(&Stock::find(), &broker, vec![set]), ErrorKind::InvalidValue);
        }
    }
    let (records, null) = (Record::find("Stock"), attribute("qty").set_to(attribute("spare")));
    fails(records.update(&broker, [null.clone()]), ErrorKind::NotNullViolation);
    fails(records.update_each(&broker, [null]), ErrorKind::NotNullViolation);
    assert_eq!(Stock::find().all(&broker)?, before);
    Ok(())
}

fn a_change_by_criteria_heeds_order_and_limit(kit: &Kit) -> Result<()> {
    let broker = stocked(kit)?;
    let most = Stock::find().order_by(Stock::QTY.desc()).limit(1);
    assert_eq!(most.update(&broker, [Stock::QTY.set(6)])?, 1);
    assert_eq!(most.delete(&broker)?, 1);
    assert_eq!(Stock::find().select((Stock::ID, Stock::QTY)).all(&broker)?, [(1, 5), (3, 6)]);
    Ok(())
}

fn rules_run_only_when_a_change_goes_object_by_object(kit: &Kit) -> Result<()> {
    let (broker, seen) = (stocked(kit)?, Arc::new(Mutex::new(Vec::new())));
    let log = Arc::clone(&seen);
    broker.register_rules("Stock", move |event, stock| {
        if matches!(event, Event::BeforeUpdate | Event::BeforeDelete) {
            log.lock().unwrap().push(stock.get::<i32>("id")?);
            if stock.get::<i32>("qty")? > 10 {
                return Err(Error::new(ErrorKind::Validation, "is too many"));
            }
        }
        Ok(())
    });
    let (all, one_more) = (Stock::find(), || [Stock::QTY.set_to(Stock::QTY.plus(1))]);
    assert_eq!(all.update_each(&broker, one_more())?, 3);
    assert_eq!(*seen.lock().unwrap(), [1, 2, 3]);
    fails(all.update_each(&broker, one_more()), ErrorKind::Validation);
    assert_eq!(all.update(&broker, one_more())?, 3);
    fails(all.delete_each(&broker), ErrorKind::Validation);
    assert_eq!(all.clone().select(Stock::QTY).all(&broker)?, [7, 9, 11]);
    seen.lock().unwrap().clear();
    assert_eq!(all.clone().filter(Stock::ID.eq(2)).delete_each(&broker)?, 1);
    assert_eq!((all.delete(&broker)?, all.count(&broker)?), (2, 0));
    assert_eq!(*seen.lock().unwrap(), [2]);
    Ok(())
}

fn a_soft_delete_hides_rows_until_they_are_restored_or_purged(kit: &Kit) -> Result<()> {
    for mark in ["{ type = 'timestamp', null = true }", "{ type = 'bool', default = false }"] {
        let broker = kit.open_maps(&format!(
            "[class.Row]
            table = 'mooring_kit_marked'
            key = ['id']
            soft_delete = 'gone'
            attributes = {{ id.type = 'int32', cell.type = 'int32', gone = {mark} }}"
        ))?;
        let (column, all) = (crate::column::Column { broker: broker.clone() }, Record::find("Row"));
        let only = |id: i32| all.clone().filter(attribute("id").eq(id));
        (0..5).try_for_each(|id| column.insert(id, 1))?;
        broker.delete(&crate::column::row(0, 1))?;
        assert_eq!((only(1).delete(&broker)?, only(1).delete(&broker)?), (1, 0));
        assert_eq!(only(2).delete_each(&broker)?, 1);
        assert_eq!(broker.get_record("Row", 0)?, None);
        assert_eq!(column.positions(all.clone())?, [3, 4]);
        assert_eq!(column.positions(all.clone().only_deleted())?, [0, 1, 2]);
        assert_eq!(all.update(&broker, [attribute("cell").set(10)])?, 2);
        assert_eq!(column.aggregate(all.clone(), attribute("cell").sum())?, "20");
        assert_eq!(column.aggregate(all.clone().with_deleted(), attribute("cell").sum())?, "23");
        assert_eq!((only(1).restore(&broker)?, only(3).restore(&broker)?), (1, 0));
        assert_eq!((all.purge(&broker)?, all.count(&broker)?), (2, 3));
        assert_eq!(column.positions(all.with_deleted())?, [1, 3, 4]);
    }
    fails(Stock::find().purge(&stocked(kit)?), ErrorKind::InvalidQuery);
    Ok(())
}

#[derive(Persistent, Default)]
#[mooring(table = "mooring_kit_folder")]
struct Folder {
    #[mooring(key)]
    id: i32,
    parent_id: Option<i32>,
    #[mooring(by = parent_id)]
    parent: One<Folder>,
    #[mooring(by = parent_id)]
    children: Many<Folder>,
    #[mooring(soft_delete)]
    deleted: Option<Timestamp>,
}

fn a_path_does_not_see_rows_that_are_marked_as_deleted(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Folder>()?;
    let chain = [(1, None), (2, Some(1)), (3, Some(2))];
    broker.insert_all(&mut chain.map(|(id, parent_id)| Folder {
        id,
        parent_id,
        ..Folder::default()
    }))?;
    Folder::find().filter(Folder::ID.eq(2)).delete(&broker)?;
    let linked = Folder::find().filter(Folder::CHILDREN.exists() | Folder::PARENT.exists());
    assert_eq!(linked.count(&broker)?, 0);
    let parents = Folder::find().select(Folder::PARENT.then(Folder::ID).optional());
    assert_eq!(parents.all(&broker)?, [None, None]);
    assert_eq!(Folder::find().restore(&broker)?, 1);
    assert_eq!(linked.count(&broker)?, 3);
    Ok(())
}
