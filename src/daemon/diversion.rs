//! Brings the host's packets that need a rule to the gateway, by policy routing.
//!
//! The main table cannot do this, since it must go on saying where those addresses really are. So packets from
//! the gateway's addresses, and to those that it has rules for, use a table whose only way leads to its device.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;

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
    /// Those that the kernel has: for the given rules, and for those found by name.
    selectors: HashSet<Selector>,
    given: HashSet<Selector>,
    found: HashSet<Selector>,
    exceptions: Vec<IpNet>,
}

impl Diversion {
    /// With nothing diverted yet.
    pub fn start() -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        netlink.remove_table(TABLE)?;
        Ok(Self {
            netlink,
            overhead: 0,
            selectors: HashSet::new(),
            given: HashSet::new(),
            found: HashSet::new(),
            exceptions: Vec::new(),
        })
    }

    /// Adds before it removes, so that nothing that stays is ever missing.
    pub fn configure(&mut self, gateway: &GatewayConfig, rbf: &RbfConfig) -> io::Result<()> {
        gateway.serves.iter().try_for_each(|network| self.netlink.set_exception(TABLE, *network))?;
        let own = gateway.addresses.iter().map(|address| Selector::From(address.addr().into()));
        self.given = own.chain(rbf.given.iter().flat_map(selectors)).collect();
        self.select()?;
        for stale in std::mem::replace(&mut self.exceptions, gateway.serves.clone()) {
            let _ = (!gateway.serves.contains(&stale)).then(|| self.netlink.remove_route(TABLE, None, stale));
        }
        self.overhead = overhead(&rbf.given);
        Ok(())
    }

    pub fn include(&mut self, given: &Given) -> io::Result<()> {
        self.given.extend(selectors(given));
        self.select()
    }

    pub fn set_found(&mut self, addresses: &[IpAddr]) -> io::Result<()> {
        self.found = addresses.iter().map(|address| Selector::To((*address).into())).collect();
        self.select()
    }

    fn select(&mut self) -> io::Result<()> {
        let wanted = &self.given | &self.found;
        for selector in &wanted - &self.selectors {
            self.netlink.add_policy_rule(selector, TABLE, PRIORITY)?;
            self.selectors.insert(selector);
        }
        for stale in self.selectors.extract_if(|selector| !wanted.contains(selector)) {
            let _ = self.netlink.remove_policy_rule(stale, TABLE, PRIORITY);
        }
        Ok(())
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

fn selectors(given: &Given) -> impl Iterator<Item = Selector> {
    given.prefixes().iter().filter_map(|prefix| match given.role {
        Role::Destination => Some(Selector::To(*prefix)),
        Role::Return => Some(Selector::From(*prefix)),
        Role::Source(_) => None,
    })
}

fn overhead(given: &[Given]) -> usize {
    let longest = |is_source_rule| {
        let rules = given.iter().map(|given| &given.rule).filter(|rule| rule.is_source_rule == is_source_rule);
        rules.map(|rule| SECTION_HEAD_LEN + rule.packing.byte_len()).max().unwrap_or(0)
    };
    FIXED_LEN + longest(false).max(SECTION_HEAD_LEN + USUAL_ATTRIBUTES_LEN) + longest(true)
}
