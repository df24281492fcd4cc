//! A TOML file as a tree in which every key knows its line. Config and maps files share it.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use mooring_core::text::did_you_mean;
use serde_json::Value as Json;
use toml_edit::{Item, TableLike};

use crate::error::{Error, ErrorKind, Place, Result};

const MOST_BYTES: u64 = 16 << 20;

pub(crate) struct Entry {
    pub(crate) key: String,
    pub(crate) value: Node,
    pub(crate) place: Place,
}

pub(crate) enum Node {
    Text(String),
    Integer(i64),
    /// A float or a date as it was written, so that a decimal default keeps its digits.
    Literal(String),
    Flag(bool),
    List(Vec<Node>),
    Table(Vec<Entry>),
}

/// A file as messages name it: from the working directory, if it lies below.
pub(crate) fn display_name(file: &Path) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    file.strip_prefix(here).unwrap_or(file).display().to_string()
}

/// The text of a file, in whatever encoding it was saved.
pub(crate) fn read(file: &Path, kind: ErrorKind) -> Result<String> {
    let fail = |why: &str| Error::new(kind, format!("cannot read {}: {why}", display_name(file)));
    let mut bytes = Vec::new();
    let read = std::fs::File::open(file)
        .and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|why| fail(&why.to_string()))? as u64 > MOST_BYTES {
        return Err(fail("it is over the limit of 16 MiB"));
    }
    mooring_sheet::decode_text(&bytes).map_err(|why| fail(why.message()))
}

/// The top-level entries of a file of format version 1.
pub(crate) fn parse(text: &str, name: &str, kind: ErrorKind) -> Result<Vec<Entry>> {
    if text.len() as u64 > MOST_BYTES {
        return Err(Error::new(kind, format!("{name} is over the limit of 16 MiB")));
    }
    let text = if text.contains('\n') { text.into() } else { text.replace('\r', "\n") };
    let source = Source {
        text: &text,
        name,
        line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
    };
    // The parser's own report would quote the line, which may hold a password.
    let document = toml_edit::Document::parse(&text).map_err(|why| {
        let backslash = why.message().contains("escape") || why.message().contains("unicode");
        let hint = if backslash {
            "; put a Windows path in 'single quotes'"
        } else {
            why.span().map_or("", |span| source.pasted(span.start))
        };
        source
            .place(why.span())
            .mark(Error::new(kind, format!("{}{hint}", why.message().trim().replace('\n', "; "))))
    })?;
    let entries = source.table(document.as_table());
    let top = Section::open(&entries, kind);
    match top.get("version") {
        None | Some(Node::Integer(1)) => Ok(entries),
        Some(Node::Text(_)) => Err(top.wrong("version", "1, without quotes")),
        Some(_) => Err(top.wrong("version", "1; a later format needs a later Mooring")),
    }
}

struct Source<'a> {
    text: &'a str,
    name: &'a str,
    line_ends: Vec<usize>,
}

impl Source<'_> {
    /// Ends a message with what a web page or word processor left on the line at this offset.
    fn pasted(&self, at: usize) -> &'static str {
        let line = self.text.split('\n').nth(self.line_ends.partition_point(|end| *end < at));
        match line.unwrap_or_default() {
            line if line.starts_with("```") => "; remove the Markdown fence",
            line if line.contains(['“', '”', '‘', '’']) => "; the line has curly quotes",
            line if line.chars().any(|c| c.is_whitespace() && !c.is_ascii()) => {
                "; the line has a no-break or other unusual space"
            }
            _ => "",
        }
    }

    fn place(&self, span: Option<std::ops::Range<usize>>) -> Place {
        Place(Some(match span {
            Some(span) => format!(
                "{}:{}",
                self.name,
                1 + self.line_ends.partition_point(|end| *end < span.start)
            )
            .into(),
            None => self.name.into(),
        }))
    }

    fn table(&self, table: &dyn TableLike) -> Vec<Entry> {
        let entry = |(key, item): (&str, &Item)| Entry {
            key: key.into(),
            place: self.place(table.key(key).and_then(|key| key.span()).or_else(|| item.span())),
            value: match item {
                Item::Value(value) => self.value(value),
                Item::Table(table) => Node::Table(self.table(table)),
                _ => Node::List(vec![Node::Table(Vec::new())]),
            },
        };
        table.iter().map(entry).collect()
    }

    fn value(&self, value: &toml_edit::Value) -> Node {
        use toml_edit::Value as V;
        match value {
            V::String(text) => Node::Text(text.value().clone()),
            V::Integer(number) => Node::Integer(*number.value()),
            V::Boolean(flag) => Node::Flag(*flag.value()),
            V::Array(items) => Node::List(items.iter().map(|item| self.value(item)).collect()),
            V::InlineTable(table) => Node::Table(self.table(table)),
            V::Float(_) | V::Datetime(_) => Node::Literal(
                value
                    .span()
                    .and_then(|span| self.text.get(span))
                    .unwrap_or_default()
                    .replace('_', ""),
            ),
        }
    }
}

