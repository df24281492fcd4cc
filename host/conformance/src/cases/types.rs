//! Each type keeps its awkward values, and compares them as Rust does.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mooring::prelude::*;
use mooring::{Date, DateTime, Decimal, Result, Time, Timestamp, Uuid, Value};

use crate::column::{Column, cell, parsed, row, rows};
use crate::kit::Kit;

/// A case for each type, with its values in rising order.
macro_rules! types {
    ($($case:ident: $ty:literal, $values:expr;)*) => {
        cases! {
            $($case,)*
            json_keeps_its_text,
            a_struct_keeps_a_field_of_every_type,
        }

        $(fn $case(kit: &Kit) -> Result<()> {
            keeps(kit, $ty, parsed($ty, &$values)?)
        })*
    };
}

types! {
    bool_keeps_its_values: "bool", ["false", "true"];
    int16_keeps_its_values: "int16", ["-32768", "-1", "0", "9", "10", "32767"];
    int32_keeps_its_values: "int32", ["-2147483648", "0", "9", "10", "2147483647"];
    int64_keeps_its_values: "int64", [
        "-9223372036854775808", "0", "9007199254740992", "9007199254740993", "9223372036854775807",
    ];
    float64_keeps_its_values: "float64", [
        "-1.7976931348623157e308", "-1.5", "0", "2.2250738585072014e-308", "1e-7", "0.1", "0.3",
        "0.30000000000000004", "3", "1e21", "1.7976931348623157e308",
    ];
    a_small_decimal_keeps_its_values: "decimal(10,2)", [
        "-99999999.99", "-2.00", "-0.01", "0.00", "0.10", "9.50", "10.00", "99999999.99",
    ];
    a_decimal_of_28_digits_keeps_its_values: "decimal(28,2)", [
        "-99999999999999999999999999.99", "-10.00", "-2.00", "0.00", "9.50", "10.00",
        "123456789012345678.91", "123456789012345678.92", "99999999999999999999999999.99",
    ];
    a_decimal_of_28_places_keeps_its_values: "decimal(28,28)", [
        "-0.9999999999999999999999999999", "0", "0.0000000000000000000000000001", "0.5",
    ];
    a_whole_decimal_keeps_its_values: "decimal(28,0)", [
        "-1", "0", "100", "9223372036854775808", "9999999999999999999999999999",
    ];
    text_stays_text: "text", [
        "", "\t", "\n", "\r\n", " ", " x ", "\"", "\"\"", "'", "'=1", "00420", "1e3", "2021-01-01",
        "420", "=1+1", "NULL", "\\", "\\N", "a,b;c", "e\u{301}", "null", "true", "{}", "é",
        "\u{2028}", "漢字", "🍎",
    ];
    bytes_keep_their_values: "bytes", ["", "AA==", "AAA=", "AAE=", "Cg0iLA==", "YQ==", "YSA=", "/w==", "//4A"];
    date_keeps_its_values: "date", [
        "0001-01-01", "0999-12-31", "1582-10-10", "1752-09-05", "1969-12-31", "1970-01-01",
        "2024-02-29", "9999-12-31",
    ];
    time_keeps_its_values: "time", [
        "00:00:00", "00:00:00.000001", "09:05:00", "12:00:00", "12:00:00.5", "23:59:59.999999",
    ];
    datetime_keeps_its_values: "datetime", [
        "0001-01-01T00:00:00", "1969-12-31T23:59:59.999999", "1970-01-01T00:00:00",
        "2021-03-28T02:30:00", "2021-03-28T02:30:00.000001", "9999-12-31T23:59:59.999999",
    ];
    timestamp_keeps_its_values: "timestamp", [
        "0001-01-01T00:00:00Z", "1969-12-31T23:59:59.999999Z", "1970-01-01T00:00:00Z",
        "2038-01-19T03:14:08Z", "2038-01-19T03:14:08.000001Z", "9999-12-31T23:59:59.999999Z",
    ];
    uuid_keeps_its_values: "uuid", [
        "00000000-0000-0000-0000-000000000000", "00000000-0000-4000-8000-ffffffffffff",
        "00000001-0000-1000-8000-000000000000", "01000000-0000-7000-8000-000000000000",
        "a0000000-ffff-1000-8000-000000000000", "ffffffff-ffff-ffff-ffff-ffffffffffff",
    ];
}

