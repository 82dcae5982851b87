//! The gateway's addresses and routes in the kernel. Only those that differ from what was last installed are written.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use ipnet::IpNet;
use waybill_config::gateway::{GatewayConfig, Route};
use waybill_guard::Host;
use waybill_linux::netlink::{Existing, InterfaceIndex, KernelAddress, Netlink, Table};
use waybill_wire::ip::IPV6_MIN_MTU;

#[derive(Clone, Copy, PartialEq, Eq)]
struct InstalledRoute {
    mtu: usize,
    source: Option<IpAddr>,
}

/// For one device.
pub struct GatewayRoutes {
    device: InterfaceIndex,
    addresses: HashSet<IpNet>,
    routes: HashMap<IpNet, InstalledRoute>,
    /// The prefixes to which the host has a route of its own, which stays.
    pub foreign: BTreeSet<IpNet>,
}

/// `inner_mtus` has the MTU of each of the gateway's paths.
fn wanted_routes(
    gateway: &GatewayConfig,
    inner_mtus: &[usize],
    host_addresses: &[KernelAddress],
) -> impl Iterator<Item = (IpNet, InstalledRoute)> {
    let source = ipv4_source(gateway, host_addresses);
    let mut wanted = BTreeMap::new();
    // Routes for different sources share the kernel's route, which gets the lowest of their MTUs.
    for (prefix, route) in gateway.kernel_routes() {
        let (mtu, source) = (route_mtu(prefix, route, inner_mtus), source.filter(|_| prefix.addr().is_ipv4()));
        let installed = wanted.entry(prefix).or_insert(InstalledRoute { mtu, source });
        installed.mtu = installed.mtu.min(mtu);
    }
    wanted.into_iter()
}

impl GatewayRoutes {
    pub fn new(device: InterfaceIndex) -> Self {
        Self { device, addresses: HashSet::new(), routes: HashMap::new(), foreign: BTreeSet::new() }
    }

    /// Adds what is new, and then removes what the gateway no longer has.
    pub fn update(&mut self, gateway: &GatewayConfig, inner_mtus: &[usize], netlink: &mut Netlink) -> Result<()> {
        let refused = |what: &str, network: IpNet, error: io::Error| {
            anyhow::anyhow!("gateway on {}: the kernel refused {what} {network}: {error}", gateway.interface)
        };
        let has_ipv6 = has_ipv6(gateway);
        let is_possible = |prefix: &IpNet| has_ipv6 || prefix.addr().is_ipv4();
        for address in gateway.addresses.iter().copied().filter(is_possible) {
            netlink.add_address(self.device, address).map_err(|error| refused("the address", address, error))?;
            self.addresses.insert(address);
        }
        let mut kept = HashSet::new();
        self.foreign.clear();
        for (prefix, route) in wanted_routes(gateway, inner_mtus, &netlink.addresses()?).filter(|it| is_possible(&it.0))
        {
            kept.insert(prefix);
            let existing = match self.routes.get(&prefix) {
                Some(installed) if *installed == route => continue,
                Some(_) => Existing::Replace,
                None => Existing::Fail,
            };
            match self.install(prefix, route, existing, netlink) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => _ = self.foreign.insert(prefix),
                outcome => outcome.map_err(|error| refused("a route to", prefix, error))?,
            }
        }
        // It does not matter if another program has removed one already.
        for address in self.addresses.extract_if(|address| !gateway.addresses.contains(address)) {
            let _ = netlink.remove_address(self.device, address);
        }
        for (prefix, _) in self.routes.extract_if(|prefix, _| !kept.contains(prefix)) {
            let _ = netlink.remove_route(Table::MAIN, Some(self.device), prefix);
        }
        Ok(())
    }

    fn install(
        &mut self,
        prefix: IpNet,
        route: InstalledRoute,
        existing: Existing,
        netlink: &mut Netlink,
    ) -> io::Result<()> {
        netlink.add_route_from(route.source, self.device, prefix, route.mtu, existing)?;
        self.routes.insert(prefix, route);
        Ok(())
    }

    /// Puts back the addresses and routes that the host lacks, and names the kinds that it put back.
    pub fn repair(
        &mut self,
        gateway: &GatewayConfig,
        inner_mtus: &[usize],
        host: &Host,
        netlink: &mut Netlink,
    ) -> Vec<&'static str> {
        let own = host.addresses.iter().filter(|it| it.interface == self.device);
        let present: HashSet<_> = own.map(|it| it.address).collect();
        let missing = gateway.addresses.iter().filter(|address| !present.contains(address));
        let addresses = missing.filter(|address| netlink.add_address(self.device, **address).is_ok()).count();
        self.addresses.extend(&gateway.addresses);
        let present: HashMap<_, _> = host.routes_to(self.device).map(|route| (route.prefix, route.source)).collect();
        let mut routes = 0;
        for (prefix, route) in wanted_routes(gateway, inner_mtus, &host.addresses) {
            if !self.foreign.contains(&prefix) && present.get(&prefix) != Some(&route.source) {
                let is_added = self.install(prefix, route, Existing::Replace, netlink).is_ok();
                routes += usize::from(is_added && !present.contains_key(&prefix));
            }
        }
        let kinds = [(addresses, "the gateway's addresses"), (routes, "the gateway's routes")];
        kinds.into_iter().filter(|(count, _)| *count > 0).map(|(_, kind)| kind).collect()
    }
}

pub fn has_ipv6(gateway: &GatewayConfig) -> bool {
    let switch = format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", gateway.interface);
    match std::fs::read_to_string(switch) {
        Ok(value) => value.trim() == "0",
        // A sandbox may hide all of these files.
        Err(_) => !Path::new("/proc/sys/net/ipv4").exists(),
    }
}

/// The host's address in a served network, if the gateway has none of its own. The kernel would otherwise send from its
/// public one, also "too big" and its other ICMP errors, and the far end would drop them. IPv6 picks the nearest by itself.
fn ipv4_source(gateway: &GatewayConfig, host: &[KernelAddress]) -> Option<IpAddr> {
    let served =
        host.iter().map(|it| it.address.addr()).filter(|it| it.is_ipv4() && gateway.served.find(*it).is_some());
    served.min().filter(|_| gateway.addresses.iter().all(|address| address.addr().is_ipv6()))
}

/// The least MTU of the route's paths, so that a change of path never needs a change of MTU. 0 stands for the device's.
fn route_mtu(prefix: IpNet, route: &Route, inner_mtus: &[usize]) -> usize {
    let least = route.paths.iter().map(|path| inner_mtus[*path]).min();
    least.map_or(0, |mtu| if prefix.addr().is_ipv6() { mtu.max(IPV6_MIN_MTU) } else { mtu })
}
