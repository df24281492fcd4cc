//! One hierarchy of structs gives the same answers in a single table, a table a class, and a table a
//! concrete class.

use std::time::Duration;

use mooring::prelude::*;
use mooring::{Decimal, ErrorKind, Record, Result, attribute, count};

use crate::kit::{Kit, fails};

cases! {
    each_object_of_a_hierarchy_comes_back_as_its_own_class,
    order_paging_and_cursors_run_across_a_hierarchy,
    counts_and_aggregates_run_across_a_hierarchy,
    an_update_reaches_every_level_of_a_hierarchy,
    criteria_update_and_delete_across_a_hierarchy,
    an_abstract_class_has_no_objects_and_an_object_keeps_its_class,
    keys_and_unique_values_are_unique_across_a_hierarchy,
    two_writers_cannot_give_one_key_to_two_classes,
    associations_lead_into_and_out_of_a_hierarchy,
    a_reference_to_a_subclass_admits_no_other_and_holds_on_to_it,
    an_unknown_discriminator_is_an_error_with_class_and_key [SHARED],
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(class = "KitPlayer", table = "mooring_kit_player", abstract)]
struct Player {
    #[mooring(key, generator = "identity")]
    id: i64,
    #[mooring(len = 10, unique)]
    name: String,
    age: i32,
    club_id: Option<i32>,
    club: One<Club>,
    #[mooring(version)]
    revision: i32,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_footballer")]
struct Footballer {
    #[mooring(base)]
    player: Player,
    goals: i32,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_cricketer")]
struct Cricketer {
    #[mooring(base)]
    player: Player,
    runs: i32,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_bowler")]
struct Bowler {
    #[mooring(base)]
    cricketer: Cricketer,
    wickets: i32,
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(base = Player)]
enum AnyPlayer {
    Footballer(Footballer),
    Cricketer(Cricketer),
    Bowler(Bowler),
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_club")]
struct Club {
    #[mooring(key)]
    id: i32,
    #[mooring(dependent, order("name"))]
    players: Many<AnyPlayer>,
    captain_id: Option<i64>,
    captain: One<Cricketer>,
    #[mooring(through = "mooring_kit_wanted", to = player_id, order("name"))]
    wanted: Many<Cricketer>,
}

impl AnyPlayer {
    fn player(&self) -> &Player {
        match self {
            Self::Footballer(Footballer { player, .. })
            | Self::Cricketer(Cricketer { player, .. }) => player,
            Self::Bowler(bowler) => &bowler.cricketer.player,
        }
    }
}

fn player(name: &str, age: i32) -> Player {
    Player { name: name.into(), age, ..Player::default() }
}

/// By name. Their classes alternate, so that no table's rows come together.
fn squad() -> Vec<AnyPlayer> {
    let cricketer = |name, age, runs| Cricketer { player: player(name, age), runs };
    vec![
        AnyPlayer::Bowler(Bowler { cricketer: cricketer("a", 30, 5), wickets: 7 }),
        AnyPlayer::Footballer(Footballer { player: player("b", 20), goals: 3 }),
        AnyPlayer::Cricketer(cricketer("c", 25, 50)),
        AnyPlayer::Bowler(Bowler { cricketer: cricketer("d", 20, 10), wickets: 1 }),
        AnyPlayer::Footballer(Footballer { player: player("e", 36), goals: 0 }),
    ]
}

/// Runs a check under each mapping, with the squad saved.
fn each_way(kit: &Kit, check: impl Fn(&Broker, Vec<AnyPlayer>) -> Result<()>) -> Result<()> {
    for way in ["single", "class", "concrete"] {
        let maps = format!("class.KitPlayer.inheritance = '{way}'");
        let broker = kit.open_with(&maps, |own| own, |broker| broker.register::<AnyPlayer>())?;
        let mut squad = squad();
        broker.save_all(&mut squad).and_then(|()| check(&broker, squad)).map_err(|why| {
            let (kind, message) = (why.kind(), format!("{} (as {way})", why.message()));
            why.reworded(kind, message)
        })?;
        broker.drop_schema()?;
    }
    Ok(())
}

fn names(players: &[AnyPlayer]) -> String {
    players.iter().map(|any| any.player().name.as_str()).collect()
}

fn stored(broker: &Broker) -> Result<Vec<AnyPlayer>> {
    AnyPlayer::find().order_by(Player::NAME).all(broker)
}

fn each_object_of_a_hierarchy_comes_back_as_its_own_class(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, squad| {
        assert_eq!(stored(broker)?, squad);
        let bowler = squad[0].player();
        assert_eq!(broker.get::<AnyPlayer>(bowler.id)?.as_ref(), Some(&squad[0]));
        assert_eq!(broker.get::<Player>(bowler.id)?.as_ref(), Some(bowler));
        assert_eq!(broker.get::<Cricketer>(bowler.id)?.map(|one| one.runs), Some(5));
        assert_eq!(broker.get::<Footballer>(bowler.id)?, None);
        let records = Record::find("Cricketer").order_by(attribute("name")).all(broker)?;
        assert!(records.iter().map(Record::class).eq(["Bowler", "Cricketer", "Bowler"]));
        assert_eq!((records[0].get::<i32>("wickets")?, records[1].value("wickets")), (7, None));
        Ok(())
    })
}

fn order_paging_and_cursors_run_across_a_hierarchy(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, _| {
        let by_age = AnyPlayer::find().order_by(Player::AGE.desc()).order_by(Player::NAME);
        assert_eq!(names(&by_age.all(broker)?), "eacbd");
        assert_eq!(names(&by_age.clone().offset(1).limit(3).all(broker)?), "acb");
        assert_eq!(names(&by_age.clone().filter(Player::AGE.lt(30)).offset(1).all(broker)?), "bd");
        let cursor = by_age.cursor().page_size(2);
        let second = cursor.page(broker, cursor.first(broker)?.next_token())?;
        let third = cursor.page(broker, second.next_token())?;
        let back = cursor.page(broker, second.previous_token())?;
        assert_eq!([&back, &second, &third].map(|page| names(page.items())), ["ea", "cb", "d"]);
        assert_eq!(third.next_token(), None);
        Ok(())
    })
}

fn counts_and_aggregates_run_across_a_hierarchy(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, _| {
        assert_eq!(Player::find().count(broker)?, 5);
        assert_eq!(Player::find().without_subclasses().count(broker)?, 0);
        assert_eq!(Cricketer::find().count(broker)?, 3);
        assert_eq!(Cricketer::find().without_subclasses().count(broker)?, 1);
        assert_eq!(Bowler::find().filter(Player::AGE.gt(20)).count(broker)?, 1);
        let figures = Player::find().select((Player::AGE.max(), Player::AGE.avg())).one(broker)?;
        assert_eq!(figures, (Some(36), Some(Decimal::new(262, 1))));
        assert_eq!(Cricketer::find().select(Cricketer::RUNS.sum()).one(broker)?, Some(65));
        let ages = Player::find().select((Player::AGE, count::<Player>())).group_by(Player::AGE);
        assert_eq!(ages.all(broker)?, [(20, 2), (25, 1), (30, 1), (36, 1)]);
        let distinct = Player::find().distinct().order_by(Player::AGE).select(Player::AGE);
        assert_eq!(distinct.all(broker)?, [20, 25, 30, 36]);
        Ok(())
    })
}

fn an_update_reaches_every_level_of_a_hierarchy(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, _| {
        let first = Bowler::find().filter(Player::NAME.eq("a"));
        let mut bowler = first.all(broker)?.remove(0);
        let mut stale = bowler.clone();
        (bowler.wickets, bowler.cricketer.runs, bowler.cricketer.player.age) = (8, 6, 31);
        broker.save(&mut bowler)?;
        fails(broker.save(&mut stale), ErrorKind::Conflict);
        fails(broker.delete(&stale), ErrorKind::Conflict);
        // Saved as its base class, it keeps what only the subclasses have.
        bowler.cricketer.player.age = 32;
        broker.save(&mut bowler.cricketer.player)?;
        assert_eq!(first.all(broker)?, [bowler.clone()]);
        broker.delete(&bowler.cricketer.player)?;
        assert_eq!(names(&stored(broker)?), "bcde");
        Ok(())
    })
}

