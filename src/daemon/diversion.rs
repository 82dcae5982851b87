//! Brings the host's packets that need a rule to the gateway, by policy routing.
//!
//! The main table cannot do this, since it must go on saying where those addresses really are. So packets from
//! the gateway's addresses, and to those that it has rules for, use a table whose only way leads to its device.

use std::io;

use ipnet::IpNet;

use crate::config::gateway::GatewayConfig;
use crate::config::rbf::RbfConfig;
use crate::io::netlink::{InterfaceIndex, Netlink, Selector, Table};
use crate::rbf::book::{Given, Role};
use crate::wire::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, IPV6_MIN_MTU};
use crate::wire::rbf::{FIXED_LEN, SECTION_HEAD_LEN};

const TABLE: Table = Table(34997);
const PRIORITY: u32 = 3499;
/// For the attributes of a rule that is learned later: `state` and one address. ICMP tells the host of more.
const USUAL_ATTRIBUTES_LEN: usize = 24;

/// Dropping it removes the policy rules. After a crash they lead to an empty table, and so do nothing.
pub struct Diversion {
    netlink: Netlink,
    /// What the RBF header adds in the cached form.
    overhead: usize,
}

impl Diversion {
    pub fn start(gateway: &GatewayConfig, rbf: &RbfConfig) -> io::Result<Self> {
        let mut diversion = Self { netlink: Netlink::open()?, overhead: overhead(&rbf.given) };
        diversion.netlink.remove_table(TABLE)?;
        for address in &gateway.addresses {
            diversion.netlink.add_policy_rule(Selector::From(address.addr().into()), TABLE, PRIORITY)?;
        }
        gateway.serves.iter().try_for_each(|network| diversion.netlink.set_exception(TABLE, *network))?;
        rbf.given.iter().try_for_each(|given| diversion.include(given))?;
        Ok(diversion)
    }

    pub fn include(&mut self, given: &Given) -> io::Result<()> {
        let selector = match given.role {
            Role::Destination => Selector::To,
            Role::Return => Selector::From,
            Role::Source(_) => return Ok(()),
        };
        given.prefixes().iter().try_for_each(|prefix| self.netlink.add_policy_rule(selector(*prefix), TABLE, PRIORITY))
    }

    /// The longest IPv4 and IPv6 packets that fit `outer_mtu` with their rules.
    pub fn mtus(&self, outer_mtu: usize) -> [usize; 2] {
        const IPV4_MIN_MTU: usize = 68;
        let inner = |header_len: usize| outer_mtu.saturating_sub(header_len + self.overhead);
        [inner(IPV4_HEADER_LEN).max(IPV4_MIN_MTU), inner(IPV6_HEADER_LEN).max(IPV6_MIN_MTU)]
    }

    pub fn lead_to(&mut self, device: InterfaceIndex, outer_mtu: usize) -> io::Result<()> {
        let [ipv4, ipv6] = self.mtus(outer_mtu);
        self.netlink.set_route(TABLE, device, IpNet::V4(Default::default()), ipv4)?;
        // A host with IPv6 switched off refuses this, and has no use for it.
        let _ = self.netlink.set_route(TABLE, device, IpNet::V6(Default::default()), ipv6);
        Ok(())
    }
}

impl Drop for Diversion {
    fn drop(&mut self) {
        let _ = self.netlink.remove_table(TABLE);
    }
}

fn overhead(given: &[Given]) -> usize {
    let longest = |is_source_rule| {
        let rules = given.iter().map(|given| &given.rule).filter(|rule| rule.is_source_rule == is_source_rule);
        rules.map(|rule| SECTION_HEAD_LEN + rule.packing.byte_len()).max().unwrap_or(0)
    };
    FIXED_LEN + longest(false).max(SECTION_HEAD_LEN + USUAL_ATTRIBUTES_LEN) + longest(true)
}
