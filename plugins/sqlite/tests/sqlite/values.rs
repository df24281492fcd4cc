use mooring_core::ErrorKind;
use mooring_core::abi::Task;
use mooring_core::dialect::{Aggregate, Arithmetic, Comparison, Operand};
use mooring_core::request::Query;
use mooring_core::schema::{Action, Index};

use crate::fixture::{Client, Database, column, table};

/// Another program's table `t` with an index on `v`, whose rows have the keys 1, 2, …
fn legacy(declared: &str, values: &str) -> Database {
    Database::new(&format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v {declared}); CREATE INDEX i ON t (v);
         INSERT INTO t (v) VALUES ({})",
        values.replace(" | ", "), (")
    ))
}

fn own(ty: &str, indexed: bool) -> (Database, Client, Operand) {
    let database = Database::new("");
    let mut client = database.client();
    let mut table = table([column("v", ty)]);
    table.indexes.extend(indexed.then(|| Index::new("i", vec!["v".into()], false)));
    client.alter(&table, Action::CreateTable).unwrap();
    let v = client.v(ty);
    (database, client, v)
}

#[test]
fn other_programs_spellings_compare_by_value_and_through_the_index() {
    let days =
        "'2021-01-01T00:00:00' | '2021-01-01 10:00' | '2021-01-01' | '2020-12-31 23:59:59.5'";
    let instants = "'2021-01-02T01:00+05:00' | '2021-01-01 21:00:00Z' | '2021-01-01 20:00' | NULL";
    let uuids = "'AB000000-0000-0000-0000-000000000001' | 'ac000000000000000000000000000000' \
        | x'ab000000000000000000000000000001' | 'aa000000-0000-0000-0000-000000000000'";
    // In each, rows 1 and 3 hold the value, row 4 a smaller one and row 2 a greater one.
    for (declared, ty, values, value) in [
        ("DATETIME", "datetime", days, "2021-01-01T00:00:00"),
        ("TEXT", "timestamp", instants, "2021-01-01T20:00:00Z"),
        ("REAL", "decimal(10,2)", "0.1 + 0.2 | 10 | 0.3 | -2", "0.30"),
        ("NUMERIC", "decimal(20,2)", "-0.3 | 9 | -0.1 - 0.2 | -10", "-0.30"),
        ("TEXT COLLATE NOCASE", "text", "'Xa' | 'xa' | 'Xa' | 'XA'", "Xa"),
        ("TEXT COLLATE RTRIM", "text", "'x ' | 'x  ' | 'x ' | 'x'", "x "),
        ("INTEGER", "text", "420 | 5 | '420' | 1000", "420"),
        ("", "int32", "7 | '10' | '7' | 2.0", "7"),
        ("GUID", "uuid", uuids, "ab000000-0000-0000-0000-000000000001"),
    ] {
        let database = legacy(declared, values);
        let mut client = database.client();
        let v = client.v(ty);
        assert_eq!(client.equal(&v, value), ("1 3".into(), true), "{ty} in {declared}");
        assert_eq!(client.compare(&v, Comparison::Greater, value).0, "2", "{ty} in {declared}");
        assert_eq!(client.compare(&v, Comparison::GreaterOrEqual, value).0, "1 2 3");
        assert_eq!(client.sorted(&v).0, "4 1 3 2", "{ty} in {declared}");
        let other = Operand::column("u.v", v.column.clone());
        let on = client.dialect().compare(&v, Comparison::Equal, &other).unwrap();
        let join = format!("SELECT u.id FROM t JOIN t AS u ON {on} WHERE t.id = 1 ORDER BY 1");
        assert_eq!(client.select(&join, "int64").unwrap(), "1 3", "{on}");
    }
}

