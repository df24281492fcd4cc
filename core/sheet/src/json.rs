//! A line of JSON as a record, and the spelling of a `json` value inside one.

use std::borrow::Cow;
use std::fmt;
use std::io::Write;
use std::ops::Range;

use mooring_core::text::excerpt;
use mooring_core::{Result, ValueRef};
use serde::Deserializer;
use serde::de::{Error as _, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::record::{Cell, MAX_CELLS, Record, bad};

/// Makes each value of the line's object a cell, and puts its key into `keys`. Values stay text, so
/// no number passes through a float.
pub(crate) fn split(record: &mut Record, keys: &mut Vec<Cell>) -> Result<()> {
    keys.clear();
    let Record { text, cells, unescaped, .. } = record;
    let line = text.trim_end();
    if !line.trim_start().starts_with('{') {
        let found = excerpt(line);
        return Err(bad(format!("{found} is not a JSON object; JSON Lines has one on each line")));
    }
    let mut parser = serde_json::Deserializer::from_str(line);
    let outcome = parser.deserialize_map(Members { line, keys, cells, unescaped });
    outcome.and_then(|()| parser.end()).map_err(|why| {
        let why = why.to_string().replace(" at line 1 column ", " at byte ");
        bad(format!("the line is not one whole JSON object: {why}"))
    })
}

struct Members<'a> {
    line: &'a str,
    keys: &'a mut Vec<Cell>,
    cells: &'a mut Vec<Cell>,
    unescaped: &'a mut String,
}

impl Members<'_> {
    fn cell(&mut self, value: &RawValue) -> Cell {
        let text = value.get();
        let start = text.as_ptr().addr() - self.line.as_ptr().addr();
        let raw = start..start + text.len();
        let quoted = text.starts_with('"');
        if quoted && !text.contains('\\') {
            return Cell { content: raw.start + 1..raw.end - 1, raw, quoted, escaped: false };
        }
        let mut parser = serde_json::Deserializer::from_str(text);
        match quoted.then(|| parser.deserialize_str(Append(self.unescaped))) {
            Some(Ok(content)) => Cell { raw, content, quoted, escaped: true },
            // A string with half a surrogate pair is valid JSON but no text, like an array.
            _ => Cell { content: raw.clone(), raw, quoted: false, escaped: false },
        }
    }
}

impl<'de> Visitor<'de> for Members<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            if self.cells.len() == MAX_CELLS {
                return Err(A::Error::custom(format!("it has more than {MAX_CELLS} keys")));
            }
            let (key, value) = (self.cell(key), self.cell(value));
            self.keys.push(key);
            self.cells.push(value);
        }
        Ok(())
    }
}

struct Append<'a>(&'a mut String);

impl Visitor<'_> for Append<'_> {
    type Value = Range<usize>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        self.0.push_str(text);
        Ok(self.0.len() - text.len()..self.0.len())
    }
}

pub(crate) fn write(value: ValueRef<'_>, out: &mut Vec<u8>) -> std::io::Result<()> {
    match value {
        ValueRef::Null => out.write_all(b"null"),
        ValueRef::Int(number) => out.write_all(itoa::Buffer::new().format(number).as_bytes()),
        ValueRef::Bool(_) | ValueRef::Float(_) => write!(out, "{value}"),
        ValueRef::Json(text) if !is_json(text) => {
            Err(std::io::Error::other(format!("{} is not JSON", excerpt(text))))
        }
        ValueRef::Json(text) if !travels_as_string(text) => out.write_all(text.as_bytes()),
        ValueRef::Text(text) | ValueRef::Json(text) => Ok(serde_json::to_writer(out, text)?),
        _ => write!(out, "\"{value}\""),
    }
}

fn is_json(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(text).is_ok()
}

/// Whether `text` is a document that a line holds as a string, because embedding would lose it.
///
/// That is so for `null`, which would read as NULL, for one with line breaks or outer spaces, and
/// for a string that would be mistaken for one of these. All others are embedded as they are.
pub(crate) fn travels_as_string(text: &str) -> bool {
    let mut text = Cow::Borrowed(text);
    loop {
        if text == "null" || text.trim_ascii().len() < text.len() || text.contains(['\n', '\r']) {
            return is_json(&text);
        }
        match text.starts_with('"').then(|| serde_json::from_str::<String>(&text)) {
            Some(Ok(inner)) => text = inner.into(),
            _ => return false,
        }
    }
}
