//! The settings of a mechanism, from a URL or an ADO.NET connection string.

use std::time::Duration;

use mooring_core::{Address, Error, Options, Result, Server, Tls};
use tiberius::{AuthMethod, Config, EncryptionLevel};

const PORT: u16 = 1433;
const PARAMETERS: [&str; 4] =
    ["encrypt", "trustServerCertificate", "hostNameInCertificate", "applicationName"];

/// ADO.NET keys about what the host does itself, or about nothing that Mooring uses.
const IGNORED: [&str; 9] = [
    "pooling",
    "minpoolsize",
    "maxpoolsize",
    "multipleactiveresultsets",
    "multisubnetfailover",
    "persistsecurityinfo",
    "connectretrycount",
    "connectretryinterval",
    "packetsize",
];

pub(crate) struct Settings {
    pub(crate) server: Server,
    extras: Extras,
}

#[derive(Default)]
struct Extras {
    /// TDS 8: TLS comes before anything else.
    strict: bool,
    certificate_name: Option<String>,
    application: Option<String>,
}

impl Settings {
    pub(crate) fn read(options: &mut Options) -> Result<Self> {
        let mut extras = Extras::default();
        let server = Server::from_options(options, PORT, |url| parse(url, &mut extras))?;
        if extras.strict && server.tls != Some(Tls::Verify) {
            return Err(wrong("asks for strict encryption, which always verifies the certificate"));
        }
        Ok(Self { server, extras })
    }

    #[cfg(test)]
    pub(crate) fn from_url(url: &str) -> Result<Self> {
        let mut extras = Extras::default();
        Ok(Self { server: parse(url, &mut extras)?, extras })
    }

    /// The driver's settings for logging in at `address`.
    pub(crate) fn driver(&self, address: &Address, tls: Tls, replica: bool) -> Result<Config> {
        let Self { server, extras } = self;
        let mut config = Config::new();
        config.host(&address.host);
        config.port(address.port);
        let password = server.password.as_deref().unwrap_or_default();
        config.authentication(AuthMethod::sql_server(&server.user, password));
        config.application_name(extras.application.as_deref().unwrap_or("Mooring"));
        config.readonly(replica);
        // The runtime keeps the deadlines. The driver's own would end any statement after 30 s.
        config.handshake_timeout(None);
        config.command_timeout(None);
        if let Some(database) = &server.database {
            config.database(database);
        }
        if let Some(name) = &extras.certificate_name {
            config.hostname_in_certificate(name);
        }
        config.encryption(match tls {
            Tls::Off => EncryptionLevel::NotSupported,
            _ if extras.strict => EncryptionLevel::Strict,
            _ => EncryptionLevel::Required,
        });
        match (tls, &server.tls_ca) {
            (Tls::Verify, Some(path)) => {
                let unreadable =
                    |why| Options::invalid("tls_ca", &format!("cannot be read: {why}"));
                config.trust_cert_ca_bundle(std::fs::read(path).map_err(unreadable)?);
            }
            (Tls::Verify, None) => {}
            // With `Off`, a server that insists on encryption gets it.
            (Tls::Unverified | Tls::Off, _) => config.trust_cert(),
        }
        Ok(config)
    }
}

/// No error repeats any part of the text: a mistyped password can end up anywhere in it.
fn wrong(why: &str) -> Error {
    Options::invalid("url", why)
}

fn parse(text: &str, extras: &mut Extras) -> Result<Server> {
    let is_url = text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('='));
    let mut server = match is_url {
        true => Server::parse_url(text, &["sqlserver", "mssql"], PORT)?,
        false => parse_ado(text)?,
    };
    let [encrypt, trust, certificate_name, application] =
        PARAMETERS.map(|name| server.take_parameter(name));
    server.refuse_other_parameters(&PARAMETERS)?;
    let encrypt = encrypt.map(|word| word.to_ascii_lowercase());
    *extras =
        Extras { strict: encrypt.as_deref() == Some("strict"), certificate_name, application };
    let encrypt = match encrypt.as_deref() {
        None => None,
        Some("strict" | "mandatory") => Some(true),
        Some("optional") => Some(false),
        Some(word) => Some(flag(word, "has an encrypt other than true, false or strict")?),
    };
    let trust =
        trust.map(|word| flag(&word, "has a trustServerCertificate other than true or false"));
    let asked = match (encrypt, trust.transpose()?) {
        (Some(false), _) => Some(Tls::Off),
        (_, Some(true)) => Some(Tls::Unverified),
        (Some(true), _) => Some(Tls::Verify),
        (None, _) => None,
    };
    server.tls = server.tls.or(asked);
    if server.user.is_empty() {
        return Err(wrong("needs a user: only SQL Server logins are supported"));
    }
    Ok(server)
}

