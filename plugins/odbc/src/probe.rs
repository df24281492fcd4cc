//! What only a trial can tell of a driver and its server.

use std::sync::Arc;

use mooring_core::dialect::Reply;
use mooring_core::{ErrorKind, Options, Result, Type, ValueRef};

use crate::dialect::Standard;
use crate::link::Link;
use crate::options::{Settings, not_lent};
use crate::parameter::Parameters;
use crate::value::Encoding;

/// No code page holds all of these, and the last takes two units of UTF-16.
const SAMPLE: &str = "aéЖ中🍎";

/// A link that knows its driver and its server.
pub(crate) fn open(settings: &Arc<Settings>) -> Result<Link> {
    let mut link = Link::open(settings)?;
    choose_encoding(&mut link)?;
    if let Some(lender) = &settings.lender {
        let step = |replies: &[Reply]| settings.dialect.open_session(replies).map(Some);
        link.facts = link.inquire(step)?.flatten().ok_or_else(|| not_lent(lender))?;
    } else {
        link.dialect = Arc::new(Standard { exact_text: has_exact_text(&mut link)? });
    }
    link.keep_time()?;
    Ok(link)
}

/// The value of an expression, in whichever way the engine lets one be selected from no table.
fn evaluate(link: &mut Link, expression: &str, parameters: &Parameters) -> Result<Option<String>> {
    for (before, after) in [("SELECT ", ""), ("VALUES (", ")"), ("SELECT ", " FROM DUAL")] {
        match link.ask(&format!("{before}{expression}{after}"), parameters) {
            Ok(reply) => return Ok(reply.into_iter().flatten().flatten().next()),
            Err(error) if !link.is_usable() || error.kind() == ErrorKind::Timeout => {
                return Err(error);
            }
            Err(_) => {}
        }
    }
    Ok(None)
}

/// Whether text that is sent in one encoding comes back whole in another. `None` if there is no telling.
fn survives(link: &mut Link, sent: Encoding, read: Encoding) -> Result<Option<bool>> {
    let mut sample = Parameters::new(sent);
    sample.push(Type::Text(None), ValueRef::Text(SAMPLE));
    link.encoding = read;
    let mut back = evaluate(link, "?", &sample)?;
    if back.is_none() {
        back = evaluate(link, "CAST(? AS VARCHAR(20))", &sample)?;
    }
    Ok(back.map(|text| text == SAMPLE))
}

/// Chooses how text travels. Narrow text is in whatever encoding the driver likes, and would come
/// back whole even if the server took it for something else, so the sample goes out as wide text.
fn choose_encoding(link: &mut Link) -> Result<()> {
    let narrow = survives(link, Encoding::Utf16, Encoding::Utf8)?;
    let found = if narrow == Some(true) { Encoding::Utf8 } else { Encoding::Utf16 };
    let chosen = link.settings.encoding.unwrap_or(found);
    let whole = match chosen {
        Encoding::Utf8 => narrow,
        Encoding::Utf16 => survives(link, chosen, chosen)?,
    };
    if whole == Some(false) {
        let why = "gives a connection that loses Unicode characters; check its character set";
        return Err(Options::invalid("connection", why));
    }
    link.encoding = chosen;
    // On Windows, statements are wide text too.
    link.unicode_sql = cfg!(windows) || narrow == Some(true) || chosen == Encoding::Utf8;
    Ok(())
}

/// Whether the server, by default, compares text as Mooring does.
fn has_exact_text(link: &mut Link) -> Result<bool> {
    let test = "CASE WHEN 'a' = 'A' OR 'a' = 'a ' OR 'a' < 'B' THEN 0 ELSE 1 END";
    Ok(evaluate(link, test, &link.parameters())?.as_deref() == Some("1"))
}
