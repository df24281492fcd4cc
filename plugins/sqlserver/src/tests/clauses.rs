//! Every clause on each way in which this engine stores a type, against `Value`'s own order.

use std::collections::BTreeMap;

use mooring_core::abi::Task;
use mooring_core::dialect::{Aggregate, Arithmetic, Comparison, Operand};
use mooring_core::request::{Insert, Query};
use mooring_core::schema::{Action, Column, Index, Table};
use mooring_core::text::Pattern;
use mooring_core::{ErrorKind, Type, Value};
use serde_json::json;

use super::database::{Database, batch, column, table};

const TEXTS: &str = "| |x|x |x\t|X|é|É|ς|Σ|🍎|🍐|a_c|abc|5%|d\\e|[ab] x|!";
const MOMENTS: &str =
    "1753-01-01T00:00:00|2021-01-01T00:00:00.003|2021-01-01T00:00:00.007|9999-12-31T23:59:59.997";
const UUIDS: &str = "00000000-0000-0000-0000-0000000000ff|0a000000-0000-0000-0000-000000000001|00010000-0000-0000-0000-000000000002";

/// Checks each clause on column `c` of a table whose rows, by `id`, hold `values`.
fn check(db: &mut Database, table: &Table, stored: &Column, texts: &str) {
    let mut values: Vec<_> = texts.split('|').map(|text| stored.ty.parse(text).unwrap()).collect();
    values.extend([values[0].clone(), Value::Null]);
    let id = column("id int32");
    let rows: Vec<_> =
        (0..).zip(&values).map(|(n, value)| vec![Value::Int(n), value.clone()]).collect();
    let context = format!("{} as {:?}", stored.ty, stored.native);
    db.insert(&Insert::new(table.name.clone(), vec![id.clone(), stored.clone()]), &rows)
        .expect(&context);

    let (d, name) = (db.dialect.clone(), &table.name);
    let c = Operand::column("t.c", stored.clone());
    let parameter = |n| {
        let sql =
            d.parameter(&Operand::parameter(d.placeholder(n).unwrap(), stored.clone())).unwrap();
        Operand::parameter(sql, stored.clone())
    };
    let mut ask = |sql: String, given: &[(Column, Value)], columns: &[Column]| {
        db.query(&sql, given, columns)
            .unwrap_or_else(|why| panic!("{context}: {sql}: {why:?}"))
            .rows
    };
    let read = d.read(&c).unwrap();
    let present = || values.iter().filter(|value| !value.is_null());

    let mut sorted: Vec<_> = values.iter().map(|value| vec![value.clone()]).collect();
    sorted.sort_by(|a, b| b.cmp(a));
    let (order, page) = (d.order(&c, true).unwrap(), d.paging(Some("@P1"), Some("1")).unwrap());
    let sql = format!("SELECT {read} FROM {name} t ORDER BY {order} {page}");
    let limit = (column("n int64"), 99.into());
    assert_eq!(ask(sql, &[limit], std::slice::from_ref(stored)), sorted[1..], "{context}: order");

    let mut counts = BTreeMap::new();
    values.iter().for_each(|value| *counts.entry(value.clone()).or_insert(0) += 1);
    let group = d.group(&c).unwrap();
    let order = d.order(&Operand::column("g.v", stored.clone()), false).unwrap();
    let (select, by, count) = (group.select, group.by.join(", "), d.count_rows().unwrap());
    let sql = format!(
        "SELECT g.v, g.n FROM (SELECT {select} AS v, {count} AS n FROM {name} t GROUP BY {by}) g ORDER BY {order}"
    );
    let expected: Vec<_> =
        counts.iter().map(|(value, n)| vec![value.clone(), Value::Int(*n)]).collect();
    assert_eq!(ask(sql, &[], &[stored.clone(), id.clone()]), expected, "{context}: groups");

    let functions =
        [Aggregate::Min, Aggregate::Max, Aggregate::Count].map(|f| d.aggregate(f, &c).unwrap());
    let sql = format!("SELECT {} FROM {name} t", functions.join(", "));
    let expected = [
        present().min().unwrap().clone(),
        present().max().unwrap().clone(),
        Value::Int(present().count() as i64),
    ];
    assert_eq!(
        ask(sql, &[], &[stored.clone(), stored.clone(), id.clone()]),
        [expected],
        "{context}"
    );

    let equal = d.compare(&c, Comparison::Equal, &Operand::column("u.c", stored.clone())).unwrap();
    let pairs: i64 = counts.iter().filter(|(value, _)| !value.is_null()).map(|(_, n)| n * n).sum();
    let sql = format!("SELECT {count} FROM {name} t JOIN {name} u ON {equal}");
    assert_eq!(ask(sql, &[], std::slice::from_ref(&id)), [[Value::Int(pairs)]], "{context}: join");

    let mut filter = |condition: &str, given: &[(Column, Value)], keep: &dyn Fn(&Value) -> bool| {
        let sql = format!("SELECT id FROM {name} t WHERE {condition} ORDER BY id");
        let kept = rows.iter().filter(|row| !row[1].is_null() && keep(&row[1]));
        let expected: Vec<_> = kept.map(|row| vec![row[0].clone()]).collect();
        let shown: Vec<_> = given.iter().map(|(_, value)| value).collect();
        assert_eq!(
            ask(sql, given, std::slice::from_ref(&id)),
            expected,
            "{context}: {condition} with {shown:?}"
        );
    };
    for value in present() {
        let given = [(stored.clone(), value.clone())];
        let compare = |how| d.compare(&c, how, &parameter(1)).unwrap();
        filter(&compare(Comparison::Equal), &given, &|v| v == value);
        filter(&compare(Comparison::Less), &given, &|v| v < value);
        filter(&compare(Comparison::GreaterOrEqual), &given, &|v| v >= value);
    }
    let some: Vec<_> = present().step_by(2).cloned().collect();
    let given: Vec<_> = some.iter().map(|value| (stored.clone(), value.clone())).collect();
    let items: Vec<_> = (1..=some.len()).map(|n| parameter(n).sql).collect();
    filter(&d.in_list(&c, &items).unwrap(), &given, &|v| some.contains(v));
    let canonical = |value: &Value| match value {
        Value::Bytes(bytes) => bytes.iter().map(|byte| format!("{byte:02x}")).collect(),
        _ => value.to_string(),
    };
    let text = |text: String| [(column("p text"), Value::Text(text))];
    if let Some(packed) = d.in_packed_list(&c, "@P1").unwrap() {
        let list = json!(some.iter().map(canonical).collect::<Vec<_>>());
        filter(&packed, &text(list.to_string()), &|v| some.contains(v));
    }
    let patterns =
        ["x", "x ", "_", "%", "%\\_%", "a_c", "%\\%", "%\\\\%", "%[ab]%", "!", "é", "σ", "🍎", ""];
    for (pattern, fold) in
        patterns.iter().filter(|_| stored.ty.is_text()).flat_map(|p| [(p, false), (p, true)])
    {
        let (like, model) =
            (d.like(&c, "@P1", fold).unwrap().unwrap(), Pattern::new(pattern, fold));
        filter(&like, &text(d.pattern(pattern, fold).unwrap()), &|v| model.matches(&v.to_string()));
    }
}

