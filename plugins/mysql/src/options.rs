//! The settings of a mechanism, and the driver's options that follow from them.

use std::fs::File;

use mooring_core::{Address, Options, Result, Server, Tls};
use mysql::consts::CapabilityFlags;
use mysql::{OptsBuilder, SslOpts};

const PORT: u16 = 3306;

/// With this many on each of a default server's 151 connections, its limit of 16,382 still holds.
const STATEMENT_CACHE: u64 = 100;

pub(crate) struct Settings {
    pub(crate) server: Server,
    /// Whether to use what MariaDB adds to MySQL, where it is found.
    pub(crate) extensions: bool,
    /// The most prepared statements on one connection.
    pub(crate) statement_cache: usize,
    /// Other databases whose tables are listed too.
    pub(crate) schemas: Vec<String>,
}

impl Settings {
    pub(crate) fn read(options: &mut Options) -> Result<Self> {
        let extensions = options.flag("mariadb_extensions")?.unwrap_or(true);
        let statement_cache = options.number("statement_cache")?.unwrap_or(STATEMENT_CACHE);
        let schemas = options.texts("schemas")?.unwrap_or_default();
        let parse = |url: &str| Server::parse_url(url, &["mysql", "mariadb"], PORT);
        let server = Server::from_options(options, PORT, parse)?;
        server.refuse_other_parameters(&[])?;
        if !(1..=10_000).contains(&statement_cache) {
            return Err(Options::invalid("statement_cache", "must be from 1 to 10000"));
        }
        Ok(Self { server, extensions, statement_cache: statement_cache as usize, schemas })
    }

    /// Whether a host that cannot take writes has another to stand in for it.
    pub(crate) fn fails_over(&self) -> bool {
        self.server.hosts.len() > 1
    }

    pub(crate) fn driver_options(&self, address: &Address) -> Result<OptsBuilder> {
        let server = &self.server;
        // The link changes these once it has logged in, which it can do only on Unix.
        let io_timeout =
            if cfg!(unix) { Some(server.connect_timeout) } else { server.statement_timeout };
        let ipv6 = address.host.contains(':');
        let host = if ipv6 { format!("[{}]", address.host) } else { address.host.clone() };
        Ok(OptsBuilder::new()
            .ip_or_hostname(Some(host))
            .tcp_port(address.port)
            .user(Some(&server.user))
            .pass(server.password.as_ref())
            .db_name(server.database.as_ref())
            .ssl_opts(self.tls(address)?)
            // Otherwise the driver leaves a loopback port for whatever socket the server names.
            .prefer_socket(false)
            .additional_capabilities(CapabilityFlags::CLIENT_FOUND_ROWS)
            // The link keeps statements and checks sizes itself. The driver would also apply the
            // server's packet limit to rows that it reads, which may be larger.
            .stmt_cache_size(0)
            .max_allowed_packet(Some(1 << 30))
            .tcp_keepalive_time_ms(Some(60_000))
            .tcp_connect_timeout(Some(server.connect_timeout))
            .read_timeout(io_timeout)
            .write_timeout(io_timeout))
    }

    fn tls(&self, address: &Address) -> Result<Option<SslOpts>> {
        let mode = self.server.tls_for(address);
        if mode == Tls::Off {
            return Ok(None);
        }
        if let Some(path) = &self.server.tls_ca {
            File::open(path).map_err(|why| {
                Options::invalid("tls_ca", &format!("cannot be read: {}: {why}", path.display()))
            })?;
        }
        // The driver panics if a program links two providers and has chosen neither.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let options = SslOpts::default().with_root_cert_path(self.server.tls_ca.clone());
        Ok(Some(options.with_danger_accept_invalid_certs(mode == Tls::Unverified)))
    }
}
