//! A connection, and what it learns of its server.

use std::time::Instant;

use mooring_core::request::Connect;
use mooring_core::{Address, Error, ErrorKind, Result};
use tokio_postgres::SimpleQueryMessage;

use crate::dialect::PostgresDialect;
use crate::options::Settings;
use crate::wire::Wire;

const PROBE: &str = "SELECT current_setting('server_version'), current_setting('server_encoding'), \
                     pg_is_in_recovery(), scale(CAST(CAST(0 AS money) AS numeric))";

pub(crate) struct PostgresConnection {
    pub(crate) wire: Wire,
    pub(crate) dialect: PostgresDialect,
    /// The digits after the point in `money`, which follow the server's locale.
    pub(crate) money_scale: u8,
    /// The number of the open transaction, counted on this connection.
    pub(crate) transaction: Option<u64>,
    pub(crate) transactions: u64,
    pub(crate) version: String,
}

/// The last row that some statements gave.
pub(crate) fn last_row<const N: usize>(messages: &[SimpleQueryMessage]) -> [String; N] {
    let row = messages.iter().rev().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    std::array::from_fn(|at| row.and_then(|row| row.try_get(at).ok()?).unwrap_or_default().into())
}

impl PostgresConnection {
    pub(crate) fn open(settings: &Settings, address: &Address, request: &Connect) -> Result<Self> {
        let deadline = Instant::now() + settings.server.connect_timeout;
        let mut wire = Wire::open(settings, address, deadline)?;
        let left = deadline.saturating_duration_since(Instant::now());
        let answer =
            wire.run_within(Some(left), async |client| Ok(client.simple_query(PROBE).await?))?;
        let [version, encoding, standby, money_scale] = last_row(&answer);
        if standby == "t" && !request.replica && !settings.any_host {
            let message = "the server is a standby and cannot take writes; to read from it, list \
                           it in replicas or add target_session_attrs=any to the url";
            return Err(Error::new(ErrorKind::ConnectionLost, message));
        }
        Ok(Self {
            wire,
            dialect: PostgresDialect { utf8: encoding == "UTF8", lent: false },
            money_scale: money_scale.parse().unwrap_or(2),
            transaction: None,
            transactions: 0,
            version,
        })
    }
}
