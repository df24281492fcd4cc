//! NULL, comparisons, lists and order.

use mooring::{ErrorKind, Filter, Persistence, Result, Value, attribute};

use crate::column::{Column, NONE, cell, row, rows};
use crate::kit::{Kit, fails};

cases! {
    logic_has_two_values,
    each_comparison_keeps_its_bounds,
    a_list_may_be_empty_or_hold_null,
    null_sorts_first_ascending_and_last_descending,
    the_key_breaks_ties_and_orders_pages,
    a_unique_key_admits_many_nulls,
}

fn logic_has_two_values(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "text(5)", [Some("red"), Some("blue"), None])?;
    for (filter, expected) in [
        (cell().ne("red"), &[1, 2][..]),
        (!cell().gt("c"), &[1, 2]),
        (cell().lt("z"), &[0, 1]),
        (cell().like("%"), &[0, 1]),
        (cell().not_like("r%"), &[1, 2]),
        (cell().eq(Value::Null), &[2]),
        (cell().ne(Value::Null), &[0, 1]),
        (cell().gt(Value::Null), &[]),
        (cell().is_not_null(), &[0, 1]),
        (!(cell().eq("red") | cell().lt("c")), &[2]),
        (!(cell().ne("red") & !cell().lt("c")), &[0, 1]),
        (cell().ne("red") & cell().ne("blue") & cell().ne("green"), &[2]),
        (Filter::all([]), &[0, 1, 2]),
        (Filter::any([]), &[]),
    ] {
        assert_eq!(column.passing(filter.clone())?, expected, "{filter:?}");
    }
    Ok(())
}

fn each_comparison_keeps_its_bounds(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int32", [Some(1), Some(2), Some(3), Some(4), None])?;
    for (filter, expected) in [
        (cell().lt(2), &[0][..]),
        (cell().le(2), &[0, 1]),
        (cell().gt(3), &[3]),
        (cell().ge(3), &[2, 3]),
        (cell().between(2, 3), &[1, 2]),
        (cell().between(3, 2), &[]),
        (cell().not_between(2, 3), &[0, 3, 4]),
        (cell().eq(1) | cell().gt(2) & cell().lt(4), &[0, 2]),
        ((cell().eq(1) | cell().gt(2)) & cell().ne(1), &[2, 3]),
    ] {
        assert_eq!(column.passing(filter.clone())?, expected, "{filter:?}");
    }
    assert_eq!(column.positions(rows().filter(cell().gt(1)).filter(cell().lt(3)))?, [1]);
    Ok(())
}

fn a_list_may_be_empty_or_hold_null(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int32", [Some(5), None, Some(2)])?;
    assert_eq!(column.passing(cell().is_in(NONE))?, NONE);
    assert_eq!(column.passing(cell().not_in(NONE))?, [0, 1, 2]);
    assert_eq!(column.passing(cell().is_in([2, 2, 9]))?, [2]);
    assert_eq!(column.passing(cell().not_in([2]))?, [0, 1]);
    assert_eq!(column.passing(cell().is_in([Some(5), None]))?, [0, 1]);
    assert_eq!(column.passing(cell().not_in([Some(5), None]))?, [2]);
    assert_eq!(rows().filter(cell().is_in(NONE)).delete(&column.broker)?, 0);
    assert_eq!(rows().count(&column.broker)?, 3);
    Ok(())
}

fn null_sorts_first_ascending_and_last_descending(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int32", [Some(5), None, Some(2)])?;
    assert_eq!(column.positions(rows().order_by(cell().asc()))?, [1, 2, 0]);
    assert_eq!(column.positions(rows().order_by(cell().desc()))?, [0, 2, 1]);
    Ok(())
}

fn the_key_breaks_ties_and_orders_pages(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "int32", NONE)?;
    for id in [3, 0, 4, 2, 1] {
        column.insert(id, 7)?;
    }
    for criteria in [rows(), rows().order_by(cell()), rows().order_by(cell().desc())] {
        for (offset, expected) in [(0, &[0, 1][..]), (2, &[2, 3]), (4, &[4]), (6, &[])] {
            let page = criteria.clone().offset(offset).limit(2);
            assert_eq!(page.count(&column.broker)?, expected.len() as u64);
            assert_eq!(page.exists(&column.broker)?, !expected.is_empty());
            assert_eq!(column.positions(page)?, expected, "from {offset}");
        }
    }
    assert_eq!(column.positions(rows().offset(3))?, [3, 4]);
    assert_eq!(column.positions(rows().limit(0))?, NONE);
    assert_eq!(column.positions(rows().offset(4).limit(u64::MAX))?, [4]);
    assert_eq!(column.positions(rows().offset(u64::MAX).limit(u64::MAX))?, NONE);
    let twice = rows().order_by(cell()).order_by(cell().desc()).order_by(attribute("id").desc());
    assert_eq!(column.positions(twice)?, [4, 3, 2, 1, 0]);
    Ok(())
}

fn a_unique_key_admits_many_nulls(kit: &Kit) -> Result<()> {
    let column = Column::with(kit, "int32", "unique = [['cell']]", [None, None, Some(4)])?;
    fails(column.insert(3, 4), ErrorKind::UniqueViolation);
    fails(column.broker.update(&mut row(0, 4)), ErrorKind::UniqueViolation);
    fails(
        rows().filter(cell().is_null()).update(&column.broker, [cell().set(5)]),
        ErrorKind::UniqueViolation,
    );
    column.insert(3, Value::Null)?;
    assert_eq!(column.passing(cell().is_null())?, [0, 1, 3]);
    Ok(())
}
