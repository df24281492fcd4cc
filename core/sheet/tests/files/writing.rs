use mooring_core::{ErrorKind, Type, Value, ValueRef};
use mooring_sheet::{Column, Format, Reshape, Settings, Writer};

use crate::{columns, open, read, read_with};

/// A value for each column of `spec`, from canonical texts with `|` between them.
fn row(spec: &str, texts: &str) -> Vec<Value> {
    let value = |(column, text): (&Column, &str)| match text {
        "∅" => Value::Null,
        _ => column.ty().parse(text).unwrap(),
    };
    columns(spec).iter().zip(texts.split('|')).map(value).collect()
}

fn written(format: Format, settings: &Settings, spec: &str, rows: &str) -> String {
    let (writer, mut out) = (Writer::new(format, settings, &columns(spec)).unwrap(), Vec::new());
    writer.head(&mut out).unwrap();
    for texts in rows.split(" / ") {
        writer.row(row(spec, texts).iter().map(Value::as_ref), &mut out).unwrap();
    }
    String::from_utf8(out).unwrap()
}

#[test]
fn json_lines_have_one_spelling_for_each_type() {
    let spec = "i:int64 d:decimal(9,2) b:bytes t:datetime z:timestamp j:json n:json s:text?";
    let texts = "1|2328.6|AP8=|2021-01-01|2021-01-01T00:00:00.5Z|{\"a\": 1.0}|null|∅";
    let expected = r#"{"i":1,"d":"2328.60","b":"AP8=","t":"2021-01-01T00:00:00","z":"2021-01-01T00:00:00.500000Z","j":{"a": 1.0},"n":"null","s":null}"#;
    assert_eq!(
        written(Format::JsonLines, &Settings::default(), spec, texts),
        format!("{expected}\n")
    );
}

#[test]
fn a_row_of_nulls_survives() {
    for (spec, rows, expected) in [
        ("a:text?", "∅ /  / ∅", "a\n\n\"\"\n\n"),
        ("a:int32? b:text?", "∅|∅ / 1|∅ / ∅|∅", "a,b\n,\n1,\n,\n"),
    ] {
        let file = written(Format::Csv, &Settings::default(), spec, rows);
        assert_eq!((file.as_str(), read(&file, spec).as_str()), (expected, rows));
    }
}

#[test]
fn the_apostrophe_goes_on_and_comes_off_only_when_asked_for() {
    let (spec, rows) = ("t:text n:int32", "=1+1|-1 / '@a|1 / 'tis|1 / -|1");
    let mut settings = Settings::default();
    settings.set_apostrophes(true);
    let file = written(Format::Csv, &settings, spec, rows);
    assert_eq!(file, "t,n\n'=1+1,-1\n''@a,1\n'tis,1\n'-,1\n");
    assert_eq!(read_with(&file, spec, &settings).unwrap(), rows);
    assert_eq!(read(&file, spec), "'=1+1|-1 / ''@a|1 / 'tis|1 / '-|1");
}

#[test]
fn an_appended_row_takes_the_dialect_of_the_file() {
    let (spec, texts) = ("n:float64 d:date b:bool t:text", "1.234|2024-02-01|false|é");
    let cases: [(&[u8], &[u8]); 6] = [
        (b"", "n,d,b,t\n1.234,2024-02-01,false,é\n".as_bytes()),
        (b"\xef\xbb\xbf", "n,d,b,t\n1.234,2024-02-01,false,é\n".as_bytes()),
        (
            b"Title\r\nT;x;N;D;B;\r\nK\xf6ln;x;2,5;31.01.2024;WAHR;",
            b"\r\n\xe9;;1,2340;01.02.2024;FALSCH;\r\n",
        ),
        (b"n, d, b, t\r1, 1/31/2024, Yes, x\r", "1.234, 2/1/2024, No, é\r".as_bytes()),
        (b"n,d,b,t\n\"2,5\",2024/01/31,1,x\n", "\"1,2340\",2024/02/01,0,é\n".as_bytes()),
        (
            b"{\"N\":1,\"t\":\"\"}\r\n",
            "{\"N\":1.234,\"d\":\"2024-02-01\",\"b\":false,\"t\":\"é\"}\r\n".as_bytes(),
        ),
    ];
    for (file, expected) in cases {
        let (writer, mut out) = (open(file, spec).writer(&file).unwrap(), Vec::new());
        writer.before_append(&file, file.len() as u64, &mut out).unwrap();
        writer.row(row(spec, texts).iter().map(Value::as_ref), &mut out).unwrap();
        assert_eq!(out.escape_ascii().to_string(), expected.escape_ascii().to_string());
        assert!(read([file, &out].concat(), spec).ends_with(texts));
    }
}

