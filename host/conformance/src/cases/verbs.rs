//! Saving, reading and deleting by key, one object or many.

use mooring::prelude::*;
use mooring::{ErrorKind, Record, Result, Uuid};

use crate::kit::{Kit, fails};

cases! {
    each_verb_works_on_a_struct,
    each_batch_verb_works_on_structs,
    each_verb_works_on_records,
    a_record_leaves_alone_what_it_does_not_have,
    an_update_from_an_old_state_writes_only_the_difference,
    a_composite_key_is_matched_as_a_whole,
    a_class_may_be_nothing_but_its_key,
    each_object_gets_its_own_generated_key,
    generated_keys_go_on_above_given_ones,
    one_call_is_atomic_however_it_is_split,
    a_rollback_undoes_inserts_updates_and_deletes,
    each_fault_has_its_kind_and_names_its_class,
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(table = "mooring_kit_buoy")]
struct Buoy {
    #[mooring(key, generator = "identity")]
    id: i64,
    #[mooring(len = 20, unique)]
    name: String,
    #[mooring(default = 5)]
    depth: i32,
    note: Option<String>,
}

fn buoy(name: impl ToString) -> Buoy {
    Buoy { id: 0, name: name.to_string(), depth: 1, note: None }
}

fn each_verb_works_on_a_struct(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Buoy>()?;
    let (mut north, mut south) = (buoy("north"), buoy("south"));
    broker.insert(&mut north)?;
    broker.save(&mut south)?;
    let mut stale = north.clone();
    north.depth = 2;
    broker.update(&mut north)?;
    south.note = Some("adrift".into());
    broker.save(&mut south)?;
    // It changes nothing, and still finds its row.
    broker.update(&mut south)?;
    broker.refresh(&mut stale)?;
    assert_eq!(stale, north);
    broker.delete(&north)?;
    assert_eq!(broker.get::<Buoy>(north.id)?, None);
    fails(broker.update(&mut north), ErrorKind::NotFound);
    fails(broker.refresh(&mut north), ErrorKind::NotFound);
    fails(broker.delete(&north), ErrorKind::NotFound);
    assert_eq!(Buoy::find().all(&broker)?, [south]);
    Ok(())
}

fn each_batch_verb_works_on_structs(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Buoy>()?;
    broker.save_all::<Buoy>(&mut [])?;
    let mut buoys: Vec<_> = (0..150).map(buoy).collect();
    broker.insert_all(&mut buoys[..100])?;
    let mut stale = buoys[..100].to_vec();
    (0..).zip(&mut buoys).for_each(|(nth, buoy)| buoy.depth = nth);
    broker.save_all(&mut buoys)?;
    buoys.iter_mut().step_by(2).for_each(|buoy| buoy.note = Some(buoy.name.clone()));
    broker.update_all(&mut buoys)?;
    broker.refresh_all(&mut stale)?;
    assert_eq!(stale, buoys[..100]);
    broker.delete_all(&buoys[3..])?;
    let expected = [2, 3, 0, 2].map(|at| buoys[..3].get(at).cloned());
    assert_eq!(broker.get_all::<Buoy>([2, 3, 0, 2].map(|at| buoys[at].id))?, expected);
    assert_eq!(Buoy::find().count(&broker)?, 3);
    Ok(())
}

const BERTHS: &str = "
    [class.Berth]
    table = 'mooring_kit_berth'
    key = ['pier', 'number']
    attributes.number = { type = 'int32' }
    attributes.boat = { type = 'text', null = true }
    attributes.pier = { type = 'text(5)' }";

fn berth(pier: &str, number: i32, boat: &str) -> Record {
    Record::new("Berth").with("pier", pier).with("number", number).with("boat", boat)
}

fn each_verb_works_on_records(kit: &Kit) -> Result<()> {
    let broker = kit.open_maps(BERTHS)?;
    broker.insert(&mut berth("b", 1, "Tern"))?;
    broker.insert_all(&mut [berth("a", 2, "Auk"), berth("a", 1, "Gull")])?;
    broker.save(&mut berth("b", 1, "Skua"))?;
    broker.save_all(&mut [berth("a", 2, "Loon"), berth("b", 2, "Shag"), berth("c", 1, "Smew")])?;
    broker.update(&mut berth("a", 1, "Coot"))?;
    broker.update_all(&mut [berth("b", 2, "Teal"), berth("c", 1, "Knot")])?;
    let mut stale = [berth("b", 2, ""), berth("a", 1, ""), berth("b", 1, "")];
    broker.refresh_all(&mut stale)?;
    assert_eq!(stale, [berth("b", 2, "Teal"), berth("a", 1, "Coot"), berth("b", 1, "Skua")]);
    broker.delete(&stale[2])?;
    broker.delete_all(&stale[..2])?;
    assert_eq!(Record::find("Berth").all(&broker)?, [berth("a", 2, "Loon"), berth("c", 1, "Knot")]);
    assert_eq!(
        broker.get_records("Berth", [("c", 1), ("a", 1)])?,
        [Some(berth("c", 1, "Knot")), None]
    );
    Ok(())
}

