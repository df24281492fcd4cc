//! `copy`, `verify` and `load`.

use std::io::Write;
use std::process::Stdio;

use crate::project::{Project, assert_has};

const CONFIG: &str = r#"
default = "a"
maps = "maps.toml"
mechanism.a = { plugin = "sqlite", path = "a.db" }
mechanism.b = { plugin = "sqlite", path = "b.db" }
"#;

const MAPS: &str = r#"
[class.Item]
key = ["id"]
[class.Item.attributes]
id = { type = "int64" }
name = { type = "text" }
price = { type = "decimal(6,2)", null = true }
"#;

fn project() -> Project {
    let project = Project::new();
    project.write("mooring.toml", CONFIG).write("maps.toml", MAPS);
    let table =
        "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT NOT NULL, price NUMERIC(6,2))";
    open(&project, "a.db").execute_batch(table).unwrap();
    project
}

fn open(project: &Project, file: &str) -> rusqlite::Connection {
    rusqlite::Connection::open(project.path(file)).unwrap()
}

fn ask(project: &Project, file: &str, sql: &str) -> rusqlite::Result<String> {
    open(project, file).query_row(sql, [], |row| row.get(0))
}

#[test]
fn verify_prints_a_line_for_each_difference_and_exits_with_one() {
    let project = project();
    project.write("in.csv", "id,name,price\n1,Tea,2.5\n2,Jam,\n").ok(&["load", "Item", "in.csv"]);
    assert_has(&project.run(&["copy", "a", "b"]).err, &["copied 2 rows"]);
    assert_eq!(project.ok(&["verify", "a", "b", "--format", "jsonl"]), "");
    assert_has(&project.fails(&["copy", "a", "b"]), &["already has rows", "--resume"]);

    let damage = "UPDATE item SET price = 3 WHERE id = 1; DELETE FROM item WHERE id = 2";
    open(&project, "b.db").execute_batch(damage).unwrap();
    let run = project.run(&["verify", "a", "b", "--format", "jsonl"]);
    let lines: Vec<serde_json::Value> = run.out.lines().map(|line| line.parse().unwrap()).collect();
    let expected = serde_json::json!([
        {"class": "Item", "key": [1], "attribute": "price", "left": "2.50", "right": "3.00"},
        {"class": "Item", "key": [2], "attribute": null, "left": {"id": 2, "name": "Jam", "price": null}, "right": null},
    ]);
    assert_eq!((run.status, lines.into()), (1, expected));
}

#[test]
fn a_killed_copy_goes_on_where_it_stopped() {
    let project = project();
    let fill = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 40000)
                INSERT INTO item SELECT i, printf('%01000d', i), i % 100 FROM n";
    open(&project, "a.db").execute_batch(fill).unwrap();
    // Row 20,000 holds the copy up for ever, so the kill lands in the middle of a transaction.
    let trap = "PRAGMA journal_mode = WAL;
        CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT NOT NULL, price NUMERIC(6,2));
        CREATE TRIGGER hold AFTER INSERT ON item WHEN new.id = 20000 BEGIN
            SELECT count(*) FROM (WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT i FROM n);
        END";
    open(&project, "b.db").execute_batch(trap).unwrap();
    let mut copy = project.command(&["copy", "a", "b"]).spawn().unwrap();
    while ask(&project, "b.db", "SELECT name FROM item WHERE id = 10000").is_err() {
        assert_eq!(copy.try_wait().unwrap(), None);
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    copy.kill().and_then(|()| copy.wait()).unwrap();
    open(&project, "b.db").execute_batch("DROP TRIGGER hold").unwrap();

    let price =
        |price| open(&project, "a.db").execute("UPDATE item SET price = ? WHERE id = 7", [price]);
    price(8).unwrap();
    assert_has(&project.fails(&["copy", "a", "b", "--resume"]), &["Item", "has changed"]);
    price(7).unwrap();
    assert_has(&project.run(&["copy", "a", "b", "--resume"]).err, &["copied", "already there"]);
    let right =
        "SELECT count(*) || '' FROM item WHERE name = printf('%01000d', id) AND price = id % 100";
    assert_eq!(ask(&project, "b.db", right).unwrap(), "40000");
}

#[test]
fn load_takes_a_pipe_its_flags_and_sets_rejects_aside() {
    let project = project();
    let mut load = project.command(&["load", "Item", "-", "--format", "csv", "--verbatim"]);
    let mut load = load.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    load.stdin.take().unwrap().write_all(b"id,name\n1,'=Tea\n").unwrap();
    assert!(load.wait().unwrap().success());

    project.write("in.csv", "id;name;price\n2;'=Jam;1,500\n1;Again;\n");
    assert_has(&project.fails(&["load", "Item", "in.csv"]), &["in.csv:2", "--decimal-mark"]);
    assert_eq!(project.run(&["load", "Item", "in.csv", "--decimal-mark", "x"]).status, 2);
    assert_has(
        &project.fails(&["load", "Item", "in.csv", "--rejects", "./in.csv"]),
        &["is loaded"],
    );
    let run =
        project.run(&["load", "Item", "in.csv", "--decimal-mark", "comma", "--rejects", "bad.csv"]);
    assert_has(&run.err, &["in.csv:3: Item.id", "inserted 1 row, 1 rejected"]);
    assert_eq!(
        std::fs::read_to_string(project.path("bad.csv")).unwrap(),
        "id;name;price\n1;Again;\n"
    );
    let all = "SELECT group_concat(name || ' ' || ifnull(price, '-')) FROM item";
    assert_eq!(ask(&project, "a.db", all).unwrap(), "'=Tea -,=Jam 1.5");
}
