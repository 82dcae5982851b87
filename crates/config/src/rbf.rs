//! The RBF part of a configuration: whom the router trusts, what each port demands, and the gateway's rules.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use toml::Spanned;
use waybill_crypto::signature::PublicKey;
use waybill_linux::clock;
use waybill_rbf::attributes::RouterAttributes;
use waybill_rbf::certificate::Rule;
use waybill_rbf::certifiers::{Certifiers, MAX_CERTIFIERS};
use waybill_rbf::routes::{NextHop, Place, Routes, Via};
use waybill_rbf::rule_file;
use waybill_rbf::rule_sender::{MAX_GIVEN, RuleRole, SuppliedRule};
use waybill_rbf::tree::Width;
use waybill_rbf::value::Value;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source};
use waybill_wire::ip_table::IpTable;
use waybill_wire::pattern::{self, Pattern};
use waybill_wire::port::{PORT_SLOTS, PortId};
use waybill_wire::suggest::suggest;

use super::gateway::GatewayConfig;
use super::schema::{Attributes, LeaseClock, PortTable, RbfTable, RouterFile, RuleTable};
use super::values;
use crate::port::PortConfig;

const MAX_ADDRESSES: usize = 64;
/// Each prefix in `plain_to` costs a few instructions in the kernel's filters.
const MAX_PLAIN_PREFIXES: usize = 32;

/// Which source addresses a port accepts (RBF §4.4).
#[derive(Clone, Debug)]
pub enum Sources {
    Any,
    /// Those that are routed through the port, as in reverse-path filtering.
    Routed,
    Listed(Box<IpTable<()>>),
}

#[derive(Clone, Debug)]
pub struct PortRules {
    pub is_boundary: bool,
    pub requires_rule: bool,
    /// The destinations that are exempt from `requires_rule`.
    pub plain_to: IpTable<()>,
    pub sources: Sources,
    /// The inner sources that the port accepts. Without a list, the routes and the rules decide.
    pub origins: Option<IpTable<()>>,
    pub signatures_per_second: u32,
    /// The IP packets that the port takes from the kernel.
    pub patterns: Vec<Pattern>,
}

impl Default for PortRules {
    fn default() -> Self {
        Self {
            is_boundary: true,
            requires_rule: false,
            plain_to: IpTable::default(),
            sources: Sources::Routed,
            origins: None,
            signatures_per_second: 10_000,
            patterns: pattern::rbf_traffic(),
        }
    }
}

pub struct RbfConfig {
    pub addresses: Vec<IpAddr>,
    pub certifiers: Certifiers,
    pub attributes: RouterAttributes,
    /// The senders whose source rules may use this router as a waypoint.
    pub proxy_for: IpTable<()>,
    /// Indexed by port number.
    pub ports: Vec<PortRules>,
    /// The static routes, from each port's `routes`.
    pub routes: Vec<(IpNet, Place)>,
    pub given: Vec<SuppliedRule>,
    pub verified_cache: usize,
    pub rule_cache: usize,
}

impl RbfConfig {
    /// With every setting at its default.
    pub fn new(certifiers: Vec<PublicKey>) -> Self {
        Self {
            addresses: Vec::new(),
            certifiers: Certifiers::new(certifiers),
            attributes: RouterAttributes::default(),
            proxy_for: IpTable::default(),
            ports: vec![PortRules::default(); PORT_SLOTS],
            routes: Vec::new(),
            given: Vec::new(),
            verified_cache: 1 << 20,
            rule_cache: 1 << 14,
        }
    }

    pub fn add_route(&mut self, prefix: IpNet, port: PortId) {
        self.routes.push((prefix, Place::behind(vec![NextHop { port, via: Via::PortNeighbor }], None)));
    }

    /// The routes that the configuration gives. A prefix for ICING or the gateway hides any other inside it.
    pub fn routes(&self, gateway: Option<&GatewayConfig>) -> Routes {
        let is_claimed = self.claimed_prefixes(gateway);
        let own = gateway.iter().flat_map(|gateway| &gateway.addresses).map(IpNet::addr);
        let links = self.routes.iter().filter(|(prefix, _)| !is_claimed.covers(*prefix)).cloned();
        Routes::new(links.chain(self.claims(gateway)), self.addresses.iter().copied().chain(own).collect())
    }

    /// The prefixes for ICING or the gateway, which never use a kernel route.
    pub fn claimed_prefixes(&self, gateway: Option<&GatewayConfig>) -> IpTable<()> {
        self.claims(gateway).map(|(prefix, _)| prefix).collect()
    }

