//! Pages by keyset.

use mooring::prelude::*;
use mooring::{Cursor, ErrorKind, Result, Storable};

use crate::column::{Column, NONE, cell, row, rows};
use crate::fleet::{Port, Ship, fleet};
use crate::kit::{Kit, fails};

cases! {
    a_cursor_pages_both_ways_through_nulls_and_ties,
    a_cursor_gives_proxies_records_and_associations,
    a_page_stays_put_when_rows_come_and_go,
    a_cursor_over_nothing_has_one_empty_page,
    a_damaged_or_foreign_token_is_refused,
}

/// Checks the pages from the first on, back again from there, and from the last.
fn walk<T: Storable, I>(
    broker: &Broker,
    cursor: Cursor<T, I>,
    key: impl Fn(&I) -> Result<i32>,
    expected: &[i32],
    size: usize,
) -> Result<()> {
    let cursor = cursor.page_size(size as u64);
    let follow = |mut page: mooring::Page<I>, forward: bool| -> Result<_> {
        let mut pages = Vec::new();
        loop {
            pages.push(page.items().iter().map(&key).collect::<Result<Vec<_>>>()?);
            assert!(pages.len() <= expected.len(), "the pages do not end: {pages:?}");
            match if forward { page.next_token() } else { page.previous_token() } {
                Some(token) => page = cursor.page(broker, Some(token))?,
                None => return Ok((pages, page)),
            }
        }
    };
    let (forward, end) = follow(cursor.first(broker)?, true)?;
    assert_eq!(forward, Vec::from_iter(expected.chunks(size)), "forward");
    assert_eq!(follow(end, false)?.0, Vec::from_iter(expected.chunks(size).rev()), "and back");
    let from_end = follow(cursor.last(broker)?, false)?.0;
    assert_eq!(from_end, Vec::from_iter(expected.rchunks(size)), "from the end");
    Ok(())
}

fn a_cursor_pages_both_ways_through_nulls_and_ties(kit: &Kit) -> Result<()> {
    let (broker, all) = (fleet(kit)?, Ship::find);
    for (criteria, expected) in [
        (all(), &[1, 2, 3, 4, 5, 6][..]),
        (all().order_by(Ship::FLAG), &[4, 6, 2, 5, 1, 3]),
        (all().order_by(Ship::FLAG.desc()), &[1, 3, 2, 5, 4, 6]),
        (all().order_by(Ship::CREW.desc()).order_by(Ship::FLAG), &[2, 5, 1, 3, 4, 6]),
        (
            all().order_by(Ship::PORT.then(Port::NAME)).order_by(Ship::FEE.desc()),
            &[6, 4, 3, 1, 5, 2],
        ),
        (all().filter(Ship::CREW.eq(4) | Ship::ID.eq(6)).order_by(Ship::ID.desc()), &[6, 5, 3, 1]),
    ] {
        for size in [1, 4, 6] {
            walk(&broker, criteria.clone().cursor(), |ship| Ok(ship.id), expected, size)?;
        }
    }
    Ok(())
}

fn a_cursor_gives_proxies_records_and_associations(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let (by_fee, expected) = (|| Ship::find().order_by(Ship::FEE), [6, 3, 4, 2, 5, 1]);
    walk(&broker, by_fee().cursor().proxies(), |proxy| proxy.get(Ship::ID), &expected, 4)?;
    walk(&broker, by_fee().cursor().records(), |record| record.get("id"), &expected, 4)?;
    let port = |ship: &Ship| Ok(ship.port.get()?.map_or(0, |port| port.id));
    walk(&broker, by_fee().with(Ship::PORT).cursor(), port, &[0, 2, 2, 1, 1, 1], 4)
}

fn a_page_stays_put_when_rows_come_and_go(kit: &Kit) -> Result<()> {
    let Column { broker } = Column::of(kit, "int32", [10, 20, 30, 40])?;
    let cursor = || rows().order_by(cell()).cursor().page_size(2);
    let first = cursor().first(&broker)?;
    broker.delete_all(first.items())?;
    broker.insert_all(&mut [row(4, 5), row(5, 25)])?;
    let second = cursor().page(&broker, first.next_token())?;
    assert_eq!(second.items(), [row(5, 25), row(2, 30)]);
    broker.delete(&row(3, 40))?;
    let past_the_end = cursor().page(&broker, second.next_token())?;
    assert_eq!((past_the_end.items(), past_the_end.next_token()), (&[][..], None));
    assert_eq!(cursor().page(&broker, past_the_end.previous_token())?.items(), second.items());
    Ok(())
}

fn a_cursor_over_nothing_has_one_empty_page(kit: &Kit) -> Result<()> {
    let Column { broker } = Column::of(kit, "int32", NONE)?;
    let cursor = rows().cursor().page_size(u64::MAX);
    for page in [cursor.first(&broker)?, cursor.last(&broker)?] {
        assert_eq!((page.items().len(), page.next_token(), page.previous_token()), (0, None, None));
    }
    Ok(())
}

fn a_damaged_or_foreign_token_is_refused(kit: &Kit) -> Result<()> {
    let broker = fleet(kit)?;
    let crewed = |crew| Ship::find().filter(Ship::CREW.gt(crew));
    let cursor = crewed(1).order_by(Ship::NAME).cursor().page_size(2);
    let token = cursor.first(&broker)?.next_token().unwrap_or_default().to_string();
    assert!(token.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)), "{token}");
    assert_eq!(cursor.page(&broker, Some(&token))?.items()[0].name, "Loon");
    let mut damaged = vec![format!("{token}A"), "é = 1".into()];
    for at in 0..token.len() {
        let other = if token[at..].starts_with('A') { 'z' } else { 'A' };
        damaged
            .extend([token[..at].into(), format!("{}{other}{}", &token[..at], &token[at + 1..])]);
    }
    for damaged in damaged {
        fails(cursor.page(&broker, Some(&damaged)), ErrorKind::InvalidQuery);
    }
    for other in [crewed(2).order_by(Ship::NAME), crewed(1).order_by(Ship::NAME.desc()), crewed(1)]
    {
        fails(other.cursor().page(&broker, Some(&token)), ErrorKind::InvalidQuery);
    }
    fails(
        Port::find().order_by(Port::NAME).cursor().page(&broker, Some(&token)),
        ErrorKind::InvalidQuery,
    );
    fails(Ship::find().limit(3).cursor().first(&broker), ErrorKind::InvalidQuery);
    Ok(())
}
