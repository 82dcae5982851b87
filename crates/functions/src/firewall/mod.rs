//! A stateful firewall: a packet passes if it opens an allowed connection, or belongs to one that is still allowed.
//!
//! It may see only one direction, so it does not wait for a reply before it trusts a connection. Packets from the
//! router's own gateway always pass, and by default open a connection for their replies.
//!
//! It runs on the workers. They share the connections under a lock, which an established flow takes once a second.

mod connections;
mod policy;
pub mod rules;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use hashbrown::HashSet;
use pnet_packet::tcp::{TcpFlags, TcpPacket};
use toml::Spanned;
use waybill_settings::error::FileError;
use waybill_settings::values;
use waybill_wire::flow::{Datagram, Flow, TCP, UDP};
use waybill_wire::time::UnixTime;

use self::connections::{Connections, Judgement};
use self::policy::{Denial, Policy};
use self::rules::{Rule, RuleEntry};
use crate::function::{Call, Direction, Function, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start, start};

/// How long a worker passes an established flow by itself. It is far shorter than any connection's timeout.
const CACHE_LIFETIME: Duration = Duration::from_secs(1);
const MAX_CACHED: usize = 1 << 14;

pub const KIND: Kind =
    Kind { name: "firewall", keys: &["allow", "deny", "inside", "trust_gateway"], paths: &[], is_filter: true, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let sites = reader.sites();
    let rules = |key| {
        let entries: Vec<Spanned<RuleEntry>> = reader.get(key)?.unwrap_or_default();
        Rule::check_all(reader.source, key, &entries, &|name| sites.named(name))
    };
    let (allow, deny, inside) = (rules("allow")?, rules("deny")?, reader.list("inside", values::ip_prefix)?);
    let trusts_gateway = reader.get("trust_gateway")?.unwrap_or(true);
    let policy = Arc::new(Policy { allow, deny, inside: inside.into_iter().collect(), trusts_gateway, sites });
    (reader.traits.sees_outbound, reader.traits.sees_primers, reader.traits.runs_on_workers) = (true, true, true);
    let connections = reader.connections();
    Ok(start(move |_| Firewall::new(&policy, &connections)))
}

/// One worker's instance.
struct Firewall {
    policy: Arc<Policy>,
    connections: Arc<Mutex<Connections>>,
    /// The flows that have been judged established since `cached_since`, each with the start of its ends' realm IDs.
    cache: HashSet<(Flow, Direction, Option<[u128; 2]>)>,
    cached_since: UnixTime,
    /// What users read for the denials that no rule names.
    texts: [Arc<str>; 4],
}

impl Firewall {
    fn new(policy: &Arc<Policy>, connections: &Arc<Mutex<Connections>>) -> Self {
        let texts =
            ["no rule allows it", "its source is another site's", "it belongs to no connection", "it is malformed"];
        let (policy, connections) = (Arc::clone(policy), Arc::clone(connections));
        Self {
            policy,
            connections,
            cache: HashSet::new(),
            cached_since: UnixTime::default(),
            texts: texts.map(Arc::from),
        }
    }

    fn text(&self, denial: Denial<'_>) -> Arc<str> {
        Arc::clone(match denial {
            Denial::Rule(name) => name,
            Denial::NotAllowed => &self.texts[0],
            Denial::ForgedSource => &self.texts[1],
            Denial::NoConnection => &self.texts[2],
            Denial::Malformed => &self.texts[3],
        })
    }
}

/// Whether it is a whole UDP datagram, or a whole TCP segment that neither opens nor closes its connection.
fn changes_no_state(datagram: &Datagram, packet: &[u8]) -> bool {
    let is_plain = |tcp: TcpPacket<'_>| tcp.get_flags() & (TcpFlags::SYN | TcpFlags::FIN | TcpFlags::RST) == 0;
    let protocol = datagram.flow.protocol;
    datagram.fragment.is_none()
        && (protocol == UDP || protocol == TCP && TcpPacket::new(datagram.segment(packet)).is_some_and(is_plain))
}

impl Function for Firewall {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        if call.now.distance(self.cached_since) >= CACHE_LIFETIME {
            self.cache.clear();
            self.cached_since = call.now;
        }
        let mut judgement = Judgement::Refused(Denial::Malformed, None);
        if let Some(datagram) = call.datagram() {
            let ends = call.ends().map(|ends| ends.map(|realm| u128::from_ne_bytes(realm.0.as_chunks().0[0])));
            let (key, is_data) = ((datagram.flow, call.direction, ends), changes_no_state(&datagram, call.payload()));
            if is_data && self.cache.contains(&key) {
                return Ok(Verdict::Pass);
            }
            judgement =
                self.connections.lock().unwrap_or_else(PoisonError::into_inner).judge(&self.policy, &datagram, call);
            if is_data && judgement == Judgement::Established && self.cache.len() < MAX_CACHED {
                self.cache.insert(key);
            }
        }
        Ok(match judgement {
            Judgement::Refused(denial, remedy) if call.direction != Direction::Outbound => {
                call.refuse(self.text(denial), remedy)
            }
            _ => Verdict::Pass,
        })
    }
}
