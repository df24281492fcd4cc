//! Records, and lists of them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;

use mooring::{Error, ErrorKind, Record};

use crate::error::{
    borrowed, c_text, free, give, guard, invalid, mooring_error, mooring_text, need,
};
use crate::value::mooring_value;

/// One object: values by name.
pub struct mooring_record {
    record: Record,
    class: CString,
    /// The text and bytes that C has been shown, by attribute.
    shown: RefCell<HashMap<String, Vec<u8>>>,
}

impl mooring_record {
    pub(crate) fn boxed(record: Record) -> Box<Self> {
        Box::new(Self { class: c_text(record.class()), record, shown: RefCell::default() })
    }

    pub(crate) fn get(&self) -> &Record {
        &self.record
    }

    pub(crate) fn change(&mut self) -> &mut Record {
        self.shown.get_mut().clear();
        &mut self.record
    }
}

/// Records in order; perhaps a page of a cursor.
pub struct mooring_list {
    pub(crate) records: Vec<Record>,
    /// The tokens of the pages after and before it.
    pub(crate) tokens: [Option<CString>; 2],
}

impl mooring_list {
    pub(crate) fn boxed(records: Vec<Record>) -> Box<Self> {
        Box::new(Self { records, tokens: [None, None] })
    }
}

/// Makes a record of a class, without values.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_record_new(
    class_name: mooring_text,
    out: Option<&mut MaybeUninit<Option<Box<mooring_record>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || Ok(Some(mooring_record::boxed(Record::new(class_name.get("class_name")?)))))
}

/// The name of the record's class. Borrowed from the record; NULL for none.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_record_class(record: Option<&mooring_record>) -> *const c_char {
    borrowed(record.map(|record| &record.class))
}

/// Sets an attribute to a copy of the value. It is checked against the map when it is stored.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_record_set(
    record: Option<&mut mooring_record>,
    attribute: mooring_text,
    value: mooring_value,
) -> Option<Box<mooring_error>> {
    guard(|| {
        // The value may be borrowed from this very record.
        let (attribute, value) = (attribute.get("attribute")?.to_string(), value.read()?);
        need(record, "record")?.change().set(&attribute, value);
        Ok(())
    })
}

/// Gives an attribute. Its text or bytes are borrowed from the record, until that is changed, saved,
/// refreshed or freed.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_record_get(
    record: Option<&mooring_record>,
    attribute: mooring_text,
    out: Option<&mut MaybeUninit<mooring_value>>,
) -> Option<Box<mooring_error>> {
    give(out, mooring_value::NULL, || {
        let (record, name) = (need(record, "record")?, attribute.get("attribute")?);
        let unknown = || {
            Error::new(ErrorKind::InvalidQuery, format!("the record has no \"{name}\""))
                .with_class(record.record.class())
        };
        let keep = |bytes| record.shown.borrow_mut().entry(name.into()).or_insert(bytes).as_ptr();
        Ok(mooring_value::show(record.record.value(name).ok_or_else(unknown)?, keep))
    })
}

/// Gives copies of the records that a loaded association leads to: for a to-one, one or none.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_record_related(
    record: Option<&mooring_record>,
    association: mooring_text,
    out: Option<&mut MaybeUninit<Option<Box<mooring_list>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || {
        let (record, name) = (&need(record, "record")?.record, association.get("association")?);
        let members = record
            .one(name)
            .map(|one| one.into_iter().cloned().collect())
            .or_else(|_| record.many(name).map(<[Record]>::to_vec))?;
        Ok(Some(mooring_list::boxed(members)))
    })
}

/// Frees a record.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_record_free(record: Option<Box<mooring_record>>) {
    free(record);
}

/// The number of records in a list; 0 for none.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_list_length(list: Option<&mooring_list>) -> usize {
    list.map_or(0, |list| list.records.len())
}

/// Gives a copy of the record at `index`, counted from 0.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_list_get(
    list: Option<&mooring_list>,
    index: usize,
    out: Option<&mut MaybeUninit<Option<Box<mooring_record>>>>,
) -> Option<Box<mooring_error>> {
    give(out, None, || {
        let records = &need(list, "list")?.records;
        let record = records.get(index).ok_or_else(|| {
            invalid(format!("there is no record {index} in a list of {}", records.len()))
        })?;
        Ok(Some(mooring_record::boxed(record.clone())))
    })
}

/// The token of the page after this one, or NULL. Borrowed from the list.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_list_next_token(list: Option<&mooring_list>) -> *const c_char {
    borrowed(list.and_then(|list| list.tokens[0].as_ref()))
}

/// The token of the page before this one, or NULL. Borrowed from the list.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_list_previous_token(list: Option<&mooring_list>) -> *const c_char {
    borrowed(list.and_then(|list| list.tokens[1].as_ref()))
}

/// Frees a list.
#[unsafe(no_mangle)]
pub extern "C" fn mooring_list_free(list: Option<Box<mooring_list>>) {
    free(list);
}
