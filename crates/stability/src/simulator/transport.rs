//! Links that delay, reorder and lose messages, and the clock that they share.
//!
//! Messages are numbered on each link. One that arrives after a later one is discarded, and one that is lost is sent
//! again unless a later one has been sent. That makes every schedule fair.

use std::collections::VecDeque;
use std::sync::Arc;

use fastrand::Rng;

use super::Activation;
use crate::network::{Network, Realm};

pub struct Message {
    pub from: Realm,
    pub to: Realm,
    /// The path, starting with the sender. `None` is a withdrawal.
    pub path: Option<Arc<[Realm]>>,
}

struct InFlight {
    link: usize,
    number: u32,
    message: Message,
}

enum Scheduled {
    Arrival(InFlight),
    Retry(InFlight),
    Activation(Realm),
}

pub enum Event {
    /// `is_awaited` if it is the first on its link to be as new as any that was sent before the round began.
    Received {
        message: Message,
        is_awaited: bool,
    },
    Activation(Realm),
}

/// The sequence numbers of a link's messages.
#[derive(Clone, Copy, Default)]
struct SequenceNumbers {
    sent: u32,
    received: u32,
    awaited: u32,
}

pub struct Transport<'a> {
    network: &'a Network,
    schedule: Activation,
    random: Rng,
    links: Vec<SequenceNumbers>,
    /// What is due at each tick, from the present one.
    queue: VecDeque<VecDeque<Scheduled>>,
    pub messages: u64,
    pub lost: u64,
}

impl<'a> Transport<'a> {
    pub fn new(network: &'a Network, schedule: Activation, random: Rng) -> Self {
        let links = vec![SequenceNumbers::default(); 2 * network.pairs()];
        Self { network, schedule, random, links, queue: VecDeque::new(), messages: 0, lost: 0 }
    }

    pub fn send(&mut self, message: Message) {
        let Some(link) = self.network.link_number(message.from, message.to) else { return };
        self.links[link].sent += 1;
        self.transmit(InFlight { link, number: self.links[link].sent, message });
    }

    pub fn activate_soon(&mut self, realm: Realm) {
        let ticks = self.random.usize(..self.schedule.delay);
        self.plan(ticks, Scheduled::Activation(realm));
    }

    /// Starts a round. Returns the receiving realm of each link that has a message in flight.
    pub fn await_all_sent(&mut self) -> Vec<Realm> {
        let newly_awaited = |entry: &Scheduled| {
            let (Scheduled::Arrival(envelope) | Scheduled::Retry(envelope)) = entry else { return None };
            let link = &mut self.links[envelope.link];
            (envelope.number == link.sent).then(|| {
                link.awaited = link.sent;
                envelope.message.to
            })
        };
        self.queue.iter().flatten().filter_map(newly_awaited).collect()
    }

    pub fn planned_activations(&self) -> impl Iterator<Item = Realm> {
        self.queue
            .iter()
            .flatten()
            .filter_map(|it| if let Scheduled::Activation(realm) = it { Some(*realm) } else { None })
    }

    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            match self.queue.front_mut()?.pop_front() {
                None => drop(self.queue.pop_front()),
                Some(Scheduled::Activation(realm)) => return Some(Event::Activation(realm)),
                Some(Scheduled::Retry(envelope)) if envelope.number == self.links[envelope.link].sent => {
                    self.transmit(envelope)
                }
                Some(Scheduled::Arrival(InFlight { link, number, message })) if number > self.links[link].received => {
                    let link = &mut self.links[link];
                    let is_awaited = link.received < link.awaited && link.awaited <= number;
                    link.received = number;
                    return Some(Event::Received { message, is_awaited });
                }
                Some(Scheduled::Retry(_) | Scheduled::Arrival(_)) => {}
            }
        }
    }

    fn transmit(&mut self, envelope: InFlight) {
        self.messages += 1;
        if self.random.usize(..100) < self.schedule.loss_percent {
            self.lost += 1;
            self.plan(2 * self.schedule.delay, Scheduled::Retry(envelope));
        } else {
            let ticks = self.random.usize(1..=self.schedule.delay);
            self.plan(ticks, Scheduled::Arrival(envelope));
        }
    }

    fn plan(&mut self, ticks: usize, entry: Scheduled) {
        self.queue.resize_with(self.queue.len().max(ticks + 1), VecDeque::new);
        self.queue[ticks].push_back(entry);
    }
}
