//! The rule certification entity (RBF §4.1). It signs a rule that is safe, and that all its parties have signed.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use waybill_crypto::signature::{KeyId, SigningSecret};
use waybill_icing::control::envelope::KeySigned;
use waybill_wire::address::covers;
use waybill_wire::time::UnixTime;

use super::domain::Domain;
use super::message::Reply;
use super::refusal::Refusal;
use super::registry::{self, ADDRESSES, NAMES, Ownership, RecordKind, Records, Write, WriteMode};
use super::statements::{
    self, Application, BindRequest, Binding, GrantPolicy, Listing, MAX_BINDINGS, MAX_PARTIES, Party, Proposal,
};
use crate::analysis::{Analysis, Budget, Invocation};
use crate::certificate::{MAX_ADDRESSES, RuleId, RuleTerms};
use crate::certifiers::Certifiers;
use crate::tree::Tree;
use crate::{built_in, bytecode};

/// How far a proposal's time may be from the certifier's.
pub(super) const MAX_SKEW: Duration = Duration::from_secs(30);
/// How long a name stays its owner's after its last lease.
const NAME_GRACE: Duration = Duration::from_secs(30 * 86_400);
const MAX_NAMES_OF_A_CLIENT: usize = 256;
pub const REPLY_LEASE: Duration = Duration::from_secs(60);

/// What a certifier's operator has decided.
pub struct CertifierPolicy {
    pub secret: SigningSecret,
    /// The lease of a binding, which is also the longest lease of a rule.
    pub lease: Duration,
    pub zones: Vec<Domain>,
    /// `None` serves anyone.
    pub clients: Option<Vec<IpNet>>,
    pub open_functions: Vec<String>,
    pub owners: Vec<Owner>,
}

/// What the configuration assigns to a key. It needs no proof, and keys that are not listed for it cannot claim it.
pub struct Owner {
    pub key: KeyId,
    pub prefixes: Vec<IpNet>,
    /// Each includes all the names under it.
    pub names: Vec<Domain>,
    pub functions: Vec<String>,
}

/// A certifier's view while it handles one request.
pub struct Certifier<'a> {
    pub certifier_policy: &'a CertifierPolicy,
    pub trusted: &'a Certifiers,
    pub records: &'a dyn Records,
    /// The addresses at which rules can reach it. There are none without a gateway.
    pub addresses: &'a [SocketAddr],
    pub client: IpAddr,
    pub now: UnixTime,
    /// What must be stored for the reply to hold.
    pub writes: Vec<Write>,
}

/// A party whose signatures have been verified.
struct VerifiedParty<'a> {
    key: KeyId,
    party: &'a Party,
    until: UnixTime,
}

