//! The nodes of the ICING demonstration, and the bad packets that they send.

use anyhow::{Context, Result};
use serde::Serialize;
use waybill_admin::status::Status;
use waybill_config::lab::NodeId;
use waybill_config::lab::files::RealmKeys;
use waybill_icing::forger::Forger;
use waybill_icing::sender::KeyedHop;
use waybill_linux::clock;
use waybill_wire::icing::Layout;
use waybill_wire::path::Vnode;
use waybill_wire::time::Expiry;

use super::await_drop;

pub const NODES: [&str; 4] = ["alice", "isp", "firewall", "bob"];
pub const ALICE: NodeId = 0;
pub const ISP: NodeId = 1;
pub const FIREWALL: NodeId = 2;
pub const BOB: NodeId = 3;
pub const LINKS: [[NodeId; 2]; 4] = [[ALICE, ISP], [ISP, FIREWALL], [FIREWALL, BOB], [ISP, BOB]];

/// A network of these nodes and links.
pub trait DemoNetwork {
    fn realms(&self) -> &[RealmKeys];

    fn statuses(&self) -> Result<Vec<Status>>;

    /// Sends an ICING packet from the first node to the second.
    fn inject(&self, link: [NodeId; 2], packet: &[u8]) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cheat {
    NoConsent,
    Shortcut,
    Unstamped,
    Altered,
    Replayed,
}

impl Cheat {
    pub const ALL: [Self; 5] = [Self::NoConsent, Self::Shortcut, Self::Unstamped, Self::Altered, Self::Replayed];

    /// The link on which the packet is sent.
    const fn link(self) -> [NodeId; 2] {
        match self {
            Self::NoConsent => [ALICE, ISP],
            Self::Shortcut => [ISP, BOB],
            Self::Unstamped => [FIREWALL, BOB],
            Self::Altered | Self::Replayed => [ISP, FIREWALL],
        }
    }

    /// Sends the bad packet, and waits for some router to count a drop.
    pub fn attempt(self, network: &dyn DemoNetwork) -> Result<CheatResult> {
        let (packet, before) = (self.forge(network.realms())?, network.statuses()?);
        // A copy is only a replay after the original, so that goes first.
        for _ in 0..if self == Self::Replayed { 2 } else { 1 } {
            network.inject(self.link(), &packet)?;
        }
        let (node, reason) = await_drop(|| network.statuses(), &before)?;
        Ok(CheatResult { cheat: self, dropped_at: NODES[node], reason })
    }

    /// A packet on the path through the firewall, with the stamps that the cheat's author can make.
    fn forge(self, realms: &[RealmKeys]) -> Result<Vec<u8>> {
        // Each cheat has its own vnode at hop 0, and so its own path ID.
        let mut hops = hops(realms);
        hops[ALICE] = realms[ALICE].hop(Vnode(1 + self as u32));
        if self == Self::NoConsent {
            hops[ISP].key = RealmKeys::generate().hop(Vnode(0)).key;
        }
        let stamped_by = if self == Self::NoConsent { ALICE } else { ISP };
        let mut packet = forger(&hops, &realms[..=stamped_by]).full(b"pay bob 10");
        let mut layout = Layout::parse(&packet).ok().context("not a packet")?;
        match self {
            Self::Shortcut | Self::Unstamped => layout.raise_index(&mut packet),
            Self::Altered => packet[layout.packet_len() - 2] = b'9',
            Self::NoConsent | Self::Replayed => {}
        }
        Ok(packet)
    }
}

#[derive(Serialize)]
pub struct CheatResult {
    pub cheat: Cheat,
    pub dropped_at: &'static str,
    pub reason: String,
}

pub(super) fn hops(realms: &[RealmKeys]) -> Vec<KeyedHop> {
    realms.iter().map(|realm| realm.hop(Vnode(0))).collect()
}

pub(super) fn forger(hops: &[KeyedHop], stampers: &[RealmKeys]) -> Forger {
    let (now, secrets) = (clock::now(), stampers.iter().map(|realm| &realm.secret).collect::<Vec<_>>());
    Forger::new(hops, &secrets, Expiry(now.seconds() + 600), now)
}
