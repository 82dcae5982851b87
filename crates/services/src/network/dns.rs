//! Answers for the sites' names, under `NETWORK.internal`. Any other name is refused, so a resolver asks its next server.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4, UdpSocket};

use hickory_proto::op::ResponseCode;
use socket2::{Domain, Socket, Type};
use waybill_network::records::Records;
use waybill_rbf::services::dns::{self, Question, Transport};

/// On loopback, so that only this host can ask, and the address never changes.
pub const ADDRESS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(127, 0, 0, 153), dns::PORT);
/// ICANN has reserved it for private use.
pub const TOP_LEVEL: &str = "internal";
const TTL: u32 = 5;
/// Of each family, so that every answer fits a datagram.
const MAX_ADDRESSES: usize = 4;

pub fn bind() -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
    socket.set_freebind_v4(true)?;
    // Another name server may listen on every address.
    socket.set_reuse_address(true)?;
    socket.bind(&ADDRESS.into()).map(|()| socket.into())
}

pub(super) fn answer(query: &[u8], records: &Records) -> Option<Vec<u8>> {
    let question = match Question::read(query, Transport::Udp) {
        Ok(question) => question,
        Err(reply) => return reply,
    };
    let (name, description) = (question.query().name.to_lowercase(), records.description());
    let labels: Vec<_> = name.iter().map(|label| str::from_utf8(label).unwrap_or_default()).collect();
    let Some(own) = labels.strip_suffix(&[description.network.as_deref()?, TOP_LEVEL]) else {
        return question.encode(question.reply(ResponseCode::Refused));
    };
    let site = if let [name] = own { description.named(name) } else { None };
    let mut reply =
        question.reply(if site.is_some() || own.is_empty() { ResponseCode::NoError } else { ResponseCode::NXDomain });
    if let Some(site) = site {
        let all = description[site]
            .addresses
            .iter()
            .map(|it| it.addr())
            .chain(records.member(site).addresses.iter().copied());
        let family = |is_ipv4| all.clone().filter(move |it: &IpAddr| it.is_ipv4() == is_ipv4).take(MAX_ADDRESSES);
        reply.answers = question.answers(family(true).chain(family(false)).map(|it| (TTL, dns::address_data(it))));
    }
    // Stub resolvers pass over a server that offers no recursion.
    (reply.metadata.authoritative, reply.metadata.recursion_available) = (true, true);
    question.encode(reply)
}
