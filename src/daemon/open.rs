//! Opens a port on its back end, and keeps its RBF packets from the kernel.

use std::io;

use anyhow::{Result, anyhow};
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_dataplane::router::Router;
use waybill_linux::backend::{OpenRequest, Opened, existing_link, privileges_mend};
use waybill_linux::netlink::Netlink;
use waybill_linux::port_filter::PortFilter;
use waybill_linux::udp::Sockets;

use super::memory::Memory;

pub fn port(
    port: &PortConfig,
    router: &Router,
    memory: &mut Memory,
    netlink: &mut Netlink,
    sockets: &mut Sockets,
) -> Result<Opened> {
    (port.backend.open)(&mut OpenRequest {
        id: port.id,
        name: &port.name,
        neighbor: &port.neighbor,
        sockets,
        medium: &port.medium,
        mtu: port.mtu,
        patterns: router.config.patterns(port.id),
        workers: router.config.pipeline.workers,
        frame_mtu: router.arena.mtu(),
        netlink,
        reserve: &mut |mtu, count| memory.reserve(&router.config, mtu, count),
    })
}

pub fn filter(port: &PortConfig, config: &RouterConfig, netlink: &mut Netlink) -> Result<Option<PortFilter>> {
    let Some(interface) = config.filtered_interface(port) else {
        return Ok(None);
    };
    existing_link(&port.name, interface, netlink)?;
    PortFilter::install(interface, config.patterns(port.id)).map(Some).map_err(|error| {
        let mend = match error.kind() {
            io::ErrorKind::PermissionDenied => format!("if no other daemon has this interface, {}", privileges_mend()),
            _ => "this needs Linux 5.12 with nftables (`sudo modprobe nf_tables`)".into(),
        };
        anyhow!("port {:?}: cannot keep RBF packets from the kernel: {error}; {mend}", port.name)
    })
}
