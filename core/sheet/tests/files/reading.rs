use std::cell::Cell;
use std::{fs, io};

use mooring_core::{ErrorKind, Type};
use mooring_sheet::{Column, Format, Settings, Sheet, Source};

use crate::{columns, open, read, read_with, refusal, setting, values};

#[test]
fn csv_spectrum_reads_as_its_json_says() {
    let Some(data) = mooring_test_servers::datasets() else { return };
    let (folder, mut compared) = (data.join("csv-spectrum"), 0);
    for entry in fs::read_dir(folder.join("csvs")).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        // This pair disagrees with itself.
        if name == "location_coordinates" {
            continue;
        }
        let file = fs::File::open(&path).unwrap();
        let open = |columns: &[Column]| {
            Sheet::open(&file, name, Format::Csv, &Settings::default(), columns).unwrap()
        };
        let headers = open(&[]).headers().to_vec();
        let columns: Vec<_> =
            headers.iter().map(|h| Column::new(h, Type::Text(None), true)).collect();
        let (mut reader, mut rows) = (open(&columns).reader(&file), Vec::new());
        while reader.advance().unwrap() {
            let cells =
                headers.iter().zip(0..).map(|(h, at)| (h, reader.value(at).unwrap().to_string()));
            rows.push(cells.collect::<serde_json::Value>());
        }
        let expected = fs::read(folder.join(format!("json/{name}.json"))).unwrap();
        assert_eq!(
            rows,
            serde_json::from_slice::<Vec<serde_json::Value>>(&expected).unwrap(),
            "{name}"
        );
        compared += 1;
    }
    assert_eq!(compared, 11);
}

#[test]
fn every_layout_reads_as_the_clean_file() {
    for file in [
        "id,unit_price\n1,2.5\n2,\n",
        "id,unit_price\r\n1,2.5\r2,",
        "\u{feff}id;unit_price\r\n1;2,5\r\n2;\r\n",
        "id\tunit_price\n1\t2.5\n2\t\n",
        "id|unit_price\n1|2.5\n2|\n",
        "sep=:\nid:unit_price\n1:2.5\n2:\n",
        "\"sep=;\"\nid;unit_price\n1;2.5\n2;\n",
        "Unit Price ,ID\n2.5,1\n,2\n",
        "id,UnitPrice,remark\n1,2.5,x\n2,,y\n",
        "\"id\", \"unit_price\"\n\"1\", \"2.5\"\n\"2\", \"\"\n",
        "Prices, May\n\nid;unit_price\n1;2,5\n2;\n",
        "\"Best\" prices\nID\nid,unit_price\n1,2.5\n2,\n",
        "# from: shop\n,\nid,unit_price\n\n1,2.5\n   \n2,\n,\n\"\",\"\"\n\n\x1a",
        "id,unit_price,,\n1,2.5,,\n2,\n",
        "id,unit_price\n1,2.5,\n2,,\n",
        ",id,unit_price\n,1, 2.5 \n,2, \n",
        "{\"id\":1,\"unit_price\":\"2.50\"}\n\n{\"Unit Price\":null,\"ID\":\"2\",\"x\":[1]}",
        "{\"unit_price\": 25e-1, \"\\u0069d\": 1.0}\r\n{\"id\":2}\r\n",
    ] {
        assert_eq!(read(file, "id:int32 unit_price:decimal(10,2)?"), "1|2.50 / 2|∅", "{file:?}");
    }
}

#[test]
fn text_stays_text() {
    let file =
        "k,t\n1,00420\n2,1e3\n3,NULL\n4,\\N\n5,\"\"\n6,\n7, a \n8,\"a\r\n\"\"b\"\"\"\n9,5\" x\n";
    let expected = "1|00420 / 2|1e3 / 3|NULL / 4|\\N / 5| / 6|∅ / 7| a  / 8|a\r\n\"b\" / 9|5\" x";
    assert_eq!(read(file, "k:int16 t:text?"), expected);
    assert_eq!(read("k,t,b\n1,,\n", "k:int16 t:text b:bytes"), "1||");
}

