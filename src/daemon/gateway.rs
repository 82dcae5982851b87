//! Makes the gateway's device, and gives the host its addresses and routes.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use tracing::{info, warn};
use waybill_config::gateway::{GatewayConfig, GatewayPath, Route};
use waybill_guard::{Host, underlay_number};
use waybill_linux::backend::Opened;
use waybill_linux::host;
use waybill_linux::netlink::{Existing, InterfaceIndex, KernelAddress, Netlink, Table};
use waybill_linux::tap::explain_device;
use waybill_rbf::rule_sender::SuppliedRule;
use waybill_wire::icing::Form;
use waybill_wire::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, IPV6_MIN_MTU};
use waybill_wire::port::PortId;
use waybill_wire::rbf::{FIXED_LEN, SECTION_HEAD_LEN};

fn path_mtu(path: &GatewayPath, port_mtu: impl Fn(PortId) -> usize) -> usize {
    path.egress.iter().map(port_mtu).chain(path.mtu).min().unwrap_or_default()
}

/// The longest IP packet that each of the gateway's paths carries whole. `port_mtu` gives each port's MTU.
pub fn inner_mtus(gateway: &GatewayConfig, port_mtu: impl Fn(PortId) -> usize) -> Vec<usize> {
    gateway.paths.iter().map(|path| path_mtu(path, &port_mtu).saturating_sub(path.overhead(Form::Short))).collect()
}

/// Fails if a path's full header does not fit its first link.
pub fn check_mtus(gateway: &GatewayConfig, port_mtu: impl Fn(PortId) -> usize) -> Result<()> {
    for path in &gateway.paths {
        let (mtu, needed) = (path_mtu(path, &port_mtu), path.header_len(Form::Full));
        ensure!(
            mtu >= needed,
            "gateway: the path {:?} needs {needed} bytes, and its first link's MTU is {mtu}; shorten it or raise the MTU",
            path.names
        );
    }
    Ok(())
}

/// The longest IPv4 and IPv6 packets that fit `outer_mtu` with their rules, in the cached form.
pub fn rule_mtus(given: &[SuppliedRule], outer_mtu: usize) -> [usize; 2] {
    const IPV4_MIN_MTU: usize = 68;
    /// Room for the attributes of a rule that is learned later: `state` and one address. If it has more, ICMP lowers
    /// the MTU.
    const USUAL_ATTRIBUTES_LEN: usize = 24;
    let longest = |is_source_rule| {
        let rules = given.iter().map(|given| &given.rule).filter(|rule| rule.is_source_rule == is_source_rule);
        rules.map(|rule| SECTION_HEAD_LEN + rule.packing.byte_len()).max().unwrap_or(0)
    };
    let overhead = FIXED_LEN + longest(false).max(SECTION_HEAD_LEN + USUAL_ATTRIBUTES_LEN) + longest(true);
    let inner = |header_len: usize| outer_mtu.saturating_sub(header_len + overhead);
    [inner(IPV4_HEADER_LEN).max(IPV4_MIN_MTU), inner(IPV6_HEADER_LEN).max(IPV6_MIN_MTU)]
}

pub fn open(
    gateway: &GatewayConfig,
    inner_mtus: &[usize],
    mtu: usize,
    workers: usize,
    netlink: &mut Netlink,
) -> Result<Opened> {
    let name = format!("gateway on {}", gateway.interface);
    let mut make = || {
        let (ends, device) = host::open(&gateway.interface, mtu, workers)?;
        let index = netlink.existing_link(&gateway.interface)?.index;
        netlink.set_mtu(index, mtu)?;
        netlink.set_group(index, underlay_number(&gateway.interface))?;
        netlink.bring_up_quietly(index)?;
        io::Result::Ok((ends, device, netlink.existing_link(&gateway.interface)?))
    };
    let (ends, device, link) = make().map_err(|error| explain_device(&name, error))?;
    if let Some(taken) = configure(gateway, inner_mtus, link.index, Existing::Fail, &[], netlink)?.first() {
        bail!(
            "{name}: the host has a route to {taken} already; remove it, or set add_routes = false and route by hand"
        );
    }
    info!("{name}: {device}; MTU {mtu}");
    warn_unless_forwarding(&gateway.serves);
    warn_if_ipv6_is_off(gateway);
    Ok(Opened::new(ends, device.name(), link))
}

/// Below 1,280 the kernel would take IPv6 off the device. Each route has its own MTU as well.
pub fn device_mtu(inner_mtus: impl Iterator<Item = usize>) -> usize {
    inner_mtus.fold(IPV6_MIN_MTU, usize::max)
}

