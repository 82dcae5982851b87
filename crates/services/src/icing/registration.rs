//! Registers this realm's certificates with the realms that bound its names, so that they can refer senders here.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::Target;
use waybill_icing::control::certificate::Cert;
use waybill_icing::control::message::{Query, Reply};
use waybill_icing::control::server::accept_all;
use waybill_linux::clock;
use waybill_wire::backoff::Backoff;
use waybill_wire::path::{RealmId, Vnode};

use super::endpoint::{SharedEndpoint, request};

/// A holder keeps registrations only in memory, so this is how long its restart can hide those beneath it.
const INTERVAL: Duration = Duration::from_secs(15);
/// Once it waits longer than this between tries, it counts as settled.
const SETTLED_AFTER: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);

/// The routing revision at which the latest certificates were registered, or at which that was given up for now.
pub type Registered = Rc<Cell<Option<u64>>>;

pub async fn stay_registered(shared: SharedEndpoint, registered_at: Registered) {
    let (mut revisions, mut registered, mut retry) =
        (shared.borrow().revisions(), None, Backoff::gentle(PAUSE, INTERVAL));
    loop {
        let revision = *revisions.borrow_and_update();
        let (up_graph, chains) = {
            let speaker = &shared.borrow().speaker;
            (speaker.map.up_graph(speaker.issuer.own()), speaker.profile().chains)
        };
        let is_current = |(sent, when): &(Vec<Cert>, Instant)| *sent == up_graph && when.elapsed() < INTERVAL;
        let up_graph_is_empty = up_graph.is_empty();
        if !up_graph_is_empty && !registered.as_ref().is_some_and(is_current) {
            let mut has_all = true;
            for chain in chains {
                let binders: Vec<_> = chain.iter().map(|binding| binding.signer()).collect();
                has_all &= register(&shared, &binders, &up_graph).await.is_some();
            }
            registered = has_all.then(|| (up_graph, Instant::now()));
            retry.record(!has_all);
        }
        let is_done = up_graph_is_empty || registered.is_some() || retry.pause() > SETTLED_AFTER;
        registered_at.set(is_done.then_some(revision));
        sleep(PAUSE).await;
        let _ = timeout(if registered.is_some() { INTERVAL / 4 } else { retry.pause() }, revisions.changed()).await;
    }
}

/// Registers with the last of a chain's binders. The path to each is learned from the one before, where it is not known.
async fn register(shared: &SharedEndpoint, binders: &[RealmId], up_graph: &[Cert]) -> Option<()> {
    let mut known = Vec::new();
    for _ in binders {
        let path_to = |(at, realm): (usize, &RealmId)| {
            Some((at, shared.borrow().speaker.control_path(*realm, &known, &PathConstraints::default())?))
        };
        let (at, path) = binders.iter().enumerate().rev().find_map(path_to)?;
        let query = match binders.get(at + 1) {
            Some(&realm) => Query::GetPath {
                target: Target::Realm { realm },
                vnode: Vnode::default(),
                constraints: PathConstraints::default(),
                seconds: 0,
                certificates: Vec::new(),
            },
            None => Query::Register { certificates: up_graph.to_vec() },
        };
        match request(shared, &path, query).await? {
            Reply::Registered => return Some(()),
            Reply::Referral { certificates, .. } => {
                accept_all(&mut shared.borrow_mut().speaker, &certificates, None, clock::now()).ok()?;
                known.extend(certificates);
            }
            _ => return None,
        }
    }
    None
}
