//! `mooring.toml`: where things are stored.

pub(crate) mod document;
mod environment;

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mooring_core::text::did_you_mean;
use serde_json::{Map, Value as Json};

use self::document::{Entry, Node, Section};
use crate::error::{Error, ErrorKind, Place, Result, error};

/// The settings of a [`Broker`](crate::Broker), from a file or from code.
///
/// ```
/// use mooring::{Config, MechanismConfig};
///
/// let main = MechanismConfig::new("sqlite").option("path", ":memory:").pool_max(4);
/// let config = Config::new().mechanism("main", main);
/// assert_eq!(config.default_mechanism()?, "main");
/// # Ok::<(), mooring::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) file: Option<PathBuf>,
    pub(crate) folder: PathBuf,
    default: Option<(String, Place)>,
    pub(crate) maps: Option<MapsSource>,
    pub(crate) plugin_path: Vec<PathBuf>,
    pub(crate) page_size: u64,
    pub(crate) log_values: bool,
    pub(crate) mechanisms: Vec<(String, MechanismConfig)>,
}

/// Where maps are read from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MapsSource {
    File(PathBuf),
    Text(String),
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}

impl Config {
    /// Settings without a mechanism. Relative paths are taken from the working directory.
    pub fn new() -> Self {
        Self {
            file: None,
            folder: std::env::current_dir().unwrap_or_default(),
            default: None,
            maps: None,
            plugin_path: Vec::new(),
            page_size: 100,
            log_values: false,
            mechanisms: Vec::new(),
        }
    }

    /// Reads a config file. `MOORING_MECHANISM` overrides its `default`.
    ///
    /// # Errors
    /// `Config`, with the file and line.
    pub fn load(file: impl AsRef<Path>) -> Result<Self> {
        let file = file.as_ref();
        let text = document::read(file, ErrorKind::Config)?;
        let file =
            std::path::absolute(file).map_err(|why| error!(Config, "{}: {why}", file.display()))?;
        let folder = file.parent().unwrap_or(&file);
        let mut config = Self::read(&text, &document::display_name(&file), folder)?;
        if let Some(name) = std::env::var("MOORING_MECHANISM").ok().filter(|name| !name.is_empty())
        {
            config.default = Some((name, Place(Some("MOORING_MECHANISM".into()))));
        }
        config.file = Some(file);
        config.default_mechanism()?;
        Ok(config)
    }

    /// Reads the text of a config file whose relative paths are taken from `folder`.
    ///
    /// # Errors
    /// `Config`, with the line.
    pub fn parse(text: &str, folder: impl AsRef<Path>) -> Result<Self> {
        let folder = std::path::absolute(folder)
            .map_err(|why| error!(Config, "the config's folder: {why}"))?;
        Self::read(text, "config", &folder)
    }

    fn read(text: &str, name: &str, folder: &Path) -> Result<Self> {
        let entries = document::parse(text, name, ErrorKind::Config)?;
        let known =
            ["version", "default", "maps", "plugin_path", "page_size", "log_values", "mechanism"];
        let top = Section::new(&entries, &known, ErrorKind::Config)?;
        let mut config = Self { folder: folder.into(), ..Self::new() };
        config.default = expanded(&top, "default")?.map(|name| (name, top.place("default")));
        config.maps = expanded(&top, "maps")?.map(|path| MapsSource::File(folder.join(path)));
        for path in top.texts("plugin_path")?.unwrap_or_default() {
            let path =
                environment::expand(&path).map_err(|why| top.place("plugin_path").mark(why))?;
            config.plugin_path.push(folder.join(path));
        }
        config.page_size = count(&top, "page_size")?.unwrap_or(config.page_size);
        config.log_values = top.flag("log_values")?.unwrap_or_default();
        for entry in top.table("mechanism")?.unwrap_or_default() {
            config.mechanisms.push((entry.key.clone(), MechanismConfig::read(entry, folder)?));
        }
        Ok(config)
    }

    /// Adds a mechanism, or replaces the one of that name.
    #[must_use]
    pub fn mechanism(mut self, name: impl Into<String>, settings: MechanismConfig) -> Self {
        let name = name.into();
        self.mechanisms.retain(|(known, _)| *known != name);
        self.mechanisms.push((name, settings));
        self
    }

    /// Names the mechanism of every class whose map names none. Needed if there are several.
    #[must_use]
    pub fn with_default(mut self, mechanism: impl Into<String>) -> Self {
        self.default = Some((mechanism.into(), Place::default()));
        self
    }

    /// Reads the maps from this file.
    #[must_use]
    pub fn maps_file(mut self, file: impl AsRef<Path>) -> Self {
        self.maps = Some(MapsSource::File(self.folder.join(file)));
        self
    }

    /// Takes this text as the maps file, and no mechanism's own.
    #[must_use]
    pub fn maps_text(mut self, text: impl Into<String>) -> Self {
        self.maps = Some(MapsSource::Text(text.into()));
        self.mechanisms.iter_mut().for_each(|(_, mechanism)| mechanism.maps = None);
        self
    }

