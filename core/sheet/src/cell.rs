//! Turns the text of a cell into a value of its column's type.

use mooring_core::text::excerpt;
use mooring_core::{DateTime, Error, ErrorKind, Result, Timestamp, Type, ValueRef};

use crate::calendar::{self, Moment};
use crate::column::Column;
use crate::evidence::Finding;
use crate::formula::without_apostrophe;
use crate::json;
use crate::number::{self, Mark};
use crate::reader::Cursor;
use crate::record::{Cell, bad};
use crate::settings::{Format, advice};
use crate::source::Source;
use crate::survey;

/// Words for true and false.
static TRUTHS: [[&str; 2]; 13] = [
    ["true", "false"],
    ["1", "0"],
    ["yes", "no"],
    ["y", "n"],
    ["t", "f"],
    ["on", "off"],
    ["wahr", "falsch"],
    ["ja", "nein"],
    ["vrai", "faux"],
    ["oui", "non"],
    ["verdadero", "falso"],
    ["vero", "falso"],
    ["waar", "onwaar"],
];

/// The truth that a word stands for, and the pair that it belongs to.
pub(crate) fn truth(text: &str) -> Option<(bool, [&'static str; 2])> {
    TRUTHS.iter().find_map(|pair| {
        Some((pair.iter().position(|word| word.eq_ignore_ascii_case(text))? == 0, *pair))
    })
}

impl Cursor {
    #[inline(always)]
    pub(crate) fn value(&self, source: &dyn Source, index: usize) -> Result<ValueRef<'_>> {
        match self.plain_value(index) {
            Some(value) => Ok(value),
            None => self.any_value(source, index),
        }
    }

    /// The value of a CSV cell that holds text or a number as programs write them.
    #[inline(always)]
    pub(crate) fn plain_value(&self, index: usize) -> Option<ValueRef<'_>> {
        let (layout, record) = (&*self.sheet.0, self.record());
        let text = record.text.get(self.cell(index)?.content.clone())?;
        if !record.plain || layout.settings.apostrophes || text.is_empty() {
            return None;
        }
        match layout.columns.get(index)?.ty {
            Type::Text(most) if most.is_none_or(|most| text.len() <= most as usize) => {
                Some(ValueRef::Text(text))
            }
            Type::Int64 => text.parse().ok().map(ValueRef::Int),
            Type::Int32 => text.parse().ok().map(|number: i32| ValueRef::Int(number.into())),
            Type::Float64 if layout.settings.decimal_comma.is_none() => {
                let shows_point = number::shows_point(text)?;
                let number = text.parse().ok().filter(|number: &f64| number.is_normal())?;
                (!shows_point || layout.evidence[index].note(false))
                    .then_some(ValueRef::Float(number))
            }
            _ => None,
        }
    }

    fn any_value(&self, source: &dyn Source, index: usize) -> Result<ValueRef<'_>> {
        let (Some(cell), Some(column)) = (self.cell(index), self.sheet.0.columns.get(index)) else {
            return Ok(ValueRef::Null);
        };
        self.convert(source, index, column, cell).map_err(|error| self.blame(source, column, error))
    }

    #[cold]
    fn blame(&self, source: &dyn Source, column: &Column, error: Error) -> Error {
        if error.place().is_some() && error.kind() != ErrorKind::InvalidData {
            return error;
        }
        if error.place().is_some() {
            // A search for evidence met a record that it could not get past.
            let message = error.message().to_owned();
            return error.reworded(ErrorKind::Config, message);
        }
        let kind = match error.kind() {
            ErrorKind::InvalidValue => ErrorKind::InvalidData,
            kind => kind,
        };
        let message = format!("column {}: {}", excerpt(&column.name), error.message());
        self.locate(source, error.reworded(kind, message).with_attribute(&column.name))
    }

    #[inline]
    fn convert(
        &self,
        source: &dyn Source,
        index: usize,
        column: &Column,
        cell: &Cell,
    ) -> Result<ValueRef<'_>> {
        let (layout, ty) = (&*self.sheet.0, column.ty);
        let mut text = self.record().content(cell);
        if layout.format == Format::JsonLines {
            if !cell.quoted {
                return literal(ty, text);
            }
            if ty == Type::Json && !json::travels_as_string(text) {
                return Ok(ValueRef::Json(self.record().raw(cell)));
            }
        } else if text.is_empty() && !cell.quoted && column.nullable {
            return Ok(ValueRef::Null);
        } else if layout.settings.apostrophes {
            text = without_apostrophe(text);
        }
        let misfit = || bad(format!("{} does not fit {ty}", excerpt(text)));
        if ty.is_text() {
            return ty.fit(ValueRef::Text(text));
        }
        let is_bare = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
        let bare = is_bare(text.as_bytes().first()) && is_bare(text.as_bytes().last());
        let trimmed = if bare { text } else { text.trim() };
        match ty {
            Type::Bytes => match self.bytes(index) {
                Some(bytes) => Ok(ValueRef::Bytes(bytes)),
                None => Err(bad(format!("{} is not base64", excerpt(text)))),
            },
            _ if trimmed.is_empty() => Ok(ValueRef::Null),
            Type::Json => ty.fit(ValueRef::Text(text)),
            Type::Bool => truth(trimmed).map(|(is, _)| ValueRef::Bool(is)).ok_or_else(misfit),
            Type::Time => calendar::time(trimmed).map(ValueRef::Time).ok_or_else(misfit),
            Type::Date | Type::DateTime | Type::Timestamp => {
                self.moment(source, index, ty, trimmed)?.ok_or_else(misfit)
            }
            _ if ty.is_numeric() => self.number(source, index, ty, trimmed)?.ok_or_else(misfit),
            _ => ty.fit(ValueRef::Text(trimmed)),
        }
    }

    #[inline]
    fn number(
        &self,
        source: &dyn Source,
        index: usize,
        ty: Type,
        text: &str,
    ) -> Result<Option<ValueRef<'static>>> {
        let layout = &*self.sheet.0;
        if ty.is_integer()
            && let Ok(number) = text.parse()
        {
            return Ok(ty.fit(ValueRef::Int(number)).ok());
        }
        let with_point = || match ty {
            Type::Decimal(precision, scale) => number::at_scale(text, precision, scale)
                .map(ValueRef::Decimal)
                .or_else(|| fit_number(ty, text)),
            _ => fit_number(ty, text),
        };
        // A decimal of JSON Lines is a string with a point, whatever is set for files of CSV.
        if layout.format == Format::JsonLines
            && let Some(value) = with_point()
        {
            return Ok(Some(value));
        }
        let (comma, shown) = match (layout.settings.decimal_comma, number::mark(text)) {
            (Some(comma), _) => (comma, false),
            (None, Mark::Absent) => (false, false),
            (None, Mark::Comma(comma)) => (comma, true),
            (None, Mark::Either) => (self.decimal_comma(source, index, ty, text)?, false),
        };
        let is_plain = !comma && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-'));
        let value = is_plain.then(with_point).flatten();
        let value = value.or_else(|| fit_number(ty, number::plain(text, comma)?.as_str()));
        if shown && value.is_some() && !layout.evidence[index].note(comma) {
            return Err(unsure_of_mark(
                text,
                "has another decimal mark than the rest of its column",
            ));
        }
        Ok(value)
    }

    fn decimal_comma(
        &self,
        source: &dyn Source,
        index: usize,
        ty: Type,
        text: &str,
    ) -> Result<bool> {
        let layout = &*self.sheet.0;
        let (evidence, delimiter) = (&layout.evidence[index], layout.header.syntax.delimiter);
        let has_point = text.contains('.');
        // Mooring's own files are full of these, and must not cost a second pass.
        let canonical = has_point && delimiter == b',' && matches!(ty, Type::Decimal(_, 3));
        let finding = match evidence.finding() {
            Finding::Nothing if canonical => Finding::Answer(false),
            Finding::Nothing => match survey::search(&self.sheet, source, index)? {
                Finding::Nothing => match survey::of_all_numbers(&self.sheet) {
                    // Between commas, a point is too usual a mark for another column to overrule.
                    Finding::Answer(true) if has_point && delimiter == b',' => {
                        Finding::Contradiction
                    }
                    found => found,
                },
                found => found,
            },
            known => known,
        };
        let comma = match finding {
            Finding::Answer(comma) => comma,
            // Semicolons are what spreadsheets write where the comma is the decimal mark.
            Finding::Nothing if has_point && delimiter != b';' => false,
            Finding::Nothing => {
                let why = "may have a decimal mark or a thousands separator, and no other number \
                           tells which";
                return Err(unsure_of_mark(text, why));
            }
            Finding::Contradiction => {
                return Err(unsure_of_mark(text, "is ambiguous, as both decimal marks are in use"));
            }
        };
        evidence.rely_on(comma);
        Ok(comma)
    }

    #[inline]
    fn moment(
        &self,
        source: &dyn Source,
        index: usize,
        ty: Type,
        text: &str,
    ) -> Result<Option<ValueRef<'static>>> {
        let iso = match (ty, text.as_bytes()) {
            (Type::Date, [_, _, _, _, b'-', _, _, b'-', _, _]) => {
                text.parse().map(ValueRef::Date).ok()
            }
            (Type::DateTime, [_, _, _, _, b'-', _, _, b'-', .., b'0'..=b'9']) => {
                text.parse().map(ValueRef::DateTime).ok()
            }
            (Type::Timestamp, [_, _, _, _, b'-', _, _, b'-', .., b'0'..=b'9' | b'Z']) => {
                text.parse().map(ValueRef::Timestamp).ok()
            }
            _ => None,
        };
        if iso.is_some() {
            return Ok(iso);
        }
        let Some(moment) = Moment::parse(text) else { return Ok(None) };
        if moment.short_year {
            let why = "has a year of two digits, whose century is unknown; save it with four";
            return Err(bad(format!("{} {why}", excerpt(text))));
        }
        let Some(date) = moment.date(self.day_first(source, index, &moment, text)?) else {
            return Ok(None);
        };
        let local = DateTime::new(date, moment.time.unwrap_or_default());
        Ok(match (ty, moment.offset.unwrap_or(0)) {
            (Type::Timestamp, offset) => {
                Timestamp::from_micros(local.micros() - offset * 1_000_000).map(ValueRef::Timestamp)
            }
            (_, 0) => ty.fit(ValueRef::DateTime(local)).ok(),
            _ => None,
        })
    }

    fn day_first(
        &self,
        source: &dyn Source,
        index: usize,
        moment: &Moment,
        text: &str,
    ) -> Result<bool> {
        let layout = &*self.sheet.0;
        let evidence = &layout.evidence[index];
        let unsure = |why: &str| {
            let message =
                format!("{} {why}; {}", excerpt(text), advice("date_order", "dmy or mdy"));
            Err(Error::new(ErrorKind::Config, message))
        };
        match (layout.settings.day_first, moment.shows_day_first()) {
            (Some(stated), _) => return Ok(stated),
            (_, Some(shown)) if evidence.note(shown) => return Ok(shown),
            (_, Some(_)) => return unsure("has day and month the other way round than its column"),
            _ if !moment.is_ambiguous() => return Ok(true),
            _ => {}
        }
        let day_first = match survey::search(&self.sheet, source, index)? {
            Finding::Answer(day_first) => day_first,
            // No country that writes dates with points puts the month first.
            Finding::Nothing if moment.spelling.is_some_and(|s| s.separator == '.') => true,
            Finding::Nothing => {
                return unsure("may be day-first or month-first, as may every date of its column");
            }
            Finding::Contradiction => {
                return unsure("is ambiguous, as its column has day-first and month-first dates");
            }
        };
        evidence.rely_on(day_first);
        Ok(day_first)
    }
}

/// A JSON value that is not a string.
fn literal(ty: Type, text: &str) -> Result<ValueRef<'_>> {
    let is_nested = text.starts_with(['{', '[', '"']);
    match ty {
        _ if text == "null" => Ok(ValueRef::Null),
        Type::Json => Ok(ValueRef::Json(text)),
        _ if is_nested || ty == Type::Bytes => {
            Err(bad(format!("{} does not fit {ty}", excerpt(text))))
        }
        _ => ty.fit(ValueRef::Text(text)),
    }
}

/// The number, cut loose from the text that it was read from.
fn fit_number(ty: Type, text: &str) -> Option<ValueRef<'static>> {
    match ty.fit(ValueRef::Text(text)).ok()? {
        ValueRef::Int(number) => Some(ValueRef::Int(number)),
        ValueRef::Float(number) => Some(ValueRef::Float(number)),
        ValueRef::Decimal(number) => Some(ValueRef::Decimal(number)),
        _ => None,
    }
}

#[cold]
fn unsure_of_mark(text: &str, why: &str) -> Error {
    let remedy = advice("decimal_mark", "point or comma");
    Error::new(ErrorKind::Config, format!("{} {why}; {remedy}", excerpt(text)))
}
