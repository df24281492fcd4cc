//! `mooring plugins new`

use std::path::{Path, PathBuf};

use super::source::Source;
use crate::failure::{Failure, Outcome};
use crate::output::note;

/// The files of a template. In them, the word `template` stands for the plugin's name.
macro_rules! template {
    ($door:literal: $($file:literal),*) => {
        &[$(($file, include_str!(concat!("../../../templates/", $door, "/", $file)))),*]
    };
}

const RECORDS: &[(&str, &str)] =
    template!("records": "src/lib.rs", "src/connection.rs", "src/table.rs", "tests/conformance.rs");
const SQL: &[(&str, &str)] = template!("sql": "src/lib.rs", "src/catalog.rs", "src/connection.rs", "src/dialect.rs", "src/driver.rs", "src/error.rs", "tests/conformance.rs");

/// Write a crate for a new back end, with a test that runs the conformance kit
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mooring plugins new memory --records
  cd mooring-memory && cargo test && mooring plugins install .")]
pub(super) struct Arguments {
    /// What a config's `plugin` key will say
    #[arg(value_parser = name)]
    name: String,

    /// Start from a plugin for an SQL server, which needs a driver
    #[arg(long, conflicts_with = "records")]
    sql: bool,

    /// Start from a working store in memory [default]
    #[arg(long)]
    records: bool,

    /// Where to write it [default: mooring-NAME]
    #[arg(long, value_name = "FOLDER")]
    path: Option<PathBuf>,

    /// A checkout or git URL of Mooring to depend on [default: this command's own source]
    #[arg(long, value_name = "SOURCE", value_parser = Source::parse)]
    mooring: Option<Source>,
}

fn name(text: &str) -> Result<String, &'static str> {
    let plain =
        text.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    match text {
        "core" | "sheet" | "derive" | "conformance" | "cli" => {
            Err("Mooring has a crate of that name")
        }
        _ if plain && text.starts_with(|c: char| c.is_ascii_lowercase()) => Ok(text.into()),
        _ => Err("a name starts with a small letter, and has only small letters, digits and _"),
    }
}

impl Arguments {
    pub(super) fn run(self) -> Outcome {
        let name = &self.name;
        let folder = self.path.clone().unwrap_or_else(|| format!("mooring-{name}").into());
        if folder.read_dir().map_or(folder.exists(), |mut entries| entries.next().is_some()) {
            return Err(Failure::message(format!("{} exists and is not empty", folder.display())));
        }
        let source = self.mooring.unwrap_or_else(Source::own);
        write(&folder, "Cargo.toml", &manifest(name, &source))?;
        write(&folder, ".gitignore", "/target\n")?;
        for (file, text) in if self.sql { SQL } else { RECORDS } {
            write(
                &folder,
                file,
                &text.replace("template", name).replace("TEMPLATE", &name.to_uppercase()),
            )?;
        }
        let first = if self.sql { "put a driver into src/driver.rs, then run" } else { "run" };
        note(format_args!(
            "Wrote {}. There, {first} `cargo test` and `mooring plugins install .`",
            folder.display()
        ));
        Ok(())
    }
}

fn write(folder: &Path, file: &str, text: &str) -> Outcome {
    let file = folder.join(file);
    let written = std::fs::create_dir_all(file.parent().unwrap_or(folder))
        .and_then(|()| std::fs::write(&file, text));
    written.map_err(|why| Failure::message(format!("cannot write {}: {why}", file.display())))
}

fn manifest(name: &str, source: &Source) -> String {
    let version = env!("CARGO_PKG_VERSION");
    let [core, host, kit] =
        [("core", "1"), ("host/mooring", version), ("host/conformance", version)]
            .map(|(folder, version)| source.dependency(folder, version));
    format!(
        r#"[package]
name = "mooring-{name}"
version = "0.1.0"
edition = "2024"

[lib]
crate-type = ["cdylib", "rlib"]

[dependencies]
mooring-core = {core}

[dev-dependencies]
mooring = {host}
mooring-conformance = {kit}

[lints.rust]
unsafe_code = "forbid"

# It stands alone, even in a folder below another workspace.
[workspace]
"#
    )
}
