//! The ICING scenes: honest TCP, and then cheats.

use std::io::{IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::{PATIENCE, SETTINGS, await_drop};
use crate::base::time::Expiry;
use crate::config::lab::{LinkSpec, NodeId, Topology};
use crate::config::router::DEFAULT_MTU;
use crate::crypto::Kernels;
use crate::crypto::prf::ExpandedKey;
use crate::icing::keys::ProvenanceKeys;
use crate::icing::sender::{Sealer, Sender, Unsealed};
use crate::io::clock;
use crate::io::packet_socket::PacketSocket;
use crate::lab::files::{RealmKeys, interface_towards};
use crate::lab::network::Lab;
use crate::wire::ethernet::{self, Mac};
use crate::wire::icing::{Form, Layout, PayloadType};
use crate::wire::path::Vnode;

pub const NODES: [&str; 4] = ["alice", "isp", "firewall", "bob"];
pub const ALICE: NodeId = 0;
pub const ISP: NodeId = 1;
pub const FIREWALL: NodeId = 2;
pub const BOB: NodeId = 3;
const TRANSFER_LEN: usize = 4 << 20;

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
    pub const fn link(self) -> [NodeId; 2] {
        match self {
            Self::NoConsent => [ALICE, ISP],
            Self::Shortcut => [ISP, BOB],
            Self::Unstamped => [FIREWALL, BOB],
            Self::Altered | Self::Replayed => [ISP, FIREWALL],
        }
    }
}

#[derive(Serialize)]
pub struct Transfer {
    pub bytes: usize,
    /// What each router of the path forwarded or delivered meanwhile, in both directions.
    pub packets: Vec<u64>,
    pub shortcut_packets: u64,
}

#[derive(Serialize)]
pub struct Outcome {
    pub cheat: Cheat,
    pub dropped_at: &'static str,
    pub reason: String,
}

pub struct Demo {
    pub lab: Lab,
}

impl Demo {
    pub fn build() -> Result<Self> {
        let links = [[ALICE, ISP], [ISP, FIREWALL], [FIREWALL, BOB], [ISP, BOB]]
            .map(|ends| LinkSpec { ends, mtu: DEFAULT_MTU });
        let topology = Topology {
            nodes: NODES.map(String::from).into(),
            links: links.into(),
            pinned: vec![vec![ALICE, ISP, FIREWALL, BOB]],
            ..Topology::default()
        };
        Ok(Self { lab: Lab::build(&topology, SETTINGS)? })
    }

    /// Sends bytes from alice to bob through ordinary sockets, and compares what arrives.
    pub fn transfer(&self) -> Result<Transfer> {
        let (alice, bob) = (&self.lab.nodes[ALICE], &self.lab.nodes[BOB]);
        let address = bob.address(false)?;
        let listener = bob.namespace.run(|| TcpListener::bind((address, 0)))??;
        let target = listener.local_addr()?;
        let mut client =
            alice.namespace.run(|| TcpStream::connect_timeout(&target, PATIENCE))?.context("alice cannot reach bob")?;
        let (mut server, _) = listener.accept()?;
        client.set_write_timeout(Some(PATIENCE))?;
        server.set_read_timeout(Some(PATIENCE))?;
        let (mut sent, mut arrived) = (vec![0; TRANSFER_LEN], vec![0; TRANSFER_LEN]);
        fastrand::fill(&mut sent);
        std::thread::scope(|scope| {
            scope.spawn(|| client.write_all(&sent));
            server.read_exact(&mut arrived)
        })?;
        ensure!(sent == arrived, "bob received other bytes than alice sent");

        let statuses = self.lab.statuses()?;
        let shortcut = statuses[BOB].ports.iter().find(|port| port.name == interface_towards(NODES[ISP]));
        let shortcut_packets = shortcut.map(|port| port.received + port.sent).context("bob has no shortcut")?;
        Ok(Transfer {
            bytes: arrived.len(),
            packets: statuses.iter().map(|status| status.forwarded + status.delivered).collect(),
            shortcut_packets,
        })
    }

    /// Sends the bad packet, and waits for some router to count a drop.
    pub fn attempt(&self, cheat: Cheat) -> Result<Outcome> {
        let packet = self.forge(cheat)?;
        let before = self.lab.statuses()?;
        // A copy is only a replay after the original, so that goes first.
        for _ in 0..if cheat == Cheat::Replayed { 2 } else { 1 } {
            self.inject(cheat.link(), &packet)?;
        }
        let (node, reason) = await_drop(&self.lab, &before)?;
        Ok(Outcome { cheat, dropped_at: NODES[node], reason })
    }

    /// A packet on the path through the firewall, with the stamps that the cheat's author can make.
    fn forge(&self, cheat: Cheat) -> Result<Vec<u8>> {
        let realms = &self.lab.realms;
        // A vnode of its own at hop 0 keeps this sender's path apart from the gateway's.
        let mut hops: Vec<_> = realms.iter().map(|realm| realm.hop(Vnode(0))).collect();
        hops[ALICE] = realms[ALICE].hop(Vnode(1 + cheat as u32));
        if cheat == Cheat::NoConsent {
            hops[ISP].key = RealmKeys::generate().vnode_key(Vnode(0));
        }
        let keys = |realm: &RealmKeys| -> Option<ProvenanceKeys> {
            hops.iter()
                .map(|hop| Some(Rc::new(ExpandedKey::new(&realm.secret.provenance_key(hop.realm).ok()?))))
                .collect()
        };
        let stamped_by = if cheat == Cheat::NoConsent { ALICE } else { ISP };
        let stamps =
            realms[..=stamped_by].iter().map(keys).collect::<Option<_>>().context("a realm ID is not on the curve")?;
        let now = clock::now();
        let mut sender = Sender::mint(&hops, |_| Expiry(now.seconds() + 600), stamps, now.0);

        let mut packet = [&vec![0; sender.header_len(Form::Full)][..], b"pay bob 10"].concat();
        let layout = sender.write_header(Form::Full, PayloadType::NOTHING, &mut packet);
        Sealer::new(Kernels::fastest()).seal(&mut [Unsealed { sender: &sender, layout, packet: &mut packet }]);
        match cheat {
            Cheat::Shortcut | Cheat::Unstamped => {
                Layout::parse(&packet).ok().context("not a packet")?.raise_index(&mut packet)
            }
            Cheat::Altered => packet[layout.packet_len() - 2] = b'9',
            Cheat::NoConsent | Cheat::Replayed => {}
        }
        Ok(packet)
    }

    fn inject(&self, [from, to]: [NodeId; 2], packet: &[u8]) -> Result<()> {
        let node = &self.lab.nodes[from];
        let link = node.netlink()?.existing_link(&interface_towards(NODES[to]))?;
        let socket = node.namespace.run(|| PacketSocket::sender(link.index))??;
        socket.send(&[[
            IoSlice::new(&ethernet::header(Mac::BROADCAST, link.mac, ethernet::ICING)),
            IoSlice::new(packet),
        ]])?;
        Ok(())
    }
}
