//! What one router's guard covers. Its table and its routes are made from this alone.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use waybill_config::gateway::{GatewayConfig, Origin, kernel_prefixes};
use waybill_config::router::RouterConfig;
use waybill_linux::netlink::{RouteKey, RouteKind};
use waybill_rbf::rule_sender::{RuleRole, SuppliedRule};
use waybill_wire::ip_table::IpTable;

pub type Prefixes = BTreeSet<IpNet>;
pub type Interfaces = BTreeSet<String>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Plan {
    pub is_enabled: bool,
    pub gateway: Option<GatewayPlan>,
    pub ports: Vec<PortPlan>,
    pub guests: Interfaces,
}

/// A port that takes IP packets from the kernel.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortPlan {
    pub interface: String,
    pub requires_rule: bool,
    pub plain_to: Vec<IpNet>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GatewayPlan {
    pub device: String,
    pub adds_routes: bool,
    pub addresses: BTreeSet<IpAddr>,
    pub served: Prefixes,
    /// The prefixes that are reached over ICING.
    pub routed: Prefixes,
    /// Those of `routed` that hold handles.
    pub handles: Vec<IpNet>,
    /// Set on a host that gets its addresses and prefixes from its realm.
    pub joined: Option<Joined>,
    /// Set if RBF is on.
    pub rules: Option<RulePrefixes>,
    /// The UDP ports that a running daemon has bound.
    #[serde(skip)]
    pub own_udp_ports: BTreeSet<u16>,
    /// The routes that their datagrams take in place of the gateway's.
    #[serde(skip)]
    pub underlay: Vec<(RouteKey, RouteKind)>,
    pub inside: Interfaces,
    pub except: Prefixes,
    /// The devices of `kernel` functions. Their own tables keep their packets apart from all others.
    #[serde(skip)]
    pub inspection: Interfaces,
    /// The routes that keep `except` out of the gateway.
    #[serde(skip)]
    pub exceptions: Vec<(IpNet, RouteKind)>,
    pub sides: InterfaceRoles,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Joined {
    pub addresses: BTreeSet<IpAddr>,
    pub routed: Prefixes,
}

/// The packets that must carry a rule.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RulePrefixes {
    pub sources: Prefixes,
    pub destinations: Prefixes,
    /// Destinations whose rules were found by name. They last minutes, and are not recorded.
    #[serde(skip)]
    pub found: Prefixes,
    /// Destinations that the previous daemon found by name, and that programs may still be using.
    #[serde(skip)]
    pub found_earlier: Prefixes,
}

/// Which of the host's interfaces lead to the served networks. The `sides` module works this out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct InterfaceRoles {
    /// Interfaces that lead to a served network, and may send from any address but a remote one.
    pub inside: Interfaces,
    /// Interfaces that lead to other networks too. Only their packets from served addresses count as inside.
    pub shared: Interfaces,
    /// Interfaces that have had a default route since the last start or reload.
    pub uplinks: Interfaces,
    /// Uplinks that were inside until they got a default route, and are inside again once it is gone.
    pub demoted: Interfaces,
    /// Set at a boot with no record, when no interface is known to be inside or shared.
    #[serde(skip)]
    pub are_unknown: bool,
    /// The subnets of the host's permanent addresses.
    pub subnets: Prefixes,
    /// The gateway's addresses that are also permanent addresses of another interface.
    pub link_addresses: BTreeSet<IpAddr>,
}

/// Whether serving this network makes the site an exit.
pub fn is_internet(network: IpNet) -> bool {
    network.prefix_len() <= 1
}

impl Plan {
    /// All that the configuration says, and nothing that is learned at run time.
    pub fn of(config: &RouterConfig) -> Self {
        let ports = config.ports.iter().filter_map(|port| {
            let (interface, rules) = (config.filtered_interface(port)?, &config.rbf.as_ref()?.ports[port.id.index()]);
            let plain_to = rules.plain_to.iter().map(|(prefix, ())| prefix).collect();
            Some(PortPlan { interface: interface.into(), requires_rule: rules.requires_rule, plain_to })
        });
        Self {
            is_enabled: config.guard.is_enabled,
            gateway: config.gateway.as_ref().map(|gateway| GatewayPlan::of(gateway, config)),
            ports: ports.collect(),
            guests: Interfaces::new(),
        }
    }

