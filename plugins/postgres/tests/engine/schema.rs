//! The catalog, and changes to the schema.

use mooring_core::dialect::Operand;
use mooring_core::schema::{
    Action, Change, Column, ColumnDefault, ForeignKey, Index, Table, TableName,
};
use mooring_core::{ErrorKind, Result, Type};

use crate::client::Client;

fn column(name: &str, ty: &str, default: Option<ColumnDefault>) -> Column {
    let mut column = Column::new(name, ty.parse().unwrap());
    (column.nullable, column.default) = (true, default);
    column
}

fn alter(
    client: &mut Client,
    table: &Table,
    actions: impl IntoIterator<Item = Action>,
) -> Result<()> {
    let changes: Vec<_> = actions.into_iter().map(|a| Change::new(table.clone(), a)).collect();
    client.session.alter(&changes)
}

#[test]
fn a_table_that_mooring_made_reads_back_as_it_was_asked_for() {
    given!(database, client, "");
    let name = TableName::in_schema(Some("other \"place\"".into()), "user");
    let mut table = Table::new(name.clone(), vec![Column::new("id", Type::Int64)]);
    table.columns[0].identity = true;
    for (ty, text) in [
        ("bool", "true"),
        ("int16", "-5"),
        ("int32", "5"),
        ("int64", "-9223372036854775808"),
        ("float64", "1e300"),
        ("decimal(10,2)", "1.50"),
        ("text", "it's '::text \\ é"),
        ("text(9)", ""),
        ("bytes", "AFz/"),
        ("date", "0001-01-01"),
        ("time", "23:59:59.999999"),
        ("datetime", "2021-01-31T13:05:00"),
        ("timestamp", "2021-01-31T13:05:00Z"),
        ("uuid", "0a000000-0000-0000-0000-000000000001"),
        ("json", "{\"b\":  1}"),
    ] {
        table.columns.push(column(ty, ty, Some(ColumnDefault::Value(text.into()))));
    }
    for ty in ["date", "time", "datetime", "timestamp"] {
        table.columns.push(column(&format!("now {ty}"), ty, Some(ColumnDefault::Now)));
    }
    table.columns.push(column("sql", "text", Some(ColumnDefault::Sql("upper('x')".into()))));
    let mut computed = Column::new("twice", Type::Int64);
    computed.computed = Some("int32*2".into());
    table.columns.push(computed);
    table.primary_key = vec!["id".into()];
    table.indexes = vec![Index::new("by", vec!["json".into(), "text".into()], true)];
    table.foreign_keys =
        vec![ForeignKey::new("up", vec!["int64".into()], name.clone(), vec!["id".into()])];
    alter(&mut client, &table, [Action::CreateTable]).unwrap();
    let mut read = client.session.describe(&name).unwrap().unwrap();
    read.columns.iter_mut().for_each(|column| (column.native, column.collation) = (None, None));
    assert_eq!(read, table);
    assert_eq!(client.session.tables().unwrap(), [name]);
}

#[test]
fn moorings_indexes_serve_its_order_in_both_directions() {
    given!(database, client, "");
    let mut table = Table::new(TableName::new("t"), vec![column("v", "text(9)", None)]);
    table.indexes = vec![Index::new("by_v", vec!["v".into()], false)];
    alter(&mut client, &table, [Action::CreateTable]).unwrap();
    let v = Operand::column("v", client.table("t").columns.remove(0));
    for descending in [false, true] {
        let order = client.dialect.order(&v, descending).unwrap();
        let plan = database
            .sql(&format!("SET enable_sort = off; EXPLAIN SELECT v FROM t ORDER BY {order}"));
        assert!(!plan.contains("Sort"), "{plan}");
    }
}

