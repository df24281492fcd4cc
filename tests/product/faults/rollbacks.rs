//! Objects that hold a key or a version from a rolled-back write, while another program writes too.

use std::thread;
use std::time::Duration;

use mooring::prelude::*;
use mooring::{ErrorKind, Result, TransactionOptions};
use mooring_tests::{Store, on_backends};

on_backends!(
    no_use_of_a_rolled_back_object_undoes_another_programs_write,
    a_fresh_copy_is_saved_by_a_retry_and_the_rolled_back_object_stays_refused,
    a_copy_of_a_rolled_back_object_cannot_undo_what_the_object_then_stored,
    a_save_that_is_repeated_after_a_rollback_gives_the_same_version,
    a_write_that_waited_for_the_rollback_is_not_undone_by_the_rolled_back_object,
    a_criteria_deletes_a_row_whose_version_is_in_doubt,
    a_copy_of_a_rolled_back_aggregate_cannot_undo_a_change_to_a_member,
);
// The others never give a key twice.
on_backends!([Sqlite, Csv] a_new_object_without_a_version_does_not_pass_for_the_row_that_took_its_key);

#[derive(Persistent, Clone, Debug, PartialEq)]
struct Page {
    #[mooring(key)]
    id: i64,
    text: String,
    #[mooring(version)]
    revision: i64,
}

fn two_programs<T: Persistent>(store: &Store) -> (Broker, Broker) {
    let here = store.broker("");
    here.register::<T>().unwrap().create_schema().unwrap();
    (here, store.broker(""))
}

fn page(id: i64) -> Page {
    Page { id, text: String::new(), revision: 0 }
}

fn kind<T>(outcome: Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

/// A rolled-back page, and the page that the other program then stored under the very same version.
fn overtaken(here: &Broker, there: &Broker, id: i64) -> (Page, Page) {
    let mut read = page(id);
    if id % 2 == 0 {
        here.insert(&mut read).unwrap();
    }
    let [mut mine, mut theirs] =
        ["mine", "theirs"].map(|text| Page { text: text.into(), ..read.clone() });
    here.begin().save(&mut mine).unwrap();
    there.save(&mut theirs).unwrap();
    assert_eq!(mine.revision, theirs.revision);
    (mine, theirs)
}

type Use<'a> = &'a dyn Fn(&Page) -> Result<()>;

fn no_use_of_a_rolled_back_object_undoes_another_programs_write(store: &Store) {
    let (here, there) = two_programs::<Page>(store);
    let retries = TransactionOptions::new().retries(2);
    let uses: [Use; 6] = [
        &|mine| here.save(&mut mine.clone()),
        &|mine| here.transaction_with(retries, |tx| tx.update(&mut mine.clone())),
        &|mine| here.delete(mine),
        &|mine| here.transaction_with(retries, |tx| tx.delete(mine)),
        &|mine| here.transaction(|tx| tx.require_unchanged(mine)),
        &|mine| {
            let mut work = here.unit_of_work();
            work.add(mine.clone()).and_then(|_| work.commit())
        },
    ];
    for (id, attempt) in (0..).zip(uses.iter().flat_map(|attempt| [attempt; 2])) {
        let (mut mine, theirs) = overtaken(&here, &there, id);
        for _ in 0..2 {
            assert_eq!(kind(attempt(&mine)), Some(ErrorKind::Conflict), "page {id}");
        }
        here.refresh(&mut mine).unwrap();
        assert_eq!(mine.text, theirs.text);
        here.save(&mut mine).unwrap();
    }
}

fn a_fresh_copy_is_saved_by_a_retry_and_the_rolled_back_object_stays_refused(store: &Store) {
    let (here, there) = two_programs::<Page>(store);
    for id in 0..2 {
        let (mut mine, _) = overtaken(&here, &there, id);
        let append = |tx: &mooring::Transaction| {
            let mut fresh = tx.get::<Page>(id)?.unwrap();
            fresh.text += " and more";
            tx.save(&mut fresh)
        };
        here.transaction_with(TransactionOptions::new().retries(1), append).unwrap();
        assert_eq!(kind(here.save(&mut mine)), Some(ErrorKind::Conflict));
        assert_eq!(there.get::<Page>(id).unwrap().unwrap().text, "theirs and more");
    }
}

fn a_copy_of_a_rolled_back_object_cannot_undo_what_the_object_then_stored(store: &Store) {
    let (here, _) = two_programs::<Page>(store);
    let mut mine = page(1);
    for text in ["new", "stored"] {
        here.begin().save(&mut mine).unwrap();
        let mut copy = mine.clone();
        mine.text = text.into();
        here.save(&mut mine).unwrap();
        assert_eq!(kind(here.save(&mut copy)), Some(ErrorKind::Conflict));
        assert_eq!(here.get(1).unwrap().as_ref(), Some(&mine));
    }
}

fn a_save_that_is_repeated_after_a_rollback_gives_the_same_version(store: &Store) {
    let (here, _) = two_programs::<Page>(store);
    let mut mine = page(1);
    here.begin().insert(&mut mine).unwrap();
    let tx = here.begin();
    tx.save(&mut mine).unwrap();
    assert_eq!(mine.revision, 1);
    let undone = tx.savepoint(|tx| tx.save(&mut mine).and_then(|()| tx.insert(&mut page(1))));
    assert_eq!(kind(undone), Some(ErrorKind::UniqueViolation));
    tx.save(&mut mine).unwrap();
    tx.commit().unwrap();
    assert_eq!(mine.revision, 2);
    here.save(&mut mine).unwrap();
    assert_eq!(here.get(1).unwrap(), Some(Page { revision: 3, ..page(1) }));
}

fn a_write_that_waited_for_the_rollback_is_not_undone_by_the_rolled_back_object(store: &Store) {
    let (here, _) = two_programs::<Page>(store);
    for (id, rolled_back_too) in [(1, false), (2, true)] {
        let mut read = page(id);
        here.insert(&mut read).unwrap();
        let [mut first, mut second] =
            ["first", "second"].map(|text| Page { text: text.into(), ..read.clone() });
        let tx = here.begin();
        tx.save(&mut first).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                if rolled_back_too {
                    here.begin().save(&mut second).unwrap();
                }
                here.save(&mut second).unwrap();
            });
            // If the other thread is not waiting by then, the outcome must be the same.
            thread::sleep(Duration::from_millis(200));
            tx.rollback();
        });
        assert_eq!(kind(here.save(&mut first)), Some(ErrorKind::Conflict));
        assert_eq!(here.get::<Page>(id).unwrap().unwrap().text, "second");
    }
}

