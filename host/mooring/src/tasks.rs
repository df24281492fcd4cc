//! A transaction as a list of tasks.

use crate::broker::Broker;
use crate::criteria::Criteria;
use crate::criteria::change::Assignment;
use crate::criteria::filter::Is;
use crate::error::{Error, Result};
use crate::object::Storable;
use crate::persistence::Persistence;
use crate::transaction::{Transaction, TransactionOptions};

/// Picks a part of the state.
type Part<S, T> = fn(&mut S) -> &mut T;
type Task<S> = Box<dyn Fn(&Transaction, &mut Run<'_, S>) -> Result<()> + Send + Sync>;

/// Tasks that run in order in one transaction, and stop at the first failure.
///
/// They work on a state `S`, which holds the objects. After a failed try it is put back as it was, so
/// the list can be retried, by its options or by running it again.
///
/// ```
/// # use mooring::prelude::*;
/// use mooring::{Error, ErrorKind, Tasks, TransactionOptions};
///
/// #[derive(Persistent, Clone)]
/// struct Account { #[mooring(key)] id: i64, cents: i64 }
///
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let broker = Broker::new(config)?;
/// # broker.register::<Account>()?.create_schema()?;
/// # let mut both = (Account { id: 1, cents: 150 }, Account { id: 2, cents: 0 });
/// # broker.insert(&mut both.0)?;
/// # broker.insert(&mut both.1)?;
/// let transfer = Tasks::<(Account, Account)>::new(TransactionOptions::new().retries(3))
///     .retrieve(|both| &mut both.0)
///     .retrieve(|both| &mut both.1)
///     .check(|(from, to)| {
///         (from.cents, to.cents) = (from.cents - 100, to.cents + 100);
///         if from.cents < 0 { Err(Error::new(ErrorKind::Validation, "overdrawn")) } else { Ok(()) }
///     })
///     .save(|both| &mut both.0)
///     .save(|both| &mut both.1);
/// transfer.run(&broker, &mut both)?;
/// assert!(transfer.run(&broker, &mut both).is_err());
/// assert_eq!((both.0.cents, both.1.cents), (50, 100));
/// # Ok::<(), mooring::Error>(())
/// ```
#[must_use = "tasks do nothing until they are run"]
pub struct Tasks<S> {
    options: TransactionOptions,
    tasks: Vec<Task<S>>,
}

/// One run of a list, over all its tries.
struct Run<'a, S> {
    state: &'a mut S,
    /// The state at the start of the try and of each open savepoint.
    saved: Vec<S>,
    /// The independent children that have committed, by address.
    committed: &'a mut Vec<usize>,
}

impl<S: Clone> Run<'_, S> {
    /// Runs `work`, and puts the state back if it fails or panics.
    fn restoring<E>(&mut self, work: impl FnOnce(&mut Self) -> Result<(), E>) -> Result<(), E> {
        struct Restore<'r, 'a, S>(&'r mut Run<'a, S>, bool);

        impl<S> Drop for Restore<'_, '_, S> {
            fn drop(&mut self) {
                if let Some(saved) = self.0.saved.pop().filter(|_| self.1) {
                    *self.0.state = saved;
                }
            }
        }

        self.saved.push(self.state.clone());
        let mut restore = Restore(self, true);
        work(restore.0).map(|()| restore.1 = false)
    }
}

