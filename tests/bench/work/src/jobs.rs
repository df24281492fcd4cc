//! The jobs that several sides do. Each result is checked against the data, outside of the time.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::SystemTime;

use crate::data::{self, AUTHORS, Search, USERS};
use crate::protocol::Sample;
use crate::{Result, ensure};

/// A library on one database. Its structs hash as the tuples of [`data`] do.
pub trait Side {
    type User: Hash;
    /// A user to insert.
    type New;

    fn key(user: &Self::User) -> i64;
    fn new_user(name: String, hair_color: Option<String>) -> Self::New;

    fn get(&mut self, id: i64) -> Result<Self::User>;
    /// All users, by key.
    fn read(&mut self) -> Result<Vec<Self::User>>;
    /// Inserts all or none, and gives their keys if the side asks for them.
    fn insert(&mut self, users: &mut Vec<Self::New>) -> Result<Option<Vec<i64>>>;
}

/// A side that also builds queries and loads associations.
pub trait Queries: Side {
    /// Hashes as a [`data::Family`].
    type Family: Hash;

    fn search(&mut self, search: &Search) -> Result<Vec<Self::User>>;
    /// The authors with their posts and comments, each by key.
    fn families(&mut self) -> Result<Vec<Self::Family>>;
}

/// A side that also changes what it has read.
pub trait Edits: Side {
    /// Reads all users, gives every `step`th this hair color, commits, and drops them.
    fn edit(&mut self, step: usize, color: &str) -> Result<()>;
}

/// Fails unless a result is what the data says.
pub fn check<T: Hash>(found: &[impl Hash], expected: impl IntoIterator<Item = T>) -> Result<()> {
    let (mut ours, mut theirs) = (DefaultHasher::new(), DefaultHasher::new());
    found.iter().for_each(|item| item.hash(&mut ours));
    expected.into_iter().for_each(|item| item.hash(&mut theirs));
    ensure(ours.finish() == theirs.finish(), "the result is not what the data says")
}

/// Runs a job of any [`Side`].
pub fn run(side: &mut impl Side, job: &str, size: i64) -> Result<Sample> {
    match job {
        "get" => {
            let keys = || data::keys(size, USERS);
            let (sample, users): (_, Vec<_>) =
                Sample::of(size, || keys().map(|id| side.get(id)).collect())?;
            check(&users, keys().map(data::user)).map(|()| sample)
        }
        "read" => {
            let (sample, users) = Sample::of(1, || side.read())?;
            check(&users, (1..=size).map(data::user)).map(|()| sample)
        }
        "insert" => insert(side, size),
        _ => Err("no such job".into()),
    }
}

/// Runs a job of [`Queries`] or of any [`Side`].
pub fn run_queries(side: &mut impl Queries, job: &str, size: i64) -> Result<Sample> {
    match job {
        "search" => {
            let searches = || data::keys(size, USERS).map(Search::above);
            let (sample, found): (_, Vec<_>) =
                Sample::of(size, || searches().map(|search| side.search(&search)).collect())?;
            check(&found, searches().map(|search| search.answer())).map(|()| sample)
        }
        "families" => {
            let (sample, families) = Sample::of(1, || side.families())?;
            check(&families, (1..=AUTHORS).map(data::family)).map(|()| sample)
        }
        _ => run(side, job, size),
    }
}

/// Changes one in a hundred of `size` users.
pub fn edit(side: &mut impl Edits, size: i64) -> Result<Sample> {
    let color = format!("shade {}", SystemTime::UNIX_EPOCH.elapsed()?.as_micros());
    let (sample, ()) = Sample::of(1, || side.edit(100, &color))?;
    let edited = (1..=size)
        .map(data::user)
        .map(|(id, name, old)| (id, name, if id % 100 == 1 { Some(color.clone()) } else { old }));
    check(&side.read()?, edited).map(|()| sample)
}

/// Inserts into an empty table, `size` users a call. Small calls are repeated.
fn insert<S: Side>(side: &mut S, size: i64) -> Result<Sample> {
    let calls = (2000 / size).max(1);
    let users = |call: i64| (call * size..(call + 1) * size).map(data::user);
    let new = |call| users(call).map(|(_, name, color)| S::new_user(name, color)).collect();
    let mut batches: Vec<Vec<_>> = (0..calls).map(new).collect();
    let (sample, keys): (_, Vec<_>) =
        Sample::of(calls, || batches.iter_mut().map(|batch| side.insert(batch)).collect())?;
    let stored = side.read()?;
    ensure(stored.len() as i64 == calls * size, "the table has another number of rows")?;
    let keys = keys.into_iter().collect::<Option<Vec<_>>>();
    let keys = keys.map_or_else(|| stored.iter().map(S::key).collect(), |keys| keys.concat());
    let given = (0..calls).flat_map(users).zip(keys);
    check(&stored, given.map(|((_, name, color), key)| (key, name, color))).map(|()| sample)
}

/// Gives each parent its children, as a program on a bare driver must. Both keep their order.
pub fn group<P, C>(
    parents: Vec<P>,
    key: impl Fn(&P) -> i64,
    children: Vec<C>,
    parent: impl Fn(&C) -> i64,
) -> Vec<(P, Vec<C>)> {
    let places: std::collections::HashMap<_, _> = parents.iter().map(key).zip(0..).collect();
    let mut groups: Vec<_> = parents.into_iter().map(|parent| (parent, Vec::new())).collect();
    for child in children {
        let place: usize = places[&parent(&child)];
        groups[place].1.push(child);
    }
    groups
}
