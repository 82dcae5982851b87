//! Keeps the kernel from forwarding or answering the IP packets that a port takes.
//!
//! AF_PACKET gets only a copy, and XDP does not see through VLAN tag 0. So an nftables chain drops the same
//! packets after them. Its table belongs to a netlink socket, and so ends with the process.
//! A guest's does not: it must stay shut out while no daemon runs.

use std::io;

use netlink_sys::protocols::NETLINK_NETFILTER;
use netlink_sys::{Socket, SocketAddr};
use pnet_packet::ethernet::EtherTypes;

use super::linger;
use crate::wire::pattern::{self, Owner, Pattern, Test};

const CHAIN: &[u8] = b"taken\0";
const TABLE_HAS_OWNER: u32 = 2;
/// Before defragmentation and connection tracking, which would otherwise see the packets first.
const PRIORITY: i32 = -500;
const NESTED: u16 = 0x8000;
const NETLINK_HEADER_LEN: usize = 16;

pub struct Guard {
    owner: Socket,
    interface: String,
}

impl Guard {
    /// It goes by the interface's name, so it also covers one that is made again.
    pub fn install(interface: &str, patterns: &[Pattern]) -> io::Result<Self> {
        let (table, owner) = (table(interface), connect()?);
        let requests = requests(&table, TABLE_HAS_OWNER, interface, patterns);
        // The table of a daemon that is dying is still its own for a moment.
        let is_taken = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
        linger::outlast(|| commit(&owner, &requests), |outcome| outcome.as_ref().is_err_and(is_taken))?;
        Ok(Self { owner, interface: interface.into() })
    }

    /// Changes the patterns in one step, so that the interface is never open.
    pub fn update(&self, patterns: &[Pattern]) -> io::Result<()> {
        commit(&self.owner, &rules(&table(&self.interface), &self.interface, patterns))
    }
}

/// Keeps all of an interface's IP packets from the kernel, until [`let_in`].
pub fn shut_out(interface: &str) -> io::Result<()> {
    commit(&connect()?, &requests(&guest_table(interface), 0, interface, &pattern::everything()))
}

pub fn let_in(interface: &str) -> io::Result<()> {
    commit(&connect()?, &[(libc::NFT_MSG_DELTABLE, guest_table(interface))])
}

fn connect() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_NETFILTER)?;
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    Ok(socket)
}

fn table(interface: &str) -> Vec<u8> {
    attribute(1, format!("waybill-{interface}\0").as_bytes())
}

fn guest_table(interface: &str) -> Vec<u8> {
    attribute(1, format!("waybill_guest-{interface}\0").as_bytes())
}

/// They make the table and its chain, if those are missing, and give it these rules alone.
fn requests(table: &[u8], flags: u32, interface: &str, patterns: &[Pattern]) -> Vec<(libc::c_int, Vec<u8>)> {
    let hook = nested(4, &[number(1, libc::NF_INET_PRE_ROUTING as u32), number(2, PRIORITY as u32)]);
    let frame = [
        (libc::NFT_MSG_NEWTABLE, [table, &number(2, flags)].concat()),
        (libc::NFT_MSG_NEWCHAIN, [table, &attribute(3, CHAIN), &hook, &attribute(7, b"filter\0")].concat()),
    ];
    frame.into_iter().chain(rules(table, interface, patterns)).collect()
}

/// The first removes those that the chain has.
fn rules(table: &[u8], interface: &str, patterns: &[Pattern]) -> Vec<(libc::c_int, Vec<u8>)> {
    let chain = [table, &attribute(2, CHAIN)].concat();
    let rule = |expressions: Vec<Vec<u8>>| (libc::NFT_MSG_NEWRULE, [&chain[..], &nested(4, &expressions)].concat());
    let mut name = [0; libc::IFNAMSIZ];
    name.iter_mut().zip(interface.bytes()).for_each(|(to, from)| *to = from);
    let others_pass = [meta(libc::NFT_META_IIFNAME), compare(libc::NFT_CMP_NEQ, &name), verdict(Owner::Kernel)];
    let new = [others_pass.into()].into_iter().chain(patterns.iter().map(expressions)).map(rule);
    [(libc::NFT_MSG_DELRULE, chain.clone())].into_iter().chain(new).collect()
}

