//! Finds a name's rule, gives it to the gateway, and keeps it fresh while packets use it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Message, ResponseCode};
use lru::LruCache;
use tokio::sync::{mpsc, oneshot};
use waybill_admin::rule_services::{NO_NAME, NO_RULE};
use waybill_icing::control::envelope::KeySigned;
use waybill_linux::clock;
use waybill_rbf::certificate::{MAX_ADDRESSES, Rule};
use waybill_rbf::gateway_rules::UseFlag;
use waybill_rbf::routes::Place;
use waybill_rbf::services::dns::{self, RULE};
use waybill_rbf::services::domain::Domain;
use waybill_rbf::services::message::{Reply, Request};
use waybill_rbf::services::refusal::Refusal;
use waybill_rbf::services::registry;
use waybill_rbf::services::statements::{Listing, check_listing, lease_left};

use super::Divert;
use super::caller::Callee;
use super::context::Context;
use super::dns_client::DnsClient;
use super::failure::Failure;
use super::owner::Owner;
use super::renewal::{Lease, Renewal};
use super::return_rules::{ReturnRule, ReturnRules};

const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// Each costs a signature check.
const MAX_LISTINGS_IN_AN_ANSWER: usize = 4;

pub struct Names {
    pub context: Rc<Context>,
    pub dns: Rc<DnsClient>,
    owner: Rc<Owner>,
    return_rules: Rc<ReturnRules>,
    divert: mpsc::Sender<Divert>,
    /// Those in `keep`, which are renewed whether or not they are used.
    kept: RefCell<Vec<Rc<Name>>>,
    /// This also has the names whose first lookup is running, which must not evict any from `recent`.
    all: RefCell<HashMap<Domain, Weak<Name>>>,
    recent: RefCell<LruCache<Domain, Rc<Name>>>,
    /// Those from before a restart, until they are taken up.
    restored: RefCell<HashMap<Domain, Arc<UseFlag>>>,
}

impl Names {
    pub fn new(
        context: Rc<Context>,
        owner: Rc<Owner>,
        return_rules: Rc<ReturnRules>,
        divert: mpsc::Sender<Divert>,
    ) -> Rc<Self> {
        let (dns, recent) =
            (DnsClient::new(Rc::clone(&context), Rc::clone(&return_rules)), LruCache::sparse(MAX_NAMES).into());
        let (kept, all, restored) = Default::default();
        Rc::new(Self { context, dns, owner, return_rules, divert, kept, all, recent, restored })
    }

    pub fn reconfigure(self: &Rc<Self>) {
        let (config, old) = (self.context.config(), self.kept.take());
        let keep = config.resolver.as_ref().map_or(&[][..], |resolver| &resolver.keep);
        let is_changed = |name: &&Domain| keep.contains(name) != old.iter().any(|it| it.domain == **name);
        // A name that enters or leaves `keep` must start afresh.
        for domain in keep.iter().chain(old.iter().map(|it| &it.domain)).filter(is_changed) {
            let forgotten = self.recent.borrow_mut().pop(domain);
            drop(forgotten);
        }
        self.kept.replace(keep.iter().map(|name| self.name(name, true)).collect());
    }

    pub fn lacking(&self) -> usize {
        self.kept.borrow().iter().filter(|it| it.renewal.held().is_none()).count()
    }

    pub fn known(&self) -> Vec<Rc<Name>> {
        self.all.borrow().values().filter_map(Weak::upgrade).collect()
    }

    pub fn count(&self) -> usize {
        self.all.borrow().len()
    }
}

pub struct Name {
    pub domain: Domain,
    pub renewal: Renewal<Rc<Found>>,
    lookup: Rc<LookupState>,
    names: Weak<Names>,
}

/// What one lookup leaves for the next.
#[derive(Default)]
struct LookupState {
    usage: Arc<UseFlag>,
    /// Stands for the granter's rule among the gateway's rules.
    granter: Arc<UseFlag>,
    listing: RefCell<Option<KeySigned<Listing>>>,
    /// The gateway has its rule from before a restart.
    is_restored: bool,
}

pub struct Found {
    pub listing: KeySigned<Listing>,
    pub rule: Arc<Rule>,
    /// Those that this host can exchange packets with.
    pub addresses: Vec<IpAddr>,
    _return_rules: Vec<Rc<ReturnRule>>,
}

impl Drop for Name {
    fn drop(&mut self) {
        let Some(names) = self.names.upgrade() else { return };
        names.all.borrow_mut().remove(&self.domain);
        if self.lookup.is_restored || self.lookup.listing.borrow().is_some() {
            for usage in [&self.lookup.usage, &self.lookup.granter] {
                names.context.router().tables.book().gateway_rules.set_found(usage, &[]);
            }
            // If another request waits already, that serves as well.
            let _ = names.divert.try_send(oneshot::channel().0);
        }
    }
}

