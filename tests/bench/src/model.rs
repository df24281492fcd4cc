//! The classes. Mooring makes the tables, and every side works on those.

use std::hash::{Hash, Hasher};
use std::io::{BufWriter, Write};
use std::path::Path;

use mooring::Decimal;
use mooring::prelude::*;
use mooring_bench_work::{Result, data, ensure};

#[derive(Persistent)]
#[mooring(table = "users")]
pub(crate) struct User {
    #[mooring(key, generator = "identity")]
    pub(crate) id: i64,
    pub(crate) name: String,
    pub(crate) hair_color: Option<String>,
    #[mooring(by = user_id)]
    pub(crate) posts: Many<Post>,
}

#[derive(Persistent)]
#[mooring(table = "posts")]
pub(crate) struct Post {
    #[mooring(key)]
    pub(crate) id: i64,
    #[mooring(index)]
    pub(crate) user_id: i64,
    pub(crate) title: String,
    pub(crate) body: Option<String>,
    #[mooring(by = post_id)]
    pub(crate) comments: Many<Comment>,
}

#[derive(Persistent, Hash)]
#[mooring(table = "comments")]
pub(crate) struct Comment {
    #[mooring(key)]
    pub(crate) id: i64,
    #[mooring(index)]
    pub(crate) post_id: i64,
    pub(crate) text: String,
}

impl From<data::User> for User {
    fn from((id, name, hair_color): data::User) -> Self {
        Self { id, name, hair_color, posts: Many::default() }
    }
}

// As the tuples of `data`: the children count if they are loaded.
impl Hash for User {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.id, &self.name, &self.hair_color).hash(state);
        self.posts.get().iter().for_each(|posts| posts.hash(state));
    }
}

impl Hash for Post {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.id, self.user_id, &self.title, &self.body).hash(state);
        self.comments.get().iter().for_each(|comments| comments.hash(state));
    }
}

#[derive(Persistent, PartialEq)]
pub(crate) struct Invoice {
    #[mooring(key, generator = "identity")]
    pub(crate) id: i64,
    #[mooring(len = 20)]
    pub(crate) number: String,
    #[mooring(dependent)]
    pub(crate) lines: Many<Line>,
}

#[derive(Persistent, PartialEq)]
pub(crate) struct Line {
    #[mooring(key, generator = "identity")]
    pub(crate) id: i64,
    pub(crate) invoice_id: i64,
    #[mooring(decimal(10, 2))]
    pub(crate) price: Decimal,
}

/// For pages over an index, whose order is not the key's.
#[derive(Persistent)]
pub(crate) struct Entry {
    #[mooring(key)]
    pub(crate) id: i64,
    #[mooring(len = 20, index)]
    pub(crate) title: String,
}

impl Entry {
    pub(crate) const PAGE: i64 = 20;
    pub(crate) const ROWS: i64 = 10_000 * Self::PAGE;

    pub(crate) fn title(place: i64) -> String {
        format!("Entry {place:06}")
    }
}

/// For the large tables.
#[derive(Persistent, serde::Deserialize)]
pub(crate) struct Person {
    #[mooring(key)]
    pub(crate) id: i64,
    #[mooring(len = 40)]
    name: String,
    #[mooring(len = 60)]
    email: String,
    age: i64,
    score: f64,
}

impl Person {
    /// The same class without its struct, as the `mooring` command would have it.
    pub(crate) const MAPS: &str = r#"version = 1
[class.Person]
key = ["id"]
[class.Person.attributes]
id = { type = "int64" }
name = { type = "text(40)" }
email = { type = "text(60)" }
age = { type = "int64" }
score = { type = "float64" }
"#;

    pub(crate) fn new(id: i64) -> Self {
        let (name, email) = (format!("Person {id}"), format!("person{id}@example.com"));
        Self { id, name, email, age: id % 90, score: (id % 1000) as f64 + 0.5 }
    }

    pub(crate) fn write_csv(file: &Path, rows: i64) -> Result<()> {
        let mut out = BufWriter::new(std::fs::File::create(file)?);
        writeln!(out, "id,name,email,age,score")?;
        for Self { id, name, email, age, score } in (1..=rows).map(Self::new) {
            writeln!(out, "{id},{name},{email},{age},{score}")?;
        }
        Ok(out.flush()?)
    }
}

/// A checksum of people in any order, cheap enough to be taken inside the time of a scan.
#[derive(Default, PartialEq)]
pub(crate) struct Tally(u64);

impl Tally {
    pub(crate) fn add(&mut self, person: &Person) {
        let bytes = |text: &str| text.bytes().map(u64::from).sum::<u64>();
        let text = bytes(&person.name) << 20 ^ bytes(&person.email) << 8;
        let row = text ^ person.age as u64 ^ person.score.to_bits();
        self.0 = self.0.wrapping_add(row.wrapping_mul(2 * person.id as u64 + 1));
    }

    pub(crate) fn check(&self, ids: impl Iterator<Item = i64>) -> Result<()> {
        let mut expected = Self::default();
        ids.for_each(|id| expected.add(&Person::new(id)));
        ensure(*self == expected, "the people are not what the data says")
    }
}
