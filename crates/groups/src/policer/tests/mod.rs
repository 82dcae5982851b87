//! Networks of policers, with real packets and sealed messages, some of which are lost.

#[cfg(test)]
mod bounds;
pub mod fuzz;
#[cfg(test)]
mod properties;
#[cfg(test)]
mod scenarios;

use std::net::Ipv4Addr;
use std::path::Path;

use waybill_wire::icmp::Problem;
use waybill_wire::ip;
use waybill_wire::police::PROTOCOL;

use super::*;
use crate::classifier::PairContext;
use crate::flows::ACK;
use crate::guest_usage::UsageByGuest;
use crate::message_keys::{MessageKeys, Refusal};
use crate::policy::{Action, Field};
use crate::policy_file;

const CLIENT: &str = "if locally_initiated then allow";
const OPEN: &str = "if source_group == ANY then allow";
const STRANGER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

fn address(guest: usize) -> IpAddr {
    Ipv4Addr::new(10, 80, 0, guest as u8).into()
}

fn classifier(text: &str) -> Arc<Classifier> {
    Arc::new(Classifier::new(policy_file::parse(Path::new("policy"), text).unwrap()))
}

fn udp(source: IpAddr, destination: IpAddr, ports: [u16; 2], len: usize) -> Vec<u8> {
    Flow { source, destination, protocol: UDP, ports }.udp_packet(&vec![0; len - 28]).unwrap()
}

/// With a sum that is of no matter here.
fn tcp(source: IpAddr, destination: IpAddr, ports: [u16; 2], flags: u8) -> Vec<u8> {
    let segment = [ports.map(u16::to_be_bytes).as_flattened(), &[0; 9], &[flags], &[0; 6]].concat();
    [&ip::Header::new(source, destination, TCP).emit(segment.len()).unwrap()[..], &segment].concat()
}

struct World {
    policers: Vec<GuestPolicer>,
    now: UnixTime,
    keys: MessageKeys,
    /// The chance that a message is lost.
    loss: f64,
    random: fastrand::Rng,
    wire: VecDeque<Vec<u8>>,
    /// Data packets that have left their hosts.
    crossed: usize,
    delivered: Vec<(Flow, usize)>,
}

impl World {
    fn new(guests: &[(&str, &str)]) -> Self {
        let mut world = Self {
            policers: Vec::new(),
            now: UnixTime::from_seconds(1_800_000_000),
            keys: MessageKeys::new(&[7; 32], None),
            loss: 0.0,
            random: fastrand::Rng::with_seed(1),
            wire: VecDeque::new(),
            crossed: 0,
            delivered: Vec::new(),
        };
        world.policers = guests.iter().enumerate().map(|(at, guest)| world.policer(at, *guest, false)).collect();
        world
    }

    fn policer(&self, at: usize, (group, policy): (&str, &str), has_reused_address: bool) -> GuestPolicer {
        let config = PolicerConfig {
            group: group.into(),
            addresses: vec![address(at)],
            capacity: Rate(8_000_000),
            max_flows: 1000,
            network: Arc::new(["10.80.0.0/16".parse().unwrap()].into_iter().collect()),
            classifier: classifier(policy),
        };
        GuestPolicer::new(config, has_reused_address, self.now)
    }

    fn set_policy(&mut self, at: usize, text: &str) {
        let config = PolicerConfig { classifier: classifier(text), ..self.policers[at].config.clone() };
        self.policers[at].reconfigure(config, self.now);
        self.run_policer_outputs(at);
        self.carry();
    }

    fn police(&mut self, at: usize, direction: Direction, packet: Vec<u8>) -> Disposition {
        let datagram = Datagram::parse(&packet).unwrap();
        let policer = &mut self.policers[at];
        let pass = GuestPolicer::fast_path_key(direction, 0, &datagram, &packet)
            .and_then(|key| policer.find_cached(direction, &key));
        let disposition = pass.and_then(|pass| policer.apply_cached(direction, pass, &packet, self.now));
        let disposition = disposition.unwrap_or_else(|| policer.police(direction, 0, &datagram, &packet, self.now));
        self.run_policer_outputs(at);
        match (disposition, direction) {
            (Disposition::Passes, Direction::In) => self.delivered.push((datagram.flow, packet.len())),
            (Disposition::Passes, Direction::Out) => self.depart(packet),
            _ => {}
        }
        disposition
    }

