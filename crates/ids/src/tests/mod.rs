//! Packet-in, finding-out tests, and the link that they share.

mod evasions;
mod http;
mod liveness;
mod loading;
mod options;
mod robustness;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use pnet_packet::tcp::TcpFlags::{ACK, FIN, RST, SYN};
use waybill_testing::packets::tcp_packet;
use waybill_wire::checksum;
use waybill_wire::flow::{Flow, UDP};
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use crate::{Connections, Decision, Finding, Inspector, Loader, MAX_MEMORY, Remedy, Ruleset, Settings, Skipped};

const NOW: UnixTime = UnixTime::from_seconds(1_800_000_000);
const WEB_RULES: &str = include_str!("../../../../config/ids/web.rules");
const CLIENT: usize = 0;
const SERVER: usize = 1;
const SITES: [RealmId; 2] = [RealmId([1; 32]), RealmId([2; 32])];

fn flow(port: u16) -> Flow {
    Flow { source: [10, 0, 1, 1].into(), destination: [10, 0, 2, 1].into(), protocol: UDP, ports: [40_000, port] }
}

fn load(rules: &str) -> (Ruleset, Vec<Skipped>) {
    let mut loader = Loader::new([("HOME_NET".into(), "10.0.2.0/24".into())], MAX_MEMORY);
    loader.load(rules).unwrap();
    loader.finish().unwrap()
}

fn inspector(rules: &str, settings: Settings) -> Inspector {
    let (ruleset, skipped) = load(rules);
    assert_eq!(skipped, []);
    Inspector::new(Arc::new(ruleset), settings)
}

fn rule(options: &str) -> String {
    format!("alert tcp any any -> any any ({options}; sid:1;)\n")
}

fn segment(side: usize, flags: u8, sequence: u32, ack: u32, payload: &[u8]) -> Vec<u8> {
    let mut packet = tcp_packet(if side == CLIENT { flow(80) } else { flow(80).reversed() }, flags, sequence, payload);
    let sum = checksum::updated([packet[36], packet[37]], &[0; 4], &ack.to_be_bytes());
    packet[28..32].copy_from_slice(&ack.to_be_bytes());
    packet[36..38].copy_from_slice(&sum);
    packet
}

fn cause(finding: Finding) -> Option<String> {
    match finding.decision {
        Decision::Pass => None,
        Decision::Drop { cause, .. } => Some(cause.to_string()),
    }
}

/// An IDS between a client and a server's port 80.
struct Link {
    inspector: Inspector,
    connections: Connections,
    next: [u32; 2],
    now: UnixTime,
}

impl Link {
    /// The client's sequence numbers soon wrap.
    fn unopened(rules: &str, settings: Settings) -> Self {
        let (inspector, connections) = (inspector(rules, settings), Connections::default());
        Self { inspector, connections, next: [u32::MAX - 2, 5000], now: NOW }
    }

    fn new(rules: &str) -> Self {
        Self::unopened(rules, Settings::default()).opened()
    }

    fn logging(rules: &str) -> Self {
        Self::unopened(rules, Settings { drops_alerts: false, ..Settings::default() }).opened()
    }

    fn opened(mut self) -> Self {
        assert_eq!(self.send_at(CLIENT, SYN, -1, b""), Finding::default());
        assert_eq!(self.send_at(SERVER, SYN | ACK, -1, b""), Finding::default());
        self
    }

    fn inspect(&mut self, packet: &[u8]) -> Finding {
        self.inspector.inspect(&mut self.connections, packet, None, self.now)
    }

    /// Sends a segment this far from the side's next byte, which stays as it is.
    fn send_at(&mut self, side: usize, flags: u8, offset: i32, bytes: &[u8]) -> Finding {
        let packet = segment(side, flags, self.next[side].wrapping_add_signed(offset), self.next[1 - side], bytes);
        self.inspector.inspect(&mut self.connections, &packet, Some(SITES[side]), self.now)
    }

    fn send(&mut self, side: usize, bytes: &[u8]) -> Finding {
        let finding = self.send_at(side, ACK, 0, bytes);
        self.next[side] = self.next[side].wrapping_add(bytes.len() as u32);
        finding
    }

    /// Sends segments of this length until one is dropped, and returns why.
    fn stream(&mut self, side: usize, bytes: impl AsRef<[u8]>, len: usize) -> Option<String> {
        bytes.as_ref().chunks(len).find_map(|piece| cause(self.send(side, piece)))
    }

    fn passes(&mut self, pieces: &[&str]) -> Vec<bool> {
        pieces.iter().map(|piece| cause(self.send(CLIENT, piece.as_bytes())).is_none()).collect()
    }

    fn wait(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
    }
}

fn get(uri: &str, headers: &str) -> String {
    format!("GET {uri} HTTP/1.1\r\nHost: a\r\n{headers}\r\n")
}

fn post(body: &str) -> String {
    format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn response(headers: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 200 OK\r\n{headers}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}
