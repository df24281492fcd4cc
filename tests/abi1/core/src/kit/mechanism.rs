//! The root trait of a plugin.

use std::sync::Arc;

use super::door::Door;
use super::options::Options;
use crate::capability::Capabilities;
use crate::dialect::Dialect;
use crate::error::Result;
use crate::request::Connect;

/// One configured store. The host shares it between threads, and pools its connections.
pub trait Mechanism: Sized + Send + Sync + 'static {
    /// Reads the settings of a `[mechanism.*]` table. It touches neither disk nor network.
    ///
    /// # Errors
    /// `Config` for a missing or wrong option. An option that was not asked for is reported by the
    /// kit.
    fn open(options: &mut Options) -> Result<Self>;

    /// What the store can do, as far as is known without a connection.
    fn capabilities(&self) -> Capabilities;

    /// Opens a connection.
    ///
    /// # Errors
    /// `Config` for a missing file, a refused login, an unknown database or an untrusted
    /// certificate; `ConnectionLost` for an unreachable server; `Timeout` for a silent one.
    fn connect(&self, request: &Connect) -> Result<Door>;

    /// The plugin's SQL for no server in particular, which other plugins may borrow. `None` for a
    /// plugin with the records door.
    fn default_dialect() -> Option<Arc<dyn Dialect>> {
        None
    }

    /// This store's SQL, as far as is known without a connection.
    fn dialect(&self) -> Option<Arc<dyn Dialect>> {
        Self::default_dialect()
    }

    /// Answers a request that ABI 1 has no call for, or gives `None` for an unknown `name`.
    fn extension(&self, name: &str, request: &str) -> Result<Option<String>> {
        let _ = (name, request);
        Ok(None)
    }
}
