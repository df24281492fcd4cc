//! The data browser.

use maud::{Markup, html};
use mooring::{Broker, ClassMap, Criteria, Record, Result, Value};

use super::layout::{Answer, Form, Site, link, problem};

const PAGE: u64 = 50;
const LONGEST: usize = 300;

pub(super) fn show(site: &Site, form: &Form) -> Result<Answer> {
    let broker = site.broker()?;
    let classes = broker.classes()?;
    let Some(name) = form.filled("class").or(classes.first().map(ClassMap::name)) else {
        return Ok(Answer::Page(html! { h1 { "Data" } p { "The maps describe no class." } }));
    };
    let rows = broker.class(name).and_then(|class| rows(&broker, &class, form));
    let page = html! {
        h1 { "Data" }
        form.search method="get" action="data" {
            label { "Class" select name="class" { @for class in &classes { option selected[class.name() == name] value=(class.name()) { (class.name()) } } } }
            label.wide { "Where" input name="where" value=[form.get("where")] placeholder="total > 10 and customer.country = 'Norway'"; }
            label { "Order" input name="order" value=[form.get("order")] placeholder="total desc"; }
            button { "Show" }
        }
        @match &rows { Ok(rows) => (rows), Err(error) => (problem(error)) }
    };
    Ok(if rows.is_ok() { Answer::Page(page) } else { Answer::Refused(page) })
}

fn rows(broker: &Broker, class: &ClassMap, form: &Form) -> Result<Markup> {
    let (language, mut criteria) = (broker.language(class.name())?, Record::find(class.name()));
    if let Some(text) = form.filled("where") {
        criteria = criteria.filter(language.filter(text)?);
    }
    if let Some(text) = form.filled("order") {
        criteria = language.order(text, &[])?.into_iter().fold(criteria, Criteria::order_by);
    }
    let count = criteria.count(broker)?;
    let (records, previous, next) = if class.key().len() > 0 {
        let page = criteria.cursor().page_size(PAGE).page(broker, form.filled("page"))?;
        let (previous, next) =
            (page.previous_token().map(String::from), page.next_token().map(String::from));
        (page.into_items(), previous, next)
    } else {
        // Without a key there is no cursor, so the page is a count of rows to skip.
        let skip: u64 =
            form.filled("page").and_then(|text| text.parse().ok()).unwrap_or(0).min(count);
        let (previous, next) = (
            (skip > 0).then(|| skip.saturating_sub(PAGE)),
            Some(skip + PAGE).filter(|next| *next < count),
        );
        (
            criteria.offset(skip).limit(PAGE).all(broker)?,
            previous.map(|at| at.to_string()),
            next.map(|at| at.to_string()),
        )
    };
    let mut columns: Vec<&mooring::AttributeMap> = Vec::new();
    for attribute in language.family().flat_map(ClassMap::attributes) {
        columns.extend(
            Some(attribute)
                .filter(|attribute| columns.iter().all(|known| known.name() != attribute.name())),
        );
    }
    let mixed = language.family().count() > 1;
    let to = |page: &str| {
        let field = |name| (name, form.get(name).unwrap_or_default());
        link("data", &[("class", class.name()), field("where"), field("order"), ("page", page)])
    };
    Ok(html! {
        p.pager {
            span { (count) (if count == 1 { " row" } else { " rows" }) }
            @if let Some(page) = previous { a rel="prev" href=(to(&page)) { "← Previous" } }
            @if let Some(page) = next { a rel="next" href=(to(&page)) { "Next →" } }
        }
        div.scroll {
            table.data {
                tr { @if mixed { th { "class" } } @for column in &columns { th.number[column.ty().is_numeric()] { (column.name()) } } }
                @for record in &records {
                    tr {
                        @if mixed { td { (record.class()) } }
                        @for column in &columns { td.number[column.ty().is_numeric()] { (cell(record.value(column.name()))) } }
                    }
                }
            }
        }
    })
}

fn cell(value: Option<&Value>) -> Markup {
    match value {
        None => html! {},
        Some(Value::Null) => html! { span.null { "NULL" } },
        Some(value) => {
            let text = value.to_string();
            let end = text.char_indices().nth(LONGEST).map(|(end, _)| end);
            // `bdi` keeps a text's direction marks from reordering its neighbours.
            html! { bdi { (&text[..end.unwrap_or(text.len())]) } @if end.is_some() { span.quiet { "…" } } }
        }
    }
}
