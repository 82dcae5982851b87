//! A lab's certifier, and the rules that it signs for the nodes.

use std::fs;
use std::time::Duration;

use anyhow::{Result, anyhow};
use ipnet::IpNet;
use waybill_config::lab::files::Issued;
use waybill_config::lab::{LabRule, NodeId, Seed, Topology, addresses};
use waybill_crypto::signature::SigningSecret;
use waybill_linux::clock;
use waybill_rbf::certificate::{RuleId, RuleTerms};
use waybill_rbf::language::Constant;
use waybill_rbf::rule_file::{RuleFile, SIGNED, armor};
use waybill_settings::keys;

use super::names;
use super::node::Node;

const OPEN_RULE: &str = include_str!("../../../config/rules/open.rule");
const SERVICES_RULE: &str = include_str!("../../../config/rules/services.rule");
const LEASE: Duration = Duration::from_secs(365 * 86_400);

/// Writes the keys and signed rules. A node that the lab file gives no rule gets an open one, or with `[names]`
/// only one that leads to its services.
pub fn issue(topology: &Topology, nodes: &[Node], seed: &Seed) -> Result<Issued> {
    let key = |purpose: &str| SigningSecret::from_bytes(&seed.bytes(purpose));
    let (certifier, mut files, now) = (key("certifier"), Vec::new(), clock::now());
    let authority = topology.names.is_some().then(|| key("authority"));
    for (id, node) in nodes.iter().enumerate() {
        let owner = key(&format!("owner {}", node.name));
        keys::write(&node.directory.join("certifier.secret"), certifier.expose())?;
        keys::write(&node.directory.join("owner.secret"), owner.expose())?;
        if let Some(authority) = &authority {
            keys::write(&node.directory.join("authority.secret"), authority.expose())?;
            names::write_resolver_files(node)?;
        }
        let (shared, own): (Vec<_>, Vec<_>) =
            topology.rules.iter().filter(|rule| rule.nodes[0] == id).partition(|rule| rule.shared_address.is_some());
        let default = match &topology.names {
            Some(names) => [names.certifier, names.dns].contains(&id).then_some(SERVICES_RULE),
            None => Some(OPEN_RULE),
        };
        let default = default.map(|source| own_rule(source, id)).transpose()?;
        for (index, rule) in (0..).zip(own.first().copied().or(default.as_ref()).into_iter().chain(shared)) {
            let (name, covered): (_, Vec<IpNet>) = match rule.shared_address {
                Some(address) => (format!("{address}.signed"), vec![address.into()]),
                None => ("rule.signed".into(), topology.routed_to(id)),
            };
            let terms = RuleTerms {
                id: RuleId { owner: owner.public_key().id(), index },
                is_source_rule: false,
                issued: now,
                expires: now + LEASE,
                addresses: covered.into_iter().collect(),
            };
            fs::write(node.directory.join(&name), armor(SIGNED, &terms.sign(&rule.bytecode, &certifier)))?;
            files.push(format!("../{}/{name}", node.name));
        }
    }
    Ok(Issued { certifier: certifier.public_key(), authority: authority.map(|it| it.public_key()), files })
}

fn own_rule(source: &str, node: NodeId) -> Result<LabRule> {
    let [ipv4, ipv6] = addresses(node).map(Constant::Address);
    let bytecode = compile(source, &[("Host".into(), ipv4), ("Host6".into(), ipv6)])?;
    Ok(LabRule { nodes: vec![node], shared_address: None, bytecode })
}

pub(crate) fn compile(source: &str, constants: &[(String, Constant)]) -> Result<Vec<u8>> {
    Ok(RuleFile::from_source(source, constants).map_err(|error| anyhow!(error.problem))?.bytecode)
}
