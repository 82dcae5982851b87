//! One router's part in the waves.

use std::collections::BTreeMap;

use waybill_wire::Malformed;
use waybill_wire::path::{RealmId, Vnode};

use super::message::{End, Item, Load, Wave, WaveSums};
use crate::flow::{Amount, ROUNDING_ERROR, WHOLE};
use crate::{bound, capacity};

/// The label of a node that has no residual path to a node that lacks flow.
const CUT_OFF: u16 = 1024;
/// Beyond this many local relabels, a global relabel is quicker.
const MAX_RELABELS_PER_WAVE: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Source,
    Transit,
    Destination,
}

pub struct LocalView {
    pub own: RealmId,
    pub vnode: Vnode,
    pub role: Role,
    pub links: BTreeMap<RealmId, End>,
    /// Whether the realm would carry the session from the one to the other, either of which may be itself.
    pub allows: Box<dyn Fn(RealmId, RealmId) -> bool>,
}

/// The state of one link. Its arrays are `[incoming, outgoing]`.
#[derive(Default)]
struct Link {
    /// What this end has said that it allows.
    offered: Option<[bool; 2]>,
    /// What the other end has said.
    theirs: Option<(End, [bool; 2])>,
    is_child: bool,
    risks: [f64; 2],
    outgoing_bandwidth: Option<f64>,
    bounds: [Amount; 2],
    capacities: [Amount; 2],
    /// The net outgoing flow.
    flow: Amount,
    label: u16,
    is_cut: bool,
    is_fixed: bool,
    /// The last wave that the other end is known to be in.
    wave: u32,
    unacknowledged: u32,
    /// Pushes sent since the neighbour's last label, and earlier ones that it has not returned. Only the earlier ones
    /// may be returned, as they used an outdated label. Otherwise a false label could make a push bounce forever.
    recent_pushes: u32,
    returnable: u32,
}

impl Link {
    fn is_open(&self) -> bool {
        !self.is_fixed && self.bounds != [0; 2]
    }

    fn residual(&self) -> Amount {
        if self.is_fixed { 0 } else { self.capacities[1] - self.flow }
    }
}

pub struct Node {
    view: LocalView,
    links: BTreeMap<RealmId, Link>,
    /// The neighbours that this node may send to, chosen for the first neighbour whose traffic it can carry.
    exits: Option<Vec<RealmId>>,
    number: u32,
    wave: Wave,
    /// The neighbour whose acknowledgement is deferred until this node's own items are acknowledged.
    deferred_ack: Option<RealmId>,
    sums: WaveSums,
    label: u16,
    relabels: u8,
    excess: Amount,
    pub outbox: Vec<(RealmId, Item)>,
}

impl Node {
    pub fn new(view: LocalView) -> Self {
        Self {
            links: view.links.keys().map(|realm| (*realm, Link::default())).collect(),
            view,
            exits: None,
            number: 0,
            wave: Wave::Explore,
            deferred_ack: None,
            sums: WaveSums::default(),
            label: CUT_OFF,
            relabels: 0,
            excess: 0,
            outbox: Vec::new(),
        }
    }

    pub const fn is_exploring(&self) -> bool {
        matches!(self.wave, Wave::Explore)
    }

    /// Whether the node can carry any of the session. If not, it is in no later wave.
    pub const fn has_joined(&self) -> bool {
        self.exits.is_some()
    }

    pub fn has_finished(&self) -> bool {
        self.wave == Wave::Collect && self.is_quiet() && self.deferred_ack.is_none()
    }

    fn is_quiet(&self) -> bool {
        self.links.values().all(|link| link.unacknowledged == 0)
    }

    /// At the source: starts the next wave.
    pub fn begin(&mut self, wave: Wave) {
        if wave == Wave::Explore {
            self.join(self.view.own);
        } else {
            self.enter(self.number + 1, wave);
            self.work();
        }
    }

    /// At the source: the sums, once the wave is over.
    pub fn outcome(&mut self) -> Option<WaveSums> {
        self.is_quiet().then(|| std::mem::take(&mut self.sums))
    }

    /// Goes on without a neighbour that has not answered while links were being explored.
    pub fn forget(&mut self, neighbor: RealmId) {
        self.links.remove(&neighbor);
        self.deferred_ack.take_if(|to| *to == neighbor);
        self.send_deferred_ack();
    }

    pub fn handle_message(&mut self, from: RealmId, items: Vec<Item>) -> Result<(), Malformed> {
        let mut acks_due = 0;
        for item in items {
            acks_due += u32::from(!matches!(item, Item::Done { .. }));
            self.handle_item(from, item)?;
        }
        self.work();
        if acks_due > 0 && self.deferred_ack.is_none() && self.view.role != Role::Source {
            (self.deferred_ack, acks_due) = (Some(from), acks_due - 1);
        }
        self.outbox.extend((acks_due > 0).then_some((from, Item::Done { count: acks_due, sums: None })));
        self.send_deferred_ack();
        Ok(())
    }

