//! The wait after an edit: an incremental debug build of a program with many classes, each of which
//! it gets, searches and inserts.

use std::fs;
use std::process::Command;
use std::time::SystemTime;

use mooring_bench_work::Result;
use mooring_bench_work::protocol::Sample;

use crate::measure::{Contender, Outcome, output};
use crate::stage::{Engine, Stage, root};

const CLASSES: usize = 50;
/// Besides the key, as Rust and as Diesel's SQL types.
const ATTRIBUTES: usize = 19;
const TYPES: [(&str, &str); 4] = [
    ("i64", "BigInt"),
    ("String", "Text"),
    ("Option<String>", "Nullable<Text>"),
    ("f64", "Double"),
];

/// In a class's text, `NAME`, `FIELDS`, `COLUMNS` and `BOUND` are filled in.
struct Program {
    name: &'static str,
    dependency: String,
    class: &'static str,
    open: &'static str,
}

const MOORING: &str = "
use mooring::prelude::*;
#[derive(Persistent)]
pub struct NAME { #[mooring(key)] id: i64, FIELDS }
pub fn run(db: &mut Broker) -> mooring::Result<usize> {
    let one: Option<NAME> = db.get(1)?;
    let mut some = NAME::find().filter(NAME::A0.gt(BOUND)).order_by(NAME::A1).all(db)?;
    db.insert_all(&mut some)?;
    Ok(one.iter().count())
}";

const DIESEL: &str = "
use diesel::prelude::*;
diesel::table!(rows { id -> BigInt, COLUMNS });
#[derive(Insertable, Queryable, Selectable)]
#[diesel(table_name = rows)]
pub struct NAME { id: i64, FIELDS }
pub fn run(db: &mut SqliteConnection) -> QueryResult<usize> {
    let one: Option<NAME> = rows::table.find(1).first(db).optional()?;
    let some: Vec<NAME> = rows::table.filter(rows::a0.gt(BOUND)).order(rows::a1).load(db)?;
    diesel::insert_into(rows::table).values(&some).execute(db)?;
    Ok(one.iter().count())
}";

impl Program {
    fn class(&self, nth: usize, bound: u128) -> String {
        let attributes = || (0..ATTRIBUTES).zip(TYPES.iter().cycle());
        let fields: String = attributes().map(|(at, ty)| format!("a{at}: {}, ", ty.0)).collect();
        let columns: String = attributes().map(|(at, ty)| format!("a{at} -> {}, ", ty.1)).collect();
        (self.class.replace("NAME", &format!("Class{nth}")).replace("FIELDS", &fields))
            .replace("COLUMNS", &columns)
            .replace("BOUND", &format!("{bound}i64"))
    }

    /// Writes the crate. Each sample changes a constant in one query, and builds.
    fn contender(self, stage: &Stage) -> Result<Contender<'static>> {
        let (name, folder) = (self.name, stage.output.join("rebuild").join(self.name));
        fs::create_dir_all(folder.join("src"))?;
        let package = "[package]\nname = \"shop\"\nedition = \"2024\"\n[workspace]\n[dependencies]";
        fs::write(folder.join("Cargo.toml"), format!("{package}\n{}\n", self.dependency))?;
        let (mut modules, mut calls) = (String::new(), String::new());
        for nth in 0..CLASSES {
            fs::write(folder.join(format!("src/class{nth}.rs")), self.class(nth, 0))?;
            modules += &format!("mod class{nth};\n");
            calls += &format!("class{nth}::run(&mut db)?;\n");
        }
        let (open, result) = (self.open, "Result<(), Box<dyn std::error::Error>>");
        let main =
            format!("{modules}fn main() -> {result} {{\nlet mut db = {open}?;\n{calls}Ok(())\n}}");
        fs::write(folder.join("src/main.rs"), main)?;
        Ok(Contender::new(name, "", move || {
            let bound = SystemTime::UNIX_EPOCH.elapsed()?.as_micros();
            fs::write(folder.join("src/class0.rs"), self.class(0, bound))?;
            let mut cargo = Command::new("cargo");
            cargo.args(["build", "--target-dir", "target"]).current_dir(&folder);
            cargo.env("RUSTC_WRAPPER", "").env("CARGO_INCREMENTAL", "1");
            Ok(Sample::of(1, || output(&mut cargo))?.0)
        }))
    }
}

pub(super) fn rebuild(stage: &Stage, _: Engine) -> Result<Outcome> {
    let mooring = Program {
        name: "Mooring",
        dependency: format!("mooring.path = {:?}", root().join("host/mooring")),
        class: MOORING,
        open: "mooring::Broker::open(\"mooring.toml\")",
    };
    let diesel = Program {
        name: "Diesel",
        dependency: r#"diesel = { version = "2.4", features = ["sqlite"] }
libsqlite3-sys = { version = "0.40", features = ["bundled"] }"#
            .into(),
        class: DIESEL,
        open: "<diesel::SqliteConnection as diesel::Connection>::establish(\"shop.db\")",
    };
    let all = vec![mooring.contender(stage)?, diesel.contender(stage)?];
    Ok(stage.compare(1, 3, all)?.within(0.5, "Diesel"))
}