fn criteria_update_and_delete_across_a_hierarchy(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, _| {
        let older = [Player::AGE.set_to(Player::AGE.plus(10))];
        assert_eq!(Player::find().filter(Player::AGE.lt(26)).update(broker, older)?, 3);
        let both = [attribute("age").set(1), attribute("wickets").set(0)];
        assert_eq!(Record::find("Bowler").filter(attribute("runs").gt(5)).update(broker, both)?, 1);
        let rows = Player::find().order_by(Player::NAME).select((Player::AGE, Player::REVISION));
        assert_eq!(rows.all(broker)?, [(30, 1), (30, 2), (35, 2), (1, 3), (36, 1)]);
        assert_eq!(Bowler::find().select(Bowler::WICKETS.sum()).one(broker)?, Some(7));
        assert_eq!(Cricketer::find().without_subclasses().delete(broker)?, 1);
        assert_eq!(Player::find().filter(Player::AGE.eq(30)).delete(broker)?, 2);
        assert_eq!(names(&stored(broker)?), "de");
        Ok(())
    })
}

fn an_abstract_class_has_no_objects_and_an_object_keeps_its_class(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, squad| {
        fails(broker.save(&mut player("z", 1)), ErrorKind::InvalidValue);
        let mut turned = Footballer { player: squad[2].player().clone(), goals: 1 };
        let why = fails(broker.save(&mut turned), ErrorKind::InvalidValue);
        assert_eq!(why.key(), Some(&*turned.player.id.to_string()));
        assert_eq!(stored(broker)?, squad);
        Ok(())
    })
}

