//! The daemon's path-vector code, run for one destination under a seeded asynchronous schedule.
//!
//! A round is the shortest time in which each realm receives the last message that each neighbour had sent when the
//! round began, or a later one, and is activated after that.

mod transport;

use std::iter::once;
use std::sync::Arc;

use fastrand::Rng;
use waybill_icing::control::path_vector::{Announcement, PathVector, Route};

use self::transport::{Event, Message, Transport};
use super::network::{Link, Realm};
use super::scenario::Scenario;

/// The most hops in all realms' routes together. On a chain they grow with the square of its length.
pub const MAX_HOPS_HELD: usize = 10_000_000;

/// The routes have passed [`MAX_HOPS_HELD`].
#[derive(Debug)]
pub struct TooManyHops;

#[derive(Clone, Copy, Debug)]
pub struct Activation {
    pub seed: u64,
    /// A message takes from 1 to this many ticks, and a realm acts on it in fewer. With 1, all realms are synchronous.
    pub delay: usize,
    /// Below 100.
    pub loss_percent: usize,
    /// Whether realms start with made-up routes from their neighbours.
    pub is_scrambled: bool,
    pub max_rounds: usize,
    /// It also gives up after the round in which one realm's route has changed this often.
    pub max_changes: u64,
}

pub struct SimulationResult {
    /// The round in which a realm last changed its route.
    pub rounds: usize,
    pub rounds_run: usize,
    pub is_settled: bool,
    /// If routing did not converge, the realms that changed their routes in the later half of the rounds.
    pub oscillating: Vec<Realm>,
    pub messages: u64,
    pub lost: u64,
    /// The hops in all realms' routes together.
    pub hops_held: usize,
    destination: Realm,
    nodes: Vec<Node>,
}

impl SimulationResult {
    /// The route that a realm holds, with that realm first. An attacker has none.
    pub fn route(&self, realm: Realm) -> Option<Vec<Realm>> {
        let chosen = self.nodes[realm.index()].speaker.chosen(self.destination)?;
        Some(once(realm).chain(chosen.path.iter().copied()).collect())
    }

    /// How many routes a realm holds from its neighbours, chosen or not.
    pub fn routes_held(&self, realm: Realm) -> usize {
        self.nodes[realm.index()].speaker.received().count()
    }
}

struct Node {
    /// An attacker's speaker has no neighbours, and so ignores all updates.
    speaker: PathVector<Realm, ()>,
    is_activation_planned: bool,
    /// The number of links on which it still awaits a message in this round.
    awaited: usize,
    /// Whether this round lasts until it has been activated.
    holds_round: bool,
    last_change: usize,
}

struct Simulation<'a> {
    scenario: Scenario<'a>,
    nodes: Vec<Node>,
    transport: Transport<'a>,
    round: usize,
    hops_held: usize,
    /// The most times that one realm's route has changed.
    most_changes: u64,
}

pub fn simulate(scenario: Scenario, schedule: Activation) -> Result<SimulationResult, TooManyHops> {
    let Scenario { network, destination, .. } = scenario;
    let mut random = Rng::with_seed(schedule.seed ^ (u64::from(destination.0) << 32));
    let nodes = network.realms().map(|realm| Node::new(scenario, realm)).collect();
    let transport = Transport::new(network, schedule, random.fork());
    let mut simulation = Simulation { scenario, nodes, transport, round: 0, hops_held: 0, most_changes: 0 };
    if schedule.is_scrambled {
        simulation.scramble(&mut random);
    }
    simulation.start();
    while simulation.round < schedule.max_rounds
        && simulation.most_changes < schedule.max_changes
        && simulation.run_round()
    {
        if simulation.hops_held > MAX_HOPS_HELD {
            return Err(TooManyHops);
        }
    }

    let Simulation { nodes, mut transport, round, hops_held, .. } = simulation;
    let is_settled = transport.await_all_sent().is_empty() && transport.planned_activations().next().is_none();
    let is_oscillating = |realm: &Realm| !is_settled && nodes[realm.index()].last_change > round / 2;
    Ok(SimulationResult {
        rounds: nodes.iter().map(|node| node.last_change).max().unwrap_or(0),
        rounds_run: round,
        is_settled,
        oscillating: network.realms().filter(is_oscillating).collect(),
        messages: transport.messages,
        lost: transport.lost,
        hops_held,
        destination,
        nodes,
    })
}