/// Stores the values and NULL by each way of writing, and reads, finds and orders them.
fn keeps(kit: &Kit, ty: &str, rising: Vec<Value>) -> Result<()> {
    // Stored falling, so that the order by key is not the order by value.
    let stored: Vec<_> = rising.iter().rev().cloned().chain([Value::Null]).collect();
    let (column, null) = (Column::of(kit, ty, stored.clone())?, rising.len() as i32);
    let printed = |values: &[Value]| format!("{values:?}");
    assert_eq!(printed(&column.values()?), printed(&stored), "after a batch insert");
    for (at, value) in (0..).zip(&stored[..rising.len()]) {
        let passing = |filter| column.positions(rows().filter(filter));
        assert_eq!(passing(cell().eq(value.clone()))?, [at], "equal to {value:?}");
        assert_eq!(passing(cell().gt(value.clone()))?, Vec::from_iter(0..at), "above {value:?}");
    }
    let all = Vec::from_iter(0..null);
    assert_eq!(column.passing(cell().is_in(rising.clone()))?, all, "in a list");
    assert_eq!(column.positions(rows().order_by(cell()))?, Vec::from_iter((0..=null).rev()));
    assert_eq!(column.aggregate(rows(), cell().min())?, rising[0].to_string());
    assert_eq!(column.aggregate(rows(), cell().max())?, stored[0].to_string());
    assert_eq!(
        rows().distinct().select(vec![cell().into()]).all(&column.broker)?.len(),
        stored.len()
    );
    let cursor = rows().order_by(cell().desc()).cursor().page_size(1);
    let mut token = None;
    for (at, value) in (0..).zip(&stored) {
        let page = cursor.page(&column.broker, token.as_deref())?;
        assert_eq!(page.items(), [row(at, value.clone())], "page {at} of a cursor");
        token = page.next_token().map(String::from);
    }
    rewrites(&column, stored)
}

fn rewrites(column: &Column, mut values: Vec<Value>) -> Result<()> {
    let numbered =
        |values: &[Value]| Vec::from_iter((0..).zip(values).map(|(id, v)| row(id, v.clone())));
    values.reverse();
    column.broker.update_all(&mut numbered(&values))?;
    assert_eq!(column.values()?, values, "after a batch update");
    values.reverse();
    column.broker.transaction(|tx| {
        rows().delete(tx)?;
        numbered(&values).iter_mut().try_for_each(|row| tx.insert(row))
    })?;
    assert_eq!(column.values()?, values, "after single inserts");
    // Enough rows for a back end to take its bulk path.
    let many: Vec<_> = values.iter().cycle().take(1200).cloned().collect();
    column.broker.insert_all(&mut numbered(&many)[values.len()..])?;
    let read = column.values()?;
    assert_eq!(read.len(), many.len());
    assert_eq!(read.iter().zip(&many).find(|(read, given)| read != given), None, "in bulk");
    Ok(())
}

fn json_keeps_its_text(kit: &Kit) -> Result<()> {
    let texts = [
        "null",
        r#""""#,
        "1.10",
        "123456789012345678901234567890",
        r#"{"b": 1, "a": [true, null, "é🍎\n\"\\"]}"#,
        "[\n]",
    ];
    let values = [parsed("json", &texts)?, vec![Value::Null]].concat();
    let column = Column::of(kit, "json", values.clone())?;
    assert_eq!(column.values()?, values);
    assert_eq!(column.passing(cell().is_null())?, [6]);
    rewrites(&column, values)
}

#[derive(Field, Clone, Debug, PartialEq)]
enum Rig {
    Sloop,
    GaffCutter,
}

#[derive(Field, Clone, Debug, PartialEq)]
struct Knots(u16);

#[derive(Persistent, Clone, Debug, PartialEq)]
#[mooring(table = "mooring_kit_everything")]
struct Everything {
    #[mooring(key)]
    id: Uuid,
    flag: bool,
    tiny: i8,
    wide: u32,
    #[mooring(decimal(20, 0))]
    huge: u64,
    single: f32,
    double: f64,
    money: Decimal,
    text: String,
    absent: Option<String>,
    bytes: Vec<u8>,
    date: Date,
    time: Time,
    local: DateTime,
    instant: Timestamp,
    clock: SystemTime,
    document: serde_json::Value,
    #[mooring(json)]
    list: Vec<i32>,
    rig: Rig,
    speed: Option<Knots>,
}

fn a_struct_keeps_a_field_of_every_type(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Everything>()?;
    let mut all = Everything {
        id: Uuid::from_u128(0x0123_4567_89ab_cdef_0123_4567_89ab_cdef),
        flag: true,
        tiny: i8::MIN,
        wide: u32::MAX,
        huge: u64::MAX,
        single: 0.1,
        double: 0.1 + 0.2,
        money: Decimal::new(-12_345, 4),
        text: String::new(),
        absent: None,
        bytes: (0..=255).collect(),
        date: "2024-02-29".parse()?,
        time: "23:59:59.999999".parse()?,
        local: "2021-10-31T02:30:00".parse()?,
        instant: "2021-10-31T00:30:00.25Z".parse()?,
        clock: UNIX_EPOCH - Duration::from_micros(1),
        document: serde_json::json!({ "a": [1, null] }),
        list: vec![3, 1],
        rig: Rig::GaffCutter,
        speed: Some(Knots(u16::MAX)),
    };
    broker.insert(&mut all.clone())?;
    assert_eq!(broker.get::<Everything>(all.id)?.as_ref(), Some(&all));
    (all.rig, all.speed, all.absent, all.bytes) = (Rig::Sloop, None, Some(String::new()), vec![]);
    broker.update(&mut all.clone())?;
    let filter = Everything::RIG.eq(Rig::Sloop) & Everything::HUGE.gt(u64::MAX - 1);
    assert_eq!(Everything::find().filter(filter).all(&broker)?, [all]);
    Ok(())
}