impl Entry {
    pub(crate) fn table(&self, kind: ErrorKind) -> Result<&[Entry]> {
        match &self.value {
            Node::Table(entries) => Ok(entries),
            _ => {
                Err(self.place.mark(Error::new(kind, format!("\"{}\" must be a table", self.key))))
            }
        }
    }
}

impl Node {
    pub(crate) fn to_json(&self) -> Json {
        match self {
            Self::Text(text) => text.as_str().into(),
            Self::Literal(text) => {
                text.parse::<f64>().map_or_else(|_| text.as_str().into(), Json::from)
            }
            Self::Integer(number) => (*number).into(),
            Self::Flag(flag) => (*flag).into(),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Table(entries) => {
                entries.iter().map(|entry| (entry.key.clone(), entry.value.to_json())).collect()
            }
        }
    }

    fn text(&self) -> Option<String> {
        if let Self::Text(text) = self { Some(text.clone()) } else { None }
    }

    /// A list of texts. One text alone counts as a list of one.
    fn texts(&self) -> Option<Vec<String>> {
        match self {
            Self::List(items) => items.iter().map(Self::text).collect(),
            one => one.text().map(|text| vec![text]),
        }
    }
}

/// The entries of one table. Each reader gives `None` for a key that is not there.
pub(crate) struct Section<'a> {
    entries: &'a [Entry],
    kind: ErrorKind,
}

impl<'a> Section<'a> {
    /// A table that may hold any key.
    pub(crate) fn open(entries: &'a [Entry], kind: ErrorKind) -> Self {
        Self { entries, kind }
    }

    /// A table that may hold only the `known` keys.
    pub(crate) fn new(entries: &'a [Entry], known: &[&str], kind: ErrorKind) -> Result<Self> {
        match entries.iter().find(|entry| !known.contains(&entry.key.as_str())) {
            Some(Entry { key, place, .. }) => Err(place.mark(Error::new(
                kind,
                format!("unknown key \"{key}\"{}", did_you_mean(key, known)),
            ))),
            None => Ok(Self::open(entries, kind)),
        }
    }

    fn entry(&self, key: &str) -> Option<&'a Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    pub(crate) fn get(&self, key: &str) -> Option<&'a Node> {
        self.entry(key).map(|entry| &entry.value)
    }

    pub(crate) fn place(&self, key: &str) -> Place {
        self.entry(key).map(|entry| entry.place.clone()).unwrap_or_default()
    }

    pub(crate) fn wrong(&self, key: &str, expected: &str) -> Error {
        self.place(key).mark(Error::new(self.kind, format!("\"{key}\" must be {expected}")))
    }

    fn read<T>(
        &self,
        key: &str,
        expected: &str,
        read: impl FnOnce(&'a Node) -> Option<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(|node| read(node).ok_or_else(|| self.wrong(key, expected))).transpose()
    }

    pub(crate) fn text(&self, key: &str) -> Result<Option<String>> {
        self.read(key, "text in quotes", Node::text)
    }

    pub(crate) fn texts(&self, key: &str) -> Result<Option<Vec<String>>> {
        self.read(key, "a list of texts, such as [\"a\", \"b\"]", Node::texts)
    }

    pub(crate) fn lists(&self, key: &str) -> Result<Option<Vec<Vec<String>>>> {
        self.read(key, "a list of lists of names, such as [[\"a\"], [\"b\", \"c\"]]", |node| {
            match node {
                Node::List(lists) => {
                    lists.iter().map(|l| l.texts().filter(|_| matches!(l, Node::List(_)))).collect()
                }
                _ => None,
            }
        })
    }

    pub(crate) fn flag(&self, key: &str) -> Result<Option<bool>> {
        self.read(key, "true or false", |node| {
            if let Node::Flag(flag) = node { Some(*flag) } else { None }
        })
    }

    pub(crate) fn table(&self, key: &str) -> Result<Option<&'a [Entry]>> {
        self.entry(key).map(|entry| entry.table(self.kind)).transpose()
    }

    /// `text`, the value of `key`, as a length of time.
    pub(crate) fn duration(&self, key: &str, text: &str) -> Result<Duration> {
        let duration = humantime::parse_duration(text)
            .ok()
            .filter(|duration| duration.as_secs() <= 366 * 86_400);
        duration.ok_or_else(|| {
            self.wrong(key, "a length of time such as \"5s\" or \"250ms\", of at most a year")
        })
    }

    /// `word`, a value of `key`, as what it stands for.
    pub(crate) fn word<T: Copy>(&self, key: &str, word: &str, choices: &[(&str, T)]) -> Result<T> {
        choices.iter().find(|(name, _)| *name == word).map(|(_, value)| *value).ok_or_else(|| {
            let hint = did_you_mean(word, choices.iter().map(|(name, _)| name));
            self.place(key).mark(Error::new(self.kind, format!("unknown {key} \"{word}\"{hint}")))
        })
    }

    pub(crate) fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.text(key)?.map(|word| self.word(key, &word, choices)).transpose()
    }
}
