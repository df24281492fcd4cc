//! The drivers that the plugins use, by hand: one connection, and statements prepared once.

use std::fmt::Write;

use mooring_bench_work::data::{AUTHORS, Comment, Family, Post, Search, User};
use mooring_bench_work::jobs::{self, Edits, Queries, Side, group};
use mooring_bench_work::protocol::{self, Sample};
use mooring_bench_work::{Result, SQLITE_SETTINGS, ensure};
use mysql::prelude::Queryable;
use postgres::fallible_iterator::FallibleIterator;
use postgres::types::ToSql;

use crate::model::Tally;

const USERS: &str = "SELECT id, name, hair_color FROM users";

pub(super) fn serve(engine: &str, location: &str) -> Result<()> {
    match engine {
        "sqlite" => {
            let mut sides = [Rusqlite::open(location)?, Rusqlite::open(location)?];
            protocol::serve(&format!("SQLite {}", rusqlite::version()), |job, size| match job {
                "edit" => jobs::edit(&mut sides[0], size),
                "threads" => super::in_threads(&mut sides[..size as usize]),
                _ => jobs::run_queries(&mut sides[0], job, size),
            })
        }
        "mysql" => {
            let mut side = MySql::open(location)?;
            let about: Option<String> = side.db.query_first("SELECT version()")?;
            protocol::serve(&about.unwrap_or_default(), |job, size| match job {
                "drain" => drain(size, || side.count()),
                _ => jobs::run(&mut side, job, size),
            })
        }
        "postgres" => {
            let mut side = Postgres::open(location)?;
            let version: String = side.db.query_one("SHOW server_version", &[])?.try_get(0)?;
            let about = format!("PostgreSQL {version}");
            protocol::serve(&about, |job, size| match job {
                "drain" => drain(size, || side.count()),
                _ => jobs::run(&mut side, job, size),
            })
        }
        _ => protocol::serve("csv with serde", |_, rows| {
            let mut tally = Tally::default();
            let (sample, ()) = Sample::of(1, || {
                let mut file = csv::Reader::from_path(format!("{location}/person.csv"))?;
                Ok(file.deserialize().try_for_each(|person| person.map(|it| tally.add(&it)))?)
            })?;
            tally.check(1..=rows).map(|()| sample)
        }),
    }
}

/// Times a read of all users that only counts the rows.
fn drain(rows: i64, count: impl FnOnce() -> Result<i64>) -> Result<Sample> {
    let (sample, counted) = Sample::of(1, count)?;
    ensure(counted == rows, "another number of rows came").map(|()| sample)
}

/// The part of [`Side`] that is the same for all three.
macro_rules! users_as_tuples {
    () => {
        type User = User;
        type New = (String, Option<String>);

        fn key(user: &User) -> i64 {
            user.0
        }

        fn new_user(name: String, hair_color: Option<String>) -> Self::New {
            (name, hair_color)
        }
    };
}

struct Rusqlite(rusqlite::Connection);

impl Rusqlite {
    fn open(path: &str) -> Result<Self> {
        let db = rusqlite::Connection::open(path)?;
        db.execute_batch(SQLITE_SETTINGS)?;
        Ok(Self(db))
    }

    fn all<T>(&self, sql: &str, parameters: impl rusqlite::Params) -> Result<Vec<T>>
    where
        T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>,
    {
        let mut statement = self.0.prepare_cached(sql)?;
        let rows = statement.query_map(parameters, |row| T::try_from(row))?;
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }

    /// Finishes a query that ends in `IN`.
    fn among<T>(&self, sql: &str, keys: Vec<i64>) -> Result<Vec<T>>
    where
        T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>,
    {
        let sql = format!("{sql} ({}) ORDER BY id", vec!["?"; keys.len()].join(","));
        self.all(&sql, rusqlite::params_from_iter(keys))
    }
}

impl Side for Rusqlite {
    users_as_tuples!();

    fn get(&mut self, id: i64) -> Result<User> {
        let sql = "SELECT id, name, hair_color FROM users WHERE id = ?";
        Ok(self.0.prepare_cached(sql)?.query_row([id], |row| row.try_into())?)
    }

    fn read(&mut self) -> Result<Vec<User>> {
        self.all(&format!("{USERS} ORDER BY id"), [])
    }

    fn insert(&mut self, users: &mut Vec<Self::New>) -> Result<Option<Vec<i64>>> {
        let transaction = self.0.transaction()?;
        let mut insert =
            transaction.prepare_cached("INSERT INTO users (name, hair_color) VALUES (?, ?)")?;
        let keys = users.iter().map(|(name, color)| insert.insert((name, color)));
        let keys = keys.collect::<rusqlite::Result<_>>()?;
        drop(insert);
        transaction.commit()?;
        Ok(Some(keys))
    }
}

impl Queries for Rusqlite {
    type Family = Family<User, Post, Comment>;

