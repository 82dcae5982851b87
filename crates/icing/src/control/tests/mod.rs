//! Networks of the daemon's own speakers and servers, in memory, on a clock of the test's.

#[cfg(test)]
mod bounds;
pub mod fuzz;
mod properties;
#[cfg(test)]
mod route_policies;
mod scenarios;

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use proptest::prelude::*;
use waybill_settings::source::Source;
use waybill_testing::script::Liar;
use waybill_wire::codec::Codec;
use waybill_wire::path::{RealmId, Vnode, VnodePrefix};
use waybill_wire::time::{Expiry, UnixTime};

use super::advert::Advert;
use super::binding::{Binding, BindingChain, Profile, Resources, Target, Trust};
use super::certificate::ConsentMethod;
use super::envelope::{SignatureVerifier, Signed, Signer};
use super::fixtures::{self, Link, SECRETS, START, id, issuer, node};
use super::issuer::{LIFETIME, mint_delegated};
use super::message::{
    Body, HopIds, MAX_MESSAGE_LEN, Message, MessageSigner, Query, Reason, Reply, UpdateItem, Voucher,
};
use super::name::Name;
use super::rejection::Rejection;
use super::server::Server;
use super::speaker::{Peer, Speaker};
use crate::consent_policy::PathConstraints;
use crate::policy_file;
use crate::relationship::Relationship::{self, Customer, Mutual, Peer as Peering};
use crate::terms::{CrossingConsent, Style, TransitTerms};
use crate::vnodes::{CONTROL, GRANTED, OPEN, PATHLETS};

const STEP: Duration = Duration::from_millis(50);

static SIGNERS: LazyLock<Vec<Signer>> = LazyLock::new(|| SECRETS[..8].iter().map(Signer::new).collect());

fn resources(holder: usize, name: &str, prefix: &str) -> Resources {
    Resources { holder: id(holder), name: Name::parse(name), prefixes: vec![prefix.parse().unwrap()] }
}

fn bind(signer: usize, resources: Resources) -> Signed<Binding> {
    SIGNERS[signer].sign(Binding { resources, expiry: Expiry(START.seconds() + 86_400) })
}

fn trust() -> Trust {
    Trust(vec![resources(0, "test", "10.0.0.0/8")])
}

fn profile(node: usize) -> Profile {
    let resources = resources(node, &format!("n{node}.test"), &format!("10.{node}.0.0/16"));
    Profile { name: resources.name.clone(), serves: resources.prefixes.clone(), chains: vec![vec![bind(0, resources)]] }
}

fn terms(own: usize, style: Style, links: &[Link], policy: &str) -> TransitTerms {
    let names: String = (0..SIGNERS.len()).map(|node| format!("n{node} = \"{}\"\n", id(node))).collect();
    let policy = policy_file::parse(&Source::of("policy", &format!("{policy}\n[realms]\n{names}"))).unwrap();
    TransitTerms { policy, ..fixtures::terms(own, style, links) }
}

struct Network {
    speakers: Vec<Speaker>,
    links: Vec<Link>,
    style: Style,
    now: UnixTime,
    /// In percent, of messages lost and of messages held back to come later, twice.
    trouble: u8,
    delayed: Vec<(usize, usize, Body)>,
    random: fastrand::Rng,
    liar: Liar,
}

impl Network {
    fn new(count: usize, style: Style, links: &[Link]) -> Self {
        let speakers =
            (0..count).map(|node| Speaker::new(issuer(terms(node, style, links, "")), profile(node), trust()));
        let (speakers, random) = (speakers.collect(), fastrand::Rng::with_seed(1));
        Self {
            speakers,
            links: links.into(),
            style,
            now: START,
            trouble: 0,
            delayed: Vec::new(),
            random,
            liar: Liar::default(),
        }
    }

    fn set_policy(&mut self, node: usize, policy: &str) {
        self.speakers[node].reconfigure(issuer(terms(node, self.style, &self.links, policy)), profile(node), trust());
    }

