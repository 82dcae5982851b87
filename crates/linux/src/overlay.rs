//! The back end of UDP ports.

use std::io;

use anyhow::anyhow;
use tracing::info;

use crate::backend::{Absent, Attachment, Backend, MTU_RANGE, Medium, OpenRequest, Opened, Overlay};
use crate::netlink::Link;
use crate::udp::HostPort;

pub const BACKEND: Backend = Backend { name: "udp", attachment: Attachment::Address, xdp: None, open: open_port };

fn open_port(port: &mut OpenRequest<'_>) -> anyhow::Result<Opened> {
    let label = port.label();
    let Medium::Overlay(Overlay { listen, peer: configured }) = port.medium else {
        return Err(anyhow!("{label}: a UDP port needs an address"));
    };
    let (ends, peer) = port.sockets.open(listen.as_ref(), port.id, port.neighbor, port.workers).map_err(|error| {
        let problem = format!("{label}: cannot listen there: {error}; give `listen` an address of this host");
        if error.kind() == io::ErrorKind::AddrNotAvailable || error.raw_os_error() == Some(libc::EAFNOSUPPORT) {
            Absent(problem).into()
        } else {
            anyhow!("{problem}, and a free port")
        }
    })?;
    peer.set_configured(configured.iter().filter_map(HostPort::literal).collect());
    let state = if configured.is_some() { "calling its neighbour" } else { "waiting to hear from its neighbour" };
    info!(port = port.name, "{label}: {state}");
    let link =
        Link { name: "UDP".into(), mtu: *MTU_RANGE.end(), is_enabled: true, has_carrier: true, ..Link::default() };
    Ok(Opened::new(ends, BACKEND.name, link))
}