#[test]
fn each_clause_keeps_the_rules_on_the_columns_that_mooring_makes() {
    let Some(mut db) = Database::open() else { return };
    for (ty, values) in [
        ("text(6)", TEXTS),
        ("text", "x|x |🍎|É"),
        ("json", "{}|{} |[\"🍎\"]"),
        ("bool", "true|false"),
        ("int16", "-32768|0|32767"),
        ("int64", "9223372036854775807|-9223372036854775808"),
        ("float64", "0.1|-1e300|1.5e-7"),
        ("decimal(28,25)", "0.0000000000000000000000001|-999.9999999999999999999999999|0"),
        ("bytes", "AQ==||AQA=|/w==|AA=="),
        ("date", "0001-01-01|9999-12-31"),
        ("time", "00:00:00|23:59:59.999999"),
        ("datetime", "0001-01-01T00:00:00|9999-12-31T23:59:59.999999|1969-12-31T23:59:59.000001"),
        ("timestamp", "0001-01-01T00:00:00Z|9999-12-31T23:59:59.999999Z|2021-01-01T10:00:00+05:00"),
        ("uuid", UUIDS),
    ] {
        let wanted = table(db.name("Own"), &["id int32", &format!("c {ty}?")]);
        let made = db.change(&wanted, Action::CreateTable);
        assert_eq!(made.columns[1].ty.to_string(), ty);
        check(&mut db, &made, &made.columns[1], values);
    }
}

