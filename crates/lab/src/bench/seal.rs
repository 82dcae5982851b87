//! What sealing adds to a sender, a hop that does not read and a receiver, beside `ring`'s cipher alone.

use std::convert::Infallible;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ring::aead::{AES_128_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::Serialize;
use waybill_config::lab::files::{self, RealmKeys, Settings};
use waybill_config::lab::{Topology, addresses};
use waybill_config::router::RouterConfig;
use waybill_crypto::sealing::has_aes;
use waybill_dataplane::offline::OfflineWorker;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::{clock, xdp};
use waybill_wire::flow::{Flow, UDP, UDP_HEADER_LEN};
use waybill_wire::ip::IPV4_HEADER_LEN;
use waybill_wire::port::PortId;
use waybill_wire::time::UnixTime;
use waybill_wire::{BATCH, sealed};

use super::samples::{Cost, Samples};

/// Few enough that a round's packets stay in the CPU's cache, as those of a busy port do.
const ROUND: usize = 2 * BATCH;
const FIRST: PortId = PortId::from_index(1);
const SECOND: PortId = PortId::from_index(2);

/// The time of each hop: the sender, a hop that does not read, and the receiver.
#[derive(Serialize)]
pub struct Sealing {
    /// The IP packet's length.
    pub packet: usize,
    pub cipher: &'static str,
    pub sealed: [Cost; 3],
    /// With IP packets that are longer by what sealing adds, so that the hops hash as many bytes.
    pub clear: [Cost; 3],
    /// One seal and one open of a buffer in the L1 cache.
    pub cipher_alone: Cost,
}

/// Three routers in a line, in memory.
struct Line {
    routers: [OfflineWorker; 3],
    packet: Vec<u8>,
    samples: [Samples; 3],
}

impl Line {
    fn new(len: usize, is_unsealed: bool, now: UnixTime) -> Result<Self> {
        let topology = Topology { is_unsealed, ..Topology::from_argument("line:3", None, None)? };
        let (directory, realms) = (tempfile::tempdir()?, [(); 3].map(|()| RealmKeys::generate()));
        for (name, realm) in topology.nodes.iter().zip(&realms) {
            std::fs::create_dir(directory.path().join(name))?;
            realm.write(&directory.path().join(name))?;
        }
        let router = |node: usize| {
            let path = directory.path().join(&topology.nodes[node]).join("waybill.toml");
            let settings = Settings { backend: xdp::AUTO, workers: 1 };
            std::fs::write(&path, files::node_config(&topology, &realms, None, node, settings)?)?;
            let mut router = OfflineWorker::alone(RouterConfig::load(&path)?, DEFAULT_MTU, 2048)?;
            router.go_live();
            anyhow::Ok(router)
        };
        let flow = Flow { source: addresses(0)[0], destination: addresses(2)[0], protocol: UDP, ports: [1, 2] };
        let packet = flow.udp_packet(&vec![7; len - IPV4_HEADER_LEN - UDP_HEADER_LEN]).context("it is too long")?;
        let mut line = Self { routers: [router(0)?, router(1)?, router(2)?], packet, samples: Default::default() };
        line.warm_up(now)?;
        Ok(line)
    }

    /// Carries a first packet, and the handshake that it starts.
    fn warm_up(&mut self, now: UnixTime) -> Result<()> {
        self.offer(1)?;
        for _ in 0..3 {
            for (from, egress, to, ingress) in
                [(0, FIRST, 1, FIRST), (1, SECOND, 2, FIRST), (2, FIRST, 1, SECOND), (1, FIRST, 0, FIRST)]
            {
                self.routers[from].run_until_idle(now);
                self.carry(from, egress, to, ingress)?;
            }
        }
        ensure!(self.take_delivered() == 1, "the first packet did not arrive");
        Ok(())
    }

    fn offer(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            let packet = self.routers[0].pool().copy_of(&self.packet).context("no frame is free")?;
            self.routers[0].feed(PortId::LOCAL, packet);
        }
        Ok(())
    }

    fn carry(&mut self, from: usize, egress: PortId, to: usize, ingress: PortId) -> Result<()> {
        let [near, far] = self.routers.get_disjoint_mut([from, to])?;
        near.drain(egress, |bytes| {
            far.pool().copy_of(bytes).map(|packet| far.feed(ingress, packet)).context("no frame is free")
        })
    }

    fn take_delivered(&mut self) -> usize {
        let mut intact = 0;
        let Ok(()) = self.routers[2].drain(PortId::LOCAL, |bytes| {
            intact += usize::from(bytes == self.packet);
            Ok::<_, Infallible>(())
        });
        intact
    }

    fn round(&mut self, now: UnixTime) -> Result<()> {
        self.offer(ROUND)?;
        for hop in 0..3 {
            let start = Instant::now();
            self.routers[hop].run_until_idle(now);
            self.samples[hop].record(start.elapsed(), ROUND);
            if hop < 2 {
                self.carry(hop, [FIRST, SECOND][hop], hop + 1, FIRST)?;
            }
        }
        ensure!(self.take_delivered() == ROUND, "packets were lost or changed");
        Ok(())
    }
}

/// Alternates short rounds of all three. The clock stands still, so that no key changes.
pub fn measure(packet: usize, duration: Duration) -> Result<Sealing> {
    let now = clock::now();
    let (mut sealed, mut clear) = (Line::new(packet, false, now)?, Line::new(packet + sealed::OVERHEAD, true, now)?);
    let (cipher, algorithm) =
        if has_aes() { ("aes-128-gcm", &AES_128_GCM) } else { ("chacha20-poly1305", &CHACHA20_POLY1305) };
    let key = LessSafeKey::new(UnboundKey::new(algorithm, &[7; 32][..algorithm.key_len()]).ok().context("no key")?);
    let (mut buffer, mut alone, began) = (vec![0; packet], Samples::default(), Instant::now());
    while alone.packets() == 0 || began.elapsed() < duration {
        sealed.round(now)?;
        clear.round(now)?;
        let start = Instant::now();
        for number in 0..ROUND {
            let nonce = || Nonce::assume_unique_for_key([number as u8; NONCE_LEN]);
            let tag = key.seal_in_place_separate_tag(nonce(), Aad::empty(), black_box(&mut buffer));
            let opened =
                tag.and_then(|tag| key.open_in_place_separate_tag(nonce(), Aad::empty(), tag, &mut buffer, 0..));
            ensure!(opened.is_ok(), "the cipher failed");
        }
        alone.record(start.elapsed(), ROUND);
    }
    let [sealed, clear] = [sealed, clear].map(|line| line.samples.each_ref().map(Samples::cost));
    Ok(Sealing { packet, cipher, sealed, clear, cipher_alone: alone.cost() })
}
