//! A report's flows and times, as people read them.

use std::net::{IpAddr, SocketAddr};

use waybill_audit::verify::report::{FlowReport, Gap};
use waybill_wire::flow::{ICMP, ICMPV6, TCP, UDP};
use waybill_wire::time::UnixTime;

pub fn date(seconds: u64) -> String {
    UnixTime::from_seconds(seconds).date()
}

pub fn protocol(number: u8) -> String {
    match number {
        TCP => "tcp".into(),
        UDP => "udp".into(),
        ICMP | ICMPV6 => "icmp".into(),
        other => other.to_string(),
    }
}

/// The source and the destination.
pub fn ends(flow: &FlowReport) -> [String; 2] {
    let end = |(address, port): (IpAddr, u16)| {
        if port == 0 { address.to_string() } else { SocketAddr::new(address, port).to_string() }
    };
    [(flow.source, flow.src_port), (flow.destination, flow.dst_port)].map(end)
}

pub fn gap(Gap { site, from, until, cause, .. }: &Gap) -> String {
    format!("{site}, from {} to {}: {cause}", date(*from), date(*until))
}
