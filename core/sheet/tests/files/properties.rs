//! Seeded. For a long run: `PROPTEST_CASES=100000 cargo test -p mooring-sheet properties`.

use mooring_core::{Date, DateTime, Decimal, Time, Timestamp, Type, Uuid, Value, ValueRef};
use mooring_sheet::{Column, Format, Reshape, Settings, Sheet, Writer, decode_text, infer};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::{columns, values};

const TYPES: &str = "bool int16 int64 float64 decimal(9,3) decimal(28,2) text text text bytes date \
                     time datetime timestamp uuid json";

fn pieces(pieces: &'static str, most: usize) -> impl Strategy<Value = String> {
    vec(select(pieces.split('¦').collect::<Vec<_>>()), 0..most).prop_map(|parts| parts.concat())
}

fn json() -> impl Strategy<Value = String> {
    let documents =
        ["null", "1.10", "-1", "true", "\"\"", "\"x\"", " [1]", "{\"a\":\r\n1}", "\"\\ud800\""];
    let quoted = |(document, depth): (&str, u8)| {
        (0..depth).fold(document.to_owned(), |text, _| serde_json::to_string(&text).unwrap())
    };
    (select(documents.to_vec()), 0..3u8).prop_map(quoted)
}

fn value(column: &Column) -> BoxedStrategy<Value> {
    let moment = || {
        (-62_135_596_800_000_000..253_402_300_800_000_000i64)
            .prop_map(|n| DateTime::from_micros(n).unwrap())
    };
    let some = match column.ty() {
        Type::Bool => any::<bool>().prop_map(Value::from).boxed(),
        Type::Int16 => any::<i16>().prop_map(Value::from).boxed(),
        Type::Int64 => any::<i64>().prop_map(Value::from).boxed(),
        Type::Float64 => {
            prop_oneof![any::<f64>(), any::<i16>().prop_map(|n| f64::from(n) / 1000.0)]
                .prop_filter("finite", |number| number.is_finite())
                .prop_map(Value::from)
                .boxed()
        }
        Type::Decimal(9, _) => {
            (-2_000_000..2_000_000i64).prop_map(|n| Decimal::new(n, 3).into()).boxed()
        }
        Type::Decimal(..) => any::<i64>().prop_map(|n| Decimal::new(n, 2).into()).boxed(),
        Type::Bytes => vec(any::<u8>(), 0..5).prop_map(Value::from).boxed(),
        Type::Date => moment().prop_map(|m| Date::into(m.date())).boxed(),
        Type::Time => moment().prop_map(|m| Time::into(m.time())).boxed(),
        Type::DateTime => moment().prop_map(Value::from).boxed(),
        Type::Timestamp => moment().prop_map(|m| Timestamp::from_utc(m).into()).boxed(),
        Type::Uuid => any::<u128>().prop_map(|n| Uuid::from_u128(n).into()).boxed(),
        Type::Json => json().prop_map(Value::Json).boxed(),
        _ => pieces(",¦;¦\t¦|¦\"¦'¦=¦-¦ ¦\r¦\n¦\\N¦c0¦c1¦# ¦é¦🍎¦\u{feff}¦\x1a¦1", 5)
            .prop_map(Value::from)
            .boxed(),
    };
    if column.is_nullable() { prop_oneof![Just(Value::Null), some].boxed() } else { some }
}

fn table() -> impl Strategy<Value = (Vec<Column>, Vec<Vec<Value>>)> {
    let types = select(TYPES.split_whitespace().collect::<Vec<_>>());
    vec((types, any::<bool>()), 1..4).prop_flat_map(|kinds| {
        let column = |((ty, nullable), at): (&(&str, bool), u8)| {
            Column::new(format!("c{at}"), ty.parse().unwrap(), *nullable)
        };
        let columns: Vec<_> = kinds.iter().zip(0..).map(column).collect();
        let rows = vec(columns.iter().map(value).collect::<Vec<_>>(), 0..5);
        (Just(columns), rows)
    })
}

fn format() -> impl Strategy<Value = Format> {
    prop_oneof![2 => Just(Format::Csv), 1 => Just(Format::JsonLines)]
}

