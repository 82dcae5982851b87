//! The `[[hop]]` entries, and the gateway's paths that are made of them.

use std::collections::HashMap;

use toml::Spanned;
use waybill_crypto::Key;
use waybill_crypto::consent::PrefixKey;
use waybill_icing::policy::VnodeRuleId;
use waybill_icing::realm::Realm;
use waybill_icing::sealing::Readers;
use waybill_icing::sender::KeyedHop;
use waybill_icing::session::KeyedPath;
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, List, Source};
use waybill_wire::handshake::MAX_READERS;
use waybill_wire::icing::Form;
use waybill_wire::path::{MAX_HOPS, Path, RealmId, Vnode, VnodePrefix, undated};
use waybill_wire::port::{PortId, PortList, PortSet};
use waybill_wire::sealed;
use waybill_wire::suggest::suggest;

use super::accepted::AcceptedHop;
use super::port::PortConfig;
use super::schema::{HopTable, RouterFile};
use super::values;

const MAX_HOP_ENTRIES: usize = 4096;

#[derive(Clone)]
pub struct GatewayPath {
    pub keyed: KeyedPath,
    /// The names of the hops after this realm.
    pub names: Vec<String>,
    /// The policy rule of this realm's own vnode, at hop 0.
    pub rule: Option<VnodeRuleId>,
    /// The ports to hop 1 that this realm's vnode allows.
    pub egress: PortList,
    /// The path MTU, if the configuration states it. Otherwise the first link's MTU is used.
    pub mtu: Option<usize>,
    pub readers: Readers,
    /// Whether any of its routes is.
    pub is_sealed: bool,
}

impl GatewayPath {
    pub fn realms(&self) -> impl DoubleEndedIterator<Item = RealmId> {
        self.keyed.hops.iter().map(|hop| hop.realm)
    }

    pub fn header_len(&self, form: Form) -> usize {
        form.header_len(self.keyed.hops.len())
    }

    /// The header, and what sealing adds.
    pub fn overhead(&self, form: Form) -> usize {
        self.header_len(form) + if self.is_sealed { sealed::OVERHEAD } else { 0 }
    }
}

pub(super) fn check_vnode(source: &Source, number: Option<&Spanned<i64>>) -> Result<Vnode, FileError> {
    Ok(Vnode(source.number("vnode", number, 0..=u32::MAX as usize)?.unwrap_or(0) as u32))
}

struct NamedHop {
    keyed: KeyedHop,
    /// All the IDs of its realm.
    identities: Vec<RealmId>,
    reads: bool,
}

pub(super) struct PathBuilder<'a> {
    source: &'a Source,
    realm: &'a Realm,
    ports: &'a [PortConfig],
    own_hop: KeyedHop,
    rule: Option<VnodeRuleId>,
    hops: HashMap<&'a str, NamedHop>,
    /// Caches provenance keys, so that each realm costs one ECDH however many paths name it.
    provenance: HashMap<RealmId, Key>,
}

impl<'a> PathBuilder<'a> {
    pub fn new<'keys: 'a>(
        keys: &mut KeyFiles<'keys>,
        file: &'a RouterFile,
        realm: &'a Realm,
        ports: &'a [PortConfig],
    ) -> Result<Self, FileError> {
        keys.source.limit("[[hop]] entries", &file.hop, MAX_HOP_ENTRIES)?;
        let own_hop = KeyedHop::delegated(realm.id(), Vnode(0), realm.vnode_key(Vnode(0)));
        let (hops, provenance) = Default::default();
        let mut builder = Self { source: keys.source, realm, ports, own_hop, rule: None, hops, provenance };
        file.hop.iter().try_for_each(|table| builder.add_hop(keys, table))?;
        Ok(builder)
    }

    pub fn set_own_vnode(&mut self, vnode: Vnode) {
        self.own_hop = KeyedHop::delegated(self.realm.id(), vnode, self.realm.vnode_key(vnode));
        self.rule = self.realm.policy.rule(vnode);
    }

