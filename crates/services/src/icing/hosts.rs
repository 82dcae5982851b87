//! How a host joins: its realm gives it a name, addresses, trust settings and the style of routing.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::task::spawn_local;
use tokio::time::sleep;
use tracing::{info, warn};
use waybill_icing::control::binding::{Binding, MAX_CHAIN_LEN, Resources, Trust};
use waybill_icing::control::message::{Query, Reason, Reply, Welcome};
use waybill_icing::terms::Style;
use waybill_linux::clock;
use waybill_store::Store;
use waybill_wire::path::RealmId;
use waybill_wire::time::Expiry;

use super::endpoint::{Endpoint, SharedEndpoint, request};
use super::realm_state;

const LEASE: Duration = Duration::from_secs(24 * 3600);
/// Far sooner than the lease ends, so that a host follows its realm's settings.
const REJOIN_INTERVAL: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(500);

/// The realm's side.
#[derive(Clone)]
pub struct Hosts {
    endpoint: SharedEndpoint,
    store: Store,
    /// The neighbours whose requests are being answered.
    joining: Rc<RefCell<BTreeSet<RealmId>>>,
}

impl Hosts {
    pub fn new(endpoint: SharedEndpoint, store: Store) -> Self {
        Self { endpoint, store, joining: Rc::default() }
    }

    /// Ignores the request while an earlier one of that host waits for the store.
    pub fn handle_join(&self, host: RealmId, id: u64) {
        if self.joining.borrow_mut().insert(host) {
            let hosts = self.clone();
            spawn_local(async move {
                welcome(&hosts.endpoint, &hosts.store, host, id).await;
                hosts.joining.borrow_mut().remove(&host);
            });
        }
    }
}

/// A host's addresses are stored before it is told them.
async fn welcome(shared: &SharedEndpoint, store: &Store, host: RealmId, id: u64) {
    let (pools, is_host) = {
        let endpoint = shared.borrow();
        (endpoint.routing().host_addresses.clone(), endpoint.routing().hosts.contains_key(&host))
    };
    let mut prefixes = Vec::new();
    for pool in pools.into_iter().filter(|_| is_host) {
        match realm_state::host_address(store, pool, host).await {
            Ok(address) => prefixes.extend(address.map(IpNet::from)),
            // It will ask again.
            Err(error) => return warn!("routing: cannot give a host an address: {error}"),
        }
    }
    let endpoint = &mut *shared.borrow_mut();
    let reply = match make_welcome(endpoint, host, prefixes) {
        Some(welcome) => Reply::Welcome { welcome },
        None => Reply::Refused { reason: if is_host { Reason::NoRoom } else { Reason::Policy } },
    };
    endpoint.answer(&[host, endpoint.own()], id, reply, clock::now());
    endpoint.flush();
}

fn make_welcome(endpoint: &Endpoint, host: RealmId, prefixes: Vec<IpNet>) -> Option<Welcome> {
    let (routing, own) = (endpoint.routing(), endpoint.own());
    let label = routing.hosts.get(&host).filter(|_| !prefixes.is_empty())?;
    let bound = routing
        .chains
        .iter()
        .filter(|it| it.len() < MAX_CHAIN_LEN)
        .filter_map(|it| Some((&it.last()?.resources, &it[..])));
    let anchors = routing.trust.0.iter().filter(|anchor| anchor.holder == own).map(|anchor| (anchor, &[][..]));
    let (resources, above) =
        bound.chain(anchors).find(|(it, _)| prefixes.iter().all(|prefix| it.has_prefix(prefix)))?;
    let resources =
        Resources { holder: host, name: resources.name.as_ref().and_then(|name| name.child(label)), prefixes };
    let binding =
        endpoint.speaker.issuer.signer.sign(Binding { resources, expiry: Expiry((clock::now() + LEASE).seconds()) });
    let style = if routing.style == Style::Sink { Style::Sirp } else { routing.style };
    Some(Welcome { style, trust: routing.trust.0.clone(), chain: [above, &[binding]].concat() })
}

/// The host's side. It does nothing unless the configuration is a host's.
pub async fn stay_joined(shared: SharedEndpoint) {
    let mut has_warned = false;
    loop {
        let (own, realms): (_, Vec<_>) = {
            let endpoint = shared.borrow();
            (
                endpoint.own(),
                endpoint
                    .routing()
                    .neighbors
                    .keys()
                    .copied()
                    .filter(|_| endpoint.routing().style == Style::Host)
                    .collect(),
            )
        };
        let mut pause = RETRY;
        for realm in realms {
            match request(&shared, &[own, realm], Query::Join).await {
                Some(Reply::Welcome { welcome }) if accept(&mut shared.borrow_mut(), &welcome) => {
                    pause = REJOIN_INTERVAL;
                    break;
                }
                Some(_) if !std::mem::replace(&mut has_warned, true) => warn!(
                    "routing: the realm {realm:.16} does not take this host; it needs a port with relationship = \"host\", and a free address that is bound to it"
                ),
                _ => {}
            }
        }
        sleep(pause).await;
    }
}

/// Says whether the welcome is sound.
fn accept(endpoint: &mut Endpoint, welcome: &Welcome) -> bool {
    let (own, now, trust) = (endpoint.own(), clock::now(), Trust(welcome.trust.clone()));
    let given = trust.verify_chain(&welcome.chain, &mut endpoint.speaker.directory.verifier, now);
    let Some((resources, _)) = given.ok().filter(|(it, _)| it.holder == own && welcome.style != Style::Host) else {
        return false;
    };
    // A new binding alone makes a new certificate, so it waits until the old is half used up.
    let is_as_good = |old: &Welcome| {
        let old_last = old.chain.last().filter(|last| last.resources == *resources);
        (old.style, &old.trust) == (welcome.style, &welcome.trust)
            && old.chain[..old.chain.len() - 1] == welcome.chain[..welcome.chain.len() - 1]
            && old_last.is_some_and(|last| !last.expiry.has_passed(now + LEASE / 2))
    };
    if !endpoint.welcome().is_some_and(is_as_good) {
        let addresses: Vec<_> = resources.prefixes.iter().map(|prefix| prefix.addr().to_string()).collect();
        let name = resources.name.as_ref().map_or_else(|| "a host with no name".into(), ToString::to_string);
        info!("routing: joined as {name}, with {}", addresses.join(" and "));
        endpoint.set_welcome(welcome.clone());
    }
    true
}
