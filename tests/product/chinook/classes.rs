//! Structs for a part of Chinook, and maps for the names that its scripts use.

use mooring::prelude::*;
use mooring::{Config, DateTime, Decimal};

#[derive(Persistent, Debug)]
pub(super) struct Artist {
    #[mooring(key)]
    pub(super) artist_id: i32,
    #[mooring(len = 120)]
    pub(super) name: Option<String>,
    pub(super) albums: Many<Album>,
}

#[derive(Persistent, Debug)]
pub(super) struct Album {
    #[mooring(key)]
    pub(super) album_id: i32,
    #[mooring(len = 160)]
    pub(super) title: String,
    pub(super) artist_id: i32,
    pub(super) artist: One<Artist>,
}

#[derive(Persistent, Debug)]
pub(super) struct Track {
    #[mooring(key)]
    pub(super) track_id: i32,
    #[mooring(len = 200)]
    pub(super) name: String,
    pub(super) album_id: Option<i32>,
    #[mooring(len = 220)]
    pub(super) composer: Option<String>,
    #[mooring(decimal(10, 2))]
    pub(super) unit_price: Decimal,
    pub(super) album: One<Album>,
}

#[derive(Persistent, Debug)]
pub(super) struct Playlist {
    #[mooring(key)]
    pub(super) playlist_id: i32,
    #[mooring(through = "playlist_track", by = playlist_id, to = track_id)]
    pub(super) tracks: Many<Track>,
}

#[derive(Persistent, Debug)]
pub(super) struct Employee {
    #[mooring(key)]
    pub(super) employee_id: i32,
    #[mooring(len = 20)]
    pub(super) last_name: String,
    pub(super) reports_to: Option<i32>,
    #[mooring(by = reports_to)]
    pub(super) manager: One<Employee>,
}

#[derive(Persistent, Debug)]
pub(super) struct Invoice {
    #[mooring(key)]
    pub(super) invoice_id: i32,
    pub(super) invoice_date: DateTime,
    #[mooring(len = 40)]
    pub(super) billing_city: Option<String>,
    #[mooring(len = 40)]
    pub(super) billing_country: Option<String>,
    #[mooring(decimal(10, 2))]
    pub(super) total: Decimal,
}

/// Each class with its attributes, the key first, and after the classes that it refers to.
pub(super) const CLASSES: [(&str, &[&str]); 6] = [
    ("Artist", &["artist_id", "name"]),
    ("Album", &["album_id", "title", "artist_id"]),
    ("Track", &["track_id", "name", "album_id", "composer", "unit_price"]),
    ("Playlist", &["playlist_id"]),
    ("Employee", &["employee_id", "last_name", "reports_to"]),
    ("Invoice", &["invoice_id", "invoice_date", "billing_city", "billing_country", "total"]),
];

pub(super) fn pascal_case(name: &str) -> String {
    name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect()
}

/// Maps in which `spell` makes each table's and column's name from its snake_case one.
pub(super) fn maps(spell: impl Fn(&str) -> String) -> String {
    let [link, by, to] = ["playlist_track", "playlist_id", "track_id"].map(&spell);
    let mut maps = String::new();
    for (class, attributes) in CLASSES {
        maps += &format!("[class.{class}]\ntable = {:?}\n", spell(&class.to_lowercase()));
        for name in attributes {
            maps += &format!("attributes.{name}.column = {:?}\n", spell(name));
        }
    }
    maps + &format!(
        "[class.Playlist.associations]\n\
         tracks = {{ many = 'Track', through = {link:?}, by = [{by:?}], to = [{to:?}] }}\n"
    )
}

pub(super) fn broker(config: Config) -> Broker {
    let broker = Broker::new(config).unwrap();
    broker.register::<Playlist>().unwrap().register::<Employee>().unwrap();
    broker.register::<Invoice>().unwrap();
    broker
}