    fn claims(&self, gateway: Option<&GatewayConfig>) -> impl Iterator<Item = (IpNet, Place)> {
        let icing = gateway.into_iter().flat_map(|it| it.routes.iter()).map(|(prefix, _)| (prefix, Place::Icing));
        let served = gateway.into_iter().flat_map(|it| it.served.iter()).map(|(prefix, ())| prefix);
        icing.chain(served.chain(self.addresses.iter().copied().map(IpNet::from)).map(|prefix| (prefix, Place::Own)))
    }

    pub(super) fn check(
        source: &Source,
        file: &RouterFile,
        ports: &[PortConfig],
        gateway: Option<&GatewayConfig>,
        running: Option<&Self>,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Self>, FileError> {
        let Some(table) = &file.rbf else {
            let fault = || Fault::new("this is for RBF, which is off", "add [rbf], with the certifiers that you trust");
            let port = file.port.iter().find(|port| port.get_ref().has_rbf_keys()).map(|it| source.error(it, fault()));
            let service = file.rule_service().map(|table| source.error(&table, fault()));
            return port
                .or(file.rule.first().map(|rule| source.error(rule, fault())))
                .or(service)
                .map_or(Ok(None), Err);
        };
        let mut rbf = Self::from_table(source, table)?;
        if table.clock == LeaseClock::Certifier {
            let earlier = running.map(|running| &running.certifiers);
            rbf.certifiers = Certifiers::with_clocks(rbf.certifiers.keys().into(), earlier.as_slice());
        }
        let mut routed = HashSet::new();
        for (id, port) in ports.iter().map(|port| port.id).zip(file.port.iter().map(Spanned::get_ref)) {
            rbf.ports[id.index()] = check_port(source, port)?;
            for text in port.routes.iter().flat_map(Spanned::get_ref) {
                let prefix = source.check(text, |text| values::ip_prefix(text))?;
                if !routed.insert(prefix) {
                    return Err(
                        source.error(text, Fault::new(format!("{prefix} has a route already"), "keep only one"))
                    );
                }
                rbf.add_route(prefix, id);
            }
        }
        source.limit("[[rule]] entries", &file.rule, MAX_GIVEN)?;
        let mut taken = HashSet::new();
        for table in &file.rule {
            let given = rbf.check_rule(source, table, gateway)?;
            if let Some(prefix) = given.prefixes().iter().find(|prefix| !taken.insert((given.role.name(), **prefix))) {
                let problem = format!("{prefix} has a {} rule already", given.role.name());
                return Err(source.error(table, Fault::new(problem, "keep only one")));
            }
            if given.rule.has_expired(clock::now()) {
                let path = source.resolve(table.get_ref().file.get_ref());
                warnings.push(format!("{}: its lease has run out; sign it again", path.display()));
            }
            rbf.given.push(given);
        }
        Ok(Some(rbf))
    }

    fn from_table(source: &Source, table: &RbfTable) -> Result<Self, FileError> {
        source.limit("certifiers", table.certifiers.get_ref(), MAX_CERTIFIERS)?;
        source.limit("addresses", &table.addresses, MAX_ADDRESSES)?;
        if table.certifiers.get_ref().is_empty() {
            let fault = Fault::new("no certifier is trusted", "list the key that `waybill rule keygen` prints");
            return Err(source.error(&table.certifiers, fault));
        }
        let mut rbf = Self::new(source.check_all(table.certifiers.get_ref(), values::public_key)?);
        rbf.addresses = source.check_all(&table.addresses, values::host_address)?;
        rbf.proxy_for = source.check_all(&table.proxy_for, values::ip_prefix)?.into_iter().collect();
        rbf.attributes = router_attributes(source, &table.attributes)?;
        let size = |key, number: &Option<_>, most| source.number(key, number.as_ref(), 256..=most);
        rbf.verified_cache = size("verified_cache", &table.verified_cache, 1 << 24)?.unwrap_or(rbf.verified_cache);
        rbf.rule_cache = size("rule_cache", &table.rule_cache, 1 << 20)?.unwrap_or(rbf.rule_cache);
        Ok(rbf)
    }

    fn check_rule(
        &self,
        source: &Source,
        spanned: &Spanned<RuleTable>,
        gateway: Option<&GatewayConfig>,
    ) -> Result<SuppliedRule, FileError> {
        let table = spanned.get_ref();
        let (rule, to) = (
            rule_file::read_named(source, &table.file, &self.certifiers)?,
            source.check_all(&table.to, values::ip_prefix)?,
        );
        let presets = presets(source, &table.attributes)?;
        source.check(spanned, |_| give(rule, to, presets, gateway))
    }
}

pub(super) fn router_attributes(source: &Source, table: &Attributes) -> Result<RouterAttributes, FileError> {
    let mut attributes = RouterAttributes::default();
    for (name, value) in table {
        let value = source.check(value, values::attribute_value)?;
        source.check(name, |name| attributes.set(name, value).map_err(|(problem, mend)| Fault(problem, mend)))?;
    }
    Ok(attributes)
}

fn presets(source: &Source, table: &Attributes) -> Result<Vec<(String, Value)>, FileError> {
    table
        .iter()
        .map(|(name, value)| Ok((name.get_ref().clone(), source.check(value, values::attribute_value)?)))
        .collect()
}

/// Classifies a gateway's rule as a source, destination or return rule. One for its own addresses is a return rule.
pub fn give(
    rule: Arc<Rule>,
    to: Vec<IpNet>,
    presets: Vec<(String, Value)>,
    gateway: Option<&GatewayConfig>,
) -> Result<SuppliedRule, Fault> {
    let gateway = gateway
        .ok_or_else(|| Fault::new("only a gateway attaches rules", "add [gateway], with this host's addresses"))?;
    let is_served = |prefix: &IpNet| gateway.served.covers(*prefix);
    let role = match (rule.is_source_rule, rule.terms.addresses.iter().any(is_served), to.is_empty()) {
        (true, _, true) => {
            return Err(Fault::new("a source rule needs destinations", "list their prefixes in `to`, or with --to"));
        }
        (true, _, false) => RuleRole::Source(to),
        (false, _, false) => {
            return Err(Fault::new("only a source rule takes `to`", "remove it, or sign the rule with --source"));
        }
        (false, true, true) => RuleRole::Return,
        (false, false, true) => RuleRole::Destination,
    };
    for (name, value) in &presets {
        let names = rule.attributes.iter().map(|attribute| attribute.name.as_str());
        match rule.attributes.iter().find(|attribute| attribute.name == *name) {
            _ if role == RuleRole::Return => {
                return Err(Fault::new(
                    "this is the gateway's own rule, whose attributes its peers set",
                    "remove them",
                ));
            }
            None => return Err(Fault::new(format!("the rule has no attribute {name:?}"), suggest(name, names))),
            Some(attribute) if !attribute.is_address && *value > Width::Number.max() => {
                return Err(Fault::new(format!("the attribute {name:?} cannot hold an address"), "give it a number"));
            }
            Some(_) => {}
        }
    }
    Ok(SuppliedRule { rule, role, presets })
}

fn check_port(source: &Source, table: &PortTable) -> Result<PortRules, FileError> {
    let prefixes = |list: &List| source.check_all(list.get_ref(), values::ip_prefix);
    let listed = |list: &Option<List>| list.as_ref().map(|list| prefixes(list).map(IpTable::from_iter)).transpose();
    let (default, sources) = (PortRules::default(), listed(&table.sources)?);
    let (is_boundary, requires_rule) = (table.trust_boundary.unwrap_or(true), table.require_rule.unwrap_or(false));
    if let Some(list) = &table.plain_to {
        source.limit("prefixes in plain_to", list.get_ref(), MAX_PLAIN_PREFIXES)?;
        let fault =
            || Fault::new("this port lets all plain traffic through", "add require_rule = true, or remove this");
        source.check(list, |_| requires_rule.then_some(()).ok_or_else(fault))?;
    }
    let exempt = table.plain_to.as_ref().map(prefixes).transpose()?.unwrap_or_default();
    let budget = source.number("signatures_per_second", table.signatures_per_second.as_ref(), 10..=10_000_000)?;
    Ok(PortRules {
        is_boundary,
        requires_rule,
        plain_to: exempt.iter().copied().collect(),
        origins: listed(&table.origins)?.or_else(|| sources.clone()),
        sources: sources
            .map(Box::new)
            .map_or(if is_boundary { Sources::Routed } else { Sources::Any }, Sources::Listed),
        signatures_per_second: budget.map_or(default.signatures_per_second, |budget| budget as u32),
        patterns: if requires_rule { pattern::all_traffic(&exempt) } else { default.patterns },
    })
}
