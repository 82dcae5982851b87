//! The three namespaces of `bench wire`. The middle one can forward with Waybill or with the kernel.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use waybill_admin::status::Status;
use waybill_config::lab::files::{interface_towards, transit_config};
use waybill_linux::backend::{Backend, DEFAULT_MTU};
use waybill_linux::netlink::{Existing, KernelHop, Netlink};
use waybill_linux::packet_socket::PacketSocket;
use waybill_linux::priority::pin_to;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::path::RealmId;

use super::load::{Load, SINK, SOURCE};
use super::meter::Totals;
use crate::bench::cpus::{self, idle_time};
use crate::bench::rule_traffic::{RECEIVERS, SENDERS};
use crate::links::veth::connect;
use crate::node::Node;
use crate::{TIMEOUT, sandbox, wait_for};

/// The router's neighbours, if it is on TAP devices. Their other ends are in its own namespace.
pub const TAP_NEIGHBORS: [&str; 2] = ["source-tap", "sink-tap"];

pub struct Testbed {
    pub router: Node,
    router_mac: Mac,
    mtu: usize,
    generator: PacketSocket,
    sink: Netlink,
    /// The generator's socket, while the router runs on TAP devices in place of the veth links.
    on_tap: Option<PacketSocket>,
    /// The generator's CPU, and the router's.
    cpus: [usize; 2],
}

impl Testbed {
    pub fn build(frame_len: usize) -> Result<Self> {
        let &[generator_cpu, router_cpu, ..] = &cpus::allowed()?[..] else {
            bail!("this benchmark needs two CPUs, and may use only one")
        };

        let (source, router, sink) = (Node::create("source")?, Node::create("router")?, Node::create("sink")?);
        let mtu = DEFAULT_MTU.max(frame_len - ethernet::HEADER_LEN);
        connect([&source, &router], mtu, 1)?;
        connect([&router, &sink], mtu, 1)?;
        let router_mac = route_ip(&router, mtu)?;

        let generator = sender_in(&source, &router.name)?;
        Ok(Self {
            router,
            router_mac,
            mtu,
            generator,
            sink: sink.netlink()?,
            on_tap: None,
            cpus: [generator_cpu, router_cpu],
        })
    }

    pub const fn router_mac(&self) -> Mac {
        self.router_mac
    }

    /// Joins a further node to the router, and gives a socket that sends from it.
    pub fn add_neighbor(&self, name: &str) -> Result<PacketSocket> {
        let node = Node::create(name)?;
        connect([&node, &self.router], DEFAULT_MTU, 1)?;
        sender_in(&node, &self.router.name)
    }

    /// The router's configuration. A neighbour with a realm ID speaks ICING.
    pub fn config(&self, neighbors: &[(&str, Option<RealmId>)], backend: Backend) -> String {
        transit_config(neighbors, backend, &format!("cpus = [{}]", self.cpus[1]), |_| format!("mtu = {}\n", self.mtu))
    }

    fn generator(&self) -> &PacketSocket {
        self.on_tap.as_ref().unwrap_or(&self.generator)
    }

    pub fn arrived(&mut self) -> Result<u64> {
        if self.on_tap.is_some() {
            return Ok(self.router.netlink()?.existing_link(&interface_towards(TAP_NEIGHBORS[1]))?.received_packets);
        }
        Ok(self.sink.existing_link(&interface_towards("router"))?.received_packets)
    }

    /// Has the kernel handle what arrives from the source on the router's CPU.
    pub fn set_rps(&self, is_on: bool) -> Result<()> {
        let cpu = self.cpus[1];
        let mask = if is_on { format!("{:x}{}", 1u32 << (cpu % 32), ",00000000".repeat(cpu / 32)) } else { "0".into() };
        self.router.namespace.run(|| {
            sandbox::separate_mounts().and_then(|()| sandbox::remount_sysfs())?;
            Ok(fs::write(format!("/sys/class/net/{}/queues/rx-0/rps_cpus", interface_towards("source")), mask)?)
        })?
    }