fn a_record_leaves_alone_what_it_does_not_have(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Buoy>()?;
    let mut record = Record::new("Buoy").with("name", "east");
    broker.insert(&mut record)?;
    let id: i64 = record.get("id")?;
    broker.update(&mut Record::new("Buoy").with("id", id).with("note", "lit"))?;
    let expected = Buoy { id, depth: 5, note: Some("lit".into()), ..buoy("east") };
    assert_eq!(broker.get(id)?, Some(expected));
    let misspelt = broker.update(&mut record.with("dept", 1)).err().map(|why| why.to_string());
    assert!(misspelt.as_ref().is_some_and(|why| why.contains("\"depth\"?")), "{misspelt:?}");
    Ok(())
}

fn an_update_from_an_old_state_writes_only_the_difference(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Buoy>()?;
    let mut old = buoy("west");
    broker.insert(&mut old)?;
    broker.update(&mut Buoy { depth: 9, ..old.clone() })?;
    broker.update_from(&old, &mut Buoy { name: "wester".into(), ..old.clone() })?;
    assert_eq!(broker.get(old.id)?, Some(Buoy { id: old.id, depth: 9, ..buoy("wester") }));
    Ok(())
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(table = "mooring_kit_square")]
struct Square {
    #[mooring(key)]
    x: i32,
    #[mooring(key)]
    y: i32,
    depth: i32,
}

fn a_composite_key_is_matched_as_a_whole(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Square>()?;
    let mut grid: Vec<_> =
        (0..1600).map(|at| Square { x: at / 40, y: at % 40, depth: at }).collect();
    broker.insert_all(&mut grid)?;
    fails(broker.insert(&mut grid[41].clone()), ErrorKind::UniqueViolation);
    assert_eq!(broker.get((1, 2))?.as_ref(), Some(&grid[42]));
    assert!(broker.get::<Square>(1).is_err(), "half a key was taken");
    // Every x and every y is among these, but only half of the pairs.
    let (mut black, white): (Vec<_>, Vec<_>) = grid.into_iter().partition(|s| (s.x + s.y) % 2 == 0);
    let fetched = broker.get_all::<Square>(white.iter().map(|square| (square.x, square.y)))?;
    assert_eq!(Vec::from_iter(fetched.into_iter().flatten()), white);
    black[..70].iter_mut().for_each(|square| square.depth = -square.depth);
    broker.update_all(&mut black[..70])?;
    broker.delete_all(&white)?;
    assert_eq!(Square::find().all(&broker)?, black);
    Ok(())
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(table = "mooring_kit_ticket")]
struct Ticket {
    #[mooring(key, generator = "identity")]
    id: Option<i32>,
}

fn a_class_may_be_nothing_but_its_key(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Ticket>()?;
    let mut tickets = vec![Ticket { id: None }; 3];
    broker.save(&mut tickets[0])?;
    broker.save_all(&mut tickets)?;
    broker.update(&mut tickets[1])?;
    fails(broker.update(&mut Ticket { id: Some(-1) }), ErrorKind::NotFound);
    tickets.sort_by_key(|ticket| ticket.id);
    assert_eq!(Ticket::find().all(&broker)?, tickets);
    Ok(())
}

fn each_object_gets_its_own_generated_key(kit: &Kit) -> Result<()> {
    for (generator, ty) in [("identity", "int64"), ("hilo", "int64"), ("uuid", "uuid")] {
        let broker = kit.open_maps(&format!(
            "[class.Tag]
            table = 'mooring_kit_generated'
            key = ['id']
            generator = '{generator}'
            attributes = {{ id.type = '{ty}', nth.type = 'int32' }}"
        ))?;
        let mut tags: Vec<_> =
            (0..1000).map(|nth| Record::new("Tag").with("nth", nth * 7 % 1000)).collect();
        broker.insert_all(&mut tags)?;
        let keys = tags.iter().map(|tag| tag.value("id").cloned().unwrap_or(Uuid::nil().into()));
        for (tag, stored) in tags.iter().zip(broker.get_records("Tag", keys)?) {
            assert_eq!(stored.as_ref(), Some(tag), "the row that a key from {generator} fetches");
        }
    }
    Ok(())
}

