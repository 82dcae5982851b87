//! What must hold in every state of a search, and what must happen in some, to show that it goes far enough.

use stateright::Property;
use waybill_wire::report;

use super::adversary::{Adversary, UNCONSENTED_VNODE};
use super::packets::{Known, Packets};
use super::routers::{ALLOWED_VNODES, History, Input, Step, secret_packet};
use super::{Scenario, Search, Traffic, World};
use crate::tests::*;

/// One state of the search.
struct View<'a> {
    scenario: &'a Scenario,
    packets: &'a Packets,
    adversary: &'a mut Adversary,
    /// Each with its router's place in the line.
    steps: Vec<(usize, &'a Step)>,
}

fn check(search: &Search, state: &[History], holds: fn(&mut View<'_>) -> bool) -> bool {
    let World { routers, adversary } = &mut *search.world();
    let steps = state.iter().enumerate().flat_map(|(place, it)| routers.steps(*it).map(move |step| (place, step)));
    holds(&mut View { scenario: &search.scenario, packets: &routers.packets, adversary, steps: steps.collect() })
}

pub fn of(scenario: &Scenario) -> Vec<Property<Search>> {
    macro_rules! property {
        ($kind:ident, $name:literal, $holds:expr) => {
            Property::<Search>::$kind($name, |search, state| check(search, state, $holds))
        };
    }
    let mut properties = vec![
        property!(always, "consent", |view| view.consent()),
        property!(always, "provenance", |view| view.provenance()),
        property!(always, "freshness", |view| view.freshness()),
        property!(always, "errors", |view| view.errors()),
        property!(always, "inspection", |view| view.inspection()),
        property!(always, "secrecy", |view| view.secrecy()),
        property!(always, "agreement", |view| view.agreement()),
    ];
    let (last, is_blind) = (scenario.realms - 1, scenario.traffic == Traffic::Sealed && !scenario.names_reader);
    if scenario.traffic == Traffic::TwoKeys {
        properties.push(property!(sometimes, "both readers open a packet", |view| view
            .verified()
            .filter(|(_, step, _)| !step.opened.is_empty())
            .count()
            > 1));
    } else if is_blind && scenario.is_honest(1) {
        properties.push(property!(sometimes, "a sealed packet is sent", |view| view
            .sent()
            .any(|(_, it)| it.payload_type() == PayloadType::SEALED)));
    } else if scenario.is_honest(last) {
        properties.push(property!(sometimes, "a packet is delivered", |view| view
            .steps
            .iter()
            .any(|(place, it)| *place > 0 && it.is_delivered)));
    }
    properties
}

impl View<'_> {
    fn sent(&self) -> impl Iterator<Item = (usize, &Known)> {
        self.steps.iter().flat_map(|(place, step)| step.sent.iter().map(|id| (*place, &self.packets[*id])))
    }

    /// The packets and errors that honest routers have verified.
    fn verified(&self) -> impl Iterator<Item = (usize, &Step, &Known)> {
        self.steps.iter().filter_map(|&(place, step)| match step.input {
            Input::Packet { id, .. } if step.is_verified && self.scenario.is_honest(place) => {
                Some((place, step, &self.packets[id]))
            }
            _ => None,
        })
    }

    /// Whether every honest one of these hops has sent on a packet or an error that is the same.
    fn have_sent(
        &self,
        packet: &Known,
        mut hops: impl Iterator<Item = usize>,
        is_same: impl Fn(&Known) -> bool,
    ) -> bool {
        hops.all(|hop| {
            let place = self.adversary.place(packet.path(), hop);
            !self.scenario.is_honest(place) || self.sent().any(|(sender, it)| sender == place && is_same(it))
        })
    }

    fn is_passed(&self, step: &Step, packet: &Known) -> bool {
        step.is_delivered || step.sent.iter().any(|id| self.packets[*id].hash == packet.hash)
    }

    /// Consent holds, the packet came by the previous hop's link, and only an allowed vnode lets it pass.
    fn consent(&self) -> bool {
        self.verified().all(|(_, step, packet)| {
            let hop = packet.path().hop(packet.layout.index()).unwrap();
            let is_by_wrong_port = matches!(step.input, Input::Packet { is_by_wrong_port: true, .. });
            let is_allowed = hop.vnode.0 < ALLOWED_VNODES || packet.layout.error_hop().is_some();
            hop.vnode.0 != UNCONSENTED_VNODE
                && Expiry::widen(hop.expiry_bits, NOW).is_some_and(|expiry| !expiry.has_passed(NOW))
                && !is_by_wrong_port
                && (is_allowed || !self.is_passed(step, packet))
        })
    }

    fn provenance(&self) -> bool {
        let mut packets = self.verified().map(|(.., packet)| packet).filter(|it| it.layout.error_hop().is_none());
        packets.all(|packet| self.have_sent(packet, 0..packet.layout.index(), |it| it.content == packet.content))
    }

    /// No router takes two packets, or two errors, with one counter on one path.
    fn freshness(&self) -> bool {
        let key =
            |(place, _, it): (usize, _, &Known)| (place, it.digest.0, it.counter(), it.layout.error_hop().is_some());
        let mut seen = std::collections::HashSet::new();
        self.verified().map(key).all(|key| seen.insert(key))
    }

    /// An error is about a packet that this router sent on, and every honest hop from its reporter on has sent it.
    fn errors(&self) -> bool {
        self.verified().filter_map(|(.., error)| Some((error, error.layout.error_hop()?))).all(|(error, reporter)| {
            let index = error.layout.index();
            self.have_sent(error, index..=index, |it| it.hash == *report::original_hash(error.payload()))
                && self.have_sent(error, index + 1..=reporter, |it| it.content == error.content)
        })
    }

    /// The firewall passes a sealed packet only after it has opened it.
    fn inspection(&self) -> bool {
        let mut sealed =
            self.verified().filter(|(place, _, it)| *place == 1 && it.payload_type() == PayloadType::SEALED);
        self.scenario.traffic != Traffic::Sealed
            || sealed.all(|(_, step, it)| !self.is_passed(step, it) || !step.opened.is_empty())
    }

    /// Only readers hold the honest sender's key, they open its packets only on its path, and no link shows them.
    fn secrecy(&mut self) -> bool {
        let (scenario, plaintext) = (self.scenario, secret_packet(self.scenario.realms));
        if scenario.traffic != Traffic::Sealed {
            return true;
        }
        let may_learn = scenario.stolen.iter().any(|place| scenario.is_reader(*place));
        let mut from_sender = self.steps.iter().filter(|(place, _)| *place == 0).flat_map(|(_, step)| &step.sent);
        (may_learn || !from_sender.any(|id| self.adversary.learns_key(*id, &self.packets[*id])))
            && self.steps.iter().all(|(place, step)| scenario.is_reader(*place) || !step.holds_key)
            && self.verified().all(|(_, step, it)| step.opened.is_empty() || self.adversary.place(it.path(), 0) == 0)
            && !self.sent().any(|(_, it)| it.payload().windows(8).any(|part| plaintext.ends_with(part)))
    }

    /// All honest readers of a packet open the same bytes.
    fn agreement(&self) -> bool {
        let opened: Vec<_> =
            self.verified().flat_map(|(_, step, it)| step.opened.iter().map(|text| (it.hash, text))).collect();
        opened.iter().all(|(hash, text)| opened.iter().all(|(other, other_text)| hash != other || text == other_text))
    }
}
