//! A lab's guests, and their groups' policies.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use waybill_groups::policy_file::{self, group_name};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};
use waybill_settings::units;
use waybill_wire::rate::Rate;

use super::{NodeId, Topology, Underlay, check_name, same_digits};

const MAX_GUESTS: usize = 250;
pub const GUEST_NETWORK: [&str; 2] = ["10.80.0.0/16", "fd80::/48"];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [groups]")]
pub(super) struct GroupsTable {
    over: Option<Underlay>,
    etcd: Option<bool>,
    #[serde(default)]
    policies: BTreeMap<Text, Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[guest]]")]
pub(super) struct GuestTable {
    name: Text,
    host: Text,
    group: Text,
    rate: Option<Text>,
}

#[derive(Clone, Debug)]
pub struct LabGuest {
    pub name: String,
    pub host: NodeId,
    pub group: String,
    pub addresses: [IpAddr; 2],
    pub rate: Option<Rate>,
}

#[derive(Clone, Debug)]
pub struct LabGroups {
    pub is_over_ip: bool,
    pub has_etcd: bool,
    /// Each group's name and the text of its policy.
    pub policies: Vec<(String, String)>,
    pub guests: Vec<LabGuest>,
}

/// The addresses of a node's guest, counted from 1. The IPv6 address shows the same digits as the IPv4 one.
fn guest_addresses(node: NodeId, number: u8) -> [IpAddr; 2] {
    let host = node as u8 + 1;
    [
        Ipv4Addr::new(10, 80, host, number).into(),
        Ipv6Addr::new(0xfd80, 0, 0, same_digits(host), 0, 0, 0, same_digits(number)).into(),
    ]
}

impl Topology {
    pub(super) fn add_guests(
        &mut self,
        source: &Source,
        table: Option<&GroupsTable>,
        tables: &[Spanned<GuestTable>],
    ) -> Result<(), FileError> {
        if table.is_none() && tables.is_empty() {
            return Ok(());
        }
        source.limit("guests", tables, MAX_GUESTS)?;
        let (default_table, mut guests) = (GroupsTable::default(), Vec::<LabGuest>::new());
        for GuestTable { name, host, group, rate } in tables.iter().map(Spanned::get_ref) {
            source.check(name, |name| {
                check_name(name, self.nodes.iter().chain(guests.iter().map(|guest| &guest.name)))
            })?;
            let host = source.check(host, |host| self.node(host))?;
            guests.push(LabGuest {
                name: name.get_ref().clone(),
                host,
                group: source.check(group, |group| group_name(group))?,
                addresses: guest_addresses(host, 1 + guests.iter().filter(|guest| guest.host == host).count() as u8),
                rate: source.optional(rate, |text| units::rate(text))?,
            });
        }
        let policy = |(group, file): (&Text, &Text)| {
            let (text, _) = policy_file::load_to_store(&source.existing(file, "config/groups has examples")?)?;
            Ok((source.check(group, |group| group_name(group))?, text))
        };
        let GroupsTable { over, etcd, policies } = table.unwrap_or(&default_table);
        let policies = policies.iter().map(policy).collect::<Result<_, FileError>>()?;
        self.groups = Some(LabGroups {
            is_over_ip: *over == Some(Underlay::Ip),
            has_etcd: *etcd == Some(true),
            policies,
            guests,
        });
        Ok(())
    }

    pub(super) fn check_guests(&self) -> Result<(), Fault> {
        let needs_icing = self.control.style.is_some() || self.underlay == Some(Underlay::Icing);
        let Some(groups) = &self.groups else { return Ok(()) };
        let lacks_gateway = |host: NodeId| self.first_forwarder(host) != host || self.realm_of_host(host).is_some();
        if groups.is_over_ip && needs_icing {
            Err(Fault::new("this lab needs ICING, and its guests go over IP", "remove `over` from [groups]"))
        } else if let Some(guest) = groups.guests.iter().find(|guest| lacks_gateway(guest.host)) {
            let problem = format!("{} has no prefix to give the guest {}", self.nodes[guest.host], guest.name);
            Err(Fault::new(problem, "put it on a realm's first forwarder"))
        } else {
            Ok(())
        }
    }

    /// Whether links carry ICING, and not the kernels' IP.
    pub fn carries_icing(&self) -> bool {
        self.underlay != Some(Underlay::Ip) && self.groups.as_ref().is_none_or(|groups| !groups.is_over_ip)
    }

    /// Whether the routers have ports on the links. Guests that go over IP with no rules need none.
    pub fn has_ports(&self) -> bool {
        self.carries_icing() || self.underlay.is_some()
    }

    /// Empty if the lab has no groups.
    pub fn guest_prefixes(&self, node: NodeId) -> Vec<IpNet> {
        let addresses = guest_addresses(node, 0).into_iter().filter(|_| self.groups.is_some());
        addresses.zip([24, 64]).map(|(address, len)| IpNet::new_assert(address, len)).collect()
    }

    /// What is routed to a node: its own addresses, and the prefixes of its guests.
    pub fn routed_to(&self, node: NodeId) -> Vec<IpNet> {
        super::addresses(node).map(IpNet::from).into_iter().chain(self.guest_prefixes(node)).collect()
    }
}
