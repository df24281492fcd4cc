//! Logging in, TLS, silent servers and fail-over.

use std::fs;

use mooring_core::request::Connect;
use mooring_core::{Error, ErrorKind};
use mooring_test_servers::{Postgres, Proxy};
use serde_json::{Value as Json, json};

use crate::client::Client;

fn ask(options: Json, replica: bool, sql: &str) -> Result<String, Error> {
    let mut request = Connect::default();
    request.replica = replica;
    Client::open(options, &request)?.raw(sql, &[])
}

fn refusal(options: Json) -> ErrorKind {
    let error = ask(options, false, "SELECT").unwrap_err();
    assert!(!format!("{error:?}").contains("secret"), "{error}");
    error.kind()
}

#[test]
fn a_wrong_login_or_url_is_a_config_error_without_the_password() {
    let Some(server) = Postgres::shared() else { return };
    let at = server.address();
    for url in [
        format!("postgresql://mooring:secret@{at}/postgres"),
        format!("postgres://mooring@{at}/postgres"),
        format!("postgres://mooring:secret@{at}/postgres?sslmode=secret"),
        format!("postgres://mooring:secret@{at}/postgres?secret=1"),
        format!("postgres://{at}"),
        server.url("absent"),
    ] {
        assert_eq!(refusal(json!({ "url": url })), ErrorKind::Config, "{url}");
    }
}

#[test]
fn a_slow_or_silent_server_is_a_timeout() {
    let Some(server) = Postgres::shared() else { return };
    let (database, proxy) = (server.database(), Proxy::start(server.address()));
    let url = database.url_at(&proxy.address());
    let options = json!({ "url": url, "statement_timeout": "300ms" });
    let mut client = Client::open(options, &Connect::default()).unwrap();
    for silent in [false, true] {
        proxy.set_silent(silent);
        assert_eq!(client.raw("SELECT pg_sleep(60)", &[]).unwrap_err().kind(), ErrorKind::Timeout);
        assert_eq!(client.session.is_usable().unwrap(), !silent);
    }
    assert_eq!(refusal(json!({ "url": url, "connect_timeout": "100ms" })), ErrorKind::Timeout);
}

#[test]
fn a_certificate_is_verified_unless_the_config_opts_out() {
    let Some(server) = Postgres::builder().tls().start() else { return };
    let (url, authority) = (server.url("postgres"), server.authority().unwrap());
    let (windows, pem) = (authority.with_extension("crt"), fs::read_to_string(authority).unwrap());
    fs::write(&windows, format!("\u{feff}{}", pem.replace('\n', "\r\n"))).unwrap();
    let by_name = url.replace("127.0.0.1", "localhost");
    ask(json!({ "url": by_name, "tls_ca": windows }), false, "SELECT").unwrap();
    let sql = "SELECT ssl, length($1) FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    for (options, encrypted) in [
        (json!({ "url": url }), false),
        (json!({ "url": url, "tls_ca": authority }), true),
        (json!({ "url": url, "tls": "unverified" }), true),
        (json!({ "url": format!("{url}?sslmode=require") }), true),
    ] {
        let mut client = Client::open(options, &Connect::default()).unwrap();
        // More than the socket's buffers hold, in both directions.
        let long = "x".repeat(8 << 20);
        let found = client.raw(sql, &[long.clone().into()]).unwrap();
        assert_eq!(found, format!("[ssl,length]|{encrypted},{}", long.len()));
        assert!(client.raw("SELECT repeat('x', 8 << 20)", &[]).unwrap().ends_with(&long));
    }
    assert_eq!(refusal(json!({ "url": format!("{url}?sslmode=verify-full") })), ErrorKind::Config);
    assert_eq!(refusal(json!({ "url": url, "tls_ca": "Cargo.toml" })), ErrorKind::Config);
}

#[test]
fn a_writer_passes_over_a_standby_until_it_is_promoted() {
    let Some(primary) = Postgres::builder().start() else { return };
    let database = primary.database();
    let Some(standby) = Postgres::builder().standby_of(&primary) else { return };
    let hosts = format!("{},{}", standby.address(), primary.address());
    let options = json!({ "url": database.url_at(&hosts), "replicas": [standby.address()] });
    let recovering = |replica| ask(options.clone(), replica, "SELECT pg_is_in_recovery() AS r");
    assert_eq!(
        [false, true].map(|replica| recovering(replica).unwrap()),
        ["[r]|false", "[r]|true"]
    );
    // It has no TLS, and nothing falls back to plain text.
    assert_eq!(refusal(json!({ "url": database.url(), "tls": "unverified" })), ErrorKind::Config);
    primary.kill();
    assert_eq!(refusal(options.clone()), ErrorKind::ConnectionLost);
    standby.sql("SELECT pg_promote()");
    assert_eq!(recovering(false).unwrap(), "[r]|false");
}

#[test]
fn a_connection_works_and_drops_inside_a_tokio_runtime() {
    let Some(server) = Postgres::shared() else { return };
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let mut client = Client::to(&server.url("postgres"));
        let rows = client.raw("SELECT generate_series(1, 50000)", &[]).unwrap();
        assert!(rows.ends_with("|50000"));
    });
}
