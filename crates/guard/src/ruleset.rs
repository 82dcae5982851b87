//! The guard's nftables table. Addresses are in sets, so the number of rules does not grow with the number of prefixes.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use waybill_admin::guard::reason;
use waybill_linux::nftables::Field::{Destination, InputInterface, OutputInterface, Source};
use waybill_linux::nftables::Verdict::{Accept, Drop, Goto, Reject};
use waybill_linux::nftables::{Chain, Family, Field, Hook, Rule, Set, Table, Verdict};
use waybill_linux::port_filter;
use waybill_wire::pattern;

use super::plan::{GatewayPlan, Plan};
use super::zones::{Zone, Zones, internet_ranges};

pub const TABLE_PREFIX: &str = "waybill_guard-";

/// After the running daemon's own filters, so that the counters have only what it would have taken.
const PORTS_PRIORITY: i32 = port_filter::PRIORITY + 10;
/// After connection tracking (-200) and before NAT (-100), so that addresses are as the sender wrote them.
const ADDRESSES_PRIORITY: i32 = -110;
/// After every choice of route, and before source NAT (100).
const LAST_PRIORITY: i32 = 90;
const FROM_INTERNET: &str = "from_internet";
const LOOPBACK: &str = "lo";
const NEIGHBOR_DISCOVERY: RangeInclusive<u8> = 133..=136;
const DHCP_CLIENT_PORTS: [u16; 2] = [68, 546];
const SSH_PORT: u16 = 22;

pub fn table_name(name: &str) -> String {
    format!("{TABLE_PREFIX}{name}")
}

pub fn table(name: &str, plan: &Plan) -> Table {
    let mut table = Table { name: table_name(name), counters: reason::ALL.into(), ..Table::default() };
    add_ports(&mut table, plan);
    plan.gateway.iter().for_each(|gateway| add_gateway(&mut table, gateway));
    table
}

fn chain(name: &str, hook: Option<(Hook, i32)>, rules: impl IntoIterator<Item = Vec<Rule>>) -> Chain {
    Chain { name: name.into(), hook, rules: rules.into_iter().flatten().collect() }
}

/// Drops what the daemon would take from ports and guests.
fn add_ports(table: &mut Table, plan: &Plan) {
    if plan.ports.is_empty() && plan.guests.is_empty() {
        return;
    }
    let guests = Set::of_interfaces("guests", &plan.guests);
    let mut rules = vec![Rule::any().in_set(InputInterface, &guests).count(reason::GUEST).then(Drop)];
    for (number, port) in plan.ports.iter().enumerate() {
        let name = format!("port{number}");
        let patterns = if port.requires_rule { pattern::all_traffic(&port.plain_to) } else { pattern::rbf_traffic() };
        rules.push(Rule::any().on_interface(InputInterface, &port.interface).then(Goto(&name)));
        table.chains.push(chain(&name, None, [port_filter::rules(&patterns, Some(reason::PORT))]));
    }
    table.chains.push(chain("ports", Some((Hook::Prerouting, PORTS_PRIORITY)), [rules]));
    table.sets.push(guests);
}

/// The sets of one address family.
struct Addresses {
    family: Family,
    remote: Set,
    /// The union of `gateway` and `served`.
    guarded: Set,
    gateway: Set,
    served: Set,
    /// At an exit site: all that it serves only by serving the Internet, and the remote prefixes within that.
    internet: Set,
    /// Sources whose packets must carry a rule.
    ruled: Set,
    /// Destinations that `ruled` may still reach without a rule.
    direct: Set,
}

struct Gateway<'a> {
    plan: &'a GatewayPlan,
    families: [Addresses; 2],
    inside: Set,
    shared: Set,
}

