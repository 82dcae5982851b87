//! DNS messages, for both the authoritative server and the resolver (RBF §4.2).

use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::op::{Edns, Message, MessageType, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::NULL;
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use waybill_wire::codec::Codec;

use super::domain::Domain;
use super::registry;

/// The first two record types for private use (RFC 6895 §3.1).
pub const RULE: RecordType = RecordType::Unknown(65280);
pub const VERDICT: RecordType = RecordType::Unknown(65281);
/// The label under a zone that holds the verdicts.
pub const VERDICTS_LABEL: &str = "_certifiers";
pub const PORT: u16 = 53;
/// The longest datagram that no IPv6 path fragments.
const MAX_UDP_LEN: u16 = 1232;
const EXTENDED_ERROR: u16 = 15;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
}

/// A quarter of the remaining lease, so that caches ask again in good time even if the rule is not being renewed.
pub fn ttl(left: Duration, most: u32) -> u32 {
    (left.as_secs() / 4).min(most.into()) as u32
}

pub fn name(domain: &Domain) -> Name {
    Name::from_labels(domain.labels().map(str::as_bytes)).unwrap_or_default()
}

/// `None` for a name that no rule can have.
pub fn domain(name: &Name) -> Option<Domain> {
    let labels = name.iter().map(|label| str::from_utf8(label).ok().filter(|label| !label.contains('.')));
    Domain::parse(&labels.collect::<Option<Vec<_>>>()?.join("."))
}

pub fn data(code: RecordType, value: &impl Codec) -> RData {
    RData::Unknown { code, rdata: NULL::with(registry::encode(value)) }
}

/// The bytes of a record of one of our types.
pub fn bytes_of(record: &Record, kind: RecordType) -> Option<&[u8]> {
    if let RData::Unknown { code, rdata } = &record.data { (*code == kind).then_some(&rdata.anything) } else { None }
}

pub fn address_data(address: IpAddr) -> RData {
    match address {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    }
}

fn edns() -> Edns {
    let mut edns = Edns::new();
    edns.set_max_payload(MAX_UDP_LEN);
    edns
}

pub fn query(domain: &Domain, kind: RecordType) -> Message {
    let mut message = Message::new(0, MessageType::Query, OpCode::Query);
    (message.metadata.recursion_desired, message.edns) = (true, Some(edns()));
    message.add_query(Query::query(name(domain), kind));
    message
}

/// A query that a server has received.
pub struct Question {
    message: Message,
    transport: Transport,
}

impl Question {
    /// An error is the reply to send, if there is one.
    pub fn read(bytes: &[u8], transport: Transport) -> Result<Self, Option<Vec<u8>>> {
        let message = match (Message::from_vec(bytes), bytes) {
            (Ok(message), _) if message.metadata.message_type == MessageType::Query => message,
            (Err(_), &[high, low, 0..0x80, _, _, _, _, _, _, _, _, _, ..]) => {
                return Err(Message::error_msg(u16::from_be_bytes([high, low]), OpCode::Query, ResponseCode::FormErr)
                    .to_vec()
                    .ok());
            }
            _ => return Err(None),
        };
        let fault = match &message.queries[..] {
            _ if message.metadata.op_code != OpCode::Query => ResponseCode::NotImp,
            _ if message.version() > 0 => ResponseCode::BADVERS,
            [query]
                if query.query_class == DNSClass::IN
                    && !matches!(query.query_type, RecordType::AXFR | RecordType::IXFR) =>
            {
                return Ok(Self { message, transport });
            }
            [_] => ResponseCode::Refused,
            _ => ResponseCode::FormErr,
        };
        let question = Self { message, transport };
        Err(question.encode(question.reply(fault)))
    }

    pub fn query(&self) -> &Query {
        &self.message.queries[0]
    }

    pub fn reply(&self, code: ResponseCode) -> Message {
        let mut reply = Message::response(0, OpCode::Query);
        reply.metadata = Metadata::response_from_request(&self.message.metadata);
        (reply.metadata.response_code, reply.queries) = (code, self.message.queries.iter().take(1).cloned().collect());
        reply.edns = self.message.edns.as_ref().map(|_| edns());
        reply
    }

    /// The query to forward to an upstream server.
    pub fn passed_on(&self) -> Message {
        let (mut query, mut edns) = (Message::new(0, MessageType::Query, OpCode::Query), edns());
        edns.set_dnssec_ok(self.message.edns.as_ref().is_some_and(|edns| edns.flags().dnssec_ok));
        (query.metadata, query.queries, query.edns) = (self.message.metadata, self.message.queries.clone(), Some(edns));
        query
    }

    /// Turns the upstream server's answer into the reply to this query.
    pub fn relayed(&self, answer: Message) -> Message {
        let mut reply = self.reply(answer.metadata.response_code);
        (reply.answers, reply.authorities, reply.additionals) =
            (answer.answers, answer.authorities, answer.additionals);
        reply
    }

    /// An error reply, with its cause as an Extended DNS Error (RFC 8914), which `dig` prints.
    pub fn failure(&self, code: ResponseCode, cause: &str) -> Message {
        let (mut reply, option) =
            (self.reply(code), EdnsOption::Unknown(EXTENDED_ERROR, [&[0, 0], cause.as_bytes()].concat()));
        reply.edns.iter_mut().for_each(|edns| edns.options_mut().insert(option.clone()));
        reply
    }

    /// The records of the queried type, under the name as the query spells it.
    pub fn answers(&self, records: impl IntoIterator<Item = (u32, RData)>) -> Vec<Record> {
        let is_asked =
            |(_, data): &(_, RData)| [RecordType::ANY, data.record_type()].contains(&self.query().query_type);
        records
            .into_iter()
            .filter(is_asked)
            .map(|(ttl, data)| Record::from_rdata(self.query().name.clone(), ttl, data))
            .collect()
    }

    /// A reply that is too long for the client is sent without its records, marked as truncated.
    pub fn encode(&self, mut reply: Message) -> Option<Vec<u8>> {
        let limit =
            if self.transport == Transport::Tcp { u16::MAX } else { self.message.max_payload().min(MAX_UDP_LEN) };
        reply.to_vec().ok().filter(|bytes| bytes.len() <= limit.into() && !is_truncated(bytes)).or_else(|| {
            (reply.answers, reply.authorities, reply.additionals) = Default::default();
            (reply.metadata.truncation, reply.edns) = (true, reply.edns.as_ref().map(|_| edns()));
            reply.to_vec().ok()
        })
    }
}

/// Whether a message is marked as truncated.
pub fn is_truncated(bytes: &[u8]) -> bool {
    bytes.get(2).is_some_and(|flags| flags & 2 != 0)
}
