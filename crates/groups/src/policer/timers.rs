//! The periodic work of a policer, and its reconfiguration.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use waybill_wire::drop::DropReason;
use waybill_wire::time::UnixTime;

use super::{GuestPolicer, LEASE, PolicerConfig, PolicerOutput, TICK};
use crate::classifier::EntryId;
use crate::guest_usage::{Claim, OtherUsage};
use crate::message_keys::FRESHNESS;
use crate::peers::PeerId;
use crate::policy::{Action, Count, LimitLevel};
use crate::requested_filters::RequestedFilters;
use crate::sharing::{self, Load, as_rate};

const HOLD_TIMEOUT: Duration = Duration::from_secs(1);
/// Every flow is checked for expiry within this many ticks.
const TICKS_TO_SWEEP: usize = 20;
/// A smaller relative change in a share is not sent to its source.
const MIN_RATE_CHANGE: f64 = 0.02;
/// The destination's own limit is this much higher than the rate, since shares may be off by `MIN_RATE_CHANGE`.
const SLACK: f64 = 1.03;

impl GuestPolicer {
    /// The group and the addresses must not change. A new policy applies to existing flows from their next packets.
    pub fn reconfigure(&mut self, config: PolicerConfig, now: UnixTime) {
        let is_new_policy = !Arc::ptr_eq(&config.classifier, &self.config.classifier);
        self.peers.ids().into_iter().for_each(|id| self.flush_counts(id, now));
        if !Arc::ptr_eq(&config.network, &self.config.network) {
            self.next_epoch();
            self.flows.remove_if(|flow| {
                let has_crossed = config.network.find(flow.key.remote()).is_some() != flow.peer.is_guest();
                self.peers[flow.peer].flows -= usize::from(has_crossed);
                has_crossed
            });
        }
        (self.is_metered, self.config) = (!config.classifier.measures.is_empty(), config);
        if is_new_policy {
            self.next_epoch();
            (self.policy_epoch, self.allocations, self.claims, self.other_claims) =
                (self.epoch, <_>::default(), Vec::new(), Vec::new());
            for id in self.peers.ids() {
                self.peers[id].requested.shares.clear();
                self.reevaluate_filters(id, true, now);
                self.send_filters(id, now);
            }
        }
    }

    pub fn learn(&mut self, OtherUsage { totals, claims }: OtherUsage) {
        (self.statistics.totals, self.other_claims) = (totals, claims);
    }

    /// Whether ticks can stop until the next packet.
    pub fn is_idle(&self) -> bool {
        self.flows.list.is_empty() && self.peers.count() == 0 && self.held.is_empty() && self.allocations.is_empty()
    }

    pub fn tick(&mut self, now: UnixTime) {
        // After an idle period or a clock step, the elapsed time is useless for measuring rates.
        let elapsed = Some(now.distance(self.last_tick)).filter(|it| (TICK / 2..LEASE).contains(it)).unwrap_or(TICK);
        (self.last_tick, self.age) = (now, self.age + elapsed);
        self.next_epoch();
        let (count, second, peers) = (64 + self.flows.list.len() / TICKS_TO_SWEEP, self.second(), &mut self.peers);
        self.flows.sweep(count, second, |peer| peers[peer].flows -= 1);
        self.occupancy = self.peers.occupancy();
        self.retry_queries(now);
        let ids = self.peers.ids();
        ids.iter().for_each(|id| self.flush_counts(*id, now));
        self.statistics.forget_past(now);
        ids.iter().for_each(|id| self.refresh_peer(*id, now));
        self.allocate_rates(&ids, elapsed, now);
        for id in ids {
            self.send_filters(id, now);
            let peer = &self.peers[id];
            // Keep the peer's latest timestamp until every older message would be rejected as stale.
            let is_forgettable = peer.group.is_none() || now.distance(peer.last_source_message.1) > 2 * FRESHNESS;
            if id.is_guest()
                && peer.flows == 0
                && peer.filters.serial == 0
                && is_forgettable
                && now >= self.confirm_group_until
            {
                self.peers.remove(id);
            }
        }
    }

    /// Outputs all held and queued packets, for the caller to dispose of.
    pub fn close(&mut self, now: UnixTime) {
        for id in self.peers.ids() {
            self.flush_counts(id, now);
            self.install_filters(id, 0, Vec::new());
        }
        self.policer_outputs
            .extend(self.held.drain(..).map(|held| PolicerOutput::Drop(held.packet, DropReason::UnknownSource)));
    }