fn add_gateway(table: &mut Table, plan: &GatewayPlan) {
    let zones = Zones::of(plan);
    let (remote, ruled) = (zones.ranges(&[Zone::Remote]), zones.ranges_of(plan.rule_sources()));
    let guarded = zones.ranges(&[Zone::Gateway, Zone::Served]);
    if remote.is_empty() && guarded.is_empty() && ruled.is_empty() {
        return;
    }
    let direct = if ruled.is_empty() { Vec::new() } else { zones.ranges(&[Zone::Gateway, Zone::Served, Zone::Exempt]) };
    let internet = internet_ranges(plan);
    let families = Family::ALL.map(|family| {
        let set = |name, ranges: &[RangeInclusive<IpAddr>]| Set::of_addresses(name, family, ranges);
        Addresses {
            family,
            remote: set("remote", &remote),
            guarded: set("guarded", &guarded),
            gateway: set("gateway", &zones.ranges(&[Zone::Gateway])),
            served: set("served", &zones.ranges(&[Zone::Served])),
            internet: set("internet", &internet),
            ruled: set("ruled", &ruled),
            direct: set("direct", &direct),
        }
    });
    let inside = Set::of_interfaces("inside", plan.inside.union(&plan.sides.inside));
    let gateway = Gateway { plan, families, inside, shared: Set::of_interfaces("shared", &plan.sides.shared) };
    table.chains.extend(gateway.inbound());
    table.chains.push(gateway.forwarded());
    table.chains.extend((!internet.is_empty()).then(|| gateway.opened_from_outside()));
    // A mark may have a packet routed again after this hook, and only the last hook sees where it then goes.
    let unless_marked = vec![Rule::any().marked().then(Accept)];
    table.chains.extend(gateway.local_out("output", (Hook::Output, ADDRESSES_PRIORITY), unless_marked, Reject));
    table.chains.extend(gateway.local_out("postrouting", (Hook::Postrouting, LAST_PRIORITY), Vec::new(), Drop));
    table.sets.extend([gateway.inside, gateway.shared]);
    for Addresses { remote, guarded, gateway, served, internet, ruled, direct, .. } in gateway.families {
        table.sets.extend([remote, guarded, gateway, served, internet, ruled, direct]);
    }
}

fn neighbor_discovery() -> Rule {
    Rule::any().icmp_types(Family::Ipv6, NEIGHBOR_DISCOVERY)
}