    /// Adds a folder to look for plugins in.
    #[must_use]
    pub fn plugin_folder(mut self, folder: impl AsRef<Path>) -> Self {
        self.plugin_path.push(self.folder.join(folder));
        self
    }

    /// Sets the size of a cursor's pages; by default 100.
    #[must_use]
    pub fn page_size(mut self, rows: u64) -> Self {
        self.page_size = rows.max(1);
        self
    }

    /// Whether each statement's `tracing` event holds its values; by default not.
    #[must_use]
    pub fn log_values(mut self, log: bool) -> Self {
        self.log_values = log;
        self
    }

    /// The file that these settings were read from.
    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// Each mechanism with its name, in the order of the file.
    pub fn mechanisms(&self) -> impl Iterator<Item = (&str, &MechanismConfig)> {
        self.mechanisms.iter().map(|(name, mechanism)| (name.as_str(), mechanism))
    }

    /// The name of the default mechanism.
    ///
    /// # Errors
    /// `Config` if it does not exist, or if there are several and none is named.
    pub fn default_mechanism(&self) -> Result<&str> {
        let whole = Place(self.file.as_deref().map(|file| document::display_name(file).into()));
        match (&self.default, self.mechanisms.as_slice()) {
            (Some((name, place)), _) => {
                self.position(name).map(|_| name.as_str()).map_err(|why| place.mark(why))
            }
            (None, [(only, _)]) => Ok(only),
            (None, []) => Err(whole.mark(error!(Config, "there is no [mechanism.NAME] table"))),
            (None, _) => {
                Err(whole
                    .mark(error!(Config, "there are several mechanisms; name one as \"default\"")))
            }
        }
    }

    pub(crate) fn position(&self, mechanism: &str) -> Result<usize> {
        let names = || self.mechanisms.iter().map(|(name, _)| name);
        let unknown = || {
            error!(Config, "unknown mechanism \"{mechanism}\"{}", did_you_mean(mechanism, names()))
        };
        names().position(|name| name == mechanism).ok_or_else(unknown)
    }
}

/// The settings of one mechanism: a `[mechanism.NAME]` table. Its `Debug` shows no option's value.
#[derive(Clone)]
pub struct MechanismConfig {
    pub(crate) plugin: String,
    pub(crate) library: Option<PathBuf>,
    pub(crate) maps: Option<MapsSource>,
    pub(crate) pool: PoolConfig,
    options: Vec<PluginOption>,
    pub(crate) place: Place,
}

#[derive(Clone)]
struct PluginOption {
    key: String,
    value: Json,
    /// Only what a file says can read the environment.
    place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PoolConfig {
    pub(crate) max: usize,
    pub(crate) wait: Duration,
    pub(crate) idle: Duration,
    pub(crate) lifetime: Duration,
}

impl PoolConfig {
    const MOST: usize = 10_000;
    const LONGEST: Duration = Duration::from_secs(366 * 86_400);
}

impl MechanismConfig {
    /// A mechanism of the plugin with this name.
    pub fn new(plugin: impl Into<String>) -> Self {
        let seconds = Duration::from_secs;
        let pool =
            PoolConfig { max: 10, wait: seconds(30), idle: seconds(600), lifetime: seconds(1800) };
        Self {
            plugin: plugin.into(),
            library: None,
            maps: None,
            pool,
            options: Vec::new(),
            place: Place::default(),
        }
    }

    fn read(entry: &Entry, folder: &Path) -> Result<Self> {
        let entries = entry.table(ErrorKind::Config)?;
        let own = ["plugin", "library", "maps", "pool"];
        let section = Section::open(entries, ErrorKind::Config);
        let Some(plugin) = expanded(&section, "plugin")? else {
            let near =
                entries.iter().find(|entry| did_you_mean(&entry.key, ["plugin"]).ends_with('?'));
            return Err(match near {
                Some(near) => near
                    .place
                    .mark(error!(Config, "unknown key \"{}\"; did you mean \"plugin\"?", near.key)),
                None => entry
                    .place
                    .mark(error!(Config, "mechanism \"{}\" needs a \"plugin\"", entry.key)),
            });
        };
        let mut mechanism = Self { place: section.place("plugin"), ..Self::new(plugin) };
        mechanism.library = expanded(&section, "library")?.map(|path| folder.join(path));
        mechanism.maps =
            expanded(&section, "maps")?.map(|path| MapsSource::File(folder.join(path)));
        let pool = section.table("pool")?.unwrap_or_default();
        let pool = Section::new(pool, &["max", "wait", "idle", "lifetime"], ErrorKind::Config)?;
        if let Some(max) = count(&pool, "max")? {
            if max > PoolConfig::MOST as u64 {
                return Err(pool.wrong("max", "at most 10000"));
            }
            mechanism.pool.max = max as usize;
        }
        let PoolConfig { wait, idle, lifetime, .. } = &mut mechanism.pool;
        for (key, setting) in [("wait", wait), ("idle", idle), ("lifetime", lifetime)] {
            if let Some(text) = expanded(&pool, key)? {
                *setting = pool.duration(key, &text)?;
            }
        }
        for Entry { key, value, place } in
            entries.iter().filter(|entry| !own.contains(&entry.key.as_str()))
        {
            mechanism.options.push(PluginOption {
                key: key.clone(),
                value: value.to_json(),
                place: place.clone(),
            });
        }
        Ok(mechanism)
    }

