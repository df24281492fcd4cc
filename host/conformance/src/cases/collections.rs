//! Saving a loaded collection stores who joined it, who left it, and their order.

use mooring::prelude::*;
use mooring::{ErrorKind, Result};

use crate::kit::{Kit, fails};

cases! {
    an_ordered_collection_keeps_the_order_of_its_list,
    a_member_that_leaves_loses_its_owner_and_a_dependent_is_deleted,
    a_member_that_needs_an_owner_cannot_just_leave,
    a_dependent_moves_between_owners_and_keeps_its_row,
    a_member_moves_by_its_foreign_key,
    a_loaded_list_spares_members_added_since_and_a_new_list_replaces_all,
    a_new_dependent_may_take_the_unique_value_of_one_that_left,
    a_link_table_follows_the_list_and_keeps_its_order,
    a_link_table_is_read_and_written_from_either_side,
    deleting_an_object_deletes_its_links_and_spares_the_other_side,
    a_link_to_nothing_is_refused_with_class_and_key,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_album")]
struct Album {
    #[mooring(key, generator = "identity")]
    id: i32,
    #[mooring(cascade(save), position = place)]
    songs: Many<Song>,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_song")]
struct Song {
    #[mooring(key, generator = "identity")]
    id: i32,
    #[mooring(len = 1, unique)]
    title: String,
    album_id: Option<i32>,
    place: i32,
    #[mooring(through = "mooring_kit_mix_song")]
    mixes: Many<Mix>,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_mix")]
struct Mix {
    #[mooring(key, generator = "identity")]
    id: i32,
    #[mooring(through = "mooring_kit_mix_song", cascade(save))]
    songs: Many<Song>,
}

const DEPENDENT: &str = "class.Album.associations.songs.dependent = true";

fn open(kit: &Kit, maps: &str) -> Result<Broker> {
    kit.open_with(maps, |mechanism| mechanism, |broker| broker.register::<Album>())
}

/// A new song for each letter.
fn songs(titles: &str) -> Vec<Song> {
    titles.chars().map(|title| Song { title: title.into(), ..Song::default() }).collect()
}

fn album(broker: &Broker, titles: &str) -> Result<Album> {
    let mut album = Album { id: 0, songs: songs(titles).into() };
    broker.save(&mut album).map(|()| album)
}

fn mix(broker: &Broker, songs: Vec<Song>) -> Result<Mix> {
    let mut mix = Mix { id: 0, songs: songs.into() };
    broker.save(&mut mix).map(|()| mix)
}

fn titles(songs: &[Song]) -> String {
    songs.iter().map(|song| song.title.as_str()).collect()
}

fn albums(broker: &Broker) -> Result<Vec<String>> {
    let all = Album::find().order_by(Album::ID).with(Album::SONGS).all(broker)?;
    all.iter().map(|album| album.songs.get().map(titles)).collect()
}

fn mixes(broker: &Broker) -> Result<Vec<String>> {
    let all = Mix::find().order_by(Mix::ID).with(Mix::SONGS).all(broker)?;
    all.iter().map(|mix| mix.songs.get().map(titles)).collect()
}

fn all_songs(broker: &Broker) -> Result<String> {
    Ok(titles(&Song::find().order_by(Song::TITLE).all(broker)?))
}

fn an_ordered_collection_keeps_the_order_of_its_list(kit: &Kit) -> Result<()> {
    let broker = open(kit, "")?;
    let mut album = album(&broker, "cab")?;
    album.songs.get_mut()?.swap(0, 2);
    album.songs.get_mut()?.splice(1..1, songs("z"));
    broker.save(&mut album)?;
    assert_eq!(albums(&broker)?, ["bzac"]);
    assert!(album.songs.get()?.iter().map(|song| song.place).eq(0..4));
    Ok(())
}

fn a_member_that_leaves_loses_its_owner_and_a_dependent_is_deleted(kit: &Kit) -> Result<()> {
    for (maps, left) in [("", "abc"), (DEPENDENT, "ac")] {
        let broker = open(kit, maps)?;
        let mut album = album(&broker, "abc")?;
        album.songs.get_mut()?.remove(1);
        broker.save(&mut album)?;
        assert_eq!((albums(&broker)?, all_songs(&broker)?), (vec!["ac".into()], left.into()));
    }
    Ok(())
}

fn a_member_that_needs_an_owner_cannot_just_leave(kit: &Kit) -> Result<()> {
    let broker = open(kit, "class.Song.attributes.album_id.null = false")?;
    let mut album = album(&broker, "ab")?;
    let key = album.songs.get_mut()?.remove(0).id.to_string();
    let why = fails(broker.save(&mut album), ErrorKind::NotNullViolation);
    assert_eq!((why.class(), why.key()), (Some("Song"), Some(&*key)));
    assert_eq!(albums(&broker)?, ["ab"]);
    Ok(())
}

fn a_dependent_moves_between_owners_and_keeps_its_row(kit: &Kit) -> Result<()> {
    let broker = open(kit, DEPENDENT)?;
    let mut all = [album(&broker, "abc")?, album(&broker, "x")?, Album::default()];
    let keys = || Song::find().order_by(Song::TITLE).select(Song::ID).all(&broker);
    let before = keys()?;
    let mut moved = all[0].songs.get_mut()?.split_off(1);
    all[2].songs = moved.split_off(1).into();
    all[1].songs.get_mut()?.append(&mut moved);
    broker.save_all(&mut all)?;
    assert_eq!(albums(&broker)?, ["a", "xb", "c"]);

    let mut moved = std::mem::take(all[1].songs.get_mut()?);
    all[0].songs.get_mut()?.append(&mut moved);
    broker.save(&mut all[0])?;
    broker.save(&mut all[1])?;
    assert_eq!(albums(&broker)?, ["axb", "", "c"]);
    assert_eq!(keys()?, before);
    Ok(())
}

fn a_member_moves_by_its_foreign_key(kit: &Kit) -> Result<()> {
    let broker = open(kit, DEPENDENT)?;
    let (mut from, to) = (album(&broker, "ab")?, album(&broker, "")?);
    from.songs.get_mut()?[1].album_id = Some(to.id);
    broker.save(&mut from)?;
    assert_eq!(albums(&broker)?, ["a", "b"]);
    Ok(())
}

fn a_loaded_list_spares_members_added_since_and_a_new_list_replaces_all(kit: &Kit) -> Result<()> {
    let broker = open(kit, DEPENDENT)?;
    let mut mine = album(&broker, "ab")?;
    let mut theirs = mine.clone();
    theirs.songs.get_mut()?.extend(songs("c"));
    broker.save(&mut theirs)?;
    mine.songs.get_mut()?.remove(0);
    broker.save(&mut mine)?;
    assert_eq!(albums(&broker)?, ["bc"]);
    mine.songs = songs("z").into();
    broker.save(&mut mine)?;
    assert_eq!(all_songs(&broker)?, "z");
    Ok(())
}

fn a_new_dependent_may_take_the_unique_value_of_one_that_left(kit: &Kit) -> Result<()> {
    let broker = open(kit, DEPENDENT)?;
    let mut album = album(&broker, "abc")?;
    let list = album.songs.get_mut()?;
    list.truncate(1);
    list[0].title = "c".into();
    list.extend(songs("ba"));
    broker.save(&mut album)?;
    assert_eq!(albums(&broker)?, ["cba"]);
    Ok(())
}

fn a_link_table_follows_the_list_and_keeps_its_order(kit: &Kit) -> Result<()> {
    let broker = open(kit, "class.Mix.associations.songs.position = 'place'")?;
    let mut first = mix(&broker, songs("cab"))?;
    mix(&broker, first.songs.get()?.iter().rev().cloned().collect())?;
    assert_eq!(mixes(&broker)?, ["cab", "bac"]);
    let list = first.songs.get_mut()?;
    list.remove(1);
    list.extend(songs("z"));
    list.reverse();
    broker.save(&mut first)?;
    assert_eq!(mixes(&broker)?, ["zbc", "bac"]);
    first.songs = Many::empty();
    broker.save(&mut first)?;
    assert_eq!(
        (mixes(&broker)?, all_songs(&broker)?),
        (vec!["".into(), "bac".into()], "abcz".into())
    );
    Ok(())
}

fn a_link_table_is_read_and_written_from_either_side(kit: &Kit) -> Result<()> {
    for maps in ["", "class.Mix.associations.songs.position = 'place'"] {
        let broker = open(kit, maps)?;
        let second = mix(&broker, songs("x"))?;
        let mut song = mix(&broker, songs("ab"))?.songs.take()?.remove(1);
        broker.load(&mut song, Song::MIXES)?;
        assert_eq!(song.mixes.get()?.len(), 1);
        song.mixes.get_mut()?[0] = second;
        broker.save(&mut song)?;
        assert_eq!(mixes(&broker)?, ["xb", "a"]);
    }
    Ok(())
}

fn deleting_an_object_deletes_its_links_and_spares_the_other_side(kit: &Kit) -> Result<()> {
    let broker = open(kit, "")?;
    let first = mix(&broker, songs("abc"))?;
    mix(&broker, first.songs.get()?.to_vec())?;
    broker.delete(&first.songs.get()?[0])?;
    Song::find().filter(Song::TITLE.eq("b")).delete(&broker)?;
    assert_eq!(mixes(&broker)?, ["c", "c"]);
    broker.delete(&first)?;
    assert_eq!((mixes(&broker)?, all_songs(&broker)?), (vec!["c".into()], "c".into()));
    Ok(())
}

fn a_link_to_nothing_is_refused_with_class_and_key(kit: &Kit) -> Result<()> {
    let broker = open(kit, "")?;
    let mut song = album(&broker, "a")?.songs.take()?.remove(0);
    song.mixes = vec![mix(&broker, vec![])?, Mix { id: 99, ..Mix::default() }].into();
    let why = fails(broker.save(&mut song), ErrorKind::ForeignKeyViolation);
    assert_eq!((why.class(), why.key()), (Some("Song"), Some(&*song.id.to_string())));
    assert_eq!(mixes(&broker)?, [""]);
    Ok(())
}
