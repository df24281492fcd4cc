//! The catalog and migrations, beside those of the `postgres` plugin itself.

use mooring::prelude::*;
use mooring::{DataLoss, MechanismConfig};

use crate::store::{PostgresStore, config};

tests! { TESTS on PostgresStore:
    the_catalog_gives_the_maps_that_the_plugins_own_driver_does,
    a_migration_happens_whole_or_not_at_all_and_keeps_the_maps_spelling,
}

fn the_catalog_gives_the_maps_that_the_plugins_own_driver_does(store: &PostgresStore) {
    store.sql(
        "CREATE SCHEMA far; CREATE TYPE rig AS ENUM ('a'); CREATE DOMAIN code AS varchar(7) NOT NULL;
         CREATE TABLE far.pier (x int, y bigint, fee money DEFAULT '2', PRIMARY KEY (y, x));
         CREATE TABLE boat (id serial PRIMARY KEY, p int, q bigint, rig rig, code code UNIQUE,
            seen timestamptz DEFAULT now(), twice int GENERATED ALWAYS AS (p * 2) STORED,
            FOREIGN KEY (q, p) REFERENCES far.pier (y, x));
         CREATE INDEX ON boat (q, p); CREATE INDEX ON boat (lower(code), p)",
    );
    let maps = |mechanism| {
        Broker::new(config(mechanism)).unwrap().reverse_maps().unwrap().text().to_owned()
    };
    let lent = maps(store.mechanism());
    assert_eq!(lent, maps(MechanismConfig::new("postgres").option("url", store.database.url())));
    for part in
        [r#"key = ["y", "x"]"#, r#"by = ["q", "p"]"#, "text(7)", "identity", "decimal(19,2)"]
    {
        assert!(lent.contains(part), "{part}: {lent}");
    }
}

fn a_migration_happens_whole_or_not_at_all_and_keeps_the_maps_spelling(store: &PostgresStore) {
    store.table("smallint");
    store.sql("INSERT INTO note VALUES (1, 5), (2, 5)");
    let broker = |more: &str| {
        let maps = format!(
            "[class.Note]\nkey = ['id']\nattributes.id = {{ type = 'int32' }}\n\
             attributes.content = {{ type = 'int64', null = true }}\n\
             attributes.asked = {{ type = 'text', null = true, computed = \"id::text||'?\\\\''; $1'\" }}\n{more}"
        );
        Broker::new(config(store.mechanism()).maps_text(maps)).unwrap()
    };
    broker("unique = [['content']]").migrate_schema(DataLoss::Refuse).unwrap_err();
    assert_eq!(store.sql("SELECT pg_typeof(content), * FROM note WHERE id = 1"), "smallint\t1\t5");

    let broker = broker("");
    assert_eq!(broker.migrate_schema(DataLoss::Refuse).unwrap().len(), 2);
    assert_eq!(store.sql("SELECT asked FROM note WHERE id = 1"), r"1?\'; $1");
    assert!(
        store
            .sql("SELECT col_description('note'::regclass, 3)")
            .starts_with("Mooring wrote: id::text||")
    );
    assert!(broker.diff_schema().unwrap().is_empty());
}