/// Sends the requests as one transaction. Only errors are answered, and the last request.
fn commit(socket: &Socket, requests: &[(libc::c_int, Vec<u8>)]) -> io::Result<()> {
    // One that failed before may have left more errors.
    while socket.recv(&mut &mut [0; 64][..], libc::MSG_DONTWAIT).is_ok() {}
    let frame = |kind| message(kind, 0, [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8], &[]);
    let mut batch = frame(libc::NFNL_MSG_BATCH_BEGIN);
    for (at, (kind, body)) in requests.iter().enumerate() {
        let adds = if matches!(*kind, libc::NFT_MSG_DELRULE | libc::NFT_MSG_DELTABLE) {
            0
        } else {
            libc::NLM_F_CREATE | libc::NLM_F_APPEND
        };
        let flags = adds | if at + 1 == requests.len() { libc::NLM_F_ACK } else { 0 };
        batch.extend(message(libc::NFNL_SUBSYS_NFTABLES << 8 | kind, flags, [libc::NFPROTO_INET as u8, 0, 0, 0], body));
    }
    batch.extend(frame(libc::NFNL_MSG_BATCH_END));
    socket.send(&batch, 0)?;
    let (answer, _) = socket.recv_from_full()?;
    match answer.get(NETLINK_HEADER_LEN..).and_then(<[u8]>::first_chunk).map(|code| i32::from_ne_bytes(*code)) {
        Some(0) => Ok(()),
        code => Err(io::Error::from_raw_os_error(code.map_or(libc::EPROTO, |code| -code))),
    }
}

fn message(kind: libc::c_int, flags: libc::c_int, family_header: [u8; 4], body: &[u8]) -> Vec<u8> {
    let len = (NETLINK_HEADER_LEN + family_header.len() + body.len()) as u32;
    let [kind, flags] = [kind, flags | libc::NLM_F_REQUEST].map(|number| (number as u16).to_ne_bytes());
    [&len.to_ne_bytes()[..], &kind, &flags, &[0; 8], &family_header, body].concat()
}

/// `kind` is from the enumeration for its place in `linux/netfilter/nf_tables.h`.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn number(kind: u16, value: u32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn nested(kind: u16, parts: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NESTED, &parts.concat())
}

fn data(kind: u16, value: &[u8]) -> Vec<u8> {
    nested(kind, &[attribute(1, value)])
}

/// Every expression here works on register 1, which is its first attribute.
fn expression(name: &str, arguments: &[Vec<u8>]) -> Vec<u8> {
    let register = if name == "immediate" { libc::NFT_REG_VERDICT } else { libc::NFT_REG_1 };
    let arguments = [number(1, register as u32), arguments.concat()];
    nested(1, &[attribute(1, format!("{name}\0").as_bytes()), nested(2, &arguments)])
}

fn meta(key: libc::c_int) -> Vec<u8> {
    expression("meta", &[number(2, key as u32)])
}

fn compare(operator: libc::c_int, value: &[u8]) -> Vec<u8> {
    expression("cmp", &[number(2, operator as u32), data(3, value)])
}

fn verdict(owner: Owner) -> Vec<u8> {
    let code = if owner == Owner::Kernel { libc::NF_ACCEPT } else { libc::NF_DROP };
    expression("immediate", &[nested(2, &[nested(2, &[number(1, code as u32)])])])
}

fn expressions(pattern: &Pattern) -> Vec<Vec<u8>> {
    let family = if pattern.ether_type == EtherTypes::Ipv4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
    let test = |&Test { offset, mask, value }: &Test| {
        let base = number(2, libc::NFT_PAYLOAD_NETWORK_HEADER as u32);
        let masking = [number(2, libc::NFT_REG_1 as u32), number(3, 4), data(4, &mask.to_be_bytes()), data(5, &[0; 4])];
        [
            expression("payload", &[base, number(3, offset as u32), number(4, 4)]),
            expression("bitwise", &masking),
            compare(libc::NFT_CMP_EQ, &value.to_be_bytes()),
        ]
    };
    let of_family = [meta(libc::NFT_META_NFPROTO), compare(libc::NFT_CMP_EQ, &[family as u8])];
    of_family.into_iter().chain(pattern.tests.iter().flat_map(test)).chain([verdict(pattern.owner)]).collect()
}
