//! Who holds which names and address prefixes: chains of signed statements, from a realm that the operator trusts.

use std::net::IpAddr;

use ipnet::IpNet;
use waybill_wire::address::covers;
use waybill_wire::codec::{choice, record};
use waybill_wire::path::RealmId;
use waybill_wire::time::{Expiry, UnixTime};

use super::envelope::{Signable, SignatureVerifier, Signed};
use super::name::Name;
use super::rejection::Rejection;

pub const MAX_CHAIN_LEN: usize = 8;
pub const MAX_CHAINS: usize = 4;
/// The limit for one binding, and for the prefixes that one realm serves.
pub const MAX_PREFIXES: usize = 512;

record! {
    /// A name with all beneath it, and some prefixes. The holder may bind any part of them to others.
    #[derive(Debug)]
    pub struct Resources {
        pub holder: RealmId,
        pub name: Option<Name>,
        pub prefixes: Vec<IpNet>,
    }

    pub struct Binding {
        pub resources: Resources,
        pub expiry: Expiry,
    }

    /// The name and prefixes that a realm claims, and the chains that prove them.
    #[derive(Default)]
    pub struct Profile {
        pub name: Option<Name>,
        /// The networks behind its gateway.
        pub serves: Vec<IpNet>,
        pub chains: Vec<BindingChain>,
    }
}

impl Signable for Binding {
    const CONTEXT: &str = "waybill 1 binding";
}

/// The first binding is signed by a trusted realm, and each later one by the holder of the one before.
pub type BindingChain = Vec<Signed<Binding>>;

choice! {
    /// A destination, as a sender knows it.
    #[derive(Debug, Eq, Hash)]
    pub enum Target {
        1 => Name { name: Name },
        2 => Address { address: IpAddr },
        3 => Realm { realm: RealmId },
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Name { name } => name.fmt(formatter),
            Self::Address { address } => address.fmt(formatter),
            Self::Realm { realm } => realm.fmt(formatter),
        }
    }
}

impl Resources {
    pub fn has_prefix(&self, prefix: &IpNet) -> bool {
        covers(&self.prefixes, *prefix)
    }

    pub fn has_name(&self, name: &Name) -> bool {
        self.name.as_ref().is_some_and(|own| own.covers(name))
    }

    pub fn covers(&self, target: &Target) -> bool {
        match target {
            Target::Name { name } => self.has_name(name),
            Target::Address { address } => self.has_prefix(&IpNet::from(*address)),
            Target::Realm { realm } => *realm == self.holder,
        }
    }

    /// The first name or prefix of `part` that these resources do not cover.
    pub fn lacks(&self, part: &Self) -> Option<String> {
        let name = part.name.as_ref().filter(|name| !self.has_name(name)).map(Name::to_string);
        name.or_else(|| part.prefixes.iter().find(|prefix| !self.has_prefix(prefix)).map(IpNet::to_string))
    }
}

/// The trust anchors: resources that the operator accepts some realms as holding, without proof.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trust(pub Vec<Resources>);

/// The part of a profile that its chains prove.
#[derive(Clone, Debug, PartialEq)]
pub struct ProvedIdentity {
    pub name: Option<Name>,
    pub serves: Vec<IpNet>,
    /// The resources that the realm holds, each with the length of its chain.
    pub holdings: Vec<(Resources, usize)>,
    /// The holder of the first binding of its first chain. Identities that one holder makes up all share a branch.
    pub branch: RealmId,
    /// The earliest expiry of its chains.
    pub expiry: Option<Expiry>,
    /// The first name or prefix that it claims under a trust anchor and cannot prove.
    pub hijacked: Option<String>,
    /// The signer and the holder of each binding that it rests on.
    pub bindings: Vec<[RealmId; 2]>,
}

impl Trust {
    pub fn prefixes(&self) -> Vec<IpNet> {
        self.0.iter().flat_map(|anchor| anchor.prefixes.iter().copied()).collect()
    }

