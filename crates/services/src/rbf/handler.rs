//! Answers other hosts' requests: as a certifier and granter, as a name server's registry, and as a waypoint.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use tokio::net::UdpSocket;
use tokio::sync::Semaphore;
use tokio::task::spawn_local;
use tracing::info;
use waybill_crypto::random;
use waybill_linux::clock;
use waybill_rbf::analysis::Budget;
use waybill_rbf::certificate::{self, Certificate, Rule};
use waybill_rbf::routes::Place;
use waybill_rbf::services::agreement::{self, Consent};
use waybill_rbf::services::certifier::{Certifier, CertifierPolicy, REPLY_LEASE};
use waybill_rbf::services::cookie_gate::{CookieGate, GateResult};
use waybill_rbf::services::granter::Grants;
use waybill_rbf::services::message::{Head, MAX_LEN, Reply, Request, is_privileged};
use waybill_rbf::services::refusal::Refusal;
use waybill_rbf::services::registry::{Ownership, Write, WriteMode};
use waybill_rbf::services::statements::Proposal;
use waybill_rbf::services::zone::Authority;
use waybill_store::StoreError;

use super::context::Context;
use super::owner::Owner;

/// Requests that wait for the store, or for this host's own certifier.
const MAX_WAITING: usize = 256;

pub struct RequestHandler {
    context: Rc<Context>,
    owner: Rc<Owner>,
    pub cookie_gate: RefCell<CookieGate>,
    pub grants: RefCell<Grants>,
    waiting: Arc<Semaphore>,
}

impl RequestHandler {
    pub fn new(context: Rc<Context>, owner: Rc<Owner>) -> Rc<Self> {
        Rc::new(Self {
            cookie_gate: CookieGate::new(random(), context.config().requests_per_second).into(),
            grants: RefCell::default(),
            waiting: Semaphore::new(MAX_WAITING).into(),
            context,
            owner,
        })
    }
}

enum Decision {
    Reply(Box<Reply>, Vec<Write>),
    Agree(Box<Proposal>, Consent),
}

/// Where a reply goes.
#[derive(Clone)]
pub(super) struct Client {
    pub socket: Rc<UdpSocket>,
    pub address: SocketAddr,
    pub head: Head,
}

pub async fn serve(handler: Rc<RequestHandler>, socket: UdpSocket) {
    let (socket, mut buffer) = (Rc::new(socket), vec![0; MAX_LEN + 1]);
    loop {
        let Ok((len, address)) = socket.recv_from(&mut buffer).await else { continue };
        let entry = handler.cookie_gate.borrow_mut().admit(&buffer[..len], address, clock::now());
        let client = |head| Client { socket: Rc::clone(&socket), address, head };
        match entry {
            GateResult::Ignored(refusal) => handler.count_refusal(&refusal),
            GateResult::Answered(head, reply) => handler.reply(&client(head), &reply),
            GateResult::Admitted(head, request) => handler.handle(client(head), *request),
        }
    }
}

impl RequestHandler {
    fn count_refusal(&self, refusal: &Refusal) {
        self.context.count(|status| *status.refused.entry(refusal.name().into()).or_default() += 1);
    }

    /// A reply that finds the socket full is lost, and the client asks again.
    fn reply(&self, client: &Client, reply: &Reply) {
        if let Reply::Refused { refusal } = reply {
            self.count_refusal(refusal);
        }
        self.ensure_reply_rule(client.address.ip());
        let _ = client.socket.try_send_to(&client.head.encapsulate(reply), client.address);
    }

    fn finish(&self, client: &Client, outcome: Result<Reply, Refusal>) {
        if let Err(refusal) = &outcome {
            info!("refused a request from {}: {refusal}", client.address.ip());
        }
        self.reply(client, &outcome.unwrap_or_else(|refusal| Reply::Refused { refusal }));
    }

    /// A certifier signs the rule for its own replies, so that a host with no rule at all can get its first.
    fn ensure_reply_rule(&self, client: IpAddr) {
        let (config, router, now) = (self.context.config(), self.context.router(), clock::now());
        let Some(certifier_policy) = config.certifier.as_ref().filter(|_| router.gateway.is_some()) else { return };
        let holds = router
            .tables
            .book()
            .gateway_rules
            .reply_rule(client)
            .is_some_and(|rule| !rule.has_expired(now + REPLY_LEASE / 2));
        if !holds && !client.is_loopback() && *router.tables.routes.load().find(client) != Place::Own {
            let bytes =
                self.as_certifier(certifier_policy, client, |certifier| certifier.reply_rule()).unwrap_or_default();
            if let Ok(rule) = Certificate::parse(&bytes).and_then(|it| Rule::new(it, certificate::digest(&bytes))) {
                router.tables.book().gateway_rules.set_reply_rule(client, Arc::new(rule));
            }
        }
    }

