//! The sender's side of `getpath`: it finds the destination and paths to it, and collects each realm's consent.

use std::rc::Rc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::{MAX_CHAIN_LEN, Target};
use waybill_icing::control::certificate::{Cert, link_between};
use waybill_icing::control::issuer::{LIFETIME, mint_delegated};
use waybill_icing::control::message::{HopIds, OfferedPath, Query, Reason, Reply};
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::search::{MAX_PATHS, PathPlan};
use waybill_icing::control::server::{MAX_CONSTRAINTS, accept_all};
use waybill_icing::sender::Grant;
use waybill_icing::terms::CrossingConsent;
use waybill_linux::clock;
use waybill_wire::icing::Form;
use waybill_wire::path::{MAX_HOPS, RealmId, first_repeat};
use waybill_wire::time::{Expiry, UnixTime};

use super::endpoint::{Endpoint, SharedEndpoint, request};

/// How often it looks for other paths, when all that it has found are refused.
const ROUNDS: usize = 4;
/// How much longer alternatives are waited for, once one path has all its consent.
const GRACE: Duration = Duration::from_millis(100);

/// How long a lookup waits for routing updates, when the realms may not have heard of each other yet.
const CONVERGENCE: Duration = Duration::from_secs(1);

/// The destination's realm, and at least one path, the best first.
pub type Resolved = Result<(RealmId, Vec<Consented>), Failure>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Unknown,
    IsOwn,
    NoPath,
    Silent(RealmId),
    Refused(RealmId, Reason),
}

impl Failure {
    /// Whether it may be gone once the realms have heard of each other.
    pub const fn is_transient(self) -> bool {
        matches!(
            self,
            Self::Unknown | Self::NoPath | Self::Refused(_, Reason::NoSuchTarget | Reason::NoPath | Reason::NoOffer)
        )
    }