#[test]
fn an_index_on_moorings_own_column_serves_equality_and_order() {
    let uuids = ["b", "c", "a"].map(|digit| format!("{digit}0000000-0000-0000-0000-000000000000"));
    for (ty, values) in [
        ("decimal(15,2)", ["9.50", "9999999999999.99", "-0.07"]),
        ("float64", ["0.1", "1e300", "5e-324"]),
        ("date", ["2021-01-01", "9999-12-31", "0001-01-01"]),
        ("time", ["10:00:00.000001", "23:59:59", "10:00:00"]),
        (
            "timestamp",
            ["2021-01-01T00:00:00.500000Z", "2021-01-01T00:00:01Z", "2021-01-01T00:00:00Z"],
        ),
        ("uuid", uuids.each_ref().map(String::as_str)),
        ("text(5)", ["1e3", "a", "00420"]),
        ("decimal(28,2)", ["9.50", "12345678901234567890123456.78", "-0.07"]),
        ("decimal(28,0)", ["0", "10", "-10"]),
    ] {
        let (_database, mut client, v) = own(ty, true);
        client.insert(&v, &values).unwrap();
        assert_eq!(client.select("SELECT v FROM t ORDER BY id", ty).unwrap(), values.join(" "));
        assert_eq!(client.equal(&v, values[0]), ("1".into(), true), "{ty}");
        assert_eq!(client.sorted(&v), ("3 1 2".into(), !ty.starts_with("decimal(28")), "{ty}");
    }
}

#[test]
fn another_program_reads_and_writes_moorings_tables() {
    let (database, mut client, v) = own("decimal(10,2)", false);
    client.insert(&v, &["0.10", "19.99"]).unwrap();
    assert_eq!(database.ask("SELECT v FROM t WHERE v > 9"), "19.99");
    database.other().execute_batch("UPDATE t SET v = v + 0.2").unwrap();
    assert_eq!(client.equal(&v, "0.30").0, "1");

    let (database, mut client, v) = own("datetime", true);
    client.insert(&v, &["2021-01-31T13:05:00"]).unwrap();
    database
        .other()
        .execute_batch("INSERT INTO t (v) SELECT datetime(v, '+1 day') FROM t")
        .unwrap();
    assert_eq!(client.equal(&v, "2021-02-01T13:05:00").0, "2");
    let misspelled = database.other().execute_batch("UPDATE t SET v = '2021-01-31T13:05:00'");
    assert!(misspelled.unwrap_err().to_string().contains("YYYY-MM-DD HH:MM:SS"));
}

#[test]
fn a_value_that_the_columns_affinity_would_change_is_refused() {
    for (declared, ty, kept, changed) in [
        ("INTEGER", "text", "420", "00420"),
        ("JSON", "json", "[1.0]", "1.0"),
        ("DECIMAL(28,2)", "decimal(28,2)", "123456789012345678.00", "123456789012345678.91"),
        ("REAL", "int64", "5", "9007199254740993"),
    ] {
        let database = legacy(declared, "NULL");
        let mut client = database.client();
        let v = client.v(ty);
        assert_eq!(client.insert(&v, &[changed]).unwrap_err().kind(), ErrorKind::InvalidValue);
        let sql = format!("UPDATE t SET v = {}", client.parameter(&v.column).sql);
        let update = Query::new(sql, vec![v.column.clone()], Vec::new());
        client.run(Task::QUERY, &update, &[kept]).unwrap();
        let refused = client.run(Task::QUERY, &update, &[changed]).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::InvalidValue);
        assert_eq!(client.select("SELECT v FROM t", ty).unwrap(), kept);
        assert_eq!(client.equal(&v, changed).0, "");
    }
}

#[test]
fn sums_do_not_overflow_drift_or_pass_over_garbage() {
    let sum = |declared, ty, values, result| {
        let database = legacy(declared, values);
        let mut client = database.client();
        let sum = client.dialect().aggregate(Aggregate::Sum, &client.v(ty)).unwrap();
        client.select(&format!("SELECT {sum} FROM t"), result).map_err(|error| error.kind())
    };
    let large = "9223372036854775807 | 9223372036854775807 | NULL";
    assert_eq!(sum("INT", "int64", large, "decimal(28,0)").unwrap(), "18446744073709551614");
    let money = "9999999999999.99 | 9999999999999.99 | 0.1 + 0.2";
    assert_eq!(sum("REAL", "decimal(15,2)", money, "decimal(28,2)").unwrap(), "20000000000000.28");
    assert_eq!(sum("REAL", "float64", "1 | 'abc'", "float64"), Err(ErrorKind::InvalidData));
}

