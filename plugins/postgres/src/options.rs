//! The settings of a `postgres` mechanism.

use std::time::Duration;

use mooring_core::{Options, Result, Server, Tls};
use tokio_postgres::Config;

const PORT: u16 = 5432;

/// The URL parameters of libpq that are understood.
const PARAMETERS: [&str; 6] = [
    "sslmode",
    "sslrootcert",
    "connect_timeout",
    "application_name",
    "options",
    "target_session_attrs",
];

/// What the dialect and the text forms of values rely on. `RESET ALL` comes back to what was given
/// at login, so these outlive a reset.
pub(crate) const SESSION: [(&str, &str); 5] = [
    ("TimeZone", "UTC"),
    ("DateStyle", "ISO,YMD"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("standard_conforming_strings", "on"),
];

pub(crate) struct Settings {
    pub(crate) server: Server,
    pub(crate) login: Config,
    /// Whether a standby may stand in for the primary.
    pub(crate) any_host: bool,
}

impl Settings {
    pub(crate) fn read(options: &mut Options) -> Result<Self> {
        let mut server = Server::from_options(options, PORT, parse_url)?;
        let name = server.take_parameter("application_name");
        let own = server.take_parameter("options").unwrap_or_default();
        let any_host = match server.take_parameter("target_session_attrs").as_deref() {
            None | Some("read-write" | "primary") => false,
            Some("any") => true,
            Some(_) => return Err(wrong("has a target_session_attrs other than primary or any")),
        };
        server.refuse_other_parameters(&PARAMETERS)?;
        if server.user.is_empty() {
            return Err(wrong("needs a user, as in postgres://user:password@host/database"));
        }
        let limit = server.statement_timeout.map(milliseconds);
        let limit = limit.map(|limit| format!(" -c statement_timeout={limit}"));
        let session = SESSION.map(|(name, value)| format!(" -c {name}={value}")).concat();
        let mut login = Config::new();
        login
            .user(&server.user)
            .application_name(name.as_deref().unwrap_or("mooring"))
            .options(format!("{own}{session}{}", limit.unwrap_or_default()));
        if let Some(password) = &server.password {
            login.password(password);
        }
        if let Some(database) = &server.database {
            login.dbname(database);
        }
        Ok(Self { server, login, any_host })
    }
}

/// A time-out as the server takes it, where zero would mean none.
pub(crate) fn milliseconds(limit: Duration) -> u128 {
    limit.as_micros().div_ceil(1000).clamp(1, i32::MAX as u128)
}

fn wrong(why: &str) -> mooring_core::Error {
    Options::invalid("url", why)
}

fn parse_url(url: &str) -> Result<Server> {
    let mut server = Server::parse_url(url, &["postgres", "postgresql"], PORT)?;
    let authority = server.take_parameter("sslrootcert").filter(|file| file != "system");
    server.tls_ca = server.tls_ca.take().or(authority.map(Into::into));
    let mode = match server.take_parameter("sslmode").as_deref() {
        // Mooring never falls back to plain text, so these leave the choice to its default.
        None | Some("allow" | "prefer") => None,
        Some("disable") => Some(Tls::Off),
        Some("require") if server.tls_ca.is_none() => Some(Tls::Unverified),
        Some("require" | "verify-ca" | "verify-full") => Some(Tls::Verify),
        Some(_) => {
            return Err(wrong("has an sslmode other than disable, require or verify-full"));
        }
    };
    server.tls = server.tls.or(mode);
    if let Some(seconds) = server.take_parameter("connect_timeout") {
        let seconds: u32 =
            seconds.parse().map_err(|_| wrong("needs its connect_timeout in whole seconds"))?;
        server.connect_timeout = Duration::from_secs(seconds.into());
    }
    Ok(server)
}
