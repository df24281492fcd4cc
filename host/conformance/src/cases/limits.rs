//! What is large works, and what is past a limit is refused.

use mooring::{ErrorKind, Filter, Persistence, Record, Result, Value, attribute};

use crate::column::{Column, cell, rows};
use crate::kit::{Kit, fails};

cases! {
    criteria_nest_128_deep_and_no_deeper,
    a_chain_of_10000_equalities_works,
    a_chain_of_10000_ranges_works,
    a_list_of_100000_keys_acts_as_one_statement,
    a_long_list_of_text_is_exact,
    a_large_value_is_kept_and_one_over_64_mib_is_refused,
}

/// Passes 1 and 3, however deep: each level has a test that changes nothing.
fn nested(depth: i32) -> Filter<Record> {
    (0..depth).fold(cell().is_in([1, 3]), |inner, level| match level % 2 {
        0 => inner.or(cell().gt(100 + level)),
        _ => inner.and(cell().gt(-level)),
    })
}

fn criteria_nest_128_deep_and_no_deeper(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int32", 0..5)?;
    assert_eq!(column.positions(rows().filter(nested(128)))?, [1, 3]);
    let page = rows().filter(nested(128)).cursor().page_size(1);
    let second = page.page(&column.broker, page.first(&column.broker)?.next_token())?;
    assert_eq!(second.items(), [crate::column::row(3, 3)]);
    assert_eq!(rows().filter(nested(128)).delete(&column.broker)?, 2);
    let negations = (0..100_000).fold(cell().eq(1), |inner, _| !inner);
    for filter in [nested(129), nested(100_000), negations] {
        fails(rows().filter(filter).delete(&column.broker), ErrorKind::InvalidQuery);
    }
    assert_eq!(column.positions(rows())?, [0, 2, 4]);
    Ok(())
}

/// Checks a filter that passes 0, 3 and 29,997, and not 2 or 30,000.
fn chain(kit: &Kit, link: fn(i32) -> Filter<Record>) -> Result<()> {
    let column =
        Column::of(kit, "int32", [Some(0), Some(2), Some(3), None, Some(29_997), Some(30_000)])?;
    let filter = (1..10_000).fold(link(0), |chain, nth| chain.or(link(3 * nth)));
    assert_eq!(column.passing(filter.clone())?, [0, 2, 4]);
    let matching = rows().filter(filter);
    assert_eq!(column.positions(matching.clone().order_by(cell().desc()).limit(2))?, [4, 2]);
    assert_eq!(matching.delete(&column.broker)?, 3);
    assert_eq!(column.positions(rows())?, [1, 3, 5]);
    Ok(())
}

fn a_chain_of_10000_equalities_works(kit: &Kit) -> Result<()> {
    chain(kit, |value| cell().eq(value))
}

fn a_chain_of_10000_ranges_works(kit: &Kit) -> Result<()> {
    chain(kit, |low| cell().between(low, low + 1))
}

fn a_list_of_100000_keys_acts_as_one_statement(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int32", (0..100).map(|id| id % 10))?;
    // The even keys, far apart in the list.
    let keys = || (0..100_000).map(|nth| if nth % 2000 == 0 { nth / 1000 } else { 100 + nth });
    let even = rows().filter(attribute("id").is_in(keys()));
    let page = even.clone().order_by(cell().desc()).offset(8).limit(4);
    assert_eq!(column.positions(page)?, [88, 98, 6, 16]);
    assert_eq!(column.aggregate(even.clone(), cell().sum())?, "200");
    assert_eq!(rows().filter(attribute("id").not_in(keys())).count(&column.broker)?, 50);
    let fetched = column.broker.get_records("Row", keys())?;
    let found =
        (0..).zip(&fetched).filter_map(|(nth, row)| Some((nth, row.as_ref()?.get("id").ok()?)));
    assert_eq!(Vec::from_iter(found), Vec::from_iter((0..50).map(|nth| (nth * 2000, nth * 2))));
    assert_eq!(even.delete(&column.broker)?, 50);
    Ok(())
}

fn a_long_list_of_text_is_exact(kit: &Kit) -> Result<()> {
    let column = Column::of(
        kit,
        "text(9)",
        [Some("x"), Some("X"), Some("x "), Some("\"\\🍎"), Some("7"), None],
    )?;
    let list = (10..5000).map(|nth| nth.to_string()).chain(["x", "\"\\🍎", "07"].map(String::from));
    assert_eq!(column.passing(cell().is_in(list))?, [0, 3]);
    Ok(())
}

fn a_large_value_is_kept_and_one_over_64_mib_is_refused(kit: &Kit) -> Result<()> {
    const OVER: usize = (64 << 20) + 1;
    let text = (Value::from("é🍎\"\n".repeat(1 << 17)), Value::from("x".repeat(OVER)));
    let bytes = (Value::Bytes([0, 255, 10, 34].repeat(1 << 18)), Value::Bytes(vec![0; OVER]));
    for (ty, (large, too_large)) in [("text", text), ("bytes", bytes)] {
        let column = Column::of(kit, ty, [large.clone()])?;
        fails(column.insert(1, too_large), ErrorKind::InvalidValue);
        assert!(column.values()? == [large], "a {ty} value of 1 MiB came back changed");
    }
    Ok(())
}
