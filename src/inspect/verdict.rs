//! Runs a capture's packets through a router's real pipeline, one at a time, and tells what became of each.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use serde::Serialize;
use waybill_admin::spool::{CaptureFilter, Spool, SpooledFrame};
use waybill_config::gateway::GatewayConfig;
use waybill_config::rbf::Sources;
use waybill_config::router::RouterConfig;
use waybill_dataplane::offline::OfflineWorker;
use waybill_linux::capture::Record;
use waybill_settings::values::LOCAL_PORT;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::path::RealmId;
use waybill_wire::port::{Direction, PortId};

use super::dissection::{Dissection, IcingPacket, Layer};

#[derive(Serialize)]
#[serde(tag = "fate", rename_all = "snake_case")]
pub enum Verdict {
    /// `port` is `None` if the packet follows the kernel's routes.
    Forwarded {
        port: Option<String>,
    },
    Delivered,
    Dropped {
        reason: String,
        meaning: &'static str,
    },
    /// This router sent it.
    Sent,
    /// Nothing shows which port it came in by.
    Unplaced,
}

pub struct Evaluator {
    router: OfflineWorker,
    spool: Arc<Spool>,
    entries: Vec<u8>,
    /// The ingress port that the user named.
    port: Option<PortId>,
    /// The router takes its RBF routes from the kernel, so they are unknown here.
    lacks_routes: bool,
}

/// What this router calls the realms that it knows.
pub fn realm_names(config: &RouterConfig) -> Vec<(RealmId, String)> {
    let own = config.realm.identities.iter().map(|secret| (secret.id(), "self".into()));
    let paths = config.gateway.iter().flat_map(|gateway| &gateway.paths);
    let hops = paths.flat_map(|path| path.keyed.hops[1..].iter().map(|hop| hop.realm).zip(path.names.iter().cloned()));
    let neighbors = config.ports.iter().flat_map(|port| port.neighbor.iter().map(|id| (*id, port.name.clone())));
    let mut names: Vec<_> = own.chain(hops).chain(neighbors).collect();
    names.sort_by_key(|(realm, _)| *realm);
    names.dedup_by_key(|(realm, _)| *realm);
    names
}

impl Evaluator {
    pub fn new(mut config: RouterConfig, port: Option<PortId>, longest_packet: usize) -> io::Result<Self> {
        let lacks_routes = config.rbf.as_ref().is_some_and(|rbf| rbf.routes.is_empty());
        for rules in config.rbf.iter_mut().flat_map(|rbf| &mut rbf.ports).filter(|_| lacks_routes) {
            if matches!(rules.sources, Sources::Routed) {
                rules.sources = Sources::Any;
            }
        }
        // A capture cannot answer a handshake, and sealing does not change where the host's packets go.
        config.gateway.iter_mut().for_each(GatewayConfig::stop_sealing);
        let (mut router, spool) =
            (OfflineWorker::for_captures(config, longest_packet)?, Arc::new(Spool::new(CaptureFilter::default())));
        router.capture(&spool);
        Ok(Self { router, spool, entries: Vec::new(), port, lacks_routes })
    }

    pub fn evaluate(&mut self, record: &Record<'_>, dissection: &Dissection<'_>) -> io::Result<Verdict> {
        let realm = &self.router.config().realm;
        let ends = dissection.icing_packet.as_ref().and_then(|icing_packet| icing_packet.ends);
        let is_from_here = ends.is_some_and(|ends| ends.map(|end| realm.identity(end).is_some()) == [true, false]);
        if record.notes.direction.map_or(is_from_here, |direction| direction == Direction::Out) {
            return Ok(Verdict::Sent);
        }
        let Some(port) = self.ingress(record, dissection) else { return Ok(Verdict::Unplaced) };
        let is_overlay = self.router.config().port(port).is_some_and(|port| port.interface().is_none());
        let frame = match dissection.icing_packet {
            Some(IcingPacket { packet, .. }) if is_overlay && matches!(dissection.layers[0], Layer::Ip { .. }) => {
                Some((ethernet::header(Mac::BROADCAST, Mac::default(), ethernet::ICING), packet))
            }
            _ => record.as_ethernet(),
        };
        self.router.feed_frame(port, frame)?;
        self.router.run_until_idle(record.time);
        let ports: Vec<_> = self.router.config().port_names().map(|(id, _)| id).collect();
        for port in ports {
            let Ok(()) = self.router.drain(port, |_| Ok::<_, Infallible>(()));
        }
        Ok(self.outcome(dissection.icing_packet.is_none()))
    }

    fn ingress(&self, record: &Record<'_>, Dissection { layers, icing_packet }: &Dissection<'_>) -> Option<PortId> {
        let config = self.router.config();
        let named = |name: &str| {
            let by_interface = || config.ports.iter().find(|port| port.interface() == Some(name)).map(|port| port.id);
            config.port_names().find(|(_, known)| *known == name).map(|(id, _)| id).or_else(by_interface)
        };
        let by_path = || config.realm.ports_to(icing_packet.as_ref()?.ends?[0]).first();
        // An ICING packet that matches no port fails in the same way on every port, but a hello does not.
        let any_port_will_do = config.ports.len() == 1
            || icing_packet.is_some() && !layers.iter().any(|layer| matches!(layer, Layer::Hello { .. }));
        let any = || config.ports.first().filter(|_| any_port_will_do).map(|port| port.id);
        self.port.or_else(|| named(record.notes.interface?)).or_else(by_path).or_else(any)
    }

    fn outcome(&mut self, is_plain_ip: bool) -> Verdict {
        self.spool.take(&mut self.entries);
        let mut rest = &self.entries[..];
        let mut seen = std::iter::from_fn(|| SpooledFrame::read(&mut rest))
            .filter_map(|entry| if let SpooledFrame::Seen(captured) = entry { Some(captured) } else { None });
        // Skip any drops of older, timed-out segments that come before this packet's own entry.
        let dropped = seen.find(|it| it.dropped != Some(DropReason::LostSegment.name())).and_then(|it| it.dropped);
        let egress = seen.filter(|it| it.direction == Direction::Out && !is_own_error(it.frame)).last();
        match (dropped, egress) {
            (Some(reason), _) if reason == DropReason::NoRoute.name() && is_plain_ip && self.lacks_routes => {
                Verdict::Forwarded { port: None }
            }
            (Some(reason), _) => Verdict::Dropped { reason: reason.into(), meaning: DropReason::explain(reason) },
            (None, Some(sent)) if sent.port != LOCAL_PORT => Verdict::Forwarded { port: Some(sent.port.into()) },
            (None, _) => Verdict::Delivered,
        }
    }
}

/// Whether the frame is an ICING error that the router generated itself, rather than forwarded.
fn is_own_error(frame: &[u8]) -> bool {
    let layout = frame.get(ethernet::HEADER_LEN..).and_then(|packet| waybill_wire::icing::Layout::parse(packet).ok());
    layout.is_some_and(|layout| layout.error_hop() == Some(layout.index() + 1))
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Forwarded { port: Some(port) } => write!(out, "passes, and leaves by {port}"),
            Self::Forwarded { port: None } => out.write_str("passes, and goes on by the kernel's routes"),
            Self::Delivered => out.write_str("passes, and ends here"),
            Self::Dropped { reason, meaning } => write!(out, "fails as {reason}: {meaning}"),
            Self::Sent => out.write_str("this router sent it"),
            Self::Unplaced => out.write_str("not judged: name the port that it came in by, with --port"),
        }
    }
}
