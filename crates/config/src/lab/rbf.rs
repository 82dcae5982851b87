//! The RBF part of a lab file: its rules, and each router's attributes and functions.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;

use serde::Deserialize;
use toml::Spanned;
use waybill_rbf::attributes::RouterAttributes;
use waybill_rbf::language::Constant;
use waybill_rbf::rule_file::RuleFile;
use waybill_rbf::services::agreement::Agreement;
use waybill_rbf::services::settings::{self, AgreeTable};
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, List, Source, Text};

use super::{NodeId, Topology, addresses};
use crate::schema::Attributes;
use crate::{rbf, values};

const MAX_RULES: usize = 1024;

/// What carries RBF packets from one router to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Underlay {
    /// The links have addresses and routes, and every router runs each packet's rule
    Ip,
    /// A rule picks the waypoints, and ICING proves the way between them
    Icing,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[rule]]")]
pub struct RuleTable {
    #[serde(rename = "for")]
    nodes: List,
    file: Text,
    address: Option<Text>,
    #[serde(default)]
    constants: Attributes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [router.NAME]")]
pub struct RouterTable {
    #[serde(default)]
    attributes: Attributes,
    #[serde(default)]
    proxy_for: Vec<Text>,
    #[serde(default)]
    function: Vec<Spanned<toml::Table>>,
    #[serde(default)]
    agree: Vec<Spanned<AgreeTable>>,
}

#[derive(Clone, Debug)]
pub struct LabRule {
    /// The nodes that the rule leads to. The first is its owner.
    pub nodes: Vec<NodeId>,
    /// An anycast address that all the nodes share. Without one, the rule is for the node's own addresses.
    pub shared_address: Option<IpAddr>,
    pub bytecode: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub struct LabRouter {
    pub attributes: RouterAttributes,
    pub proxy_for: Vec<NodeId>,
    /// The `[[function]]` tables, with file paths made absolute.
    pub functions: Vec<toml::Table>,
    pub agreements: Vec<Agreement>,
}

impl Topology {
    /// Whether senders name the node as a reader.
    pub fn is_reader(&self, node: NodeId) -> bool {
        self.readers.contains(&node) || self.routers.get(&node).is_some_and(|router| !router.functions.is_empty())
    }

    pub(super) fn add_rules(&mut self, source: &Source, tables: &[Spanned<RuleTable>]) -> Result<(), FileError> {
        source.limit("[[rule]] entries", tables, MAX_RULES)?;
        let mut taken = HashSet::new();
        for table in tables.iter().map(Spanned::get_ref) {
            let nodes = self.resolve(source, table.nodes.get_ref())?;
            let shared = |text: &Text| source.check(text, |text| self.shared_address(text));
            let shared_address = table.address.as_ref().map(shared).transpose()?;
            source.check(&table.nodes, |_| match (&nodes[..], shared_address) {
                ([], _) => Err(Fault::new("this rule is for no node", "name the one that it leads to")),
                ([_, _, ..], None) => {
                    Err(Fault::new("several nodes can share a rule only for one `address`", "add it"))
                }
                _ if nodes.iter().collect::<HashSet<_>>().len() < nodes.len() => {
                    Err(Fault::new("a node is named twice", "keep only one"))
                }
                ([node, ..], address) if taken.insert(address.unwrap_or(addresses(*node)[0])) => Ok(()),
                _ => Err(Fault::new("there is a rule for this address already", "keep only one")),
            })?;
            let constant =
                |(name, value): (&Text, _)| Ok((name.get_ref().clone(), source.check(value, |it| self.constant(it))?));
            let constants = table.constants.iter().map(constant).collect::<Result<Vec<_>, _>>()?;
            let rule = RuleFile::read(&source.existing(&table.file, "this one holds a rule")?, &constants)?;
            self.rules.push(LabRule { nodes, shared_address, bytecode: rule.bytecode });
        }
        Ok(())
    }

    fn shared_address(&self, text: &str) -> Result<IpAddr, Fault> {
        let address = values::host_address(text)?;
        match (0..self.nodes.len()).find(|node| addresses(*node).contains(&address)) {
            Some(node) => Err(Fault::new(format!("this is {}'s address", self.nodes[node]), "choose another, or none")),
            None => Ok(address),
        }
    }

    /// A node's name stands for its IPv4 address.
    fn constant(&self, value: &toml::Value) -> Result<Constant, Fault> {
        let text = value.as_str().map_or_else(|| value.to_string(), String::from);
        match self.node(&text) {
            Ok(node) if value.is_str() => Ok(Constant::Address(addresses(node)[0])),
            node => Constant::parse(&text).map_err(|(problem, mend)| match node {
                Err(unknown) if text.starts_with(char::is_alphabetic) && !text.contains(':') => unknown,
                _ => Fault(problem, mend),
            }),
        }
    }

    pub(super) fn add_routers(
        &mut self,
        source: &Source,
        tables: &BTreeMap<Text, RouterTable>,
    ) -> Result<(), FileError> {
        for (name, RouterTable { attributes, proxy_for, function: tables, agree }) in tables {
            let node = source.check(name, |name| self.node(name))?;
            if let Some(table) = tables.iter().find(|table| table.get_ref().contains_key("rule")) {
                let rule = &source.table(table)?.require::<Text>("rule")?;
                let mend = "once the lab is up, sign the rule and add the function to the node's configuration";
                return Err(source.error(rule, Fault::new("a lab's certifier exists only while it runs", mend)));
            }
            let checked = waybill_functions::check_all(
                &mut KeyFiles { source, warnings: Vec::new() },
                tables,
                &Default::default(),
                &[],
            )?;
            let functions = checked
                .iter()
                .zip(tables)
                .map(|(function, table)| function.kind.relocated(source, table.get_ref()))
                .collect();
            let (attributes, proxy_for) =
                (rbf::router_attributes(source, attributes)?, self.resolve(source, proxy_for)?);
            if let Some(table) = agree.first().filter(|_| self.names.is_none()) {
                return Err(source.error(table, Fault::new("this lab has no certifier to agree for", "add [names]")));
            }
            let agreements =
                agree.iter().map(|it| settings::agreement(source, it.get_ref(), |text| self.prefixes(text)));
            let agreements = agreements.collect::<Result<_, _>>()?;
            self.routers.insert(node, LabRouter { attributes, proxy_for, functions, agreements });
        }
        Ok(())
    }
}
