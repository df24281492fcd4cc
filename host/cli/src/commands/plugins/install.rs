//! `mooring plugins install`

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use mooring::{Config, Registry};
use serde_json::Value as Json;
use tempfile::TempDir;

use super::source::{Source, is_git_url};
use crate::failure::{Failure, Outcome};
use crate::output::note;

/// Build a plugin, check that it loads, and put it in the user's plugin folder
///
/// A plugin is native code, and building it runs its build scripts: install only what you trust.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mooring plugins install mysql
  mooring plugins install ./mooring-memory
  mooring plugins install https://example.org/mooring.git postgres
  mooring plugins install mooring-memory@0.2")]
pub(super) struct Arguments {
    /// A crate's folder, a built library, a git URL, one of Mooring's own plugins, or a crate's name
    source: String,

    /// The plugin to take, where a folder or repository has several
    name: Option<String>,

    /// Build quickly, without optimising
    #[arg(long)]
    debug: bool,
}

fn failed(what: &str) -> impl FnOnce(std::io::Error) -> Failure {
    move |why| Failure::message(format!("cannot {what}: {why}"))
}

/// Runs a tool, whose messages go to the user, and gives its output.
fn output(command: &mut Command) -> Outcome<String> {
    let tool = command.get_program().to_string_lossy().into_owned();
    let done = command
        .stdin(Stdio::inherit())
        .stderr(Stdio::inherit())
        .output()
        .map_err(failed(&format!("run {tool}")))?;
    match done.status.success() {
        true => Ok(String::from_utf8_lossy(&done.stdout).into_owned()),
        false => Err(Failure::message(format!("{tool} failed, and nothing was installed"))),
    }
}

fn cargo(verb: &str, manifest: &Path) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.arg(verb).arg("--manifest-path").arg(manifest);
    command
}

fn items(json: &Json) -> impl Iterator<Item = &Json> {
    json.as_array().into_iter().flatten()
}

/// The name of the plugin that a cargo target builds.
fn plugin_of(target: &Json) -> Option<&str> {
    target["name"]
        .as_str()?
        .strip_prefix("mooring_")
        .filter(|_| items(&target["crate_types"]).any(|kind| kind == "cdylib"))
}

fn plugin_of_file(file: &Path) -> Option<&str> {
    file.file_name()?
        .to_str()?
        .strip_prefix(DLL_PREFIX)?
        .strip_prefix("mooring_")?
        .strip_suffix(DLL_SUFFIX)
}

impl Arguments {
    pub(super) fn run(self) -> Outcome {
        let scratch =
            TempDir::with_prefix("mooring-install-").map_err(failed("make a temporary folder"))?;
        let (path, own) = (Path::new(&self.source), self.own_plugin());
        let library = if path.is_file() && plugin_of_file(path).is_some() {
            path.into()
        } else if path.join("Cargo.toml").is_file() {
            self.build_folder(path, None)?
        } else if is_git_url(&self.source) {
            let checkout = scratch.path().join("checkout");
            output(
                Command::new("git")
                    .args(["clone", "--quiet", "--depth", "1", "--", &self.source])
                    .arg(&checkout),
            )?;
            self.build_folder(&checkout, Some(scratch.path()))?
        } else if let Some(folder) = own {
            self.build_folder(&folder, Some(scratch.path()))?
        } else {
            self.build_crate(scratch.path())?
        };
        place(&library)
    }

    /// The folder of one of Mooring's own plugins, in the source of this command.
    fn own_plugin(&self) -> Option<PathBuf> {
        let Source::Folder(root) = Source::own() else { return None };
        let name = self.source.strip_prefix("mooring-").unwrap_or(&self.source);
        let folder = root.join("plugins").join(name);
        (name.bytes().all(|byte| byte.is_ascii_alphanumeric())
            && folder.join("Cargo.toml").is_file())
        .then_some(folder)
    }