fn flag(word: &str, why: &str) -> Result<bool> {
    match word.to_ascii_lowercase().as_str() {
        "true" | "yes" => Ok(true),
        "false" | "no" => Ok(false),
        _ => Err(wrong(why)),
    }
}

fn parse_ado(text: &str) -> Result<Server> {
    let mut server = Server::new(Vec::new());
    let (mut first, mut partner) = (None, None);
    let seconds = |value: &str| match value.parse::<u16>() {
        Ok(seconds) => Ok(Some(Duration::from_secs(seconds.into())).filter(|d| !d.is_zero())),
        Err(_) => Err(wrong("has a time-out that is not a number of seconds")),
    };
    for (position, (key, value)) in pairs(text)?.into_iter().enumerate() {
        let key = key.replace(' ', "").to_ascii_lowercase();
        match key.as_str() {
            "server" | "datasource" | "address" | "addr" | "networkaddress" => first = Some(value),
            "failoverpartner" => partner = Some(value),
            "database" | "initialcatalog" => {
                server.database = Some(value).filter(|v| !v.is_empty())
            }
            "userid" | "uid" | "user" => server.user = value,
            "password" | "pwd" => server.password = Some(value),
            "connecttimeout" | "connectiontimeout" | "timeout" => {
                server.connect_timeout = seconds(&value)?.unwrap_or(server.connect_timeout);
            }
            "commandtimeout" => server.statement_timeout = seconds(&value)?,
            "integratedsecurity" | "trusted_connection" | "authentication" => {
                let word = value.replace(' ', "").to_ascii_lowercase();
                if !["false", "no", "sqlpassword"].contains(&word.as_str()) {
                    return Err(wrong("asks for a Windows or Entra login; use a SQL Server login"));
                }
            }
            _ if PARAMETERS.iter().any(|known| known.eq_ignore_ascii_case(&key)) => {
                server.take_parameter(&key);
                server.parameters.push((key, value));
            }
            _ if IGNORED.contains(&key.as_str()) => {}
            _ => {
                return Err(wrong(&format!(
                    "has an unknown key in place {}; a value that holds ; goes in quotes",
                    position + 1
                )));
            }
        }
    }
    let first = first.ok_or_else(|| wrong("must start with sqlserver:// or have a Server="))?;
    server.hosts =
        [first].iter().chain(&partner).map(|host| address(host)).collect::<Result<_>>()?;
    Ok(server)
}

/// Reads `tcp:host\instance,port`.
fn address(text: &str) -> Result<Address> {
    let text = text
        .split_at_checked(4)
        .filter(|(p, _)| p.eq_ignore_ascii_case("tcp:"))
        .map_or(text, |(_, rest)| rest);
    let (host, port) = text.split_once(',').map_or((text, None), |(host, port)| (host, Some(port)));
    let host = match host.split_once('\\') {
        Some(_) if port.is_none() => {
            return Err(wrong("names an instance; give its port, as in Server=host,1433"));
        }
        Some((host, _)) => host.trim(),
        None => host.trim(),
    };
    let host =
        if matches!(host, "." | "(local)") { "localhost" } else { host.trim_matches(['[', ']']) };
    let plain = !host.is_empty() && host.chars().all(|c| c.is_alphanumeric() || "-._".contains(c));
    match port.map_or(Ok(PORT), |port| port.trim().parse()) {
        Ok(port) if plain || host.parse::<std::net::IpAddr>().is_ok() => {
            Ok(Address::new(host, port))
        }
        _ => Err(wrong("needs a Server of the form host or host,port")),
    }
}

