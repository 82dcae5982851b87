//! Runs rules over a capture, for `scripts/compare-ids`: `ids-replay HOME_NET RULES PCAP`.
//!
//! The capture is little-endian, of raw IP packets. It prints `skipped LINE REASON` for each rule that is not run, and
//! `match SOURCE DESTINATION SID` for each match. Alerts do not drop.

use std::error::Error;
use std::sync::Arc;
use std::{env, fs};

use waybill_ids::{Connections, Inspector, Loader, MAX_MEMORY, Settings};
use waybill_wire::flow::Datagram;
use waybill_wire::time::UnixTime;

const FILE_HEADER_LEN: usize = 24;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [home, rules, capture] = &arguments[..] else { return Err("usage: ids-replay HOME_NET RULES PCAP".into()) };
    let variables = [("HOME_NET".into(), home.clone()), ("EXTERNAL_NET".into(), "!$HOME_NET".into())];
    let mut loader = Loader::new(variables, MAX_MEMORY);
    loader.load(&fs::read_to_string(rules)?).map_err(|(_, problem)| problem.reason)?;
    let (ruleset, skipped) = loader.finish().map_err(|problem| problem.reason)?;
    skipped.iter().filter(|it| !it.is_run).for_each(|it| println!("skipped {} {}", it.line, it.problem.reason));

    let mut inspector = Inspector::new(Arc::new(ruleset), Settings { drops_alerts: false, ..Settings::default() });
    let (mut connections, capture) = (Connections::default(), fs::read(capture)?);
    let mut rest = capture.get(FILE_HEADER_LEN..).unwrap_or_default();
    while let Some((header, after)) = rest.split_first_chunk::<16>() {
        let [seconds, micros, len] = [0, 1, 2].map(|at| u64::from(u32::from_le_bytes(header.as_chunks().0[at])));
        let packet;
        (packet, rest) = after.split_at_checked(len as usize).ok_or("the capture is cut short")?;
        let now = UnixTime((seconds * 1_000_000 + micros) * 1000);
        for found in inspector.inspect(&mut connections, packet, None, now).matches {
            let flow = Datagram::parse(packet).map_err(|_| "a packet is malformed")?.flow;
            println!("match {} {} {}", flow.source, flow.destination, found.sid);
        }
    }
    Ok(())
}
