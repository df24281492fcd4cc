//! The settings of a flat-file mechanism.

use std::path::PathBuf;
use std::time::Duration;

use mooring_core::{Options, Result};
use mooring_sheet::{Format, Settings};

const FORMATS: [(&str, (Format, &str)); 2] =
    [("csv", (Format::Csv, "csv")), ("jsonl", (Format::JsonLines, "jsonl"))];

pub(crate) struct FolderOptions {
    pub(crate) path: PathBuf,
    pub(crate) format: Format,
    pub(crate) extension: &'static str,
    pub(crate) settings: Settings,
    pub(crate) lock_timeout: Duration,
}

impl FolderOptions {
    pub(crate) fn read(options: &mut Options) -> Result<Self> {
        let path = options.path("path")?;
        let (format, extension) = options.choice("format", &FORMATS)?.unwrap_or(FORMATS[0].1);
        let lock_timeout = options.duration("lock_timeout")?.unwrap_or(Duration::from_secs(30));
        let mut settings = Settings::default();
        settings.set_apostrophes(options.flag("spreadsheet_safe")?.unwrap_or(false));
        for name in Settings::NAMES {
            if let Some(value) = options.text(name)? {
                settings.set(name, &value).map_err(|why| why.with_attribute(name.to_string()))?;
            }
        }
        let path = path.ok_or_else(|| options.missing("path"))?;
        // The process may change its working directory while the mechanism lives.
        let path = std::path::absolute(&path).unwrap_or(path);
        Ok(Self { path, format, extension, settings, lock_timeout })
    }
}