    fn as_certifier<T>(
        &self,
        certifier_policy: &CertifierPolicy,
        client: IpAddr,
        work: impl FnOnce(&mut Certifier<'_>) -> T,
    ) -> T {
        let (trusted, records, config) = (&*self.context.trusted(), &*self.context.records(), self.context.config());
        let addresses = if self.context.router().gateway.is_some() { &config.listen[..] } else { &[] };
        work(&mut Certifier {
            certifier_policy,
            trusted,
            records,
            addresses,
            client,
            now: clock::now(),
            writes: Vec::new(),
        })
    }

    pub(super) fn handle(self: &Rc<Self>, client: Client, request: Request) {
        let mut budget = Budget::default();
        let decision = self.decide(client.address, request, &mut budget);
        self.cookie_gate.borrow_mut().charge(client.address.ip(), budget.spent, clock::now());
        let (decision, place) = match decision {
            Err(refusal) => return self.finish(&client, Err(refusal)),
            Ok(Decision::Reply(reply, writes)) if writes.is_empty() => return self.finish(&client, Ok(*reply)),
            Ok(decision) => (decision, Arc::clone(&self.waiting).try_acquire_owned()),
        };
        let Ok(place) = place else { return self.finish(&client, Err(Refusal::Full)) };
        let handler = Rc::clone(self);
        spawn_local(async move {
            match decision {
                Decision::Agree(proposal, consent) => handler.finish(&client, handler.agree(&proposal, consent).await),
                Decision::Reply(reply, writes) => {
                    let (later, first): (Vec<_>, Vec<_>) =
                        writes.into_iter().partition(|it| matches!(it.mode, WriteMode::Extend));
                    handler.finish(&client, handler.write_all(first).await.map(|()| *reply));
                    // The holder's next request brings another try.
                    let _ = handler.write_all(later).await;
                }
            }
            drop(place);
        });
    }

    fn decide(&self, client: SocketAddr, request: Request, budget: &mut Budget) -> Result<Decision, Refusal> {
        let config = self.context.config();
        let mut certify = |work: &dyn Fn(&mut Certifier<'_>, &mut Budget) -> Result<Reply, Refusal>| {
            let decide =
                |it: &mut Certifier<'_>| Ok(Decision::Reply(work(it, budget)?.into(), std::mem::take(&mut it.writes)));
            self.as_certifier(config.certifier.as_ref().ok_or(Refusal::NotOffered)?, client.ip(), decide)
        };
        match request {
            Request::Bind { bind_request } => certify(&|it, _| it.bind(&bind_request, is_privileged(client)))
                .inspect(|_| self.context.count(|it| it.bindings += 1)),
            Request::Certify { application, policy } => {
                certify(&|it, budget| it.certify(&application, policy.as_ref(), budget))
                    .inspect(|_| self.context.count(|it| it.certified += 1))
            }
            Request::SetGrantPolicy { policy } => certify(&|it, _| it.set_grant_policy(&policy)),
            Request::Grant { name } => certify(&|it, _| it.grant(&name, &mut self.grants.borrow_mut())).inspect(|_| {
                self.context.count(|it| (it.granted, it.grants) = (it.granted + 1, self.grants.borrow().count() as u64))
            }),
            Request::List { listing } => {
                let (zones, mut writes) = (&config.dns.as_ref().ok_or(Refusal::NotOffered)?.zones, Vec::new());
                let authority = Authority {
                    zones,
                    records: &*self.context.records(),
                    trusted: &self.context.trusted(),
                    now: clock::moment(),
                };
                authority.list(&listing, &mut writes).map(|reply| Decision::Reply(reply.into(), writes))
            }
            Request::Endorse { proposal } => {
                let owner =
                    config.owner.as_ref().filter(|_| !config.agreements.is_empty()).ok_or(Refusal::NotOffered)?;
                agreement::evaluate(
                    &config.agreements,
                    owner.secret.public_key().id(),
                    &self.context.addresses(),
                    &proposal,
                    budget,
                )
                .map(|it| Decision::Agree(proposal.into(), it))
            }
        }
    }

    async fn agree(&self, proposal: &Proposal, consent: Consent) -> Result<Reply, Refusal> {
        let party = self.owner.sign_for_another(proposal, consent).await.map_err(|failure| {
            tracing::warn!("cannot agree to a rule: {failure}");
            Refusal::Unavailable
        })?;
        self.context.count(|status| status.endorsed += 1);
        Ok(Reply::Endorsed { party })
    }

    async fn write_all(&self, writes: Vec<Write>) -> Result<(), Refusal> {
        let unavailable = |error: StoreError| {
            tracing::warn!("{error}");
            if matches!(error, StoreError::Full { .. }) { Refusal::Full } else { Refusal::Unavailable }
        };
        for Write { key, value, mode } in writes {
            let WriteMode::Claim { holder, if_lost } = mode else {
                self.context.store.put(&key, &value).await.map_err(unavailable)?;
                continue;
            };
            if self.context.records().read::<Ownership>(&key).is_some_and(|old| old.until <= clock::now()) {
                self.context.store.delete(&key).await.map_err(unavailable)?;
            }
            self.context.store.create(&key, &value).await.map_err(unavailable)?;
            self.context
                .records()
                .read::<Ownership>(&key)
                .filter(|ownership| ownership.holder == holder)
                .ok_or(if_lost)?;
        }
        Ok(())
    }
}