    fn search(&mut self, &Search { above, color }: &Search) -> Result<Vec<User>> {
        let sql = |more| format!("{USERS} WHERE id > ?{more} ORDER BY id LIMIT {}", Search::LIMIT);
        match color {
            Some(color) => self.all(&sql(" AND hair_color = ?"), (above, color)),
            None => self.all(&sql(""), [above]),
        }
    }

    fn families(&mut self) -> Result<Vec<Self::Family>> {
        let users: Vec<User> =
            self.all(&format!("{USERS} WHERE id <= ? ORDER BY id"), [AUTHORS])?;
        let posts: Vec<Post> = self.among(
            "SELECT id, user_id, title, body FROM posts WHERE user_id IN",
            users.iter().map(|user| user.0).collect(),
        )?;
        let comments: Vec<Comment> = self.among(
            "SELECT id, post_id, text FROM comments WHERE post_id IN",
            posts.iter().map(|post| post.0).collect(),
        )?;
        let posts = group(posts, |post| post.0, comments, |comment| comment.1);
        Ok(group(users, |user| user.0, posts, |(post, _)| post.1))
    }
}

impl Edits for Rusqlite {
    fn edit(&mut self, step: usize, color: &str) -> Result<()> {
        let (mut users, transaction) = (self.read()?, self.0.transaction()?);
        let mut update =
            transaction.prepare_cached("UPDATE users SET hair_color = ? WHERE id = ?")?;
        for user in users.iter_mut().step_by(step) {
            user.2 = Some(color.into());
            update.execute((&user.2, user.0))?;
        }
        drop(update);
        Ok(transaction.commit()?)
    }
}

struct MySql {
    db: mysql::Conn,
    get: mysql::Statement,
}

impl MySql {
    fn open(url: &str) -> Result<Self> {
        // It would otherwise change over to the server's socket file, which no other side does.
        let options = mysql::OptsBuilder::from_opts(mysql::Opts::from_url(url)?);
        let mut db = mysql::Conn::new(options.prefer_socket(false))?;
        Ok(Self { get: db.prep(format!("{USERS} WHERE id = ?"))?, db })
    }

    fn count(&mut self) -> Result<i64> {
        let mut rows = self.db.exec_iter(format!("{USERS} ORDER BY id"), ())?;
        Ok(rows.try_fold(0, |count, row| row.map(|_| count + 1))?)
    }
}

impl Side for MySql {
    users_as_tuples!();

    fn get(&mut self, id: i64) -> Result<User> {
        Ok(self.db.exec_first(&self.get, (id,))?.ok_or("no such user")?)
    }

    fn read(&mut self) -> Result<Vec<User>> {
        Ok(self.db.exec(format!("{USERS} ORDER BY id"), ())?)
    }

    fn insert(&mut self, users: &mut Vec<Self::New>) -> Result<Option<Vec<i64>>> {
        let rows = vec!["(?,?)"; users.len()].join(",");
        let sql = format!("INSERT INTO users (name, hair_color) VALUES {rows} RETURNING id");
        let values = users.drain(..).flat_map(|(name, color)| [name.into(), color.into()]);
        Ok(Some(self.db.exec(sql, values.collect::<Vec<mysql::Value>>())?))
    }
}

struct Postgres {
    db: postgres::Client,
    get: postgres::Statement,
    read: postgres::Statement,
}

impl Postgres {
    fn open(url: &str) -> Result<Self> {
        let mut db = postgres::Client::connect(url, postgres::NoTls)?;
        let get = db.prepare(&format!("{USERS} WHERE id = $1"))?;
        Ok(Self { get, read: db.prepare(&format!("{USERS} ORDER BY id"))?, db })
    }

    fn count(&mut self) -> Result<i64> {
        Ok(self.db.query_raw(&self.read, [0; 0])?.count()? as i64)
    }

    fn user(row: &postgres::Row) -> Result<User> {
        Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))
    }
}

impl Side for Postgres {
    users_as_tuples!();

    fn get(&mut self, id: i64) -> Result<User> {
        Self::user(&self.db.query_one(&self.get, &[&id])?)
    }

    fn read(&mut self) -> Result<Vec<User>> {
        self.db.query(&self.read, &[])?.iter().map(Self::user).collect()
    }

    fn insert(&mut self, users: &mut Vec<Self::New>) -> Result<Option<Vec<i64>>> {
        let mut sql = String::from("INSERT INTO users (name, hair_color) VALUES");
        for nth in 0..users.len() {
            let comma = if nth == 0 { "" } else { "," };
            write!(sql, "{comma}(${},${})", 2 * nth + 1, 2 * nth + 2)?;
        }
        let values: Vec<&(dyn ToSql + Sync)> =
            users.iter().flat_map(|(name, color)| [name as _, color as _]).collect();
        let rows = self.db.query(&(sql + " RETURNING id"), &values)?;
        Ok(Some(rows.iter().map(|row| Ok(row.try_get(0)?)).collect::<Result<_>>()?))
    }
}
