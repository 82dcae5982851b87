//! The guard's part of a configuration.

use ipnet::IpNet;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source};

use super::gateway::GatewayConfig;
use super::values;
use crate::schema::GuardTable;

pub const MAX_LISTED: usize = 256;

pub struct GuardConfig {
    pub is_enabled: bool,
    /// Interfaces that may reach the guarded addresses, besides those that lead to a served network.
    pub inside: Vec<String>,
    /// Prefixes that the guard leaves alone.
    pub except: Vec<IpNet>,
}

impl Default for GuardConfig {
    fn default() -> Self {
        Self { is_enabled: true, inside: Vec::new(), except: Vec::new() }
    }
}

impl GuardConfig {
    pub(super) fn check(source: &Source, table: &GuardTable) -> Result<Self, FileError> {
        source.limit("interfaces in `inside`", &table.inside, MAX_LISTED)?;
        source.limit("prefixes in `except`", &table.except, MAX_LISTED)?;
        Ok(Self {
            is_enabled: table.enabled.unwrap_or(true),
            inside: source.check_all(&table.inside, inside_interface)?,
            except: source.check_all(&table.except, values::ip_prefix)?,
        })
    }

    /// Warns of what is probably left unguarded by mistake: a whole prefix under `except`, or one family of the Internet.
    pub(super) fn warnings(&self, gateway: &GatewayConfig) -> Vec<String> {
        let own = gateway.served.iter().map(|(prefix, ())| prefix);
        let guarded: Vec<_> = own.chain(gateway.routes.iter().map(|(prefix, _)| prefix)).collect();
        let warning = |except: &IpNet| {
            let whole = guarded.iter().find(|prefix| except.contains(*prefix))?;
            Some(format!(
                "{except} in [guard] `except` leaves all of {whole} unguarded; list only what must go round Waybill"
            ))
        };
        let [v4, v6] = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let other_family = [(v4, v6), (v6, v4)]
            .into_iter()
            .filter(|(one, other)| gateway.routes.contains(*one) && !gateway.routes.contains(*other))
            .map(|(one, other)| format!("{one} goes by Waybill, and {other} goes round it; route both to the exit"));
        self.except.iter().filter_map(warning).chain(other_family).collect()
    }
}

pub fn inside_interface(name: &str) -> Result<String, Fault> {
    if name.parse::<IpNet>().is_ok() || name.parse::<std::net::IpAddr>().is_ok() {
        return Err(Fault::new(
            "`inside` lists interfaces, not addresses",
            "name the interface, as `ip link` shows it",
        ));
    } else if name.contains('*') {
        return Err(Fault::new("`inside` takes no pattern", "list each interface by its whole name"));
    }
    values::interface_name(name)
}
