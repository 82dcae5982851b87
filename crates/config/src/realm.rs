//! A realm's own part of a configuration: its identities, its vnode keys and its `[[vnode]]` entries.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use toml::Spanned;
use waybill_crypto::consent::PrefixKey;
use waybill_crypto::realm::RealmSecret;
use waybill_icing::policy::{PRIORITIES, Policy, VnodeEntry, VnodeRuleId};
use waybill_icing::realm::Realm;
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_settings::units;
use waybill_wire::bucket::Bucket;
use waybill_wire::path::{RealmId, VnodePrefix};
use waybill_wire::port::{PortId, PortSet};

use super::schema::{RealmTable, RouterFile, VnodeTable};
use super::{inspection, values};

const MAX_VNODE_ENTRIES: usize = 4096;
const MAX_VNODE_KEYS: usize = 16_384;
/// The most realms in one `via` or `avoid` list.
const MAX_NAMED_REALMS: usize = 64;
/// The burst of a vnode's rate limit. With less, TCP would stay far below the rate.
const LIMIT_BURST: Duration = Duration::from_millis(200);

pub(super) fn identities(keys: &mut KeyFiles<'_>, table: &RealmTable) -> Result<Vec<RealmSecret>, FileError> {
    let mut secrets = vec![keys.realm_secret(&table.key_file)?];
    if let Some(file) = &table.second_key_file {
        secrets.push(keys.realm_secret(file)?);
        if secrets[0].id() == secrets[1].id() {
            return Err(keys.source.error(file, Fault::new("this is the same key as key_file", "remove the line")));
        }
    }
    Ok(secrets)
}

/// Adds the `[[vnode_key]]` keys to the realm, which has its identities and its root key.
pub(super) fn add_vnode_keys(keys: &mut KeyFiles<'_>, file: &RouterFile, realm: &mut Realm) -> Result<(), FileError> {
    let source = keys.source;
    source.limit("[[vnode_key]] entries", &file.vnode_key, MAX_VNODE_KEYS)?;
    let (mut prefixes, mut shared) = (HashSet::from([VnodePrefix::ROOT]), HashMap::new());
    for (spanned, table) in file.vnode_key.iter().map(|spanned| (spanned, spanned.get_ref())) {
        let prefix = source.check(&table.prefix, |text| values::vnode_prefix(text))?;
        let refuse = |problem: &str, mend| Err(source.error(spanned, Fault::new(problem, mend)));
        if !prefixes.insert(prefix) {
            let fault = Fault::new(format!("{prefix} has a key already"), "give that one another file");
            return Err(source.error(&table.prefix, fault));
        }
        let key = match (&table.key_file, source.optional(&table.agreed_with, |text| values::realm_id(text))?) {
            (Some(file), None) if table.agreed_as.is_none() => keys.own_vnode_key(file, prefix)?,
            (Some(_), _) => return refuse("this entry has both a key file and an agreed key", "keep only one"),
            (None, None) => return refuse("\"key_file\" is missing", "add it"),
            (None, Some(_)) if prefix.bit_len() < VnodePrefix::MAX_LEN => {
                return refuse("an agreed key is for one vnode", "end the prefix in /32");
            }
            (None, Some(sender)) => {
                let own = source.optional(&table.agreed_as, |text| {
                    let fault = || Fault::new("this is not this realm's ID", "name one of those in [realm]");
                    realm.identity(values::realm_id(text)?).ok_or_else(fault)
                })?;
                let own = own.unwrap_or(realm.secret());
                let agree = || own.provenance_key(sender).expect("realm IDs are checked as they are read");
                PrefixKey::agreed(shared.entry([own.id(), sender]).or_insert_with(agree), own.id(), prefix.first())
            }
        };
        realm.vnode_keys.push(key);
    }
    Ok(())
}

/// Builds the vnode policy. Also returns the rule that each `[[vnode]]` entry belongs to.
pub(super) fn policy(
    source: &Source,
    file: &RouterFile,
    port_named: impl Fn(&str) -> Result<PortId, Fault>,
) -> Result<(Policy, Vec<VnodeRuleId>), FileError> {
    source.limit("[[vnode]] entries", &file.vnode, MAX_VNODE_ENTRIES)?;
    let port = |name: &String| port_named(name);
    let set =
        |names: &List| names.get_ref().iter().map(|name| source.check(name, port)).collect::<Result<PortSet, _>>();
    let realms = |texts: &[Text]| -> Result<Vec<RealmId>, FileError> {
        source.limit("realms in this list", texts, MAX_NAMED_REALMS)?;
        source.check_all(texts, values::realm_id)
    };
    let (mut policy, mut given) = (Policy::default(), HashMap::new());
    let allow = |table: &VnodeTable| {
        let prefix = source.check(&table.prefix, |text| values::vnode_prefix(text))?;
        let entry = VnodeEntry {
            from: set(&table.from)?,
            to: set(&table.to)?,
            via: realms(source.via(&table.via)?)?,
            avoid: realms(&table.avoid)?,
        };
        if let Some((text, _)) = table.avoid.iter().zip(&entry.avoid).find(|(_, realm)| entry.via.contains(realm)) {
            return Err(
                source.error(text, Fault::new("this realm is in `via` too, so no path could pass", "remove one"))
            );
        }
        let rule = policy.allow(prefix, entry);
        policy[rule].label = source.optional(&table.label, |it| inspection::name(it))?.or(policy[rule].label.take());
        let mut once =
            |key: &'static str, span: std::ops::Range<usize>, value: u64| match given.insert((rule, key), value) {
                Some(other) if other != value => {
                    let fault = Fault::new(format!("an earlier entry gives {prefix} another {key}"), "keep only one");
                    Err(source.error(&Spanned::new(span, ()), fault))
                }
                _ => Ok(value),
            };
        let mut number = |key, given: &Option<Spanned<i64>>, range| {
            let found = source.number(key, given.as_ref(), range)?.zip(given.as_ref());
            found.map(|(number, given)| once(key, given.span(), number as u64)).transpose()
        };
        let class = &mut policy[rule].class;
        class.priority = number("priority", &table.priority, 0..=PRIORITIES - 1)?.map_or(class.priority, |it| it as u8);
        class.weight = number("weight", &table.weight, 1..=1000)?.map_or(class.weight, |it| it as u16);
        if let Some(text) = &table.rate {
            let rate = source.check(text, |text| units::rate(text))?;
            policy[rule].limit = once("rate", text.span(), rate.0).map(|_| Some(Bucket::new(rate, LIMIT_BURST)))?;
        }
        Ok(rule)
    };
    let rules = file.vnode.iter().map(Spanned::get_ref).map(allow).collect::<Result<_, _>>()?;
    Ok((policy, rules))
}
