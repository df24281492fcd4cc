//! Diesel on one connection, with its statement cache and no pool.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::sql_types::Text;
use mooring_bench_work::data::{AUTHORS, Family, Search};
use mooring_bench_work::jobs::{self, Queries, Side};
use mooring_bench_work::{Result, SQLITE_SETTINGS, protocol};

diesel::table!(users { id -> BigInt, name -> Text, hair_color -> Nullable<Text>, });
diesel::table!(posts { id -> BigInt, user_id -> BigInt, title -> Text, body -> Nullable<Text>, });
diesel::table!(comments { id -> BigInt, post_id -> BigInt, text -> Text, });

#[derive(Hash, Identifiable, Queryable)]
struct User {
    id: i64,
    name: String,
    hair_color: Option<String>,
}

#[derive(Insertable)]
#[diesel(table_name = users, treat_none_as_default_value = false)]
struct NewUser {
    name: String,
    hair_color: Option<String>,
}

#[derive(Associations, Hash, Identifiable, Queryable)]
#[diesel(belongs_to(User))]
struct Post {
    id: i64,
    user_id: i64,
    title: String,
    body: Option<String>,
}

#[derive(Associations, Hash, Identifiable, Queryable)]
#[diesel(belongs_to(Post))]
struct Comment {
    id: i64,
    post_id: i64,
    text: String,
}

struct Diesel<C>(C);

macro_rules! side {
    ($connection:ty, |$insert:ident, $db:ident| $run:expr) => {
        impl Side for Diesel<$connection> {
            type User = User;
            type New = NewUser;

            fn key(user: &User) -> i64 {
                user.id
            }

            fn new_user(name: String, hair_color: Option<String>) -> NewUser {
                NewUser { name, hair_color }
            }

            fn get(&mut self, id: i64) -> Result<User> {
                Ok(users::table.find(id).get_result(&mut self.0)?)
            }

            fn read(&mut self) -> Result<Vec<User>> {
                Ok(users::table.order(users::id).load(&mut self.0)?)
            }

            fn insert(&mut self, new: &mut Vec<NewUser>) -> Result<Option<Vec<i64>>> {
                let ($insert, $db) = (diesel::insert_into(users::table).values(&*new), &mut self.0);
                Ok($run)
            }
        }
    };
}

side!(SqliteConnection, |insert, db| insert.execute(db).map(|_| None)?);
side!(MariadbConnection, |insert, db| Some(insert.returning(users::id).get_results(db)?));
side!(PgConnection, |insert, db| Some(insert.returning(users::id).get_results(db)?));

impl Queries for Diesel<SqliteConnection> {
    type Family = Family<User, Post, Comment>;

    fn search(&mut self, search: &Search) -> Result<Vec<User>> {
        let mut query = users::table.filter(users::id.gt(search.above)).into_boxed();
        if let Some(color) = search.color {
            query = query.filter(users::hair_color.eq(color));
        }
        Ok(query.order(users::id).limit(Search::LIMIT).load(&mut self.0)?)
    }

    fn families(&mut self) -> Result<Vec<Self::Family>> {
        let db = &mut self.0;
        let users: Vec<User> =
            users::table.filter(users::id.le(AUTHORS)).order(users::id).load(db)?;
        let posts: Vec<Post> = Post::belonging_to(&users).order(posts::id).load(db)?;
        let comments: Vec<Comment> = Comment::belonging_to(&posts).order(comments::id).load(db)?;
        let comments = comments.grouped_by(&posts);
        let posts = posts.into_iter().zip(comments).grouped_by(&users);
        Ok(users.into_iter().zip(posts).collect())
    }
}

pub(crate) fn serve(engine: &str, location: &str) -> Result<()> {
    let version = diesel::dsl::sql::<Text>(crate::version_sql(engine));
    match engine {
        "sqlite" => {
            let mut side = Diesel(SqliteConnection::establish(location)?);
            side.0.batch_execute(SQLITE_SETTINGS)?;
            let about: String = version.get_result(&mut side.0)?;
            protocol::serve(&about, |job, size| jobs::run_queries(&mut side, job, size))
        }
        "mysql" => {
            let url = location.replacen("mysql:", "mariadb:", 1);
            let mut side = Diesel(MariadbConnection::establish(&url)?);
            let about: String = version.get_result(&mut side.0)?;
            protocol::serve(&about, |job, size| jobs::run(&mut side, job, size))
        }
        _ => {
            let mut side = Diesel(PgConnection::establish(location)?);
            let about: String = version.get_result(&mut side.0)?;
            protocol::serve(&about, |job, size| jobs::run(&mut side, job, size))
        }
    }
}