fn generated_keys_go_on_above_given_ones(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Ticket>()?;
    let given = [0, 1, 40].map(|id| Ticket { id: Some(id) });
    broker.insert_all(&mut given.clone())?;
    let mut new = Ticket { id: None };
    broker.insert(&mut new)?;
    assert!(new.id > Some(40), "{new:?}");
    assert_eq!(Ticket::find().all(&broker)?, [&given[..], &[new]].concat());
    Ok(())
}

fn one_call_is_atomic_however_it_is_split(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Buoy>()?;
    let mut buoys: Vec<_> = (0..5000).map(|nth| buoy(nth % 4999)).collect();
    fails(broker.insert_all(&mut buoys), ErrorKind::UniqueViolation);
    assert_eq!(Buoy::find().count(&broker)?, 0, "rows of the failed call");
    assert!(buoys.iter().all(|buoy| buoy.id == 0), "an object kept a key from the failed call");
    buoys.truncate(200);
    broker.insert_all(&mut buoys)?;
    buoys.iter_mut().for_each(|buoy| buoy.depth = 2);
    buoys[199].id = -1;
    fails(broker.update_all(&mut buoys), ErrorKind::NotFound);
    fails(broker.delete_all(&buoys), ErrorKind::NotFound);
    assert_eq!(Buoy::find().filter(Buoy::DEPTH.eq(1)).count(&broker)?, 200, "untouched rows");
    Ok(())
}

fn a_rollback_undoes_inserts_updates_and_deletes(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Buoy>()?;
    let mut before = [buoy("a"), buoy("b")];
    broker.insert_all(&mut before)?;
    let tx = broker.begin();
    tx.insert(&mut buoy("c"))?;
    tx.update(&mut Buoy { depth: 9, ..before[0].clone() })?;
    tx.delete(&before[1])?;
    let inside = Buoy::find().select((Buoy::NAME, Buoy::DEPTH)).all(&tx)?;
    assert_eq!(inside, [("a".into(), 9), ("c".into(), 1)]);
    tx.rollback();
    assert_eq!(Buoy::find().all(&broker)?, before, "after the rollback");
    Ok(())
}

#[derive(Persistent)]
#[mooring(table = "mooring_kit_chain")]
struct Chain {
    #[mooring(key)]
    id: i32,
    buoy_id: i64,
    buoy: One<Buoy>,
}

fn each_fault_has_its_kind_and_names_its_class(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Chain>()?;
    let mut held = buoy("held");
    broker.insert(&mut held)?;
    let chain = |id, buoy_id| Chain { id, buoy_id, buoy: One::default() };
    broker.insert(&mut chain(1, held.id))?;
    for (outcome, kind, class) in [
        (broker.insert(&mut buoy("held")), ErrorKind::UniqueViolation, "Buoy"),
        (broker.insert(&mut chain(1, held.id)), ErrorKind::UniqueViolation, "Chain"),
        (broker.insert(&mut chain(2, held.id + 1)), ErrorKind::ForeignKeyViolation, "Chain"),
        (broker.update(&mut chain(1, held.id + 1)), ErrorKind::ForeignKeyViolation, "Chain"),
        (broker.delete(&held), ErrorKind::ForeignKeyViolation, "Buoy"),
        (Buoy::find().delete(&broker).map(drop), ErrorKind::ForeignKeyViolation, "Buoy"),
        (broker.insert(&mut Record::new("Buoy")), ErrorKind::NotNullViolation, "Buoy"),
    ] {
        let why = fails(outcome, kind);
        assert_eq!((why.class(), why.is_retryable()), (Some(class), false), "{why}");
    }
    let duplicate = fails(broker.insert(&mut buoy("held")), ErrorKind::UniqueViolation);
    assert_eq!(duplicate.mechanism(), Some(&*broker.mechanism()?));
    assert_eq!((Buoy::find().count(&broker)?, Chain::find().count(&broker)?), (1, 1));
    Ok(())
}
