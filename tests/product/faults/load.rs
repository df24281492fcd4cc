//! Tellers that keep working while a test breaks things.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use mooring::{Broker, ErrorKind};
use mooring_tests::bank::{Books, Lock, Receipt, Tally, Teller};

use super::eventually;

/// Few, so that an outage shows as errors.
const RETRIES: u32 = 4;

pub(super) struct Load {
    receipts: Mutex<Vec<Receipt>>,
    tellers: usize,
    over: AtomicBool,
}

/// Stops the tellers, also if the test fails.
struct Closing<'a>(&'a Load);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.over.store(true, Ordering::Relaxed);
    }
}

impl Load {
    /// Runs `script` while each broker has that many `threads` making transfers.
    pub(super) fn during(
        brokers: &[Broker],
        threads: usize,
        lock: Lock,
        script: impl FnOnce(&Self),
    ) -> Vec<Receipt> {
        let tellers = brokers.len() * threads;
        let load = Self { receipts: Mutex::default(), tellers, over: false.into() };
        // A teller that gives up keeps the offline lock that it has.
        let retries = if lock == Lock::Offline { 500 } else { RETRIES };
        thread::scope(|scope| {
            let _closing = Closing(&load);
            for (number, broker) in brokers.iter().cycle().take(tellers).enumerate() {
                let (load, mut teller) =
                    (&load, Teller::new(broker, &number.to_string(), lock, retries));
                scope.spawn(move || {
                    while !load.over.load(Ordering::Relaxed) {
                        let receipt = teller.transfer();
                        load.receipts.lock().unwrap().push(receipt);
                    }
                });
            }
            script(&load);
        });
        load.receipts.into_inner().unwrap()
    }

    /// Waits until every teller has got `count` more receipts of the `wanted` sort.
    #[track_caller]
    pub(super) fn await_each(&self, count: usize, wanted: impl Fn(&Receipt) -> bool) {
        let (mut seen, mut got) = (self.receipts.lock().unwrap().len(), HashMap::new());
        eventually("every teller had the receipts", || {
            let receipts = self.receipts.lock().unwrap();
            for receipt in receipts[seen..].iter().filter(|receipt| wanted(receipt)) {
                *got.entry(receipt.teller.clone()).or_insert(0) += 1;
            }
            seen = receipts.len();
            got.values().filter(|got| **got >= count).count() == self.tellers
        });
    }

    #[track_caller]
    pub(super) fn await_transfers(&self, count: usize) {
        self.await_each(count, Receipt::is_done);
    }
}

/// Checks the books, and that each error was of a kind that an outage or a rival explains.
#[track_caller]
pub(super) fn settle(title: &str, broker: &Broker, receipts: &[Receipt]) -> Tally {
    use ErrorKind::{Conflict, ConnectionLost, Deadlock, OutcomeUnknown, Timeout};
    let mut errors = BTreeMap::new();
    for receipt in receipts {
        let Err((kind, _)) = &receipt.outcome else { continue };
        let fair = [Conflict, ConnectionLost, Deadlock, OutcomeUnknown, Timeout];
        assert!(fair.into_iter().any(|kind| receipt.failed_with(kind)), "{receipt:?}");
        *errors.entry(kind).or_insert(0) += 1;
    }
    let tally = Books::read(broker).audit(receipts).unwrap();
    let retries: usize = receipts.iter().map(|receipt| receipt.tries.saturating_sub(1)).sum();
    println!("{title}: {tally:?}, {retries} retries, errors {errors:?}");
    assert_eq!(tally.unreported, 0);
    tally
}