    fn send_deferred_ack(&mut self) {
        if let Some(to) = self.is_quiet().then(|| self.deferred_ack.take()).flatten() {
            let sums = Some(std::mem::take(&mut self.sums)).filter(|sums| *sums != WaveSums::default());
            self.outbox.push((to, Item::Done { count: 1, sums }));
        }
    }

    fn handle_item(&mut self, from: RealmId, item: Item) -> Result<(), Malformed> {
        let link = self.links.get_mut(&from).ok_or(Malformed)?;
        match (item, self.wave) {
            (Item::Done { count, sums }, _) => {
                link.unacknowledged = link.unacknowledged.checked_sub(count).ok_or(Malformed)?;
                sums.into_iter().for_each(|sums| self.sums.add(sums));
            }
            (Item::Wave { number, .. }, _) if number == self.number => link.wave = number,
            (Item::Wave { number, wave }, _) if number > self.number && self.view.role != Role::Source => {
                link.wave = number;
                self.enter(number, wave);
            }
            (Item::Hello { end, sends, takes, is_child }, Wave::Explore) if end.is_valid() && link.theirs.is_none() => {
                (link.theirs, link.is_child) = (Some((end, [sends, takes])), is_child);
                if sends && self.exits.is_none() {
                    self.join(from);
                }
                self.send_hello(from, false);
            }
            (Item::Label { label }, _) => {
                link.label = label.min(CUT_OFF);
                link.returnable = link.returnable.saturating_add(std::mem::take(&mut link.recent_pushes));
            }
            (Item::Push { amount, label }, Wave::Push) if link.is_open() && (1..=4 * WHOLE).contains(&amount) => {
                if self.label < label {
                    self.shift(from, -amount)?;
                } else {
                    self.send(from, Item::Return { amount });
                }
            }
            (Item::Return { amount }, Wave::Push) if (1..=4 * WHOLE).contains(&amount) => {
                link.returnable = link.returnable.checked_sub(1).ok_or(Malformed)?;
                self.shift(from, -amount)?;
            }
            _ => return Err(Malformed),
        }
        Ok(())
    }

    /// Moves flow out over a link, or in if it is negative.
    fn shift(&mut self, neighbor: RealmId, amount: Amount) -> Result<(), Malformed> {
        let link =
            self.links.get_mut(&neighbor).filter(|link| (link.flow + amount).abs() <= 4 * WHOLE).ok_or(Malformed)?;
        (link.flow, self.excess) = (link.flow + amount, self.excess - amount);
        Ok(())
    }

    fn send(&mut self, to: RealmId, item: Item) {
        self.announce_wave(to);
        self.links.entry(to).and_modify(|link| link.unacknowledged += 1);
        self.outbox.push((to, item));
    }

    fn announce_wave(&mut self, to: RealmId) {
        if let Some(link) = self.links.get_mut(&to).filter(|link| link.wave != self.number) {
            (link.wave, link.unacknowledged) = (self.number, link.unacknowledged + 1);
            self.outbox.push((to, Item::Wave { number: self.number, wave: self.wave }));
        }
    }

    fn neighbors(&self, test: impl Fn(&Link) -> bool) -> Vec<RealmId> {
        self.links.iter().filter(|(_, link)| test(link)).map(|(realm, _)| *realm).collect()
    }

    fn join(&mut self, parent: RealmId) {
        let LocalView { own, role, allows, .. } = &self.view;
        let mut exits =
            if *role == Role::Destination { vec![*own] } else { self.neighbors(|link| link.offered.is_none()) };
        exits.retain(|exit| *exit == parent || allows(parent, *exit));
        if exits.iter().all(|exit| *exit == parent) {
            return;
        }
        self.sums.destination = (*role == Role::Destination).then_some(self.view.vnode);
        self.exits = Some(exits.clone());
        self.send_hello(parent, true);
        exits.into_iter().for_each(|exit| self.send_hello(exit, false));
    }

    /// A flow does not record where each part came from, so an ingress is offered only if it may use every exit.
    fn send_hello(&mut self, neighbor: RealmId, is_child: bool) {
        let LocalView { role, allows, links, .. } = &self.view;
        let Some(link) = self.links.get_mut(&neighbor).filter(|link| link.offered.is_none()) else { return };
        let exits = self.exits.as_deref().unwrap_or_default();
        let is_open = |exit: &RealmId| *exit == neighbor || allows(neighbor, *exit);
        let (takes, sends) =
            (*role != Role::Source && !exits.is_empty() && exits.iter().all(is_open), exits.contains(&neighbor));
        link.offered = Some([takes, sends]);
        let end = links[&neighbor];
        self.send(neighbor, Item::Hello { end, sends, takes, is_child });
    }

