//! The ICING demonstration's network as a lab, and honest TCP across it.

use std::io::{IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use waybill_admin::status::Status;
use waybill_config::lab::files::{RealmKeys, interface_towards};
use waybill_config::lab::{LinkSpec, NodeId, Topology};
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::packet_socket::PacketSocket;
use waybill_wire::ethernet::{self, Mac};

use super::cheats::{ALICE, BOB, DemoNetwork, FIREWALL, ISP, LINKS, NODES};
use super::{SETTINGS, TIMEOUT};
use crate::network::Lab;

const TRANSFER_LEN: usize = 4 << 20;

#[derive(Serialize)]
pub struct Transfer {
    pub bytes: usize,
    /// What each router of the path forwarded or delivered meanwhile, in both directions.
    pub packets: Vec<u64>,
    pub shortcut_packets: u64,
}

impl Transfer {
    pub(super) fn count(bytes: usize, statuses: &[Status]) -> Result<Self> {
        let shortcut = statuses[BOB].ports.iter().find(|port| port.name == interface_towards(NODES[ISP]));
        let shortcut_packets = shortcut.map(|port| port.received + port.sent).context("bob has no shortcut")?;
        let packets = statuses.iter().map(|status| status.forwarded + status.delivered).collect();
        Ok(Self { bytes, packets, shortcut_packets })
    }
}

pub struct Demo {
    pub lab: Lab,
}

impl Demo {
    pub fn build() -> Result<Self> {
        let links = LINKS.map(|ends| LinkSpec { ends, mtu: DEFAULT_MTU });
        let topology = Topology {
            nodes: NODES.map(String::from).into(),
            links: links.into(),
            pinned: vec![vec![ALICE, ISP, FIREWALL, BOB]],
            readers: vec![FIREWALL],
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
            alice.namespace.run(|| TcpStream::connect_timeout(&target, TIMEOUT))?.context("alice cannot reach bob")?;
        let (mut server, _) = listener.accept()?;
        client.set_write_timeout(Some(TIMEOUT))?;
        server.set_read_timeout(Some(TIMEOUT))?;
        let (mut sent, mut arrived) = (vec![0; TRANSFER_LEN], vec![0; TRANSFER_LEN]);
        fastrand::fill(&mut sent);
        std::thread::scope(|scope| {
            scope.spawn(|| client.write_all(&sent));
            server.read_exact(&mut arrived)
        })?;
        ensure!(sent == arrived, "bob received other bytes than alice sent");

        Transfer::count(arrived.len(), &self.statuses()?)
    }
}

impl DemoNetwork for Demo {
    fn realms(&self) -> &[RealmKeys] {
        &self.lab.realms
    }

    fn statuses(&self) -> Result<Vec<Status>> {
        self.lab.statuses()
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
