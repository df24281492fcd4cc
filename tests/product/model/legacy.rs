//! The model's tables as another program would have made them, in collations that break the rules.

use mooring::{Broker, Sql};

/// A column, and its type on SQLite, MariaDB, PostgreSQL and SQL Server.
#[rustfmt::skip]
const COLUMNS: [(&str, [&str; 4]); 18] = [
    ("code", ["TEXT COLLATE NOCASE", "VARCHAR(8) COLLATE utf8mb4_general_ci", "VARCHAR(8) COLLATE loose", "NVARCHAR(8) COLLATE SQL_Latin1_General_CP1_CI_AS"]),
    ("flag", ["INTEGER", "BIT(1)", "BOOLEAN", "BIT"]),
    ("small", ["INTEGER", "SMALLINT", "INTEGER", "SMALLINT"]),
    ("qty", ["INT NOT NULL"; 4]),
    ("big", ["BIGINT"; 4]),
    ("ratio", ["DOUBLE", "DOUBLE", "DOUBLE PRECISION", "FLOAT"]),
    ("price", ["REAL", "DECIMAL(12,2)", "NUMERIC", "MONEY"]),
    ("wide", ["TEXT", "DECIMAL(30,4)", "NUMERIC(22,4)", "NUMERIC(22,4)"]),
    ("name", ["TEXT COLLATE NOCASE", "VARCHAR(20) COLLATE utf8mb4_unicode_ci", "VARCHAR(20) COLLATE loose", "NVARCHAR(40) COLLATE SQL_Latin1_General_CP1_CI_AI"]),
    ("note", ["TEXT COLLATE RTRIM", "TEXT COLLATE utf8mb4_bin", "TEXT COLLATE \"en-x-icu\"", "NVARCHAR(MAX) COLLATE SQL_Latin1_General_CP1_CI_AS"]),
    ("western", ["VARCHAR(20)", "VARCHAR(20) CHARACTER SET latin1", "VARCHAR(20) COLLATE \"sv-x-icu\"", "VARCHAR(20) COLLATE SQL_Latin1_General_CP1_CI_AS"]),
    ("raw", ["BLOB", "VARBINARY(8)", "BYTEA", "VARBINARY(8)"]),
    ("born", ["DATE"; 4]),
    ("opens", ["TIME", "TIME(6)", "TIME", "TIME(6)"]),
    ("seen", ["DATETIME", "DATETIME(6)", "TIMESTAMP", "DATETIME2(6)"]),
    ("sent", ["TEXT", "DATETIME(6)", "TIMESTAMPTZ", "DATETIMEOFFSET(6)"]),
    ("token", ["TEXT", "BINARY(16)", "UUID", "UNIQUEIDENTIFIER"]),
    ("doc", ["TEXT", "TEXT", "JSON", "NVARCHAR(MAX)"]),
];

pub(super) fn create(broker: &Broker, plugin: &str) {
    let engines = ["sqlite", "mysql", "postgres", "sqlserver"];
    let engine = engines.iter().position(|name| *name == plugin).unwrap();
    let [code, rest @ ..] = COLUMNS.map(|(name, types)| format!("{name} {}", types[engine]));
    let rest = rest.join(", ");
    let collation = "CREATE COLLATION loose \
                     (provider = icu, locale = 'und-u-ks-level1', deterministic = false)";
    let tables = [
        format!("CREATE TABLE item (id BIGINT PRIMARY KEY, parent_id BIGINT, {code}, {rest})"),
        format!("CREATE TABLE team ({code} NOT NULL, {rest})"),
        format!("CREATE TABLE tag (id BIGINT PRIMARY KEY, {rest})"),
        "CREATE TABLE item_tag (item_id BIGINT NOT NULL, tag_id BIGINT NOT NULL)".into(),
        "CREATE INDEX team_code ON team (code)".into(),
    ];
    let indexes = ["code", "name", "western", "price", "seen", "token"]
        .map(|column| format!("CREATE INDEX item_{column} ON item ({column})"));
    let first = (plugin == "postgres").then(|| collation.to_string());
    for statement in first.into_iter().chain(tables).chain(indexes) {
        Sql::new(statement).execute(broker).unwrap();
    }
}

/// Spells some of a SQLite file's values in other ways, without changing what they mean.
pub(super) fn respell(broker: &Broker) {
    for change in [
        "seen = replace(seen, ' ', 'T'), token = upper(token) WHERE id % 3 = 0",
        "seen = substr(seen, 1, 10) WHERE id % 3 = 1 AND seen LIKE '% 00:00:00'",
        "seen = seen || '.000' WHERE id % 3 = 2 AND length(seen) = 19",
        "born = born || ' 00:00:00' WHERE id % 2 = 0 AND length(born) = 10",
        "opens = substr(opens, 1, 5) WHERE id % 2 = 0 AND opens LIKE '__:__:00'",
        "sent = strftime('%Y-%m-%dT%H:%M:%S+05:00', sent, '+5 hours') \
         WHERE id % 2 = 0 AND length(sent) = 19 AND sent BETWEEN '1900' AND '3000'",
        "price = round(price, 2) + 0.1 + 0.2 - 0.3 WHERE id % 2 = 0 AND price BETWEEN 0.1 AND 10",
        "wide = rtrim(rtrim(wide, '0'), '.') WHERE id % 2 = 0 AND wide LIKE '%.%'",
    ] {
        Sql::new(format!("UPDATE item SET {change}")).execute(broker).unwrap();
    }
}