impl Gateway<'_> {
    /// One rule for each family.
    fn per_family(&self, rule: impl Fn(Rule, &Addresses) -> Rule) -> Vec<Rule> {
        self.families.iter().map(|sets| rule(Rule::any(), sets)).collect()
    }

    fn own_devices(&self, field: Field) -> Vec<Rule> {
        let devices = [&self.plan.device, LOOPBACK].into_iter().chain(self.plan.inspection.iter().map(String::as_str));
        devices.map(|device| Rule::any().on_interface(field, device).then(Accept)).collect()
    }

    fn inbound(&self) -> [Chain; 4] {
        let (from_inside, from_shared) =
            [&self.inside, &self.shared].map(|it| Rule::any().in_set(InputInterface, it)).into();
        let link_control = vec![neighbor_discovery().not_forwarded().then(Accept)];
        // The host's own devices are accepted only in the later chains, so unrelated packets skip that test.
        let own_devices = || self.own_devices(InputInterface);
        let arriving = [
            self.per_family(|rule, it| rule.in_set(Source, &it.remote).then(Goto("suspect_source"))),
            self.per_family(|rule, it| rule.in_set(Source, &it.guarded).then(Goto("guarded_source"))),
            self.per_family(|rule, it| rule.in_set(Destination, &it.guarded).then(Goto("guarded_destination"))),
        ];
        // While the inside interfaces are unknown, let a LAN send traffic that does not involve Waybill.
        let to_the_internet = self.per_family(|rule, it| {
            let unrelated = rule.not_in_set(Destination, &it.guarded).not_in_set(Destination, &it.remote);
            unrelated.not_in_set(Source, &it.ruled).on_reverse_path().then(Accept)
        });
        let guarded_source = [
            own_devices(),
            vec![from_inside.clone().then(Accept)],
            if self.plan.sides.are_unknown { to_the_internet } else { Vec::new() },
            self.per_family(|_, it| from_shared.clone().not_in_set(Destination, &it.gateway).then(Accept)),
            vec![from_shared.then(Goto("guarded_destination")), Rule::any().then(Goto("suspect_source"))],
        ];
        // A sender that passes the reverse-path check, such as an operator, may reach the host but nothing behind it.
        let to_own_port = |port: &u16| {
            self.per_family(|rule, it| {
                let local = rule.not_in_set(Destination, &it.gateway).destination_port(libc::IPPROTO_UDP, *port);
                local.not_forwarded().then(Accept)
            })
        };
        let suspect_source = [
            own_devices(),
            self.plan.own_udp_ports.iter().flat_map(to_own_port).collect(),
            link_control.clone(),
            self.per_family(|rule, it| {
                rule.not_in_set(Destination, &it.guarded).not_forwarded().on_reverse_path().then(Accept)
            }),
            self.per_family(|rule, it| {
                rule.in_set(Destination, &it.served).for_input_interface().on_reverse_path().then(Accept)
            }),
            vec![Rule::any().count(reason::FORGED_SOURCE).then(Drop)],
        ];
        let guarded_destination = [
            own_devices(),
            vec![from_inside.then(Accept)],
            link_control,
            self.per_family(|rule, it| rule.in_set(Destination, &it.served).for_input_interface().then(Accept)),
            self.per_family(|rule, it| {
                rule.in_set(Destination, &it.served).not_in_set(Destination, &it.ruled).in_reply().then(Accept)
            }),
            vec![Rule::any().count(reason::INBOUND).then(Drop)],
        ];
        [
            chain("prerouting", Some((Hook::Prerouting, ADDRESSES_PRIORITY)), arriving),
            chain("guarded_source", None, guarded_source),
            chain("suspect_source", None, suspect_source),
            chain("guarded_destination", None, guarded_destination),
        ]
    }

    /// Rules that match the packets that must go through Waybill. `finish` adds each rule's verdict.
    fn must_use_waybill(&self, finish: impl Fn(Rule) -> Rule) -> Vec<Rule> {
        let ruled =
            self.per_family(|rule, it| finish(rule.in_set(Source, &it.ruled).not_in_set(Destination, &it.direct)));
        [self.per_family(|rule, it| finish(rule.in_set(Destination, &it.remote))), ruled].concat()
    }

    fn forwarded(&self) -> Chain {
        let refuse = |rule: Rule| rule.count(reason::OUTBOUND).then(Reject);
        // A delivered packet for an unrouted part of a served network would otherwise leak by the default route.
        let misrouted = self.per_family(|rule, it| {
            let delivered = rule.on_interface(InputInterface, &self.plan.device).in_set(Destination, &it.served);
            refuse(delivered.not_in_set(OutputInterface, &self.inside).not_in_set(OutputInterface, &self.shared))
        });
        let exits = self.families.iter().filter(|it| !it.internet.is_empty()).map(|it| {
            let entering = Rule::any().in_set(Destination, &it.remote).in_set(Source, &it.internet);
            entering.not_in_set(InputInterface, &self.inside).then(Goto(FROM_INTERNET))
        });
        let rules = [exits.collect(), self.own_devices(OutputInterface), self.must_use_waybill(refuse), misrouted];
        chain("forward", Some((Hook::Forward, ADDRESSES_PRIORITY)), rules)
    }

    /// An exit lets neither the Internet nor another site open a connection to a remote site, but by a port forward.
    fn opened_from_outside(&self) -> Chain {
        let to_waybill = || Rule::any().on_interface(OutputInterface, &self.plan.device);
        let rules = vec![
            to_waybill().in_reply().then(Accept),
            to_waybill().port_forwarded().then(Accept),
            Rule::any().count(reason::INBOUND).then(Drop),
        ];
        chain(FROM_INTERNET, None, [rules])
    }

    /// The chains for the host's own packets to destinations that must go through Waybill. DHCP, neighbour discovery,
    /// Waybill's UDP ports and some replies may leave by other interfaces. New connections may not.
    fn local_out(&self, name: &str, hook: (Hook, i32), first: Vec<Rule>, refusal: Verdict<'_>) -> [Chain; 2] {
        let suspect = format!("{name}_suspect");
        let udp = DHCP_CLIENT_PORTS.iter().chain(&self.plan.own_udp_ports);
        let udp = udp.map(|port| Rule::any().source_port(libc::IPPROTO_UDP, *port).then(Accept));
        let echo_reply = |family| if family == Family::Ipv4 { 0..=0 } else { 129..=129 };
        let exceptions = [
            self.own_devices(OutputInterface),
            first,
            udp.chain([neighbor_discovery().then(Accept)]).collect(),
            self.per_family(|rule, it| rule.not_in_set(Source, &it.guarded).tcp_except_syn().then(Accept)),
            self.per_family(|rule, it| {
                rule.not_in_set(Source, &it.guarded).icmp_types(it.family, echo_reply(it.family)).then(Accept)
            }),
            // A served address also has connections through Waybill, so only its SSH replies pass, to avoid a lockout.
            self.per_family(|rule, it| {
                rule.in_set(Source, &it.served).source_port(libc::IPPROTO_TCP, SSH_PORT).then(Accept)
            }),
            vec![Rule::any().count(reason::OUTBOUND).then(refusal)],
        ];
        let rules = [self.must_use_waybill(|rule| rule.then(Goto(&suspect)))];
        [chain(name, Some(hook), rules), chain(&suspect, None, exceptions)]
    }
}
