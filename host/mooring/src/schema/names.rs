//! Names for classes and attributes that are also identifiers in Rust.

use std::collections::HashSet;

use heck::{ToSnakeCase, ToUpperCamelCase};
use unicode_ident::{is_xid_continue, is_xid_start};

fn words(name: &str) -> String {
    name.chars().map(|c| if is_xid_continue(c) { c } else { ' ' }).collect()
}

/// The name in PascalCase. Where that is no identifier, it is joined with `kind`.
pub(super) fn pascal(name: &str, kind: &str) -> String {
    match words(name).to_upper_camel_case() {
        name if name == "Self" => name + kind,
        name if name.starts_with(is_xid_start) => name,
        name => format!("{kind}{name}"),
    }
}

/// The name in snake_case. Where that is no identifier, not even a raw one, it is joined with `kind`.
pub(super) fn snake(name: &str, kind: &str) -> String {
    match words(name).to_snake_case() {
        name if ["self", "super", "crate"].contains(&name.as_str()) => format!("{name}_{kind}"),
        name if name.starts_with(is_xid_start) => name,
        name if name.is_empty() => kind.into(),
        name => format!("{kind}_{name}"),
    }
}

/// The names in one scope. They differ in upper case too, as the constants for criteria must.
#[derive(Default)]
pub(super) struct Scope(HashSet<String>);

impl Scope {
    /// Takes a name if it is free.
    pub(super) fn claim(&mut self, name: &str) -> bool {
        self.0.insert(name.to_uppercase())
    }

    /// Takes the first free choice, or else the last with a number after `joint`.
    pub(super) fn choose(&mut self, choices: &[String], joint: &str) -> String {
        let last = choices.last().map_or("", String::as_str);
        let numbered = (2..).map(|number: u64| format!("{last}{joint}{number}"));
        choices.iter().cloned().chain(numbered).find(|name| self.claim(name)).unwrap_or_default()
    }

    /// A name for each of `given`. One that needs no respelling keeps its own, wherever it stands.
    pub(super) fn respell(
        &mut self,
        given: &[&str],
        joint: &str,
        spell: impl Fn(&str) -> String,
    ) -> Vec<String> {
        let kept: Vec<_> = given.iter().map(|it| spell(it) == *it && self.claim(it)).collect();
        let name = |(name, kept): (&&str, bool)| match kept {
            true => name.to_string(),
            false => self.choose(&[spell(name)], joint),
        };
        given.iter().zip(kept).map(name).collect()
    }
}
