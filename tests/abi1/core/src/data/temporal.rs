//! Dates and times as plain counts, for the years 1 to 9999 and to the microsecond.
//!
//! They belong to no calendar crate, so that neither the ABI nor a plugin is tied to one.

use std::fmt;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{Datelike, NaiveDate};

use crate::error::{Error, ErrorKind};

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;
const FIRST_DAY: i32 = -719_162;
const LAST_DAY: i32 = 2_932_896;

/// A day. Its text is `2021-01-31`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(i32);

/// A time of day. Its text is `13:05:00`, with six fraction digits unless they are all zero.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

/// A day and time without a zone. Its text is `2021-01-31T13:05:00`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DateTime(i64);

/// An instant. Its text is `2021-01-31T13:05:00Z`; text without an offset is read as UTC.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(DateTime);

impl Date {
    /// The day, if the calendar has it.
    pub fn new(year: i32, month: u32, day: u32) -> Option<Self> {
        Self::from_days(NaiveDate::from_ymd_opt(year, month, day)?.to_epoch_days())
    }

    /// The day this many days after 1970-01-01.
    pub fn from_days(days: i32) -> Option<Self> {
        (FIRST_DAY..=LAST_DAY).contains(&days).then_some(Self(days))
    }

    /// Days since 1970-01-01.
    pub fn days(self) -> i32 {
        self.0
    }

    /// Year, month and day.
    pub fn parts(self) -> (i32, u32, u32) {
        let date = NaiveDate::from_epoch_days(self.0).unwrap_or_default();
        (date.year(), date.month(), date.day())
    }
}

impl Time {
    /// The time, if each part is in range.
    pub fn new(hour: u32, minute: u32, second: u32, microsecond: u32) -> Option<Self> {
        (hour < 24 && minute < 60 && second < 60 && microsecond < 1_000_000).then(|| {
            Self(i64::from(hour * 3600 + minute * 60 + second) * SECOND + i64::from(microsecond))
        })
    }

    /// The time this many microseconds after midnight.
    pub fn from_micros(micros: i64) -> Option<Self> {
        (0..DAY).contains(&micros).then_some(Self(micros))
    }

    /// Microseconds since midnight.
    pub fn micros(self) -> i64 {
        self.0
    }

    /// Hour, minute, second and microsecond.
    pub fn parts(self) -> (u32, u32, u32, u32) {
        let seconds = (self.0 / SECOND) as u32;
        (seconds / 3600, seconds / 60 % 60, seconds % 60, (self.0 % SECOND) as u32)
    }
}

impl DateTime {
    /// That time on that day.
    pub fn new(date: Date, time: Time) -> Self {
        Self(i64::from(date.0) * DAY + time.0)
    }

    /// The moment this many microseconds after 1970-01-01T00:00:00.
    pub fn from_micros(micros: i64) -> Option<Self> {
        (i64::from(FIRST_DAY) * DAY..i64::from(LAST_DAY + 1) * DAY)
            .contains(&micros)
            .then_some(Self(micros))
    }

    /// Microseconds since 1970-01-01T00:00:00.
    pub fn micros(self) -> i64 {
        self.0
    }

    /// Its day.
    pub fn date(self) -> Date {
        Date(self.0.div_euclid(DAY) as i32)
    }

    /// Its time of day.
    pub fn time(self) -> Time {
        Time(self.0.rem_euclid(DAY))
    }
}

impl Timestamp {
    /// The system clock's reading.
    pub fn now() -> Self {
        let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self::from_micros(since.as_micros() as i64).unwrap_or_default()
    }

    /// The instant at which UTC reads `utc`.
    pub fn from_utc(utc: DateTime) -> Self {
        Self(utc)
    }

    /// The instant this many microseconds after the Unix epoch.
    pub fn from_micros(micros: i64) -> Option<Self> {
        DateTime::from_micros(micros).map(Self)
    }

    /// Microseconds since the Unix epoch.
    pub fn micros(self) -> i64 {
        self.0.0
    }

    /// What UTC reads at this instant.
    pub fn utc(self) -> DateTime {
        self.0
    }
}

/// Reads ISO 8601 from the front of a text. Digits past the microsecond are cut, never rounded.
struct Iso<'a>(&'a [u8]);

