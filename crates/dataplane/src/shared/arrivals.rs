//! How the flows that end here have come, for `whois`: their proved paths, and their rules' attributes.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use lru::LruCache;
use waybill_rbf::certificate::Rule;
use waybill_wire::flow::Flow;
use waybill_wire::path::Path;
use waybill_wire::time::UnixTime;

use crate::items::Hops;

/// For each worker. A flow that is forgotten is known again from its next packet.
pub const MAX_FLOWS: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
const MAX_PATHS: usize = 8;
/// After this, the same addresses and ports are taken for a new flow.
const FLOW_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone, Default)]
pub struct Arrival {
    pub last: UnixTime,
    pub path: Option<Hops>,
    /// The other paths that it has come by.
    pub earlier_paths: Vec<Hops>,
    /// Set if those are too many to list.
    pub has_more_paths: bool,
    /// The last packet's rule, and its attributes.
    pub rule: Option<(Arc<Rule>, Vec<u8>)>,
}

impl Arrival {
    #[inline]
    pub(crate) fn set_path(&mut self, hops: &Hops) {
        if self.path.as_ref().is_some_and(|path| Arc::ptr_eq(path, hops)) {
            return;
        }
        let is_other = |other: &Hops| !Path(other).realms().eq(Path(hops).realms());
        self.earlier_paths.retain(is_other);
        if let Some(old) = self.path.replace(Arc::clone(hops)).filter(is_other) {
            self.has_more_paths |= self.earlier_paths.len() == MAX_PATHS - 1;
            self.earlier_paths.truncate(MAX_PATHS - 2);
            self.earlier_paths.insert(0, old);
        }
    }

    pub(crate) fn set_rule(&mut self, rule: &Arc<Rule>, attributes: &[u8]) {
        match &mut self.rule {
            Some((old, bytes)) if Arc::ptr_eq(old, rule) => attributes.clone_into(bytes),
            other => *other = Some((Arc::clone(rule), attributes.into())),
        }
    }
}

struct Table {
    flows: LruCache<Flow, Arrival>,
    /// The latest flow from each address and port.
    by_peer: LruCache<(IpAddr, u16), Flow>,
}

/// Each worker has its own lock, which others hold only for one lookup.
pub struct Arrivals(Box<[Mutex<Table>]>);

fn lock(table: &Mutex<Table>) -> MutexGuard<'_, Table> {
    table.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Arrivals {
    pub fn new(workers: usize) -> Self {
        let table = |_| Mutex::new(Table { flows: LruCache::sparse(MAX_FLOWS), by_peer: LruCache::sparse(MAX_FLOWS) });
        Self((0..workers).map(table).collect())
    }

    #[inline]
    pub(crate) fn record(&self, (worker, now): (usize, UnixTime), flow: Flow, change: impl FnOnce(&mut Arrival)) {
        let Table { flows, by_peer } = &mut *lock(&self.0[worker]);
        let arrival = flows.get_or_insert_mut(flow, Arrival::default);
        if arrival.last.seconds() != now.seconds() {
            by_peer.put((flow.source, flow.ports[0]), flow);
            if now.distance(arrival.last) > FLOW_TIMEOUT {
                *arrival = Arrival::default();
            }
        }
        arrival.last = now;
        change(arrival);
    }

    pub(crate) fn is_live(&self, flow: &Flow, now: UnixTime) -> bool {
        self.0.iter().any(|table| lock(table).flows.peek(flow).is_some_and(|it| now.distance(it.last) <= FLOW_TIMEOUT))
    }

    /// The latest flow from this peer on each worker.
    pub fn flows_from(&self, peer: SocketAddr) -> Vec<Flow> {
        self.0.iter().filter_map(|table| lock(table).by_peer.peek(&(peer.ip(), peer.port())).copied()).collect()
    }

    /// What all the workers know of it together.
    pub fn find(&self, flow: &Flow) -> Option<Arrival> {
        let mut parts: Vec<_> = self.0.iter().filter_map(|table| lock(table).flows.peek(flow).cloned()).collect();
        parts.sort_by_key(|part| part.last);
        parts.into_iter().reduce(|mut whole, later| {
            if later.last.distance(whole.last) > FLOW_TIMEOUT {
                return later;
            }
            later.earlier_paths.iter().rev().chain(&later.path).for_each(|path| whole.set_path(path));
            let (has_more_paths, rule) = (whole.has_more_paths || later.has_more_paths, later.rule.or(whole.rule));
            Arrival { last: later.last, has_more_paths, rule, ..whole }
        })
    }
}

#[cfg(test)]
mod tests {
    use waybill_wire::flow::UDP;
    use waybill_wire::path::{RealmId, Vnode, undated};

    use super::*;

    const NOW: UnixTime = UnixTime::from_seconds(1 << 30);

    fn flow(port: u16) -> Flow {
        Flow { source: [10, 0, 0, 1].into(), destination: [10, 0, 0, 2].into(), protocol: UDP, ports: [port, 9] }
    }

    fn by(realm: u8) -> Hops {
        undated([0, realm, 255].map(|it| (RealmId([it; _]), Vnode(0)))).into()
    }

    #[test]
    fn a_flow_shows_every_path_that_it_has_come_by_on_any_worker() {
        let (arrivals, middle) = (Arrivals::new(2), |hops: &Hops| Path(hops).realms().nth(1).unwrap().0[0]);
        for (millis, (worker, realm)) in (0..).zip([(0, 1), (0, 2), (1, 3), (1, 1), (1, 1)]) {
            arrivals.record((worker, NOW + Duration::from_millis(millis)), flow(1), |it| it.set_path(&by(realm)));
        }
        let found = arrivals.find(&flow(1)).unwrap();
        assert_eq!(found.path.iter().chain(&found.earlier_paths).map(middle).collect::<Vec<_>>(), [1, 3, 2]);
        assert!(!found.has_more_paths);
    }

    #[test]
    fn bounds_hold_for_flows_and_for_their_paths() {
        let arrivals = Arrivals::new(1);
        (0..60_000).for_each(|port| arrivals.record((0, NOW), flow(port), |_| {}));
        assert_eq!((0..60_000).filter(|port| arrivals.is_live(&flow(*port), NOW)).count(), MAX_FLOWS.get());
        (1..100).for_each(|realm| arrivals.record((0, NOW), flow(1), |it| it.set_path(&by(realm))));
        let found = arrivals.find(&flow(1)).unwrap();
        assert_eq!((found.earlier_paths.len(), found.has_more_paths), (MAX_PATHS - 1, true));
    }
}