#[test]
fn a_decimal_mark_that_shows_late_is_written_too() {
    let (file, mut out) =
        (format!("k;n\n{}1;2,5\n", "1;2\n".repeat(1000)).into_bytes(), Vec::new());
    let writer = open(&file, "k:int32 n:float64").writer(&file).unwrap();
    writer.row([ValueRef::Int(1), ValueRef::Float(0.5)], &mut out).unwrap();
    assert_eq!(out, b"1;0,5\n");
}

#[test]
fn a_character_that_the_code_page_lacks_is_refused() {
    let file = &b"t\nK\xf6ln\n"[..];
    let mut out = b"kept".to_vec();
    let error = open(file, "t:text").writer(&file).unwrap().row([ValueRef::Text("a🍎")], &mut out);
    assert_eq!((error.unwrap_err().kind(), &out[..]), (ErrorKind::InvalidValue, &b"kept"[..]));
}

#[test]
fn a_rewritten_row_keeps_the_bytes_of_what_did_not_change() {
    for (file, expected) in [
        ("x,n,t,u\n\"x\",1.0E0,old,\r\n", "\"x\",1.0E0,\"a,b\",2\r\n"),
        (
            "{ \"t\" : \"old\", \"x\":[1.0], \"n\":1.0 }",
            "{ \"t\" : \"a,b\", \"x\":[1.0], \"n\":1.0 ,\"u\":2}\n",
        ),
    ] {
        let (file, mut out) = (file.as_bytes(), Vec::new());
        let sheet = open(file, "n:int32 t:text u:int32?");
        let mut reader = sheet.reader(file);
        reader.advance().unwrap();
        let changes = [(2, ValueRef::Int(2)), (0, ValueRef::Int(1)), (1, ValueRef::Text("a,b"))];
        sheet.writer(&file).unwrap().rewrite(&reader, changes, &mut out).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), expected);
    }
}

#[test]
fn reshaping_changes_one_column_and_nothing_else() {
    let (csv, jsonl) = ("Title\r\nA;x;\r\n\"1\";1e3;\r\n", "{\"A\": 1, \"x\": 1e3}\n{}\n");
    let add = |name| Reshape::Add(Column::new(name, Type::Text(None), false), ValueRef::Text(""));
    let reshaped = |file: &str, how| {
        let (file, mut out) = (file.as_bytes(), Vec::new());
        open(file, "a:int32?")
            .reshape(&file, how, &mut out)
            .map(|()| String::from_utf8(out).unwrap())
    };
    for (file, how, expected) in [
        (csv, add("c"), "Title\r\nA;x;c;\r\n\"1\";1e3;\"\";\r\n"),
        (csv, Reshape::Drop("a"), "Title\r\nx;\r\n1e3;\r\n"),
        (csv, Reshape::Drop("x"), "Title\r\nA;\r\n\"1\";\r\n"),
        (csv, Reshape::Rename("a", "b;c"), "Title\r\n\"b;c\";x;\r\n\"1\";1e3;\r\n"),
        (jsonl, add("c"), "{\"A\": 1, \"x\": 1e3,\"c\":\"\"}\n{\"c\":\"\"}\n"),
        (jsonl, Reshape::Drop("a"), "{\"x\": 1e3}\n{}\n"),
        (jsonl, Reshape::Drop("x"), "{\"A\": 1}\n{}\n"),
        (jsonl, Reshape::Rename("a", "b"), "{\"b\": 1, \"x\": 1e3}\n{}\n"),
    ] {
        assert_eq!(reshaped(file, how).unwrap(), expected);
    }
    for how in [add("x"), Reshape::Drop("y"), Reshape::Rename("a", "x")] {
        assert_eq!(reshaped(csv, how).unwrap_err().kind(), ErrorKind::Mapping);
    }
}
