//! Makes a [`Mechanism`] into a library that a host can load.

use std::sync::Arc;

pub use abi_stable::library::LibHeader;
use abi_stable::library::{CheckTypeLayout, RootModuleError};
use abi_stable::marker_type::ErasedPrefix;
use abi_stable::prefix_type::{PrefixRef, PrefixTypeTrait};
use abi_stable::sabi_trait::TD_Opaque;
use abi_stable::std_types::{ROk, ROption, RResult, RStr};

use super::hook;
use super::mechanism::Mechanism;
use super::options::Options;
use crate::abi::wire::{self, Guarded};
use crate::abi::{
    Answer, ConnectionBox, Fault, HostBox, PersistenceMechanism, PersistenceMechanismBox, Plugin,
    PluginRef, RelationalDatabaseBox,
};
use crate::capability::Capability;
use crate::dialect::Exported;

/// Exports a [`Mechanism`] as the plugin `name`.
///
/// The crate needs `crate-type = ["cdylib", "rlib"]` and the library name `mooring_<name>`, and
/// must be built with `panic = "unwind"`. The macro defines the static `PLUGIN`, which a host finds
/// under the symbol `mooring_plugin_v1_<name>`, and which `Registry::link` takes to build the
/// plugin into a program. No panic in the plugin, not even in a `Drop`, reaches the host.
/// A loaded library prints no panic's report either, unless `MOORING_BACKTRACE=1` is set.
///
/// ```
/// use mooring_core::request::Connect;
/// use mooring_core::{Capabilities, Door, Error, ErrorKind, Mechanism, Options, Result};
///
/// struct Closed;
///
/// impl Mechanism for Closed {
///     fn open(_: &mut Options) -> Result<Self> {
///         Ok(Closed)
///     }
///     fn capabilities(&self) -> Capabilities {
///         Capabilities::default()
///     }
///     fn connect(&self, _: &Connect) -> Result<Door> {
///         Err(Error::new(ErrorKind::ConnectionLost, "closed for the day"))
///     }
/// }
///
/// mooring_core::export_plugin!("closed", Closed);
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! export_plugin {
    ($name:literal, $mechanism:ty) => {
        /// This plugin, for `Registry::link`.
        // SAFETY: the symbol holds the plugin's name, so it is unique among linked plugins.
        #[unsafe(export_name = concat!("mooring_plugin_v1_", $name))]
        pub static PLUGIN: $crate::internal::LibHeader = {
            struct Identity;
            impl $crate::internal::Identity for Identity {
                const NAME: &'static str = $name;
                const VERSION: &'static str = env!("CARGO_PKG_VERSION");
            }
            $crate::internal::header::<$mechanism, Identity>()
        };
    };
}

/// A plugin's name and version, as constants that a function without arguments can reach.
pub trait Identity {
    /// The name in a config's `plugin` key.
    const NAME: &'static str;
    /// The version of the plugin's crate.
    const VERSION: &'static str;
}

/// The header that a library exports.
#[allow(unsafe_code)]
pub const fn header<M: Mechanism, I: Identity>() -> LibHeader {
    // SAFETY: `root` gives a `PluginRef`, the type that the header is declared with.
    unsafe { LibHeader::from_constructor::<PluginRef>(root::<M, I>, CheckTypeLayout::Yes) }
}

#[allow(unsafe_code)]
extern "C" fn root<M: Mechanism, I: Identity>() -> RResult<PrefixRef<ErasedPrefix>, RootModuleError>
{
    let plugin = Plugin {
        plugin_name: I::NAME.into(),
        plugin_version: I::VERSION.into(),
        open: open::<M>,
        relational_database: default_dialect::<M>,
        extension,
    };
    // SAFETY: `abi_stable` casts it back to `PluginRef` only after comparing the layouts.
    ROk(unsafe { plugin.leak_into_prefix().0.cast() })
}

extern "C" fn open<M: Mechanism>(
    request: RStr<'_>,
    host: HostBox,
) -> RResult<PersistenceMechanismBox, Fault> {
    wire::send(wire::guard(|| {
        let host = Arc::new(host);
        super::host::remember(&host);
        let mut options = Options::new(wire::decode(request.as_str())?, host);
        let mechanism = Guarded::new(M::open(&mut options)?);
        options.finish()?;
        // Their calls in the ABI cannot report a panic, so the first try is made here.
        drop((mechanism.get()?.capabilities(), mechanism.get()?.dialect()));
        Ok(PersistenceMechanismBox::from_value(Served(mechanism), TD_Opaque))
    }))
}

extern "C" fn default_dialect<M: Mechanism>() -> ROption<RelationalDatabaseBox> {
    wire::guard(|| Ok(M::default_dialect())).ok().flatten().map(Exported::boxed).into()
}

extern "C" fn extension(name: RStr<'_>, request: RStr<'_>) -> Answer {
    wire::answer(wire::guard(|| match name.as_str() {
        hook::QUIET_PANICS => {
            hook::quiet_panics(request.as_str());
            wire::known(&())
        }
        _ => Ok(None),
    }))
}

struct Served<M>(Guarded<M>);

impl<M: Mechanism> PersistenceMechanism for Served<M> {
    fn capability(&self, capability: Capability) -> ROption<u64> {
        wire::guard(|| Ok(self.0.get()?.capabilities().stated(capability))).ok().flatten().into()
    }

    fn relational_database(&self) -> ROption<RelationalDatabaseBox> {
        wire::guard(|| Ok(self.0.get()?.dialect())).ok().flatten().map(Exported::boxed).into()
    }

    fn connect(&self, request: RStr<'_>) -> RResult<ConnectionBox, Fault> {
        wire::send(wire::guard(|| Ok(self.0.get()?.connect(&wire::decode(request.as_str())?)?.0)))
    }

    fn extension(&self, name: RStr<'_>, request: RStr<'_>) -> Answer {
        wire::answer(wire::guard(|| self.0.get()?.extension(name.as_str(), request.as_str())))
    }
}
