//! The command processor.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use mooring::Propagation::{Mandatory, Never, Required, RequiresNew, Supports};
use mooring::{
    Command, CommandProcessor, CommandScope, Error, ErrorKind, Propagation, Result,
    TransactionOptions,
};

use super::{Account, add, ids, refusal};
use crate::kit::{Kit, fails};

cases! {
    each_propagation_joins_or_starts_or_refuses_a_transaction,
    an_inner_commands_failure_or_panic_makes_the_outer_one_rollback_only,
    a_read_command_sees_its_transaction_and_cannot_write,
    only_the_outermost_command_is_retried,
}

struct Closure<F>(Option<Propagation>, F);

impl<F: Fn(&CommandScope) -> Result<()>> Command for Closure<F> {
    type Output = ();
    type Error = Error;

    fn execute(&self, scope: &CommandScope) -> Result<()> {
        self.1(scope)
    }

    fn propagation(&self) -> Option<Propagation> {
        self.0
    }
}

fn command<F: Fn(&CommandScope) -> Result<()>>(way: Option<Propagation>, body: F) -> Closure<F> {
    Closure(way, body)
}

fn each_propagation_joins_or_starts_or_refuses_a_transaction(kit: &Kit) -> Result<()> {
    use ErrorKind::{Transaction, Validation};
    let broker = kit.open::<Account>()?;
    let processor = CommandProcessor::new(broker.clone());
    // The error, and whether the write stays: when it fails by itself, and when its caller does.
    for (id, way, alone, within) in [
        (1, Required, (Validation, false), (Validation, false)),
        (2, Supports, (Validation, true), (Validation, false)),
        (3, Mandatory, (Transaction, false), (Validation, false)),
        (4, RequiresNew, (Validation, false), (Validation, true)),
        (5, Never, (Validation, true), (Transaction, false)),
    ] {
        let failing = command(Some(way), |scope| add(scope, id).and_then(|()| refusal()));
        fails(processor.execute_update(&failing), alone.0);
        assert_eq!(ids(&broker)?.contains(&id), alone.1, "{way:?} alone");
        let inner = command(Some(way), |scope| add(scope, -id));
        let outer = command(None, |scope| {
            scope.processor().execute_update(&inner).and_then(|()| refusal())
        });
        fails(processor.execute_update(&outer), within.0);
        assert_eq!(ids(&broker)?.contains(&-id), within.1, "{way:?} within");
    }
    Ok(())
}

fn an_inner_commands_failure_or_panic_makes_the_outer_one_rollback_only(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let processor = CommandProcessor::new(broker.clone());
    for panics in [false, true] {
        let inner = command(None, |scope| {
            add(scope, 2)?;
            if panics { resume_unwind(Box::new(())) } else { refusal() }
        });
        let run_inner = || catch_unwind(AssertUnwindSafe(|| processor.execute_update(&inner)));
        assert_eq!(run_inner().is_err(), panics);
        let outer = command(None, |scope| add(scope, 1).map(|()| drop(run_inner())));
        fails(processor.execute_update(&outer), ErrorKind::Transaction);
    }
    processor.execute_update(&command(None, |scope| add(scope, 3)))?;
    assert_eq!(ids(&broker)?, [3]);
    Ok(())
}

fn a_read_command_sees_its_transaction_and_cannot_write(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let processor = CommandProcessor::new(broker.clone());
    let write = command(None, |scope| add(scope, 9));
    fails(processor.execute_read(&write), ErrorKind::Transaction);
    let indirect = command(None, |scope| scope.processor().execute_update(&write));
    fails(processor.execute_read(&indirect), ErrorKind::Transaction);
    let read = command(None, |scope| {
        fails(add(scope, 9), ErrorKind::Transaction);
        assert_eq!(ids(scope)?, [1]);
        Ok(())
    });
    processor.execute_update(&command(None, |scope| {
        add(scope, 1)?;
        processor.execute_read(&read)?;
        add(scope, 2)
    }))?;
    assert_eq!(ids(&broker)?, [1, 2]);
    Ok(())
}

fn only_the_outermost_command_is_retried(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Account>()?;
    let processor =
        CommandProcessor::new(broker.clone()).with_options(TransactionOptions::new().retries(3));
    let tries = Cell::new(0);
    let inner = command(None, |scope| match tries.get() {
        1 => Err(Error::new(ErrorKind::Deadlock, "made up")),
        _ => add(scope, 0),
    });
    processor.execute_update(&command(None, |scope| {
        tries.set(tries.get() + 1);
        add(scope, tries.get())?;
        processor.execute_update(&inner)
    }))?;
    assert_eq!(ids(&broker)?, [0, 2]);
    Ok(())
}
