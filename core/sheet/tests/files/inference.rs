use mooring_sheet::{Settings, infer};

use crate::{columns, format_of, values};

#[track_caller]
fn assert_proposal(file: &str, expected: &str) {
    let (file, settings) = (file.as_bytes(), Settings::default());
    let proposed = infer(&file, "f", format_of(file), &settings).unwrap();
    assert_eq!(proposed, columns(expected), "{}", String::from_utf8_lossy(file));
    values(file, format_of(file), &settings, &proposed).unwrap();
}

#[test]
fn a_type_is_proposed_only_where_nothing_is_lost() {
    for (ty, cases) in [
        ("int64", "1 -20 0"),
        ("int64?", "1  2"),
        ("decimal(18,2)", "1.5 20.25 3|1,5 1.234,25|1,234 2.50|1\u{a0}234,50"),
        ("decimal(18,3)", "1,234 2,5"),
        ("bool", "true FALSE"),
        ("date", "2024-01-31|01/02/2024 13/02/2024"),
        ("datetime", "2024-01-31 2024-01-31T10:00"),
        ("timestamp", "2024-01-31T10:00Z"),
        ("time", "10:00:00"),
        ("uuid", "00112233-4455-6677-8899-aabbccddeeff"),
        (
            "text",
            "1 00420|+49|1e3|1 NULL|1 \"\"|99999999999999999999|10.100.100.100|1,234|y n|3:16",
        ),
        ("text", "01/02/2024|1/2/24|2024-01-31T10:00 2024-01-31T10:00Z|1.5 2,5|1 2024-01-31"),
    ] {
        for cells in cases.split('|') {
            let rows: String = cells.split(' ').map(|cell| format!("1;{cell}\n")).collect();
            assert_proposal(&format!("k;v\n{rows}"), &format!("k:int64 v:{ty}"));
        }
    }
}

#[test]
fn the_header_is_found_without_knowing_its_names() {
    for file in [
        "Report\n\na;b\n1,5;x\n",
        "Report,\n,\na,b\n1.5,x\n",
        "# from: shop, May\na\tb\n1.5\tx\n",
        "a;b;\n1,5;x,y;\n2,5;x,y;\n",
        ",a,b\n0,1.5,x\n",
    ] {
        assert_proposal(file, "a:decimal(18,1) b:text");
    }
    assert_proposal("a\nx;y\nz\n", "a:text");
    assert_proposal("a,b\n", "a:text? b:text?");
}

#[test]
fn json_lines_keep_the_types_that_they_state() {
    let file = r#"{"i":1,"t":"12","d":"1.50","j":[1],"f":1e3}
                  {"i":2,"t":"13","d":null,"j":"x","f":1,"late":true}"#;
    assert_proposal(file, "i:int64 t:text d:decimal(18,2)? j:json f:float64 late:bool?");
}
