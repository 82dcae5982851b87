//! The guard: nftables rules and routes that stop traffic from bypassing Waybill, even when no daemon runs.
//!
//! A [`Plan`] says what is covered, and an [`Installation`] puts it into the kernel. The functions here are for
//! when no daemon runs.

mod host;
mod installation;
mod plan;
mod record;
mod reserved;
mod routes;
mod ruleset;
mod sides;
mod underlay;
mod zones;

use std::io;
use std::path::Path;

use anyhow::{Error, Result};
use waybill_admin::guard::{GuardState, GuardStatus};
use waybill_config::router::RouterConfig;
use waybill_linux::netlink::Netlink;
use waybill_linux::nftables::Nftables;

pub use self::host::{Host, RouteFilter};
pub use self::installation::{Installation, explain};
pub use self::plan::{GatewayPlan, InterfaceRoles, Interfaces, Joined, Plan, RulePrefixes};
pub use self::record::{Record, SERVICE_CONFIG};
pub use self::reserved::underlay_number;
pub use self::routes::Device;
use self::routes::Routing;
pub use self::sides::problems;

/// What [`install`] did.
pub struct Installed {
    /// `None` if the router has nothing to guard, or its guard is disabled.
    pub table: Option<String>,
    /// What was wrong with the configuration, if the record stood in for it.
    pub config_error: Option<Error>,
    /// What was wrong with the record.
    pub record_error: Option<Error>,
}

/// Installs a router's guard, including what its daemon recorded when it last ran. `loaded` is what `config` holds.
pub fn install(config: &Path, loaded: Result<RouterConfig>) -> Result<Installed> {
    let (recorded, record_error) = Record::of(config).read().map_or_else(|error| (None, Some(error)), |it| (it, None));
    let (mut plan, has_groups, config_error) = match (loaded, &recorded) {
        (Ok(config), _) => (Plan::of(&config), config.groups.is_some(), None),
        (Err(error), Some(recorded)) => (recorded.clone(), true, Some(error)),
        (Err(error), None) => return Err(error),
    };
    let recorded = recorded.unwrap_or_default();
    plan.inherit(&recorded, has_groups);
    let mut installation = Installation::open().map_err(|error| explain(&error))?;
    let filter = plan.gateway.as_ref().map(|gateway| RouteFilter::new(gateway, None)).unwrap_or_default();
    let host = Host::read(&mut installation.netlink, &filter)?;
    if let Some(gateway) = &mut plan.gateway {
        gateway.sides = InterfaceRoles::detect(gateway, &host);
        gateway.keep_resolved_destinations(&host, recorded.gateway.as_ref());
        recorded.gateway.iter().for_each(|recorded| gateway.merge(recorded));
        gateway.sides.are_unknown = gateway.sides.inside.is_empty() && gateway.sides.shared.is_empty();
    }
    installation.adopt(&plan, recorded.name(), &host);
    let plan = if plan.is_enabled { plan } else { Plan::default() };
    installation.change_to(&plan, None, true)?;
    Ok(Installed { table: installation.table_name().map(String::from), config_error, record_error })
}

fn tables(nftables: &Nftables) -> io::Result<Vec<String>> {
    Ok(nftables.tables()?.into_iter().filter(|name| name.starts_with(ruleset::TABLE_PREFIX)).collect())
}

/// The guards of this network namespace, as the kernel has them.
pub fn installed() -> Result<Vec<GuardStatus>> {
    let read = || {
        let nftables = Nftables::open()?;
        let status = |table: String| {
            let stopped = nftables.counts(&table)?.into_iter().filter(|(_, count)| *count > 0).collect();
            let (inside, shared) = (nftables.interfaces(&table, "inside")?, nftables.interfaces(&table, "shared")?);
            Ok(GuardStatus { state: GuardState::Up, table, inside, shared, stopped, ..GuardStatus::default() })
        };
        let mut guards = tables(&nftables)?.into_iter().map(status).collect::<io::Result<Vec<_>>>()?;
        if guards.is_empty() && !all_routing(&mut Netlink::open()?)?.is_empty() {
            let problem =
                "its table is gone, and only its routes are left; run `waybill guard up`, or start the daemon";
            guards.push(GuardStatus {
                state: GuardState::Failing,
                problems: vec![problem.into()],
                ..GuardStatus::default()
            });
        }
        Ok(guards)
    };
    read().map_err(|error| explain(&error))
}

fn all_routing(netlink: &mut Netlink) -> io::Result<Routing> {
    Ok(Routing::installed(&Host::read(netlink, &RouteFilter::default())?, |_| true, None))
}

/// Removes every guard of this network namespace, and returns whether there was one.
pub fn remove_all() -> Result<bool> {
    let lift = || {
        let (nftables, mut netlink) = (Nftables::open()?, Netlink::open()?);
        let tables = tables(&nftables)?;
        tables.iter().try_for_each(|name| nftables.remove(name))?;
        let mut routing = all_routing(&mut netlink)?;
        let had_routes = !routing.is_empty();
        routing.change_to(&Routing::default(), &mut netlink).map(|()| had_routes || !tables.is_empty())
    };
    lift().map_err(|error| explain(&error))
}
