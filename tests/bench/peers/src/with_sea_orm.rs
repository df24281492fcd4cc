//! SeaORM on a pool of one, without its statement log or a ping before each query.

use mooring_bench_work::data::{AUTHORS, Family, Search};
use mooring_bench_work::jobs::{self, Queries, Side, group};
use mooring_bench_work::{Result, SQLITE_SETTINGS, protocol};
use sea_orm::{
    ColumnTrait, ConnectOptions, ConnectionTrait, Database, DatabaseConnection, EntityTrait,
    LoaderTrait, NotSet, QueryFilter, QueryOrder, QuerySelect, QueryTrait, Set, Statement,
};
use tokio::runtime::Runtime;

mod user {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, DeriveEntityModel, Hash, PartialEq)]
    #[sea_orm(table_name = "users")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i64,
        pub name: String,
        pub hair_color: Option<String>,
    }

    #[derive(Clone, Copy, Debug, DeriveRelation, EnumIter)]
    pub enum Relation {
        #[sea_orm(has_many = "super::post::Entity")]
        Posts,
    }

    impl Related<super::post::Entity> for Entity {
        fn to() -> RelationDef {
            Relation::Posts.def()
        }
    }

    impl ActiveModelBehavior for ActiveModel {}
}

mod post {
    use sea_orm::entity::prelude::*;

    use super::user;

    #[derive(Clone, Debug, DeriveEntityModel, Hash, PartialEq)]
    #[sea_orm(table_name = "posts")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i64,
        pub user_id: i64,
        pub title: String,
        pub body: Option<String>,
    }

    #[derive(Clone, Copy, Debug, DeriveRelation, EnumIter)]
    pub enum Relation {
        #[sea_orm(belongs_to = "user::Entity", from = "Column::UserId", to = "user::Column::Id")]
        User,
        #[sea_orm(has_many = "super::comment::Entity")]
        Comments,
    }

    impl Related<user::Entity> for Entity {
        fn to() -> RelationDef {
            Relation::User.def()
        }
    }

    impl Related<super::comment::Entity> for Entity {
        fn to() -> RelationDef {
            Relation::Comments.def()
        }
    }

    impl ActiveModelBehavior for ActiveModel {}
}

mod comment {
    use sea_orm::entity::prelude::*;

    use super::post;

    #[derive(Clone, Debug, DeriveEntityModel, Hash, PartialEq)]
    #[sea_orm(table_name = "comments")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i64,
        pub post_id: i64,
        pub text: String,
    }

    #[derive(Clone, Copy, Debug, DeriveRelation, EnumIter)]
    pub enum Relation {
        #[sea_orm(belongs_to = "post::Entity", from = "Column::PostId", to = "post::Column::Id")]
        Post,
    }

    impl Related<post::Entity> for Entity {
        fn to() -> RelationDef {
            Relation::Post.def()
        }
    }

    impl ActiveModelBehavior for ActiveModel {}
}

struct SeaOrm {
    db: DatabaseConnection,
    runtime: Runtime,
}

impl Side for SeaOrm {
    type User = user::Model;
    type New = user::ActiveModel;

    fn key(user: &user::Model) -> i64 {
        user.id
    }

    fn new_user(name: String, hair_color: Option<String>) -> user::ActiveModel {
        user::ActiveModel { id: NotSet, name: Set(name), hair_color: Set(hair_color) }
    }

    fn get(&mut self, id: i64) -> Result<user::Model> {
        let found = self.runtime.block_on(user::Entity::find_by_id(id).one(&self.db))?;
        Ok(found.ok_or("no such user")?)
    }

    fn read(&mut self) -> Result<Vec<user::Model>> {
        let query = user::Entity::find().order_by_asc(user::Column::Id);
        Ok(self.runtime.block_on(query.all(&self.db))?)
    }

    fn insert(&mut self, new: &mut Vec<user::ActiveModel>) -> Result<Option<Vec<i64>>> {
        let insert = user::Entity::insert_many(new.drain(..));
        Ok(Some(self.runtime.block_on(insert.exec_with_returning_keys(&self.db))?))
    }
}

impl Queries for SeaOrm {
    type Family = Family<user::Model, post::Model, comment::Model>;

    fn search(&mut self, search: &Search) -> Result<Vec<user::Model>> {
        let query = user::Entity::find()
            .filter(user::Column::Id.gt(search.above))
            .apply_if(search.color, |query, color| query.filter(user::Column::HairColor.eq(color)))
            .order_by_asc(user::Column::Id)
            .limit(Search::LIMIT as u64);
        Ok(self.runtime.block_on(query.all(&self.db))?)
    }

    fn families(&mut self) -> Result<Vec<Self::Family>> {
        self.runtime.block_on(async {
            let authors = user::Entity::find().filter(user::Column::Id.lte(AUTHORS));
            let users = authors.order_by_asc(user::Column::Id).all(&self.db).await?;
            let posts = post::Entity::find().order_by_asc(post::Column::Id);
            let posts: Vec<_> =
                users.load_many(posts, &self.db).await?.into_iter().flatten().collect();
            let comments = comment::Entity::find().order_by_asc(comment::Column::Id);
            let comments = posts.load_many(comments, &self.db).await?;
            let posts = posts.into_iter().zip(comments).collect();
            Ok(group(users, |user| user.id, posts, |(post, _)| post.user_id))
        })
    }
}

pub(crate) fn serve(engine: &str, location: &str) -> Result<()> {
    let (runtime, sqlite) = (crate::runtime()?, engine == "sqlite");
    let mut options =
        ConnectOptions::new(if sqlite { format!("sqlite://{location}") } else { location.into() });
    options.max_connections(1).sqlx_logging(false).test_before_acquire(false);
    let db = runtime.block_on(Database::connect(options))?;
    if sqlite {
        runtime.block_on(db.execute_unprepared(SQLITE_SETTINGS))?;
    }
    let version = Statement::from_string(db.get_database_backend(), crate::version_sql(engine));
    let row = runtime.block_on(db.query_one_raw(version))?.ok_or("the engine gave no version")?;
    let (about, mut side) = (row.try_get_by_index::<String>(0)?, SeaOrm { db, runtime });
    protocol::serve(&about, |job, size| jobs::run_queries(&mut side, job, size))
}