    fn enter(&mut self, number: u32, wave: Wave) {
        (self.number, self.wave, self.relabels) = (number, wave, 0);
        self.neighbors(|link| link.is_child).into_iter().for_each(|child| self.announce_wave(child));
        match wave {
            Wave::Explore => {}
            Wave::Start { by_bandwidth, rate } => {
                self.set_link_costs(by_bandwidth, rate);
                self.start_round();
            }
            Wave::Raise { level } => {
                let is_cut_off = self.label == CUT_OFF;
                self.links
                    .values_mut()
                    .for_each(|link| link.is_cut = link.is_open() && is_cut_off != (link.label == CUT_OFF));
                self.set_level(level);
            }
            Wave::Fix => {
                self.links.values_mut().for_each(|link| link.is_fixed |= link.is_cut);
                self.start_round();
            }
            Wave::Relabel => self.reset_labels(),
            Wave::Push if self.label < CUT_OFF => self.sums.add(WaveSums { live: self.excess, ..WaveSums::default() }),
            Wave::Push => {
                let can_grow =
                    |link: &&Link| link.is_open() && link.label < CUT_OFF && link.capacities[1] < link.bounds[1];
                let slope = self.links.values().filter(can_grow).map(|link| WHOLE as f64 / link.risks[1]).sum();
                self.sums.add(WaveSums { stuck: self.excess, slope, ..WaveSums::default() });
            }
            Wave::Collect => {
                let LocalView { own: from, vnode, .. } = self.view;
                let loaded = self.links.iter().filter(|(_, link)| link.flow > ROUNDING_ERROR);
                let loads = loaded.map(|(&to, link)| Load {
                    from,
                    to,
                    vnode,
                    amount: link.flow,
                    risk: link.risks[1],
                    bandwidth: link.outgoing_bandwidth,
                });
                self.sums.add(WaveSums { loads: loads.collect(), ..WaveSums::default() });
            }
        }
    }

    /// Sets each link's risks and bounds, which both its ends work out alike.
    fn set_link_costs(&mut self, by_bandwidth: bool, rate: Option<f64>) {
        for (realm, link) in &mut self.links {
            let Some(((theirs, agreed), offered)) = link.theirs.zip(link.offered) else { continue };
            let End { risk, bandwidths } = self.view.links[realm].with(theirs);
            let bandwidths = <[_; 2]>::from(bandwidths);
            let rate = rate.filter(|rate| *rate > 0.0);
            link.bounds = [0, 1].map(|direction| {
                if offered[direction] && agreed[direction] { bound(bandwidths[direction], rate) } else { 0 }
            });
            link.risks = bandwidths.map(|it| if by_bandwidth { it.map_or(0.0, f64::recip) } else { risk });
            (link.outgoing_bandwidth, link.is_fixed) = (bandwidths[1], false);
        }
    }

    fn start_round(&mut self) {
        self.excess = match self.view.role {
            Role::Source => WHOLE,
            Role::Transit => 0,
            Role::Destination => -WHOLE,
        };
        for link in self.links.values_mut() {
            (link.flow, link.is_cut) = (if link.is_fixed { link.flow } else { 0 }, false);
            self.excess -= link.flow;
        }
        self.set_level(0.0);
    }

    fn set_level(&mut self, level: f64) {
        for link in self.links.values_mut() {
            link.capacities =
                [0, 1].map(|direction| capacity(link.risks[direction], link.bounds[direction], level.max(0.0)));
        }
        self.reset_labels();
    }

    fn reset_labels(&mut self) {
        self.links.values_mut().for_each(|link| link.label = CUT_OFF);
        self.label = CUT_OFF;
    }

    fn lowest_label(&self) -> u16 {
        let onward = self.links.values().filter(|link| link.residual() > 0).map(|link| link.label + 1);
        if self.excess < 0 { 0 } else { onward.fold(CUT_OFF, u16::min) }
    }

    fn relabel(&mut self, label: u16) {
        if std::mem::replace(&mut self.label, label) != label {
            self.neighbors(Link::is_open).into_iter().for_each(|neighbor| self.send(neighbor, Item::Label { label }));
        }
    }

    fn work(&mut self) {
        match self.wave {
            Wave::Start { .. } | Wave::Raise { .. } | Wave::Fix | Wave::Relabel => {
                self.relabel(self.label.min(self.lowest_label()))
            }
            Wave::Push => self.discharge(),
            Wave::Explore | Wave::Collect => {}
        }
    }

    fn discharge(&mut self) {
        while self.excess > 0 && self.label < CUT_OFF {
            let downhill = self.links.iter().filter(|(_, link)| link.residual() > 0 && link.label < self.label);
            match downhill.min_by_key(|(_, link)| link.label).map(|(to, link)| (*to, link.residual().min(self.excess)))
            {
                Some((to, amount)) if self.shift(to, amount).is_ok() => {
                    self.links.entry(to).and_modify(|link| link.recent_pushes = link.recent_pushes.saturating_add(1));
                    self.send(to, Item::Push { amount, label: self.label })
                }
                None if self.relabels < MAX_RELABELS_PER_WAVE => {
                    self.relabels += 1;
                    self.relabel(self.lowest_label());
                }
                _ => return,
            }
        }
    }
}
