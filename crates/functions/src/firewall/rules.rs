//! A firewall's rules, as a configuration or a description of sites writes them.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize};
use toml::Spanned;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_settings::values;

use crate::sites::SiteIndex;

/// In each of `allow` and `deny`.
const MAX_RULES: usize = 1024;
/// In each list of a rule.
const MAX_LISTED: usize = 256;
const MAX_NAME_LEN: usize = 64;

pub type Service = (u8, RangeInclusive<u16>);

/// An entry of `allow` or `deny`.
#[derive(Serialize)]
#[serde(untagged)]
pub enum RuleEntry {
    /// Short for a rule from anyone to anyone.
    Service(String),
    Table(RuleTable),
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct RuleTable {
    name: Option<Text>,
    from: Option<List>,
    to: Option<List>,
    services: Option<List>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    both_ways: bool,
}

/// By hand, since serde's untagged enums lose the places of values.
impl<'de> Deserialize<'de> for RuleEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> Visitor<'de> for Either {
            type Value = RuleEntry;

            fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter
                    .write_str(r#"a service in quotes, or a rule, as in { from = ["branch"], services = ["tcp/443"] }"#)
            }

            fn visit_str<E>(self, text: &str) -> Result<RuleEntry, E> {
                Ok(RuleEntry::Service(text.into()))
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<RuleEntry, A::Error> {
                RuleTable::deserialize(MapAccessDeserializer::new(map)).map(RuleEntry::Table)
            }
        }
        deserializer.deserialize_any(Either)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hosts {
    Site(SiteIndex),
    Prefix(IpNet),
}

/// One end of a connection.
#[derive(Clone, Copy)]
pub struct Host {
    pub address: IpAddr,
    pub site: Option<SiteIndex>,
}

/// A list that is `None` holds everything.
pub struct Rule {
    pub name: Arc<str>,
    pub from: Option<Vec<Hosts>>,
    pub to: Option<Vec<Hosts>>,
    pub services: Option<Vec<Service>>,
    pub is_both_ways: bool,
}

impl Rule {
    /// `key` is `allow` or `deny`, and `site` finds a site by its name.
    pub fn check_all(
        source: &Source,
        key: &str,
        entries: &[Spanned<RuleEntry>],
        site: &dyn Fn(&str) -> Result<SiteIndex, Fault>,
    ) -> Result<Vec<Self>, FileError> {
        source.limit(&format!("rules in `{key}`"), entries, MAX_RULES)?;
        let hosts = |text: &str| match text.contains(['.', ':', '/']) {
            true => values::ip_prefix(text).map(Hosts::Prefix),
            false => site(text.trim()).map(Hosts::Site),
        };
        let rule = |(entry, number): (&Spanned<RuleEntry>, usize)| match entry.get_ref() {
            RuleEntry::Service(text) => {
                let services = Some(source.check(entry, |_| values::services(text))?);
                Ok(Self {
                    name: format!("{key} {}", text.trim()).into(),
                    from: None,
                    to: None,
                    services,
                    is_both_ways: false,
                })
            }
            RuleEntry::Table(RuleTable { name, from, to, services, both_ways }) => Ok(Self {
                name: source
                    .optional(name, |name| rule_name(name))?
                    .unwrap_or_else(|| format!("{key} rule {number}").into()),
                from: list(source, from, hosts)?,
                to: list(source, to, hosts)?,
                services: list(source, services, values::services)?.map(|services| services.concat()),
                is_both_ways: *both_ways,
            }),
        };
        entries.iter().zip(1..).map(rule).collect()
    }

    /// Whether it is about a connection that `client` opens to this port of `server`.
    pub fn matches(&self, [client, server]: [Host; 2], protocol: u8, port: u16) -> bool {
        let holds = |hosts: &Option<Vec<Hosts>>, host: Host| {
            let holds = |hosts: &Hosts| match hosts {
                Hosts::Site(site) => host.site == Some(*site),
                Hosts::Prefix(prefix) => prefix.contains(&host.address),
            };
            hosts.as_ref().is_none_or(|hosts| hosts.iter().any(holds))
        };
        let leads = |from, to| holds(&self.from, from) && holds(&self.to, to);
        self.services
            .as_ref()
            .is_none_or(|it| it.iter().any(|(other, ports)| *other == protocol && ports.contains(&port)))
            && (leads(client, server) || self.is_both_ways && leads(server, client))
    }
}

fn rule_name(name: &str) -> Result<Arc<str>, Fault> {
    let is_plain = (1..=MAX_NAME_LEN).contains(&name.len()) && !name.contains(char::is_control);
    is_plain
        .then(|| name.into())
        .ok_or_else(|| Fault::new("this cannot name a rule", format!("use one line of up to {MAX_NAME_LEN} bytes")))
}

fn list<T>(
    source: &Source,
    list: &Option<List>,
    convert: impl FnMut(&str) -> Result<T, Fault>,
) -> Result<Option<Vec<T>>, FileError> {
    let Some(list) = list else { return Ok(None) };
    let empty = || {
        Fault::new(
            "this list is empty, so the rule would match nothing",
            "list something, or remove the key to match all",
        )
    };
    source.check(list, |texts| texts.first().map(drop).ok_or_else(empty))?;
    source.limit("entries in this list", list.get_ref(), MAX_LISTED)?;
    source.check_all(list.get_ref(), convert).map(Some)
}
