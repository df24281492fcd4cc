//! A throwaway MariaDB, or the MySQL server that `MOORING_TEST_MYSQL_URL` names.

use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::{env, fs, io};

use crate::certificate::Certificates;
use crate::endpoint::{Endpoint, PASSWORD, database_name, on_free_port};
use crate::prerequisite::{missing, program};
use crate::sandbox::{NOBODY, Sandbox, run};

/// Small and quick. A commit still survives the death of the process, though not of the machine.
const SETTINGS: [&str; 7] = [
    "--innodb-buffer-pool-size=128M",
    "--innodb-log-file-size=32M",
    "--innodb-flush-log-at-trx-commit=2",
    "--innodb-flush-method=fsync",
    "--innodb-use-native-aio=0",
    "--debug-no-sync",
    "--skip-name-resolve",
];

fn installed(name: &str) -> Option<PathBuf> {
    program(name, &["/usr/sbin", "/usr/local/sbin"])
        .or_else(|| missing(name, "install it with `apt-get install mariadb-server`"))
}

/// How to start a [`MariaDb`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MariaDbBuilder {
    tls: bool,
    unprivileged: bool,
    flags: Vec<String>,
}

impl MariaDbBuilder {
    /// Offers TLS, with a certificate for `localhost` and `127.0.0.1` from a private authority.
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self
    }

    /// Keeps it from running as root.
    pub(crate) fn unprivileged(mut self) -> Self {
        self.unprivileged = true;
        self
    }

    /// Adds a flag of `mariadbd`, such as `--auto-increment-increment=3`. It wins over the defaults.
    pub fn flag(mut self, flag: impl Into<String>) -> Self {
        self.flags.push(flag.into());
        self
    }

    /// Starts a server of the caller's own, whatever `MOORING_TEST_MYSQL_URL` says.
    ///
    /// # Panics
    /// If MariaDB is installed and does not start.
    pub fn start(self) -> Option<MariaDb> {
        let programs =
            [installed("mariadbd")?, installed("mariadb-install-db")?, installed("mariadb")?];
        if self.tls && program("openssl", &[]).is_none() {
            return missing("openssl", "install it with `apt-get install openssl`");
        }
        Some(self.launch(programs).unwrap_or_else(|error| panic!("cannot start MariaDB: {error}")))
    }

    fn launch(self, [daemon, installer, client]: [PathBuf; 3]) -> io::Result<MariaDb> {
        let sandbox = Sandbox::new("mooring-mariadb-")?;
        let folder = sandbox.folder().to_owned();
        let path = |flag: &str, path: &Path| format!("--{flag}={}", path.display());
        let mut flags = vec!["--no-defaults".into(), path("datadir", &folder.join("data"))];
        // A starting server deletes every temporary table that it finds, also another server's.
        flags.push(path("tmpdir", &folder));
        flags.extend(SETTINGS.map(String::from));
        if fs::metadata(&folder)?.uid() == 0 {
            if self.unprivileged {
                chown(&folder, Some(NOBODY), Some(NOBODY))?;
            }
            flags.push(format!("--user={}", if self.unprivileged { "nobody" } else { "root" }));
        }
        let account = folder.join("account.sql");
        let grant = "GRANT ALL ON *.* TO mooring@'%' IDENTIFIED BY";
        let sql = format!("FLUSH PRIVILEGES;\n{grant} '{}' WITH GRANT OPTION;\n", *PASSWORD);
        fs::write(&account, sql)?;
        let mut install = Command::new(installer);
        run(install.args(&flags).arg("--skip-test-db").arg(path("extra-file", &account)), b"")?;

        flags.extend(["--bind-address=127.0.0.1".into(), path("socket", &folder.join("socket"))]);
        let certificates = self.tls.then(|| Certificates::issue(&folder)).transpose()?;
        if let Some(Certificates { certificate, key, .. }) = &certificates {
            flags.extend([path("ssl-cert", certificate), path("ssl-key", key)]);
        }
        flags.extend(self.flags);
        let mut server = MariaDb {
            client,
            endpoint: Endpoint::local(),
            authority: certificates.map(|certificates| certificates.authority),
            process: Some(Mutex::new(Process { sandbox, daemon, flags })),
        };
        on_free_port(|port| {
            server.endpoint.port = port;
            server.boot()
        })?;
        Ok(server)
    }
}

struct Process {
    sandbox: Sandbox,
    daemon: PathBuf,
    flags: Vec<String>,
}

/// A running server, with an account that may do anything. One that was started here ends when it
/// is dropped, and at the latest with the test process.
pub struct MariaDb {
    client: PathBuf,
    endpoint: Endpoint,
    authority: Option<PathBuf>,
    process: Option<Mutex<Process>>,
}

