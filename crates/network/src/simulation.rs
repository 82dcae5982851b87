//! A whole network of sync nodes in one process, on a simulated clock, for tests and for `waybill bench network`.
//!
//! The sites share one [`Verifier`], and so one copy of the manifest. Everything else is each site's own.

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::signature::SigningSecret;
use waybill_settings::source::Source;
use waybill_wire::time::{Moment, UnixTime};

use crate::description::{Description, SiteId};
use crate::records::authority::Keys;
use crate::records::manifest::Manifest;
use crate::records::rejection::Rejection;
use crate::records::{Records, Verifier};
use crate::sync::message::{Destination, Transmit};
use crate::sync::reports::{Progress, SiteState};
use crate::sync::{JoinProgress, Joiner, Node};
use crate::token::Token;

const TICK: Duration = Duration::from_millis(5);
pub const ONE_WAY_DELAY: Duration = Duration::from_millis(20);
/// Each site sends at 1 Gbit/s.
const TIME_OF_A_BYTE: Duration = Duration::from_nanos(8);
const START: UnixTime = UnixTime::from_seconds(1_800_000_000);

pub struct Site {
    pub secret: RealmSecret,
    /// `None` while it is stopped, or has not joined.
    pub node: Option<Node>,
    address: SocketAddr,
    deadline: Duration,
    sends_until: Duration,
    pub bytes_sent: u64,
}

pub struct Simulation {
    pub sites: Vec<Site>,
    pub signing_key: SigningSecret,
    pub reserve_key: SigningSecret,
    pub verifier: Verifier,
    /// The share of datagrams that are lost.
    pub loss: f64,
    /// The records that it began with.
    pub first: Records,
    elapsed: Duration,
    by_address: HashMap<SocketAddr, usize>,
    /// By arrival and a serial number: the sender, the receiver and the bytes.
    in_flight: BTreeMap<(Duration, u64), (SocketAddr, usize, Vec<u8>)>,
    datagrams: u64,
    joiner: Option<(usize, Joiner)>,
    random: fastrand::Rng,
}

fn address_of(site: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + site as u32), 7001).into()
}

/// The sites `s0` and on. The first `hubs` have endpoints, and each of the rest may reach one of those.
pub fn hub_description(sites: usize, hubs: usize, service: &str) -> String {
    let site = |at: usize| match at < hubs {
        true => format!("[[site]]\nname = \"s{at}\"\nendpoint = \"{}\"\n", address_of(at)),
        false => format!("[[site]]\nname = \"s{at}\"\ntags = [\"t{}\"]\n", at % hubs),
    };
    let access =
        |at: usize| format!("[[access]]\nfrom = [\"t{0}\"]\nto = [\"s{0}\"]\nservices = [\"{service}\"]\n", at % hubs);
    let tables = (0..sites).map(site).chain((hubs..sites).take(hubs).map(access));
    format!("network = \"lab\"\n{}", tables.collect::<String>())
}

impl Simulation {
    /// The first `joined` sites have keys and run. An endpoint must be as in [`hub_description`].
    pub fn new(text: &str, joined: usize, seed: u64) -> Result<Self> {
        let (mut random, description) =
            (fastrand::Rng::with_seed(seed), Description::of_network(Source::of("lab", text))?);
        let mut bytes = || std::array::from_fn(|_| random.u8(..));
        let [signing_key, reserve_key] = [(); 2].map(|()| SigningSecret::from_bytes(&bytes()));
        let [signing, reserve] = [&signing_key, &reserve_key].map(|key| key.public_key().to_bytes());
        let site = |at| {
            let (secret, zero) = (RealmSecret::from_bytes(&bytes())?, Duration::ZERO);
            Some(Site { secret, node: None, address: address_of(at), deadline: zero, sends_until: zero, bytes_sent: 0 })
        };
        let sites: Vec<_> =
            (0..description.sites().len()).map(site).collect::<Option<_>>().context("choose another seed")?;
        let first = Manifest::first(Keys { signing, reserve }, &description, START)?;
        let manifest = (0..joined).fold(first, |manifest, at| manifest.with_key(SiteId(at), sites[at].secret.id()));
        let mut verifier = Verifier::default();
        let first = Records::new(manifest.chain.id(), &manifest.sign(&signing_key), &mut verifier);
        let mut simulation = Self {
            by_address: sites.iter().map(|site| site.address).zip(0..).collect(),
            sites,
            signing_key,
            reserve_key,
            verifier,
            loss: 0.0,
            first: first.ok().context("the first manifest is refused")?,
            elapsed: Duration::ZERO,
            in_flight: BTreeMap::new(),
            datagrams: 0,
            joiner: None,
            random,
        };
        (0..joined).for_each(|site| simulation.start(site, simulation.first.clone()));
        Ok(simulation)
    }

    pub fn now(&self) -> Moment {
        Moment { time: START + self.elapsed, steady: self.elapsed }
    }

