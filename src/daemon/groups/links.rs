//! A guest's interface, and the kernel's routes to its addresses.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::net::IpAddr;

use anyhow::{Result, anyhow, bail, ensure};
use tracing::warn;
use waybill_config::router::RouterConfig;
use waybill_groups::settings::GuestSpec;
use waybill_guard::Host;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::netlink::{InterfaceIndex, Link, Netlink, Table};
use waybill_linux::port_filter::GuestFilter;

/// The interface, if it can be a guest's.
pub fn find(name: &str, config: &RouterConfig, netlink: &mut Netlink) -> Result<Link> {
    let own = config.gateway.iter().map(|gateway| gateway.interface.as_str());
    if config.ports.iter().filter_map(|port| port.interface()).chain(own).any(|other| other == name) {
        bail!("{name} is one of the router's own ports; name the host's end of the guest's link");
    }
    match netlink.link(name)? {
        None => bail!("there is no interface {name}; make the guest's veth pair or TAP device first"),
        Some(link) if !link.is_virtual_wire || !link.is_ethernet => {
            bail!("{name} is neither a veth nor a TAP device; name one that is")
        }
        Some(link) => Ok(link),
    }
}

pub fn check(link @ Link { name, mtu, .. }: &Link) -> Result<()> {
    ensure!(
        !link.has_controller,
        "{name} is in a bridge, which would go round the policies; run `ip link set {name} nomaster`"
    );
    ensure!(*mtu <= DEFAULT_MTU, "{name} has an MTU of {mtu}; set both its ends to {DEFAULT_MTU} or less");
    Ok(())
}

/// Refuses what the host is using itself, which a guest would cut off.
pub fn check_unused(spec: &GuestSpec) -> Result<()> {
    for entry in nix::ifaddrs::getifaddrs()? {
        let own = match entry.address.as_ref().map(|it| (it.as_sockaddr_in(), it.as_sockaddr_in6())) {
            Some((Some(v4), _)) => IpAddr::from(v4.ip()),
            Some((_, Some(v6))) if !v6.ip().is_unicast_link_local() => IpAddr::from(v6.ip()),
            _ => continue,
        };
        let name = &entry.interface_name;
        ensure!(!spec.addresses.contains(&own), "{own} is this host's own, on {name}; give the guest another");
        ensure!(
            *name != spec.interface,
            "this host has the address {own} on {name}; name the host's end of the guest's link, which needs none"
        );
    }
    Ok(())
}

/// Hides these interfaces' packets from the kernel while the daemon runs. The guard does so at other times.
pub fn filter(filter: &mut GuestFilter, interfaces: BTreeSet<String>) -> Result<()> {
    let mend = "this needs CAP_NET_ADMIN, and Linux 5.12 with nftables (`sudo modprobe nf_tables`)";
    filter.set(interfaces).map_err(|error| anyhow!("cannot keep its packets from the kernel: {error}; {mend}"))
}

pub fn bring_up(link: &Link, netlink: &mut Netlink) -> io::Result<()> {
    netlink.turn_off_arp(link.index).and_then(|()| netlink.bring_up_quietly(link.index))
}

/// The interface is left down, so that its guest does not get unpoliced access.
pub fn release_interface(name: &str, is_ours: bool, netlink: &mut Netlink) -> io::Result<()> {
    netlink.link(name)?.filter(|_| is_ours).map_or(Ok(()), |link| netlink.take_down(link.index))
}

/// The addresses that the kernel sends to the gateway's device, each with its MTU.
#[derive(Default)]
pub struct Routes {
    device: Option<InterfaceIndex>,
    made: HashMap<IpAddr, usize>,
}

impl Routes {
    /// A device that has been down has lost its routes, so with `may_be_lost` all are made again.
    pub fn set(
        &mut self,
        device: Option<InterfaceIndex>,
        wanted: HashMap<IpAddr, usize>,
        may_be_lost: bool,
        netlink: &mut Netlink,
    ) {
        for address in self.made.keys().filter(|address| device != self.device || !wanted.contains_key(address)) {
            let _ = self.device.map(|device| netlink.remove_route(Table::MAIN, Some(device), (*address).into()));
        }
        for (address, mtu) in &wanted {
            let is_new = device != self.device || self.made.get(address) != Some(mtu);
            let outcome = device
                .filter(|_| is_new || may_be_lost)
                .map(|device| netlink.set_route(Table::MAIN, device, (*address).into(), *mtu));
            if let (Some(Err(error)), true) = (outcome, is_new) {
                warn!(%address, "guests: the kernel refused a route to {address}: {error}; plain IP will not reach it");
            }
        }
        (self.device, self.made) = (device, wanted);
    }

    /// Puts back those that the host lacks, and says whether there were any.
    pub fn repair(&self, host: &Host, netlink: &mut Netlink) -> bool {
        let Some(device) = self.device else { return false };
        let present: HashSet<_> = host.routes_to(device).map(|route| route.prefix).collect();
        let missing = self.made.iter().filter(|(address, _)| !present.contains(&(**address).into()));
        missing
            .filter(|(address, mtu)| netlink.set_route(Table::MAIN, device, (**address).into(), **mtu).is_ok())
            .count()
            > 0
    }
}