/// Splits `key=value;key="va;lue"`. Inside quotes, the quote itself is doubled. The driver's own
/// reader gives no access to what it read, and its errors quote the text.
fn pairs(text: &str) -> Result<Vec<(&str, String)>> {
    let malformed = || wrong("must start with sqlserver:// or be key=value pairs parted by ;");
    let mut pairs = Vec::new();
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(|c: char| c == ';' || c.is_whitespace());
        if rest.is_empty() {
            return Ok(pairs);
        }
        let (key, after) = rest.split_once('=').ok_or_else(malformed)?;
        let after = after.trim_start();
        let value;
        (value, rest) = match after.chars().next() {
            Some(quote @ ('"' | '\'')) => crate::words::unquote(after, quote)
                .filter(|(_, rest)| rest.trim_start().chars().next().is_none_or(|c| c == ';'))
                .ok_or_else(malformed)?,
            _ => {
                let (value, rest) = after.split_once(';').unwrap_or((after, ""));
                (value.trim_end().into(), rest)
            }
        };
        pairs.push((key.trim_end(), value));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read(text: &str) -> Result<Server> {
        parse(text, &mut Extras::default())
    }

    #[test]
    fn a_string_from_the_azure_portal_is_read() {
        let server = read(
            "Server=tcp:shop.example,1444;Initial Catalog=shop;Persist Security Info=False;\
             User ID=app;Password='a;''b://';MultipleActiveResultSets=False;Encrypt=True;\
             TrustServerCertificate=False;Connection Timeout=30;Failover Partner=.\\two,7",
        )
        .unwrap();
        assert_eq!(
            server.hosts,
            [Address::new("shop.example", 1444), Address::new("localhost", 7)]
        );
        assert_eq!((server.user.as_str(), server.password.as_deref()), ("app", Some("a;'b://")));
        assert_eq!((server.database.as_deref(), server.tls), (Some("shop"), Some(Tls::Verify)));
        assert_eq!(server.connect_timeout, Duration::from_secs(30));
    }

    #[test]
    fn the_certificate_is_verified_unless_the_url_opts_out() {
        for (query, tls) in [
            ("", Tls::Verify),
            ("encrypt=strict", Tls::Verify),
            ("encrypt=true&trustServerCertificate=true", Tls::Unverified),
            ("encrypt=false", Tls::Off),
        ] {
            let server = read(&format!("sqlserver://u:p@db.example/d?{query}")).unwrap();
            assert_eq!(server.tls_for(&server.hosts[0]), tls, "{query}");
        }
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_with_its_cause() {
        for (text, cause) in [
            ("Server=h;Integrated Security=SSPI", "Windows"),
            ("Server=h\\SQLEXPRESS;Uid=u", "port"),
            ("Server=h;Uid=u;Pwd=a;b=c", "place 4"),
            ("Server=h;Uid=u;Pwd=\"open", "pairs"),
            ("sqlserver://u@h?encrypt=maybe", "encrypt"),
            ("sqlserver://h", "user"),
        ] {
            let error = read(text).err().unwrap();
            assert!(error.message().contains(cause), "{text}: {error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_quoted_password_reads_back(password in "[ ;='\"a-cé🍎]{0,12}", quote in "['\"]") {
            let quoted = password.replace(&quote, &quote.repeat(2));
            let server = read(&format!("Pwd = {quote}{quoted}{quote} ;Server=h;Uid=u")).unwrap();
            prop_assert_eq!(server.password, Some(password));
        }

        #[test]
        fn no_error_repeats_a_malformed_string(
            before in "(Server=|Pwd=|Timeout=|Encrypt=|tcp:|[;='\",\\\\ é🍎]){0,8}",
            after in "(Server=h|Uid=u|[;='\",\\\\ é]){0,8}",
        ) {
            if let Err(error) = read(&format!("{before}SECRET{after}")) {
                prop_assert!(!error.to_string().to_uppercase().contains("SECRET"));
            }
        }
    }
}
