//! A policer's counters and status reports.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use waybill_wire::police::Filter;
use waybill_wire::time::UnixTime;

use super::{Direction, GuestPolicer};
use crate::flows::{FlowEntry, FlowFlag};
use crate::guest_usage::GuestUsage;
use crate::peers::Peer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    /// Bytes of data packets, including their IP headers.
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// Incoming flows, by the policy's action.
    pub allowed_flows: u64,
    pub limited_flows: u64,
    pub blocked_flows: u64,
    /// Control messages by kind: source, action and query.
    #[serde(skip)]
    pub messages_sent: [u64; 3],
    #[serde(skip)]
    pub messages_received: [u64; 3],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    #[serde(flatten)]
    pub counts: Counts,
    pub flows: usize,
    pub peers: usize,
    pub filters_obeyed: usize,
    pub filters_ordered: usize,
    pub waiting: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowReport {
    pub protocol: u8,
    pub address: IpAddr,
    pub port: u16,
    pub peer: IpAddr,
    pub peer_port: u16,
    pub peer_group: Option<String>,
    pub locally_initiated: bool,
    /// What the policy says of its packets towards the guest. `None` while the peer's group is unknown.
    pub action: Option<String>,
    pub line: Option<usize>,
    pub idle_seconds: u16,
}

/// The blocks and limits between the guest and one other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerReport {
    pub peer: IpAddr,
    pub obeyed: Vec<FilterReport>,
    pub ordered: Vec<FilterReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FilterReport {
    /// In bits a second. With none, it blocks.
    pub rate: Option<u64>,
    /// The whole filter, as text.
    pub text: String,
}

impl GuestPolicer {
    pub fn summary(&self) -> Summary {
        let sum = |count: fn(&Peer) -> usize| self.peers.iter().map(|(_, peer)| count(peer)).sum();
        Summary {
            counts: self.counts,
            flows: self.flows.list.len(),
            peers: self.peers.count(),
            filters_obeyed: sum(|peer| peer.filters.list.len()),
            filters_ordered: sum(|peer| peer.requested.count()),
            waiting: self.held.len() + self.queued,
        }
    }

    pub fn account(&self) -> GuestUsage {
        GuestUsage { counters: Arc::clone(&self.statistics.own), claims: self.claims.clone() }
    }

    /// Reports at most `most` flows, and `most` peers.
    pub fn details(&self, most: usize, now: UnixTime) -> (Vec<FlowReport>, Vec<PeerReport>) {
        let flow = |flow: &FlowEntry| {
            let (key, group, locally_initiated) =
                (flow.key, self.peers[flow.peer].group.as_ref(), flow.has(FlowFlag::LocallyInitiated));
            let decide = |group| {
                let point = key.point(Direction::In, locally_initiated);
                self.decide(key.pair(), group, point, flow.has(FlowFlag::Admitted), now)
            };
            let (decision, [_, peer_port, port, _]) = (group.map(decide), key.point(Direction::In, false));
            FlowReport {
                protocol: key.protocol(),
                address: self.config.addresses[usize::from(key.address_index())],
                port,
                peer: key.remote(),
                peer_port,
                peer_group: group.filter(|name| !name.is_empty()).map(ToString::to_string),
                locally_initiated,
                action: decision.map(|decision| decision.action.name().into()),
                line: decision.and_then(|decision| decision.entry).map(|entry| self.config.classifier.line(entry)),
                idle_seconds: self.second().wrapping_sub(flow.seen),
            }
        };
        let report = |it: &Filter| FilterReport { rate: it.limit.map(|(_, rate)| rate.0), text: it.to_string() };
        let reports = |filters: &[Filter]| filters.iter().map(report).collect::<Vec<_>>();
        let peer = |(_, peer): (_, &Peer)| {
            let (obeyed, ordered) = (reports(&peer.filters.list), reports(&peer.requested.filters()));
            (obeyed.len() + ordered.len() > 0).then_some(PeerReport { peer: peer.pair?.remote, obeyed, ordered })
        };
        (
            self.flows.list.iter().rev().take(most).map(flow).collect(),
            self.peers.iter().filter_map(peer).take(most).collect(),
        )
    }
}
