//! Makes the gateway's device, and works out its MTUs.

use std::net::IpAddr;

use std::io;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use tracing::{info, warn};
use waybill_config::gateway::{GatewayConfig, GatewayPath};
use waybill_guard::underlay_number;
use waybill_linux::backend::Opened;
use waybill_linux::host;
use waybill_linux::netlink::Netlink;
use waybill_linux::tap::explain_device;
use waybill_rbf::rule_sender::SuppliedRule;
use waybill_wire::icing::Form;
use waybill_wire::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, IPV6_MIN_MTU};
use waybill_wire::port::PortId;
use waybill_wire::rbf::{FIXED_LEN, SECTION_HEAD_LEN};

use super::gateway_routes::{GatewayRoutes, has_ipv6};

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
) -> Result<(Opened, GatewayRoutes)> {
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
    let mut routes = GatewayRoutes::new(link.index);
    routes.update(gateway, inner_mtus, netlink)?;
    info!("{name}: {device}; MTU {mtu}");
    warn_unless_forwarding(&gateway.serves);
    warn_if_ipv6_is_off(gateway);
    Ok((Opened::new(ends, device.name(), link), routes))
}

/// Below 1,280 the kernel would take IPv6 off the device. Each route has its own MTU as well.
pub fn device_mtu(inner_mtus: impl Iterator<Item = usize>) -> usize {
    inner_mtus.fold(IPV6_MIN_MTU, usize::max)
}

/// The kernel's setting that is off, if it would not forward this address's packets.
pub fn forwarding_switch(address: IpAddr) -> Option<&'static str> {
    let switch = if address.is_ipv4() { "net.ipv4.ip_forward" } else { "net.ipv6.conf.all.forwarding" };
    let value = std::fs::read_to_string(format!("/proc/sys/{}", switch.replace('.', "/"))).ok()?;
    (value.trim() == "0").then_some(switch)
}

/// One for each IP version, with its mend.
pub fn forwarding_problems(serves: &[IpNet]) -> impl Iterator<Item = String> {
    let firsts =
        [true, false].into_iter().filter_map(|is_ipv4| serves.iter().find(|it| it.addr().is_ipv4() == is_ipv4));
    firsts.filter_map(|network| {
        let switch = forwarding_switch(network.addr())?;
        Some(format!("it serves {network}, and the kernel does not forward; run `sysctl -w {switch}=1`"))
    })
}

pub fn warn_unless_forwarding(serves: &[IpNet]) {
    forwarding_problems(serves).for_each(|problem| warn!("gateway: {problem}"));
}

pub fn warn_if_ipv6_is_off(gateway: &GatewayConfig) {
    let mut prefixes = gateway.addresses.iter().copied().chain(gateway.kernel_routes().map(|(prefix, _)| prefix));
    let waits = |prefix: &IpNet| prefix.addr().is_ipv6() && !gateway.handle_pools.contains(prefix);
    if let Some(prefix) = prefixes.find(waits).filter(|_| !has_ipv6(gateway)) {
        warn!(
            "gateway: IPv6 is off on this host, so {prefix} and any other IPv6 prefix wait for it; run `sysctl -w \
             net.ipv6.conf.all.disable_ipv6=0`"
        );
    }
}
