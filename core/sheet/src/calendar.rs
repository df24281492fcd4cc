//! Dates and times as people write them: `31.01.2024`, `Jan 31, 2024 1:05 PM`.

use mooring_core::{Date, Time};

/// In English, German, French, Spanish, Italian, Portuguese and Dutch.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// How a date in digits is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spelling {
    pub(crate) year_first: bool,
    pub(crate) separator: char,
    /// Whether the day or month has one digit.
    pub(crate) unpadded: bool,
}

/// A date, perhaps with a time, before its day and month are told apart.
pub(crate) struct Moment {
    year: u32,
    /// Month and day; or, while `open`, the two numbers as they were written.
    pair: (u32, u32),
    open: bool,
    pub(crate) short_year: bool,
    pub(crate) spelling: Option<Spelling>,
    pub(crate) time: Option<Time>,
    /// Whether a `T` stands before the time.
    pub(crate) with_t: bool,
    /// Seconds ahead of UTC.
    pub(crate) offset: Option<i64>,
}

#[derive(Clone, Copy)]
enum Field {
    /// A value and its number of digits.
    Number(u32, usize),
    Month(u32),
}

impl Moment {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        use Field::{Month, Number};
        let mut scan = Scan(text);
        let mut ahead = scan;
        if abbreviates(ahead.word(), WEEKDAYS) {
            ahead.separator();
            scan = ahead;
        }
        let (first, mut separator) = (scan.field()?, None);
        let fields = match first {
            Number(n, 8) => [Number(n / 10_000, 4), Number(n / 100 % 100, 2), Number(n % 100, 2)],
            _ => {
                separator = Some(scan.separator()?).filter(|c| matches!(c, '/' | '.' | '-'));
                let second = scan.field()?;
                scan.separator()?;
                [first, second, scan.field()?]
            }
        };
        let (year, pair, open) = match fields {
            [year @ Number(_, 4), Number(month, ..=2) | Month(month), Number(day, ..=2)]
            | [Number(day, ..=2), Month(month), year]
            | [Month(month), Number(day, ..=2), year] => (year, (month, day), false),
            [Number(a, ..=2), Number(b, ..=2), year] => (year, (a, b), true),
            _ => return None,
        };
        let Number(year, digits @ (2 | 4)) = year else { return None };
        let in_digits = fields.iter().all(|field| matches!(field, Number(..)));
        let spelling = separator.filter(|_| in_digits).map(|separator| Spelling {
            year_first: !open,
            separator,
            unpadded: fields.iter().any(|field| matches!(field, Number(_, 1))),
        });
        let with_t = scan.take(&["T"]);
        scan.0 = scan.0.trim_start_matches([',', '.', '日']).trim_start();
        let (time, offset) = match scan.0 {
            "" if !with_t => (None, None),
            _ => (Some(scan.time()?), scan.offset()?),
        };
        let short_year = digits == 2;
        Some(Self { year, pair, open, short_year, spelling, time, with_t, offset })
    }

    /// The date, if the calendar has it when read that way round.
    pub(crate) fn date(&self, day_first: bool) -> Option<Date> {
        let (a, b) = self.pair;
        let (month, day) = if self.open && day_first { (b, a) } else { (a, b) };
        Date::new(self.year as i32, month, day).filter(|_| !self.short_year)
    }

    /// Which way round it is, if only one gives a date.
    pub(crate) fn shows_day_first(&self) -> Option<bool> {
        let (day_first, month_first) = (self.date(true).is_some(), self.date(false).is_some());
        (day_first != month_first).then_some(day_first)
    }

    /// Whether it is two different dates.
    pub(crate) fn is_ambiguous(&self) -> bool {
        self.open && matches!((self.date(true), self.date(false)), (Some(a), Some(b)) if a != b)
    }
}

pub(crate) fn time(text: &str) -> Option<Time> {
    let mut scan = Scan(text);
    scan.time().filter(|_| scan.0.is_empty())
}

