//! Policy rules, which choose a routing table.

use std::io;

use arrayvec::ArrayString;
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::route::RouteProtocol;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};
use netlink_packet_route::{AddressFamily, IpProtocol, RouteNetlinkMessage};

use super::{Netlink, Table, family};

/// Which packets a policy rule sends to its table. A prefix of length 0 selects all of its family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Selector {
    From(IpNet),
    To(IpNet),
    Mark {
        mark: u32,
        is_ipv6: bool,
    },
    InputInterface {
        name: ArrayString<{ libc::IFNAMSIZ }>,
        is_ipv6: bool,
    },
    /// All of IPv4's UDP.
    Udp,
    /// The host's own UDP from these ports.
    OwnUdp {
        first: u16,
        last: u16,
        is_ipv6: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PolicyRule {
    pub priority: u32,
    pub selector: Selector,
    pub table: Table,
    /// A route to a device of this group is passed over, and the search goes on with the next rule.
    pub suppressed_group: Option<u32>,
}

impl PolicyRule {
    pub const fn is_ipv6(&self) -> bool {
        match self.selector {
            Selector::From(prefix) | Selector::To(prefix) => matches!(prefix, IpNet::V6(_)),
            Selector::Mark { is_ipv6, .. }
            | Selector::InputInterface { is_ipv6, .. }
            | Selector::OwnUdp { is_ipv6, .. } => is_ipv6,
            Selector::Udp => false,
        }
    }

    fn to_message(self) -> RuleMessage {
        let mut message = RuleMessage::default();
        message.header.action = RuleAction::ToTable;
        message.header.family = if self.is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet };
        message.attributes = vec![RuleAttribute::Table(self.table.0), RuleAttribute::Priority(self.priority)];
        match self.selector {
            Selector::From(prefix) | Selector::To(prefix) if prefix.prefix_len() == 0 => {}
            Selector::From(prefix) => {
                message.header.src_len = prefix.prefix_len();
                message.attributes.push(RuleAttribute::Source(prefix.addr()));
            }
            Selector::To(prefix) => {
                message.header.dst_len = prefix.prefix_len();
                message.attributes.push(RuleAttribute::Destination(prefix.addr()));
            }
            Selector::Mark { mark, .. } => message.attributes.push(RuleAttribute::FwMark(mark)),
            Selector::InputInterface { name, .. } => message.attributes.push(RuleAttribute::Iifname(name.to_string())),
            Selector::Udp => message.attributes.push(RuleAttribute::IpProtocol(IpProtocol::Udp)),
            Selector::OwnUdp { first: start, last: end, .. } => message.attributes.extend([
                RuleAttribute::Iifname("lo".into()),
                RuleAttribute::IpProtocol(IpProtocol::Udp),
                RuleAttribute::SourcePortRange(RulePortRange { start, end }),
            ]),
        }
        message.attributes.extend(self.suppressed_group.map(RuleAttribute::SuppressIfGroup));
        message
    }

    fn read(RuleMessage { header, attributes, .. }: &RuleMessage) -> Option<Self> {
        let all = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let all = all.into_iter().find(|all| family(*all) == header.family)?;
        let (table, is_ipv6) = (Table(header.table.into()), all.addr().is_ipv6());
        let mut rule = Self { priority: 0, selector: Selector::From(all), table, suppressed_group: None };
        for attribute in attributes {
            match *attribute {
                RuleAttribute::Priority(priority) => rule.priority = priority,
                RuleAttribute::Table(table) => rule.table = Table(table),
                RuleAttribute::Source(it) => rule.selector = Selector::From(IpNet::new(it, header.src_len).ok()?),
                RuleAttribute::Destination(it) => rule.selector = Selector::To(IpNet::new(it, header.dst_len).ok()?),
                RuleAttribute::FwMark(mark) => rule.selector = Selector::Mark { mark, is_ipv6 },
                RuleAttribute::SourcePortRange(RulePortRange { start: first, end: last }) => {
                    rule.selector = Selector::OwnUdp { first, last, is_ipv6 };
                }
                RuleAttribute::IpProtocol(IpProtocol::Udp) if rule.selector == Selector::From(all) && !is_ipv6 => {
                    rule.selector = Selector::Udp;
                }
                RuleAttribute::SuppressIfGroup(group) => rule.suppressed_group = Some(group),
                _ => {}
            }
        }
        Some(rule)
    }
}

impl Netlink {
    /// Its protocol is `kernel`, because systemd-networkd removes all other rules that it did not make.
    pub fn add_policy_rule(&mut self, rule: PolicyRule) -> io::Result<()> {
        let mut message = rule.to_message();
        message.attributes.push(RuleAttribute::Protocol(RouteProtocol::Kernel));
        match self.request_with_ack(RouteNetlinkMessage::NewRule(message), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }

    pub fn remove_policy_rule(&mut self, rule: PolicyRule) -> io::Result<()> {
        self.request_with_ack(RouteNetlinkMessage::DelRule(rule.to_message()), 0)
    }

    /// Lists the policy rules. Where a rule has several selectors, only one is kept.
    pub fn policy_rules(&mut self) -> io::Result<Vec<PolicyRule>> {
        let mut rules = Vec::new();
        self.dump(RouteNetlinkMessage::GetRule(RuleMessage::default()), |message| {
            if let RouteNetlinkMessage::NewRule(message) = message {
                rules.extend(PolicyRule::read(&message));
            }
        })?;
        Ok(rules)
    }
}
