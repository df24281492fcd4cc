//! Every row is a function of its key, so any result can be checked without another database.

/// The users of the tables that are read.
pub const USERS: i64 = 10_000;
/// The first users, who have posts.
pub const AUTHORS: i64 = 1_000;
/// Of each author.
pub const POSTS: i64 = 5;
/// On each post.
pub const COMMENTS: i64 = 2;

/// Key, name and hair color.
pub type User = (i64, String, Option<String>);
/// Key, user, title and body.
pub type Post = (i64, i64, String, Option<String>);
/// Key, post and text.
pub type Comment = (i64, i64, String);
/// A user with posts and their comments.
pub type Family<U, P, C> = (U, Vec<(P, Vec<C>)>);

pub fn user(id: i64) -> User {
    let color = [Some("black"), Some("brown"), None][id as usize % 3];
    (id, format!("User {id}"), color.map(String::from))
}

pub fn family(user_id: i64) -> Family<User, Post, Comment> {
    let below = |parent: i64, count: i64| (parent - 1) * count + 1..=parent * count;
    let post = |id: i64| {
        let body = (id % 2 == 0).then(|| format!("The body of post {id}"));
        let comment = |own| (own, id, format!("Comment {own} on post {id}"));
        let post = (id, user_id, format!("Post {id} by user {user_id}"), body);
        (post, below(id, COMMENTS).map(comment).collect())
    };
    (user(user_id), below(user_id, POSTS).map(post).collect())
}

/// Keys from 1 to `rows`, scattered over the table.
pub fn keys(count: i64, rows: i64) -> impl Iterator<Item = i64> {
    (0..count).map(move |nth| nth * 7919 % rows + 1)
}

/// A search form: users above a key, of a color if one is given, the first few by key.
pub struct Search {
    pub above: i64,
    pub color: Option<&'static str>,
}

impl Search {
    pub const LIMIT: i64 = 5;

    pub fn above(above: i64) -> Self {
        Self { above, color: [Some("black"), Some("brown"), None][above as usize % 3] }
    }

    pub fn answer(&self) -> Vec<User> {
        let passes = |user: &User| self.color.is_none() || user.2.as_deref() == self.color;
        (self.above + 1..=USERS).map(user).filter(passes).take(Self::LIMIT as usize).collect()
    }
}
