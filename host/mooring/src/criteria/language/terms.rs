//! The grammar of what is selected and ordered by.

use mooring_core::dialect::Aggregate;
use mooring_core::text::did_you_mean;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::words::Words;
use crate::criteria::attribute::{Order, Output};
use crate::criteria::projection::Selected;
use crate::error::Result;
use crate::object::record::Record;

pub(super) fn selected(words: &mut Words<'_>) -> Result<Selected> {
    let start = words.place();
    let output = output(words)?;
    let typed = (!matches!(output, Output::Value(_))).then(|| words.since(start).to_string());
    let name = if words.keyword(Keyword::AS) { Some(words.name()?) } else { typed };
    Ok(Selected(output, name))
}

pub(super) fn order(words: &mut Words<'_>, selection: &[Selected]) -> Result<Order<Record>> {
    let mut output = output(words)?;
    if let Output::Value(name) = &output
        && let Some(named) = selection.iter().find(|selected| selected.1.as_deref() == Some(name))
    {
        output = named.0.clone();
    }
    let descending = !words.keyword(Keyword::ASC) && words.keyword(Keyword::DESC);
    Ok(Order::new(output, descending))
}

fn output(words: &mut Words<'_>) -> Result<Output> {
    let start = words.place();
    let name = words.path()?;
    if !words.take(&Token::LParen) {
        return Ok(Output::Value(name.into()));
    }
    let inner = words.place();
    if words.keyword(Keyword::DISTINCT) {
        return Err(words.wrong(inner, "an aggregate takes no \"distinct\" (count distinct rows)"));
    }
    let output = match name.to_ascii_lowercase().as_str() {
        "count" if words.take(&Token::Mul) => Output::CountRows,
        "count" => Output::Aggregate(Aggregate::Count, words.path()?.into()),
        "sum" => Output::Aggregate(Aggregate::Sum, words.path()?.into()),
        "min" => Output::Aggregate(Aggregate::Min, words.path()?.into()),
        "max" => Output::Aggregate(Aggregate::Max, words.path()?.into()),
        "avg" => Output::Average(words.path()?.into()),
        _ => {
            let hint = did_you_mean(&name, ["count", "sum", "min", "max", "avg"]);
            let hint = hint.trim_start_matches("; ");
            return Err(words.wrong(start, &format!("unknown function ({hint})")));
        }
    };
    words.expect(&Token::RParen).map(|()| output)
}
