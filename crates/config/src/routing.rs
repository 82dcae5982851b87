//! The control plane's part of a configuration: `[routing]`, `[[trust]]`, and what each neighbour is to this realm.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use waybill_icing::consent_policy::ConsentPolicy;
use waybill_icing::control::advert::MAX_ORIGIN_LEN;
use waybill_icing::control::binding::{BindingChain, MAX_CHAINS, MAX_PREFIXES, Profile, Resources, Trust};
use waybill_icing::control::envelope::SignatureVerifier;
use waybill_icing::control::name::Name;
use waybill_icing::control::rejection::Rejection;
use waybill_icing::policy::{Policy, VnodeEntry};
use waybill_icing::realm::Realm;
use waybill_icing::relationship::Relationship;
use waybill_icing::terms::{Revocations, Style, TransitTerms};
use waybill_icing::vnodes::{CONTROL, RESERVED};
use waybill_icing::{binding_file, policy_file};
use waybill_linux::clock;
use waybill_reservations::settings::ReservationsConfig;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source};
use waybill_wire::address::covers;
use waybill_wire::codec::Codec;
use waybill_wire::path::{RealmId, VnodePrefix};
use waybill_wire::port::PortSet;

use super::schema::{PortTable, RouterFile};
use super::values;
use crate::port::PortConfig;
use crate::schema::{BeyondTable, PeerRole, TrustTable};

const MAX_ANCHORS: usize = 256;
const DEFAULT_PACKETS_PER_SECOND: usize = 2000;
const DEFAULT_CONSENT_TIMEOUT_MS: usize = 500;
/// A sender gives up after 1.4 s.
const MAX_CONSENT_TIMEOUT_MS: usize = 1000;

/// An outside program that has the last word on each request for consent.
#[derive(Clone)]
pub struct ConsentProgram {
    pub socket: PathBuf,
    pub timeout: Duration,
}

pub struct RoutingConfig {
    pub style: Style,
    /// The policy from a file. Without one, the stored policy applies.
    pub policy: Option<ConsentPolicy>,
    pub consent_program: Option<ConsentProgram>,
    pub trust: Trust,
    pub chains: Vec<BindingChain>,
    /// All the realm's neighbours, including those attached to its other forwarders.
    pub neighbors: BTreeMap<RealmId, Relationship>,
    /// The realm's hosts, each with the first label of its name.
    pub hosts: BTreeMap<RealmId, String>,
    pub host_addresses: Vec<IpNet>,
    /// The limit on control packets from each realm.
    pub packets_per_second: u32,
    /// Whether messages are sealed to their addressees.
    pub seals: bool,
    /// Whether the file names vnode keys, which are then shared through etcd.
    pub has_vnode_keys: bool,
    pub reservations: Option<ReservationsConfig>,
}

impl RoutingConfig {
    /// Also records the inside ports in `realm`.
    pub(super) fn check(
        source: &Source,
        file: &RouterFile,
        ports: &[PortConfig],
        realm: &mut Realm,
    ) -> Result<Option<Self>, FileError> {
        let Some(table) = &file.routing else { return check_unused_keys(source, file).map(|()| None) };
        let style = table.style;
        if style != Style::Host && file.trust.is_empty() {
            let mend = "add a [[trust]], with the realm that binds names and prefixes to others";
            return Err(FileError::new(
                source.path(),
                "[routing] trusts nobody, so no address would have a path",
                mend,
            ));
        }
        source.limit("[[trust]] entries", &file.trust, MAX_ANCHORS)?;
        source.limit("bindings", &table.bindings, MAX_CHAINS)?;
        source.limit("prefixes for hosts", &table.host_addresses, 2)?;
        let policy = |name| policy_file::parse(&Source::read(&source.existing(name, "an empty one is a policy too")?)?);
        let chain = |name| {
            let chain = binding_file::read(&source.existing(name, binding_file::ORIGIN)?)?;
            let holder = chain.last().map(|last| last.resources.holder).filter(|it| *it != realm.id());
            let fault = |holder| {
                Fault::new(format!("this binding is for the realm {holder}"), "ask for one to this realm's ID")
            };
            holder.map_or(Ok(chain), |holder| Err(source.error(name, fault(holder))))
        };
        let rate = source.number("packets_per_second", table.packets_per_second.as_ref(), 100..=1_000_000)?;
        let timeout =
            source.number("consent_timeout_ms", table.consent_timeout_ms.as_ref(), 1..=MAX_CONSENT_TIMEOUT_MS)?;
        let timeout = Duration::from_millis(timeout.unwrap_or(DEFAULT_CONSENT_TIMEOUT_MS) as u64);
        let consent_program = match (&table.consent_socket, &table.consent_timeout_ms) {
            (None, Some(key)) => return Err(source.error(key, Fault::new("this is for `consent_socket`", "add that"))),
            (Some(name), _) if name.get_ref().starts_with('@') => {
                return Err(source.error(name, Fault::new("any user could take an abstract name", "name a file")));
            }
            (name, _) => name.as_ref().map(|name| ConsentProgram { socket: source.resolve(name.get_ref()), timeout }),
        };
        let mut routing = Self {
            style,
            consent_program,
            policy: table.policy.as_ref().map(policy).transpose()?,
            trust: Trust(file.trust.iter().map(|table| anchor(source, table)).collect::<Result<_, _>>()?),
            chains: table.bindings.iter().map(chain).collect::<Result<_, _>>()?,
            neighbors: BTreeMap::new(),
            hosts: BTreeMap::new(),
            host_addresses: source.check_all(&table.host_addresses, values::ip_prefix)?,
            packets_per_second: rate.unwrap_or(DEFAULT_PACKETS_PER_SECOND) as u32,
            seals: table.seal.unwrap_or(true),
            has_vnode_keys: file.realm.as_ref().is_some_and(|realm| realm.vnode_key_file.is_some()),
            reservations: file
                .reservations
                .as_ref()
                .map(|it| ReservationsConfig::check(source, it, ports.iter().any(|port| port.capacities().is_some())))
                .transpose()?,
        };
        for (table, port) in file.port.iter().zip(ports) {
            routing.add_port(source, table, port, realm)?;
        }
        Ok(Some(routing))
    }

