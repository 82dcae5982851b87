//! Interfaces, addresses and routes, over rtnetlink.
//!
//! Calls block, because the lab makes them from threads that have entered a namespace. A socket
//! stays with the namespace in which it was opened.

mod policy;
mod route_changes;
mod routing;
mod tables;
mod traffic_control;
mod watch;

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};

use ipnet::IpNet;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet, AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InetDevConf, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use waybill_wire::ethernet::Mac;

pub use self::policy::{PolicyRule, Selector};
pub use self::route_changes::{Placement, RouteChange, RouteChanges};
pub use self::routing::{Existing, RouteKey, Table};
pub use self::tables::{KernelAddress, KernelHop, KernelRoute, RouteKind, RouteOrigin};
pub use self::traffic_control::{Hook, Netem};
pub use self::watch::{LinkWatch, Notice, RoutingWatch, Subscription, TableWatch};
use super::namespace::NetNamespace;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InterfaceIndex(pub u32);

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: InterfaceIndex,
    pub name: String,
    pub is_ethernet: bool,
    /// It is one end of a veth pair, or a TAP or TUN device.
    pub is_virtual_wire: bool,
    /// The kernel's name for its kind, such as `veth` or `bond`. A network card has none.
    pub kind: Option<String>,
    /// The interface of this namespace that it is made on, as a VLAN or a macvlan is.
    pub lower: Option<InterfaceIndex>,
    /// It is part of a bridge or a bond.
    pub has_controller: bool,
    /// It is administratively up.
    pub is_enabled: bool,
    pub has_carrier: bool,
    pub mtu: usize,
    pub mac: Mac,
    pub xdp_program: Option<u32>,
    pub received_packets: u64,
    /// The kernel's `tx_dropped` counter.
    pub unsent_packets: u64,
    /// Frames that arrived, and that the card or the kernel dropped.
    pub unreceived_packets: u64,
}

impl From<LinkMessage> for Link {
    fn from(LinkMessage { header, attributes, .. }: LinkMessage) -> Self {
        let mut link = Self {
            index: InterfaceIndex(header.index),
            is_ethernet: matches!(header.link_layer_type, LinkLayerType::Ether | LinkLayerType::Loopback),
            is_enabled: header.flags.contains(LinkFlags::Up),
            has_carrier: header.flags.contains(LinkFlags::LowerUp),
            ..Self::default()
        };
        let has_foreign_lower = attributes.iter().any(|it| matches!(it, LinkAttribute::LinkNetNsId(_)));
        for attribute in attributes {
            match attribute {
                LinkAttribute::Link(index) if !has_foreign_lower => link.lower = Some(InterfaceIndex(index)),
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu as usize,
                LinkAttribute::Address(bytes) => link.mac = Mac(bytes.try_into().unwrap_or_default()),
                LinkAttribute::Controller(_) => link.has_controller = true,
                LinkAttribute::LinkInfo(info) => {
                    link.is_virtual_wire =
                        info.iter().any(|it| matches!(it, LinkInfo::Kind(InfoKind::Veth | InfoKind::Tun)));
                    link.kind = info
                        .iter()
                        .find_map(|it| if let LinkInfo::Kind(kind) = it { Some(kind.to_string()) } else { None });
                }
                LinkAttribute::Stats64(stats) => {
                    (link.received_packets, link.unsent_packets) = (stats.rx_packets, stats.tx_dropped);
                    // igb counts its missed frames among its FIFO errors too.
                    let overrun = stats.rx_missed_errors.max(stats.rx_fifo_errors) + stats.rx_over_errors;
                    link.unreceived_packets = overrun + stats.rx_dropped;
                }
                LinkAttribute::Xdp(xdp) => {
                    link.xdp_program =
                        xdp.iter().find_map(|item| if let LinkXdp::ProgId(id) = item { Some(*id) } else { None });
                }
                _ => {}
            }
        }
        link
    }
}

/// A veth pair with one end here and one in another namespace.
pub struct Veth<'a> {
    pub name: &'a str,
    pub peer_name: &'a str,
    pub peer_namespace: &'a NetNamespace,
    pub mtu: usize,
    pub queues: usize,
}