    /// Sets one of the plugin's options, such as `path` or `url`. The text is taken as it is.
    #[must_use]
    pub fn option(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.set(key.into(), value.into().into())
    }

    /// Sets one of the plugin's options that takes a list, such as `replicas`.
    #[must_use]
    pub fn option_list(
        self,
        key: impl Into<String>,
        values: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.set(key.into(), values.into_iter().map(Into::<String>::into).collect())
    }

    fn set(mut self, key: String, value: Json) -> Self {
        self.options.retain(|option| option.key != key);
        self.options.push(PluginOption { key, value, place: Place::default() });
        self
    }

    /// Loads the plugin from this file, without searching.
    #[must_use]
    pub fn library(mut self, file: impl Into<PathBuf>) -> Self {
        self.library = Some(file.into());
        self
    }

    /// Reads this store's own names for the classes from this file.
    #[must_use]
    pub fn maps_file(mut self, file: impl Into<PathBuf>) -> Self {
        self.maps = Some(MapsSource::File(file.into()));
        self
    }

    /// Takes this text as this store's own maps file.
    #[must_use]
    pub fn maps_text(mut self, text: impl Into<String>) -> Self {
        self.maps = Some(MapsSource::Text(text.into()));
        self
    }

    /// The most connections, from 1 to 10,000; by default 10.
    #[must_use]
    pub fn pool_max(mut self, connections: usize) -> Self {
        self.pool.max = connections.clamp(1, PoolConfig::MOST);
        self
    }

    /// How long a caller waits for a connection; by default 30 seconds.
    #[must_use]
    pub fn pool_wait(mut self, wait: Duration) -> Self {
        self.pool.wait = wait.min(PoolConfig::LONGEST);
        self
    }

    /// How long an unused connection is kept; by default 10 minutes.
    #[must_use]
    pub fn pool_idle(mut self, idle: Duration) -> Self {
        self.pool.idle = idle;
        self
    }

    /// How long a connection is used at most; by default 30 minutes.
    #[must_use]
    pub fn pool_lifetime(mut self, lifetime: Duration) -> Self {
        self.pool.lifetime = lifetime;
        self
    }

    /// The name of its plugin.
    pub fn plugin(&self) -> &str {
        &self.plugin
    }

    /// The plugin's options with the environment read. That waits until the mechanism is used, so
    /// that a password which is not set stops no work on other mechanisms.
    pub(crate) fn options(&self) -> Result<Map<String, Json>> {
        let read = |PluginOption { key, value, place }: &PluginOption| match place.0 {
            Some(_) => {
                Ok((key.clone(), environment::expand_all(value).map_err(|why| place.mark(why))?))
            }
            None => Ok((key.clone(), value.clone())),
        };
        self.options.iter().map(read).collect()
    }

    /// Adds the line of the option that a plugin's error is about.
    pub(crate) fn locate(&self, error: Error) -> Error {
        let option =
            self.options.iter().find(|option| Some(option.key.as_str()) == error.attribute());
        option.map_or(&self.place, |option| &option.place).mark(error)
    }

    /// Whether both lead to the same store, whatever their pools and maps.
    pub(crate) fn same_store(&self, other: &Self) -> bool {
        let options = |config: &Self| {
            config.options.iter().map(|o| (o.key.clone(), o.value.clone())).collect()
        };
        let (mine, theirs): (Map<_, _>, Map<_, _>) = (options(self), options(other));
        self.plugin == other.plugin && self.library == other.library && mine == theirs
    }
}

impl fmt::Debug for MechanismConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options: Vec<_> = self.options.iter().map(|option| &option.key).collect();
        let mut fields = f.debug_struct("MechanismConfig");
        fields.field("plugin", &self.plugin).field("options", &options).field("pool", &self.pool);
        fields.finish_non_exhaustive()
    }
}

fn expanded(section: &Section<'_>, key: &str) -> Result<Option<String>> {
    section
        .text(key)?
        .map(|text| environment::expand(&text).map_err(|why| section.place(key).mark(why)))
        .transpose()
}

/// A number of 1 or more, which may come from the environment.
fn count(section: &Section<'_>, key: &str) -> Result<Option<u64>> {
    let number = match section.get(key) {
        None => return Ok(None),
        Some(Node::Integer(number)) => u64::try_from(*number).ok(),
        Some(Node::Text(_)) => expanded(section, key)?.and_then(|text| text.parse().ok()),
        Some(_) => None,
    };
    number
        .filter(|number| *number > 0)
        .map(Some)
        .ok_or_else(|| section.wrong(key, "a whole number of 1 or more"))
}