    fn retry_queries(&mut self, now: UnixTime) {
        let overdue = self.held.iter().take_while(|held| now.distance(held.since) > HOLD_TIMEOUT).count();
        self.policer_outputs
            .extend(self.held.drain(..overdue).map(|held| PolicerOutput::Drop(held.packet, DropReason::UnknownSource)));
        let mut asked = Vec::new();
        for at in 0..self.held.len() {
            let key = self.held[at].key;
            if !asked.contains(&key) {
                asked.push(key);
                self.send_query(key, now);
            }
        }
    }

    /// Adds a peer's traffic to the statistics, once its group is known.
    fn flush_counts(&mut self, id: PeerId, now: UnixTime) {
        let peer = &mut self.peers[id];
        let Some(group) = &peer.group else { return };
        let amounts = [
            (Count::InBytes, &mut peer.bytes_in),
            (Count::OutBytes, &mut peer.bytes_out),
            (Count::OutFlows, &mut peer.flows_out),
        ];
        for (count, amount) in amounts {
            self.statistics.count(&self.config.classifier.measures, group, count, std::mem::take(amount), now);
        }
    }

    fn refresh_peer(&mut self, id: PeerId, now: UnixTime) {
        if self.peers[id].filters.has_expired(now) {
            self.install_filters(id, 0, Vec::new());
        }
        let peer = &mut self.peers[id];
        if id.is_guest() && peer.requested.count() > 0 && now.distance(peer.last_source_message.1) > LEASE {
            peer.requested = RequestedFilters::default();
        }
        self.reevaluate_filters(id, false, now);
    }

    fn reevaluate_filters(&mut self, id: PeerId, is_all: bool, now: UnixTime) {
        let peer = &mut self.peers[id];
        let (Some(pair), Some(group), 1..) = (peer.pair, peer.group.clone(), peer.requested.count()) else { return };
        let mut requested = std::mem::take(&mut peer.requested);
        let limits =
            requested.reevaluate(is_all, |point, is_admitted| self.decide(pair, &group, point, is_admitted, now), now);
        self.peers[id].requested = requested;
        limits.into_iter().for_each(|entry| self.open_share(id, entry));
    }

    fn allocate_rates(&mut self, ids: &[PeerId], elapsed: Duration, now: UnixTime) {
        let bytes =
            self.counts.received_bytes - std::mem::replace(&mut self.bytes_at_last_tick, self.counts.received_bytes);
        let (mut loads, mut sources) = (BTreeMap::<EntryId, Load>::new(), BTreeMap::<_, Vec<_>>::new());
        for &id in ids {
            let requested = &mut self.peers[id].requested;
            requested.measure(elapsed);
            for share in &requested.shares {
                let load = loads.entry(share.entry).or_default();
                (load.demand, load.usage) = (load.demand + share.demand, load.usage + share.usage());
                sources.entry(share.entry).or_default().push((id, (share.demand, 1.0)));
            }
        }
        let (classifier, capacity) = (&self.config.classifier, self.config.capacity.0 as f64);
        let rates = sharing::allocate(
            classifier,
            &loads,
            capacity,
            8.0 * bytes as f64 / elapsed.as_secs_f64(),
            &self.other_claims,
        );
        self.allocations.retain(|entry, _| rates.contains_key(entry));
        for (entry, sources) in sources {
            let (Some(allocation), Some(&rate)) = (self.allocations.get_mut(&entry), rates.get(&entry)) else {
                continue;
            };
            let (ids, claims): (Vec<_>, Vec<_>) = sources.into_iter().unzip();
            allocation.bucket.set_rate(as_rate(rate * if ids.iter().all(|id| id.is_guest()) { SLACK } else { 1.0 }));
            allocation.sources = ids.len() as u64;
            for (id, part) in ids.into_iter().zip(sharing::divide(rate, &claims)) {
                let requested = &mut self.peers[id].requested;
                if let Some(share) = requested
                    .share(entry)
                    .filter(|share| (part / share.bucket.rate().0 as f64 - 1.0).abs() > MIN_RATE_CHANGE)
                {
                    share.bucket.set_rate(as_rate(part));
                    requested.mark_changed(now);
                }
            }
        }
        let shared = loads
            .into_iter()
            .filter(|(entry, _)| matches!(classifier.action(*entry), Action::Limit(_, LimitLevel::Group)));
        let claim = |(entry, load): (EntryId, Load)| Claim {
            entry: entry.0,
            demand: as_rate(load.demand),
            usage: as_rate(load.usage),
        };
        self.claims = shared.map(claim).collect();
    }
}