    fn restart(&mut self, node: usize) {
        self.speakers[node] = Speaker::new(issuer(terms(node, self.style, &self.links, "")), profile(node), trust());
    }

    fn neighbors(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links
            .iter()
            .filter_map(move |&(one, other, _)| (one == node).then_some(other).or((other == node).then_some(one)))
    }

    fn step(&mut self) -> bool {
        self.now = self.now + STEP;
        let mut messages = std::mem::take(&mut self.delayed);
        for from in 0..self.speakers.len() {
            let peers = self.neighbors(from).map(|other| Peer::Neighbor(id(other))).collect();
            self.speakers[from].set_peers(&peers, self.now);
            for (peer, body) in self.speakers[from].poll(self.now) {
                let Peer::Neighbor(to) = peer else { unreachable!() };
                messages.push((from, node(to), body));
            }
        }
        let is_quiet = messages.is_empty() && self.speakers.iter().all(Speaker::is_settled);
        while !messages.is_empty() {
            let (from, to, body) = messages.swap_remove(self.random.usize(..messages.len()));
            if self.random.u8(..100) < self.trouble {
                self.delayed.push((from, to, body.clone()));
            }
            if self.random.u8(..100) >= self.trouble
                && let Some(body) = self.liar.pass(&body)
            {
                let handled = self.speakers[to].handle_message(Peer::Neighbor(id(from)), body, self.now);
                messages.extend(handled.ok().flatten().map(|ack| (to, from, ack)));
            }
        }
        is_quiet
            && (0..self.speakers.len()).all(|at| self.neighbors(at).all(|it| self.speakers[at].has_link_to(id(it))))
    }

    fn converge(&mut self) -> &mut Self {
        assert!((0..5000).any(|_| self.step()), "it never settles");
        self
    }

    fn paths_with(&self, from: usize, to: usize, constraints: &PathConstraints) -> Vec<Vec<usize>> {
        let plans = self.speakers[from].plans(id(to), constraints);
        plans.iter().map(|plan| plan.hops.iter().map(|(realm, _)| node(*realm)).collect()).collect()
    }

    fn paths(&self, from: usize, to: usize) -> Vec<Vec<usize>> {
        self.paths_with(from, to, &PathConstraints::default())
    }

    fn ask(&mut self, from: usize, server: usize, query: Query) -> Reply {
        Server::default().answer(&mut self.speakers[server], id(from), query, self.now)
    }

    /// The fewest hops by which every realm on the way allows it.
    fn distance(&self, path: &[usize], to: usize) -> Option<usize> {
        let last = path[path.len() - 1];
        if last == to {
            return Some(path.len() - 1);
        }
        let terms = &self.speakers[last].issuer.terms;
        let before = path.len().checked_sub(2).map(|at| terms.neighbors[&id(path[at])]);
        let is_open =
            |next: &usize| !path.contains(next) && !before.is_some_and(|it| it.is_valley(terms.neighbors[&id(*next)]));
        let nexts: Vec<_> = self.neighbors(last).filter(is_open).collect();
        nexts.into_iter().filter_map(|next| self.distance(&[path, &[next]].concat(), to)).min()
    }
}

fn ring(count: usize) -> Vec<Link> {
    (0..count).map(|at| (at, (at + 1) % count, Mutual)).collect()
}

fn hops(nodes: &[usize], vnode: Vnode) -> HopIds {
    nodes.iter().map(|node| (id(*node), vnode)).collect()
}

fn refusal(reply: Reply) -> Option<Reason> {
    if let Reply::Refused { reason } = reply { Some(reason) } else { None }
}

fn random_links(random: &mut fastrand::Rng, count: usize, kinds: &[Relationship]) -> Vec<Link> {
    let pairs = (0..count).flat_map(|one| (one + 1..count).map(move |other| (one, other)));
    pairs.filter_map(|(one, other)| Some((one, other, *kinds.get(random.usize(..2 * kinds.len()))?))).collect()
}
