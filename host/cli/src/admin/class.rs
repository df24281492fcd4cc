//! One class's map beside the real schema, and the form that edits its names.

use maud::{Markup, html};
use mooring::{Broker, Error, Result};

use super::layout::{Answer, Form, Site, badge, link, problem};

pub(super) fn show(site: &Site, form: &Form) -> Result<Answer> {
    page(&site.broker()?, form, None).map(Answer::Page)
}

pub(super) fn save(site: &Site, form: &Form) -> Result<Answer> {
    let (broker, name) = (site.broker()?, form.get("name").unwrap_or_default());
    let class = broker.class(name)?;
    let columns: Vec<_> = class
        .attributes()
        .iter()
        .filter_map(|own| Some((own.name(), form.get(&field(own.name()))?)))
        .collect();
    match broker.set_names(name, form.get("table"), &columns) {
        Ok(()) => Ok(Answer::Done(link("class", &[("name", name), ("saved", "yes")]))),
        Err(error) => page(&broker, form, Some(&error)).map(Answer::Refused),
    }
}

fn field(attribute: &str) -> String {
    format!("column.{attribute}")
}

/// After a refusal, the form keeps what was typed.
fn page(broker: &Broker, form: &Form, refusal: Option<&Error>) -> Result<Markup> {
    let class = broker.class(form.get("name").unwrap_or_default())?;
    let check = broker.on(class.mechanism())?.check();
    let tables = || check.mechanisms().iter().flat_map(|mechanism| mechanism.tables());
    let lineage: Vec<_> =
        std::iter::successors(Some(class.clone()), |class| broker.class(class.extends()?).ok())
            .collect();
    let name_of = |class: &mooring::ClassMap| {
        class
            .table()
            .map(|table| class.schema().map_or(table.into(), |schema| format!("{schema}.{table}")))
    };
    let own: Vec<_> = lineage
        .iter()
        .filter_map(|class| tables().find(|table| Some(table.name()) == name_of(class).as_deref()))
        .collect();
    let columns = || own.iter().flat_map(|table| table.columns());
    Ok(html! {
        h1 { (class.name()) }
        p.quiet {
            "On " (class.mechanism())
            @if let Some(parent) = class.extends() { ", extends " a href=(link("class", &[("name", parent)])) { (parent) } }
            @if class.is_read_only() { ", read-only" }
            " · " a href=(link("data", &[("class", class.name())])) { "Browse its data" }
        }
        @if form.get("saved").is_some() { p.done role="status" { "The maps are saved." } }
        @if let Some(error) = refusal { p { "Nothing was saved:" } (problem(error)) }
        @for why in check.problems().iter().filter(|why| why.class().is_none_or(|other| other == class.name())) { (problem(why)) }
        form method="post" action="class" {
            input type="hidden" name="name" value=(class.name());
            @if let Some(table) = class.table() {
                p {
                    label { "Table " input name="table" value=(form.get("table").unwrap_or(table)) required; } " "
                    @if let Some(real) = own.first() { (badge(real.exists(), if real.exists() { "exists" } else { "missing" })) }
                }
            }
            table {
                tr { th { "Attribute" } th { "Column" } th { "In the map" } th { "In the database" } th {} }
                @for attribute in class.attributes() {
                    @let real = columns().find(|column| column.name().eq_ignore_ascii_case(attribute.column()));
                    @let field = field(attribute.name());
                    tr {
                        td { strong { (attribute.name()) } @if class.key().any(|key| key.name() == attribute.name()) { " " span.quiet { "key" } } }
                        td { input name=(field) value=(form.get(&field).unwrap_or(attribute.column())) aria-label={ "Column of " (attribute.name()) } required; }
                        td { code { (real.and_then(|real| real.mapped()).map_or(attribute.ty().to_string(), Into::into)) } }
                        td { code { (real.and_then(|real| real.stored()).unwrap_or_default()) } }
                        td {
                            @match real.map(|real| (real.stored(), real.problem())) {
                                Some((Some(_), None)) => (badge(true, "fits")),
                                Some((Some(_), Some(_))) => (badge(false, "does not fit")),
                                Some((None, _)) => (badge(false, "missing")),
                                None => {}
                            }
                        }
                    }
                }
                @for column in columns().filter(|column| column.mapped().is_none()) {
                    tr.quiet { td { "not mapped" } td { (column.name()) } td {} td { code { (column.stored().unwrap_or_default()) } } td {} }
                }
            }
            p { button { "Check and save" } " " span.quiet { "This edits the maps, and renames nothing in the database." } }
        }
        @if !class.associations().is_empty() {
            h2 { "Associations" }
            table {
                tr { th { "Name" } th { "Leads to" } th { "By" } }
                @for way in class.associations() {
                    tr {
                        td { strong { (way.name()) } }
                        td { (if way.is_many() { "many " } else { "one " }) a href=(link("class", &[("name", way.target())])) { (way.target()) } }
                        td { code { (way.by().join(", ")) } @if let Some(table) = way.through() { " through " code { (table) } } }
                    }
                }
            }
        }
    })
}
