//! An ODBC connection string. No error repeats any part of it.

use mooring_core::dialect::DriverFlags;
use mooring_core::{Error, Options, Result};

/// An attribute with one of these in its name is kept out of messages.
const SECRETS: [&str; 5] = ["pwd", "pass", "secret", "token", "key"];

/// Each name, and its value as it was written, with any braces.
pub(crate) struct Attributes(Vec<(String, String)>);

fn wrong(why: &str) -> Error {
    Options::invalid("connection", why)
}

/// The length of the value that starts `text`. In braces, `}}` stands for one brace.
fn value_length(text: &str) -> Result<usize> {
    if !text.starts_with('{') {
        return Ok(text.find(';').unwrap_or(text.len()));
    }
    let mut chars = text.char_indices().peekable();
    while let Some((at, c)) = chars.next() {
        if c == '}' && chars.next_if(|(_, next)| *next == '}').is_none() {
            return Ok(at + 1);
        }
    }
    Err(wrong("has a { that is not closed"))
}

fn unbraced(value: &str) -> String {
    match value.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')) {
        Some(inner) => inner.replace("}}", "}"),
        None => value.trim().into(),
    }
}

impl Attributes {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        const FORM: &str = "must be name=value pairs with ; between them; \
            put a value that holds ; in braces, and write } in it twice";
        if text.contains('\0') || text.len() > 30_000 {
            return Err(wrong("holds a NUL character, or is too long for ODBC"));
        }
        let is_gap = |c: char| c == ';' || c.is_whitespace();
        let (mut pairs, mut rest) = (Vec::new(), text.trim_start_matches(is_gap));
        while !rest.is_empty() {
            let pair = rest.split_once('=').filter(|(name, _)| !name.contains(';'));
            let (name, after) = pair.ok_or_else(|| wrong(FORM))?;
            let after = after.trim_start();
            let (value, after) = after.split_at(value_length(after)?);
            if name.is_empty() || after.trim_start().starts_with(|c| c != ';') {
                return Err(wrong(FORM));
            }
            pairs.push((name.trim().to_owned(), value.to_owned()));
            rest = after.trim_start_matches(is_gap);
        }
        let leads = |name: &str| ["driver", "dsn", "filedsn"].contains(&&*name.to_lowercase());
        match pairs.iter().any(|(name, _)| leads(name)) {
            true => Ok(Self(pairs)),
            false => Err(wrong("must name a Driver or a DSN")),
        }
    }

    /// Leaves one attribute in place of all its spellings: drivers differ on which of two counts.
    pub(crate) fn apply(&mut self, flags: &DriverFlags) -> Result<()> {
        let Some(name) = flags.names.first() else { return Ok(()) };
        let is_it = |own: &str| flags.names.iter().any(|name| name.eq_ignore_ascii_case(own));
        let given: Vec<_> = self.0.extract_if(.., |(own, _)| is_it(own)).collect();
        let bits = given.iter().try_fold(flags.on, |bits, (_, value)| {
            Some(bits | unbraced(value).parse::<u64>().ok()?)
        });
        let value = flags.value.clone().or(bits.map(|bits| (bits & !flags.off).to_string()));
        let value = value.ok_or_else(|| wrong(&format!("must give {name} as a whole number")))?;
        self.0.push((name.clone(), value));
        Ok(())
    }

    /// The connection string, password and all.
    pub(crate) fn reveal(&self) -> String {
        self.0.iter().map(|(name, value)| format!("{name}={value};")).collect()
    }

    /// A driver's message without the secrets that it may have repeated.
    pub(crate) fn censor(&self, message: &str) -> String {
        let is_secret = |name: &str| SECRETS.iter().any(|part| name.to_lowercase().contains(part));
        let secrets = self.0.iter().filter(|(name, _)| is_secret(name));
        let forms = secrets.flat_map(|(_, value)| [value.clone(), unbraced(value)]);
        forms
            .filter(|form| !form.is_empty())
            .fold(message.into(), |m, form| m.replace(&form, "***"))
    }
}
