use mooring::prelude::*;
use mooring::{Decimal, Uuid};
use mooring_tests::Backend;

use self::written::{
    AnyPlayer, Bowler, Club, ClubContact, ClubSeat, ClubSeatAt, OptionClass, Player,
};

#[allow(unreachable_pub)]
mod written {
    include!("sample.rs");
}

const MAPS: &str = include_str!("sample.toml");

#[test]
fn the_structs_for_awkward_maps_compile_and_store_their_objects() {
    let store = Backend::Sqlite.store().unwrap();
    let broker = store.broker(MAPS);
    assert_eq!(broker.rust_structs().unwrap(), include_str!("sample.rs"));
    broker.create_schema().unwrap();

    let mut club = Club {
        id: 0,
        name: "Harbour".into(),
        r#type: Some("cricket".into()),
        self_field: 4,
        fee: Decimal::new(1250, 2),
        captain_id: None,
        open: true,
        founded: "1999-01-01".parse().unwrap(),
        seat: ClubSeat { city: "Leith".into(), at: ClubSeatAt { north: 55.5 } },
        contact: ClubContact { phone: Some("123".into()) },
        captain: One::default(),
        players: Many::default(),
        r#match: Many::default(),
    };
    broker.save(&mut club).unwrap();
    let mut bowler = Bowler { base_2: Player { id: 0, club_id: club.id }, base: 7 };
    broker.save(&mut bowler).unwrap();

    let dear = Club::find().filter(Club::FEE.gt(Decimal::from(12))).with(Club::PLAYERS);
    let found = dear.all(&broker).unwrap();
    assert_eq!(found[0].players.get().unwrap(), [AnyPlayer::Bowler(bowler)]);
    assert_eq!((found[0].self_field, &found[0].seat), (4, &club.seat));
    assert_eq!(broker.get::<OptionClass>(Uuid::nil()).unwrap(), None);
    assert_eq!(super::stored(&store, "club", "phone"), ["123"]);
    super::assert_no_difference(&broker);
}
