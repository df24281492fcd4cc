//! What every page is given, and the frame around it. `maud` escapes all that is put into a page.

use std::path::PathBuf;

use maud::{DOCTYPE, Markup, html};
use mooring::{Broker, Config, Error, Result};

pub(crate) struct Site {
    pub(crate) config_file: PathBuf,
    pub(crate) on: Option<String>,
}

pub(super) enum Answer {
    Page(Markup),
    /// A page that says why what was asked cannot be done.
    Refused(Markup),
    /// It was done; this page comes next.
    Done(String),
}

/// The fields of a query string or a posted form.
pub(super) struct Form(Vec<(String, String)>);

impl Form {
    pub(super) fn parse(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().collect())
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// A field that holds more than spaces.
    pub(super) fn filled(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|value| !value.trim().is_empty())
    }
}

pub(super) fn link(page: &str, fields: &[(&str, &str)]) -> String {
    let fields = fields.iter().filter(|(_, value)| !value.is_empty());
    format!(
        "{page}?{}",
        form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
    )
}

pub(super) fn problem(error: &Error) -> Markup {
    html! { pre.problem role="alert" { (error) } }
}

pub(super) fn badge(good: bool, text: &str) -> Markup {
    html! { span.badge.good[good].bad[!good] { (text) } }
}

impl Site {
    /// Each page reads the files anew, so that it shows what they say now.
    pub(super) fn config(&self) -> Result<Config> {
        Config::load(&self.config_file)
    }

    pub(super) fn broker(&self) -> Result<Broker> {
        let broker = Broker::new(self.config()?)?;
        self.on.as_ref().map(|mechanism| broker.on(mechanism)).unwrap_or(Ok(broker))
    }

    pub(super) fn frame(&self, page: &str, content: &Markup) -> String {
        let page = if page == "class" { "classes" } else { page };
        let tabs = [
            ("", "Mechanisms"),
            ("classes", "Classes"),
            ("data", "Data"),
            ("migration", "Migration"),
            ("locks", "Locks"),
        ];
        let markup = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { "Mooring" }
                    link rel="icon" href="data:,";
                    link rel="stylesheet" href="style.css";
                }
                body {
                    header {
                        strong { "Mooring" }
                        nav {
                            @for (target, title) in tabs {
                                a href={ "./" (target) } aria-current=[(target == page).then_some("page")] { (title) }
                            }
                        }
                        span title=(self.config_file.display()) {
                            (self.config_file.file_name().unwrap_or_default().display())
                            @if let Some(mechanism) = &self.on { ", on " (mechanism) }
                        }
                    }
                    main { (content) }
                }
            }
        };
        markup.into_string()
    }
}
