//! Mooring, through its public API, its pool and a loaded library.

use std::collections::HashMap;

use mooring::prelude::*;
use mooring::transfer::{Copier, Loader, Verifier};
use mooring::{Config, Decimal, MechanismConfig};
use mooring_bench_work::data::{self, AUTHORS, Search};
use mooring_bench_work::jobs::{self, Edits, Queries, Side};
use mooring_bench_work::protocol::{self, Sample};
use mooring_bench_work::{Result, ensure};

use crate::model::{Entry, Invoice, Line, Person, Post, Tally, User};

/// No plugin is linked into this program, so the broker finds the library beside it.
pub(crate) fn open(plugin: &str, location: &str) -> Result<Broker> {
    let mechanism = MechanismConfig::new(plugin);
    let mechanism = match plugin {
        "sqlite" => mechanism.option("path", location).option("synchronous", "normal"),
        "flatfile" => mechanism.option("path", location),
        _ => mechanism.option("url", location),
    };
    Ok(Broker::new(Config::new().mechanism("main", mechanism))?)
}

/// What the commands of these names call, from the mechanism `a` to `b`.
pub(crate) fn transfer(config: &str, job: &[&str]) -> Result<()> {
    let broker = Broker::open(config)?;
    let report = match job {
        ["load", file] => Loader::new(&broker, "Person", file).run()?,
        ["copy"] => Copier::new(&broker, "a", "b").run()?,
        ["verify"] => Verifier::new(&broker, "a", "b").run(|_| Ok(()))?,
        _ => return Err("no such transfer".into()),
    };
    ensure(report.rows() > 0 && report.differences() == 0, "there are no rows, or they differ")
}

#[derive(Clone)]
struct Mooring(Broker);

impl Side for Mooring {
    type User = User;
    type New = User;

    fn key(user: &User) -> i64 {
        user.id
    }

    fn new_user(name: String, hair_color: Option<String>) -> User {
        (0, name, hair_color).into()
    }

    fn get(&mut self, id: i64) -> Result<User> {
        Ok(self.0.get(id)?.ok_or("no such user")?)
    }

    fn read(&mut self) -> Result<Vec<User>> {
        Ok(User::find().all(&self.0)?)
    }

    fn insert(&mut self, users: &mut Vec<User>) -> Result<Option<Vec<i64>>> {
        self.0.insert_all(users)?;
        Ok(Some(users.iter().map(|user| user.id).collect()))
    }
}

impl Queries for Mooring {
    type Family = User;

    fn search(&mut self, search: &Search) -> Result<Vec<User>> {
        let mut query = User::find().filter(User::ID.gt(search.above));
        if let Some(color) = search.color {
            query = query.filter(User::HAIR_COLOR.eq(color));
        }
        Ok(query.limit(Search::LIMIT as u64).all(&self.0)?)
    }

    fn families(&mut self) -> Result<Vec<User>> {
        let authors = User::find().filter(User::ID.le(AUTHORS));
        Ok(authors.with(User::POSTS.then(Post::COMMENTS)).all(&self.0)?)
    }
}

impl Edits for Mooring {
    fn edit(&mut self, step: usize, color: &str) -> Result<()> {
        let mut work = self.0.unit_of_work();
        for user in work.track_all(&User::find())?.into_iter().step_by(step) {
            work.edit(user)?.hair_color = Some(color.into());
        }
        Ok(work.commit()?)
    }
}

pub(super) fn serve(plugin: &str, location: &str) -> Result<()> {
    let (mut side, mut tokens) = (Mooring(open(plugin, location)?), HashMap::new());
    let (broker, mut people) = (side.0.clone(), None);
    protocol::serve(&broker.ping()?, |job, size| match job {
        "edit" => jobs::edit(&mut side, size),
        "threads" => super::in_threads(&mut vec![side.clone(); size as usize]),
        "families" => counted(&broker, || jobs::run_queries(&mut side, job, size)),
        "invoices" => invoices(&broker, size),
        "commit" => commit(&broker, size),
        "page" => page(&broker, size, &mut tokens),
        "scan" => scan(|| open(plugin, location), size),
        "stream" => stream(&broker, size),
        "get-person" => get_person(&broker, size),
        "insert-person" => insert_person(&broker, people.get_or_insert(size)),
        _ => jobs::run_queries(&mut side, job, size),
    })
}

