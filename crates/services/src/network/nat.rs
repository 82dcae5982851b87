//! Finds a direct link between two sites behind NAT: both send hellos to the addresses that the other reports.
//!
//! A NAT that gets a hello before its own site has sent one may then give that site's hellos another port. So each site
//! first sends a datagram that opens its own NAT and dies before it reaches the other's.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use waybill_linux::udp::SyncSocket;
use waybill_network::sync::message::Frame;

/// Past the nearest NAT, and no further.
const HOP_LIMIT: u8 = 2;
/// The time that the other site has to open its NAT too.
const HEAD_START: Duration = Duration::from_millis(700);

#[derive(Default)]
pub struct Traversal {
    /// Each neighbour's addresses, and when hellos may go to each.
    neighbors: BTreeMap<String, BTreeMap<SocketAddr, Duration>>,
}

impl Traversal {
    /// Takes the addresses that the neighbours report now.
    pub fn update<'a>(
        &mut self,
        reported: impl Iterator<Item = (&'a String, &'a [SocketAddr])>,
        socket: &SyncSocket,
        now: Duration,
    ) {
        let mut old = std::mem::take(&mut self.neighbors);
        for (name, addresses) in reported {
            let known = old.remove(name).unwrap_or_default();
            let open = |address: SocketAddr| {
                // If it is not sent, the hellos may still get through.
                let _ = socket.send(address.into(), &Frame::Reset { nonce: [0; _] }.emit(), Some(HOP_LIMIT));
                now + HEAD_START
            };
            let times = addresses.iter().map(|it| (*it, known.get(it).copied().unwrap_or_else(|| open(*it))));
            self.neighbors.insert(name.clone(), times.collect());
        }
    }

    pub fn candidates(&self, now: Duration) -> BTreeMap<String, Vec<SocketAddr>> {
        let due = |times: &BTreeMap<_, _>| {
            times.iter().filter(|(_, time)| **time <= now).map(|(address, _)| *address).collect()
        };
        self.neighbors.iter().map(|(name, times)| (name.clone(), due(times))).collect()
    }

    pub fn deadline(&self, now: Duration) -> Option<Duration> {
        self.neighbors.values().flat_map(BTreeMap::values).copied().filter(|time| *time > now).min()
    }
}
