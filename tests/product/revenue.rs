//! The revenue example's logic, unchanged, on each back end.

#[path = "../../host/mooring/examples/revenue/model.rs"]
mod model;
#[path = "../../host/mooring/examples/revenue/money.rs"]
mod money;
#[path = "../../host/mooring/examples/revenue/service.rs"]
mod service;

use mooring::{Date, ErrorKind};
use mooring_tests::{Store, on_backends};

use self::model::Terms;
use self::money::Money;
use self::service::Books;

#[test]
fn an_allocation_loses_no_cent_and_each_part_is_within_one_of_its_share() {
    for cents in (-200..200).chain([i64::MIN, i64::MAX]) {
        for weights in [&[1][..], &[1, 1, 1], &[30, 0, 70], &[u16::MAX, 1, 7]] {
            let parts = Money::new(cents, "EUR").allocate(weights).unwrap();
            assert_eq!(parts.iter().map(|part| part.cents).sum::<i64>(), cents);
            let all: i128 = weights.iter().copied().map(i128::from).sum();
            for (part, weight) in parts.iter().zip(weights) {
                let off = i128::from(part.cents) * all - i128::from(cents) * i128::from(*weight);
                assert!(off.abs() < all, "{part} of {cents} by {weights:?}");
            }
        }
    }
    assert!(Money::new(1, "EUR").allocate(&[0]).is_err());
}

fn revenue_is_recognised_to_the_cent(store: &Store) {
    let books = Books::open(store.broker("")).unwrap();
    let day = |month, day| Date::new(2030, month, day).unwrap();
    let (euros, pounds) = (|cents| Money::new(cents, "EUR"), |cents| Money::new(cents, "GBP"));
    books.offer("berth", Terms::Quarterly).unwrap();
    books.offer("refit", Terms::Milestones).unwrap();
    books.sign("refit", pounds(1000), day(1, 1)).unwrap();
    let berth = books.sign("berth", euros(1001), day(1, 1)).unwrap();
    assert_eq!(books.earned_by(day(3, 1)).unwrap(), [euros(250), pounds(300)]);
    assert_eq!(books.earned_by(day(12, 31)).unwrap(), [euros(1001), pounds(1000)]);

    books.reprice(berth, 1201, day(6, 30)).unwrap();
    assert_eq!(books.reprice(berth, 499, day(6, 30)).unwrap_err().kind(), ErrorKind::Validation);
    let expected = [(day(1, 1), 250), (day(4, 2), 250), (day(7, 2), 350), (day(10, 1), 351)];
    assert_eq!(books.schedule(berth).unwrap(), expected.map(|(day, cents)| (day, euros(cents))));
    assert_eq!(books.earned_by(day(12, 31)).unwrap(), [euros(1201), pounds(1000)]);
}

on_backends!(revenue_is_recognised_to_the_cent);
