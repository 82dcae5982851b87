//! An exhaustive search of what an adversary can make real routers do. `docs/spec/sealing.md` gives its bounds.
//!
//! The routers stand in a line, and the adversary is every link. It knows each packet that was ever sent, and may give
//! any router any of them, or anything that it can [make of them](adversary), at any time and any number of times. So
//! a state is only what each router has done so far.

mod adversary;
mod packets;
mod properties;
mod routers;

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use stateright::{Checker, HasDiscoveries, Model, Property};

use self::adversary::Adversary;
use self::routers::{History, Input, Routers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Traffic {
    /// Packets in clear, and the errors that they cause.
    Clear,
    /// An honest sender seals.
    Sealed,
    /// The adversary is the sender, and has two keys for its readers.
    TwoKeys,
}

#[derive(Clone, Debug)]
struct Scenario {
    traffic: Traffic,
    realms: usize,
    /// The hops whose secrets the adversary has. Their routers run as well.
    stolen: Vec<usize>,
    /// Whether the sender names hop 1 as a reader. With `Traffic::Sealed`, that hop has a firewall.
    names_reader: bool,
    /// The most inputs that have an effect, at all routers together.
    steps: usize,
    restarts: usize,
    /// How many packets the sender's host sends.
    packets: usize,
}

impl Scenario {
    fn is_honest(&self, hop: usize) -> bool {
        !self.stolen.contains(&hop)
    }

    fn is_reader(&self, hop: usize) -> bool {
        hop + 1 == self.realms || hop == 1 && self.names_reader
    }
}

struct World {
    routers: Routers,
    adversary: Adversary,
}

struct Search {
    scenario: Scenario,
    world: Mutex<World>,
}

impl Search {
    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Model for Search {
    type State = Vec<History>;
    /// A hop, its input, and its history after that.
    type Action = (usize, Input, History);

    fn init_states(&self) -> Vec<Self::State> {
        vec![self.world().routers.start()]
    }

    fn actions(&self, state: &Self::State, actions: &mut Vec<Self::Action>) {
        let (World { routers, adversary }, scenario) = (&mut *self.world(), &self.scenario);
        let steps: Vec<_> = state.iter().flat_map(|history| routers.steps(*history)).collect();
        let count = |inputs: &[Input]| steps.iter().filter(|step| inputs.contains(&step.input)).count();
        if steps.len() >= scenario.steps {
            return;
        }
        let sent: BTreeSet<_> = steps.iter().flat_map(|step| &step.sent).copied().collect();
        let may_send = count(&[Input::FromHost]) < scenario.packets;
        let may_restart = count(&[Input::Restart, Input::Reboot]) < scenario.restarts;
        let may_wait =
            count(&[Input::Restart, Input::Reboot]) > count(&[Input::Wait]) && scenario.traffic == Traffic::Sealed;
        let offers = adversary.inputs(&mut routers.packets, &sent);
        for (hop, (mut inputs, &history)) in offers.into_iter().zip(state).enumerate() {
            let has_run = routers.steps(history).next().is_some();
            inputs.extend((hop == 0 && may_send).then_some(Input::FromHost));
            inputs.extend((hop == 0 && may_wait).then_some(Input::Wait));
            inputs.extend((has_run && may_restart).then_some(Input::Restart));
            inputs.extend((has_run && may_restart && scenario.traffic == Traffic::Clear).then_some(Input::Reboot));
            actions.extend(routers.try_each(hop, history, &inputs).into_iter().map(|(input, next)| (hop, input, next)));
        }
    }

    fn next_state(&self, state: &Self::State, (hop, _, history): Self::Action) -> Option<Self::State> {
        let mut next = state.clone();
        next[hop] = history;
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::of(&self.scenario)
    }
}

/// Panics with the steps of an attack, if there is one. Gives the number of states.
fn search(scenario: &Scenario) -> usize {
    let routers = Routers::new(scenario);
    let world = Mutex::new(World { adversary: Adversary::new(scenario), routers });
    let checker = Search { scenario: scenario.clone(), world }.checker().finish_when(HasDiscoveries::AnyFailures);
    let checker = checker.spawn_bfs().join();
    for Property { name, expectation, .. } in checker.model().properties() {
        match (checker.discovery(name), expectation) {
            (Some(attack), stateright::Expectation::Always) => {
                let world = checker.model().world();
                let step = |(hop, input, _)| format!("\n  hop {hop}: {}", world.routers.describe(input));
                panic!(
                    "ATTACK on {name}, in {scenario:?}:{}",
                    attack.into_actions().into_iter().map(step).collect::<String>()
                );
            }
            (None, stateright::Expectation::Sometimes) => panic!("{scenario:?} is too small to show that {name}"),
            _ => {}
        }
    }
    checker.unique_state_count()
}

fn scenario(traffic: Traffic, realms: usize, stolen: &[usize], steps: usize) -> Scenario {
    let packets = usize::from(traffic != Traffic::TwoKeys);
    Scenario { traffic, realms, stolen: stolen.into(), names_reader: true, steps, restarts: 1, packets }
}

fn search_all(scenarios: impl IntoIterator<Item = Scenario>) {
    // The routers draw their secrets from one global source.
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock();
    scenarios.into_iter().for_each(|scenario| println!("{} states in {scenario:?}", search(&scenario)));
}

#[test]
fn no_attack_on_forwarding_in_three_realms() {
    search_all([&[][..], &[0], &[1], &[2]].map(|stolen| scenario(Traffic::Clear, 3, stolen, 5)));
}

#[test]
fn no_attack_on_sealing_in_three_realms() {
    let unnamed = |stolen| Scenario { names_reader: false, restarts: 0, ..scenario(Traffic::Sealed, 3, stolen, 9) };
    search_all([unnamed(&[]), unnamed(&[1]), unnamed(&[0])]);
}

#[test]
fn no_sender_shows_two_readers_different_bytes() {
    search_all([Scenario { restarts: 0, ..scenario(Traffic::TwoKeys, 3, &[0], 8) }]);
}

#[test]
#[ignore = "it takes minutes; docs/spec/sealing.md says how to run it"]
fn large() {
    let mut scenarios = Vec::new();
    for realms in 3..=5 {
        let pairs = (0..realms).flat_map(|one| (one..realms).map(move |other| BTreeSet::from([one, other])));
        for stolen in pairs.map(Vec::from_iter).chain([Vec::new()]) {
            scenarios.push(scenario(Traffic::Clear, realms, &stolen, realms + 1));
            let unnamed = scenario(Traffic::Sealed, realms, &stolen, 4 * realms - 3);
            scenarios.push(Scenario { names_reader: false, restarts: 0, ..unnamed });
        }
    }
    scenarios.push(scenario(Traffic::Sealed, 3, &[], 13));
    search_all(scenarios);
}