#[test]
fn changes_keep_the_values_and_happen_all_or_not_at_all() {
    given!(
        database,
        client,
        "CREATE SCHEMA old;
         CREATE TABLE old.u (id serial, a varchar(3) DEFAULT '1' UNIQUE, b numeric, c int, gone int);
         INSERT INTO old.u (a, b, c) VALUES ('12', 1.25, 1); CREATE INDEX by_c ON old.u (c)"
    );
    let old = TableName::in_schema(Some("old".into()), "u");
    let mut table = client.session.describe(&old).unwrap().unwrap();
    (table.name, table.primary_key) = (TableName::new("t"), vec!["id".into()]);
    let retype = |at: usize, ty: &str| {
        let mut to = Column::new(&table.columns[at].name, ty.parse().unwrap());
        to.default = table.columns[at].default.clone();
        Action::AlterColumn(table.columns[at].clone(), to)
    };
    let key = ForeignKey::new("up", vec!["d".into()], table.name.clone(), vec!["id".into()]);
    let actions = |scale: &str| {
        [
            Action::RenameTable(old.clone()),
            Action::DropIndex(table.indexes[0].clone()),
            Action::DropIndex(table.indexes[1].clone()),
            Action::DropColumn("gone".into()),
            Action::RenameColumn("c".into(), "d".into()),
            Action::AddColumn(column("e", "bool", Some(ColumnDefault::Value("true".into())))),
            Action::AddPrimaryKey,
            Action::AddForeignKey(key.clone()),
            Action::DropForeignKey(key.clone()),
            retype(0, "int64"),
            retype(1, "int32"),
            retype(2, scale),
        ]
    };
    let rounding = alter(&mut client, &table, actions("decimal(9,1)")).unwrap_err();
    assert_eq!(rounding.kind(), ErrorKind::InvalidValue, "{rounding}");
    assert_eq!(database.sql("SELECT * FROM old.u"), "1\t12\t1.25\t1\tNULL");
    alter(&mut client, &table, actions("decimal(9,3)")).unwrap();
    database.sql(
        "SELECT setval(pg_get_serial_sequence('t', 'id'), 3e9::int8); INSERT INTO t (b) VALUES (0)",
    );
    assert_eq!(
        database.sql("SELECT * FROM t"),
        "1\t12\t1.250\t1\tt\n3000000001\t1\t0.000\tNULL\tt"
    );
    assert_eq!(client.table("t").indexes, []);
    alter(&mut client, &table, [Action::DropTable]).unwrap();
    assert_eq!(client.session.describe(&table.name).unwrap(), None);
}

#[test]
fn legacy_types_map_to_the_nearest_portable_one() {
    given!(
        database,
        client,
        "CREATE TYPE mood AS ENUM ('sad');
         CREATE DOMAIN code AS varchar(4) NOT NULL DEFAULT 'x'; CREATE DOMAIN zip AS code;
         CREATE TABLE t (a smallserial, b numeric, c money, d mood, e zip, f jsonb, g real,
             h char(2), i timestamp(3), j numeric(40,2), k int[], l point);
         INSERT INTO t (b) VALUES (0.000000000001), ('NaN');
         CREATE UNIQUE INDEX ON t (a) WHERE a > 0; CREATE INDEX ON t (lower(h));
         CREATE MATERIALIZED VIEW v AS SELECT a FROM t"
    );
    let table = client.session.infer(&TableName::new("t")).unwrap().unwrap();
    let name = |c: &Column| if c.unsupported { "?".into() } else { c.ty.to_string() };
    assert_eq!(
        table.columns.iter().map(name).collect::<Vec<String>>().join(" "),
        "int16 decimal(28,12) decimal(19,2) text text(4) json float64 text(2) datetime decimal(28,2) ? ?"
    );
    assert!(table.columns[0].identity && !table.columns[4].nullable && table.indexes.is_empty());
    assert_eq!(table.columns[4].default, Some(ColumnDefault::Value("x".into())));
    assert!(client.table("v").view);
}

#[test]
fn chinooks_own_schema_is_described_whole() {
    let Some(data) = mooring_test_servers::datasets() else { return };
    given!(database, client, "");
    database.script(&data.join("chinook/Chinook_PostgreSql.sql"), "chinook");
    let names = client.session.tables().unwrap();
    let tables: Vec<_> = names.iter().map(|name| client.table(&name.name)).collect();
    let count = |of: fn(&Table) -> usize| tables.iter().map(of).sum::<usize>();
    assert_eq!(
        (tables.len(), count(|t| t.foreign_keys.len()), count(|t| t.primary_key.len())),
        (11, 11, 12)
    );
    assert_eq!(count(|t| t.columns.iter().filter(|c| !c.unsupported).count()), 64);
    assert_eq!(client.raw("SELECT sum(total) FROM invoice", &[]).unwrap(), "[sum]|2328.60");
}