impl Names {
    /// One that `is_kept` is renewed whether or not it is used.
    pub fn name(self: &Rc<Self>, domain: &Domain, is_kept: bool) -> Rc<Name> {
        let known = self.all.borrow().get(domain).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            let restored = self.restored.borrow_mut().remove(domain);
            let is_restored = restored.is_some();
            let usage = restored.unwrap_or_else(|| Arc::new(UseFlag::of_name(domain.to_string())));
            let (lookup, wanted) =
                (Rc::new(LookupState { usage, is_restored, ..LookupState::default() }), domain.clone());
            let (shared, usage) = (Rc::clone(&lookup), (!is_kept).then(|| Arc::clone(&lookup.usage)));
            let names = Rc::clone(self);
            let renewal = Renewal::start(&self.context, domain.to_string(), usage, move || {
                resolve_and_release(Rc::clone(&names), wanted.clone(), Rc::clone(&shared))
            });
            let name = Rc::new(Name { domain: domain.clone(), renewal, lookup, names: Rc::downgrade(self) });
            self.all.borrow_mut().insert(domain.clone(), Rc::downgrade(&name));
            name
        })
    }

    /// Takes over the names that the gateway has from before a restart. `start_kept` starts those in `keep`.
    pub fn restore(self: &Rc<Self>, start_kept: impl FnOnce()) {
        let named = |(_, _, usage): (_, _, Arc<UseFlag>)| Some((Domain::parse(usage.name()?)?, usage));
        self.restored
            .replace(self.context.router().tables.book().gateway_rules.found_rules().filter_map(named).collect());
        start_kept();
        let others: Vec<_> = self.restored.borrow().keys().cloned().collect();
        for domain in others {
            let name = self.name(&domain, false);
            let evicted = self.recent.borrow_mut().push(domain, name);
            drop(evicted);
        }
    }

    /// Returns once packets to it can flow. It also gives what is left of the lease.
    pub async fn look_up(self: &Rc<Self>, domain: &Domain) -> Result<(Rc<Found>, Duration), Failure> {
        let name = self.name(domain, false);
        let found = name.renewal.current().await?;
        let left = name.renewal.held().map_or(Duration::ZERO, |(_, left)| left);
        let evicted = self.recent.borrow_mut().push(domain.clone(), name);
        drop(evicted);
        Ok((found, left))
    }

    /// The latest genuine listing in an answer, and its TTL.
    fn read_answer(
        &self,
        name: &Domain,
        server: Callee,
        answer: &Message,
    ) -> Result<(KeySigned<Listing>, u32), Failure> {
        let check = |(bytes, ttl): (&[u8], u32)| {
            let listing: KeySigned<Listing> = registry::decode(bytes).ok_or(Refusal::Malformed)?;
            check_listing(&listing, name, &self.context.trusted(), clock::moment()).map(|_| (listing, ttl))
        };
        let records = answer.answers.iter().filter_map(|record| Some((dns::bytes_of(record, RULE)?, record.ttl)));
        match records.take(MAX_LISTINGS_IN_AN_ANSWER).map(check).max_by_key(|it| it.as_ref().ok().map(|it| it.0.issued))
        {
            Some(outcome) => {
                outcome.map_err(|refusal| Failure::refused(format!("the answer of {server} is refused"), refusal))
            }
            None if answer.metadata.response_code == ResponseCode::NXDomain => Err(Failure::new(
                NO_NAME,
                format!("{server} knows no such name; check it, and that its owner publishes it"),
            )),
            None => {
                Err(Failure::new(NO_RULE, format!("{server} has no rule for that name; its owner must publish one")))
            }
        }
    }

    async fn give_to_gateway(
        &self,
        usage: &Arc<UseFlag>,
        addresses: impl Iterator<Item = IpAddr>,
        rule: &Arc<Rule>,
    ) -> Result<(), Failure> {
        let router = self.context.router();
        let foreign = addresses.filter(|address| *router.tables.routes.load().find(*address) != Place::Own);
        let rules: Vec<_> = foreign.map(|address| (address, Arc::clone(rule))).collect();
        router.tables.book().gateway_rules.set_found(usage, &rules);
        let (reply, outcome) = oneshot::channel();
        self.divert.send(reply).await.map_err(Failure::local)?;
        let refused = |error| Failure::local(format!("the kernel refused a policy rule: {error}; see `ip rule`"));
        outcome.await.map_err(Failure::local)?.map_err(refused)
    }

    /// Gives a rule of this host's own, and the granter that it came from.
    async fn ask_granter(
        &self,
        listing: &Listing,
        granter_rule: &Arc<Rule>,
        lookup: &LookupState,
    ) -> Result<(Rule, SocketAddr), Failure> {
        let (own, mut first_failure) = (self.context.addresses(), None);
        let usable = listing.granters.iter().filter(|it| own.iter().any(|own| own.is_ipv4() == it.is_ipv4()));
        let granters: Vec<_> =
            usable.filter(|it| granter_rule.terms.covers(it.ip())).take(MAX_ADDRESSES).copied().collect();
        self.give_to_gateway(&lookup.granter, granters.iter().map(SocketAddr::ip), granter_rule).await?;
        for granter in granters {
            let callee = Callee("granter", granter);
            let check = |reply| {
                let Reply::Certified { rule } = reply else { return Err(callee.confused()) };
                let rule = self
                    .owner
                    .verified(&rule)
                    .map_err(|it| Failure::refused(format!("the answer of {callee} is refused"), it))?;
                // A rule that was granted for another name is not this one's.
                let is_its =
                    rule.terms.id.owner == listing.owner && listing.addresses.iter().all(|it| rule.terms.covers(*it));
                if is_its { Ok((rule, granter)) } else { Err(callee.confused()) }
            };
            match self
                .context
                .caller
                .call(callee, None, &Request::Grant { name: listing.name.clone() })
                .await
                .and_then(check)
            {
                Err(failure) if failure.refusal.is_none() => first_failure = first_failure.or(Some(failure)),
                outcome => return outcome,
            }
        }
        Err(first_failure
            .unwrap_or_else(|| Failure::local("this host has no address in a family that its granter has")))
    }
}