fn counted(broker: &Broker, job: impl FnOnce() -> Result<Sample>) -> Result<Sample> {
    let before = broker.statistics()?.statements;
    let sample = job()?;
    Ok(Sample { statements: Some(broker.statistics()?.statements - before), ..sample })
}

fn invoices(broker: &Broker, count: i64) -> Result<Sample> {
    let line = |cents| Line { id: 0, invoice_id: 0, price: Decimal::new(cents, 2) };
    let invoice = |nth: i64| {
        let lines: Vec<_> = (nth..nth + 5).map(line).collect();
        Invoice { id: 0, number: format!("A-{nth}"), lines: lines.into() }
    };
    let mut invoices: Vec<_> = (0..count).map(invoice).collect();
    let save = || Ok(Sample::of(1, || Ok(broker.save_all(&mut invoices)?))?.0);
    let sample = counted(broker, save)?;
    let new = Invoice::find().filter(Invoice::ID.ge(invoices[0].id)).with(Invoice::LINES);
    ensure(new.all(broker)? == invoices, "other invoices were stored").map(|()| sample)
}

/// Times the commit of so many tracked users, all changed.
fn commit(broker: &Broker, count: i64) -> Result<Sample> {
    let (mut work, users) = (broker.unit_of_work(), User::find().filter(User::ID.le(count)));
    let color = format!("{:?}", std::time::Instant::now());
    for user in work.track_all(&users)? {
        work.edit(user)?.hair_color = Some(color.clone());
    }
    let (sample, ()) = Sample::of(1, || Ok(work.commit()?))?;
    let changed = User::find().filter(User::HAIR_COLOR.eq(color)).count(broker)?;
    ensure(changed == count as u64, "another number of users was changed").map(|()| sample)
}

fn page(broker: &Broker, number: i64, tokens: &mut HashMap<i64, Option<String>>) -> Result<Sample> {
    const READS: i64 = 200;
    let pages = |size| Entry::find().order_by(Entry::TITLE).cursor().page_size(size as u64);
    let before = (number - 1) * Entry::PAGE;
    if before > 0 && !tokens.contains_key(&number) {
        tokens.insert(number, pages(before).first(broker)?.next_token().map(String::from));
    }
    let (cursor, token) = (pages(Entry::PAGE), tokens.get(&number).and_then(Option::as_deref));
    let (sample, found): (_, Vec<_>) =
        Sample::of(READS, || (0..READS).map(|_| Ok(cursor.page(broker, token)?)).collect())?;
    for page in found {
        let titles: Vec<_> = page.items().iter().map(|entry| &entry.title).collect();
        jobs::check(&titles, (before + 1..=before + Entry::PAGE).map(Entry::title))?;
    }
    Ok(sample)
}

fn scan(open: impl Fn() -> Result<Broker>, rows: i64) -> Result<Sample> {
    let mut tally = Tally::default();
    let (sample, _broker) = Sample::of(1, || {
        let broker = open()?;
        Person::find().for_each(&broker, |person| {
            tally.add(&person);
            Ok(())
        })?;
        Ok(broker)
    })?;
    tally.check(1..=rows).map(|()| sample)
}

fn stream(broker: &Broker, rows: i64) -> Result<Sample> {
    let mut tally = Tally::default();
    let (sample, ()) = Sample::of(1, || {
        Ok(Person::find().stream(broker)?.try_for_each(|person| person.map(|it| tally.add(&it)))?)
    })?;
    tally.check(1..=rows).map(|()| sample)
}

fn get_person(broker: &Broker, rows: i64) -> Result<Sample> {
    const GETS: i64 = 2000;
    let mut tally = Tally::default();
    let (sample, ()) = Sample::of(GETS, || {
        data::keys(GETS, rows).try_for_each(|id| {
            tally.add(&broker.get(id)?.ok_or("no such person")?);
            Ok(())
        })
    })?;
    tally.check(data::keys(GETS, rows)).map(|()| sample)
}

fn insert_person(broker: &Broker, highest: &mut i64) -> Result<Sample> {
    const INSERTS: i64 = 20;
    let ids = *highest + 1..=*highest + INSERTS;
    *highest += INSERTS;
    let mut people: Vec<_> = ids.clone().map(Person::new).collect();
    let (sample, ()) =
        Sample::of(INSERTS, || Ok(people.iter_mut().try_for_each(|it| broker.insert(it))?))?;
    let mut tally = Tally::default();
    broker.get_all(ids.clone())?.iter().flatten().for_each(|person| tally.add(person));
    tally.check(ids).map(|()| sample)
}
