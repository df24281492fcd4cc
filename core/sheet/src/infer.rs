//! Proposes types for a file that has no map.

use std::collections::HashMap;

use mooring_core::{Result, Type};

use crate::calendar::{self, Moment};
use crate::column::Column;
use crate::number::{self, Mark};
use crate::reader::Cursor;
use crate::settings::{Format, Settings};
use crate::sheet::Sheet;
use crate::source::Source;

/// The file's columns, each with a type that all of its cells have.
///
/// A column stays text if another type could lose anything, as for `00420`, `+49` or `1e3`, or if
/// it is ambiguous. It is nullable if it has an empty cell, or no cell at all. A column without a
/// name is left out.
///
/// # Errors
/// As the [crate](crate) says.
pub fn infer(
    source: &dyn Source,
    name: &str,
    format: Format,
    settings: &Settings,
) -> Result<Vec<Column>> {
    let sheet = Sheet::open(source, name, format, settings, &[])?;
    let mut tallies: Vec<_> =
        sheet.headers().iter().map(|name| (name.clone(), Tally::default())).collect();
    let mut places: HashMap<_, _> = sheet.headers().iter().cloned().zip(0..).collect();
    let (mut cursor, mut rows) = (Cursor::new(sheet), 0);
    while cursor.advance(source)? {
        rows += 1;
        for (mut at, cell) in cursor.record().cells.iter().enumerate() {
            if let Some(key) = cursor.key_names.get(at) {
                at = places.get(key).copied().unwrap_or(tallies.len());
                if at == tallies.len() {
                    places.insert(key.clone(), at);
                    tallies.push((key.clone(), Tally::default()));
                }
            }
            let Some((_, tally)) = tallies.get_mut(at) else { continue };
            match (format, cursor.record().content(cell), cell.quoted) {
                (Format::Csv, "", false) | (Format::JsonLines, "null", false) => {}
                (Format::JsonLines, text, false) => tally.add_literal(text),
                (_, text, _) => tally.add_text(text, format, settings),
            }
        }
    }
    let delimiter = cursor.sheet.0.header.syntax.delimiter;
    let named = tallies.into_iter().filter(|(name, _)| !name.is_empty());
    Ok(named
        .map(|(name, tally)| {
            Column::new(name, tally.proposal(delimiter), tally.count < rows || rows == 0)
        })
        .collect())
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number,
    Is(Type),
}

const TEXT: Kind = Kind::Is(Type::Text(None));

#[derive(Default)]
struct Tally {
    count: u64,
    kind: Option<Kind>,
    whole_digits: usize,
    scale: usize,
    beyond_int64: bool,
    /// Which answers its cells gave: is the day first, or is the decimal mark a comma?
    shown: [bool; 2],
    /// Whether it has a cell like `1,234`, like `1.234`, or like `01/02/2024`.
    unsure_comma: bool,
    unsure_point: bool,
    unsure_date: bool,
}

impl Tally {
    fn add(&mut self, kind: Kind) {
        use Type::{Date, DateTime, Float64, Json};
        self.count += 1;
        self.kind = Some(match (self.kind.unwrap_or(kind), kind) {
            (old, new) if old == new => new,
            (Kind::Is(Json), _) | (_, Kind::Is(Json)) => Kind::Is(Json),
            (Kind::Is(Date | DateTime), Kind::Is(Date | DateTime)) => Kind::Is(DateTime),
            (Kind::Number | Kind::Is(Float64), Kind::Number | Kind::Is(Float64)) => {
                Kind::Is(Float64)
            }
            _ => TEXT,
        });
    }

    fn add_literal(&mut self, text: &str) {
        let kind = match text.as_bytes().first() {
            Some(b'{' | b'[' | b'"') => Kind::Is(Type::Json),
            Some(b't' | b'f') => Kind::Is(Type::Bool),
            _ if !text.contains(['e', 'E']) => self.measure(text),
            _ if text.parse().is_ok_and(f64::is_finite) => Kind::Is(Type::Float64),
            _ => TEXT,
        };
        self.add(kind);
    }

