//! No dialect, on a server that is told to read ANSI SQL.

use mooring::prelude::*;
use mooring::{ErrorKind, MechanismConfig, Record, attribute};

use crate::store::{Store, ansi, config, note, notes};

tests! {
    ansi_sql_stores_and_finds_rows,
    ansi_sql_refuses_what_it_cannot_do_exactly,
    the_drivers_catalog_gives_columns_and_keys,
}

fn mechanism(store: &Store, collation: &str) -> MechanismConfig {
    let session = format!("SET sql_mode = 'ANSI_QUOTES', collation_connection = {collation}");
    ansi(&format!("{}OPTION=2;INITSTMT={session}", store.connection()))
}

fn ansi_sql_stores_and_finds_rows(store: &Store) {
    store.sql("ALTER DATABASE COLLATE utf8mb4_nopad_bin");
    let broker = notes(mechanism(store, "utf8mb4_nopad_bin"), "text(9)");
    broker.create_schema().unwrap();
    broker.insert_all(&mut [note(1, "x"), note(2, "X"), note(3, "🍎")]).unwrap();
    let transaction = broker.begin();
    transaction.update(&mut note(3, "x ")).unwrap();
    transaction.savepoint(|it| it.insert_all(&mut [note(4, "y"), note(1, "y")])).unwrap_err();
    transaction.commit().unwrap();
    assert_eq!(store.sql("SELECT CONCAT(content, '.') FROM note ORDER BY id"), "x.\nX.\nx .");
    let all = || Record::find("Note");
    assert_eq!(all().filter(attribute("content").eq("x")).all(&broker).unwrap(), [note(1, "x")]);
    let page = all().filter(attribute("content").starts_with("x")).offset(1).limit(1);
    assert_eq!(page.all(&broker).unwrap(), [note(3, "x ")]);
}

fn ansi_sql_refuses_what_it_cannot_do_exactly(store: &Store) {
    store.table("VARCHAR(9)");
    store.sql("INSERT INTO note VALUES (1, 'x'), (2, 'X')");
    let loose = mechanism(store, "utf8mb4_general_ci");
    let broker = notes(loose.clone(), "text(9)");
    assert_eq!(broker.get_record("Note", 2).unwrap(), Some(note(2, "X")));
    let equal = Record::find("Note").filter(attribute("content").eq("x"));
    assert_eq!(equal.all(&broker).unwrap_err().kind(), ErrorKind::Unsupported);
    // This driver accepts a time-out and does not keep to it.
    let limited = notes(loose.option("statement_timeout", "5s"), "text(9)");
    assert_eq!(limited.get_record("Note", 2).unwrap_err().kind(), ErrorKind::Unsupported);
}

fn the_drivers_catalog_gives_columns_and_keys(store: &Store) {
    store.sql(
        "CREATE TABLE a_b (x INT, y BIGINT, fee DECIMAL(7,2), PRIMARY KEY (x, y));
         CREATE TABLE axb (id INT PRIMARY KEY, p INT NOT NULL, q BIGINT NOT NULL, word VARCHAR(9),
            CONSTRAINT parent FOREIGN KEY (p, q) REFERENCES a_b (x, y))",
    );
    let broker = Broker::new(config(mechanism(store, "utf8mb4_nopad_bin"))).unwrap();
    let maps = broker.reverse_maps().unwrap().text().to_owned();
    for part in [r#"key = ["x", "y"]"#, "decimal(7,2)", "text(9)", r#"by = ["p", "q"]"#] {
        assert_eq!(maps.matches(part).count(), 1 + usize::from(part.starts_with("by")), "{maps}");
    }
}