impl<S: Clone + 'static> Tasks<S> {
    /// An empty list, for a transaction with these options.
    pub fn new(options: TransactionOptions) -> Self {
        Self { options, tasks: Vec::new() }
    }

    /// Adds a task that may do anything in the transaction.
    pub fn task(
        mut self,
        task: impl Fn(&Transaction, &mut S) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.tasks.push(Box::new(move |transaction, run| task(transaction, run.state)));
        self
    }

    /// Adds a check or a calculation, which touches no storage.
    pub fn check(self, check: impl Fn(&mut S) -> Result<()> + Send + Sync + 'static) -> Self {
        self.task(move |_, state| check(state))
    }

    /// [Saves](Persistence::save) an object.
    pub fn save<T: Storable>(self, object: Part<S, T>) -> Self {
        self.task(move |transaction, state| transaction.save(object(state)))
    }

    /// [Reads an object anew](Persistence::refresh) by its key.
    pub fn retrieve<T: Storable>(self, object: Part<S, T>) -> Self {
        self.task(move |transaction, state| transaction.refresh(object(state)))
    }

    /// [Deletes](Persistence::delete) an object.
    pub fn delete<T: Storable>(self, object: Part<S, T>) -> Self {
        self.task(move |transaction, state| transaction.delete(object(state)))
    }

    /// Reads the objects of a criteria into the state.
    pub fn find<T: Storable>(self, criteria: Criteria<T>, into: Part<S, Vec<T>>) -> Self {
        self.task(move |transaction, state| criteria.all(transaction).map(|all| *into(state) = all))
    }

    /// [Updates](Criteria::update) by a criteria.
    pub fn update_where<T: Storable + Is<C>, C: 'static>(
        self,
        criteria: Criteria<T>,
        assignments: impl IntoIterator<Item = Assignment<C>>,
    ) -> Self {
        let assignments: Vec<_> = assignments.into_iter().collect();
        self.task(move |transaction, _| criteria.update(transaction, assignments.clone()).map(drop))
    }

    /// [Deletes](Criteria::delete) by a criteria.
    pub fn delete_where<T: Storable>(self, criteria: Criteria<T>) -> Self {
        self.task(move |transaction, _| criteria.delete(transaction).map(drop))
    }

    /// Adds a child that runs in a [savepoint](Transaction::savepoint), without its own options. If
    /// it fails, its writes and its changes to the state are undone, and `failed` decides whether
    /// this list goes on: `|_, error| Err(error)` stops it.
    pub fn savepoint(
        mut self,
        child: Self,
        failed: impl Fn(&mut S, Error) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.tasks.push(Box::new(move |transaction, run| {
            run.restoring(|run| transaction.savepoint(|inner| child.each(inner, run)))
                .or_else(|error| failed(run.state, error))
        }));
        self
    }

    /// Adds an [independent](Transaction::independent) child, which works on a part of the state that
    /// only it writes. Once it has committed, a retry passes over it, and its part is not put back.
    pub fn independent<C: Clone + 'static>(mut self, part: Part<S, C>, child: Tasks<C>) -> Self {
        self.tasks.push(Box::new(move |parent, run| {
            let (identity, before) = (std::ptr::from_ref(&child) as usize, run.committed.len());
            if run.committed.contains(&identity) {
                return Ok(());
            }
            let outcome =
                child.tries(|| parent.child(child.options), part(run.state), run.committed);
            run.committed.extend(outcome.is_ok().then_some(identity));
            if run.committed.len() > before {
                let now = part(run.state);
                run.saved.iter_mut().for_each(|saved| part(saved).clone_from(now));
            }
            outcome
        }));
        self
    }

    /// Runs the tasks and commits.
    ///
    /// # Errors
    /// That of the last try. The state is then as it was, also after `OutcomeUnknown`.
    pub fn run(&self, broker: &Broker, state: &mut S) -> Result<()> {
        self.tries(|| broker.begin_with(self.options), state, &mut Vec::new())
    }

    fn tries(
        &self,
        begin: impl Fn() -> Transaction,
        state: &mut S,
        committed: &mut Vec<usize>,
    ) -> Result<()> {
        let mut run = Run { state, saved: Vec::new(), committed };
        self.options.retrying(|| {
            run.restoring(|run| begin().complete(|transaction| self.each(transaction, run)))
        })
    }

    fn each(&self, transaction: &Transaction, run: &mut Run<'_, S>) -> Result<()> {
        self.tasks.iter().try_for_each(|task| task(transaction, run))
    }
}

impl<S> std::fmt::Debug for Tasks<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tasks")
            .field("options", &self.options)
            .field("tasks", &self.tasks.len())
            .finish()
    }
}
