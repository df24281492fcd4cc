use mooring_core::ErrorKind;

use crate::{read, read_with, refusal, setting};

#[test]
fn what_nothing_tells_names_the_setting_that_settles_it() {
    for (file, ty, name, value, expected) in [
        ("k,v\n1,01/02/2024\n", "date", "date_order", "dmy", "1|2024-02-01"),
        ("k,v\n1,01/02/2024\n", "date", "date_order", "mdy", "1|2024-01-02"),
        ("k,v\n1,\"1,234\"\n", "float64", "decimal_mark", "comma", "1|1.234"),
        ("k,v\n1,\"1,234\"\n", "int32", "decimal_mark", "point", "1|1234"),
        ("k;v\n1;1.234\n", "float64", "decimal_mark", "comma", "1|1234.0"),
    ] {
        let spec = format!("k:int16 v:{ty}");
        let error = refusal(file, &spec);
        assert_eq!((error.kind(), error.place()), (ErrorKind::Config, Some("f:2")));
        let flag = format!("--{}", name.replace('_', "-"));
        assert!(error.message().contains(name) && error.message().contains(&flag), "{error}");
        assert_eq!(read_with(file, &spec, &setting(name, value)).unwrap(), expected);
    }
}

#[test]
fn the_last_row_of_a_long_file_settles_the_first() {
    for (ty, unsure, telling, expected) in [
        ("date", "01/02/2024", "13/02/2024", "2024-02-01"),
        ("date", "01/02/2024", "02/13/2024", "2024-01-02"),
        ("date", "01.02.2024", "02.13.2024", "2024-01-02"),
        ("float64", "1,234", "1,5", "1.234"),
        ("float64", "1,234", "1,000,000", "1234.0"),
        ("float64", "1.234", "1.234,5", "1234.0"),
    ] {
        let file = format!("k\tv\n{}2\t{telling}\n", format!("1\t{unsure}\n").repeat(20_000));
        let rows = read(file, &format!("k:int16 v:{ty}"));
        assert!(rows.starts_with(&format!("1|{expected} / ")), "{unsure} {telling}: {rows:.30}");
    }
}

#[test]
fn a_column_that_contradicts_itself_is_refused_if_a_cell_depends_on_it() {
    for (ty, cells) in [
        ("date", "01/02/2024\n13/01/2024\n01/13/2024"),
        ("date", "13/01/2024\n01/13/2024\n01/02/2024"),
        ("float64", "1.5\n1.234\n\"2,5\""),
        ("decimal(9,3)", "1.234\n\"2,5\""),
    ] {
        let error = refusal(format!("v\n{cells}\n"), &format!("v:{ty}"));
        assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    }
    assert_eq!(refusal("a,b\n1.234,\"2,5\"\n", "a:float64 b:float64").kind(), ErrorKind::Config);
    assert_eq!(read("v\n13/01/2024\n01/13/2024\n", "v:date"), "2024-01-13 / 2024-01-13");
}

#[test]
fn conventions_settle_what_they_can() {
    assert_eq!(read("v\n01.02.2024\n03/03/2024\n", "v:date"), "2024-02-01 / 2024-03-03");
    assert_eq!(read("v\n1.234\n", "v:float64"), "1.234");
    assert_eq!(read("n;price\n1.234;2,5\n", "n:int32 price:float64"), "1234|2.5");
}

#[test]
fn a_cell_against_a_setting_is_a_bad_cell() {
    for (file, spec, settings) in [
        ("v\n01/13/2024\n", "v:date", setting("date_order", "dmy")),
        ("v\n1.5\n", "v:float64", setting("decimal_mark", "comma")),
    ] {
        assert_eq!(read_with(file, spec, &settings).unwrap_err().kind(), ErrorKind::InvalidData);
    }
}