pub struct Netlink(Socket);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self(socket))
    }

    fn send(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.0.send(&bytes, 0).map(drop)
    }

    /// Sends a request that has one answer: a message, an acknowledgement or an error.
    fn exchange(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<Option<RouteNetlinkMessage>> {
        self.send(request, flags)?;
        let (answer, _) = self.0.recv_from_full()?;
        match NetlinkMessage::deserialize(&answer).map_err(io::Error::other)?.payload {
            NetlinkPayload::InnerMessage(message) => Ok(Some(message)),
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
            _ => Ok(None),
        }
    }

    /// Asks for a whole table. An entry of a kind that cannot be parsed is left out.
    fn dump(&mut self, request: RouteNetlinkMessage, mut visit: impl FnMut(RouteNetlinkMessage)) -> io::Result<()> {
        // The kernel fills as much as the reader offers, up to 32 kB.
        let mut answers = Vec::with_capacity(1 << 16);
        self.send(request, NLM_F_DUMP)?;
        loop {
            answers.clear();
            self.0.recv(&mut answers, 0)?;
            let mut rest = &answers[..];
            while let Some(len) = rest.first_chunk().map(|len| u32::from_ne_bytes(*len) as usize).filter(|len| *len > 0)
            {
                match NetlinkMessage::deserialize(rest).map(|message| message.payload) {
                    Ok(NetlinkPayload::InnerMessage(message)) => visit(message),
                    Ok(NetlinkPayload::Done(_)) => return Ok(()),
                    Ok(NetlinkPayload::Error(error)) => return Err(error.to_io()),
                    _ => {}
                }
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    fn request_with_ack(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | flags).map(drop)
    }

    pub fn link(&mut self, name: &str) -> io::Result<Option<Link>> {
        match self.exchange(RouteNetlinkMessage::GetLink(link_message(vec![LinkAttribute::IfName(name.into())])), 0) {
            Ok(Some(RouteNetlinkMessage::NewLink(message))) => Ok(Some(message.into())),
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(None),
        }
    }

    pub fn links(&mut self) -> io::Result<Vec<Link>> {
        let mut links = Vec::new();
        self.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()), |message| {
            if let RouteNetlinkMessage::NewLink(message) = message {
                links.push(message.into());
            }
        })?;
        Ok(links)
    }

    pub fn existing_link(&mut self, name: &str) -> io::Result<Link> {
        self.link(name)?.ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, format!("there is no interface {name}")))
    }

    pub fn add_veth(&mut self, veth: &Veth<'_>) -> io::Result<()> {
        let end = |name: &str, last| {
            let (mtu, queues) = (veth.mtu as u32, veth.queues as u32);
            let name = LinkAttribute::IfName(name.into());
            link_message(vec![
                name,
                LinkAttribute::Mtu(mtu),
                LinkAttribute::NumRxQueues(queues),
                LinkAttribute::NumTxQueues(queues),
                last,
            ])
        };
        let peer = end(veth.peer_name, LinkAttribute::NetNsFd(veth.peer_namespace.as_fd().as_raw_fd()));
        let info = vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer)))];
        self.request_with_ack(
            RouteNetlinkMessage::NewLink(end(veth.name, LinkAttribute::LinkInfo(info))),
            NLM_F_CREATE | NLM_F_EXCL,
        )
    }

    pub fn remove_link(&mut self, index: InterfaceIndex) -> io::Result<()> {
        let mut message = link_message(Vec::new());
        message.header.index = index.0;
        self.request_with_ack(RouteNetlinkMessage::DelLink(message), 0)
    }

    fn set_link(&mut self, index: InterfaceIndex, flags: LinkFlags, attributes: Vec<LinkAttribute>) -> io::Result<()> {
        let mut message = link_message(attributes);
        (message.header.index, message.header.flags, message.header.change_mask) = (index.0, flags, flags);
        self.request_with_ack(RouteNetlinkMessage::SetLink(message), 0)
    }

    pub fn bring_up(&mut self, index: InterfaceIndex) -> io::Result<()> {
        self.set_link(index, LinkFlags::Up, Vec::new())
    }

    pub fn take_down(&mut self, index: InterfaceIndex) -> io::Result<()> {
        let mut message = link_message(Vec::new());
        (message.header.index, message.header.change_mask) = (index.0, LinkFlags::Up);
        self.request_with_ack(RouteNetlinkMessage::SetLink(message), 0)
    }

    /// Brings it up without an IPv6 link-local address, so that the kernel sends no packets of its own on it.
    pub fn bring_up_quietly(&mut self, index: InterfaceIndex) -> io::Result<()> {
        let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        // This fails only where the interface has no IPv6, which is harmless.
        let _ = self.set_link(index, LinkFlags::empty(), vec![LinkAttribute::AfSpecUnspec(vec![no_address])]);
        self.bring_up(index)
    }

    pub fn turn_off_arp(&mut self, index: InterfaceIndex) -> io::Result<()> {
        self.set_link(index, LinkFlags::Noarp, Vec::new())
    }

    pub fn set_mtu(&mut self, index: InterfaceIndex, mtu: usize) -> io::Result<()> {
        self.set_link(index, LinkFlags::empty(), vec![LinkAttribute::Mtu(mtu as u32)])
    }

    pub fn set_queue_len(&mut self, index: InterfaceIndex, packets: u32) -> io::Result<()> {
        self.set_link(index, LinkFlags::empty(), vec![LinkAttribute::TxQueueLen(packets)])
    }

    /// For packets that come in by this interface alone. Unlike the sysctl, it works where `/proc/sys` is read-only.
    pub fn forward_ipv4(&mut self, index: InterfaceIndex) -> io::Result<()> {
        let mut settings = InetDevConf::default();
        settings.forwarding = 1;
        let request = AfSpecUnspec::Inet(vec![AfSpecInet::DevConfRequest(settings)]);
        self.set_link(index, LinkFlags::empty(), vec![LinkAttribute::AfSpecUnspec(vec![request])])
    }

    pub fn set_group(&mut self, index: InterfaceIndex, group: u32) -> io::Result<()> {
        self.set_link(index, LinkFlags::empty(), vec![LinkAttribute::Group(group)])
    }

    /// Adds an address, without duplicate address detection and without a prefix route.
    pub fn add_address(&mut self, index: InterfaceIndex, address: IpNet) -> io::Result<()> {
        self.request_with_ack(
            RouteNetlinkMessage::NewAddress(address_message(index, address)),
            NLM_F_CREATE | NLM_F_REPLACE,
        )
    }

    pub fn remove_address(&mut self, index: InterfaceIndex, address: IpNet) -> io::Result<()> {
        self.request_with_ack(RouteNetlinkMessage::DelAddress(address_message(index, address)), 0)
    }

    /// Adds a permanent ARP entry.
    pub fn add_neighbor(&mut self, index: InterfaceIndex, address: Ipv4Addr, mac: Mac) -> io::Result<()> {
        let mut message = NeighbourMessage::default();
        (message.header.family, message.header.ifindex, message.header.state) =
            (AddressFamily::Inet, index.0, NeighbourState::Permanent);
        message.attributes =
            vec![NeighbourAttribute::Destination(address.into()), NeighbourAttribute::LinkLayerAddress(mac.0.into())];
        self.request_with_ack(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE)
    }
}

fn address_message(index: InterfaceIndex, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    (message.header.family, message.header.prefix_len, message.header.index) =
        (family(address), address.prefix_len(), index.0);
    message.attributes = vec![
        AddressAttribute::Local(address.addr()),
        AddressAttribute::Address(address.addr()),
        AddressAttribute::Flags(AddressFlags::Nodad | AddressFlags::Noprefixroute),
    ];
    message
}

fn link_message(attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes = attributes;
    message
}

const fn family(network: IpNet) -> AddressFamily {
    match network {
        IpNet::V4(_) => AddressFamily::Inet,
        IpNet::V6(_) => AddressFamily::Inet6,
    }
}
