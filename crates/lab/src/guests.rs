//! A lab's guests: a namespace for each, on a veth pair, and the commands that an operator would give their hosts.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde_json::Value;
use waybill_admin::request::{GroupRequest, Request};
use waybill_config::lab::files::interface_towards;
use waybill_config::lab::{LabGroups, LabGuest, Seed};
use waybill_groups::settings::GuestSpec;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::netlink::{Existing, KernelHop, Veth};
use waybill_settings::keys;

use super::node::Node;
use super::sandbox::LAB_DIRECTORY;
use super::{TIMEOUT, etcd, wait_for};

/// The guests' default gateways. Any address would do, since the host answers for all.
const ROUTERS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(169, 254, 1, 1)), IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1))];

/// Sets up what the daemons need before they start: secrets, IP forwarding and etcd.
pub fn prepare(groups: &LabGroups, nodes: &[Node], seed: &Seed) -> Result<()> {
    for name in [".groups.secret", ".store.secret"] {
        keys::write(&Path::new(LAB_DIRECTORY).join(name), &seed.bytes::<32>(name))?;
    }
    for node in nodes {
        let switches = ["ipv4/ip_forward", "ipv6/conf/all/forwarding"].map(|switch| format!("/proc/sys/net/{switch}"));
        let value = if groups.is_over_ip { "1" } else { "0" };
        let outcome = node.namespace.run(|| switches.iter().try_for_each(|switch| fs::write(switch, value)))?;
        outcome
            .or_else(|error| if groups.is_over_ip { Err(error) } else { Ok(()) })
            .context("cannot have the nodes' kernels forward")?;
    }
    if groups.has_etcd { etcd::start(nodes) } else { Ok(()) }
}

/// Returns once every guest is served under its policy.
pub fn add(groups: &LabGroups, nodes: &[Node], routers: &[&Node]) -> Result<()> {
    for (index, node) in routers.iter().enumerate() {
        let has =
            |count| move || Ok(node.status()?.groups.filter(|it| it.store.connected && it.policies >= count).map(drop));
        wait_for("the store", TIMEOUT, has(0))?;
        for (group, text) in groups.policies.iter().filter(|_| index == 0 || !groups.has_etcd) {
            node.ask::<Value>(&Request::Groups(GroupRequest::SetPolicy {
                group: group.clone(),
                text: Some(text.clone()),
            }))?;
        }
        wait_for("the policies", TIMEOUT, has(groups.policies.len()))?;
    }
    groups
        .guests
        .iter()
        .try_for_each(|guest| add_one(guest, &nodes[guest.host]).with_context(|| format!("guest {}", guest.name)))
}

fn add_one(LabGuest { name, group, addresses, rate, .. }: &LabGuest, host: &Node) -> Result<()> {
    let (guest, interface) = (Node::create(name)?, interface_towards(name));
    guest.record_addresses(*addresses)?;
    let veth =
        Veth { name: &interface, peer_name: "eth0", peer_namespace: &guest.namespace, mtu: DEFAULT_MTU, queues: 1 };
    host.netlink()?.add_veth(&veth)?;
    let spec =
        GuestSpec { interface, group: group.clone(), addresses: addresses.into(), rate: rate.map(|rate| rate.0) };
    host.ask::<Value>(&Request::Groups(GroupRequest::SetGuest { name: name.clone(), spec: Some(spec) }))?;

    let mut netlink = guest.netlink()?;
    let interface = netlink.existing_link("eth0")?.index;
    netlink.bring_up_quietly(interface)?;
    netlink.add_route(interface, ROUTERS[0].into(), 0, Existing::Fail)?;
    for (address, router) in addresses.iter().zip(ROUTERS) {
        netlink.add_address(interface, (*address).into())?;
        netlink.set_route_via(IpNet::new(*address, 0)?.trunc(), &[KernelHop { interface, gateway: Some(router) }])?;
    }
    let is_up =
        || Ok(host.status()?.groups.filter(|it| it.guests.iter().any(|it| it.name == *name && it.up)).map(drop));
    wait_for("its link", TIMEOUT, is_up)
}