    fn add_hop(&mut self, keys: &mut KeyFiles<'_>, spanned: &'a Spanned<HopTable>) -> Result<(), FileError> {
        let (source, table) = (self.source, spanned.get_ref());
        let identities = source.check(&table.realm, values::identities)?;
        let stated = table.vnode.as_ref().map(|number| check_vnode(source, Some(number))).transpose()?;
        let refuse = |problem, mend| Err(source.error(spanned, Fault::new(problem, mend)));
        let key = match (&table.key_file, table.agreed_key) {
            (Some(file), false) => {
                keys.delegated_key(file, source.optional(&table.key_prefix, |text| values::vnode_prefix(text))?)?
            }
            (None, true) => {
                PrefixKey::agreed(&self.provenance_key(identities[0]), identities[0], stated.unwrap_or(Vnode(0)))
            }
            (Some(_), true) => return refuse("this hop has both a key file and an agreed key", "keep only one"),
            (None, false) => return refuse("\"key_file\" is missing", "add it"),
        };
        let (prefix, vnode) = (key.prefix(), stated.unwrap_or(key.prefix().first()));
        let key = key.vnode_key(vnode).ok_or_else(|| {
            let problem = format!("the key of {prefix} does not cover vnode {}", vnode.0);
            source.error(spanned, Fault::new(problem, format!("use a vnode inside it, such as {}", prefix.first().0)))
        })?;
        let (name, keyed) = (table.name.get_ref().as_str(), KeyedHop::delegated(identities[0], vnode, key));
        if self.hops.insert(name, NamedHop { keyed, identities, reads: table.reads }).is_some() {
            return Err(source.error(&table.name, Fault::new(format!("two hops are named {name:?}"), "rename one")));
        }
        Ok(())
    }

    fn provenance_key(&mut self, other: RealmId) -> Key {
        let agree = || self.realm.secret().provenance_key(other).expect("realm IDs are checked as they are read");
        self.provenance.entry(other).or_insert_with(agree).clone()
    }

    /// Takes the name of a hop of a path that has been built.
    pub fn identities(&self, hop: &str) -> &[RealmId] {
        &self.hops[hop].identities
    }

    /// The realms between a path's ends, in reverse and on any vnode.
    pub fn way_back(&self, path: &GatewayPath) -> Vec<AcceptedHop> {
        let hop = |name: &String| AcceptedHop { identities: self.identities(name).into(), vnodes: VnodePrefix::ROOT };
        path.names.iter().rev().skip(1).map(hop).collect()
    }

    pub fn build(&mut self, list: &List, mtu: Option<usize>) -> Result<GatewayPath, FileError> {
        let (source, names) = (self.source, list.get_ref());
        source.limit("hops after this realm", names, MAX_HOPS - 1)?;
        let mut hops = vec![self.own_hop.clone()];
        for name in names {
            hops.push(source.check(name, |name| self.hop(name))?);
        }
        let egress = source.check(list, |_| self.egress(&hops, mtu))?;
        let readers =
            Readers::of(hops.len(), |hop| self.hops[&names[hop - 1].get_ref()[..]].reads).ok_or_else(|| {
                let problem = format!("the path has more than {MAX_READERS} readers, with its last hop");
                source.error(list, Fault::new(problem, "remove `reads` from hops that run no function"))
            })?;
        let keyed = KeyedPath { provenance: hops.iter().map(|hop| self.provenance_key(hop.realm)).collect(), hops };
        let names = names.iter().map(|name| name.get_ref().clone()).collect();
        Ok(GatewayPath { keyed, names, rule: self.rule, egress, mtu, readers, is_sealed: false })
    }

    fn hop(&self, name: &str) -> Result<KeyedHop, Fault> {
        self.hops.get(name).map(|hop| hop.keyed.clone()).ok_or_else(|| {
            let mut known: Vec<_> = self.hops.keys().copied().collect();
            known.sort_unstable();
            Fault::new(format!("there is no [[hop]] named {name:?}"), suggest(name, known))
        })
    }

    fn egress(&self, hops: &[KeyedHop], mtu: Option<usize>) -> Result<PortList, Fault> {
        let realm = self.realm;
        let mend = "list the hops after this realm, from a port's neighbor to the destination";
        let next = hops.get(1).ok_or_else(|| Fault::new("the path is empty", mend))?;
        let ports: Vec<_> = self.ports.iter().filter(|port| port.neighbor.contains(&next.realm)).collect();
        let first =
            ports.first().ok_or_else(|| Fault::new("the path's first hop is not the neighbor on any port", mend))?;
        let path = undated(hops.iter().map(|hop| (hop.realm, hop.vnode)));
        let exits = realm.policy.exits(self.rule, Path(&path), 0, PortId::LOCAL);
        let allowed: Vec<_> = ports.iter().filter(|port| exits.contains(port.id)).collect();
        if allowed.is_empty() {
            let problem = format!("the gateway's vnode {} may not send to port {:?}", self.own_hop.vnode.0, first.name);
            return Err(Fault::new(
                problem,
                format!(
                    "give it a [[vnode]] with from = [\"local\"] and to = [{:?}], which does not avoid this path",
                    first.name
                ),
            ));
        }
        let full_len = Form::Full.header_len(hops.len());
        if let Some(mtu) = allowed.iter().filter_map(|port| port.mtu).chain(mtu).find(|&mtu| mtu < full_len) {
            let problem = format!("a path of {} hops needs {full_len} bytes, and the MTU is {mtu}", hops.len());
            return Err(Fault::new(problem, "shorten the path, or raise the MTU of every link on it"));
        }
        Ok(allowed.iter().map(|port| port.id).collect::<PortSet>().into())
    }
}