impl MariaDb {
    /// The server that all tests of this process share: the one that `MOORING_TEST_MYSQL_URL`
    /// names (`mysql://user:password@host:port`), or else a throwaway one.
    ///
    /// # Panics
    /// If the URL is malformed, or MariaDB is installed and does not start.
    pub fn shared() -> Option<&'static Self> {
        static SHARED: OnceLock<Option<MariaDb>> = OnceLock::new();
        let url = env::var("MOORING_TEST_MYSQL_URL").ok().filter(|url| !url.is_empty());
        // Asked before the cache, so that each skipped test says so.
        let found = installed(if url.is_some() { "mariadb" } else { "mariadbd" })?;
        let open = || match url {
            Some(url) => Some(Self::at(&url, found).unwrap_or_else(|| {
                panic!("MOORING_TEST_MYSQL_URL must read mysql://user:password@host:port")
            })),
            None => Self::builder().start(),
        };
        SHARED.get_or_init(open).as_ref()
    }

    /// For a server with settings of its own, or one to kill.
    pub fn builder() -> MariaDbBuilder {
        MariaDbBuilder::default()
    }

    fn at(url: &str, client: PathBuf) -> Option<Self> {
        Some(Self { client, endpoint: Endpoint::parse(url, 3306)?, authority: None, process: None })
    }

    /// Its `host:port`, for a [`Proxy`](crate::Proxy).
    pub fn address(&self) -> String {
        self.endpoint.address()
    }

    /// The PEM file of the authority that signed its certificate, if it was started with TLS.
    pub fn authority(&self) -> Option<&Path> {
        self.authority.as_deref()
    }

    /// The URL of a database on it, which need not exist.
    pub fn url(&self, database: &str) -> String {
        self.url_at(&self.address(), database)
    }

    fn url_at(&self, address: &str, database: &str) -> String {
        self.endpoint.url("mysql", address, database)
    }

    /// Creates an empty database, which is dropped with the value.
    ///
    /// # Panics
    /// If the server refuses.
    pub fn database(&self) -> MariaDbDatabase<'_> {
        let name = database_name();
        self.sql(&format!("DROP DATABASE IF EXISTS {name}; CREATE DATABASE {name}"));
        MariaDbDatabase { server: self, name }
    }

    /// Runs statements through the `mariadb` client. Gives a line a row, with tabs between the
    /// values and without a heading or the last line's end.
    ///
    /// # Panics
    /// If a statement fails.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        match self.try_sql(sql) {
            Ok(output) => output,
            Err(error) => panic!("{error}"),
        }
    }

    /// As [`sql`](Self::sql), but a failure is an error with the client's message.
    pub fn try_sql(&self, sql: &str) -> io::Result<String> {
        let [host, user, password] = self.endpoint.for_client();
        let mut client = Command::new(&self.client);
        client
            .args(["--no-defaults", "--protocol=tcp", "--connect-timeout=10", "--batch", "--raw"])
            .args(["--skip-column-names", "--default-character-set=utf8mb4"])
            .arg(format!("--host={host}"))
            .arg(format!("--port={}", self.endpoint.port))
            .arg(format!("--user={user}"))
            .env("MYSQL_PWD", password);
        let output = run(&mut client, sql.as_bytes())?;
        Ok(output.strip_suffix('\n').unwrap_or(&output).into())
    }

    /// Ends the server with SIGKILL, and keeps its files.
    ///
    /// # Panics
    /// If it was not started here.
    pub fn kill(&self) {
        self.process().sandbox.kill();
    }

    /// Kills the server if it runs, starts it on the same port and files, and waits until it answers.
    ///
    /// # Panics
    /// If it was not started here, or does not come back.
    pub fn restart(&self) {
        self.boot().unwrap_or_else(|error| panic!("cannot restart MariaDB: {error}"));
    }

    fn boot(&self) -> io::Result<()> {
        let Process { sandbox, daemon, flags } = &mut *self.process();
        let mut command = Command::new(daemon);
        command.args(flags).arg(format!("--port={}", self.endpoint.port));
        sandbox.start(&mut command, || self.try_sql("SELECT 1").is_ok())
    }

    fn process(&self) -> MutexGuard<'_, Process> {
        let Some(process) = &self.process else {
            panic!("only a server from MariaDb::builder() can be killed or restarted")
        };
        process.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A database of one test's own.
pub struct MariaDbDatabase<'a> {
    server: &'a MariaDb,
    name: String,
}

impl MariaDbDatabase<'_> {
    /// Its name, which needs no quotes.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its URL.
    pub fn url(&self) -> String {
        self.server.url(&self.name)
    }

    /// Its URL with other hosts: a proxy's `host:port`, or several with commas between them.
    pub fn url_at(&self, address: &str) -> String {
        self.server.url_at(address, &self.name)
    }

    /// As [`MariaDb::sql`], in this database.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.server.sql(&format!("USE {};\n{sql}", self.name))
    }

    /// Runs a script file here. Where the script says `` `database` ``, it means this one.
    ///
    /// # Panics
    /// If the file cannot be read, or a statement fails.
    pub fn script(&self, file: &Path, database: &str) {
        let script = fs::read_to_string(file)
            .unwrap_or_else(|error| panic!("cannot read {}: {error}", file.display()));
        let script = script.trim_start_matches('\u{feff}');
        self.sql(&script.replace(&format!("`{database}`"), &self.name));
    }
}

impl Drop for MariaDbDatabase<'_> {
    fn drop(&mut self) {
        // A connection that a test left in a transaction must not hold up its end.
        let sql = format!("SET lock_wait_timeout = 1; DROP DATABASE {}", self.name);
        let _ = self.server.try_sql(&sql);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_killed_server_comes_back_with_its_commits_and_a_dropped_one_leaves_nothing() {
        let Some(server) = MariaDb::builder().tls().start() else { return };
        let database = server.database();
        database.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (7)");
        server.kill();
        assert!(server.try_sql("SELECT 1").is_err());
        server.restart();
        assert_eq!(database.sql("SELECT n, @@have_ssl FROM t"), "7\tYES");
        drop(database);
        let (address, authority) = (server.address(), server.authority().unwrap().to_owned());
        drop(server);
        assert!(std::net::TcpStream::connect(address).is_err() && !authority.exists());
    }
}