    fn build_folder(&self, folder: &Path, scratch: Option<&Path>) -> Outcome<PathBuf> {
        let manifest =
            folder.join("Cargo.toml").canonicalize().map_err(failed("read the manifest"))?;
        let metadata =
            output(cargo("metadata", &manifest).args(["--no-deps", "--format-version", "1"]))?;
        let metadata: Json = serde_json::from_str(&metadata).unwrap_or_default();
        let mut found = Vec::new();
        for package in items(&metadata["packages"]) {
            let below = package["manifest_path"]
                .as_str()
                .zip(manifest.parent())
                .is_some_and(|(own, folder)| Path::new(own).starts_with(folder));
            let uses_kit = items(&package["dependencies"])
                .any(|dependency| dependency["name"] == "mooring-core");
            let plugin =
                items(&package["targets"]).find_map(plugin_of).filter(|_| below && uses_kit);
            found.extend(plugin.zip(package["name"].as_str()));
        }
        let known = found.iter().map(|(plugin, _)| *plugin).collect::<Vec<_>>().join(", ");
        found.retain(|(plugin, package)| {
            self.name.as_ref().is_none_or(|name| name == plugin || name == package)
        });
        match found[..] {
            [(_, package)] => self.build(&manifest, package, scratch),
            _ if known.is_empty() => Err(Failure::message(
                "there is no plugin there: a cdylib named mooring_<name> that depends on mooring-core",
            )),
            _ => Err(Failure::Usage(format!(
                "name one of the plugins there, after the source: {known}"
            ))),
        }
    }

    /// Builds a published crate, as the one dependency of an empty package.
    fn build_crate(&self, scratch: &Path) -> Outcome<PathBuf> {
        let (name, version) = self.source.split_once('@').unwrap_or((&self.source, "*"));
        if name.is_empty()
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(Failure::message(format!(
                "{} is no folder with a Cargo.toml, plugin library, git URL or crate name",
                self.source
            )));
        }
        // A plain `mysql` means Mooring's plugin, and not the driver of that name.
        let name = if name.contains("mooring") { name.into() } else { format!("mooring-{name}") };
        let (manifest, version) = (scratch.join("Cargo.toml"), toml_edit::Value::from(version));
        let text = format!(
            "[package]\nname = \"install\"\nedition = \"2024\"\n[lib]\npath = \"lib.rs\"\n[dependencies]\n{name} = {version}\n[workspace]\n"
        );
        std::fs::write(&manifest, text)
            .and_then(|()| std::fs::write(scratch.join("lib.rs"), ""))
            .map_err(failed("write a manifest"))?;
        self.build(&manifest, &name, Some(scratch))
    }

    /// Source that is not the user's own is built in `scratch`, and so left as it was.
    fn build(&self, manifest: &Path, package: &str, scratch: Option<&Path>) -> Outcome<PathBuf> {
        let mut command = cargo("build", manifest);
        command
            .args(["--lib", "--package", package, "--message-format", "json-render-diagnostics"])
            .args((!self.debug).then_some("--release"));
        if let Some(scratch) = scratch.filter(|_| std::env::var_os("CARGO_TARGET_DIR").is_none()) {
            command.arg("--target-dir").arg(scratch.join("target"));
        }
        // The package that was asked for is built last.
        let library = |line: &str| {
            let message: Json = serde_json::from_str(line)
                .ok()
                .filter(|message: &Json| plugin_of(&message["target"]).is_some())?;
            items(&message["filenames"])
                .filter_map(Json::as_str)
                .map(PathBuf::from)
                .find(|file| plugin_of_file(file).is_some())
        };
        output(&mut command)?
            .lines()
            .rev()
            .find_map(library)
            .ok_or_else(|| Failure::message(format!("{package} builds no plugin library")))
    }
}

/// Puts a library that loads in its place by rename: a running host keeps the old file.
fn place(library: &Path) -> Outcome {
    let name = plugin_of_file(library).unwrap_or_default();
    let plugin = Registry::load_file(name, library)?;
    let folder = Registry::user_folder()
        .ok_or_else(|| Failure::message("this user has no data folder; set HOME"))?;
    let file = folder.join(Registry::file_name(name));
    let install = || {
        std::fs::create_dir_all(&folder)?;
        let copy = tempfile::Builder::new().prefix(".install-").tempfile_in(&folder)?;
        std::fs::copy(library, copy.path())?;
        copy.as_file().sync_all()?;
        Ok(copy.persist(&file).map(drop)?)
    };
    install().map_err(failed(&format!("write {}", file.display())))?;
    note(format_args!("Installed {name} {} as {}", plugin.version(), file.display()));
    if let Some(first) =
        Registry::new(&Config::new()).load(name)?.file().filter(|first| *first != file)
    {
        note(format_args!("warning: {} is found before it", first.display()));
    }
    Ok(())
}
