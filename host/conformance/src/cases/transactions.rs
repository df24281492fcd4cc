//! Transactions: their rules, options, nesting and retries.

pub(super) mod commands;
pub(super) mod tasks;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use mooring::prelude::*;
use mooring::{Capability, Error, ErrorKind, Isolation, Result, Sql, TransactionOptions};

use crate::kit::{Kit, fails};

cases! {
    a_transaction_is_stored_by_its_commit_and_by_nothing_else,
    a_database_error_that_is_ignored_still_fails_the_commit,
    an_object_from_a_rolled_back_transaction_can_be_saved_again,
    a_panic_rolls_back_and_leaves_a_pool_of_one_clean,
    a_schema_change_inside_a_transaction_is_refused [SQL],
    a_transaction_writes_to_one_mechanism [SHARED],
    a_read_only_transaction_refuses_every_write,
    uncommitted_rows_are_seen_only_by_their_transaction [CONCURRENT_READS],
    read_committed_sees_a_later_commit_unless_it_keeps_writers_out,
    repeatable_read_reads_a_row_the_same_again [REPEATABLE_READ],
    serializable_admits_no_write_skew [SERIALIZABLE],
    a_transaction_past_its_time_out_stores_nothing,
    a_time_out_ends_a_wait_for_a_lock,
    a_savepoint_undoes_only_its_own_writes [SAVEPOINTS],
    only_retryable_errors_are_retried,
    an_independent_child_outlives_its_parents_rollback,
    a_child_that_would_wait_for_its_parent_fails_at_once,
}

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(table = "mooring_kit_account")]
pub(super) struct Account {
    #[mooring(key)]
    pub(super) id: i32,
    pub(super) cents: i64,
}

#[derive(Persistent, Clone, Debug, PartialEq, Default)]
#[mooring(table = "mooring_kit_memo")]
struct Memo {
    #[mooring(key, generator = "identity")]
    id: i64,
    text: String,
    #[mooring(version)]
    revision: i64,
}

pub(super) fn add(store: &impl Persistence, id: i32) -> Result<()> {
    store.insert(&mut Account { id, cents: 0 })
}

pub(super) fn ids(store: &impl Persistence) -> Result<Vec<i32>> {
    Account::find().order_by(Account::ID).select(Account::ID).all(store)
}

fn refusal<T>() -> Result<T> {
    Err(Error::new(ErrorKind::Validation, "refused"))
}

/// Runs `work` to its end on another thread.
pub(super) fn elsewhere<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|why| resume_unwind(why)))
}

/// Runs `work` on `count` threads at once.
pub(super) fn together<R: Send>(
    count: i32,
    work: impl Fn(i32) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let work = &work;
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|nth| scope.spawn(move || work(nth))).collect();
        threads.into_iter().map(|one| one.join().unwrap_or_else(|why| resume_unwind(why))).collect()
    })
}

fn a_transaction_is_stored_by_its_commit_and_by_nothing_else(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    broker.transaction(|tx| add(tx, 1))?;
    fails(
        broker.transaction(|tx| add(tx, 2).and_then(|()| refusal::<()>())),
        ErrorKind::Validation,
    );
    let dropped = broker.begin();
    add(&dropped, 3)?;
    assert_eq!(ids(&dropped)?, [1, 3]);
    drop(dropped);
    let committed = broker.begin();
    add(&committed, 4)?;
    committed.commit()?;
    assert_eq!(ids(&broker)?, [1, 4]);
    Ok(())
}

fn a_database_error_that_is_ignored_still_fails_the_commit(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let tx = broker.begin();
    add(&tx, 1)?;
    fails(add(&tx, 1), ErrorKind::UniqueViolation);
    fails(add(&tx, 2), ErrorKind::Transaction);
    fails(tx.commit(), ErrorKind::Transaction);
    assert!(ids(&broker)?.is_empty());
    Ok(())
}

fn an_object_from_a_rolled_back_transaction_can_be_saved_again(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Memo>()?;
    let mut memo = Memo::default();
    for text in ["new", "changed"] {
        memo.text = text.into();
        let undone = broker.transaction(|tx| tx.save(&mut memo).and_then(|()| refusal::<()>()));
        fails(undone, ErrorKind::Validation);
        broker.save(&mut memo)?;
        assert_eq!(Memo::find().all(&broker)?, [memo.clone()]);
    }
    Ok(())
}