#[test]
fn usual_spellings_are_understood() {
    for (ty, expected, spellings) in [
        ("decimal(12,2)", "-1234.50", "-1,234.5|-1.234,50|−1 234,5|(1'234.50)|1234.5-|-1.2345E+03"),
        ("int64", "1234567", "1,234,567|1.234.567|12,34,567|1\u{a0}234\u{a0}567|+1234567.0"),
        ("float64", "0.125", "0,125|.125|1.25e-1|1,25E-01"),
        ("bool", "true", "TRUE|Yes|y|1|on|WAHR"),
        ("bool", "false", "False|NO|f|0|faux"),
        ("date", "2024-01-31", "31/01/2024|1/31/2024|31.1.2024|2024/01/31|20240131|31-Jan-2024"),
        (
            "date",
            "2024-01-31",
            "Wed, January 31st, 2024|31. Januar 2024|2024年1月31日|1/31/2024 0:00",
        ),
        ("time", "13:05:00", "13:05|1:05 PM|1:05:00\u{202f}pm|13:05:00.0000009"),
        ("time", "00:00:00", "12 AM|0:00"),
        ("datetime", "2024-01-31T13:05:00", "2024-01-31 13:05|1/31/2024 1:05 PM|31.01.2024, 13:05"),
        ("timestamp", "2024-01-31T13:05:00Z", "2024-01-31 18:35+05:30|31 Jan 2024 08:05:00 -0500"),
        ("timestamp", "2024-01-31T13:05:00Z", "2024-01-31 13:05:00 UTC|2024-01-31T13:05"),
    ] {
        for text in spellings.split('|') {
            assert_eq!(read(format!("v\n\"{text}\"\n"), &format!("v:{ty}")), expected, "{text}");
        }
    }
}

#[test]
fn a_cell_that_does_not_fit_is_reported_with_line_column_and_value() {
    for (ty, texts) in [
        ("decimal(4,2)", "1.005|100.00|1,23,4|1.2.3|$5|5%|n/a|-|1 2|--1|1e"),
        ("int16", "32768|1.5|0x10"),
        ("float64", "NaN|inf|1e999"),
        ("bool", "2|maybe"),
        ("date", "2023-02-29|13/13/2024|45322|1/31/24|2024-01-31 10:00|1 jui 2024"),
        ("datetime", "2024-01-31T10:00+01:00|2024-01-31 24:00"),
        ("time", "13:00 PM|5"),
        ("text(2)", "abc"),
        ("bytes", "a"),
        ("json", "{a"),
        ("uuid", "12"),
    ] {
        for text in texts.split('|') {
            let error = refusal(format!("k,v\n\n1,\"{text}\"\n"), &format!("k:int16 v:{ty}"));
            let found = (error.kind(), error.place(), error.attribute());
            assert_eq!(found, (ErrorKind::InvalidData, Some("f:3"), Some("v")), "{error}");
            assert!(error.message().contains(text), "{error}");
        }
    }
}

#[test]
fn a_malformed_record_is_an_error_at_its_first_line() {
    for (file, expected) in [
        ("a,b\n1,\"x\ny\"\n2\n", "f:4: the row has 1 cell, but the header has 2"),
        ("a,b\n1,x\n2,Doe, J\n", "f:3: the row has 3 cells"),
        ("a,b\n1,x\n2,Doe,\n", "f:3: the row has 3 cells"),
        ("a,b\n1,\"x\n2,y\n", "f:2: the quote that opens cell 2"),
        ("a,b\n1,\"x\n2,\"y\"\n", "f:2: cell 2 goes on with"),
        ("a,\"b\n1,x\n", "f:1: the quote that opens cell 2"),
        ("a,c\n1,x\n", "f:1: the header has no column \"b\""),
        ("a,b,b\n1,x,y\n", "f:1: the header has column \"b\" twice"),
        ("1,x\n2,y\n", "f:1: no header names any of the columns a, b"),
        ("1,x\n2,b\n3,y\n", "f:1: no header names any of the columns a, b"),
        ("PK\x03\x04", "f: the file is a workbook"),
        ("{\"a\":1}\n[1]\n", "f:2: \"[1]\" is not a JSON object"),
        ("{\"a\":1,}\n", "f:1: the line is not one whole JSON object"),
        ("{\"a\":1}{\"a\":2}\n", "f:1: the line is not one whole JSON object"),
        ("{\"a\":1,\"a\":2}\n", "f:1: the object has \"a\" twice"),
        ("{\"a\":1,\"b\":{}}\n", "f:1: column \"b\": \"{}\" does not fit text"),
    ] {
        let message = refusal(file, "a:int32 b:text").to_string();
        assert!(message.starts_with(expected), "{file:?}: {message}");
    }
}

