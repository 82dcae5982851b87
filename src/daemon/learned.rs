//! How the local store holds the rules that a gateway has learned from peers or found by name.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use waybill_dataplane::router::Router;
use waybill_rbf::certificate::{Rule, RuleId};
use waybill_rbf::gateway_rules::UseFlag;
use waybill_rbf::routes::Place;
use waybill_store::local::Entries;
use waybill_wire::codec::{from_versioned, record, versioned};
use waybill_wire::time::UnixTime;

const VERSION: u8 = 1;
const PEERS: &str = "peer/";
const ANSWERS: &str = "answer/";
const NAMES: &str = "name/";
/// How long a name is kept after its rule has run out. Its addresses take no plain IP, so it must not be kept for ever.
const NAME_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

record! {
    pub struct LearnedRule {
        pub signed: Vec<u8>,
        pub addresses: Vec<IpAddr>,
    }
}

pub fn entries(router: &Router) -> Entries {
    // Workers wait for this lock, so nothing is encoded while it is held.
    let (peers, names): (Vec<_>, Vec<_>) = {
        let gateway_rules = &router.tables.book().gateway_rules;
        (gateway_rules.learned_rules().collect(), gateway_rules.found_rules().collect())
    };
    let of_peer = |(peer, rule): (IpAddr, Arc<Rule>)| {
        (format!("{}{peer}", if rule.terms.id.index == RuleId::ANSWERS { ANSWERS } else { PEERS }), peer, rule)
    };
    let of_name =
        |(address, rule, usage): (_, _, Arc<UseFlag>)| Some((format!("{NAMES}{}", usage.name()?), address, rule));
    let mut rules = BTreeMap::new();
    for (key, address, rule) in peers.into_iter().map(of_peer).chain(names.into_iter().filter_map(of_name)) {
        let new = || LearnedRule { signed: rule.bytes.to_vec(), addresses: Vec::new() };
        let addresses = &mut rules.entry(key).or_insert_with(new).addresses;
        addresses.insert(addresses.partition_point(|other| *other < address), address);
    }
    rules.into_iter().map(|(key, rule)| (key, versioned(VERSION, &rule))).collect()
}

/// Signatures were checked when the rules came. An entry in a format that is not known is skipped.
pub fn restore(entries: &Entries, router: &Router, now: UnixTime) {
    let (certifiers, routes) = (router.tables.certifiers.load(), router.tables.routes.load());
    let services = router.config.rule_services.as_deref();
    let resolver = services.and_then(|services| services.resolver.as_ref());
    // A lookup itself sends to these addresses, so their packets must not wait for one.
    let certify_at = services.iter().flat_map(|it| &it.owner).flat_map(|owner| &owner.certify_at);
    let servers: Vec<_> = resolver.iter().flat_map(|it| &it.servers).chain(certify_at).map(SocketAddr::ip).collect();
    let gateway_rules = &mut router.tables.book().gateway_rules;
    for (key, bytes) in entries {
        let Ok(LearnedRule { signed, mut addresses }) = from_versioned(VERSION, bytes) else { continue };
        let Ok(rule) = Rule::unchecked(&signed).map(|rule| Arc::new(rule.timed_by(&certifiers))) else { continue };
        match key.strip_prefix(NAMES) {
            Some(name) if resolver.is_some() && now < rule.expires + NAME_LIFETIME => {
                addresses.retain(|address| !servers.contains(address) && *routes.find(*address) != Place::Own);
                let usage = Arc::new(UseFlag::of_name(name.into()));
                usage.set_stale(true);
                gateway_rules
                    .set_found(&usage, &addresses.into_iter().map(|it| (it, Arc::clone(&rule))).collect::<Vec<_>>());
            }
            None if rule.is_from(&certifiers) && !rule.has_expired(now) => {
                addresses.into_iter().for_each(|peer| gateway_rules.learn(peer, &rule, now));
            }
            _ => {}
        }
    }
}
