//! Packets for tests.

pub use pnet_packet::tcp::TcpFlags::{ACK, FIN, SYN};
use waybill_wire::flow::{Flow, UDP};
use waybill_wire::tcp::TcpSegment;
use waybill_wire::{fragment, icmp};

/// Between the flow's addresses and ports, whatever its protocol.
pub fn tcp_packet(flow: Flow, flags: u8, sequence: u32, payload: &[u8]) -> Vec<u8> {
    TcpSegment { flow, sequence, acknowledgement: 0, window: u16::MAX }.emit(flags, payload).unwrap()
}

/// UDP, TCP, fragments and an ICMP error, in both families.
pub fn ip_packets() -> Vec<Vec<u8>> {
    let of_family = |flow: Flow| {
        let udp = flow.udp_packet(&[7; 200]).unwrap();
        let error = icmp::Error {
            source: flow.destination,
            destination: flow.source,
            problem: icmp::Problem::TooBig { mtu: 1280 },
            quote: &udp,
        };
        [error.emit().unwrap(), tcp_packet(flow, ACK, 1, b"GET / HTTP/1.1\r\n\r\n"), udp]
    };
    let whole = [true, false].map(flow).map(of_family).concat();
    [fragment::split(&whole[2], fragment::MIN_LEN), whole].concat()
}

pub fn flow(is_ipv4: bool) -> Flow {
    let [source, destination] =
        if is_ipv4 { ["10.77.0.1", "10.77.0.3"] } else { ["fd77::1", "fd77::3"] }.map(|it| it.parse().unwrap());
    Flow { source, destination, protocol: UDP, ports: [40_000, 80] }
}
