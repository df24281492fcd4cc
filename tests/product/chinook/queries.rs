//! The queries, each beside SQL that gives its answer on the SQLite file without Mooring.

use std::path::Path;

use mooring::prelude::*;
use mooring::{Criteria, DateTime, Decimal, Record, Selected, attribute, count};
use rusqlite::types::Value as Stored;
use rusqlite::{Connection, OpenFlags};

use super::classes::{Album, Artist, CLASSES, Employee, Invoice, Playlist, Track, pascal_case};

fn read(file: &Path, sql: &str) -> Vec<String> {
    let file = Connection::open_with_flags(file, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    let mut statement = file.prepare(sql).unwrap();
    let width = statement.column_count();
    let cell = |stored| match stored {
        Stored::Integer(number) => number.to_string(),
        Stored::Real(money) => format!("{money:.2}"),
        Stored::Text(text) => text,
        _ => "NULL".into(),
    };
    let line = |row: &rusqlite::Row<'_>| {
        Ok((0..width).map(|at| cell(row.get_unwrap(at))).collect::<Vec<_>>().join("|"))
    };
    statement.query_map([], line).unwrap().map(Result::unwrap).collect()
}

fn lines(broker: &Broker, criteria: Criteria<Record>, outputs: Vec<Selected>) -> Vec<String> {
    let line = |row: &Record| {
        row.values().map(|(_, value)| value.to_string()).collect::<Vec<_>>().join("|")
    };
    criteria.select(outputs).all(broker).unwrap().iter().map(line).collect()
}

fn named(paths: &[&str]) -> Vec<Selected> {
    paths.iter().map(|path| attribute(*path).into()).collect()
}

/// The class and key of each row that is not as in the file.
pub(super) fn differing_rows(broker: &Broker, file: &Path) -> Vec<String> {
    let mut differing = Vec::new();
    for (class, attributes) in CLASSES {
        let columns: Vec<_> = attributes.iter().map(|name| pascal_case(name)).collect();
        let columns = columns.join(", ").replace("InvoiceDate", "replace(InvoiceDate, ' ', 'T')");
        let expected = read(file, &format!("SELECT {columns} FROM {class} ORDER BY 1"));
        let found = lines(broker, Record::find(class), named(attributes));
        assert_eq!(found.len(), expected.len(), "{class}");
        let pairs = expected.iter().zip(found).filter(|(expected, found)| *expected != found);
        differing
            .extend(pairs.map(|(row, _)| format!("{class} {}", row.split('|').next().unwrap())));
    }
    differing
}

pub(super) fn check(broker: &Broker, file: &Path) {
    assert_eq!(differing_rows(broker, file), [""; 0]);
    let agree = |found: Vec<String>, sql: &str| assert_eq!(found, read(file, sql), "{sql}");
    macro_rules! both {
        ($class:ident . $key:ident: $typed:expr, $dynamic:expr, $sql:expr) => {
            let (class, key) = (stringify!($class), stringify!($key));
            let sql =
                format!("SELECT {} FROM {class} x WHERE {} ORDER BY 1", pascal_case(key), $sql);
            let objects = $class::find().filter($typed).all(broker).unwrap();
            agree(objects.iter().map(|object| object.$key.to_string()).collect(), &sql);
            agree(lines(broker, Record::find(class).filter($dynamic), named(&[key])), &sql);
        };
    }
    let (name, city) = (|| attribute("name"), || attribute("billing_city"));
    both!(Track.track_id: Track::NAME.like("%é%"), name().like("%é%"), "instr(Name, 'é')");
    both!(Track.track_id: Track::NAME.icontains("É"), name().ilike("%É%"), "Name GLOB '*[éÉ]*'");
    both!(Track.track_id: Track::NAME.contains("\\"), name().contains("\\"), "instr(Name, '\\')");
    both!(Track.track_id: Track::NAME.contains("%"), name().contains("%"), "instr(Name, '%')");
    for text in ["Edinburgh", "Edinburgh ", "edinburgh ", "Sao Paulo", "São Paulo"] {
        both!(Invoice.invoice_id: Invoice::BILLING_CITY.eq(text), city().eq(text), format!("BillingCity = '{text}'"));
    }
    both!(Track.track_id: Track::COMPOSER.ne("U2"), attribute("composer").ne("U2"), "Composer IS NOT 'U2'");
    let between = Decimal::new(995, 3);
    both!(Track.track_id: Track::UNIT_PRICE.gt(between), attribute("unit_price").gt(between), "UnitPrice > 1");
    let day: DateTime = "2021-02-01T00:00:00".parse().unwrap();
    both!(Invoice.invoice_id: Invoice::INVOICE_DATE.le(day), attribute("invoice_date").le(day), "date(InvoiceDate) <= '2021-02-01'");
    both!(Employee.employee_id:
        Employee::MANAGER.then(Employee::LAST_NAME).ne("Adams"),
        attribute("manager.last_name").ne("Adams"),
        "(SELECT LastName FROM Employee WHERE EmployeeId = x.ReportsTo) IS NOT 'Adams'");
    both!(Track.track_id:
        Track::ALBUM.then(Album::ARTIST).then(Artist::NAME).eq("AC/DC"),
        attribute("album.artist.name").eq("AC/DC"),
        "AlbumId IN (SELECT AlbumId FROM Album JOIN Artist USING (ArtistId) WHERE Name = 'AC/DC')");
    both!(Artist.artist_id: !Artist::ALBUMS.exists(), attribute("albums").is_null(), "ArtistId NOT IN (SELECT ArtistId FROM Album)");
    both!(Playlist.playlist_id:
        Playlist::TRACKS.then(Track::NAME).starts_with("Ó"),
        attribute("tracks.name").starts_with("Ó"),
        "PlaylistId IN (SELECT PlaylistId FROM PlaylistTrack JOIN Track USING (TrackId) WHERE Name GLOB 'Ó*')");

    let tracks = || Record::find("Track");
    let by_name = Track::find().order_by(Track::NAME).all(broker).unwrap();
    agree(
        by_name.into_iter().map(|track| track.name).collect(),
        "SELECT Name FROM Track ORDER BY 1",
    );
    agree(
        lines(
            broker,
            tracks().order_by(attribute("composer")).offset(960).limit(40),
            named(&["track_id", "album.title"]),
        ),
        "SELECT TrackId, Title FROM Track JOIN Album USING (AlbumId) ORDER BY Composer, 1 LIMIT 40 OFFSET 960",
    );
    agree(
        lines(broker, tracks().distinct(), named(&["name"])),
        "SELECT DISTINCT Name FROM Track ORDER BY 1",
    );
    let total = || attribute("total");
    agree(
        lines(
            broker,
            Record::find("Invoice").order_by(total().sum().desc()),
            vec![
                attribute("billing_country").into(),
                count().into(),
                total().sum().into(),
                total().avg().into(),
            ],
        ),
        "SELECT BillingCountry, count(*), sum(cents) / 100.0, printf('%.6f', avg(cents) / 100) \
         FROM (SELECT *, round(Total * 100) AS cents FROM Invoice) GROUP BY 1 ORDER BY 3 DESC, 1",
    );
    let sum = Invoice::find().select(Invoice::TOTAL.sum()).one(broker).unwrap();
    assert_eq!(sum.unwrap().to_string(), "2328.60");
    assert_eq!(Track::find().filter(Track::NAME.like("%é%")).count(broker).unwrap(), 35);
}