pub fn warn_unless_forwarding(serves: &[IpNet]) {
    for (is_ipv4, switch) in [(true, "net.ipv4.ip_forward"), (false, "net.ipv6.conf.all.forwarding")] {
        let is_off = std::fs::read_to_string(format!("/proc/sys/{}", switch.replace('.', "/")))
            .is_ok_and(|value| value.trim() == "0");
        if let Some(network) = serves.iter().find(|network| is_off && network.addr().is_ipv4() == is_ipv4) {
            warn!("gateway: it serves {network}, and the kernel does not forward; run `sysctl -w {switch}=1`");
        }
    }
}

fn has_ipv6(gateway: &GatewayConfig) -> bool {
    let switch = format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", gateway.interface);
    match std::fs::read_to_string(switch) {
        Ok(value) => value.trim() == "0",
        // A sandbox may hide all of these files.
        Err(_) => !Path::new("/proc/sys/net/ipv4").exists(),
    }
}

pub fn warn_if_ipv6_is_off(gateway: &GatewayConfig) {
    let mut prefixes = gateway.addresses.iter().copied().chain(gateway.kernel_routes().map(|(prefix, _)| prefix));
    if let Some(prefix) = prefixes.find(|prefix| prefix.addr().is_ipv6()).filter(|_| !has_ipv6(gateway)) {
        warn!(
            "gateway: IPv6 is off on this host, so {prefix} and any other IPv6 prefix wait for it; run `sysctl -w \
             net.ipv6.conf.all.disable_ipv6=0`"
        );
    }
}

/// Adds the addresses, and the routes but for the `foreign` prefixes. It gives the prefixes that had a route already.
pub fn configure(
    gateway: &GatewayConfig,
    inner_mtus: &[usize],
    index: InterfaceIndex,
    existing: Existing,
    foreign: &[IpNet],
    netlink: &mut Netlink,
) -> Result<Vec<IpNet>> {
    let refused = |what: &str, network: IpNet, error: io::Error| {
        anyhow::anyhow!("gateway on {}: the kernel refused {what} {network}: {error}", gateway.interface)
    };
    let has_ipv6 = has_ipv6(gateway);
    let is_possible = |prefix: &IpNet| has_ipv6 || prefix.addr().is_ipv4();
    for address in gateway.addresses.iter().copied().filter(is_possible) {
        netlink.add_address(index, address).map_err(|error| refused("the address", address, error))?;
    }
    let (own_source, mut taken) = (ipv4_source(gateway, &netlink.addresses()?), Vec::new());
    for (prefix, route) in
        gateway.kernel_routes().filter(|(prefix, _)| is_possible(prefix) && !foreign.contains(prefix))
    {
        let source = own_source.filter(|_| prefix.addr().is_ipv4());
        match netlink.add_route_from(source, index, prefix, route_mtu(prefix, route, inner_mtus), existing) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => taken.push(prefix),
            outcome => outcome.map_err(|error| refused("a route to", prefix, error))?,
        }
    }
    Ok(taken)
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

/// Puts back the addresses and routes that the host lacks, and names the kinds that it put back.
pub fn repair(
    gateway: &GatewayConfig,
    inner_mtus: &[usize],
    foreign: &[IpNet],
    index: InterfaceIndex,
    host: &Host,
    netlink: &mut Netlink,
) -> Vec<&'static str> {
    let present: HashSet<_> = host.addresses.iter().filter(|it| it.interface == index).map(|it| it.address).collect();
    let missing = gateway.addresses.iter().filter(|address| !present.contains(address));
    let addresses = missing.filter(|address| netlink.add_address(index, **address).is_ok()).count();
    let present: HashMap<_, _> = host.routes_to(index).map(|route| (route.prefix, route.source)).collect();
    let (own_source, mut routes) = (ipv4_source(gateway, &host.addresses), 0);
    for (prefix, route) in gateway.kernel_routes().filter(|(prefix, _)| !foreign.contains(prefix)) {
        let (source, mtu) = (own_source.filter(|_| prefix.addr().is_ipv4()), route_mtu(prefix, route, inner_mtus));
        if present.get(&prefix) != Some(&source) {
            let is_added = netlink.add_route_from(source, index, prefix, mtu, Existing::Replace).is_ok();
            routes += usize::from(is_added && !present.contains_key(&prefix));
        }
    }
    let kinds = [(addresses, "the gateway's addresses"), (routes, "the gateway's routes")];
    kinds.into_iter().filter(|(count, _)| *count > 0).map(|(_, kind)| kind).collect()
}

/// Removes the addresses and routes that only `old` has.
pub fn prune(old: &GatewayConfig, new: &GatewayConfig, index: InterfaceIndex, netlink: &mut Netlink) {
    // It does not matter if another program has removed one already.
    for address in old.addresses.iter().filter(|address| !new.addresses.contains(address)) {
        let _ = netlink.remove_address(index, *address);
    }
    let kept: HashSet<_> = new.kernel_routes().map(|(prefix, _)| prefix).collect();
    for (prefix, _) in old.kernel_routes().filter(|(prefix, _)| !kept.contains(prefix)) {
        let _ = netlink.remove_route(Table::MAIN, Some(index), prefix);
    }
}
