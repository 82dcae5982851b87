//! Measures the inspector on one download: `ids-rate BODY RULES...`. The body is a file, repeated to 20 MB.

use std::error::Error;
use std::sync::Arc;
use std::time::Instant;
use std::{env, fs};

use waybill_ids::{Connections, Inspector, Loader, MAX_MEMORY, Settings};
use waybill_testing::packets::{ACK, SYN, flow, tcp_packet};
use waybill_wire::time::UnixTime;

const BODY_LEN: usize = 20_000_000;
const SEGMENT_LEN: usize = 1400;

fn main() -> Result<(), Box<dyn Error>> {
    let body = fs::read(env::args().nth(1).ok_or("usage: ids-rate BODY RULES...")?)?;
    let mut loader = Loader::new([], MAX_MEMORY);
    for path in env::args().skip(2) {
        loader.load(&fs::read_to_string(path)?).map_err(|(_, problem)| problem.reason)?;
    }
    let (ruleset, _) = loader.finish().map_err(|problem| problem.reason)?;
    println!("{} rules in {} KiB", ruleset.count(), ruleset.memory() >> 10);

    let mut bytes = format!("HTTP/1.1 200 OK\r\nContent-Length: {BODY_LEN}\r\n\r\n").into_bytes();
    bytes.extend(body.iter().cycle().take(BODY_LEN));
    let (flow, starts) = (flow(true).reversed(), (1..).step_by(SEGMENT_LEN));
    let mut packets = vec![tcp_packet(flow, SYN | ACK, 0, b"")];
    packets.extend(bytes.chunks(SEGMENT_LEN).zip(starts).map(|(piece, start)| tcp_packet(flow, ACK, start, piece)));

    let mut inspector = Inspector::new(Arc::new(ruleset), Settings { drops_alerts: false, ..Settings::default() });
    let (mut connections, start) = (Connections::default(), Instant::now());
    packets.iter().for_each(|packet| _ = inspector.inspect(&mut connections, packet, None, UnixTime(0)));
    println!("{:.0} Mbit/s", bytes.len() as f64 * 8e-6 / start.elapsed().as_secs_f64());
    Ok(())
}