fn a_criteria_deletes_a_row_whose_version_is_in_doubt(store: &Store) {
    let (here, there) = two_programs::<Page>(store);
    (0..2).for_each(|id| _ = overtaken(&here, &there, id));
    assert_eq!(Page::find().delete_each(&here).unwrap(), 2);
}

#[derive(Persistent, Clone)]
struct Book {
    #[mooring(key)]
    id: i64,
    #[mooring(dependent, shares_version)]
    chapters: Many<Chapter>,
    #[mooring(version)]
    revision: i64,
}

#[derive(Persistent, Clone)]
struct Chapter {
    #[mooring(key)]
    id: i64,
    book_id: i64,
    words: i32,
}

fn a_copy_of_a_rolled_back_aggregate_cannot_undo_a_change_to_a_member(store: &Store) {
    let (here, _) = two_programs::<Book>(store);
    let chapters = vec![Chapter { id: 1, book_id: 1, words: 0 }].into();
    let mut book = Book { id: 1, chapters, revision: 0 };
    here.begin().save(&mut book).unwrap();
    let mut copy = book.clone();
    book.chapters.get_mut().unwrap()[0].words = 5;
    here.save(&mut book).unwrap();
    assert_eq!(kind(here.save(&mut copy)), Some(ErrorKind::Conflict));
    assert_eq!(Chapter::find().select(Chapter::WORDS).one(&here).unwrap(), 5);
}

#[derive(Persistent, Clone, Debug, PartialEq)]
struct Note {
    #[mooring(key, generator = "identity")]
    id: i64,
    text: String,
}

fn a_new_object_without_a_version_does_not_pass_for_the_row_that_took_its_key(store: &Store) {
    // The struct lacks an attribute, which the insert fills in.
    let maps = "class.Note.attributes.remark = { type = 'text', null = true }";
    let (here, there) = (store.broker(maps), store.broker(maps));
    here.register::<Note>().unwrap().create_schema().unwrap();
    let [mut mine, mut theirs] = ["mine", "theirs"].map(|text| Note { id: 0, text: text.into() });
    here.begin().save(&mut mine).unwrap();
    there.save(&mut theirs).unwrap();
    assert_eq!(mine.id, theirs.id);

    theirs.text += " and more";
    let retries = TransactionOptions::new().retries(1);
    here.transaction_with(retries, |tx| tx.save(&mut theirs)).unwrap();
    for _ in 0..2 {
        assert_eq!(kind(here.save(&mut mine)), Some(ErrorKind::Conflict));
        assert_eq!(kind(here.delete(&mine)), Some(ErrorKind::Conflict));
    }
    mine.id = 0;
    here.save(&mut mine).unwrap();
    assert_eq!(Note::find().all(&there).unwrap(), [theirs, mine]);
}