fn abbreviates(word: &str, names: &str) -> bool {
    let starts = |name: &str| {
        let mut letters = name.chars();
        word.chars().flat_map(char::to_lowercase).all(|c| letters.next() == Some(c))
    };
    word.chars().nth(2).is_some() && names.split(' ').any(starts)
}

#[derive(Clone, Copy)]
struct Scan<'a>(&'a str);

impl<'a> Scan<'a> {
    fn run(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let (run, rest) = self.0.split_at(self.0.find(|c| !belongs(c)).unwrap_or(self.0.len()));
        self.0 = rest;
        run
    }

    fn word(&mut self) -> &'a str {
        self.run(char::is_alphabetic)
    }

    fn digits(&mut self) -> &'a str {
        self.run(|c| c.is_ascii_digit())
    }

    fn two_digits(&mut self) -> Option<u32> {
        Some(self.digits()).filter(|digits| digits.len() == 2)?.parse().ok()
    }

    fn take(&mut self, words: &[&str]) -> bool {
        let rest = words.iter().find_map(|word| {
            let (start, rest) = self.0.split_at_checked(word.len())?;
            start.eq_ignore_ascii_case(word).then_some(rest)
        });
        self.0 = rest.unwrap_or(self.0);
        rest.is_some()
    }

    fn separator(&mut self) -> Option<char> {
        self.run(|c| matches!(c, '/' | '.' | '-' | ' ' | ',' | '年' | '月')).chars().next()
    }

    fn field(&mut self) -> Option<Field> {
        let digits = self.digits();
        if !digits.is_empty() {
            self.take(&["st", "nd", "rd", "th"]);
            return Some(Field::Number(digits.parse().ok()?, digits.len()));
        }
        let word = self.word();
        let mut months = (1..).zip(MONTHS).filter(|(_, names)| abbreviates(word, names));
        months.next().filter(|_| months.next().is_none()).map(|(month, _)| Field::Month(month))
    }

    /// Digits past the microsecond are cut, never rounded.
    fn time(&mut self) -> Option<Time> {
        let mut hour: u32 = Some(self.digits()).filter(|digits| digits.len() <= 2)?.parse().ok()?;
        let has_minutes = self.take(&[":"]);
        let minute = if has_minutes { self.two_digits()? } else { 0 };
        let (mut second, mut micros) = (0, 0);
        if self.take(&[":"]) {
            second = self.two_digits()?;
            if self.take(&[".", ","]) {
                let digits = Some(self.digits()).filter(|digits| !digits.is_empty())?;
                let six = digits.bytes().chain([b'0'; 6]).take(6);
                micros = six.fold(0, |micros, digit| micros * 10 + u32::from(digit - b'0'));
            }
        }
        self.run(char::is_whitespace);
        let afternoon = self.take(&["pm", "p.m."]);
        if afternoon || self.take(&["am", "a.m."]) {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * u32::from(afternoon))?;
        } else if !has_minutes {
            return None;
        }
        Time::new(hour, minute, second, micros)
    }

    /// The rest of the text as an offset, if there is any rest.
    fn offset(&mut self) -> Option<Option<i64>> {
        self.run(char::is_whitespace);
        let is_utc = self.take(&["Z", "UTC", "GMT"]);
        if self.0.is_empty() {
            return Some(is_utc.then_some(0));
        }
        let sign = if self.take(&["+"]) { 1 } else { self.take(&["-"]).then_some(-1)? };
        let digits = self.digits();
        let number: u32 = digits.parse().ok()?;
        let (hours, minutes) = match digits.len() {
            4 => (number / 100, number % 100),
            1 | 2 if self.take(&[":"]) => (number, self.two_digits()?),
            1 | 2 => (number, 0),
            _ => return None,
        };
        let seconds = Time::new(hours, minutes, 0, 0)?.micros() / 1_000_000;
        self.0.is_empty().then_some(Some(sign * seconds))
    }
}