#[test]
fn arithmetic_is_exact_or_refused() {
    for (ty, result, start, how, by, expected) in [
        ("int64", "int64", "9223372036854775807", Arithmetic::Add, "1", None),
        ("int16", "int64", "32767", Arithmetic::Add, "1", None),
        ("float64", "float64", "1e300", Arithmetic::Multiply, "1e300", None),
        ("decimal(4,2)", "decimal(28,2)", "99.99", Arithmetic::Add, "0.01", None),
        ("decimal(10,2)", "decimal(28,2)", "100.10", Arithmetic::Subtract, "100.00", Some("0.10")),
        (
            "decimal(28,2)",
            "decimal(28,4)",
            "1e20",
            Arithmetic::Multiply,
            "0.01",
            Some("1000000000000000000.00"),
        ),
    ] {
        let (_database, mut client, v) = own(ty, true);
        client.insert(&v, &[start]).unwrap();
        let (dialect, result) = (client.dialect(), column("", result));
        let sql = dialect.arithmetic(&v, how, &client.parameter(&v.column), result.ty).unwrap();
        let sql = dialect.assign(&v.column, &Operand::column(sql, result)).unwrap();
        let update = Query::new(format!("UPDATE t SET v = {sql}"), vec![v.column], Vec::new());
        let outcome = client.run(Task::QUERY, &update, &[by]);
        let outcome = outcome.and_then(|_| client.select("SELECT v FROM t", ty));
        let outcome = outcome.as_deref().map_err(|error| error.kind());
        assert_eq!(outcome, expected.ok_or(ErrorKind::InvalidValue), "{ty}");
    }
}

#[test]
fn a_utf16_file_sorts_by_code_point() {
    let database = Database::new(
        "PRAGMA encoding = 'UTF-16le'; CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT);
         INSERT INTO t (v) VALUES ('🍎'), ('Ā'), ('\u{ff21}'), ('z')",
    );
    let mut client = database.client();
    let v = client.v("text");
    assert_eq!(client.sorted(&v).0, "4 2 3 1");
    let like = client.dialect().like(&v, "'ā%'", true).unwrap().unwrap();
    assert_eq!(client.select(&format!("SELECT id FROM t WHERE {like}"), "int64").unwrap(), "2");
}

#[test]
fn each_row_gets_its_own_key_though_a_trigger_takes_keys_too() {
    let (database, mut client, v) = own("int64", false);
    let numbers: Vec<_> = (1..=87).map(|n| n.to_string()).collect();
    let values: Vec<_> = numbers.iter().map(String::as_str).collect();
    let stored = "SELECT group_concat(id, ' ' ORDER BY v) FROM t WHERE v > 0";
    assert_eq!(client.insert(&v, &values).unwrap(), database.ask(stored));
    let trigger = "CREATE TRIGGER echo AFTER INSERT ON t BEGIN INSERT INTO t (v) VALUES (0); END";
    database.other().execute_batch(&format!("DELETE FROM t; {trigger}")).unwrap();
    let keys = client.insert(&v, &values).unwrap();
    assert_eq!(keys, database.ask(stored));
    assert!(keys.starts_with("88 90 "), "{keys}");
}

#[test]
fn raw_sql_shows_values_by_their_declared_type_and_garbage_as_it_is() {
    let database = legacy("NUMERIC(10,2)", "1.5 | 'abc'");
    let mut client = database.client();
    assert_eq!(client.raw("SELECT v FROM t ORDER BY id").unwrap(), "1.50 abc");
    assert_eq!(client.raw("SELECT \"w\" FROM t").unwrap_err().kind(), ErrorKind::Mapping);
    assert!(client.raw("DELETE FROM t; SELECT 1").is_err());
    assert_eq!(database.ask("SELECT count(*) FROM t"), "2");
}
