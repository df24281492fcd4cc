//! The model's own values, whose derived order is the rule, and the awkward ones of each type.

use fastrand::Rng;
use mooring::{Decimal, Value};

/// Numbers are counted in units of 10⁻⁸, the finest that an average has here.
pub(super) const ONE: i128 = 100_000_000;

/// Times and UUIDs are kept as text of a fixed width, which sorts as they do.
#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub(super) enum Cell {
    Null,
    Bool(bool),
    Number(i128),
    Float(f64),
    Text(Vec<char>),
    Bytes(Vec<u8>),
    Date(String),
    Time(String),
    DateTime(String),
    Timestamp(String),
    Uuid(String),
    Json(String),
}

impl Cell {
    pub(super) fn text(text: &str) -> Self {
        Self::Text(text.chars().collect())
    }

    pub(super) fn whole(number: usize) -> Self {
        Self::Number(number as i128 * ONE)
    }

    fn number(text: &str) -> Self {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        Self::Number(format!("{whole}{fraction:0<8}").parse().unwrap())
    }

    pub(super) fn value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(flag) => Value::Bool(*flag),
            Self::Number(units) => match i64::try_from(units / ONE) {
                Ok(whole) if units % ONE == 0 => Value::Int(whole),
                _ => {
                    let zeros = (0..=8).rfind(|zeros| units % 10i128.pow(*zeros) == 0).unwrap();
                    Decimal::from_i128_with_scale(units / 10i128.pow(zeros), 8 - zeros).into()
                }
            },
            Self::Float(number) => Value::Float(*number),
            Self::Text(text) => Value::Text(text.iter().collect()),
            Self::Bytes(bytes) => Value::Bytes(bytes.clone()),
            Self::Date(text) => Value::Date(text.parse().unwrap()),
            Self::Time(text) => Value::Time(text.parse().unwrap()),
            Self::DateTime(text) => Value::DateTime(text.parse().unwrap()),
            Self::Timestamp(text) => Value::Timestamp(text.parse().unwrap()),
            Self::Uuid(text) => Value::Uuid(text.parse().unwrap()),
            Self::Json(text) => Value::Json(text.clone()),
        }
    }

    pub(super) fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(*flag),
            Value::Int(_) | Value::Decimal(_) => Self::number(&value.to_string()),
            Value::Float(number) => Self::Float(*number),
            Value::Text(text) => Self::text(text),
            Value::Bytes(bytes) => Self::Bytes(bytes.clone()),
            Value::Date(date) => Self::Date(date.to_string()),
            Value::Time(time) => Self::Time(time.to_string()),
            Value::DateTime(time) => Self::DateTime(time.to_string()),
            Value::Timestamp(time) => Self::Timestamp(time.utc().to_string()).zoned(),
            Value::Uuid(uuid) => Self::Uuid(uuid.to_string()),
            Value::Json(text) => Self::Json(text.clone()),
            other => panic!("the model has no {other:?}"),
        }
    }

    /// `+` sorts before the `.` of a fraction, and `Z` would not.
    fn zoned(self) -> Self {
        if let Self::Timestamp(text) = self { Self::Timestamp(text + "+00:00") } else { self }
    }
}

/// The attributes that every class has beside its keys, with their types.
pub(super) const ATTRIBUTES: [(&str, &str); 17] = [
    ("flag", "bool"),
    ("small", "int16"),
    ("qty", "int32"),
    ("big", "int64"),
    ("ratio", "float64"),
    ("price", "decimal(10,2)"),
    ("wide", "decimal(22,4)"),
    ("name", "text(20)"),
    ("note", "text"),
    ("western", "text(20)"),
    ("raw", "bytes"),
    ("born", "date"),
    ("opens", "time"),
    ("seen", "datetime"),
    ("sent", "timestamp"),
    ("token", "uuid"),
    ("doc", "json"),
];

/// No two differ only by trailing spaces, which SQL Server's keys cannot tell apart.
pub(super) const CODES: [&str; 9] = ["a", "b ", "é", "Z", "5%", "A", "e", "É", "z"];

const WESTERN: &str = "| |x|x |X|a|B|é|É|e|Z|a_c|abc|5%|d\\e|[ab] x|Ørje|Orje|ørje|ß|ss|x\t|x\n|a\r\nb|\"|'|,|NULL|\
     \\N|00420|1e3|=1+1|a.c|a*|^a$|?|-|€|\u{a0}|\u{ad}|I|i";