#[test]
fn reading_goes_on_after_a_ragged_row_but_not_after_an_open_quote() {
    let file = b"a,b\n1\n2,x\n3,\"y\n4,z\n";
    let mut reader = open(file, "a:int32 b:text").reader(&file[..]);
    let ragged = reader.advance().unwrap_err();
    assert!(reader.can_go_on(&ragged));
    assert_eq!((reader.line(), reader.raw(), reader.span()), (2, "1", 4..6));
    assert!(reader.advance().unwrap());
    assert_eq!((reader.line(), reader.text(1)), (3, Some("x")));
    let open_quote = reader.advance().unwrap_err();
    assert!(!reader.can_go_on(&open_quote));
    assert!(reader.advance().is_err());
}

#[test]
fn a_header_may_go_by_names_or_by_aliases() {
    let text = |name: &str, alias: &str| Column::new(name, Type::Text(None), true).alias(alias);
    let columns = [text("a", "b"), text("b", "c"), text("d", "e").optional()];
    for file in ["a,b\n1,2\n", "b,c\n1,2\n", "C,A\n2,1\n"] {
        let rows = values(file.as_bytes(), Format::Csv, &Settings::default(), &columns).unwrap();
        assert_eq!(rows, [["1".into(), "2".into(), mooring_core::Value::Null]], "{file}");
    }
    assert_eq!(open(b"a,x\n", "a:text").unmatched().collect::<Vec<_>>(), ["x"]);
}

#[test]
fn column_names_inside_a_cell_are_not_the_header() {
    assert_eq!(read("a\tb\n1\t\"\na,b\"\n", "a:int32 b:text"), "1|\na,b");
}

#[test]
fn a_rare_delimiter_is_taken_from_its_setting() {
    let (file, spec) = ("a~b\n1~2\n", "a:int32 b:int32");
    assert!(refusal(file, spec).message().contains("--delimiter"));
    assert_eq!(read_with(file, spec, &setting("delimiter", "~")).unwrap(), "1|2");
}

#[test]
fn json_numbers_keep_every_digit() {
    let file = r#"{"i":9007199254740993,"d":123456789012345678.91,"t":1.10,"j":{"n": 1.10}}"#;
    let expected = r#"9007199254740993|123456789012345678.91|1.10|{"n": 1.10}"#;
    assert_eq!(read(file, "i:int64 d:decimal(28,2) t:text j:json"), expected);
    assert_eq!(
        read("{\"j\":\"12\"}\n{\"j\":null}\n{\"j\":\"null\"}", "j:json?"),
        "\"12\" / ∅ / null"
    );
}

/// A head and then one byte without end, which counts what is read of it.
struct Metered {
    head: Vec<u8>,
    endless: Option<u8>,
    read: Cell<u64>,
}

impl Source for Metered {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let mut count = self.head.read_at(offset, buf)?;
        if let (0, Some(byte)) = (count, self.endless) {
            buf.fill(byte);
            count = buf.len();
        }
        self.read.set(self.read.get() + count as u64);
        Ok(count)
    }
}

#[test]
fn a_record_without_end_is_refused_at_64_mib() {
    let source = Metered { head: b"a,b\n1,\"".into(), endless: Some(b'x'), read: Cell::new(0) };
    let sheet =
        Sheet::open(&source, "f", Format::Csv, &Settings::default(), &columns("a:text b:text"));
    source.read.set(0);
    let error = sheet.unwrap().reader(&source).advance().unwrap_err();
    assert!(
        error.to_string().starts_with("f:2: the record is over the limit of 64 MiB"),
        "{error}"
    );
    assert!(source.read.get() < 65 << 20);
}

#[test]
fn a_clean_file_is_read_once_and_a_span_by_itself() {
    let head = format!("n,t,d\n{}", "1.234,é,2024-01-02\n".repeat(10_000)).into_bytes();
    let sheet = open(&head, "n:decimal(9,3) t:text d:date");
    let source = Metered { head, endless: None, read: Cell::new(0) };
    let (mut reader, mut last) = (sheet.reader(&source), 0..0);
    while reader.advance().unwrap() {
        assert!((0..3).all(|column| reader.value(column).is_ok()));
        last = reader.span();
    }
    assert_eq!(source.read.replace(0), source.head.len() as u64 - sheet.body_start());
    reader.seek(last);
    assert!(reader.advance().unwrap());
    assert_eq!((reader.raw(), source.read.get()), ("1.234,é,2024-01-02", 20));
    assert_eq!(reader.line(), 10_001);
}