/// Releases the packets that have waited for the lookup. After a failure they take the old rule, if that still holds.
async fn resolve_and_release(
    names: Rc<Names>,
    name: Domain,
    lookup: Rc<LookupState>,
) -> Result<Lease<Rc<Found>>, Failure> {
    let outcome = resolve(Rc::clone(&names), name, Rc::clone(&lookup)).await;
    if lookup.usage.set_stale(false) || outcome.is_ok() {
        names.context.router().tables.notify_workers();
    }
    outcome
}

async fn resolve(names: Rc<Names>, name: Domain, lookup: Rc<LookupState>) -> Result<Lease<Rc<Found>>, Failure> {
    let fetched =
        names.dns.query(&dns::query(&name, RULE), |server, answer| names.read_answer(&name, server, &answer)).await;
    let known = lookup
        .listing
        .borrow()
        .clone()
        .filter(|old| !lease_left(old, &names.context.trusted(), clock::moment()).is_zero());
    let (listing, ttl) = match (fetched, known) {
        // A cache that is behind, or someone who plays an old answer again, must not undo a newer listing.
        (Ok((new, ttl)), Some(old)) if old.issued > new.issued => (old, ttl),
        // Grants go on while the name server is away.
        (Err(_), Some(old)) if !old.granters.is_empty() => (old, 0),
        (fetched, _) => fetched?,
    };
    lookup.listing.replace(Some(listing.clone()));
    let refused = |refusal| Failure::refused("its rule is refused", refusal);
    let (mut rule, mut family) = (Arc::new(names.owner.verified(&listing.rule).map_err(refused)?), None);
    if !listing.granters.is_empty() {
        let (granted, granter) = names.ask_granter(&listing, &rule, &lookup).await?;
        (rule, family) = (Arc::new(granted), Some(granter.is_ipv4()));
    }
    let left = || names.context.trusted().left_of(rule.certifier, [rule.terms.issued, rule.expires], clock::moment());
    Some(left()).filter(|left| !left.is_zero()).ok_or_else(|| refused(Refusal::Expired { at: rule.expires }))?;

    let usable = listing
        .addresses
        .iter()
        .filter(|it| rule.terms.covers(**it) && family.is_none_or(|is_ipv4| it.is_ipv4() == is_ipv4));
    let usable: Vec<_> = usable.take(MAX_ADDRESSES).copied().collect();
    names.give_to_gateway(&lookup.usage, usable.iter().copied(), &rule).await?;
    let (mut addresses, mut return_rules, mut first_failure) = (Vec::new(), Vec::new(), None);
    for address in usable {
        match names.return_rules.get(address, &rule.destinations).await {
            Ok(return_rule) => {
                addresses.push(address);
                return_rules.extend(return_rule);
            }
            Err(failure) => first_failure = first_failure.or(Some(failure)),
        }
    }
    first_failure.filter(|_| addresses.is_empty()).map_or(Ok(()), Err)?;
    let left = left();
    let pause = if family.is_some() { left / 3 } else { Duration::from_secs(ttl.max(1).into()).min(left / 4) };
    Ok(Lease {
        certifier: Some(rule.certifier),
        value: Rc::new(Found { listing, rule, addresses, _return_rules: return_rules }),
        left,
        pause,
    })
}
