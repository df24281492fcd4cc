//! Numbers and times are exact, and what does not fit is refused.

use std::time::{Duration, UNIX_EPOCH};

use mooring::prelude::*;
use mooring::{ErrorKind, Record, Result, Value, count};

use crate::column::{Column, NONE, cell, parsed, rows};
use crate::kit::{Kit, fails};

cases! {
    a_value_that_does_not_fit_is_refused,
    a_filter_value_is_compared_as_it_is,
    criteria_of_one_shape_each_get_their_own_answer,
    sums_are_exact,
    a_sum_of_integers_does_not_wrap,
    aggregates_over_no_values_are_null,
    an_average_is_rounded_half_away_from_zero_to_four_more_places,
    times_are_cut_to_microseconds_in_values_and_filters,
    a_timestamp_is_an_instant,
    a_stored_value_that_does_not_fit_its_field_is_named,
}

fn a_value_that_does_not_fit_is_refused(kit: &Kit) -> Result<()> {
    let misfits: [(&str, &str, Value); 12] = [
        ("money", "decimal(10,2)", "1.005".into()),
        ("large", "decimal(10,2)", 100_000_000.into()),
        ("nan", "float64", f64::NAN.into()),
        ("infinite", "float64", f64::INFINITY.into()),
        ("short", "int16", 32_768.into()),
        ("wide", "int32", (1_i64 << 31).into()),
        ("half", "int64", 1.5.into()),
        ("flag", "bool", 7.into()),
        ("early", "date", "0000-12-31".into()),
        ("leap", "date", "2023-02-29".into()),
        ("late", "datetime", "10000-01-01T00:00:00".into()),
        ("document", "json", "{".into()),
    ];
    let mut maps =
        "[class.Misfit]\ntable = 'mooring_kit_misfit'\nkey = ['id']\nattributes.id.type = 'int32'\n"
            .to_string();
    for (name, ty, _) in &misfits {
        maps += &format!("attributes.{name} = {{ type = '{ty}', null = true }}\n");
    }
    let broker = kit.open_maps(&maps)?;
    for (name, _, value) in misfits {
        let mut record = Record::new("Misfit").with("id", 1).with(name, value);
        let refusal = fails(broker.insert(&mut record), ErrorKind::InvalidValue);
        assert_eq!((refusal.class(), refusal.attribute()), (Some("Misfit"), Some(name)));
    }
    assert_eq!(Record::find("Misfit").count(&broker)?, 0);
    Ok(())
}

fn a_filter_value_is_compared_as_it_is(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "decimal(10,2)", [Some("0.99"), Some("1.99"), None])?;
    let between = mooring::Decimal::new(995, 3);
    assert_eq!(column.passing(cell().gt(between))?, [1]);
    assert_eq!(column.passing(cell().le(between))?, [0]);
    assert_eq!(column.passing(cell().ge(mooring::Decimal::new(991, 3)))?, [1]);
    assert_eq!(column.passing(cell().eq(mooring::Decimal::new(991, 3)))?, NONE);
    assert_eq!(column.passing(cell().is_in(["0.994", "1.990"]))?, [1]);
    assert_eq!(column.passing(cell().lt(i64::MAX))?, [0, 1]);
    let column = Column::of(kit, "int16", [1, 2])?;
    assert_eq!(column.passing(cell().gt(1.5))?, [1]);
    assert_eq!(column.passing(cell().eq(65_537))?, NONE);
    fails(column.passing(cell().eq("one")), ErrorKind::InvalidValue);
    Ok(())
}

fn criteria_of_one_shape_each_get_their_own_answer(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int16", [Some(1), Some(2), Some(3), None])?;
    // First a value that the column cannot hold, then such values after one that it can.
    let bounds = [(1.5, 1), (2.0, 2), (1.0, 1), (2.5, 2), (-1e9, 0), (1e9, 3), (0.0, 0)];
    for (bound, first) in bounds {
        assert_eq!(column.passing(cell().gt(bound))?, [0, 1, 2][first..], "above {bound}");
        assert_eq!(column.passing(cell().le(bound))?, [0, 1, 2][..first], "up to {bound}");
    }
    assert_eq!(column.passing(cell().gt(Value::Null))?, NONE);
    fails(column.passing(cell().gt("one")), ErrorKind::InvalidValue);
    for (low, high, passing) in [(2, 2, &[1][..]), (1, 2, &[0, 1]), (2, 3, &[1, 2]), (3, 1, &[])] {
        assert_eq!(column.passing(cell().between(low, high))?, passing);
    }
    for (limit, offset, page) in [(1, 1, &[1][..]), (2, 2, &[2, 3]), (0, 1, &[]), (2, 0, &[0, 1])] {
        assert_eq!(column.positions(rows().limit(limit).offset(offset))?, page);
    }
    Ok(())
}

