//! The dates and times of `chrono` and `jiff` as fields.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use jiff::civil;
use mooring::ErrorKind;
use mooring::prelude::*;
use mooring_tests::{Store, on_backends};

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(class = "Moment")]
struct ByChrono {
    #[mooring(key)]
    id: i32,
    date: NaiveDate,
    time: NaiveTime,
    local: NaiveDateTime,
    instant: DateTime<Utc>,
    zoned: DateTime<FixedOffset>,
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(class = "Moment")]
struct ByJiff {
    #[mooring(key)]
    id: i32,
    date: civil::Date,
    time: civil::Time,
    local: civil::DateTime,
    instant: jiff::Timestamp,
    zoned: jiff::Timestamp,
}

macro_rules! moment {
    ($class:ident, $id:expr, $date:expr, $time:expr) => {
        $class {
            id: $id,
            date: $date.parse().unwrap(),
            time: $time.parse().unwrap(),
            local: format!("{}T{}", $date, $time).parse().unwrap(),
            instant: format!("{}T{}Z", $date, $time).parse().unwrap(),
            zoned: format!("{}T{}-05:30", $date, $time).parse().unwrap(),
        }
    };
}

fn what_one_calendar_crate_writes_the_other_reads_cut_to_microseconds(store: &Store) {
    let broker = store.broker("");
    broker.register::<ByChrono>().unwrap().create_schema().unwrap();
    let moments = [
        (1, "0001-01-01", "00:00:00", "00:00:00"),
        (2, "1969-12-31", "23:59:59.9999996", "23:59:59.999999"),
        (3, "2031-12-31", "23:59:59.9999996", "23:59:59.999999"),
    ];
    for (id, date, time, cut) in moments {
        let (mut chrono, mut jiff) =
            (moment!(ByChrono, id, date, time), moment!(ByJiff, -id, date, time));
        broker.insert(&mut chrono).unwrap();
        broker.insert(&mut jiff).unwrap();
        assert_eq!(broker.get(id).unwrap(), Some(moment!(ByJiff, id, date, cut)));
        assert_eq!(broker.get(-id).unwrap(), Some(moment!(ByChrono, -id, date, cut)));
        let same = ByChrono::LOCAL.eq(chrono.local) & ByChrono::ZONED.eq(chrono.zoned);
        assert_eq!(ByChrono::find().filter(same).count(&broker).unwrap(), 2);
        let same = ByJiff::TIME.eq(jiff.time) & ByJiff::INSTANT.eq(jiff.instant);
        assert_eq!(ByJiff::find().filter(same).count(&broker).unwrap(), 2);
    }
}

fn a_year_outside_the_calendar_or_a_leap_second_is_refused(store: &Store) {
    let broker = store.broker("");
    broker.register::<ByChrono>().unwrap().create_schema().unwrap();
    for (outcome, attribute) in [
        (broker.insert(&mut moment!(ByChrono, 1, "0000-12-31", "12:00:00")), "date"),
        (broker.insert(&mut moment!(ByJiff, 1, "0000-12-31", "12:00:00")), "date"),
        (broker.insert(&mut moment!(ByChrono, 1, "2016-12-31", "23:59:60")), "time"),
        (broker.insert(&mut moment!(ByChrono, 1, "9999-12-31", "23:00:00")), "zoned"),
    ] {
        let why = outcome.unwrap_err();
        assert_eq!((why.kind(), why.attribute()), (ErrorKind::InvalidValue, Some(attribute)));
    }
}

// The conformance kit shows that every back end keeps the values that these become.
on_backends!([Sqlite, Csv]
    what_one_calendar_crate_writes_the_other_reads_cut_to_microseconds,
    a_year_outside_the_calendar_or_a_leap_second_is_refused,
);