    fn add_text(&mut self, text: &str, format: Format, settings: &Settings) {
        let is_truth = ["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(text));
        let kind = if self.kind == Some(TEXT) {
            TEXT
        } else if is_truth && format == Format::Csv {
            Kind::Is(Type::Bool)
        } else if let Some(kind) = self.number(text, format, settings) {
            kind
        } else if let Some(ty) = self.moment(text, settings) {
            Kind::Is(ty)
        } else if text.len() >= 8 && calendar::time(text).is_some() {
            Kind::Is(Type::Time)
        } else if Type::Uuid.parse(text).is_ok_and(|uuid| uuid.to_string() == text) {
            Kind::Is(Type::Uuid)
        } else {
            TEXT
        };
        self.add(kind);
    }

    fn number(&mut self, text: &str, format: Format, settings: &Settings) -> Option<Kind> {
        let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let tidy = matches!(digits, [b'0'] | [b'0', b'.' | b',', _, ..] | [b'1'..=b'9', ..])
            && text.chars().skip(1).all(|c| c.is_ascii_digit() || ".,\u{a0}\u{202f}".contains(c))
            && digits.last().is_some_and(u8::is_ascii_digit);
        let mark = tidy.then(|| number::mark(text))?;
        if format == Format::JsonLines {
            // Whoever put a whole number in quotes meant it as text.
            let is_decimal = text.matches('.').count() == 1 && !text.contains(',');
            return is_decimal.then(|| self.measure(text));
        }
        let comma = match (settings.decimal_comma, mark) {
            (Some(comma), _) => comma,
            (None, Mark::Absent) => false,
            // Points alone may be an address or a version.
            (None, Mark::Comma(true)) if !text.contains(',') => return None,
            (None, Mark::Comma(comma)) => {
                number::plain(text, comma)?;
                self.shown[usize::from(comma)] = true;
                comma
            }
            (None, Mark::Either) => {
                // Leave room for both readings.
                let comma = text.contains(',');
                *if comma { &mut self.unsure_comma } else { &mut self.unsure_point } = true;
                self.whole_digits = self.whole_digits.max(digits.len() - 1);
                return Some(Kind::Number);
            }
        };
        Some(self.measure(number::plain(text, comma)?.as_str()))
    }

    fn measure(&mut self, plain: &str) -> Kind {
        let (whole, fraction) = plain.split_once('.').unwrap_or((plain, ""));
        self.whole_digits = self.whole_digits.max(whole.trim_start_matches('-').len());
        self.scale = self.scale.max(fraction.len());
        self.beyond_int64 |= whole.parse::<i64>().is_err();
        Kind::Number
    }

    fn moment(&mut self, text: &str, settings: &Settings) -> Option<Type> {
        let moment = Moment::parse(text).filter(|_| !text.bytes().all(|b| b.is_ascii_digit()))?;
        moment.date(settings.day_first.or(moment.shows_day_first()).unwrap_or(true))?;
        if settings.day_first.is_none() {
            moment.shows_day_first().into_iter().for_each(|is| self.shown[usize::from(is)] = true);
            self.unsure_date |= moment.is_ambiguous();
        }
        Some(match (moment.time, moment.offset) {
            (None, _) => Type::Date,
            (_, None) => Type::DateTime,
            _ => Type::Timestamp,
        })
    }

    fn proposal(&self, delimiter: u8) -> Type {
        let [shown_no, shown_yes] = self.shown;
        let untold =
            self.unsure_date || self.unsure_comma || self.unsure_point && delimiter != b',';
        let text = Type::Text(None);
        match self.kind {
            Some(Kind::Is(Type::Json)) => Type::Json,
            _ if shown_no == shown_yes && (shown_yes || untold) => text,
            None => text,
            Some(Kind::Is(ty)) => ty,
            Some(Kind::Number) => {
                let has_three = if shown_yes { self.unsure_comma } else { self.unsure_point };
                let scale = self.scale.max(if has_three { 3 } else { 0 });
                match self.whole_digits + scale {
                    _ if scale == 0 && self.beyond_int64 => text,
                    _ if scale == 0 => Type::Int64,
                    // Later rows may be larger, so the precision is generous.
                    ..=14 => Type::Decimal(18, scale as u8),
                    15..=28 => Type::Decimal(Type::MAX_PRECISION, scale as u8),
                    _ => text,
                }
            }
        }
    }
}
