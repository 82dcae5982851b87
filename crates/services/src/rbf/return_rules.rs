//! Return rules that each let one peer answer this host, and nothing else.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use ipnet::IpNet;
use tracing::warn;
use waybill_rbf::built_in::{self, MAX_ANSWERERS};
use waybill_rbf::bytecode;
use waybill_rbf::certificate::{MAX_ADDRESSES, RuleId};
use waybill_rbf::routes::Place;
use waybill_rbf::services::statements::{Application, Party, Proposal};

use super::context::Context;
use super::failure::Failure;
use super::owner::{Owner, owner_of};
use super::renewal::{Lease, Renewal};

/// The most peers whose return rules are kept ready because the gateway was given a rule for them.
const MAX_GIVEN_PEERS: usize = 64;

pub struct ReturnRules {
    context: Rc<Context>,
    owner: Rc<Owner>,
    by_peer: RefCell<HashMap<IpAddr, Weak<ReturnRule>>>,
    given_peers: RefCell<HashMap<IpAddr, Rc<ReturnRule>>>,
    /// The prefixes that have been warned of since the last reload.
    unproved: RefCell<HashSet<IpNet>>,
}

/// It is renewed for as long as anyone holds it.
pub struct ReturnRule {
    peer: IpAddr,
    /// Where else the peer's answers may come from, the latest first.
    waypoints: Rc<RefCell<Vec<IpAddr>>>,
    pub renewal: Renewal<()>,
    return_rules: Weak<ReturnRules>,
}

impl Drop for ReturnRule {
    fn drop(&mut self) {
        if let Some(return_rules) = self.return_rules.upgrade() {
            return_rules.by_peer.borrow_mut().remove(&self.peer);
            return_rules.context.router().tables.book().gateway_rules.peer_return_rules.remove(&self.peer);
        }
    }
}

impl ReturnRules {
    pub fn new(context: Rc<Context>, owner: Rc<Owner>) -> Rc<Self> {
        let (by_peer, given_peers, unproved) = Default::default();
        Rc::new(Self { context, owner, by_peer, given_peers, unproved })
    }

    pub fn reconfigure(self: &Rc<Self>) {
        self.unproved.take();
        self.follow_given_rules();
    }

    /// Programs call a host that has a given rule without any lookup, so its return rule must be ready.
    pub fn follow_given_rules(self: &Rc<Self>) {
        let router = self.context.router();
        let mut peers = Vec::new();
        for (prefix, rule) in router.tables.book().gateway_rules.given_destinations() {
            peers.extend(
                (prefix.prefix_len() == prefix.max_prefix_len()).then(|| (prefix.addr(), rule.destinations.clone())),
            );
        }
        let servers =
            self.context.config().resolver.iter().flat_map(|it| &it.servers).map(SocketAddr::ip).collect::<Vec<_>>();
        peers.sort_by_key(|(peer, _)| !servers.contains(peer));
        let start = |(peer, waypoints): &(IpAddr, Box<[IpAddr]>)| Some((*peer, self.start(*peer, waypoints)?.0));
        let given_peers = peers.iter().filter_map(start).take(MAX_GIVEN_PEERS).collect();
        self.given_peers.replace(given_peers);
    }

    pub fn for_given_peer(&self, peer: IpAddr) -> Option<Rc<ReturnRule>> {
        self.given_peers.borrow().get(&peer).cloned()
    }

    pub fn lacking(&self) -> usize {
        self.given_peers.borrow().values().filter(|it| it.renewal.held().is_none()).count()
    }

