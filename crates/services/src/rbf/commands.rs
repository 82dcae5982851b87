//! Executes the commands that are for the rule services.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde_json::{Value as Json, json};
use tracing::info;
use waybill_admin::request::RuleRequest;
use waybill_admin::rule_services::{CertifierReport, NameReport, Names as NamesReport, ZoneReport};
use waybill_config::values;
use waybill_icing::control::envelope::KeySigned;
use waybill_linux::clock;
use waybill_rbf::services::dns;
use waybill_rbf::services::domain::Domain;
use waybill_rbf::services::message::Request;
use waybill_rbf::services::refusal::Refusal;
use waybill_rbf::services::registry::{self, ADDRESSES, NAMES, OFFERS, PLANS, VERDICTS};
use waybill_rbf::services::statements::{Listing, MAX_DENIED, Verdict, lease_left};
use waybill_rbf::services::zone::{self, Authority, DEFAULT_TTL};
use waybill_wire::address::covers;
use waybill_wire::codec::Codec;
use waybill_wire::time::UnixTime;

use super::RuleServices;
use super::caller::Callee;
use super::failure::Failure;
use super::names::Name;
use super::owner::owner_of;
use super::plan::{Granting, Plan};
use super::publisher::{Publication, plans_of};
use super::verdicts::store_verdict;

fn unpack<T: Codec>(digits: &str) -> Result<T, Failure> {
    let value = hex::decode(digits).ok().and_then(|bytes| registry::decode(&bytes));
    value.ok_or_else(|| Failure::local("the daemon cannot read this request; restart it with this version of Waybill"))
}

fn domain(text: &str) -> Result<Domain, Failure> {
    values::domain(text).map_err(Failure::local)
}

