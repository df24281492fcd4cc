//! CSV and JSON Lines, read as people and spreadsheets save them and written back the same way.
//!
//! This crate serves Mooring's own crates, which pin its exact version. Its API may change in any
//! release.
//!
//! [`Sheet::open`] looks at the head of a file and matches its header to [`Column`]s. A [`Reader`]
//! then streams typed rows in bounded memory, and a [`Writer`] makes rows in the file's dialect.
//!
//! ```
//! use mooring_core::Type;
//! use mooring_sheet::{Column, Format, Settings, Sheet};
//!
//! let file = "Price list\r\nZIP Code;Total\r\n00420;1.234,5\r\n".as_bytes();
//! let columns = [
//!     Column::new("total", Type::Decimal(10, 2), false),
//!     Column::new("zip_code", Type::Text(None), true),
//! ];
//! let sheet = Sheet::open(&file, "prices.csv", Format::Csv, &Settings::default(), &columns)?;
//! let mut reader = sheet.reader(file);
//! while reader.advance()? {
//!     assert_eq!(reader.value(0)?.to_string(), "1234.50");
//!     assert_eq!(reader.value(1)?.to_string(), "00420");
//! }
//! # Ok::<(), mooring_core::Error>(())
//! ```
//!
//! An error's kind says what to do about it:
//!
//! | kind | cause |
//! |---|---|
//! | `InvalidData` | a bad cell or record; its place is the file and line |
//! | `Config` | the file is ambiguous; the message names the setting that settles it |
//! | `Mapping` | the header lacks a column |
//! | `InvalidValue` | a value cannot be written to this file |
//! | `Io` | the file cannot be read |

mod calendar;
mod cell;
mod charset;
mod code_page;
mod column;
mod evidence;
mod formula;
mod header;
mod infer;
mod json;
mod lines;
mod number;
mod reader;
mod record;
mod reshape;
mod settings;
mod sheet;
mod source;
mod style;
mod survey;
mod writer;

pub use charset::decode_text;
pub use column::{Column, find_name};
pub use infer::infer;
pub use reader::Reader;
pub use reshape::Reshape;
pub use settings::{Format, Settings};
pub use sheet::Sheet;
pub use source::Source;
pub use writer::Writer;
