//! From a URL or a path to a mechanism's settings. No message repeats a URL.

use std::path::Path;

use mooring::{Config, MechanismConfig};
use mooring_sheet::Format;
use toml_edit::Value;

use crate::failure::{Failure, Outcome};

pub(super) const PASSWORD: &str = "DB_PASSWORD";

pub(super) struct Store {
    plugin: String,
    /// As they stand in the file.
    options: Vec<(&'static str, String)>,
    /// The URL as it was given, if the file's lacks its password.
    secret_url: Option<String>,
    /// The same store for a connection made from the working directory.
    path: Option<String>,
    pub(super) exists: bool,
}

impl Store {
    /// `folder` is where the config will be.
    pub(super) fn at(place: &str, folder: &Path) -> Outcome<Self> {
        let squeezed = place.to_lowercase().replace(' ', "");
        if ["password=", "pwd=", "server="].iter().any(|key| squeezed.contains(key)) {
            return Err(not_a_url());
        }
        match place.split_once("://") {
            Some(("sqlite" | "file", path)) => Self::local(path, folder),
            Some((scheme, rest)) => Self::server(scheme, rest),
            // Such as a URL without its scheme, which would be written whole as a file's name.
            None if place.contains(':') && place.contains('@') && !Path::new(place).exists() => {
                Err(not_a_url())
            }
            None => Self::local(place.strip_prefix("sqlite:").unwrap_or(place), folder),
        }
    }

    fn server(scheme: &str, rest: &str) -> Outcome<Self> {
        let plugin = match scheme.to_ascii_lowercase().as_str() {
            "mariadb" => "mysql".into(),
            "postgresql" => "postgres".into(),
            "mssql" => "sqlserver".into(),
            name if name.bytes().all(|byte| byte.is_ascii_alphanumeric()) => name.to_string(),
            _ => return Err(not_a_url()),
        };
        let (given, mut secret_url) = (format!("{scheme}://{rest}"), None);
        let mut url = given.clone();
        if let Some((login, server)) = rest.rsplit_once('@')
            && let Some((user, password)) = login.split_once(':')
            && !password.is_empty()
            && !is_variable(password)
        {
            (url, secret_url) =
                (format!("{scheme}://{user}:${{{PASSWORD}}}@{server}"), Some(given));
        }
        Ok(Self { plugin, options: vec![("url", url)], secret_url, path: None, exists: true })
    }

    fn local(given: &str, folder: &Path) -> Outcome<Self> {
        let path = Path::new(given);
        if given.is_empty() {
            return Err(Failure::Usage("the URL or file is empty".into()));
        }
        if Format::of_path(path).is_some() && !path.is_dir() {
            let why = "is one table; name the folder that holds it";
            return Err(Failure::message(format!("{given} {why}")));
        }
        let written = match std::path::absolute(path) {
            Ok(absolute) if folder != Path::new("") => absolute.to_string_lossy().into_owned(),
            _ => given.into(),
        };
        let mut options = vec![("path", written.replace("${", "$${"))];
        let plugin = if path.is_dir() || given.ends_with('/') {
            let files = path.read_dir().into_iter().flatten().flatten();
            let formats: Vec<_> = files.filter_map(|file| Format::of_path(&file.path())).collect();
            let lines = formats.iter().filter(|format| **format == Format::JsonLines).count();
            options
                .push(("format", if 2 * lines > formats.len() { "jsonl" } else { "csv" }.into()));
            "flatfile"
        } else {
            "sqlite"
        };
        let (plugin, exists) = (plugin.into(), path.exists());
        Ok(Self { plugin, options, secret_url: None, path: Some(given.into()), exists })
    }

    pub(super) fn hides_password(&self) -> bool {
        self.secret_url.is_some()
    }

    /// Its table in the config file.
    pub(super) fn table(&self) -> String {
        let options = self.options.iter().map(|(key, value)| (*key, value));
        let lines = [("plugin", &self.plugin)].into_iter().chain(options);
        let lines = lines.map(|(key, value)| format!("{key} = {}\n", Value::from(value)));
        format!("[mechanism.main]\n{}", lines.collect::<String>())
    }

    /// Settings that reach it now, before any file is written.
    pub(super) fn config(&self) -> Outcome<Config> {
        let (key, value) = match (&self.secret_url, &self.path) {
            (Some(url), _) => ("url", url),
            (_, Some(path)) => ("path", path),
            // Only a file's text reads the environment.
            _ => return Ok(Config::parse(&self.table(), ".")?),
        };
        let mechanism = (self.options.iter())
            .fold(MechanismConfig::new(&self.plugin), |all, (key, value)| all.option(*key, value));
        Ok(Config::new().mechanism("main", mechanism.option(key, value)))
    }
}

fn is_variable(text: &str) -> bool {
    let name = text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'))
}

fn not_a_url() -> Failure {
    Failure::Usage("give a server as SCHEME://user:password@host:port/database".into())
}