    pub fn start(&mut self, site: usize, records: Records) {
        let (seed, now) = (std::array::from_fn(|_| self.random.u8(..)), self.now());
        let site = &mut self.sites[site];
        (site.node, site.deadline) = (Some(Node::new(records, site.secret.clone(), seed, now)), now.steady);
    }

    /// Gives what it had stored.
    pub fn stop(&mut self, site: usize) -> Option<Records> {
        self.sites[site].node.take().map(|node| node.records().clone())
    }

    /// Lets the caller act on a site that runs.
    pub fn at<T>(&mut self, site: usize, act: impl FnOnce(&mut Node, &mut Verifier, Moment) -> T) -> Option<T> {
        let now = self.now();
        self.sites[site].deadline = now.steady;
        Some(act(self.sites[site].node.as_mut()?, &mut self.verifier, now))
    }

    /// Signs a description at a site.
    pub fn apply(&mut self, site: usize, text: &str) -> Result<()> {
        let (description, now) = (Description::of_network(Source::of("lab", text))?, self.now().time);
        let records = self.sites[site].node.as_ref().context("that site is stopped")?.records();
        let record = Manifest::next(records, &description, now)?.sign(&self.signing_key);
        self.at(site, |node, verifier, _| node.add_record(&record, verifier).ok()).flatten().context("it is refused")
    }

    /// Has a site join by the token's first endpoint, and starts it. `None` if nothing decides the matter in ten seconds.
    pub fn join(&mut self, site: usize, token: &Token) -> Option<Result<(), Rejection>> {
        let (secret, nonce) = (self.sites[site].secret.clone(), self.random.u128(..).to_ne_bytes());
        let claim = token.claim(secret.id());
        self.joiner = Some((site, Joiner::new(secret, claim, token.endpoints.first()?.clone(), nonce)));
        let is_over =
            |(_, joiner): &(_, Joiner)| matches!(joiner.progress(), JoinProgress::Joined(_) | JoinProgress::Refused(_));
        self.run_until(Duration::from_secs(10), |simulation| simulation.joiner.as_ref().is_some_and(is_over));
        match self.joiner.take()?.1.progress() {
            JoinProgress::Joined(records) => {
                self.start(site, *records);
                Some(Ok(()))
            }
            JoinProgress::Refused(reason) => Some(Err(reason)),
            _ => None,
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.sites.iter().filter_map(|site| site.node.as_ref())
    }

    /// Whether every site that runs, and is not revoked at this one, has the same records.
    pub fn agrees_with(&self, site: usize) -> bool {
        self.sites[site].node.as_ref().map(Node::records).is_some_and(|records| {
            let members = self.sites.iter().filter(|other| records.site_with(other.secret.id()).is_some());
            members.flat_map(|other| &other.node).all(|node| node.records().digest == records.digest)
        })
    }

    /// Gives the simulated time that it took, or `None` at the limit.
    pub fn run_until(&mut self, limit: Duration, mut is_done: impl FnMut(&Self) -> bool) -> Option<Duration> {
        let start = self.elapsed;
        while !is_done(self) {
            (self.elapsed - start < limit).then(|| self.tick())?;
        }
        Some(self.elapsed - start)
    }

    fn tick(&mut self) {
        self.elapsed += TICK;
        let now = self.now();
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= now.steady) {
            let (from, to, bytes) = entry.remove();
            match self.joiner.as_mut().filter(|(site, _)| *site == to) {
                Some((_, joiner)) => joiner.handle_datagram(from.into(), &bytes, &mut self.verifier, now),
                None => _ = self.at(to, |node, verifier, now| node.handle_datagram(from.into(), &bytes, verifier, now)),
            }
        }
        if let Some((site, transmits)) = self.joiner.as_mut().map(|(site, joiner)| (*site, joiner.client.poll(now))) {
            self.send(site, transmits);
        }
        for at in 0..self.sites.len() {
            let site = &mut self.sites[at];
            let Some(node) = site.node.as_mut().filter(|_| site.deadline <= now.steady) else { continue };
            node.report(
                SiteState { progress: Progress::of(node.records()), ..SiteState::default() },
                &mut self.verifier,
                now,
            );
            site.deadline = node.poll(now);
            let transmits = node.take_transmits();
            self.send(at, transmits);
        }
    }

    fn send(&mut self, from: usize, transmits: Vec<Transmit>) {
        for Transmit { to, bytes } in transmits {
            let (site, to) = (
                &mut self.sites[from],
                match to {
                    Destination::Address(ends) => Some(ends.address),
                    Destination::Endpoint(text) => text.parse().ok(),
                },
            );
            site.bytes_sent += bytes.len() as u64;
            site.sends_until = site.sends_until.max(self.elapsed) + TIME_OF_A_BYTE * bytes.len() as u32;
            self.datagrams += 1;
            if let Some(to) = to.and_then(|to| self.by_address.get(&to)).filter(|_| self.random.f64() >= self.loss) {
                self.in_flight.insert((site.sends_until + ONE_WAY_DELAY, self.datagrams), (site.address, *to, bytes));
            }
        }
    }
}