    fn add_port(
        &mut self,
        source: &Source,
        spanned: &Spanned<PortTable>,
        &PortConfig { id: port, neighbor: ref identities, .. }: &PortConfig,
        realm: &mut Realm,
    ) -> Result<(), FileError> {
        let (table, refuse) =
            (spanned.get_ref(), |problem: &str, mend: &str| Err(source.error(spanned, Fault::new(problem, mend))));
        let default_role = if self.style == Style::Host { PeerRole::Provider } else { PeerRole::Mutual };
        let role = table.relationship.unwrap_or(default_role);
        let relationship = role.relationship();
        let mut neighbors: Vec<_> = relationship.iter().flat_map(|it| identities.iter().map(|id| (*id, *it))).collect();
        match role {
            PeerRole::Inside if !identities.iter().all(|id| realm.identity(*id).is_some()) => {
                return refuse("an inside port leads to this realm itself", "remove `neighbor`");
            }
            PeerRole::Inside => {
                for BeyondTable { neighbor, relationship } in table.beyond.iter().map(Spanned::get_ref) {
                    let id = source.check(neighbor, |text| values::realm_id(text))?;
                    neighbors.push((id, relationship.unwrap_or(Relationship::Mutual)));
                    realm.neighbors.push((port, id));
                }
                realm.inside = realm.inside | PortSet::only(port);
                if table.has_gateway == Some(true) {
                    realm.end_ports = (realm.end_ports | PortSet::only(port)) & realm.inside;
                }
            }
            _ if !table.beyond.is_empty() || table.has_gateway.is_some() => {
                return refuse(
                    "`beyond` and `has_gateway` are for a port to another forwarder of this realm",
                    "add relationship = \"inside\"",
                );
            }
            PeerRole::Host if self.host_addresses.is_empty() => {
                return refuse(
                    "a host needs an address, and there are none to give",
                    "add host_addresses = [\"…\"] to [routing]",
                );
            }
            PeerRole::Host if Name::parse(table.name.get_ref()).is_none() => {
                return refuse("a host is named after its port, and this cannot be part of a name", Name::FORM);
            }
            PeerRole::Host => self.hosts.extend(identities.iter().map(|id| (*id, table.name.get_ref().clone()))),
            _ => {}
        }
        for (id, relationship) in neighbors {
            let ports = realm.ports_to(id);
            if !(ports & realm.inside).is_empty() && ports.iter().count() > 1 {
                return refuse(
                    "a neighbor has links to two forwarders of this realm, and can speak with only one",
                    "keep all its links on one",
                );
            }
            if self.neighbors.insert(id, relationship).is_some_and(|other| other != relationship) {
                return refuse("an earlier port has another relationship with this neighbor", "give both the same");
            }
        }
        Ok(())
    }

