//! How a column spells its values, so that a new row looks like the others.

use std::io::{self, Write};

use mooring_core::{Date, Result, Type, ValueRef};

use crate::calendar::{Moment, Spelling};
use crate::cell::truth;
use crate::evidence::Finding;
use crate::number::{self, Mark};
use crate::reader::Cursor;
use crate::settings::Settings;
use crate::sheet::Sheet;
use crate::source::Source;
use crate::survey;

/// How many rows are looked at.
const ROWS: usize = 200;

#[derive(Clone, Debug, Default)]
pub(crate) struct Style {
    decimal_comma: bool,
    /// Whether `1.234` reads back right with no other number to tell.
    mark_is_known: bool,
    /// A layout other than ISO 8601, and whether the day comes before the month.
    date: Option<(Spelling, bool)>,
    space_before_time: bool,
    truths: Option<[String; 2]>,
}

impl Style {
    pub(crate) fn new(settings: &Settings, delimiter: u8) -> Self {
        Self {
            decimal_comma: settings.decimal_comma.unwrap_or(false),
            mark_is_known: settings.decimal_comma.is_some() || delimiter == b',',
            ..Self::default()
        }
    }

    /// The style of each column of a CSV file.
    pub(crate) fn of_columns(sheet: &Sheet, source: &dyn Source) -> Result<Vec<Self>> {
        let layout = &*sheet.0;
        let plain = Self::new(&layout.settings, layout.header.syntax.delimiter);
        let mut styles = vec![plain; layout.columns.len()];
        let mut cursor = Cursor::new(sheet.clone());
        for _ in 0..ROWS {
            if !cursor.advance_to_sound_row(source)? {
                break;
            }
            survey::note_row(&cursor);
            for (index, style) in styles.iter_mut().enumerate() {
                let text = cursor.cell(index).map(|cell| cursor.record().content(cell).trim());
                style.observe(layout.columns[index].ty, text.unwrap_or_default());
            }
        }
        for (index, style) in styles.iter_mut().enumerate() {
            style.settle(sheet, source, index)?;
        }
        Ok(styles)
    }

    fn observe(&mut self, ty: Type, text: &str) {
        match ty {
            Type::Bool if self.truths.is_none() => {
                let cased = |word: &str| match text.as_bytes() {
                    [.., last] if last.is_ascii_uppercase() => word.to_ascii_uppercase(),
                    [b'A'..=b'Z', ..] => word[..1].to_ascii_uppercase() + &word[1..],
                    _ => word.to_owned(),
                };
                self.truths = truth(text).map(|(_, pair)| pair.map(cased));
            }
            Type::Date | Type::DateTime | Type::Timestamp => {
                let Some(moment) = Moment::parse(text) else { return };
                self.space_before_time |= !moment.with_t && moment.time.is_some();
                let Some(seen) = moment.spelling else { return };
                self.date.get_or_insert((seen, false)).0.unpadded |= seen.unpadded;
            }
            _ => {}
        }
    }

    fn settle(&mut self, sheet: &Sheet, source: &dyn Source, index: usize) -> Result<()> {
        let layout = &*sheet.0;
        let has_fractions =
            matches!(layout.columns[index].ty, Type::Float64 | Type::Decimal(_, 1..));
        if has_fractions && layout.settings.decimal_comma.is_none() {
            let finding = match survey::search(sheet, source, index)? {
                Finding::Nothing => survey::of_all_numbers(sheet),
                found => found,
            };
            self.decimal_comma = matches!(finding, Finding::Answer(true));
            self.mark_is_known &= matches!(finding, Finding::Answer(false) | Finding::Nothing);
        }
        if let Some((spelling, _)) = self.date.filter(|(spelling, _)| !spelling.year_first) {
            let order = match layout.settings.day_first {
                Some(stated) => Finding::Answer(stated),
                None => survey::search(sheet, source, index)?,
            };
            self.date = match order {
                Finding::Answer(day_first) => Some((spelling, day_first)),
                Finding::Nothing if spelling.separator == '.' => Some((spelling, true)),
                _ => None,
            };
        }
        Ok(())
    }

    /// Appends the text of a value.
    #[inline]
    pub(crate) fn write(&self, value: ValueRef<'_>, out: &mut Vec<u8>) -> io::Result<()> {
        match value {
            ValueRef::Int(number) => out.write_all(itoa::Buffer::new().format(number).as_bytes()),
            ValueRef::Float(_) | ValueRef::Decimal(_) => {
                let start = out.len();
                write!(out, "{value}")?;
                // `1.2340` can be read in one way only, whichever other rows come and go.
                if !self.mark_is_known
                    && str::from_utf8(&out[start..]).map(number::mark) == Ok(Mark::Either)
                {
                    out.push(b'0');
                }
                if self.decimal_comma {
                    out[start..].iter_mut().filter(|b| **b == b'.').for_each(|b| *b = b',');
                }
                Ok(())
            }
            ValueRef::Bool(is) => match &self.truths {
                Some(words) => out.write_all(words[usize::from(!is)].as_bytes()),
                None => write!(out, "{is}"),
            },
            ValueRef::Date(date) => self.write_date(date, out),
            ValueRef::DateTime(moment) => {
                self.write_date(moment.date(), out)?;
                let is_iso = self.date.is_none_or(|(s, _)| s.year_first && s.separator == '-');
                let joint = if is_iso && !self.space_before_time { 'T' } else { ' ' };
                write!(out, "{joint}{}", moment.time())
            }
            ValueRef::Timestamp(instant) => {
                self.write(ValueRef::DateTime(instant.utc()), out)?;
                out.write_all(b"Z")
            }
            _ => write!(out, "{value}"),
        }
    }

    fn write_date(&self, date: Date, out: &mut Vec<u8>) -> io::Result<()> {
        let Some((spelling, day_first)) = self.date else { return write!(out, "{date}") };
        let ((year, month, day), gap) = (date.parts(), spelling.separator);
        let width = if spelling.unpadded { 1 } else { 2 };
        let (first, second) = if day_first { (day, month) } else { (month, day) };
        if spelling.year_first {
            write!(out, "{year:04}{gap}{month:0width$}{gap}{day:0width$}")
        } else {
            write!(out, "{first:0width$}{gap}{second:0width$}{gap}{year:04}")
        }
    }
}
