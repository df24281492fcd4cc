//! Mechanisms and plugins, with their health.

use maud::{Markup, html};
use mooring::{Check, PluginInfo, Registry, Result};

use super::layout::{Answer, Form, Site, badge, problem};

fn origin(plugin: &PluginInfo) -> Markup {
    html! { @if let Some(file) = plugin.file() { code { (file.display()) } } @else { "linked" } }
}

pub(super) fn show(site: &Site, _: &Form) -> Result<Answer> {
    let config = site.config()?;
    let (check, default) =
        (Check::of(config.clone(), site.on.as_deref()), config.default_mechanism()?);
    Ok(Answer::Page(html! {
        h1 { "Mechanisms" }
        table {
            tr { th { "Name" } th { "Plugin" } th { "Server" } th.number { "Tables" } th { "Health" } }
            @for mechanism in check.mechanisms() {
                @let problems = check.problems().iter().filter(|why| why.mechanism() == Some(mechanism.name())).count();
                tr {
                    td { strong { (mechanism.name()) } @if mechanism.name() == default { " " span.quiet { "default" } } }
                    td { @if let Some((_, settings)) = config.mechanisms().find(|(name, _)| *name == mechanism.name()) { (settings.plugin()) } }
                    td { (mechanism.server().unwrap_or_default()) }
                    td.number { (mechanism.tables().len()) }
                    td {
                        @match (mechanism.server(), problems) {
                            (None, _) => (badge(false, "does not answer")),
                            (_, 0) => (badge(true, "healthy")),
                            (_, 1) => (badge(false, "1 problem")),
                            (_, count) => (badge(false, &format!("{count} problems"))),
                        }
                    }
                }
            }
        }
        @for why in check.problems() { (problem(why)) }
        @for why in check.warnings() { pre.warning { (why) } }
        h1 { "Plugins" }
        table {
            tr { th { "Name" } th { "Version" } th { "ABI" } th { "Origin" } th { "Health" } }
            @for plugin in Registry::new(&config).plugins() {
                tr {
                    @match plugin {
                        Ok(plugin) => {
                            td { strong { (plugin.name()) } } td { (plugin.version()) } td { (plugin.abi()) }
                            td { (origin(&plugin)) } td { (badge(true, "loads")) }
                        }
                        Err((_, why)) => { td colspan="4" { (why) } td { (badge(false, "refused")) } }
                    }
                }
            }
        }
    }))
}
