//! Reading and writing files through the public API.
#![allow(clippy::unwrap_used)]

mod ambiguity;
mod encodings;
mod inference;
mod properties;
mod reading;
mod writing;

use mooring_core::{Error, Result, Value};
use mooring_sheet::{Column, Format, Settings, Sheet};

/// Columns from `id:int32 note:text?`, where `?` allows NULL.
fn columns(spec: &str) -> Vec<Column> {
    let column = |(name, ty): (&str, &str)| {
        Column::new(name, ty.trim_end_matches('?').parse().unwrap(), ty.ends_with('?'))
    };
    spec.split_whitespace().map(|one| column(one.split_once(':').unwrap())).collect()
}

fn setting(name: &str, value: &str) -> Settings {
    let mut settings = Settings::default();
    settings.set(name, value).unwrap();
    settings
}

fn format_of(file: &[u8]) -> Format {
    if file.starts_with(b"{") { Format::JsonLines } else { Format::Csv }
}

fn open(file: &[u8], spec: &str) -> Sheet {
    Sheet::open(&file, "f", format_of(file), &Settings::default(), &columns(spec)).unwrap()
}

fn values(
    file: &[u8],
    format: Format,
    settings: &Settings,
    columns: &[Column],
) -> Result<Vec<Vec<Value>>> {
    let mut reader = Sheet::open(&file, "f", format, settings, columns)?.reader(file);
    let mut rows = Vec::new();
    while reader.advance()? {
        let row = (0..columns.len()).map(|index| Ok(reader.value(index)?.to_value()));
        rows.push(row.collect::<Result<_>>()?);
    }
    Ok(rows)
}

/// Every row, with `|` between values, ` / ` between rows and `∅` for NULL.
fn read_with(file: impl AsRef<[u8]>, spec: &str, settings: &Settings) -> Result<String> {
    let show = |value: &Value| if value.is_null() { "∅".to_owned() } else { value.to_string() };
    let rows = values(file.as_ref(), format_of(file.as_ref()), settings, &columns(spec))?;
    let rows = rows.iter().map(|row| row.iter().map(show).collect::<Vec<_>>().join("|"));
    Ok(rows.collect::<Vec<_>>().join(" / "))
}

#[track_caller]
fn read(file: impl AsRef<[u8]>, spec: &str) -> String {
    let shown = String::from_utf8_lossy(file.as_ref());
    let outcome = read_with(&file, spec, &Settings::default());
    outcome.unwrap_or_else(|error| panic!("{error}, in {shown:.200}"))
}

#[track_caller]
fn refusal(file: impl AsRef<[u8]>, spec: &str) -> Error {
    read_with(file, spec, &Settings::default()).unwrap_err()
}