fn a_panic_rolls_back_and_leaves_a_pool_of_one_clean(kit: &Kit) -> Result<()> {
    let broker = kit.open_with("", |one| one.pool_max(1), |broker| broker.register::<Account>())?;
    let panics = || broker.transaction(|tx| add(tx, 1).map(|()| resume_unwind(Box::new(()))));
    assert!(catch_unwind::<_, Result<()>>(AssertUnwindSafe(panics)).is_err());
    broker.transaction(|tx| add(tx, 2))?;
    assert_eq!(ids(&broker)?, [2]);
    Ok(())
}

fn a_schema_change_inside_a_transaction_is_refused(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let drop_table = Sql::new("DROP TABLE mooring_kit_account");
    fails(broker.transaction(|tx| drop_table.execute(tx)), ErrorKind::Unsupported);
    add(&broker, 1)
}

fn a_transaction_writes_to_one_mechanism(kit: &Kit) -> Result<()> {
    let first = kit.open::<Account>()?;
    let (config, name) = (first.config(), first.mechanism()?);
    let same = config.mechanisms().filter(|(own, _)| *own == name);
    let two = same.fold(config.clone(), |two, (_, own)| two.mechanism("kit_twin", own.clone()));
    let broker = Broker::new(two.maps_text("class.Memo.mechanism = 'kit_twin'"))?;
    let tx = broker.begin();
    add(&tx, 1)?;
    fails(tx.insert(&mut Memo::default()), ErrorKind::Unsupported);
    fails(tx.commit(), ErrorKind::Transaction);
    assert!(ids(&first)?.is_empty());
    Ok(())
}

fn a_read_only_transaction_refuses_every_write(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    add(&broker, 1)?;
    let tx = broker.begin_with(TransactionOptions::new().read_only());
    fails(add(&tx, 2), ErrorKind::Transaction);
    fails(tx.delete(&Account { id: 1, cents: 0 }), ErrorKind::Transaction);
    fails(Account::find().delete(&tx), ErrorKind::Transaction);
    assert_eq!(ids(&tx)?, [1]);
    tx.commit()
}

fn uncommitted_rows_are_seen_only_by_their_transaction(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let tx = broker.begin();
    add(&tx, 1)?;
    // An engine that reads under locks waits instead.
    let reader =
        broker.begin_with(TransactionOptions::new().read_only().timeout(Duration::from_secs(2)));
    let seen = ids(&reader).map_err(|why| why.kind());
    assert!(seen == Ok(Vec::new()) || seen == Err(ErrorKind::Timeout), "{seen:?}");
    Ok(())
}

fn read_committed_sees_a_later_commit_unless_it_keeps_writers_out(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    if broker.capabilities()?.has(Capability::SINGLE_WRITER) {
        // Nothing can be committed while such a store's transaction is open.
        let tx = broker.begin();
        assert!(ids(&tx)?.is_empty());
        let brief = TransactionOptions::new().timeout(Duration::from_millis(100));
        fails(add(&broker.begin_with(brief), 1), ErrorKind::Timeout);
        return Ok(());
    }
    let tx = broker.begin();
    assert!(ids(&tx)?.is_empty());
    add(&broker, 1)?;
    assert_eq!(ids(&tx)?, [1]);
    Ok(())
}

fn repeatable_read_reads_a_row_the_same_again(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    add(&broker, 1)?;
    let options = TransactionOptions::new().isolation(Isolation::RepeatableRead);
    let tx = broker.begin_with(options);
    let first = tx.get::<Account>(1)?;
    let brief = TransactionOptions::new().timeout(Duration::from_millis(500));
    let change = |tx: &_| Account::find().update(tx, [Account::CENTS.set(5)]);
    // It is either made to wait, or not seen.
    if let Err(why) = elsewhere(|| broker.transaction_with(brief, change)) {
        assert_eq!(why.kind(), ErrorKind::Timeout, "{why}");
    }
    assert_eq!(tx.get::<Account>(1)?, first);
    Ok(())
}