fn messy_file() -> impl Strategy<Value = Vec<u8>> {
    let head = select(vec!["", "a,b\n", "a;b\r\n", "sep=;\n", "\u{feff}", "{\"a\":", "{\"b\":\""]);
    let body =
        pieces("a¦b¦,¦;¦\"¦\n¦\r¦ ¦1¦234¦.¦/¦-¦:¦2024¦e¦(¦)¦é¦年¦Jan¦pm¦{¦}¦\\¦\"}\n¦null", 30);
    let text = (head, body).prop_map(|(head, body)| format!("{head}{body}"));
    let damaged = (text, vec((any::<usize>(), any::<u8>()), 0..2), any::<u8>());
    let damaged = damaged.prop_map(|(text, strays, chance)| {
        let wide = || text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let mut file: Vec<u8> = if chance < 40 { wide() } else { text.as_bytes().to_vec() };
        strays.into_iter().for_each(|(at, byte)| file.insert(at % (file.len() + 1), byte));
        file
    });
    prop_oneof![5 => damaged, 1 => vec(any::<u8>(), 0..60)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_written_reads_back_whole_and_by_span(
        (columns, rows) in table(),
        format in format(),
        apostrophes: bool,
        stated in select(vec![
            ("delimiter", ","), ("delimiter", ";"), ("delimiter", "tab"), ("decimal_mark", ","),
            ("encoding", "utf-16be"), ("date_order", "mdy"),
        ]),
    ) {
        let mut settings = Settings::default();
        settings.set_apostrophes(apostrophes);
        let unstated = settings.clone();
        settings.set(stated.0, stated.1).unwrap();
        let (writer, mut file) = (Writer::new(format, &settings, &columns).unwrap(), Vec::new());
        writer.head(&mut file).unwrap();
        let mut spans = Vec::new();
        for row in &rows {
            let start = file.len() as u64;
            writer.row(row.iter().map(Value::as_ref), &mut file).unwrap();
            spans.push(start..file.len() as u64);
        }
        prop_assert_eq!(&values(&file, format, &settings, &columns)?, &rows);
        // One column does not show its delimiter.
        if stated.0 != "decimal_mark" && (columns.len() > 1 || !matches!(stated.1, ";" | "tab")) {
            prop_assert_eq!(&values(&file, format, &unstated, &columns)?, &rows);
        }
        let mut reader = Sheet::open(&file, "f", format, &settings, &columns)?.reader(&file);
        for (span, row) in spans.into_iter().zip(&rows).rev() {
            reader.seek(span.clone());
            prop_assert!(reader.advance()?);
            prop_assert_eq!((reader.span(), reader.value(0)?), (span, row[0].as_ref()));
        }
    }

    #[test]
    fn any_bytes_give_rows_in_order_or_an_error(
        file in messy_file(),
        format in format(),
        ty in select(TYPES.split_whitespace().collect::<Vec<_>>()),
    ) {
        let settings = Settings::default();
        let _ = (decode_text(&file), infer(&file, "f", format, &settings));
        let columns = columns(&format!("a:{ty}? b:{ty}")).into_iter().map(Column::optional);
        let Ok(sheet) = Sheet::open(&file, "f", format, &settings, &columns.collect::<Vec<_>>()) else {
            return Ok(());
        };
        let (mut reader, mut end, mut out) = (sheet.reader(&file), sheet.body_start(), Vec::new());
        let writer = sheet.writer(&file);
        for how in [Reshape::Drop("a"), Reshape::Rename("b", "c")] {
            let _ = sheet.reshape(&file, how, &mut out);
        }
        loop {
            match reader.advance() {
                Ok(true) => {
                    let _ = (reader.value(0), reader.value(1));
                    let _ = writer.as_ref().map(|w| w.rewrite(&reader, [(1, ValueRef::Int(1))], &mut out));
                }
                Err(error) if reader.can_go_on(&error) => {}
                _ => break,
            }
            let span = reader.span();
            prop_assert!(end <= span.start && span.start < span.end && span.end <= file.len() as u64);
            end = span.end;
        }
    }
}