impl Certifier<'_> {
    pub(super) fn require_trust(&self) -> Result<KeyId, Refusal> {
        let key = self.certifier_policy.secret.public_key().id();
        self.trusted.find(key).map(|_| key).ok_or(Refusal::UnknownCertifier { key })
    }

    pub(super) fn require_client(&self) -> Result<(), Refusal> {
        let is_client = self.certifier_policy.clients.as_ref().is_none_or(|clients| covers(clients, self.client));
        is_client.then_some(()).ok_or(Refusal::NotAClient { address: self.client })
    }

    /// Binds the client's address to its key. The cookie has shown that the client receives there, but so can any user
    /// of that host. So a key that is not listed must send from a privileged port.
    pub fn bind(&mut self, request: &KeySigned<BindRequest>, is_privileged: bool) -> Result<Reply, Refusal> {
        self.require_trust().and(self.require_client())?;
        let holder = request.proven_key().ok_or(Refusal::BadSignature { key: KeyId::of(request.key()) })?.id();
        let (prefix, expires) = (IpNet::from(request.address), self.now + self.certifier_policy.lease);
        if request.address != self.client {
            return Err(Refusal::NotYours { prefix });
        }
        if !self.is_listed(holder, prefix)? {
            is_privileged.then_some(()).ok_or(Refusal::Unprivileged { address: self.client })?;
            let (key, if_lost) = (ADDRESSES.key(self.client), Refusal::AddressTaken { prefix });
            self.reserve(ADDRESSES, key, holder, expires, self.certifier_policy.lease, if_lost)?;
        }
        let listed =
            self.certifier_policy.owners.iter().filter(|owner| owner.key == holder).flat_map(|owner| &owner.prefixes);
        let prefixes = std::iter::once(prefix).chain(listed.copied()).collect();
        Ok(Reply::Bound {
            binding: KeySigned::by(
                &self.certifier_policy.secret,
                Binding { holder, prefixes, issued: self.now, expires },
            ),
        })
    }

    /// Whether the configuration assigns the prefix to this key. It is an error if it is assigned only to others.
    fn is_listed(&self, key: KeyId, prefix: IpNet) -> Result<bool, Refusal> {
        let mut owners = self.certifier_policy.owners.iter().filter(|owner| covers(&owner.prefixes, prefix)).peekable();
        match owners.peek() {
            None => Ok(false),
            Some(_) => owners.any(|owner| owner.key == key).then_some(true).ok_or(Refusal::AddressTaken { prefix }),
        }
    }

    /// Reserves an address or a name for its holder until `grace` after `expires`. The record is rewritten only when
    /// less than half of that grace would be left.
    fn reserve(
        &mut self,
        section: RecordKind,
        key: String,
        holder: KeyId,
        expires: UnixTime,
        grace: Duration,
        if_lost: Refusal,
    ) -> Result<(), Refusal> {
        let (old, mut client) = (self.records.read::<Ownership>(&key), self.client);
        let mode = match old.as_ref().filter(|old| old.until > self.now) {
            Some(old) if old.holder != holder => return Err(if_lost),
            Some(old) if old.until >= expires + grace / 2 => return Ok(()),
            Some(old) => {
                client = old.client;
                if old.until >= expires { WriteMode::Extend } else { WriteMode::Put }
            }
            // A record that cannot be decoded must be from a newer Waybill.
            None if old.is_none() && self.records.value(&key).is_some() => return Err(if_lost),
            None => {
                self.records.require_room(section, &key)?;
                let held = || self.records.all::<Ownership>(NAMES.prefix).filter(|it| it.client == self.client).count();
                if section.prefix == NAMES.prefix && held() >= MAX_NAMES_OF_A_CLIENT {
                    return Err(Refusal::Full);
                }
                WriteMode::Claim { holder, if_lost }
            }
        };
        self.writes.push(Write {
            key,
            value: registry::encode(&Ownership { holder, until: expires + grace, client }),
            mode,
        });
        Ok(())
    }

    pub fn certify(
        &mut self,
        application: &Application,
        policy: Option<&KeySigned<GrantPolicy>>,
        budget: &mut Budget,
    ) -> Result<Reply, Refusal> {
        self.require_trust().and(self.require_client())?;
        let proposal = &application.proposal;
        let (tree, terms) = self.validate(application, budget)?;
        let Some(name) = &proposal.name else {
            return Ok(Reply::Certified { rule: terms.sign(&proposal.bytecode, &self.certifier_policy.secret) });
        };
        self.reserve_name(name, proposal, terms.expires)?;
        let (granters, rule) = if proposal.is_template {
            self.accept_template(proposal, &tree, &terms, policy.ok_or(Refusal::Malformed)?)?
        } else {
            (Vec::new(), terms.sign(&proposal.bytecode, &self.certifier_policy.secret))
        };
        let RuleTerms { id: RuleId { owner, .. }, issued, expires, .. } = terms;
        let listing =
            Listing { name: name.clone(), owner, issued, expires, addresses: proposal.hosts(), granters, rule };
        Ok(Reply::Named { listing: KeySigned::by(&self.certifier_policy.secret, listing) })
    }

    fn validate(
        &self,
        Application { proposal, parties }: &Application,
        budget: &mut Budget,
    ) -> Result<(Tree, RuleTerms), Refusal> {
        let is_consistent = match proposal.name {
            Some(_) => !proposal.is_source_rule && !proposal.hosts().is_empty(),
            None => !proposal.is_template,
        };
        let is_bounded =
            parties.len() <= MAX_PARTIES && parties.iter().all(|party| party.bindings.len() <= MAX_BINDINGS);
        if !is_consistent || !is_bounded || !(1..=MAX_ADDRESSES).contains(&proposal.addresses.len()) {
            return Err(Refusal::Malformed);
        } else if proposal.made.distance(self.now) > MAX_SKEW {
            return Err(Refusal::Stale { now: self.now });
        }
        let (tree, digest, issued) = (proposal.tree()?, proposal.digest(), proposal.made.min(self.now));
        let parties = parties.iter().map(|party| self.verify(party, &digest)).collect::<Result<Vec<_>, _>>()?;
        let owner = parties.iter().find(|party| party.key == proposal.owner);
        let owner = owner.ok_or(Refusal::Unsigned { address: proposal.addresses[0].addr() })?;
        proposal.addresses.iter().try_for_each(|prefix| self.require_holder(owner, *prefix))?;

        let analysis = Analysis::of(&tree, budget);
        if let Some(problem) = analysis.problems.first() {
            return Err(Refusal::Unsafe { kind: problem.harm.name().into() });
        }
        for address in statements::signers(&tree, &analysis) {
            self.signer_at(&parties, address)?;
        }
        analysis.invocations.iter().try_for_each(|invocation| self.require_owner(&parties, invocation))?;

        let expires = parties.iter().map(|party| party.until).fold(issued + self.certifier_policy.lease, UnixTime::min);
        let (id, addresses) =
            (RuleId { owner: proposal.owner, index: proposal.index }, proposal.addresses.iter().copied().collect());
        // Truncate to milliseconds, as the signed rule does.
        let [issued, expires] =
            [issued, expires].map(|time| UnixTime::default() + Duration::from_millis(time.millis()));
        if expires <= self.now {
            return Err(Refusal::Expired { at: expires });
        }
        Ok((tree, RuleTerms { id, is_source_rule: proposal.is_source_rule, issued, expires, addresses }))
    }

    fn verify<'a>(
        &self,
        party @ Party { endorsement, bindings }: &'a Party,
        digest: &[u8; 32],
    ) -> Result<VerifiedParty<'a>, Refusal> {
        let key = endorsement.proven_key().filter(|_| endorsement.proposal == *digest);
        let key = key.ok_or_else(|| Refusal::BadSignature { key: KeyId::of(endorsement.key()) })?.id();
        for binding in bindings {
            statements::certifier_of(binding, self.trusted)?;
            if binding.expires <= self.now {
                return Err(Refusal::ExpiredBinding { key: binding.holder, at: binding.expires });
            }
        }
        Ok(VerifiedParty {
            key,
            party,
            until: bindings.iter().map(|it| it.expires).fold(endorsement.until, UnixTime::min),
        })
    }

    fn require_holder(
        &self,
        VerifiedParty { key, party, .. }: &VerifiedParty<'_>,
        prefix: IpNet,
    ) -> Result<(), Refusal> {
        if !party.bindings.iter().any(|binding| binding.holder == *key && binding.covers(prefix)) {
            return Err(Refusal::NotYours { prefix });
        }
        // A binding stays valid after its address is released, until another key claims the address.
        let ownership =
            || self.records.read::<Ownership>(&ADDRESSES.key(prefix.addr())).filter(|it| it.until > self.now);
        let is_free = self.is_listed(*key, prefix)? || ownership().is_none_or(|ownership| ownership.holder == *key);
        is_free.then_some(()).ok_or(Refusal::AddressTaken { prefix })
    }

    fn signer_at<'a>(
        &self,
        parties: &'a [VerifiedParty<'a>],
        address: IpAddr,
    ) -> Result<&'a VerifiedParty<'a>, Refusal> {
        let party = parties.iter().find(|it| it.party.endorsement.addresses.contains(&address));
        let party = party.ok_or(Refusal::Unsigned { address })?;
        self.require_holder(party, address.into()).map(|()| party)
    }

    /// A function belongs to the key in its name, or else to a configured owner, or else to the routers that run it.
    fn require_owner(
        &self,
        parties: &[VerifiedParty<'_>],
        Invocation { name, at }: &Invocation,
    ) -> Result<(), Refusal> {
        let listed =
            self.certifier_policy.owners.iter().filter(|owner| owner.functions.contains(name)).map(|owner| owner.key);
        let owners: Vec<_> = statements::named_owner(name).map_or_else(|| listed.collect(), |key| vec![key]);
        let agrees = |it: &VerifiedParty<'_>| it.party.endorsement.functions.contains(name);
        let has_signed = match at {
            _ if !owners.is_empty() => parties.iter().any(|party| owners.contains(&party.key) && agrees(party)),
            Some(routers) => routers.iter().all(|router| self.signer_at(parties, *router).is_ok_and(agrees)),
            None if self.certifier_policy.open_functions.contains(name) => true,
            None => return Err(Refusal::OwnerlessFunction { name: name.clone() }),
        };
        has_signed.then_some(()).ok_or_else(|| Refusal::UnsignedFunction { name: name.clone() })
    }

    fn reserve_name(&mut self, name: &Domain, proposal: &Proposal, expires: UnixTime) -> Result<(), Refusal> {
        let taken = Refusal::NameTaken { name: name.clone() };
        if name.is_reverse() {
            return proposal
                .hosts()
                .into_iter()
                .any(|host| Domain::reverse_of(host) == *name)
                .then_some(())
                .ok_or(taken);
        }
        let depth =
            |owner: &Owner| owner.names.iter().filter(|it| name.is_within(it)).map(|it| it.labels().count()).max();
        if let Some(nearest) = self.certifier_policy.owners.iter().filter_map(depth).max() {
            let is_listed =
                self.certifier_policy.owners.iter().any(|it| it.key == proposal.owner && depth(it) == Some(nearest));
            return is_listed.then_some(()).ok_or(taken);
        }
        let is_offered = self.certifier_policy.zones.iter().any(|zone| name.is_within(zone) && name != zone);
        if !is_offered || name.labels().any(|label| label.starts_with('_')) {
            return Err(Refusal::OutsideZones { name: name.clone() });
        }
        self.reserve(NAMES, NAMES.key_of(name), proposal.owner, expires, NAME_GRACE, taken)
    }

    /// Signs a rule that the certifier itself owns, and that needs no endorsements.
    pub(super) fn sign_own(
        &self,
        tree: &Tree,
        addresses: impl Iterator<Item = IpAddr>,
        [issued, expires]: [UnixTime; 2],
    ) -> Option<Vec<u8>> {
        let (secret, addresses) =
            (&self.certifier_policy.secret, addresses.map(IpNet::from).take(MAX_ADDRESSES).collect());
        let terms = RuleTerms {
            id: RuleId { owner: secret.public_key().id(), index: 0 },
            is_source_rule: false,
            issued,
            expires,
            addresses,
        };
        Some(terms.sign(&bytecode::encode(tree).ok()?, secret))
    }

    /// The rule by which its replies reach the client, who may have none yet (RBF §4.1, "Bootstrapping").
    pub fn reply_rule(&self) -> Option<Vec<u8>> {
        let rule = built_in::replies(self.addresses, self.client);
        self.sign_own(&rule, std::iter::once(self.client), [self.now, self.now + REPLY_LEASE])
    }
}