    /// The guard's name: an interface that no other router on this host uses. `None` if there is nothing to guard.
    pub fn name(&self) -> Option<&str> {
        let port = self.ports.iter().map(|port| &port.interface).min();
        self.gateway.as_ref().map(|gateway| &gateway.device).or(port).map(String::as_str)
    }

    /// Carries over the guests and the realm's addresses and prefixes, until the daemon learns them again.
    pub fn inherit(&mut self, old: &Self, has_groups: bool) {
        if has_groups {
            self.guests.clone_from(&old.guests);
        }
        let joined = self.gateway.as_mut().and_then(|gateway| gateway.joined.as_mut());
        if let Some((joined, old)) = joined.zip(old.gateway.as_ref().and_then(|gateway| gateway.joined.as_ref())) {
            joined.clone_from(old);
        }
    }
}

impl GatewayPlan {
    fn of(gateway: &GatewayConfig, config: &RouterConfig) -> Self {
        let addresses: BTreeSet<_> = gateway.addresses.iter().map(IpNet::addr).collect();
        let routes = gateway.route_list.iter().filter(|it| matches!(it.origin, Origin::Configured | Origin::Reach));
        let rules = config.rbf.as_ref().map(|rbf| {
            let sources = addresses.iter().copied().map(IpNet::from).collect();
            let mut rules = RulePrefixes { sources, ..RulePrefixes::default() };
            rbf.given.iter().for_each(|given| rules.add(given));
            rules
        });
        Self {
            device: gateway.interface.clone(),
            adds_routes: gateway.add_routes,
            addresses,
            served: gateway.serves.iter().copied().collect(),
            handles: gateway.handle_pools.clone(),
            routed: routes.flat_map(|route| route.prefixes.iter().copied().flat_map(kernel_prefixes)).collect(),
            joined: config.is_joining_host().then(Joined::default),
            rules,
            own_udp_ports: BTreeSet::new(),
            underlay: Vec::new(),
            inside: config.guard.inside.iter().cloned().collect(),
            except: config.guard.except.iter().copied().collect(),
            exceptions: Vec::new(),
            inspection: config.functions.iter().filter_map(|it| it.traits.kernel_interface.clone()).collect(),
            sides: InterfaceRoles::default(),
        }
    }

    /// At boot, adds the interfaces and the rules that the daemon recorded when it last ran.
    pub fn merge(&mut self, recorded: &Self) {
        self.sides.merge(&recorded.sides);
        if let Some((rules, recorded)) = self.rules.as_mut().zip(recorded.rules.as_ref()) {
            rules.sources.extend(&recorded.sources);
            rules.destinations.extend(&recorded.destinations);
        }
    }

    pub fn all_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().chain(self.joined.iter().flat_map(|joined| &joined.addresses)).copied()
    }

    pub fn all_routed(&self) -> impl Iterator<Item = IpNet> {
        self.routed.iter().chain(self.joined.iter().flat_map(|joined| &joined.routed)).copied()
    }

    pub fn rule_sources(&self) -> impl Iterator<Item = IpNet> {
        self.rules.iter().flat_map(|rules| &rules.sources).copied()
    }

    /// The destinations that need a rule. Served networks are left out, since they are reached directly.
    pub fn rule_destinations(&self) -> impl Iterator<Item = IpNet> {
        let served: IpTable<()> = self.served.iter().copied().collect();
        let all = self
            .rules
            .iter()
            .flat_map(|rules| rules.destinations.union(&rules.found).chain(&rules.found_earlier))
            .copied();
        all.filter(move |prefix| !served.covers(*prefix))
    }

    pub fn is_excepted(&self, prefix: IpNet) -> bool {
        self.except.iter().any(|except| except.contains(&prefix))
    }
}

impl InterfaceRoles {
    /// Adds the recorded classification, at boot, when the host has no routes yet.
    fn merge(&mut self, recorded: &Self) {
        self.inside.extend(&recorded.inside - &self.uplinks);
        self.shared.extend(recorded.shared.iter().cloned());
        self.subnets.extend(&recorded.subnets);
        self.link_addresses.extend(&recorded.link_addresses);
    }
}

impl RulePrefixes {
    pub fn add(&mut self, given: &SuppliedRule) {
        match given.role {
            RuleRole::Destination => self.destinations.extend(given.prefixes()),
            RuleRole::Return => self.sources.extend(given.prefixes()),
            RuleRole::Source(_) => {}
        }
    }
}