    pub fn describe(self, endpoint: &Endpoint) -> String {
        let label = |realm| endpoint.speaker.directory.label(realm);
        match self {
            Self::Unknown => "no realm is known to hold it".into(),
            Self::IsOwn => "it is this realm's own".into(),
            Self::NoPath => {
                "no path is known that is on offer and that meets this realm's via, avoid and max_hops".into()
            }
            Self::Silent(realm) => format!("{} does not answer", label(realm)),
            Self::Refused(realm, reason) => format!("{} {}", label(realm), reason.explanation()),
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct Consented {
    pub hops: HopIds,
    /// For each hop after the sender.
    pub grants: Vec<Grant>,
    /// Present if this realm computed the path itself.
    plan: Option<PathPlan>,
}

impl Consented {
    pub const fn new(hops: HopIds, grants: Vec<Grant>) -> Self {
        Self { hops, grants, plan: None }
    }

    /// Asks every realm on the path for consent. A failure names the link to avoid.
    pub async fn ask_for(shared: &SharedEndpoint, hops: HopIds) -> Result<Self, (Failure, (RealmId, RealmId))> {
        let path = OfferedPath { grants: vec![None; hops.len() - 1], hops, voucher: None };
        complete(shared, Draft::Offered(Box::new(path), None)).await
    }

    /// The time at which half of its remaining lifetime has passed.
    pub fn halfway(&self, now: UnixTime) -> UnixTime {
        now + now.until(UnixTime::from_seconds(self.expiry().0)) / 2
    }

    /// The link that a hop has failed to send on.
    pub fn link_after(&self, hop: usize) -> (RealmId, RealmId) {
        let from = hop.min(self.hops.len() - 2);
        (self.hops[from].0, self.hops[from + 1].0)
    }

    pub fn expiry(&self) -> Expiry {
        Expiry(self.grants.iter().map(|grant| grant.expiry.0).min().unwrap_or(0))
    }
}

/// One search for paths, and what it meets on the way.
pub struct PathSearch {
    pub target: Target,
    /// Constraints in addition to the policy's.
    pub constraints: PathConstraints,
    /// Paths that are taken as they are if they come up again.
    pub held: Vec<Consented>,
    pub refusals: Vec<(RealmId, Reason)>,
    pub asked: Vec<RealmId>,
}

enum Draft {
    Held(Consented),
    Offered(Box<OfferedPath>, Option<PathPlan>),
}

pub fn realms(hops: &HopIds) -> Vec<RealmId> {
    hops.iter().map(|(realm, _)| *realm).collect()
}

fn consent_seconds(endpoint: &Endpoint) -> u32 {
    let wanted = endpoint.setup.router.config.gateway.as_ref().map_or(LIFETIME, |gateway| gateway.consent_lifetime);
    endpoint.speaker.seconds_left(clock::now()).min(wanted.as_secs() as u32)
}

/// Tries again at each routing update, for as long as [`CONVERGENCE`].
pub async fn look_up(shared: &SharedEndpoint, target: Target, constraints: PathConstraints) -> (PathSearch, Resolved) {
    let (mut revisions, deadline) = (shared.borrow().revisions(), Instant::now() + CONVERGENCE);
    shared.borrow_mut().status.lookups += 1;
    loop {
        let mut lookup = PathSearch::new(target.clone(), constraints.clone());
        match lookup.run(shared).await {
            Err(failure) if failure.is_transient() && Instant::now() < deadline => {
                let _ = timeout(CONVERGENCE / 4, revisions.changed()).await;
            }
            outcome => {
                shared.borrow_mut().status.lookups_failed += u64::from(outcome.is_err());
                return (lookup, outcome);
            }
        }
    }
}

impl PathSearch {
    pub const fn new(target: Target, constraints: PathConstraints) -> Self {
        Self { target, constraints, held: Vec::new(), refusals: Vec::new(), asked: Vec::new() }
    }

    pub async fn run(&mut self, shared: &SharedEndpoint) -> Resolved {
        let has_bans = !self.constraints.avoid_links.is_empty();
        match self.rounds(shared).await {
            // A link that has failed before is better than none.
            Err(failure) if has_bans && failure.is_transient() => {
                self.constraints.avoid_links.clear();
                self.rounds(shared).await
            }
            outcome => outcome,
        }
    }

    async fn rounds(&mut self, shared: &SharedEndpoint) -> Resolved {
        let mut first_failure = None;
        for _ in 0..ROUNDS {
            let (realm, drafts) = match self.drafts(shared).await {
                Ok(found) => found,
                Err(failure) => return Err(first_failure.unwrap_or_else(|| self.record_refusal(failure))),
            };
            let (mut tasks, mut paths, mut deadline) = (JoinSet::new(), Vec::new(), None);
            for (place, draft) in drafts.into_iter().take(MAX_PATHS).enumerate() {
                let shared = Rc::clone(shared);
                tasks.spawn_local(async move { (place, complete(&shared, draft).await) });
            }
            while let Some(Ok((place, outcome))) = match deadline {
                Some(deadline) => timeout_at(deadline, tasks.join_next()).await.ok().flatten(),
                None => tasks.join_next().await,
            } {
                match outcome {
                    Ok(path) => paths.push((place, path)),
                    Err((failure, link)) => {
                        first_failure = first_failure.or(Some(self.record_refusal(failure)));
                        self.constraints.avoid_links.push(link);
                    }
                }
                deadline = deadline.or((!paths.is_empty()).then(|| Instant::now() + GRACE));
            }
            if !paths.is_empty() {
                paths.sort_by_key(|(place, _)| *place);
                return Ok((realm, paths.into_iter().map(|(_, path)| path).collect()));
            }
        }
        Err(first_failure.unwrap_or(Failure::NoPath))
    }

    fn record_refusal(&mut self, failure: Failure) -> Failure {
        if let Failure::Refused(realm, reason) = failure
            && !self.refusals.contains(&(realm, reason))
        {
            self.refusals.push((realm, reason));
        }
        failure
    }

    /// Every constraint on a path from this realm to `destination`.
    pub fn constraints_to(&self, endpoint: &Endpoint, destination: RealmId) -> PathConstraints {
        let terms = &endpoint.speaker.issuer.terms;
        let mut constraints = self.constraints.clone().and(&terms.constraints_to(destination));
        let is_closed = |it: &&RealmId| terms.crossing_consent(terms.own, **it, &[]) == CrossingConsent::Never;
        constraints.avoid_links.extend(terms.neighbors.keys().filter(is_closed).map(|neighbor| (terms.own, *neighbor)));
        constraints
            .avoid
            .extend(terms.revoked.realms.iter().take(MAX_CONSTRAINTS.saturating_sub(constraints.avoid.len())));
        constraints.avoid_links.truncate(MAX_CONSTRAINTS);
        let mtu = endpoint.setup.links.iter().map(|(_, mtu)| *mtu).max().unwrap_or(0);
        let fitting = (1..MAX_HOPS).take_while(|hops| Form::Full.header_len(hops + 1) <= mtu).count();
        PathConstraints { max_hops: constraints.max_hops.min(fitting as u8), ..constraints }
    }

    async fn drafts(&mut self, shared: &SharedEndpoint) -> Result<(RealmId, Vec<Draft>), Failure> {
        let owner = shared.borrow().speaker.directory.owner(&self.target);
        if let Some(owner) = owner
            && let Some(drafts) = self.own_drafts(&shared.borrow(), owner)?
        {
            return Ok((owner, drafts));
        }
        if shared.borrow().speaker.issuer.terms.style.has_vectors() {
            return Err(owner.map_or(Failure::Unknown, |_| Failure::NoPath));
        }
        self.walk(shared, owner).await
    }

    /// The paths that this realm can compute by itself. `None` if it must ask a path server.
    fn own_drafts(&self, endpoint: &Endpoint, owner: RealmId) -> Result<Option<Vec<Draft>>, Failure> {
        let speaker = &endpoint.speaker;
        if owner == endpoint.own() {
            return Err(Failure::IsOwn);
        }
        if speaker.map.get(owner).is_some_and(|certificate| certificate.is_sink) {
            return Ok(None);
        }
        let draft = |plan: PathPlan| {
            let source = (endpoint.own(), speaker.issuer.granted_vnode());
            let is_same =
                |held: &&Consented| held.hops[0] == source && held.plan.as_ref().is_some_and(|it| it.hops == plan.hops);
            self.held.iter().find(is_same).cloned().map(Draft::Held).unwrap_or_else(|| {
                let (hops, grants) = mint_delegated(source, &plan, consent_seconds(endpoint), clock::now());
                Draft::Offered(Box::new(OfferedPath { hops, grants, voucher: None }), Some(plan))
            })
        };
        let drafts: Vec<_> =
            speaker.plans(owner, &self.constraints_to(endpoint, owner)).into_iter().map(draft).collect();
        Ok(Some(drafts).filter(|drafts| !drafts.is_empty()))
    }

    /// Follows referrals down the hierarchy of names, from the nearest holder that it can reach.
    async fn walk(
        &mut self,
        shared: &SharedEndpoint,
        owner: Option<RealmId>,
    ) -> Result<(RealmId, Vec<Draft>), Failure> {
        let mut servers = shared.borrow().speaker.directory.holders(&self.target);
        servers.splice(..0, owner);
        let (mut certificates, unknown) =
            (Vec::new(), if owner.is_some() { Failure::NoPath } else { Failure::Unknown });
        for _ in 0..=MAX_CHAIN_LEN {
            let (path, query) = self.next_request(&shared.borrow(), &servers, &certificates).ok_or(unknown)?;
            let server = path[path.len() - 1];
            self.asked.push(server);
            let reply = request(shared, &path, query).await.ok_or(Failure::Silent(server))?;
            let endpoint = &mut *shared.borrow_mut();
            match reply {
                Reply::Referral { realm, certificates: given } => {
                    accept_all(&mut endpoint.speaker, &given, None, clock::now())
                        .map_err(|_| Failure::Silent(server))?;
                    let depth =
                        |realm| endpoint.speaker.directory.identity(realm).and_then(|it| it.depth_over(&self.target));
                    if depth(realm) <= depth(server).or(Some(0)) {
                        endpoint.speaker.directory.rejections.add(Rejection::Hijack);
                        return Err(Failure::Unknown);
                    }
                    servers = vec![realm];
                    certificates.extend(given);
                }
                Reply::Paths { certificate, paths } => return self.take_offers(endpoint, server, certificate, paths),
                Reply::Refused { reason: Reason::NoPath } => {
                    let refusing_realm = refusing_realm(endpoint, &path, &certificates);
                    return Err(refusing_realm
                        .map_or(Failure::Refused(server, Reason::NoPath), |it| Failure::Refused(it, Reason::NoOffer)));
                }
                Reply::Refused { reason } => return Err(Failure::Refused(server, reason)),
                _ => return Err(Failure::Silent(server)),
            }
        }
        Err(Failure::Unknown)
    }

    /// A control path and a query, for the first of these servers that can be reached.
    fn next_request(
        &self,
        endpoint: &Endpoint,
        servers: &[RealmId],
        certificates: &[Cert],
    ) -> Option<(Vec<RealmId>, Query)> {
        let way =
            |server: &RealmId, certificates| endpoint.speaker.control_path(*server, certificates, &self.constraints);
        let by_its_certificates =
            || servers.iter().find_map(|server| way(server, endpoint.server.requester_certificates(*server)));
        let path = servers.iter().find_map(|server| way(server, certificates)).or_else(by_its_certificates)?;
        let query = Query::GetPath {
            target: self.target.clone(),
            vnode: endpoint.speaker.issuer.granted_vnode(),
            constraints: self.constraints_to(endpoint, *path.last()?),
            seconds: consent_seconds(endpoint),
            certificates: endpoint.speaker.map.up_graph(endpoint.own()),
        };
        Some((path, query))
    }

    /// Checks a server's offers, since their signature shows only who made them.
    fn take_offers(
        &self,
        endpoint: &mut Endpoint,
        server: RealmId,
        certificate: Cert,
        paths: Vec<OfferedPath>,
    ) -> Result<(RealmId, Vec<Draft>), Failure> {
        accept_all(&mut endpoint.speaker, &[certificate], None, clock::now()).map_err(|_| Failure::Silent(server))?;
        if endpoint.speaker.directory.owner(&self.target) != Some(server) {
            endpoint.speaker.directory.rejections.add(Rejection::Hijack);
            return Err(Failure::Unknown);
        }
        let (constraints, source) =
            (self.constraints_to(endpoint, server), (endpoint.own(), endpoint.speaker.issuer.granted_vnode()));
        let is_sound = |path: &OfferedPath| {
            let realms = realms(&path.hops);
            (path.hops.first(), realms.last(), path.grants.len() + 1) == (Some(&source), Some(&server), realms.len())
                && realms.get(1).is_some_and(|next| endpoint.speaker.has_link_to(*next))
                && first_repeat(&realms).is_none()
                && constraints.are_met_by(&realms)
        };
        let drafts: Vec<_> =
            paths.into_iter().filter(is_sound).map(|path| Draft::Offered(Box::new(path), None)).collect();
        if drafts.is_empty() { Err(Failure::NoPath) } else { Ok((server, drafts)) }
    }
}

/// The first realm on a control path whose certificate would not let data take it.
fn refusing_realm(endpoint: &Endpoint, path: &[RealmId], certificates: &[Cert]) -> Option<RealmId> {
    let known = endpoint.speaker.map.with(certificates);
    let refuses = |at: &usize| {
        let certificate = known(path[*at])?;
        let link_to = |realm| certificate.link_to(realm).or_else(|| link_between(certificate, known(realm)?));
        let to = path.get(at + 1).map_or(Some(None), |next| link_to(*next).map(Some))?;
        Some(certificate.passage(link_to(path[at - 1])?, to).is_none())
    };
    (1..path.len()).find(|at| refuses(at) == Some(true)).map(|at| path[at])
}

/// Asks the realms whose consent is missing: the destination, and then with its voucher the others all at once.
/// A failure names the link to avoid.
async fn complete(shared: &SharedEndpoint, draft: Draft) -> Result<Consented, (Failure, (RealmId, RealmId))> {
    let hops = match &draft {
        Draft::Held(path) => path.hops.clone(),
        Draft::Offered(path, _) => path.hops.clone(),
    };
    let (realms, last, seconds) = (realms(&hops), hops.len() - 1, consent_seconds(&shared.borrow()));
    let link = |index: usize| (realms[index.min(last - 1)], realms[index.min(last - 1) + 1]);
    if !shared.borrow().speaker.issuer.terms.grants(&hops, 0) {
        return Err((Failure::Refused(realms[0], Reason::Policy), link(0)));
    }
    let (mut grants, mut voucher, plan) = match draft {
        Draft::Held(path) => return Ok(path),
        Draft::Offered(path, plan) => (path.grants, path.voucher, plan),
    };
    let ask_hop = |index: usize, hops: HopIds, voucher| {
        let (shared, path, link) = (Rc::clone(shared), realms[..=index].to_vec(), link(index));
        async move {
            match request(&shared, &path, Query::Consent { hops, seconds, voucher }).await {
                Some(Reply::Granted { grant, voucher }) => Ok((index, grant, voucher)),
                Some(Reply::Refused { reason }) => Err((Failure::Refused(path[index], reason), link)),
                _ => Err((Failure::Silent(path[index]), link)),
            }
        }
    };
    if voucher.is_none() && grants.contains(&None) {
        // A destination that delegates its key is asked too, for its voucher.
        let (_, grant, given) = ask_hop(last, hops.clone(), None).await?;
        (grants[last - 1], voucher) = (grants[last - 1].take().or(Some(grant)), given);
    }
    let mut requests = JoinSet::new();
    for index in (1..=last).filter(|index| grants[index - 1].is_none()) {
        requests.spawn_local(ask_hop(index, hops.clone(), voucher.clone()));
    }
    while let Some(Ok(outcome)) = requests.join_next().await {
        let (index, grant, _) = outcome?;
        grants[index - 1] = Some(grant);
    }
    Ok(Consented { hops, grants: grants.into_iter().flatten().collect(), plan })
}