#[test]
fn each_clause_keeps_the_rules_on_legacy_columns() {
    let Some(mut db) = Database::open() else { return };
    for (native, ty, values) in [
        ("nvarchar(20) COLLATE SQL_Latin1_General_CP1_CI_AS", "text(20)", TEXTS),
        ("varchar(20)", "text(20)", "x|x |X|é|É|"),
        ("char(5)", "text(5)", "x|X|x\t|"),
        ("nchar(5)", "text(5)", "x|X|Σ"),
        ("text", "text", "x|x |X"),
        ("ntext", "text", "x|x |🍎"),
        ("binary(2)", "bytes", "AQA=|AAE="),
        ("image", "bytes", "AQ==|AQA="),
        ("int", "text", "10|9|-1"),
        ("tinyint", "bool", "true|false"),
        ("tinyint", "int16", "0|255"),
        ("real", "float64", "0.5|-2.25"),
        ("float", "decimal(10,2)", "0.10|-2.25"),
        ("money", "decimal(19,4)", "922337203685477.5807|-0.0001"),
        ("datetime", "datetime", MOMENTS),
        ("datetime", "timestamp", MOMENTS),
        ("datetime2", "datetime", MOMENTS),
        ("datetime2", "timestamp", MOMENTS),
        ("datetime", "date", "2021-01-01|1999-12-31"),
        ("smalldatetime", "datetime", "2021-01-01T10:01:00|1900-01-01T00:00:00"),
        ("char(36)", "uuid", UUIDS),
        ("binary(16)", "uuid", UUIDS),
        ("varchar(20)", "int32", "10|9|-1"),
    ] {
        let table = db.legacy(&format!("id int PRIMARY KEY, c {native} NULL"));
        let mut stored = table.columns[1].clone();
        stored.stored_as = Some(std::mem::replace(&mut stored.ty, ty.parse().unwrap()));
        check(&mut db, &table, &stored, values);
    }
}

#[test]
fn sums_and_arithmetic_are_exact_or_fail() {
    let Some(mut db) = Database::open() else { return };
    let wanted = table(db.name("Sums"), &["id int16", "n int64", "d decimal(28,4)"]);
    let made = db.change(&wanted, Action::CreateTable);
    let (d, name) = (db.dialect.clone(), &made.name);
    db.raw(&format!(
        "INSERT INTO {name} VALUES (30000, {0}, 1.0001), (30001, {0}, 1.0001)",
        i64::MAX
    ));
    let [id, n, decimal] =
        [0, 1, 2].map(|at| Operand::column(&made.columns[at].name, made.columns[at].clone()));
    let mut select =
        |sql: String, ty: &str| db.query(&format!("SELECT {sql} FROM {name}"), &[], &[column(ty)]);

    let sum = select(d.aggregate(Aggregate::Sum, &n).unwrap(), "s decimal(28,0)");
    assert_eq!(sum.unwrap().lines(), ["18446744073709551614"]);
    let square =
        d.arithmetic(&decimal, Arithmetic::Multiply, &decimal, Type::Decimal(28, 8)).unwrap();
    assert_eq!(select(square, "s decimal(28,8)").unwrap().lines(), ["1.00020001"; 2]);
    let over = d.arithmetic(&n, Arithmetic::Add, &id, Type::Int64).unwrap();
    assert_eq!(select(over, "s int64").unwrap_err().kind(), ErrorKind::InvalidValue);
    let double = Operand::column(
        d.arithmetic(&id, Arithmetic::Add, &id, Type::Int64).unwrap(),
        column("s int64"),
    );
    let narrowed = select(d.assign(&id.column, &double).unwrap(), "s int64");
    assert_eq!(narrowed.unwrap_err().kind(), ErrorKind::InvalidValue);
}

#[test]
fn an_exact_equality_uses_the_index() {
    let Some(mut db) = Database::open() else { return };
    let mut own = table(db.name("Indexed"), &["id int32", "c text(20)?"]);
    own.indexes.push(Index::new("by_c", vec!["c".into()], true));
    let own = db.change(&own, Action::CreateTable);
    let legacy = ["varchar", "nvarchar"]
        .map(|ty| db.legacy(&format!("id int PRIMARY KEY, c {ty}(20) UNIQUE")));
    for table in legacy.iter().chain([&own]) {
        let rows: Vec<_> = (0..1000).map(|n| vec![Value::Int(n), format!("v{n}").into()]).collect();
        db.insert(&Insert::new(table.name.clone(), table.columns.clone()), &rows).unwrap();
        let c = &table.columns[1];
        let (left, right) = (Operand::column("c", c.clone()), Operand::parameter("@P1", c.clone()));
        let equal = db.dialect.compare(&left, Comparison::Equal, &right).unwrap();
        let query = Query::new(
            format!("SELECT id FROM {} WHERE {equal}", table.name),
            vec![c.clone()],
            vec![],
        );
        let plan = db
            .run(Task::EXPLAIN, &json!(query), &batch(1, &[vec!["v7".into()]]))
            .unwrap()
            .lines()
            .join("\n");
        assert!(plan.contains(if db.babelfish { "Index Cond" } else { "Index Seek" }), "{plan}");
    }
}
