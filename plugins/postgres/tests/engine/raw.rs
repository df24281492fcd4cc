//! Raw SQL, procedures and functions.

use mooring_core::abi::Task;
use mooring_core::request::Direction::{In, InOut, Out};
use mooring_core::request::{Begin, Call, Direction};
use mooring_core::schema::TableName;
use mooring_core::{ErrorKind, Result, Type, Value};

use crate::client::{Client, batch, raw_query, value};

#[test]
fn parameters_take_the_types_that_the_server_infers_or_else_their_own() {
    given!(database, client, "CREATE TABLE t (n int2, d date, v text, a int[], j jsonb)");
    client.session.begin(&Begin::default()).unwrap();
    let row = ["7".into(), "2021-01-31".into(), 5.into(), "{1,2}".into(), "[1]".into()];
    client.raw("INSERT INTO t VALUES ($1, $2, $3, $4, $5)", &row).unwrap();
    assert_eq!(
        client.raw("SELECT n, d, v, j FROM t", &[]).unwrap(),
        "[n,d,v,j]|7,2021-01-31,5,[1]"
    );
    for (sql, values, expected) in [
        ("$1 < $2", [Value::Int(9), 10.into()], "true"),
        ("$1 + $2", [9.into(), 10.into()], "19"),
        ("$1 IS NULL OR n = $2", [Value::Null, Value::Null], "true"),
        ("v = $1 AND n = $2", [5.into(), "7".into()], "true"),
    ] {
        let found = client.raw(&format!("SELECT {sql} AS x FROM t"), &values);
        assert_eq!(found.unwrap(), format!("[x]|{expected}"), "{sql}");
    }
    let noon = value(Type::DateTime, "2021-01-31T12:00:00");
    for (sql, misfit) in
        [("d = $1", noon.to_string().into()), ("d = $1", noon), ("n = $1", 1.5.into())]
    {
        let error = client.raw(&format!("SELECT FROM t WHERE {sql}"), &[misfit]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidValue);
    }
    let error = client.raw("SELECT a FROM t", &[]).unwrap_err();
    assert!(error.kind() == ErrorKind::Unsupported && error.message().contains("\"a\""));
    client.session.commit().unwrap();
    for (sql, count) in
        [("SELECT n FROM t", 0), ("UPDATE t SET n = n", 1), ("DELETE FROM t RETURNING n", 1)]
    {
        let handle = client.session.prepare(Task::QUERY, &raw_query(sql, &[])).unwrap();
        let mut ignore = |_: &mooring_core::Batch| Ok(true);
        assert_eq!(client.session.execute(handle, &batch(&[]), &mut ignore).unwrap(), count);
    }
}

#[test]
fn the_servers_errors_have_portable_kinds() {
    given!(
        database,
        client,
        "CREATE TABLE t (id int PRIMARY KEY CHECK (id > 0), up int REFERENCES t, v text UNIQUE)"
    );
    let long = "SELECT string_agg(md5(n::text), '') FROM generate_series(1, 200) n";
    for (sql, kind) in [
        ("INSERT INTO t VALUES (1), (1)", ErrorKind::UniqueViolation),
        ("INSERT INTO t VALUES (1, 2)", ErrorKind::ForeignKeyViolation),
        ("INSERT INTO t VALUES (NULL)", ErrorKind::NotNullViolation),
        ("INSERT INTO t VALUES (0)", ErrorKind::CheckViolation),
        (&format!("INSERT INTO t VALUES (1, 1, ({long}))"), ErrorKind::InvalidValue),
        ("SELECT missing FROM t", ErrorKind::Mapping),
        ("COPY t FROM STDIN", ErrorKind::Unsupported),
        ("SELECT 1; SELECT 2", ErrorKind::Database),
        ("SELECT pg_terminate_backend(pg_backend_pid())", ErrorKind::ConnectionLost),
    ] {
        assert_eq!(client.raw(sql, &[]).unwrap_err().kind(), kind, "{sql}");
        assert_eq!(client.session.is_usable().unwrap(), kind != ErrorKind::ConnectionLost);
    }
}

const ROUTINES: &str = "
    CREATE PROCEDURE report(n int, OUT one refcursor, INOUT total numeric, OUT two refcursor, OUT label text)
    LANGUAGE plpgsql AS $$ BEGIN
        OPEN one FOR SELECT generate_series(1, n) AS a;
        OPEN two FOR SELECT 'x' AS b, 2 AS c WHERE false;
        total := total * n; label := 'done';
    END $$;
    CREATE PROCEDURE commits(n int DEFAULT 1) LANGUAGE plpgsql AS 'BEGIN COMMIT; END';
    CREATE FUNCTION halves(n int, OUT half int, OUT rest int) RETURN (n / 2, n % 2);
    CREATE FUNCTION upto(n int) RETURNS TABLE (i int) LANGUAGE sql AS 'SELECT generate_series(1, n)';
    CREATE FUNCTION kind(int) RETURNS text RETURN 'number';
    CREATE FUNCTION kind(char) RETURNS text RETURN $1;";

fn call(client: &mut Client, name: &str, arguments: &[(Direction, &str, &str)]) -> Result<String> {
    let types = arguments.iter().map(|(way, ty, _)| (*way, ty.parse().unwrap()));
    let values = arguments.iter().map(|(_, ty, text)| value(ty.parse().unwrap(), text));
    let handle =
        client.session.prepare(Task::CALL, &Call::new(TableName::new(name), types.collect()))?;
    client.execute(handle, &[values.collect()])
}

#[test]
fn procedures_and_functions_give_their_result_sets_and_then_their_outputs() {
    given!(database, client, ROUTINES);
    let (n, out) = ((In, "int64", "3"), (Out, "int32", "NULL"));
    let report = [n, (InOut, "decimal(9,2)", "1.25"), (Out, "text", "NULL")];
    for (name, arguments, expected) in [
        ("report", &report[..], "[a]|1|2|3|[b,c]|[out]|3.75,done"),
        ("commits", &[], ""),
        ("halves", &[n], "[half,rest]|1,1"),
        ("halves", &[n, out, out], "[out]|1,1"),
        ("upto", &[n], "[i]|1|2|3"),
        ("kind", &[n], "[kind]|number"),
        ("kind", &[(In, "text", "whole")], "[kind]|whole"),
    ] {
        assert_eq!(call(&mut client, name, arguments).expect(name), expected);
    }
    assert_eq!(call(&mut client, "absent", &[]).unwrap_err().kind(), ErrorKind::Mapping);
    assert_eq!(call(&mut client, "upto", &[out]).unwrap_err().kind(), ErrorKind::InvalidQuery);
}