fn serializable_admits_no_write_skew(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let options = TransactionOptions::new().isolation(Isolation::Serializable).retries(30);
    together(3, |id| {
        broker.transaction_with(options, |tx| {
            let is_empty = ids(tx)?.is_empty();
            std::thread::sleep(Duration::from_millis(100));
            if is_empty { add(tx, id) } else { Ok(()) }
        })
    })?;
    assert_eq!(ids(&broker)?.len(), 1);
    Ok(())
}

fn a_transaction_past_its_time_out_stores_nothing(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let limit = Duration::from_millis(200);
    let late = |tx: &_| add(tx, 1).map(|()| std::thread::sleep(limit));
    fails(
        broker.transaction_with(TransactionOptions::new().timeout(limit), late),
        ErrorKind::Timeout,
    );
    assert!(ids(&broker)?.is_empty());
    Ok(())
}

fn a_time_out_ends_a_wait_for_a_lock(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    add(&broker, 1)?;
    let holder = broker.begin();
    holder.update(&mut Account { id: 1, cents: 1 })?;
    let brief = TransactionOptions::new().timeout(Duration::from_millis(500));
    let rival = |tx: &mooring::Transaction| tx.update(&mut Account { id: 1, cents: 2 });
    fails(elsewhere(|| broker.transaction_with(brief, rival)), ErrorKind::Timeout);
    holder.commit()?;
    assert_eq!(broker.get(1)?, Some(Account { id: 1, cents: 1 }));
    Ok(())
}

fn a_savepoint_undoes_only_its_own_writes(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    broker.transaction(|tx| {
        // The first comes before the transaction has touched the store.
        fails(tx.savepoint(|tx| add(tx, 9).and_then(|()| refusal::<()>())), ErrorKind::Validation);
        add(tx, 1)?;
        tx.savepoint(|tx| {
            add(tx, 2)?;
            let duplicate = tx.savepoint(|tx| add(tx, 3).and_then(|()| add(tx, 1)));
            fails(duplicate, ErrorKind::UniqueViolation);
            add(tx, 4)
        })?;
        let ignoring = tx.savepoint(|tx| add(tx, 5).map(|()| drop(add(tx, 5))));
        fails(ignoring, ErrorKind::Transaction);
        add(tx, 6)
    })?;
    assert_eq!(ids(&broker)?, [1, 2, 4, 6]);
    Ok(())
}

fn only_retryable_errors_are_retried(kit: &Kit) -> Result<()> {
    use ErrorKind::{Conflict, ConnectionLost, Deadlock, Timeout};
    let broker = kit.open::<Account>()?;
    for kind in ErrorKind::ALL.iter().copied() {
        let mut tries = 0;
        let outcome = broker.transaction_with(TransactionOptions::new().retries(2), |tx| {
            tries += 1;
            add(tx, 1)?;
            Err::<(), Box<dyn std::error::Error>>(Error::new(kind, "made up").into())
        });
        assert!(outcome.is_err());
        let expected =
            if [Conflict, ConnectionLost, Deadlock, Timeout].contains(&kind) { 3 } else { 1 };
        assert_eq!(tries, expected, "{kind:?}");
    }
    assert!(ids(&broker)?.is_empty());
    Ok(())
}

fn an_independent_child_outlives_its_parents_rollback(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let many_writers = !broker.capabilities()?.has(Capability::SINGLE_WRITER);
    let parent = broker.begin();
    if many_writers {
        add(&parent, 1)?;
    }
    parent.independent(TransactionOptions::new(), |child| add(child, 2))?;
    add(&parent, 3)?;
    parent.rollback();
    assert_eq!(ids(&broker)?, [2]);
    Ok(())
}

fn a_child_that_would_wait_for_its_parent_fails_at_once(kit: &Kit) -> Result<()> {
    let single = kit.missing(&[Capability::SINGLE_WRITER])?.is_none();
    let (pool, why) = if single { (4, "single writer") } else { (1, "pool") };
    let broker =
        kit.open_with("", |own| own.pool_max(pool), |broker| broker.register::<Account>())?;
    let parent = broker.begin();
    add(&parent, 1)?;
    let child = parent.independent(TransactionOptions::new(), |child| add(child, 2));
    assert!(fails(child, ErrorKind::Locked).message().contains(why));
    parent.commit()?;
    assert_eq!(ids(&broker)?, [1]);
    Ok(())
}
