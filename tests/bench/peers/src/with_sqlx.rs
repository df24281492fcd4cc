//! SQLx on one connection, with its statement cache and no pool.

use mooring_bench_work::data::{AUTHORS, Family, Search};
use mooring_bench_work::jobs::{self, Queries, Side, group};
use mooring_bench_work::{Result, SQLITE_SETTINGS, protocol};
use sqlx::{Connection, Database, FromRow, MySql, Postgres, QueryBuilder, Sqlite};
use tokio::runtime::Runtime;

#[derive(FromRow, Hash)]
struct User {
    id: i64,
    name: String,
    hair_color: Option<String>,
}

#[derive(FromRow, Hash)]
struct Post {
    id: i64,
    user_id: i64,
    title: String,
    body: Option<String>,
}

#[derive(FromRow, Hash)]
struct Comment {
    id: i64,
    post_id: i64,
    text: String,
}

struct Sqlx<D: Database> {
    db: D::Connection,
    runtime: Runtime,
}

macro_rules! side {
    ($database:ty, $placeholder:literal) => {
        impl Sqlx<$database> {
            fn open(engine: &str, url: &str) -> Result<(Self, String)> {
                let runtime = crate::runtime()?;
                let mut db = runtime.block_on(<$database as Database>::Connection::connect(url))?;
                let version = sqlx::query_scalar(crate::version_sql(engine)).fetch_one(&mut db);
                let about = runtime.block_on(version)?;
                Ok((Self { db, runtime }, about))
            }
        }

        impl Side for Sqlx<$database> {
            type User = User;
            type New = (String, Option<String>);

            fn key(user: &User) -> i64 {
                user.id
            }

            fn new_user(name: String, hair_color: Option<String>) -> Self::New {
                (name, hair_color)
            }

            fn get(&mut self, id: i64) -> Result<User> {
                let sql =
                    concat!("SELECT id, name, hair_color FROM users WHERE id = ", $placeholder);
                Ok(self.runtime.block_on(sqlx::query_as(sql).bind(id).fetch_one(&mut self.db))?)
            }

            fn read(&mut self) -> Result<Vec<User>> {
                let query = sqlx::query_as("SELECT id, name, hair_color FROM users ORDER BY id");
                Ok(self.runtime.block_on(query.fetch_all(&mut self.db))?)
            }

            fn insert(&mut self, new: &mut Vec<Self::New>) -> Result<Option<Vec<i64>>> {
                let mut sql =
                    QueryBuilder::<$database>::new("INSERT INTO users (name, hair_color) ");
                sql.push_values(&*new, |mut row, (name, color)| {
                    row.push_bind(name).push_bind(color);
                });
                let query = sql.push(" RETURNING id").build_query_scalar();
                Ok(Some(self.runtime.block_on(query.fetch_all(&mut self.db))?))
            }
        }
    };
}

side!(Sqlite, "?");
side!(MySql, "?");
side!(Postgres, "$1");

impl Sqlx<Sqlite> {
    /// Finishes a query that ends in `IN`.
    fn among<T>(&mut self, sql: &'static str, keys: impl Iterator<Item = i64>) -> Result<Vec<T>>
    where
        T: for<'r> FromRow<'r, sqlx::sqlite::SqliteRow> + Send + Unpin,
    {
        let mut sql = QueryBuilder::new(sql);
        let mut list = sql.push(" (").separated(",");
        keys.for_each(|key| _ = list.push_bind(key));
        let query = sql.push(") ORDER BY id").build_query_as();
        Ok(self.runtime.block_on(query.fetch_all(&mut self.db))?)
    }
}

impl Queries for Sqlx<Sqlite> {
    type Family = Family<User, Post, Comment>;

    fn search(&mut self, search: &Search) -> Result<Vec<User>> {
        let mut sql = QueryBuilder::new("SELECT id, name, hair_color FROM users WHERE id > ");
        sql.push_bind(search.above);
        if let Some(color) = search.color {
            sql.push(" AND hair_color = ").push_bind(color);
        }
        let query = sql.push(" ORDER BY id LIMIT ").push_bind(Search::LIMIT).build_query_as();
        Ok(self.runtime.block_on(query.fetch_all(&mut self.db))?)
    }

    fn families(&mut self) -> Result<Vec<Self::Family>> {
        let query =
            sqlx::query_as("SELECT id, name, hair_color FROM users WHERE id <= ? ORDER BY id");
        let users: Vec<User> =
            self.runtime.block_on(query.bind(AUTHORS).fetch_all(&mut self.db))?;
        let posts: Vec<Post> = self.among(
            "SELECT id, user_id, title, body FROM posts WHERE user_id IN",
            users.iter().map(|user| user.id),
        )?;
        let comments: Vec<Comment> = self.among(
            "SELECT id, post_id, text FROM comments WHERE post_id IN",
            posts.iter().map(|post| post.id),
        )?;
        let posts = group(posts, |post| post.id, comments, |comment| comment.post_id);
        Ok(group(users, |user| user.id, posts, |(post, _)| post.user_id))
    }
}

pub(crate) fn serve(engine: &str, location: &str) -> Result<()> {
    match engine {
        "sqlite" => {
            let (mut side, about) = Sqlx::<Sqlite>::open(engine, &format!("sqlite://{location}"))?;
            side.runtime.block_on(sqlx::raw_sql(SQLITE_SETTINGS).execute(&mut side.db))?;
            protocol::serve(&about, |job, size| jobs::run_queries(&mut side, job, size))
        }
        "mysql" => {
            let (mut side, about) = Sqlx::<MySql>::open(engine, location)?;
            protocol::serve(&about, |job, size| jobs::run(&mut side, job, size))
        }
        _ => {
            let (mut side, about) = Sqlx::<Postgres>::open(engine, location)?;
            protocol::serve(&about, |job, size| jobs::run(&mut side, job, size))
        }
    }
}
