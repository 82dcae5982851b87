//! Whom a site calls. It keeps sessions with the two best sites that answer, and goes on trying any that are better.
//!
//! The first choices form a tree. Past those, every site has the same order, so the sites that are left after a failure
//! all find each other.

use std::collections::VecDeque;
use std::time::Duration;

use waybill_wire::backoff::Backoff;

use super::message::Nonce;
use crate::description::SiteId;
use crate::records::Records;

pub const UPSTREAMS: usize = 2;
/// The sites with an endpoint that call one such site first, and likewise those without.
const FAN_OUT: [usize; 2] = [32, 256];
/// Besides the first choices, in each round.
const OTHERS_AT_ONCE: usize = 8;
const MAX_OPEN_CALLS: usize = 128;
const PAUSE: Backoff = Backoff::doubling(Duration::from_millis(100), Duration::from_secs(2));

pub struct Caller {
    /// The best first.
    endpoints: Vec<String>,
    /// The addresses of neighbours behind NAT, for when no endpoint answers.
    pub last_resorts: Vec<String>,
    cursor: usize,
    open: VecDeque<(Nonce, String)>,
    pause: Backoff,
    next_round: Option<Duration>,
}

impl Caller {
    pub fn new() -> Self {
        let (endpoints, last_resorts, open) = (Vec::new(), Vec::new(), VecDeque::new());
        Self { endpoints, last_resorts, cursor: 0, open, pause: PAUSE, next_round: None }
    }

    pub fn set_records(&mut self, records: &Records, own: Option<SiteId>) {
        let (mut sites, description) = (records.reachable_sites(), records.description());
        let first = match own.map(|own| (own, sites.iter().position(|site| *site == own))) {
            Some((_, Some(place))) => place.saturating_sub(1) / FAN_OUT[0],
            Some((own, None)) => records.member(own).number as usize % description.sites().len().div_ceil(FAN_OUT[1]),
            None => 0,
        };
        sites.retain(|site| Some(*site) != own);
        let first = first.checked_rem(sites.len()).unwrap_or(0);
        let end = sites.len().min(first + UPSTREAMS);
        sites[..end].rotate_left(first);
        let endpoints: Vec<_> =
            sites.iter().flat_map(|site| &description[*site].endpoint).map(ToString::to_string).collect();
        if endpoints != self.endpoints {
            self.endpoints = endpoints;
            self.hurry();
        }
    }

    pub fn has_endpoints(&self) -> bool {
        !self.endpoints.is_empty()
    }

    /// The lower the better. `None` for an endpoint that is no longer to be called.
    pub fn rank(&self, endpoint: &str) -> Option<usize> {
        self.endpoints.iter().chain(&self.last_resorts).position(|other| other == endpoint)
    }

    /// Starts a round at the next poll.
    pub const fn hurry(&mut self) {
        self.next_round = None;
        self.pause.reset();
    }

    pub const fn deadline(&self) -> Option<Duration> {
        self.next_round
    }

    /// The calls to make. `working` has the ranks of the sessions that work, in order, and `is_open` knows all sessions.
    pub fn poll(
        &mut self,
        working: &[usize],
        is_open: impl Fn(&str) -> bool,
        mut nonce: impl FnMut() -> Nonce,
        now: Duration,
    ) -> Vec<(Nonce, String)> {
        if self.next_round.is_some_and(|next| now < next) {
            return Vec::new();
        }
        let all = self.endpoints.iter().chain(self.last_resorts.iter().filter(|_| working.is_empty()));
        let better = all.take(working.get(UPSTREAMS - 1).copied().unwrap_or(usize::MAX));
        let closed: Vec<_> = better.enumerate().filter(|(_, endpoint)| !is_open(endpoint)).collect();
        let (first, others) = closed.split_at(closed.partition_point(|(rank, _)| *rank < UPSTREAMS));
        // The first choices get a round to themselves.
        let count = if self.pause.has_grown() { others.len().min(OTHERS_AT_ONCE) } else { 0 };
        let others = others.iter().cycle().skip(self.cursor.checked_rem(others.len()).unwrap_or(0)).take(count);
        let calls: Vec<_> = first.iter().chain(others).map(|(_, endpoint)| (nonce(), (*endpoint).clone())).collect();
        self.cursor = if calls.is_empty() { 0 } else { self.cursor + count };
        self.next_round = Some(now + self.pause.take());
        self.open.extend(calls.iter().cloned());
        self.open.drain(..self.open.len().saturating_sub(MAX_OPEN_CALLS));
        calls
    }

    /// The endpoint that was called with this nonce. Its other calls are then given up.
    pub fn handle_answer(&mut self, nonce: Nonce) -> Option<String> {
        let (_, endpoint) = self.open.iter().find(|(other, _)| *other == nonce)?.clone();
        self.open.retain(|(_, other)| *other != endpoint);
        Some(endpoint)
    }
}