fn texts(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

impl RuleServices {
    pub(super) async fn execute(&self, request: RuleRequest) -> Result<Json, String> {
        let work = async {
            match request {
                RuleRequest::Certify(digits) => match unpack::<Plan>(&digits)? {
                    ref plan @ Plan { name: Some(ref name), .. } => self.publish(name, plan.clone()).await,
                    plan => Ok(json!({ "rule": hex::encode(&self.publisher.certify_once(&plan).await?.bytes) })),
                },
                RuleRequest::Withdraw(name) => self.withdraw(&domain(&name)?).await,
                RuleRequest::Deny { name, prefixes, is_denied } => {
                    let prefixes: Result<Vec<_>, _> = prefixes.iter().map(|text| values::ip_prefix(text)).collect();
                    self.deny(&domain(&name)?, &prefixes.map_err(Failure::local)?, is_denied).await
                }
                RuleRequest::Resolve(name) => self.resolve_afresh(&domain(&name)?).await,
                RuleRequest::List => Ok(json!(self.list())),
                RuleRequest::Zone(origin) => Ok(json!(self.zone(&domain(&origin)?)?)),
                RuleRequest::Certifiers => Ok(json!({ "certifiers": self.certifiers() })),
                RuleRequest::Verdict(digits) => self.pass_verdict(&unpack(&digits)?).await,
                RuleRequest::Release(subject) => self.release(&subject).await,
            }
        };
        let outcome = work.await.map_err(|failure: Failure| failure.to_string());
        self.update_gauges();
        outcome
    }

    fn plan_key(&self, name: &Domain) -> Result<String, Failure> {
        Ok(plans_of(owner_of(&self.context.config())?.secret.public_key().id()) + &name.path())
    }

    fn publication(&self, name: &Domain) -> Result<Rc<Publication>, Failure> {
        let unknown = || Failure::local(format!("this host does not publish {name}; see `waybill rule list`"));
        self.publisher.by_name.borrow().get(name).cloned().ok_or_else(unknown)
    }

    /// What was published before goes on if this fails.
    async fn publish(&self, name: &Domain, mut plan: Plan) -> Result<Json, Failure> {
        let (_turn, key) = (self.publisher.turn.lock().await, self.plan_key(name)?);
        let full = |_| Failure::local(format!("{} names are published already; withdraw one", PLANS.most));
        self.context.records().require_room(PLANS, &key).map_err(full)?;
        let old = self.publisher.by_name.borrow_mut().remove(name).map(|old| old.plan.clone());
        if let Some((new, old)) = plan.granting.as_mut().zip(old.as_ref().and_then(|old| old.granting.as_ref())) {
            new.denied.clone_from(&old.denied);
        }
        let publication = self.publisher.start_publishing(name, plan);
        let outcome = match publication.renewal.current().await {
            Ok(_) => self.context.store.put(&key, &registry::encode(&publication.plan)).await.map_err(Failure::local),
            Err(failure) => Err(failure),
        };
        let report = json!(published(&publication));
        let kept =
            if outcome.is_ok() { Some(publication) } else { old.map(|old| self.publisher.start_publishing(name, old)) };
        self.publisher.by_name.borrow_mut().extend(kept.map(|kept| (name.clone(), kept)));
        outcome.inspect(|()| info!(%name, "publishing {name}")).map(|()| report)
    }

    async fn withdraw(&self, name: &Domain) -> Result<Json, Failure> {
        let _turn = self.publisher.turn.lock().await;
        let (report, granting) = self.publication(name).map(|it| (published(&it), it.plan.granting.clone()))?;
        self.context.store.delete(&self.plan_key(name)?).await.map_err(Failure::local)?;
        let withdrawn = self.publisher.by_name.borrow_mut().remove(name);
        drop(withdrawn);
        info!(%name, "no longer publishing {name}");
        if let Some(granting) = granting {
            let denied = vec![Ipv4Net::default().into(), Ipv6Net::default().into()];
            let told = self.send_grant_policy(name, &Granting { denied, ..granting }).await;
            told.map_err(|failure| failure.within("it is withdrawn, but grants may go on until its lease ends"))?;
        }
        Ok(json!(report))
    }

    async fn deny(&self, name: &Domain, prefixes: &[IpNet], is_denied: bool) -> Result<Json, Failure> {
        let (_turn, mut plan) = (self.publisher.turn.lock().await, self.publication(name)?.plan.clone());
        let ungranted = || Failure::local(format!("all senders share the rule of {name}; publish it with --grant"));
        let granting = plan.granting.as_mut().ok_or_else(ungranted)?;
        granting.denied.retain(|old| !covers(prefixes, *old));
        if is_denied {
            granting.denied.extend(prefixes);
        } else if let Some(wider) = granting.denied.iter().find(|old| prefixes.iter().any(|it| old.contains(it))) {
            return Err(Failure::local(format!("all of {wider} is denied; allow that first")));
        }
        if granting.denied.len() > MAX_DENIED {
            return Err(Failure::local(format!("at most {MAX_DENIED} prefixes can be denied; use wider ones")));
        }
        let granting = granting.clone();
        self.context.store.put(&self.plan_key(name)?, &registry::encode(&plan)).await.map_err(Failure::local)?;
        let publication = self.publisher.start_publishing(name, plan);
        let replaced = self.publisher.by_name.borrow_mut().insert(name.clone(), Rc::clone(&publication));
        drop(replaced);
        info!(%name, "{name}: {} {}", if is_denied { "denied" } else { "allowed" }, texts(prefixes).join(", "));
        let told = self.send_grant_policy(name, &granting).await;
        told.map_err(|failure| failure.within("it is stored, and goes out with the next renewal"))?;
        Ok(json!({ "name": name.to_string(), "denied": texts(&granting.denied) }))
    }

    /// It goes to every granter, since any of them may still hold the template.
    async fn send_grant_policy(&self, name: &Domain, granting: &Granting) -> Result<(), Failure> {
        let (config, mut outcomes) = (self.context.config(), Vec::new());
        let owner = owner_of(&config)?;
        self.owner.bindings(&[], Duration::ZERO).await?;
        let request = Request::SetGrantPolicy { policy: self.publisher.grant_policy(&owner.secret, name, granting) };
        for server in &owner.certify_at {
            outcomes.push(self.context.caller.call(Callee("granter", *server), None, &request).await);
        }
        let is_harmless = |it: &Failure| matches!(it.refusal, Some(Refusal::NoOffer { .. } | Refusal::Stale { .. }));
        match outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).find(|it| !is_harmless(it)) {
            Some(failure) if outcomes.iter().all(Result::is_err) => Err(failure.clone()),
            _ => Ok(()),
        }
    }

    async fn resolve_afresh(&self, domain: &Domain) -> Result<Json, Failure> {
        self.context
            .router()
            .gateway
            .as_ref()
            .ok_or_else(|| Failure::local("only a gateway uses rules; add [gateway]"))?;
        let name = self.names.name(domain, false);
        if name.renewal.held().is_some() {
            name.renewal.again().await?;
        }
        self.names.look_up(domain).await.map(|_| json!(resolved(&name)))
    }

    fn list(&self) -> NamesReport {
        let mut resolved: Vec<_> = self.names.known().iter().map(|name| resolved(name)).collect();
        resolved.sort_by(|one, other| one.name.cmp(&other.name));
        NamesReport { published: self.publisher.all().iter().map(|it| published(it)).collect(), resolved }
    }

    /// A name server gives the whole zone, and any other host the records of its own names.
    fn zone(&self, origin: &Domain) -> Result<ZoneReport, Failure> {
        let (config, records, trusted, now) =
            (self.context.config(), self.context.records(), self.context.trusted(), clock::moment());
        let whole = config.dns.as_ref().and_then(|dns| {
            Some((
                Authority { zones: &dns.zones, records: &*records, trusted: &trusted, now }.file(origin)?,
                dns.zones.ttl,
            ))
        });
        let ((text, listings), most_ttl) = whole.unwrap_or_else(|| {
            let held = self.publisher.all().into_iter().filter_map(|it| Some(it.renewal.held()?.0.listing.clone()));
            let listings: Vec<_> = held.filter(|listing| listing.name.is_within(origin)).collect();
            let lines =
                |it: &KeySigned<Listing>| zone::lines(&it.name, &zone::records_of(it, &trusted, now, DEFAULT_TTL));
            let verdicts = records
                .all(VERDICTS.prefix)
                .map(|it: KeySigned<Verdict>| (DEFAULT_TTL, dns::data(dns::VERDICT, &it)))
                .collect();
            let verdicts = origin.child(dns::VERDICTS_LABEL).map(|name| zone::lines(&name, &verdicts));
            ((listings.iter().map(lines).chain(verdicts).collect(), listings), DEFAULT_TTL)
        });
        if text.is_empty() {
            return Err(Failure::local(format!(
                "this host neither serves {origin} nor publishes a name in it; see `waybill rule list`"
            )));
        }
        let lefts = listings.iter().map(|listing| lease_left(listing, &trusted, now)).filter(|left| !left.is_zero());
        let replace_by =
            lefts.map(|left| left - Duration::from_secs(dns::ttl(left, most_ttl).into())).min().map(|it| now.time + it);
        let heading = replace_by
            .map(|time| format!("; Replace this by {}, or a cache could keep a rule past its lease.\n", time.date()));
        let replace_by = replace_by.map(UnixTime::seconds);
        Ok(ZoneReport { zone: origin.to_string(), replace_by, text: heading.unwrap_or_default() + &text })
    }

    fn certifiers(&self) -> Vec<CertifierReport> {
        let (router, trusted) = (self.context.router(), self.context.trusted());
        let (listed, verdicts) =
            (router.config.rbf.as_ref().map_or(&[][..], |rbf| rbf.certifiers.keys()), router.tables.verdicts.load());
        let trusted =
            trusted.keys().iter().map(|key| (key, if listed.contains(key) { "configured" } else { "learned" }));
        let all = trusted.chain(verdicts.revoked.iter().map(|key| (key, "revoked")));
        all.map(|(key, state)| CertifierReport {
            key: key.to_string(),
            id: key.id().to_string(),
            standing: state.into(),
        })
        .collect()
    }

    async fn pass_verdict(&self, verdict: &KeySigned<Verdict>) -> Result<Json, Failure> {
        let is_revoked =
            self.context.router().tables.verdicts.load().revoked.iter().any(|key| key.to_bytes() == verdict.certifier);
        if is_revoked && !verdict.is_revoked {
            return Err(Failure::local("that key is revoked for good; give the certifier a new one"));
        }
        store_verdict(&self.context, verdict)
            .await
            .map(|()| json!({ "key": hex::encode(verdict.certifier), "revoked": verdict.is_revoked }))
    }

    async fn release(&self, subject: &str) -> Result<Json, Failure> {
        self.context
            .config()
            .certifier
            .as_ref()
            .ok_or_else(|| Failure::local("this router is no certifier; run this where [certifier] is"))?;
        let keys = match subject.trim().parse::<IpAddr>() {
            Ok(address) => vec![ADDRESSES.key(address)],
            Err(_) => domain(subject).map(|name| vec![NAMES.key_of(&name), OFFERS.key_of(&name)])?,
        };
        let mut was_held = false;
        for key in keys {
            was_held |= self.context.store.delete(&key).await.map_err(Failure::local)?;
        }
        was_held.then(|| info!("released {}", subject.trim()));
        Ok(json!({ "subject": subject.trim(), "changed": was_held }))
    }
}