impl Node {
    fn new(scenario: Scenario, realm: Realm) -> Self {
        let mut speaker = PathVector::new(realm);
        if !scenario.attackers.contains_key(&realm) {
            scenario.network.links(realm).iter().for_each(|link| speaker.connect(link.neighbor));
        }
        if realm == scenario.destination {
            speaker.originate(());
        }
        Self { speaker, is_activation_planned: false, awaited: 0, holds_round: false, last_change: 0 }
    }
}

impl Simulation<'_> {
    /// Gives realms random false routes from most neighbours, and sends the withdrawals that correct them.
    fn scramble(&mut self, random: &mut Rng) {
        const MOST_HOPS_BETWEEN: usize = 3;
        let Scenario { network, destination, .. } = self.scenario;
        for to in network.realms() {
            for &Link { neighbor: from, .. } in network.links(to) {
                if random.usize(..4) > 0 {
                    let between =
                        (0..random.usize(..=MOST_HOPS_BETWEEN)).map(|_| Realm::at(random.usize(..network.size())));
                    let path = Some(once(from).chain(between).chain([destination]).collect());
                    self.handle_message(Message { from, to, path });
                    self.transport.send(Message { from, to, path: None });
                }
            }
        }
    }

    /// Attackers send their lies, and every realm is activated once, before the first round.
    fn start(&mut self) {
        let Scenario { network, attackers, .. } = self.scenario;
        for (&from, lies) in attackers {
            for &Link { neighbor: to, .. } in network.links(from) {
                if let Some(lie) = lies.told_to(to) {
                    self.transport.send(Message { from, to, path: Some(lie.into()) });
                }
            }
        }
        network.realms().for_each(|realm| self.activate(realm));
    }

    /// Returns false if there was nothing left to do.
    fn run_round(&mut self) -> bool {
        let receivers = self.transport.await_all_sent();
        receivers.iter().for_each(|realm| self.nodes[realm.index()].awaited += 1);
        let mut holders = (receivers.into_iter().chain(self.transport.planned_activations()))
            .filter(|realm| !std::mem::replace(&mut self.nodes[realm.index()].holds_round, true))
            .count();
        if holders == 0 {
            return false;
        }
        self.round += 1;
        while holders > 0
            && self.hops_held <= MAX_HOPS_HELD
            && let Some(event) = self.transport.next_event()
        {
            match event {
                Event::Received { message, is_awaited } => {
                    let node = &mut self.nodes[message.to.index()];
                    node.awaited -= usize::from(is_awaited);
                    if !std::mem::replace(&mut node.is_activation_planned, true) {
                        self.transport.activate_soon(message.to);
                    }
                    self.handle_message(message);
                }
                Event::Activation(realm) => {
                    self.activate(realm);
                    let node = &mut self.nodes[realm.index()];
                    holders -= usize::from(node.awaited == 0 && std::mem::take(&mut node.holds_round));
                }
            }
        }
        true
    }

    fn handle_message(&mut self, Message { from, to, path }: Message) {
        let route = path.map(|path| Route { path, proof: () });
        self.nodes[to.index()].speaker.handle_message(from, self.scenario.destination, route);
    }

    fn activate(&mut self, realm: Realm) {
        let Scenario { network, policy, destination, .. } = self.scenario;
        let node = &mut self.nodes[realm.index()];
        let before = node.speaker.chosen(destination).cloned();
        let announcements = node.speaker.decide(&policy.of(network, realm));
        node.is_activation_planned = false;
        if node.speaker.chosen(destination) != before.as_ref() {
            node.last_change = self.round;
            self.most_changes = self.most_changes.max(node.speaker.route_changes);
            let len = |route: Option<&Route<_, _>>| route.map_or(0, |route| route.path.len());
            self.hops_held = self.hops_held + len(node.speaker.chosen(destination)) - len(before.as_ref());
        }
        // There is one destination, so every neighbour that is told of a route is told of the same one.
        let mut shared = None;
        for Announcement { to, route, .. } in announcements {
            let extend = |route: Route<_, _>| once(realm).chain(route.path.iter().copied()).collect();
            let path = route.map(|route| Arc::clone(shared.get_or_insert_with(|| extend(route))));
            self.transport.send(Message { from: realm, to, path });
        }
    }
}
