//! Where a test server listens, and the account on it.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::process;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use percent_encoding::percent_decode_str;

use crate::sandbox::free_port;

/// Keeps other users of the machine out. It is one for the process, so that the nodes of a cluster
/// agree on it.
pub(crate) static PASSWORD: LazyLock<String> =
    LazyLock::new(|| format!("{:016x}", RandomState::new().hash_one(0)));

/// A name that no other test's database has, and that needs no quotes.
pub(crate) fn database_name() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("mooring_{}_{}", process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Calls `boot` with a free port, and with another if some process took it before the server did.
pub(crate) fn on_free_port(mut boot: impl FnMut(u16) -> io::Result<()>) -> io::Result<()> {
    let mut tries = 0;
    loop {
        tries += 1;
        match boot(free_port()?) {
            Err(error) if tries < 5 && error.to_string().contains("already in use") => {}
            outcome => return outcome,
        }
    }
}

pub(crate) struct Endpoint {
    /// `user:password`, as in a URL.
    login: String,
    host: String,
    pub(crate) port: u16,
    /// The URL's `?…`, if any.
    parameters: String,
}

impl Endpoint {
    /// The account `mooring` on loopback, with the port yet to be chosen.
    pub(crate) fn local() -> Self {
        let login = format!("mooring:{}", *PASSWORD);
        Self { login, host: "127.0.0.1".into(), port: 0, parameters: String::new() }
    }

    pub(crate) fn parse(url: &str, default_port: u16) -> Option<Self> {
        let (login, rest) = url.split_once("://")?.1.rsplit_once('@')?;
        let (rest, parameters) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let address = rest.split('/').next()?;
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()?),
            None => (address, default_port),
        };
        let [login, host, parameters] = [login, host, parameters].map(String::from);
        Some(Self { login, host, port, parameters })
    }

    pub(crate) fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    pub(crate) fn url(&self, scheme: &str, address: &str, database: &str) -> String {
        format!("{scheme}://{}@{address}/{database}{}", self.login, self.parameters)
    }

    /// The host, user and password as a command-line client takes them.
    pub(crate) fn for_client(&self) -> [String; 3] {
        let (user, password) = self.login.split_once(':').unwrap_or((&self.login, ""));
        [self.host.trim_matches(['[', ']']), user, password]
            .map(|text| percent_decode_str(text).decode_utf8_lossy().into_owned())
    }
}