fn published(Publication { plan, renewal }: &Publication) -> NameReport {
    let held = renewal.held().map(|(published, _)| published);
    let listing = held.as_ref().map(|it| &it.listing);
    NameReport {
        name: plan.name.as_ref().map(ToString::to_string).unwrap_or_default(),
        addresses: listing.map(|it| texts(&it.addresses)).unwrap_or_default(),
        granted: plan.granting.is_some(),
        denied: plan.granting.as_ref().map(|it| texts(&it.denied)).unwrap_or_default(),
        owner: listing.map(|it| it.owner.to_string()),
        expires: listing.map(|it| it.expires.seconds()),
        lease_seconds: listing.map(|it| it.issued.until(it.expires).as_secs_f64().round() as u64),
        rule: listing.filter(|it| it.granters.is_empty()).map(|it| hex::encode(&it.rule)),
        problem: renewal.failure().map(|failure| failure.to_string()),
    }
}

fn resolved(Name { domain, renewal, .. }: &Name) -> NameReport {
    let held = renewal.held().map(|(found, _)| found);
    let found = held.as_deref();
    NameReport {
        name: domain.to_string(),
        addresses: found.map(|it| texts(&it.addresses)).unwrap_or_default(),
        granted: found.is_some_and(|it| !it.listing.granters.is_empty()),
        denied: Vec::new(),
        owner: found.map(|it| it.listing.owner.to_string()),
        expires: found.map(|it| it.rule.expires.seconds()),
        lease_seconds: found.map(|it| it.rule.terms.issued.until(it.rule.expires).as_secs_f64().round() as u64),
        rule: found.map(|it| hex::encode(&it.rule.bytes)),
        problem: renewal.failure().map(|failure| failure.to_string()),
    }
}
