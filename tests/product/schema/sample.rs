// Written by `mooring maps rust`. The maps say how and where these are stored.

#[derive(Clone, Debug, PartialEq, mooring::Embedded)]
pub struct ClubSeatAt {
    pub north: f64,
}

#[derive(Clone, Debug, PartialEq, mooring::Embedded)]
pub struct ClubSeat {
    #[mooring(len = 30)]
    pub city: String,
    #[mooring(embedded)]
    pub at: ClubSeatAt,
}

#[derive(Clone, Debug, PartialEq, mooring::Embedded)]
pub struct ClubContact {
    #[mooring(len = 20)]
    pub phone: Option<String>,
}

#[derive(Clone, Debug, PartialEq, mooring::Persistent)]
pub struct Club {
    #[mooring(key)]
    pub id: i64,
    #[mooring(len = 40)]
    pub name: String,
    pub r#type: Option<String>,
    #[mooring(rename = "self")]
    pub self_field: i16,
    #[mooring(decimal(10, 2), rename = "Fee €")]
    pub fee: mooring::Decimal,
    pub captain_id: Option<i32>,
    pub open: bool,
    pub founded: mooring::Date,
    #[mooring(embedded)]
    pub seat: ClubSeat,
    #[mooring(embedded)]
    pub contact: ClubContact,
    pub captain: mooring::One<AnyPlayer>,
    pub players: mooring::Many<AnyPlayer>,
    pub r#match: mooring::Many<OptionClass>,
}

#[derive(Clone, Debug, PartialEq, mooring::Persistent)]
pub struct Player {
    #[mooring(key)]
    pub id: i32,
    pub club_id: i64,
}

#[derive(Clone, Debug, PartialEq, mooring::Persistent)]
#[mooring(base = Player)]
#[allow(clippy::large_enum_variant)]
pub enum AnyPlayer {
    Bowler(Bowler),
    WicketKeeper(WicketKeeper),
}

#[derive(Clone, Debug, PartialEq, mooring::Persistent)]
pub struct Bowler {
    #[mooring(base)]
    pub base_2: Player,
    pub base: i32,
}

#[derive(Clone, Debug, PartialEq, mooring::Persistent)]
#[mooring(class = "wicket_keeper")]
pub struct WicketKeeper {
    #[mooring(base)]
    pub base: Player,
    #[mooring(rename = "gloveSize")]
    pub glove_size: i16,
}

#[derive(Clone, Debug, PartialEq, mooring::Persistent)]
#[mooring(class = "Option")]
pub struct OptionClass {
    #[mooring(key)]
    pub id: mooring::Uuid,
    #[mooring(decimal(28, 4))]
    pub wide: Option<mooring::Decimal>,
    #[mooring(len = 5000)]
    pub long: Option<String>,
    #[mooring(len = 20000000)]
    pub longest: Option<String>,
    pub photo: Option<Vec<u8>>,
    pub opens: mooring::Time,
    pub local: mooring::DateTime,
    pub added: mooring::Timestamp,
    pub expires: mooring::Timestamp,
    pub detail: Option<String>,
}
