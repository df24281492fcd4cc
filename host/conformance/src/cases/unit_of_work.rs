//! The unit of work.

use mooring::prelude::*;
use mooring::{Capability, Conflict, ErrorKind, Record, Result, UnitOfWork, attribute};

use crate::kit::{Kit, fails};

cases! {
    a_row_has_one_state_by_whatever_route_it_is_loaded,
    objects_that_were_only_read_are_found_again_and_follow_their_rows,
    a_commit_writes_only_the_changed_columns,
    a_commit_with_nothing_changed_sends_nothing,
    a_commit_passes_new_keys_to_children_and_follows_collections,
    a_unit_of_work_can_be_corrected_after_a_failed_commit,
    a_changed_key_is_refused,
    two_new_objects_may_point_at_each_other,
    a_unit_of_work_has_the_common_verbs,
    a_unit_of_work_keeps_records_too,
    a_unit_of_work_checks_versions_also_of_what_it_only_read,
    a_deleted_member_does_not_come_back_with_its_owner,
    loading_more_keeps_what_was_edited,
    a_commit_can_be_part_of_a_transaction,
    many_changes_take_few_statements_on_a_server,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_uow_crew")]
struct Crew {
    #[mooring(key, generator = "identity")]
    id: i64,
    #[mooring(len = 20, unique)]
    name: String,
    skipper_id: Option<i64>,
    skipper: One<Sailor>,
    #[mooring(dependent)]
    sailors: Many<Sailor>,
    #[mooring(version)]
    revision: i64,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_uow_sailor")]
struct Sailor {
    #[mooring(key, generator = "hilo")]
    id: i64,
    crew_id: i64,
    crew: One<Crew>,
    #[mooring(len = 20)]
    name: String,
    miles: i32,
}

fn sailor(name: &str) -> Sailor {
    Sailor { name: name.into(), ..Sailor::default() }
}

fn crew(name: &str, sailors: &[&str]) -> Crew {
    Crew {
        name: name.into(),
        sailors: sailors.iter().map(|name| sailor(name)).collect(),
        ..Crew::default()
    }
}

/// A stored crew of two, with their keys.
fn stored(kit: &Kit) -> Result<(Broker, i64, [i64; 2])> {
    let (broker, mut red) = (kit.open::<Crew>()?, crew("red", &["Ask", "Bo"]));
    broker.insert(&mut red)?;
    let sailors = red.sailors.get()?;
    Ok((broker, red.id, [sailors[0].id, sailors[1].id]))
}

fn sailors(store: &impl Persistence) -> Result<Vec<(String, i32)>> {
    Sailor::find().order_by(Sailor::NAME).select((Sailor::NAME, Sailor::MILES)).all(store)
}

fn named(all: &[(&str, i32)]) -> Vec<(String, i32)> {
    all.iter().map(|(name, miles)| (name.to_string(), *miles)).collect()
}

fn track<T: Persistent>(work: &mut UnitOfWork, key: i64) -> Result<mooring::Handle<T>> {
    work.track(key)?
        .ok_or_else(|| mooring::Error::new(ErrorKind::NotFound, "a stored object is missing"))
}

fn a_row_has_one_state_by_whatever_route_it_is_loaded(kit: &Kit) -> Result<()> {
    let (broker, _, [ask, _]) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let by_criteria = work.track_all(&Sailor::find().filter(Sailor::NAME.eq("Ask")))?[0];
    assert_eq!(track::<Sailor>(&mut work, ask)?, by_criteria);

    work.edit(by_criteria)?.miles = 10;
    let red = work.track_all(&Crew::find().with(Crew::SAILORS))?[0];
    assert_eq!(work.object(red)?.sailors.get()?[0].miles, 10);
    work.edit(red)?.sailors.get_mut()?[0].miles += 5;
    assert_eq!(work.object(by_criteria)?.miles, 15);
    assert_eq!(
        work.get_record("Sailor", ask)?.map(|ask| ask.get::<i32>("miles")).transpose()?,
        Some(15)
    );

    // What others commit meanwhile does not show, nor is it overwritten.
    Sailor::find().update(&broker, [Sailor::NAME.set("Cai")])?;
    assert_eq!(work.get::<Sailor>(ask)?.map(|ask| ask.name), Some("Ask".into()));
    work.commit()?;
    assert_eq!(sailors(&broker)?, named(&[("Cai", 15), ("Cai", 0)]));
    Ok(())
}

fn objects_that_were_only_read_are_found_again_and_follow_their_rows(kit: &Kit) -> Result<()> {
    let (broker, _, [ask, bo]) = stored(kit)?;
    let (mut work, all) = (broker.unit_of_work(), Sailor::find().order_by(Sailor::NAME));
    let handles = work.track_all(&all)?;
    Sailor::find().update(&broker, [Sailor::MILES.set(3)])?;
    let mut copy = Sailor { id: bo, ..Sailor::default() };
    work.refresh(&mut copy)?;
    assert_eq!([work.object(handles[0])?.miles, work.object(handles[1])?.miles], [0, 3]);
    assert_eq!(work.track_all(&all)?, handles);

    let mut work = broker.unit_of_work();
    let handles = work.track_all(&all)?;
    work.remove(handles[1])?;
    assert_eq!(work.track_all(&all)?, handles[..1]);

    let mut work = broker.unit_of_work();
    let handles = work.track_all(&all)?;
    work.delete(&copy)?;
    fails(work.object(handles[1]), ErrorKind::NotFound);
    assert_eq!(track::<Sailor>(&mut work, ask)?, handles[0]);
    work.commit()?;
    assert_eq!(sailors(&broker)?, named(&[("Ask", 3)]));
    Ok(())
}

fn a_commit_writes_only_the_changed_columns(kit: &Kit) -> Result<()> {
    let (broker, _, [ask, _]) = stored(kit)?;
    let (mut first, mut second) = (broker.unit_of_work(), broker.unit_of_work());
    let (one, other) = (track::<Sailor>(&mut first, ask)?, track::<Sailor>(&mut second, ask)?);
    first.edit(one)?.name = "Alf".into();
    second.edit(other)?.miles = 7;
    first.commit()?;
    std::thread::spawn(move || second.commit())
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    assert_eq!(sailors(&broker)?, named(&[("Alf", 7), ("Bo", 0)]));
    Ok(())
}

fn a_commit_with_nothing_changed_sends_nothing(kit: &Kit) -> Result<()> {
    let (broker, ..) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let red = work.track_all(&Crew::find().with(Crew::SAILORS))?[0];
    work.edit(red)?.name = "blue".into();
    work.get::<Crew>(0)?;
    work.edit(red)?.name = "red".into();
    let before = broker.statistics()?;
    assert_eq!(before.idle, before.open, "a unit of work holds no connection");
    work.commit()?;
    assert_eq!(broker.statistics()?.statements, before.statements);
    assert_eq!(work.object(red)?.revision, 1);
    Ok(())
}

fn a_commit_passes_new_keys_to_children_and_follows_collections(kit: &Kit) -> Result<()> {
    let (broker, ..) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let red = work.track_all(&Crew::find().with(Crew::SAILORS))?[0];
    let (mut blue, bo) = (crew("blue", &["Dag"]), work.edit(red)?.sailors.get_mut()?.remove(1));
    blue.sailors.get_mut()?.push(bo);
    work.edit(red)?.sailors.get_mut()?[0] = sailor("Cai");
    let blue = work.add(blue)?;
    work.commit()?;

    let crews = || {
        Sailor::find()
            .order_by(Sailor::NAME)
            .select((Sailor::NAME, Sailor::CREW.then(Crew::NAME)))
            .all(&broker)
    };
    let expected = [("Bo", "blue"), ("Cai", "red"), ("Dag", "blue")];
    assert_eq!(crews()?, expected.map(|(sailor, crew)| (sailor.to_string(), crew.to_string())));
    let blue_now = work.object(blue)?;
    assert!(
        blue_now
            .sailors
            .get()?
            .iter()
            .all(|sailor| sailor.id != 0 && sailor.crew_id == blue_now.id)
    );

    work.edit(blue)?.sailors.get_mut()?.clear();
    work.commit()?;
    assert_eq!(sailors(&broker)?, named(&[("Cai", 0)]));
    Ok(())
}

fn a_unit_of_work_can_be_corrected_after_a_failed_commit(kit: &Kit) -> Result<()> {
    let (broker, _, [ask, _]) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let (ask, twin) = (track::<Sailor>(&mut work, ask)?, work.add(crew("red", &["Cai"]))?);
    work.edit(ask)?.miles = 3;
    fails(work.commit(), ErrorKind::UniqueViolation);
    assert_eq!(sailors(&broker)?, named(&[("Ask", 0), ("Bo", 0)]));
    assert_eq!(work.object(twin)?, &crew("red", &["Cai"]));

    work.edit(twin)?.name = "blue".into();
    work.commit()?;
    assert_eq!(sailors(&broker)?, named(&[("Ask", 3), ("Bo", 0), ("Cai", 0)]));
    assert_eq!(work.object(twin)?.revision, 1);
    Ok(())
}

fn a_changed_key_is_refused(kit: &Kit) -> Result<()> {
    let (broker, _, [ask, bo]) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let handle = track::<Sailor>(&mut work, ask)?;
    work.edit(handle)?.id = bo;
    let error = fails(work.commit(), ErrorKind::InvalidValue);
    assert_eq!((error.class(), error.key()), (Some("Sailor"), Some(&*ask.to_string())));

    let mut work = broker.unit_of_work();
    let red = work.track_all(&Crew::find().with(Crew::SAILORS))?[0];
    work.edit(red)?.sailors.get_mut()?[0].id = ask + 1000;
    let error = fails(work.commit(), ErrorKind::InvalidValue);
    assert_eq!((error.class(), error.key()), (Some("Sailor"), Some(&*ask.to_string())));
    assert_eq!(Sailor::find().select(Sailor::ID).all(&broker)?, [ask, bo]);
    Ok(())
}

fn two_new_objects_may_point_at_each_other(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Crew>()?;
    let mut work = broker.unit_of_work();
    let (red, ask) =
        (work.add(Crew { name: "red".into(), ..Crew::default() })?, work.add(sailor("Ask"))?);
    work.relate(red, Crew::SKIPPER, ask)?;
    work.relate(ask, Sailor::CREW, red)?;
    work.commit()?;
    let round = Crew::find().select(Crew::SKIPPER.then(Sailor::CREW).then(Crew::NAME));
    assert_eq!(round.all(&broker)?, ["red"]);
    let skipper = work.object(ask)?.id;
    assert_eq!(work.object(red)?.skipper_id, Some(skipper));

    work.remove(red)?;
    work.commit()?;
    assert_eq!((Crew::find().count(&broker)?, sailors(&broker)?), (0, Vec::new()));
    fails(work.object(ask), ErrorKind::NotFound);
    Ok(())
}

fn a_unit_of_work_has_the_common_verbs(kit: &Kit) -> Result<()> {
    let (broker, red, [ask, bo]) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let mut cai = Sailor { crew_id: red, ..sailor("Cai") };
    work.save(&mut cai)?;
    cai.miles = 2;
    work.save(&mut cai)?;
    assert_eq!(work.get::<Sailor>(cai.id)?.as_ref(), Some(&cai));
    work.delete_all(&work.get_all::<Sailor>([bo])?.into_iter().flatten().collect::<Vec<_>>())?;
    assert_eq!(
        Sailor::find().all(&work)?.iter().map(|sailor| sailor.id).collect::<Vec<_>>(),
        [ask]
    );
    fails(Sailor::find().delete(&work), ErrorKind::Unsupported);
    assert_eq!(sailors(&broker)?, named(&[("Ask", 0), ("Bo", 0)]));

    // The caller's copy keeps its old version, and can still be saved after each commit.
    let mut copy = Crew::find().all(&work)?.remove(0);
    for name in ["blue", "green"] {
        copy.name = name.into();
        work.save(&mut copy)?;
        work.commit()?;
    }
    assert_eq!(sailors(&broker)?, named(&[("Ask", 0), ("Cai", 2)]));
    assert_eq!(
        Crew::find().select((Crew::NAME, Crew::REVISION)).all(&broker)?,
        [("green".into(), 3)]
    );
    Ok(())
}

fn a_unit_of_work_keeps_records_too(kit: &Kit) -> Result<()> {
    let (broker, ..) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let red = work
        .track_all(&Record::find("Crew").filter(attribute("name").eq("red")).with("sailors"))?[0];
    let members = work.edit(red)?.many_mut("sailors")?;
    members[0].set("miles", "12");
    members[1] = Record::new("Sailor").with("name", "Cai").with("miles", 1);
    work.commit()?;
    assert_eq!(sailors(&broker)?, named(&[("Ask", 12), ("Cai", 1)]));
    Ok(())
}

fn a_unit_of_work_checks_versions_also_of_what_it_only_read(kit: &Kit) -> Result<()> {
    let (broker, red, [ask, _]) = stored(kit)?;
    let (mut writer, mut reader) = (broker.unit_of_work(), broker.unit_of_work());
    let edited = track::<Crew>(&mut writer, red)?;
    writer.edit(edited)?.name = "blue".into();
    let ask = track::<Sailor>(&mut reader, ask)?;
    reader.edit(ask)?.miles = 1;
    reader.require_unchanged(&Crew::find().all(&reader)?[0])?;

    Crew::find().update(&broker, [Crew::NAME.set("green")])?;
    assert_eq!(fails(writer.commit(), ErrorKind::Conflict).conflict(), Some(Conflict::Changed));
    assert_eq!(fails(reader.commit(), ErrorKind::Conflict).class(), Some("Crew"));
    assert_eq!(sailors(&broker)?, named(&[("Ask", 0), ("Bo", 0)]));

    writer.refresh_all(&mut Crew::find().all(&writer)?)?;
    writer.edit(edited)?.name += "er";
    writer.commit()?;
    assert_eq!(Crew::find().select(Crew::NAME).all(&broker)?, ["greener"]);
    Ok(())
}

fn a_deleted_member_does_not_come_back_with_its_owner(kit: &Kit) -> Result<()> {
    let (broker, _, [ask, _]) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let (red, ask) =
        (work.track_all(&Crew::find().with(Crew::SAILORS))?[0], track::<Sailor>(&mut work, ask)?);
    work.remove(ask)?;
    for name in ["blue", "green"] {
        work.edit(red)?.name = name.into();
        work.commit()?;
    }
    assert_eq!(sailors(&broker)?, named(&[("Bo", 0)]));
    assert_eq!(work.object(red)?.sailors.get()?.len(), 1);
    Ok(())
}

fn loading_more_keeps_what_was_edited(kit: &Kit) -> Result<()> {
    let (broker, red, _) = stored(kit)?;
    let mut work = broker.unit_of_work();
    let red = track::<Crew>(&mut work, red)?;
    work.expand(&[red], Crew::SAILORS)?;
    work.edit(red)?.sailors.get_mut()?.pop();
    work.edit(red)?.name = "blue".into();
    assert_eq!(work.track_all(&Crew::find().with(Crew::SAILORS.then(Sailor::CREW)))?, [red]);
    let members = work.object(red)?.sailors.get()?;
    assert_eq!((members.len(), members[0].crew.get()?.map(|crew| &*crew.name)), (1, Some("blue")));
    work.commit()?;
    assert_eq!(sailors(&broker)?, named(&[("Ask", 0)]));
    Ok(())
}

fn a_commit_can_be_part_of_a_transaction(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Crew>()?;
    for (name, keep) in [("red", false), ("blue", true)] {
        let (mut work, transaction) = (broker.unit_of_work(), broker.begin());
        work.add(crew(name, &["Ask"]))?;
        work.commit_in(&transaction)?;
        if keep { transaction.commit()? } else { transaction.rollback() }
    }
    assert_eq!(Sailor::find().select(Sailor::CREW.then(Crew::NAME)).all(&broker)?, ["blue"]);
    Ok(())
}

fn many_changes_take_few_statements_on_a_server(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Crew>()?;
    broker.insert_all(&mut (0..300).map(|nth| crew(&nth.to_string(), &[])).collect::<Vec<_>>())?;
    let mut work = broker.unit_of_work();
    for handle in work.track_all(&Crew::find())? {
        work.edit(handle)?.name += "!";
    }
    let before = broker.statistics()?.statements;
    work.commit()?;
    let statements = broker.statistics()?.statements - before;
    assert!(
        statements < 20 || !broker.capabilities()?.has(Capability::REMOTE),
        "{statements} statements"
    );
    assert_eq!(
        Crew::find().filter(Crew::NAME.ends_with("!").and(Crew::REVISION.eq(2))).count(&broker)?,
        300
    );
    Ok(())
}