const OTHER: &str =
    "e\u{301}|🍎|🍐|\u{e000}|\u{fffd}|\u{200b}|Σας|σασ|Жук|жУК|İ|ı|ẞ|Ā|ā|日本|Ａ|ａ";
const DAYS: &str = "0001-01-01|0999-12-31|1582-10-10|1752-12-31|1969-12-31|1970-01-01|2021-01-01|\
                    2024-02-29|2038-01-20|9999-12-31";
const TIMES: &str = "00:00:00|00:00:00|00:00:00.000001|02:30:00|12:00:00.500000|23:59:59|\
                     23:59:59.999999";

fn pick(rng: &mut Rng, choices: &'static str) -> &'static str {
    rng.choice(choices.split('|').collect::<Vec<_>>()).unwrap()
}

pub(super) fn text(rng: &mut Rng, western: bool) -> String {
    let piece = |rng: &mut Rng| {
        let choices = if western || rng.u8(..3) > 0 { WESTERN } else { OTHER };
        pick(rng, choices)
    };
    match rng.u8(..4) {
        0 => pick(rng, "x|x |X|é|E|e").into(),
        1 => [piece(rng), piece(rng)].concat(),
        _ => piece(rng).into(),
    }
}

/// A value that the attribute can hold, or NULL. `qty` never is NULL.
pub(super) fn stored(rng: &mut Rng, attribute: &str) -> Cell {
    let moment = |rng: &mut Rng| format!("{}T{}", pick(rng, DAYS), pick(rng, TIMES));
    match attribute {
        "qty" => Cell::number(pick(rng, "0|1|2|-1|10|9|2147483647|-2147483648")),
        _ if rng.u8(..5) == 0 => Cell::Null,
        "id" | "parent_id" => Cell::whole(rng.usize(..45)),
        "code" if rng.u8(..6) == 0 => Cell::text(pick(rng, "a |b|B")),
        "code" => Cell::text(rng.choice(CODES).unwrap()),
        "flag" => Cell::Bool(rng.bool()),
        "small" => Cell::number(pick(rng, "0|1|-1|2|10|32767|-32768")),
        "big" => Cell::number(pick(
            rng,
            "0|-1|7|9007199254740992|9007199254740993|9223372036854775807|-9223372036854775808",
        )),
        "ratio" => Cell::Float(
            pick(rng, "0|-0|0.1|0.3|0.30000000000000004|-1.5|2|1e15|1e-300|1.7976931348623157e308")
                .parse()
                .unwrap(),
        ),
        "price" => Cell::number(pick(rng, "0|0.01|-0.01|0.1|0.2|0.99|1.99|9.5|10|-2|99999999.99")),
        "wide" => Cell::number(pick(
            rng,
            "0|0.0001|-0.0001|9.5|10|-2|-10|123456789012345678.91|123456789012345678.9101|\
             -999999999999999999.9999",
        )),
        "name" | "note" => Cell::text(&text(rng, false)),
        "western" => Cell::text(&text(rng, true)),
        "raw" => Cell::Bytes(
            (0..rng.u8(..3)).map(|_| rng.choice([0, b' ', b'a', b'A', 0xff]).unwrap()).collect(),
        ),
        "born" => Cell::Date(pick(rng, DAYS).into()),
        "opens" => Cell::Time(pick(rng, TIMES).into()),
        "seen" => Cell::DateTime(moment(rng)),
        "sent" => Cell::Timestamp(moment(rng)).zoned(),
        "token" => {
            let [a, b, c, d] = [(); 4].map(|()| pick(rng, "00|0a|f1"));
            Cell::Uuid(format!("{a}0000{b}-0000-4000-80{c}-0000000000{d}"))
        }
        "doc" => Cell::Json(pick(rng, r#"null|{}|{"b": 1,  "a":"é"}|[1.0,2]|"x"|7"#).into()),
        other => panic!("the model has no {other}"),
    }
}

/// A value to compare the attribute with, which it may be unable to hold.
pub(super) fn compared(rng: &mut Rng, attribute: &str) -> Cell {
    match stored(rng, attribute) {
        Cell::Number(units) if rng.u8(..3) == 0 => {
            Cell::Number(units + rng.choice([1, -1, ONE / 200, ONE, -ONE]).unwrap())
        }
        Cell::Text(_) if rng.u8(..4) == 0 => Cell::text(&text(rng, false)),
        cell => cell,
    }
}