impl Iso<'_> {
    fn digits(&mut self, count: usize) -> Option<u32> {
        let (digits, rest) = self.0.split_at_checked(count)?;
        self.0 = rest;
        digits.iter().try_fold(0, |n, d| d.is_ascii_digit().then(|| n * 10 + u32::from(d - b'0')))
    }

    fn one_of(&mut self, set: &[u8]) -> Option<u8> {
        let (first, rest) = self.0.split_first().filter(|(first, _)| set.contains(first))?;
        self.0 = rest;
        Some(*first)
    }

    fn after(&mut self, separator: u8) -> Option<u32> {
        self.one_of(&[separator])?;
        self.digits(2)
    }

    fn date(&mut self) -> Option<Date> {
        Date::new(self.digits(4)? as i32, self.after(b'-')?, self.after(b'-')?)
    }

    fn time(&mut self) -> Option<Time> {
        let (hour, minute) = (self.digits(2)?, self.after(b':')?);
        let (mut second, mut micros) = (0, 0);
        if self.0.starts_with(b":") {
            second = self.after(b':')?;
            if self.one_of(b".").is_some() {
                micros = self.digits(1)? * 100_000;
                let mut weight = 10_000;
                while let Some(digit) = self.one_of(b"0123456789") {
                    micros += u32::from(digit - b'0') * weight;
                    weight /= 10;
                }
            }
        }
        Time::new(hour, minute, second, micros)
    }

    fn date_time(&mut self) -> Option<DateTime> {
        let date = self.date()?;
        let time = if self.one_of(b"Tt ").is_some() { self.time()? } else { Time(0) };
        Some(DateTime::new(date, time))
    }

    fn timestamp(&mut self) -> Option<Timestamp> {
        let local = self.date_time()?;
        if self.0.is_empty() || self.one_of(b"Zz").is_some() {
            return Some(Timestamp(local));
        }
        self.one_of(b" ");
        let sign = if self.one_of(b"+-")? == b'-' { -1 } else { 1 };
        let hours = self.digits(2)?;
        let minutes =
            if self.one_of(b":").is_some() || !self.0.is_empty() { self.digits(2)? } else { 0 };
        Timestamp::from_micros(local.0 - sign * Time::new(hours, minutes, 0, 0)?.0)
    }
}

macro_rules! text_forms {
    ($($ty:ident, $read:ident, $example:literal;)*) => {$(
        impl FromStr for $ty {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                let mut iso = Iso(text.as_bytes());
                iso.$read().filter(|_| iso.0.is_empty()).ok_or_else(|| {
                    let text = crate::text::excerpt(text);
                    Error::new(ErrorKind::InvalidValue, format!("{text} is not a {}", $example))
                })
            }
        }

        impl fmt::Debug for $ty {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    )*};
}

text_forms! {
    Date, date, "date such as 2021-01-31";
    Time, time, "time such as 13:05:00";
    DateTime, date_time, "datetime such as 2021-01-31T13:05:00";
    Timestamp, timestamp, "timestamp such as 2021-01-31T13:05:00Z";
}

/// Writes `template` with each run of zeros replaced by the next number. `write!` with padded
/// integers is several times slower, and every stored date goes through here.
fn write_digits<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    mut template: [u8; N],
    numbers: &[u32],
) -> fmt::Result {
    for (run, number) in template.split_mut(|byte| *byte != b'0').zip(numbers) {
        let mut left = *number;
        for digit in run.iter_mut().rev() {
            *digit += (left % 10) as u8;
            left /= 10;
        }
    }
    f.write_str(str::from_utf8(&template).map_err(|_| fmt::Error)?)
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (year, month, day) = self.parts();
        write_digits(f, *b"0000-00-00", &[year as u32, month, day])
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            (hour, minute, second, 0) => write_digits(f, *b"00:00:00", &[hour, minute, second]),
            (hour, minute, second, micros) => {
                write_digits(f, *b"00:00:00.000000", &[hour, minute, second, micros])
            }
        }
    }
}

impl fmt::Display for DateTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}T{}", self.date(), self.time())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}Z", self.0)
    }
}