    /// Starts the daemon and fills its cache of paths or rules. Returns the name of its back end.
    pub fn start_waybill(&mut self, warm_up: &Load) -> Result<String> {
        self.router.forget_packets()?;
        let mut daemon = self.router.start_daemon()?;
        self.router.await_daemon(&mut daemon, |status| status.ports.iter().skip(1).all(|port| port.up))?;
        let is_on_tap = self.router.netlink()?.link(&interface_towards(TAP_NEIGHBORS[0]))?.is_some();
        self.on_tap = is_on_tap.then(|| sender_in(&self.router, TAP_NEIGHBORS[0])).transpose()?;
        let mut status = wait_for("the router to learn its paths or rules", TIMEOUT, || {
            let status = self.router.status()?;
            let known = status.rbf.as_ref().map_or(status.cached_paths, |rbf| rbf.cached_rules);
            // Resend them, since some may have come before the worker had its ports.
            if status.parked == 0 && known < warm_up.count() as u64 {
                warm_up.send(self.generator())?;
                return Ok(None);
            }
            Ok((status.parked == 0).then_some(status))
        })?;
        Ok(status.ports.pop().unwrap_or_default().backend)
    }

    /// Moves the daemon's main thread to its worker's CPU, and returns its process ID.
    pub fn share_router_cpu(&self) -> Result<Pid> {
        let (pid, mut cpus) = (self.router.pid()?, CpuSet::new());
        cpus.set(self.cpus[1])?;
        Ok(sched_setaffinity(pid, &cpus).map(|()| pid)?)
    }

    /// Waits until the router holds no packet.
    pub fn await_idle(&self) -> Result<Status> {
        let mut last_received = None;
        wait_for("the router to be idle", TIMEOUT, || {
            let status = self.router.status()?;
            let is_idle = last_received.replace(status.received) == Some(status.received)
                && status.received == status.forwarded + status.delivered + status.total_dropped();
            Ok(is_idle.then_some(status))
        })
    }

    pub fn stop_waybill(&mut self) -> Result<()> {
        self.on_tap = None;
        let mut dropped = self.router.status()?.dropped;
        dropped.retain(|reason, _| {
            !matches!(
                reason.as_str(),
                "replay" | "output_full" | "congestion" | "send_failed" | "slow_path_full" | "table_full"
            )
        });
        ensure!(dropped.is_empty(), "the router dropped valid packets: {dropped:?}");
        self.router.stop_daemon()
    }

    /// Sends the load, and counts what has reached the sink's interface by the time that the last frame leaves.
    pub fn offer(&mut self, load: &Load) -> Result<Totals> {
        let cpus = self.cpus;
        let read = |testbed: &mut Self| -> Result<_> {
            let arrived = testbed.arrived()?;
            Ok((Instant::now(), arrived, [idle_time(cpus[0])?, idle_time(cpus[1])?]))
        };
        let turn = || -> Result<_> {
            pin_to(cpus[0]).context("cannot pin the generator")?;
            let (start, arrived_before, idle_before) = read(self)?;
            load.send(self.generator()).context("the generator cannot send")?;
            let (end, arrived, idle) = read(self)?;
            let elapsed = end - start;
            let busy = [0, 1].map(|at| elapsed.saturating_sub(idle[at].saturating_sub(idle_before[at])));
            Ok(Totals { offered: load.count() as u64, arrived: arrived - arrived_before, elapsed, busy })
        };
        std::thread::scope(|scope| scope.spawn(turn).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn sender_in(node: &Node, towards: &str) -> Result<PacketSocket> {
    let link = node.netlink()?.existing_link(&interface_towards(towards))?;
    let socket = node.namespace.run(|| PacketSocket::sender(link.index))??;
    socket.bypass_qdisc()?;
    Ok(socket)
}

/// Sets the node up as a plain IP router, and gives the MAC address at which it receives.
fn route_ip(router: &Node, mtu: usize) -> Result<Mac> {
    router
        .namespace
        .run(|| fs::write("/proc/sys/net/ipv4/ip_forward", "1"))?
        .context("cannot switch IP forwarding on")?;
    let mut netlink = router.netlink()?;
    let (west, east) =
        (netlink.existing_link(&interface_towards("source"))?, netlink.existing_link(&interface_towards("sink"))?);
    for (link, host, beyond) in [(&west, SOURCE, SENDERS), (&east, SINK, RECEIVERS)] {
        let own = IpNet::new(IpAddr::V4(Ipv4Addr::from_bits(host.to_bits() - 1)), 24)?;
        netlink.add_address(link.index, own)?;
        netlink.add_route(link.index, own.trunc(), mtu, Existing::Fail)?;
        netlink.set_route_via(beyond, &[KernelHop { interface: link.index, gateway: Some(host.into()) }])?;
    }
    // Not the sink's MAC address, so the sink counts these frames and drops them at once, as it does ICING's.
    netlink.add_neighbor(east.index, SINK, Mac::local([0, 0, 0, 0, 0, 1]))?;
    Ok(west.mac)
}
