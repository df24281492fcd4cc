//! The settings of a mechanism.

use std::sync::Arc;
use std::time::Duration;

use mooring_core::dialect::{Dialect, Inquiry};
use mooring_core::{Error, Options, Result};

use crate::attributes::Attributes;
use crate::dialect::Standard;
use crate::value::Encoding;

const ENCODINGS: [(&str, Encoding); 2] = [("utf-8", Encoding::Utf8), ("utf-16", Encoding::Utf16)];

/// It has no `Debug`, since it holds a password.
pub(crate) struct Settings {
    pub(crate) attributes: Attributes,
    pub(crate) dialect: Arc<dyn Dialect>,
    /// The plugin whose dialect it is.
    pub(crate) lender: Option<String>,
    pub(crate) encoding: Option<Encoding>,
    pub(crate) connect_timeout: Duration,
    pub(crate) statement_timeout: Option<Duration>,
}

pub(crate) fn not_lent(plugin: &str) -> Error {
    let why = format!(
        "names {plugin}, which does not lend its dialect: its SQL works only on its own \
         connections; set plugin = \"{plugin}\", or leave \"dialect\" out for ANSI SQL"
    );
    Options::invalid("dialect", &why)
}

fn borrow(options: &Options, plugin: &str) -> Result<Arc<dyn Dialect>> {
    let dialect = options.borrow_dialect(plugin).map_err(|why| why.with_attribute("dialect"))?;
    match dialect.open_session(&[])? {
        Inquiry::Done(None) => Err(not_lent(plugin)),
        _ => Ok(dialect),
    }
}

impl Settings {
    pub(crate) fn read(options: &mut Options) -> Result<Self> {
        let connection = options.text("connection")?;
        let lender = options.text("dialect")?.filter(|name| !name.eq_ignore_ascii_case("ansi"));
        let encoding = options.choice("encoding", &ENCODINGS)?;
        let connect_timeout =
            options.duration("connect_timeout")?.unwrap_or(Duration::from_secs(10));
        let statement_timeout = options.duration("statement_timeout")?.filter(|t| !t.is_zero());
        let mut attributes =
            Attributes::parse(&connection.ok_or_else(|| options.missing("connection"))?)?;
        if connect_timeout.is_zero() {
            return Err(Options::invalid("connect_timeout", "must be more than zero"));
        }
        let dialect = match &lender {
            Some(name) => borrow(options, name)?,
            None => Arc::new(Standard::ASSUMED),
        };
        for flags in dialect.driver_flags()? {
            attributes.apply(&flags)?;
        }
        Ok(Self { attributes, dialect, lender, encoding, connect_timeout, statement_timeout })
    }
}