fn sums_are_exact(kit: &Kit) -> Result<()> {
    let column =
        Column::of(kit, "decimal(28,2)", ["10.00", "9.50", "-2.00", "123456789012345678.91"])?;
    assert_eq!(column.aggregate(rows(), cell().sum())?, "123456789012345696.41");
    let column = Column::of(kit, "decimal(4,2)", ["99.99", "0.10", "0.20"].repeat(400))?;
    assert_eq!(column.aggregate(rows(), cell().sum())?, "40116.00");
    let column = Column::of(kit, "float64", [0.5, 0.25, 3.0, -0.75])?;
    assert_eq!(column.aggregate(rows(), cell().sum())?.parse(), Ok(3.0));
    assert_eq!(column.aggregate(rows(), cell().avg())?.parse(), Ok(0.75));
    Ok(())
}

fn a_sum_of_integers_does_not_wrap(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int32", [i32::MAX; 2])?;
    assert_eq!(column.aggregate(rows(), cell().sum())?, "4294967294");
    let column = Column::of(kit, "int64", [i64::MAX, i64::MAX, -3])?;
    assert_eq!(column.aggregate(rows(), cell().sum())?, "18446744073709551611");
    Ok(())
}

fn aggregates_over_no_values_are_null(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "decimal(10,2)", [Value::Null])?;
    let nothing = [rows().filter(cell().gt(0)), rows().filter(cell().is_in(NONE))];
    for (criteria, size) in nothing.into_iter().zip(["0", "0"]).chain([(rows(), "1")]) {
        let of = |aggregate: mooring::Selected| column.aggregate(criteria.clone(), aggregate);
        for aggregate in [cell().sum().into(), cell().avg().into(), cell().min().into()] {
            assert_eq!(of(aggregate)?, "NULL");
        }
        assert_eq!((of(cell().count().into())?, of(count().into())?), ("0".into(), size.into()));
    }
    Ok(())
}

fn an_average_is_rounded_half_away_from_zero_to_four_more_places(kit: &Kit) -> Result<()> {
    // One in 32 is 0.03125: a half in the fifth place.
    let column =
        Column::of(kit, "int32", [Some(1), Some(-1), None].into_iter().chain([Some(0); 31]))?;
    assert_eq!(column.aggregate(rows().filter(cell().ne(-1)), cell().avg())?, "0.0313");
    assert_eq!(column.aggregate(rows().filter(cell().ne(1)), cell().avg())?, "-0.0313");
    let column = Column::of(kit, "decimal(10,2)", ["1.00", "0.50", "0.50"])?;
    assert_eq!(column.aggregate(rows(), cell().avg())?, "0.666667");
    Ok(())
}

fn times_are_cut_to_microseconds_in_values_and_filters(kit: &Kit) -> Result<()> {
    let fine = "2031-12-31 23:59:59.9999996";
    let column = Column::of(kit, "datetime", [fine])?;
    assert_eq!(column.values()?, parsed("datetime", &["2031-12-31T23:59:59.999999"])?);
    assert_eq!(column.passing(cell().eq(fine))?, [0]);
    let clock = (UNIX_EPOCH + Duration::from_nanos(999_999_999)).to_value()?;
    let column = Column::of(kit, "timestamp", [clock.clone()])?;
    assert_eq!(column.values()?, parsed("timestamp", &["1970-01-01T00:00:00.999999Z"])?);
    assert_eq!(column.passing(cell().ge(clock))?, [0]);
    Ok(())
}

fn a_timestamp_is_an_instant(kit: &Kit) -> Result<()> {
    let column =
        Column::of(kit, "timestamp", ["2021-06-01T06:00:00Z", "2021-06-01T10:00:00+05:00"])?;
    assert_eq!(column.positions(rows().order_by(cell()))?, [1, 0]);
    assert_eq!(column.passing(cell().eq("2021-05-31T22:00:00-07:00"))?, [1]);
    assert_eq!(column.aggregate(rows(), cell().min())?, "2021-06-01T05:00:00Z");
    Ok(())
}

#[derive(Persistent)]
#[mooring(table = "mooring_kit_gauge")]
struct Gauge {
    #[mooring(key)]
    id: i32,
    level: u8,
}

fn a_stored_value_that_does_not_fit_its_field_is_named(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Gauge>()?;
    broker.insert(&mut Gauge { id: 1, level: 255 })?;
    broker.insert(&mut Record::new("Gauge").with("id", 42).with("level", 256))?;
    let streamed: Result<Vec<_>> = Gauge::find().stream(&broker)?.collect();
    for outcome in [Gauge::find().all(&broker), streamed] {
        let why = fails(outcome, ErrorKind::InvalidData);
        assert_eq!(
            (why.class(), why.attribute(), why.key()),
            (Some("Gauge"), Some("level"), Some("42"))
        );
    }
    assert_eq!(broker.get::<Gauge>(1)?.map(|gauge| gauge.level), Some(255));
    Ok(())
}
