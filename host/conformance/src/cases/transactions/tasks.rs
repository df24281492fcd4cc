//! Transactions as lists of tasks.

use std::sync::atomic::{AtomicU32, Ordering};

use mooring::prelude::*;
use mooring::{Error, ErrorKind, Result, Tasks, TransactionOptions};

use super::{Account, Memo, add, ids, refusal};
use crate::kit::{Kit, fails};

cases! {
    tasks_run_in_order_and_stop_at_the_first_failure,
    a_retry_of_tasks_restores_the_objects_and_repeats_no_committed_child,
    a_failed_savepoint_task_puts_its_state_back [SAVEPOINTS],
}

fn tasks<S: Clone + 'static>() -> Tasks<S> {
    Tasks::new(TransactionOptions::new().retries(2))
}

fn tasks_run_in_order_and_stop_at_the_first_failure(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    (1..=3).try_for_each(|id| add(&broker, id))?;
    let account = |id, cents| Account { id, cents };
    let list = || {
        tasks::<(Account, Account, Vec<Account>)>()
            .save(|state| &mut state.0)
            .delete(|state| &mut state.1)
            .delete_where(Account::find().filter(Account::ID.eq(2)))
            .update_where(Account::find(), [Account::CENTS.set(7)])
            .retrieve(|state| &mut state.0)
            .find(Account::find().order_by(Account::ID), |state| &mut state.2)
    };
    let start = (account(4, 0), account(1, 0), Vec::new());
    let mut state = start.clone();
    let stopped = list().check(|_| refusal()).check(|_| panic!("a task ran after a failure"));
    fails(stopped.run(&broker, &mut state), ErrorKind::Validation);
    assert_eq!((&state, ids(&broker)?), (&start, vec![1, 2, 3]));
    list().run(&broker, &mut state)?;
    assert_eq!((state.0, state.2), (account(4, 7), vec![account(3, 7), account(4, 7)]));
    assert_eq!(ids(&broker)?, [3, 4]);
    Ok(())
}

fn a_retry_of_tasks_restores_the_objects_and_repeats_no_committed_child(kit: &Kit) -> Result<()> {
    let (broker, tries) = (kit.open::<Memo>()?, AtomicU32::new(0));
    let append = |memo: &mut Memo| {
        memo.text.push('x');
        Ok(())
    };
    let mut state = <(Memo, Memo)>::default();
    tasks::<(Memo, Memo)>()
        .independent(|state| &mut state.0, tasks().check(append).save(|memo| memo))
        .check(move |state| append(&mut state.1))
        .save(|state| &mut state.1)
        .check(move |_| match tries.fetch_add(1, Ordering::Relaxed) {
            0 | 1 => Err(Error::new(ErrorKind::Deadlock, "made up")),
            _ => Ok(()),
        })
        .run(&broker, &mut state)?;
    assert_eq!((&*state.0.text, &*state.1.text), ("x", "x"));
    assert_eq!(Memo::find().order_by(Memo::ID).all(&broker)?, [state.0, state.1]);
    Ok(())
}

fn a_failed_savepoint_task_puts_its_state_back(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Memo>()?;
    let mut state = <(Memo, Memo, Option<ErrorKind>)>::default();
    let child = tasks::<(Memo, Memo, _)>().save(|state| &mut state.0).check(|_| refusal());
    let note = |state: &mut (Memo, Memo, _), why: Error| {
        state.2 = Some(why.kind());
        Ok(())
    };
    tasks().savepoint(child, note).save(|state| &mut state.1).run(&broker, &mut state)?;
    assert_eq!((state.0, state.2), (Memo::default(), Some(ErrorKind::Validation)));
    assert_eq!(Memo::find().all(&broker)?, [state.1]);
    Ok(())
}