fn keys_and_unique_values_are_unique_across_a_hierarchy(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, squad| {
        let same_key = Player { id: squad[2].player().id, ..player("z", 1) };
        for player in [same_key, player("c", 1)] {
            fails(broker.insert(&mut Footballer { player, goals: 0 }), ErrorKind::UniqueViolation);
        }
        let mut renamed = Player { name: "c".into(), ..squad[1].player().clone() };
        fails(broker.save(&mut renamed), ErrorKind::UniqueViolation);
        let footballer = Player::find().filter(Player::NAME.eq("b"));
        fails(footballer.update(broker, [Player::NAME.set("c")]), ErrorKind::UniqueViolation);
        assert_eq!(stored(broker)?, squad);
        Ok(())
    })
}

fn two_writers_cannot_give_one_key_to_two_classes(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, _| {
        let with_key = |name| Player { id: 5000, ..player(name, 1) };
        let first = broker.begin();
        first.insert(&mut Footballer { player: with_key("y"), goals: 0 })?;
        let second = std::thread::scope(|scope| {
            let second =
                scope.spawn(|| broker.insert(&mut Cricketer { player: with_key("z"), runs: 0 }));
            // The outcome is the same if the second comes late, but it then proves less.
            std::thread::sleep(Duration::from_millis(200));
            first.commit().map(|()| second.join().expect("the second writer panicked"))
        })?;
        fails(second, ErrorKind::UniqueViolation);
        assert_eq!(names(&stored(broker)?), "abcdey");
        Ok(())
    })
}

fn associations_lead_into_and_out_of_a_hierarchy(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, mut squad| {
        let cricketers = Cricketer::find().order_by(Player::NAME).all(broker)?;
        squad.truncate(2);
        squad.push(AnyPlayer::Cricketer(Cricketer { player: player("n", 18), runs: 0 }));
        let mut club = Club { id: 1, players: squad.into(), ..Club::default() };
        club.captain.set(Some(cricketers[0].clone()));
        club.wanted = cricketers[1..].to_vec().into();
        broker.insert(&mut club)?;

        let whole = Club::find().with(Club::PLAYERS).with(Club::CAPTAIN).with(Club::WANTED);
        let mut read = whole.all(broker)?.remove(0);
        assert_eq!((&read.players, &read.wanted), (&club.players, &club.wanted));
        assert_eq!(read.captain.get()?.map(|captain| captain.runs), Some(5));
        let has = |filter| Club::find().filter(filter).exists(broker);
        assert!(has(Club::PLAYERS.then(Player::AGE).eq(18))?);
        assert!(!has(Club::PLAYERS.then(Player::AGE).eq(36))?);
        assert!(has(Club::CAPTAIN.then(Cricketer::RUNS).eq(5))?);
        assert!(has(Club::WANTED.then(Player::NAME).eq("d"))?);
        let members =
            AnyPlayer::find().filter(Player::CLUB.then(Club::ID).eq(1)).with(Player::CLUB);
        let members = members.order_by(Player::NAME).all(broker)?;
        assert_eq!(names(&members), "abn");
        assert_eq!(members[1].player().club.get()?.map(|club| club.id), Some(1));

        read.players.get_mut()?.remove(1);
        broker.save(&mut read)?;
        assert_eq!(names(&stored(broker)?), "acden");
        broker.delete(&read)?;
        assert_eq!(names(&stored(broker)?), "cde");
        Ok(())
    })
}

fn a_reference_to_a_subclass_admits_no_other_and_holds_on_to_it(kit: &Kit) -> Result<()> {
    each_way(kit, |broker, squad| {
        let footballer = squad[1].player();
        let mut club = Club { id: 1, captain_id: Some(footballer.id), ..Club::default() };
        fails(broker.insert(&mut club), ErrorKind::ForeignKeyViolation);
        club.captain_id = Some(squad[0].player().id);
        club.wanted = vec![Cricketer { player: footballer.clone(), runs: 0 }].into();
        fails(broker.insert(&mut club), ErrorKind::ForeignKeyViolation);
        club.wanted = Many::empty();
        broker.insert(&mut club)?;
        let other = [Club::CAPTAIN_ID.set(footballer.id)];
        fails(Club::find().update(broker, other), ErrorKind::ForeignKeyViolation);
        fails(broker.delete(&squad[0]), ErrorKind::ForeignKeyViolation);
        fails(Player::find().delete(broker), ErrorKind::ForeignKeyViolation);
        assert_eq!(stored(broker)?, squad);
        Ok(())
    })
}

fn an_unknown_discriminator_is_an_error_with_class_and_key(kit: &Kit) -> Result<()> {
    let broker = kit.open::<AnyPlayer>()?;
    let newer = kit.broker("class.Footballer.discriminator_value = 'Striker'", |own| own)?;
    newer.insert(&mut Footballer { player: Player { id: 7, ..player("a", 1) }, goals: 0 })?;
    let why = fails(stored(&broker), ErrorKind::InvalidData);
    assert_eq!((why.class(), why.key()), (Some("KitPlayer"), Some("7")));
    assert!(why.message().contains("Striker"), "{why}");
    Ok(())
}