    /// The realm's transit terms, with no revocations.
    pub fn terms(&self, own: RealmId, policy: ConsentPolicy) -> TransitTerms {
        TransitTerms {
            own,
            style: self.style,
            policy,
            neighbors: self.neighbors.clone(),
            revoked: Revocations::default(),
            asks_program: self.consent_program.is_some(),
        }
    }

    /// The prefixes whose packets the gateway asks for paths.
    pub fn reach(&self) -> Vec<IpNet> {
        self.trust.prefixes()
    }

    pub fn profile(&self, own: RealmId, serves: Vec<IpNet>) -> Profile {
        let bound = self.chains.iter().filter_map(|chain| chain.last()).map(|last| &last.resources);
        let name = bound.chain(self.trust.0.iter().filter(|it| it.holder == own)).find_map(|it| it.name.clone());
        Profile { name, serves, chains: self.chains.clone() }
    }

    /// Warns of bindings and prefixes that other realms would reject.
    pub(super) fn warnings(&self, own: RealmId, serves: Vec<IpNet>) -> Vec<String> {
        let (profile, verifier, now) = (self.profile(own, serves), &mut SignatureVerifier::default(), clock::now());
        let mut warnings = Vec::new();
        for (chain, number) in self.chains.iter().zip(1..) {
            warnings.extend(self.trust.verify_chain(chain, verifier, now).err().map(|rejection| match rejection {
                Rejection::Stale => format!("binding {number} has run out; ask for a new one"),
                Rejection::Forged => format!("binding {number} has a false signature; ask for a new one"),
                _ => format!(
                    "binding {number} starts at the realm {:.16}, to which no [[trust]] gives all of it; mend [[trust]], or have it signed with `bind --under`",
                    chain[0].signer()
                ),
            }));
        }
        if profile.serves.len() > MAX_PREFIXES {
            warnings.push(format!("others believe only {MAX_PREFIXES} of the gateway's prefixes; give shorter ones"));
        }
        // The 512 bytes are left for the signature and the dates.
        if profile.to_bytes().len() > MAX_ORIGIN_LEN - 512 {
            warnings.push("the bindings and prefixes are too long for others to accept; keep to fewer prefixes".into());
        }
        let proved = self.trust.verify_profile(own, &profile, verifier, now);
        let is_held = |prefix: &&IpNet| proved.holdings.iter().any(|(resources, _)| resources.has_prefix(prefix));
        for prefix in profile.serves.iter().chain(&self.host_addresses).filter(|prefix| !is_held(prefix)) {
            warnings.push(format!(
                "no binding gives this realm {prefix}, so others will find no path to it; see `waybill bind`"
            ));
        }
        for pool in self.host_addresses.iter().filter(|pool| covers(&profile.serves, **pool)) {
            warnings
                .push(format!("the gateway serves {pool}, so packets for hosts would end there; keep the two apart"));
        }
        warnings
    }
}

/// Opens the control plane's vnodes between all ports, unless a `[[vnode]]` has one of their prefixes.
pub(super) fn open_reserved_vnodes(policy: &mut Policy, ports: PortSet) {
    for prefix in [RESERVED, VnodePrefix::of(CONTROL, VnodePrefix::MAX_LEN)] {
        if !policy.prefixes().any(|other| other == prefix) {
            policy.allow(prefix, VnodeEntry::between(ports, ports));
        }
    }
}

fn anchor(source: &Source, spanned: &Spanned<TrustTable>) -> Result<Resources, FileError> {
    let table = spanned.get_ref();
    source.limit("prefixes", &table.prefixes, MAX_PREFIXES)?;
    if table.name.is_none() && table.prefixes.is_empty() {
        return Err(
            source.error(spanned, Fault::new("this realm is trusted with nothing", "add a name, prefixes or both"))
        );
    }
    Ok(Resources {
        holder: source.check(&table.realm, |text| values::realm_id(text))?,
        name: source.optional(&table.name, |text| values::realm_name(text))?,
        prefixes: source.check_all(&table.prefixes, values::ip_prefix)?,
    })
}

fn check_unused_keys(source: &Source, file: &RouterFile) -> Result<(), FileError> {
    let fault = || Fault::new("this is for the control plane", "add [routing], with a style");
    let has_keys =
        |port: &PortTable| port.relationship.is_some() || port.has_gateway.is_some() || !port.beyond.is_empty();
    match (file.port.iter().find(|port| has_keys(port.get_ref())), file.trust.first()) {
        (Some(port), _) => Err(source.error(port, Fault::new("a relationship is for the control plane", fault().1))),
        (_, Some(trust)) => Err(source.error(trust, fault())),
        _ => file.reservations.as_ref().map_or(Ok(()), |table| Err(source.error(table, fault()))),
    }
}