    fn depart(&mut self, packet: Vec<u8>) {
        self.crossed += 1;
        self.wire.push_back(packet);
    }

    fn run_policer_outputs(&mut self, at: usize) {
        for policer_output in std::mem::take(&mut self.policers[at].policer_outputs) {
            match policer_output {
                PolicerOutput::Send(_, _, _) if self.random.f64() < self.loss => {}
                PolicerOutput::Send((source, destination), time, message) => {
                    self.wire.extend(self.keys.authenticate(source, destination, time, &message))
                }
                PolicerOutput::Release(packet) => self.depart(packet),
                PolicerOutput::Retry(direction, packet) => drop(self.police(at, direction, packet)),
                PolicerOutput::Drop(..) => {}
            }
        }
    }

    fn carry(&mut self) {
        while let Some(packet) = self.wire.pop_front() {
            let datagram = Datagram::parse(&packet).unwrap();
            let Some(at) = (0..self.policers.len()).find(|at| address(*at) == datagram.flow.destination) else {
                continue;
            };
            if datagram.flow.protocol == PROTOCOL {
                let (time, message) = self.keys.open(&datagram, &packet, self.now).unwrap();
                self.policers[at].handle_message(0, datagram.flow.source, time, message, self.now);
                self.run_policer_outputs(at);
            } else {
                self.police(at, Direction::In, packet);
            }
        }
    }

    /// Says whether it arrived at once.
    fn send(&mut self, [from, to]: [usize; 2], ports: [u16; 2]) -> bool {
        let before = self.delivered.len();
        self.police(from, Direction::Out, udp(address(from), address(to), ports, 1000));
        self.carry();
        self.delivered.len() > before
    }

    /// Calls `each` every millisecond. Ticks come as at a worker, and accounts are settled as by a daemon for each guest.
    fn pass(&mut self, millis: u64, mut each: impl FnMut(&mut Self)) {
        for _ in 0..millis {
            self.now = self.now + Duration::from_millis(1);
            for at in 0..self.policers.len() {
                self.now.millis().is_multiple_of(100).then(|| self.policers[at].tick(self.now));
                self.policers[at].release(self.now);
                self.run_policer_outputs(at);
            }
            self.now.millis().is_multiple_of(500).then(|| self.settle_accounts());
            self.carry();
            each(self);
        }
    }

    fn settle_accounts(&mut self) {
        let accounts: Vec<_> =
            self.policers.iter().map(|it| (it.config.addresses[0].to_string(), it.account())).collect();
        let aggregate = |at: usize, others: &[_]| {
            UsageByGuest::default().aggregate(&[(&accounts[at].0, accounts[at].1.clone())], others, self.now)
        };
        let records: Vec<_> = (0..accounts.len()).map(|at| aggregate(at, &[]).0).collect();
        for at in 0..records.len() {
            let fellows = (0..records.len())
                .filter(|other| *other != at && self.policers[*other].config.group == self.policers[at].config.group);
            let news = aggregate(at, &fellows.map(|other| (&records[other], true)).collect::<Vec<_>>()).1.remove(0);
            self.policers[at].learn(news);
        }
    }

    /// Each pair offers 16 Mbit/s. Gives what each gets in Mbit/s, once that has had time to settle.
    fn rates(&mut self, pairs: &[[usize; 2]]) -> Vec<f64> {
        let flood =
            |world: &mut Self| [pairs, pairs].concat().into_iter().for_each(|pair| _ = world.send(pair, [1, 80]));
        self.pass(5000, flood);
        (self.delivered, self.crossed) = (Vec::new(), 0);
        self.pass(2000, flood);
        let bytes = |[from, to]: [usize; 2]| {
            let own = self
                .delivered
                .iter()
                .filter(|(flow, _)| (flow.source, flow.destination) == (address(from), address(to)));
            own.map(|(_, len)| len).sum::<usize>()
        };
        pairs.iter().map(|pair| bytes(*pair) as f64 * 4e-6).collect()
    }
}