    /// Verifies a chain, and returns its last holder's resources and its expiry.
    pub fn verify_chain<'a>(
        &self,
        chain: &'a BindingChain,
        verifier: &mut SignatureVerifier,
        now: UnixTime,
    ) -> Result<(&'a Resources, Expiry), Rejection> {
        let (first, last) = chain.first().zip(chain.last()).ok_or(Rejection::Malformed)?;
        if chain.len() > MAX_CHAIN_LEN || chain.iter().any(|link| link.resources.prefixes.len() > MAX_PREFIXES) {
            return Err(Rejection::Oversized);
        }
        let gives = |above: &Resources, link: &Signed<Binding>| {
            above.holder == link.signer() && above.lacks(&link.resources).is_none()
        };
        if !self.0.iter().any(|anchor| gives(anchor, first))
            || !chain.windows(2).all(|pair| gives(&pair[0].resources, &pair[1]))
            || chain.iter().any(|link| verifier.revoked_bindings.contains(&[link.signer(), link.resources.holder]))
        {
            return Err(Rejection::Hijack);
        }
        let expiry = Expiry(chain.iter().map(|link| link.expiry.0).min().unwrap_or(0));
        if expiry.has_passed(now) {
            return Err(Rejection::Stale);
        }
        chain.iter().try_for_each(|link| verifier.check_cached(link)).map(|()| (&last.resources, expiry))
    }

    /// Verifies a profile. An unproved claim is left out and the rest are kept, so the realm can still carry transit.
    pub fn verify_profile(
        &self,
        realm: RealmId,
        profile: &Profile,
        verifier: &mut SignatureVerifier,
        now: UnixTime,
    ) -> ProvedIdentity {
        let mut holdings: Vec<_> = self.0.iter().filter(|it| it.holder == realm).map(|it| (it.clone(), 0)).collect();
        let (mut expiries, mut branch, mut bindings) = (Vec::new(), None, Vec::new());
        for chain in profile.chains.iter().take(MAX_CHAINS) {
            if let Some((resources, expiry)) =
                self.verify_chain(chain, verifier, now).ok().filter(|it| it.0.holder == realm)
            {
                holdings.push((resources.clone(), chain.len()));
                expiries.push(expiry.0);
                bindings.extend(chain.iter().map(|link| [link.signer(), link.resources.holder]));
                branch = branch.or(Some(chain[0].resources.holder));
            }
        }
        let is_held = |prefix: &IpNet| holdings.iter().any(|(resources, _)| resources.has_prefix(prefix));
        let (serves, unproved): (Vec<_>, Vec<_>) = profile.serves.iter().take(MAX_PREFIXES).copied().partition(is_held);
        let name = profile.name.clone().filter(|name| holdings.iter().any(|(it, _)| it.name.as_ref() == Some(name)));
        let is_bound = |prefix: &&IpNet| {
            self.0.iter().flat_map(|anchor| &anchor.prefixes).any(|it| it.contains(*prefix) || prefix.contains(it))
        };
        let false_name =
            profile.name.as_ref().filter(|it| name.is_none() && self.0.iter().any(|anchor| anchor.has_name(it)));
        let hijacked = unproved.iter().find(is_bound).map(IpNet::to_string).or_else(|| false_name.map(Name::to_string));
        let expiry = expiries.into_iter().min().map(Expiry);
        ProvedIdentity { name, serves, holdings, branch: branch.unwrap_or(realm), expiry, hijacked, bindings }
    }
}

impl ProvedIdentity {
    /// How well the realm matches a target, if it does. The longer prefix wins, and then the longer chain.
    pub fn fit(&self, realm: RealmId, target: &Target) -> Option<(u8, usize)> {
        match target {
            Target::Name { name } => (self.name.as_ref() == Some(name)).then_some(0).zip(self.depth_over(target)),
            Target::Address { address } => {
                let longest = self.serves.iter().filter(|it| it.contains(address)).max_by_key(|it| it.prefix_len())?;
                Some((longest.prefix_len(), self.depth_of(longest)?))
            }
            Target::Realm { realm: wanted } => (realm == *wanted).then_some((0, 0)),
        }
    }

    /// The length of its longest chain that has all of a prefix.
    pub fn depth_of(&self, prefix: &IpNet) -> Option<usize> {
        self.holdings.iter().filter(|(resources, _)| resources.has_prefix(prefix)).map(|(_, depth)| *depth).max()
    }

    /// The length of its longest chain that covers the target.
    pub fn depth_over(&self, target: &Target) -> Option<usize> {
        self.holdings.iter().filter(|(resources, _)| resources.covers(target)).map(|(_, depth)| *depth).max()
    }
}