    /// `None` where this host makes none: it has no key or no gateway, or the peer is itself. The flag says
    /// that the rule in force lacks some of these waypoints.
    fn start(self: &Rc<Self>, peer: IpAddr, waypoints: &[IpAddr]) -> Option<(Rc<ReturnRule>, bool)> {
        let (router, config) = (self.context.router(), self.context.config());
        let has_certifier = config.owner.as_ref()?.certify_at.iter().any(|server| server.is_ipv4() == peer.is_ipv4());
        router
            .gateway
            .as_ref()?
            .addresses
            .iter()
            .find(|own| has_certifier && own.addr().is_ipv4() == peer.is_ipv4())?;
        if peer.is_loopback() || *router.tables.routes.load().find(peer) == Place::Own {
            return None;
        }
        let known = self.by_peer.borrow().get(&peer).and_then(Weak::upgrade);
        let is_known = known.is_some();
        let return_rule = known.unwrap_or_else(|| {
            let waypoints = Rc::<RefCell<Vec<_>>>::default();
            let (return_rules, shared) = (Rc::clone(self), Rc::clone(&waypoints));
            let renewal = Renewal::start(&self.context, format!("the return rule for {peer}"), None, move || {
                renew(Rc::clone(&return_rules), peer, shared.borrow().clone())
            });
            Rc::new(ReturnRule { peer, waypoints, renewal, return_rules: Rc::downgrade(self) })
        });
        self.by_peer.borrow_mut().insert(peer, Rc::downgrade(&return_rule));
        let mut own = return_rule.waypoints.borrow_mut();
        let wanted = waypoints
            .iter()
            .copied()
            .filter(|it| *it != peer && it.is_ipv4() == peer.is_ipv4())
            .take(MAX_ANSWERERS - 1);
        let new: Vec<_> = wanted.filter(|it| !own.contains(it)).collect();
        let is_outdated = is_known && !new.is_empty();
        *own = new.into_iter().chain(own.iter().copied()).take(MAX_ANSWERERS - 1).collect();
        drop(own);
        Some((return_rule, is_outdated))
    }

    /// Returns once the gateway has it.
    pub async fn get(self: &Rc<Self>, peer: IpAddr, waypoints: &[IpAddr]) -> Result<Option<Rc<ReturnRule>>, Failure> {
        let Some((return_rule, is_outdated)) = self.start(peer, waypoints) else { return Ok(None) };
        let outcome = if is_outdated { return_rule.renewal.again().await } else { return_rule.renewal.current().await };
        outcome
            .map(|()| Some(return_rule))
            .map_err(|failure| failure.within(format!("there is no return rule for {peer}")))
    }
}

async fn renew(return_rules: Rc<ReturnRules>, peer: IpAddr, waypoints: Vec<IpAddr>) -> Result<Lease<()>, Failure> {
    let (router, config) = (return_rules.context.router(), return_rules.context.config());
    let (owner, gateway) =
        (owner_of(&config)?, router.gateway.as_ref().ok_or_else(|| Failure::local("there is no gateway"))?);
    let own = gateway.addresses.iter().map(|address| IpNet::from(address.addr()));
    let in_family = own
        .chain(gateway.serves.iter().chain(&gateway.guest_prefixes).copied())
        .filter(|it| it.addr().is_ipv4() == peer.is_ipv4());
    let mut addresses: Vec<_> = in_family.take(MAX_ADDRESSES).collect();
    let host = addresses.first().ok_or_else(|| Failure::local("the gateway has no address in that family"))?.addr();
    let bindings = return_rules.owner.bindings(&addresses, owner.lease).await?;
    for unproved in addresses.extract_if(.., |prefix| !bindings.iter().any(|binding| binding.covers(*prefix))) {
        if return_rules.unproved.borrow_mut().insert(unproved) {
            warn!(
                "gateway: no peer can answer {unproved}, which is not proved to be this key's; have the certifier list it in [[certifier.owner]]"
            );
        }
    }
    let bytecode = bytecode::encode(&built_in::answers(peer, &waypoints, host, owner.first_port))
        .map_err(|_| Failure::local("it is too long"))?;
    let (id, made) = (owner.secret.public_key().id(), return_rules.owner.now());
    let proposal = Proposal {
        owner: id,
        index: RuleId::ANSWERS,
        is_source_rule: false,
        is_template: false,
        addresses,
        bytecode,
        name: None,
        made,
    };
    let endorsement = proposal.endorse(&owner.secret, vec![host], Vec::new(), made + owner.lease);
    let rule =
        return_rules.owner.certify(Application { proposal, parties: vec![Party { endorsement, bindings }] }).await?;
    let lease = Lease::renewed_early((), return_rules.owner.left_of(rule.terms.issued, rule.expires), rule.certifier);
    router.tables.book().gateway_rules.peer_return_rules.insert(peer, Arc::new(rule));
    Ok(lease)
}
