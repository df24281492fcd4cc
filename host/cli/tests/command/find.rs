//! `mooring find`, and the language of its flags.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::project::{Project, assert_has};
use crate::shop::{database, shop};

const BIG: &str = "9007199254740993";

fn csv(project: &Project, arguments: &[&str]) -> String {
    project.ok(&[&["find", "--format", "csv"], arguments].concat())
}

fn objects(project: &Project, arguments: &[&str]) -> Vec<Value> {
    let lines = project.ok(&[&["find", "--format", "jsonl"], arguments].concat());
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_condition_keeps_the_same_rows_through_both_doors() {
    let project = shop();
    for (condition, expected) in [
        ("id = 9007199254740993", "B"),
        ("id = 9007199254740992", ""),
        ("price > 0.995 and price<=2.5", "2 B"),
        ("price = 0.99000000000000000001", ""),
        ("price = 1e1", "3"),
        ("2 < price and price>-1", "3 B"),
        ("-1 >= price", ""),
        ("name = 00420", "3"),
        ("name = 'it''s 5%'", "B"),
        (r"name like '%\%'", "B"),
        ("name not like 'c%' AND \"order\" <> 7", "2 B"),
        ("order between 5 and 6", "1 2"),
        ("order not between 5 and 6", "3 B"),
        ("id in (1, 3) or id in ()", "1 3"),
        ("id not in [] and id not in (1)", "2 3 B"),
        ("made = null", "3 B"),
        ("made != null", "1 2"),
        ("made is not null and not (made > '2021-01-01')", "1"),
        ("made >= timestamp '2021-06-01 10:00:00.25'", "2"),
        ("tag = x'00FF' and tag = 'AP8='", "1"),
        ("maker.name ilike 'ør%'", "1 2"),
        ("maker.name != 'Hale'", "1 2 B"),
        ("maker is null", "B"),
        ("maker.parts.price < 1", "1 2"),
        ("id = 1 or id = 2 and id = 3", "1"),
        ("false or not true", ""),
    ] {
        for on in ["main", "files"] {
            let rows = csv(&project, &["Part", "--select", "id", "--on", on, "--where", condition]);
            let ids: Vec<_> = rows.lines().skip(1).collect();
            assert_eq!(ids.join(" ").replace(BIG, "B"), expected, "{condition} on {on}");
        }
    }
}

#[test]
fn a_malformed_text_is_marked_at_its_place() {
    let project = shop();
    for (flag, before, after, why) in [
        ("--where", "price > ", "", "expected a value"),
        ("--where", "name = 'é' and ", "and id = 1", "expected a condition"),
        ("--where", "(id = 1 ", "; drop", "expected \")\""),
        ("--where", "name = ", "'open", "unterminated"),
        ("--where", "name = ", "\"cleat\"", "single quotes"),
        ("--where", "made > ", "2021-01-01", "single quotes"),
        ("--where", "id = 1 ", "-- or all", "comments"),
        ("--where", "tag = ", "x'f'", "hexadecimal"),
        ("--where", "", "", "expected a condition"),
        ("--select", "count(", "distinct name)", "distinct rows"),
        ("--order", "id ", "down", "expected a comma"),
        ("--select", "id, ", "summ(price)", "did you mean \"sum\""),
    ] {
        let run = project.run(&["find", "Part", flag, &format!("{before}{after}")]);
        assert_eq!(run.out, "");
        let err = run.failed();
        let mark = format!("\n  {}^\n", " ".repeat(before.chars().count()));
        assert_has(&err, &[flag, why, &mark]);
    }
}

#[test]
fn an_unknown_name_suggests_the_nearest_and_prints_no_header() {
    let project = shop();
    for (arguments, nearest) in [
        (&["Prt"][..], "Part"),
        (&["Part", "--where", "prise > 1"], "price"),
        (&["Part", "--where", "maker.nme = 'x'"], "name"),
        (&["Part", "--order", "prise"], "price"),
        (&["Part", "--select", "sum(prise)"], "price"),
        (&["Part", "--group-by", "ordr"], "order"),
        (&["Part", "--with", "maker.prts"], "parts"),
        (&["Part", "--on", "file"], "files"),
    ] {
        let run = project.run(&[&["find", "--format", "csv"], arguments].concat());
        assert_eq!(run.out, "");
        assert_has(&run.failed(), &[&format!("did you mean \"{nearest}\"?")]);
    }
}

#[test]
fn deep_nesting_is_refused_and_a_long_chain_is_not() {
    let project = shop();
    let count = |condition: &str| project.run(&["find", "Part", "--count", "--where", condition]);
    let nested = |depth| format!("{}id=1{}", "(".repeat(depth), ")".repeat(depth));
    assert_eq!(count(&nested(128)).ok(), "1\n");
    for text in
        [nested(129), nested(50_000), "not ".repeat(30_000), "maker.parts.".repeat(200) + "id=1"]
    {
        let err = count(&text).failed();
        assert!(err.contains("128 deep") && err.len() < 400, "{err}");
    }
    let chain =
        |test: &str| (3..10_003).map(|n| format!("{test}{n}")).collect::<Vec<_>>().join(" or ");
    assert_eq!(count(&chain("id=")).ok(), "1\n");
    assert_eq!(count(&chain("id>")).ok(), "1\n");
}

#[test]
fn rows_come_in_the_order_asked_for_and_then_by_key() {
    let project = shop();
    for on in ["main", "files"] {
        assert_eq!(csv(&project, &["Maker", "--on", on]), "id,name\n1,Ørje\n2,Hale\n");
        let page = ["--order", "order desc", "--offset", "1", "--limit", "2"];
        let rows = csv(
            &project,
            &[&["Part", "--on", on, "--select", "id,maker.name"][..], &page].concat(),
        );
        assert_eq!(rows, "id,maker.name\n1,Ørje\n2,Ørje\n");
    }
}

#[test]
fn aggregates_are_named_as_they_were_typed() {
    let project = shop();
    let select = ["Part", "--select", "order, COUNT( * ),sum(price) as all", "--group-by", "order"];
    assert_eq!(csv(&project, &select), "order,COUNT( * ),all\n1,1,2.50\n5,2,2.98\n7,1,10.00\n");
    let top = csv(&project, &[&select[..], &["--order", "all desc", "--limit", "1"]].concat());
    assert_eq!(top, "order,COUNT( * ),all\n7,1,10.00\n");
    assert_eq!(
        csv(&project, &["Part", "--group-by", "maker.name"]),
        "maker.name,count(*)\n,1\nHale,1\nØrje,2\n"
    );
    assert_eq!(csv(&project, &["Part", "--select", "order", "--distinct", "--count"]), "3\n");
}

#[test]
fn json_lines_spell_each_type_as_documented() {
    assert_eq!(
        shop().ok(&["find", "Part", "--limit", "2", "--format", "jsonl"]),
        r#"{"id":1,"maker_id":1,"name":"cleat","price":"0.99","order":5,"made":"2021-01-01T00:00:00","tag":"AP8="}
{"id":2,"maker_id":1,"name":"=1+1","price":"1.99","order":5,"made":"2021-06-01T10:00:00.250000","tag":null}
"#
    );
}

#[test]
fn associations_nest_in_json_and_become_columns_elsewhere() {
    let project = shop();
    let makers = objects(&project, &["Maker", "--with", "parts.maker"]);
    assert_eq!(makers[1]["parts"][0]["maker"], json!({"id": 2, "name": "Hale"}));
    assert_eq!(makers[0]["parts"].as_array().unwrap().len(), 2);
    let last = ["Part", "--select", "order", "--with", "maker", "--offset", "2"];
    assert_eq!(
        objects(&project, &last),
        [
            json!({"order": 7, "maker": {"id": 2, "name": "Hale"}}),
            json!({"order": 1, "maker": null})
        ]
    );
    assert_eq!(csv(&project, &last), "order,maker.id,maker.name\n7,2,Hale\n1,,\n");
    assert_has(
        &csv(&project, &["Maker", "--with", "parts"]),
        &["id,name,parts\n", r#"2,Hale,"[{""id"":3,"#],
    );
}

#[test]
fn a_subclass_shows_its_class_and_its_own_attributes() {
    let project = shop();
    assert_eq!(csv(&project, &["Craft"]), "$class,id,masts\nCraft,1,\nYacht,2,3\n");
    assert_eq!(
        objects(&project, &["Craft"]),
        [json!({"$class": "Craft", "id": 1}), json!({"$class": "Yacht", "id": 2, "masts": 3})]
    );
    assert_eq!(csv(&project, &["Craft", "--without-subclasses", "--count"]), "1\n");
}

#[test]
fn csv_keeps_a_spreadsheet_from_running_text_unless_it_is_verbatim() {
    let (project, name) = (shop(), ["Part", "--where", "id = 2", "--select", "name"]);
    assert_eq!(csv(&project, &name), "name\n'=1+1\n");
    assert_eq!(csv(&project, &[&name[..], &["--verbatim"]].concat()), "name\n=1+1\n");
}

#[test]
fn a_table_aligns_wide_letters_and_escapes_control_characters() {
    let project = shop();
    let names =
        "insert into maker values (30, '船舶'), (40, char(27) || '[2J' || char(10, 155, 8238))";
    database(&project).execute(names, []).unwrap();
    assert_eq!(
        project.ok(&["find", "Maker", "--select", "name,id", "--where", "id > 1"]),
        r"name                       id
-------------------------  --
Hale                        2
船舶                       30
\u{1b}[2J\n\u{9b}\u{202e}  40
"
    );
}

#[test]
fn explain_shows_the_statement_and_the_plan() {
    let plan = shop().ok(&["find", "Part", "--where", "id = 1", "--explain"]);
    assert_has(&plan, &["SELECT", "INTEGER PRIMARY KEY"]);
}

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let project = shop();
    let fill = "with recursive n(i) as (select 3 union all select i + 1 from n where i < 9000)
        insert into maker select i, printf('%600s', 'x') from n";
    database(&project).execute(fill, []).unwrap();
    for format in ["table", "csv", "jsonl"] {
        let mut command = project.command(&["find", "Maker", "--format", format]);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        let end = child.wait_with_output().unwrap();
        assert_eq!((end.status.code(), end.stderr), (Some(0), Vec::new()), "{format}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_a_failure() {
    let project = shop();
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    let run = crate::project::Run::of(project.command(&["find", "Maker"]).stdout(full));
    assert_has(&run.failed(), &["cannot write the output"]);
}
