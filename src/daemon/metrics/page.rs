//! A router's status in Prometheus's text format, version 0.0.4.
//!
//! Every label takes its values from the configuration, a fixed list, or a bounded table: of vnodes, paths or guests.

use std::fmt::Write;

use waybill_admin::audit::AuditStatus;
use waybill_admin::groups::GuestStatus;
use waybill_admin::guard::{self, GuardState, GuardStatus};
use waybill_admin::network::NetworkStatus;
use waybill_admin::paths::{PathReport, Paths};
use waybill_admin::reservations::{LinkUse, ReservationsStatus};
use waybill_admin::routing::{RoutingStatus, SplitStatus};
use waybill_admin::rule_services::{self, RuleServicesStatus};
use waybill_admin::status::{Drops, FunctionStatus, PortStatus, RbfStatus, Status, VnodeStatus};
use waybill_icing::control::rejection::Rejection;
use waybill_rbf::services::refusal::Refusal;
use waybill_store::status::StoreStatus;
use waybill_wire::drop::DropReason;

use crate::daemon::log;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A name, its help, and how to read it. A name that ends in `_total` is a counter's.
type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const ROUTER: &[Metric<Status>] = &[
    ("received_packets_total", "Packets from the ports and the gateway", |it| it.received as f64),
    ("forwarded_packets_total", "Packets sent to a neighbour", |it| it.forwarded as f64),
    ("delivered_packets_total", "Packets that ended here", |it| it.delivered as f64),
    ("dropped_packets_total", "Packets dropped, for any reason", |it| it.total_dropped() as f64),
    ("workers", "Threads that handle packets", |it| it.workers as f64),
    ("cached_paths", "Paths in the workers' caches", |it| it.cached_paths as f64),
    ("tracked_paths", "Paths that have replay state", |it| it.tracked_paths as f64),
    ("cached_realms", "Realms whose keys are cached", |it| it.cached_realms as f64),
    ("parked_packets", "Packets that wait for keys or signatures", |it| it.parked as f64),
    ("handshakes_total", "Traffic keys that the gateway has made", |it| it.handshakes as f64),
    ("traffic_keys", "Traffic keys held as a reader", |it| it.traffic_keys as f64),
    ("unsealed_prefixes", "Prefixes that the gateway sends to in clear", |it| it.unsealed.len() as f64),
    ("key_agreements_total", "ECDH computations on the slow path", |it| it.key_agreements as f64),
    ("reports_total", "ICING errors and answers written here", |it| it.reports as f64),
    ("reserved_packets_total", "Packets that were within their reservations", |it| it.reserved_packets as f64),
    ("excess_packets_total", "Packets on reserved paths that went on as best effort", |it| it.excess_packets as f64),
    ("reloads_total", "Reloads that succeeded", |it| it.reloads.into()),
    ("suppressed_log_lines_total", "Lines left out by the log's rate limit, or for a slow reader", |_| log::suppressed() as f64),
];

#[rustfmt::skip]
const PORT: &[Metric<PortStatus>] = &[
    ("port_up", "1 if the link is up and the neighbour is neither silent nor unheard", |it| (it.link() == "up").into()),
    ("port_mtu_bytes", "The longest packet that it sends", |it| it.mtu as f64),
    ("port_clock_offset_seconds", "How far the neighbour's clock is ahead", |it| it.clock_offset_seconds as f64),
    ("port_received_packets_total", "Packets that came in", |it| it.received as f64),
    ("port_received_bytes_total", "Their bytes, without Ethernet headers", |it| it.received_bytes as f64),
    ("port_sent_packets_total", "Packets that went out", |it| it.sent as f64),
    ("port_sent_bytes_total", "Their bytes, without Ethernet headers", |it| it.sent_bytes as f64),
    ("port_missed_packets_total", "Packets that the kernel lost before they were read", |it| it.missed as f64),
    ("port_card_dropped_packets_total", "Frames of any kind that its card dropped", |it| it.card_dropped as f64),
    ("port_queued_packets", "Packets that wait to go out", |it| it.queued as f64),
];

const GUARD: &[Metric<GuardStatus>] = &[
    ("guard_up", "1 unless the guard is lifted, disabled or failing", |it| (it.state == GuardState::Up).into()),
    ("guard_repairs_total", "Times that it put back what another program had removed", |it| it.repairs as f64),
    ("guard_problems", "Routes and served networks whose traffic it refuses", |it| it.problems.len() as f64),
];

#[rustfmt::skip]
const NETWORK: &[Metric<NetworkStatus>] = &[
    ("network_up", "1 unless this site has a problem with its network", |it| it.problem.is_none().into()),
    ("network_serial", "The serial of the latest description that it has", |it| it.serial as f64),
    ("network_peers", "Sites with which it exchanges records", |it| it.peers as f64),
];

#[rustfmt::skip]
const AUDIT: &[Metric<AuditStatus>] = &[
    ("audit_up", "1 unless audit records cannot be written", |it| it.problem.is_none().into()),
    ("audit_records_total", "Flow records written", |it| it.records as f64),
    ("audit_lost_records_total", "Flow records that could not be written", |it| it.lost_records as f64),
    ("audit_unrecorded_packets_total", "Packets for whose flows there was no room", |it| it.unrecorded_packets as f64),
    ("audit_size_bytes", "What the records take on the disk", |it| it.bytes as f64),
];

const VNODE: &[Metric<VnodeStatus>] = &[
    ("vnode_packets_total", "Packets sent on or delivered", |it| it.packets as f64),
    ("vnode_bytes_total", "Their bytes, with their ICING headers", |it| it.bytes as f64),
];

const PATH: &[Metric<PathReport>] = &[
    ("path_up", "1 unless the gateway's path is dead or its first link is down", |it| it.works().into()),
    ("path_avoided", "1 if it comes after others, as for its loss or delay", |it| it.avoided.into()),
    ("path_sent_packets_total", "Packets that the gateway put on it", |it| it.packets as f64),
    ("path_sent_bytes_total", "Their bytes, with their ICING headers", |it| it.bytes as f64),
];

#[rustfmt::skip]
const ROUTING: &[Metric<RoutingStatus>] = &[
    ("routing_neighbors", "Neighbours whose control planes answer", |it| it.neighbors as f64),
    ("routing_certificates", "Consent certificates held", |it| it.certificates as f64),
    ("routing_adverts", "Path vectors held", |it| it.adverts as f64),
    ("routing_route_changes_total", "Times that the best path vector to a realm has changed", |it| it.route_changes as f64),
    ("routing_known_realms", "Realms whose names or prefixes are proved", |it| it.known_realms as f64),
    ("routing_destinations", "Realms to which the gateway holds consent", |it| it.destinations as f64),
    ("routing_received_messages_total", "Control messages that were believed", |it| it.messages_received as f64),
    ("routing_sent_messages_total", "Control messages sent", |it| it.messages_sent as f64),
    ("routing_answered_requests_total", "Other realms' requests that were met", |it| it.requests_answered as f64),
    ("routing_refused_requests_total", "Other realms' requests that were refused", |it| it.requests_refused as f64),
    ("routing_lookups_total", "Times that a destination was asked for", |it| it.lookups as f64),
    ("routing_failed_lookups_total", "Those of them that found no path", |it| it.lookups_failed as f64),
    ("revocations", "Realms and vnode prefixes that are revoked", |it| it.revocations as f64),
];

#[rustfmt::skip]
const STORE: &[Metric<StoreStatus>] = &[
    ("store_connected", "1 unless the store is etcd and is out of reach", |it| it.connected.into()),
    ("store_entries", "Keys in the store", |it| it.entries as f64),
    ("store_unreadable_entries", "Values in etcd that the secret does not open", |it| it.unreadable as f64),
    ("store_resyncs_total", "Times that all was read from etcd again", |it| it.resyncs as f64),
];

const RBF: &[Metric<RbfStatus>] = &[
    ("cached_rules", "Whole rules in the workers' caches", |it| it.cached_rules as f64),
    ("verified_rules", "Signatures known to be good", |it| it.verified_rules as f64),
    ("learned_rules", "Return rules that the gateway has learned", |it| it.learned_rules as f64),
    ("routes", "IP routes that rules are forwarded by", |it| it.routes as f64),
    ("signature_checks_total", "Signatures checked", |it| it.signature_checks as f64),
];

#[rustfmt::skip]
const RULE_SERVICES: &[Metric<RuleServicesStatus>] = &[
    ("rule_certifiers", "Certifiers that are trusted", |it| it.certifiers as f64),
    ("rule_revoked_certifiers", "Certifiers that are revoked", |it| it.revoked_certifiers as f64),
    ("rule_bindings_total", "Addresses bound to keys here", |it| it.bindings as f64),
    ("rule_certified_total", "Rules and templates certified here", |it| it.certified as f64),
    ("rule_endorsed_total", "Others' rules agreed to here", |it| it.endorsed as f64),
    ("rule_granted_total", "Rules made here from templates", |it| it.granted as f64),
    ("rule_grants", "Those of them whose leases still hold", |it| it.grants as f64),
    ("rule_dns_queries_total", "Queries to the name server and the resolver", |it| it.dns_queries as f64),
    ("rule_dns_truncated_total", "Those of them whose answers were too long for UDP", |it| it.dns_truncated as f64),
    ("rule_names", "Names whose rules the gateway knows", |it| it.names as f64),
    ("rule_published", "Names that this host publishes", |it| it.published as f64),
    ("rule_lacking", "Rules that this host should have, and lacks", |it| it.lacking as f64),
    ("rule_renewals_total", "Its own renewals and lookups that succeeded", |it| it.renewals as f64),
];

const RESERVATIONS: &[Metric<ReservationsStatus>] = &[
    ("reservations", "Reservations in force that start, cross or end here", |it| it.in_force as f64),
    ("reservation_granted_total", "Orders and renewals that were granted", |it| it.granted as f64),
    ("reservation_refused_total", "Those that were refused, here or further on", |it| it.refused as f64),
];

const LINK_USE: &[Metric<LinkUse>] = &[
    ("port_capacity_bytes_per_second", "What reservations take it to carry outwards", |it| it.capacity as f64 / 8.0),
    ("port_reserved_bytes_per_second", "How much of that they hold", |it| it.reserved as f64 / 8.0),
];

const SPLIT: &[Metric<SplitStatus>] = &[
    ("split_paths", "Paths that a route is split over", |it| it.paths as f64),
    ("split_avoided_links", "Links that it keeps off", |it| it.avoided.len() as f64),
    ("split_solved_total", "Times that it was solved", |it| it.solved as f64),
];

const FUNCTION: &[Metric<FunctionStatus>] = &[
    ("function_up", "1 if it is running", |it| it.running.into()),
    ("function_packets_total", "Packets that were sent to it", |it| it.packets as f64),
    ("function_dropped_packets_total", "Those of them that were dropped", |it| it.dropped as f64),
    ("function_queued_packets", "Packets that wait for its verdict", |it| it.queued as f64),
    ("function_missed_packets_total", "Packets of which a mirror sent no copy", |it| it.missed as f64),
    ("function_restarts_total", "Times that it was started again", |it| it.restarts as f64),
];

#[rustfmt::skip]
const GUEST: &[Metric<GuestStatus>] = &[
    ("guest_up", "1 if its interface is there and has a carrier", |it| it.up.into()),
    ("guest_sent_packets_total", "Packets from it that were passed on", |it| it.sent as f64),
    ("guest_sent_bytes_total", "Their bytes, with their IP headers", |it| it.summary.counts.sent_bytes as f64),
    ("guest_received_packets_total", "Packets that it was given", |it| it.received as f64),
    ("guest_received_bytes_total", "Their bytes, with their IP headers", |it| it.summary.counts.received_bytes as f64),
    ("guest_flows", "Its flows that are tracked", |it| it.summary.flows as f64),
    ("guest_peers", "Other guests' addresses that it deals with", |it| it.summary.peers as f64),
    ("guest_obeyed_filters", "Blocks and limits that others have put on it", |it| it.summary.filters_obeyed as f64),
    ("guest_ordered_filters", "Those that it has put on others", |it| it.summary.filters_ordered as f64),
    ("guest_waiting_packets", "Packets that wait for a rate, or for their source's group", |it| it.summary.waiting as f64),
];

fn guests(page: &mut Exposition, guests: &[GuestStatus]) {
    page.family("guest_info", "A guest, with its group");
    guests
        .iter()
        .for_each(|it| page.sample(&[("guest", &it.name), ("group", &it.group), ("interface", &it.interface)], 1.0));
    page.labelled(GUEST, "guest", guests, |guest| guest.name.clone());
    page.family("guest_decisions_total", "Flows that came for it, by what its policy said");
    for (guest, counts) in guests.iter().map(|it| (&it.name, it.summary.counts)) {
        for (action, count) in
            [("allow", counts.allowed_flows), ("rate-limit", counts.limited_flows), ("block", counts.blocked_flows)]
        {
            page.sample(&[("guest", guest), ("action", action)], count as f64);
        }
    }
    let mut counts = |name, help, label, read: fn(&GuestStatus) -> &Drops| {
        page.family(name, help);
        for (guest, (key, count)) in guests.iter().flat_map(|guest| read(guest).iter().map(move |each| (guest, each))) {
            page.sample(&[("guest", &guest.name), (label, key)], *count as f64);
        }
    };
    counts("guest_sent_messages_total", "Messages to other hosts on its behalf", "kind", |it| &it.messages_sent);
    counts("guest_received_messages_total", "Authentic messages about it", "kind", |it| &it.messages_received);
    counts("guest_dropped_packets_total", "Packets from it or for it that were dropped", "reason", |it| &it.dropped);
}

pub fn render(status: &Status, paths: &Paths) -> String {
    let mut page = Exposition::default();
    page.family("info", "What is running");
    let Status { realm_id, kernels, .. } = status;
    let version = env!("CARGO_PKG_VERSION");
    page.sample(&[("version", version), ("realm", realm_id), ("hash", &kernels.hash), ("aes", &kernels.aes)], 1.0);
    page.unlabelled(ROUTER, status);

    page.labelled(PORT, "port", &status.ports, |port| port.name.clone());
    // With zeros from the start, so that a rate sees the first drop.
    page.family("port_dropped_packets_total", "Packets dropped, by the port that they came in by or were to leave by");
    for port in &status.ports {
        for reason in DropReason::ALL.iter().map(|reason| reason.name()) {
            page.sample(&[("port", &port.name), ("reason", reason)], *port.dropped.get(reason).unwrap_or(&0) as f64);
        }
    }

    let number = |it: &VnodeStatus| it.vnode.map_or_else(|| "others".into(), |vnode| vnode.to_string());
    page.labelled(VNODE, "vnode", &status.vnodes, number);
    page.family("vnode_dropped_packets_total", "Packets dropped that named a vnode in use");
    for vnode in &status.vnodes {
        for (reason, count) in &vnode.dropped {
            page.sample(&[("vnode", &number(vnode)), ("reason", reason)], *count as f64);
        }
    }

    page.labelled(PATH, "path", &paths.paths, PathReport::label);
    page.family("path_delay_seconds", "The median round trip of its recent probes");
    paths.paths.iter().for_each(|it| it.delay_ms.iter().for_each(|ms| page.sample(&[("path", &it.label())], ms / 1e3)));
    page.family("path_loss_ratio", "The part of them that got no answer");
    paths.paths.iter().for_each(|it| it.loss.iter().for_each(|loss| page.sample(&[("path", &it.label())], *loss)));
    if let Some(status) = &status.guard {
        page.unlabelled(GUARD, status);
        page.family("guard_stopped_packets_total", "Packets that tried to go round Waybill");
        page.reasons(&guard::reason::ALL, &status.stopped);
    }
    status.network.iter().for_each(|network| page.unlabelled(NETWORK, network));
    status.audit.iter().for_each(|audit| page.unlabelled(AUDIT, audit));
    if let Some(routing) = &status.routing {
        page.unlabelled(ROUTING, routing);
        page.family("routing_rejected_total", "Control messages, and statements in them, that were not believed");
        page.reasons(&Rejection::ALL.map(Rejection::name), &routing.rejected);
        if let Some(reservations) = &routing.reservations {
            page.unlabelled(RESERVATIONS, reservations);
            page.labelled(LINK_USE, "port", &reservations.links, |link| link.port.clone());
        }
        page.labelled(SPLIT, "to", &routing.splits, |split| split.to.join(","));
    }
    if let Some(services) = &status.rule_services {
        page.unlabelled(RULE_SERVICES, services);
        page.family("rule_refused_total", "Others' requests that were refused");
        page.reasons(&Refusal::NAMES, &services.refused);
        page.family("rule_failed_total", "Its own renewals and lookups that failed");
        let others = [rule_services::NO_ANSWER, rule_services::NO_NAME, rule_services::NO_RULE, rule_services::LOCAL];
        page.reasons(&[&Refusal::NAMES[..], &others].concat(), &services.failed);
    }
    status.groups.iter().for_each(|groups| guests(&mut page, &groups.guests));
    status.store().into_iter().for_each(|store| page.unlabelled(STORE, store));
    status.rbf.iter().for_each(|rbf| page.unlabelled(RBF, rbf));
    page.labelled(FUNCTION, "function", &status.functions, |function| function.name.clone());
    page.text
}

#[derive(Default)]
struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    fn family(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP waybill_{name} {help}.\n# TYPE waybill_{name} {kind}");
        self.family = name;
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: f64) {
        self.text.extend(["waybill_", self.family]);
        for (at, (name, text)) in labels.iter().enumerate() {
            self.text.extend([if at == 0 { "{" } else { "," }, name, "=\""]);
            for letter in text.chars() {
                match letter {
                    '\n' => self.text.push_str("\\n"),
                    '\\' | '"' => self.text.extend(['\\', letter]),
                    _ => self.text.push(letter),
                }
            }
            self.text.push('"');
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }

    fn reasons(&mut self, reasons: &[&str], counts: &Drops) {
        reasons.iter().for_each(|reason| self.sample(&[("reason", reason)], *counts.get(*reason).unwrap_or(&0) as f64));
    }

    fn unlabelled<T>(&mut self, metrics: &[Metric<T>], item: &T) {
        for (name, help, read) in metrics {
            self.family(name, help);
            self.sample(&[], read(item));
        }
    }

    fn labelled<T>(&mut self, metrics: &[Metric<T>], label: &str, items: &[T], text_of: impl Fn(&T) -> String) {
        let texts: Vec<_> = items.iter().map(text_of).collect();
        for (name, help, read) in metrics {
            self.family(name, help);
            items.iter().zip(&texts).for_each(|(item, text)| self.sample(&[(label, text)], read(item)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_metric() {
        let page = render(&Status { rbf: Some(RbfStatus::default()), ..Status::default() }, &Paths::default());
        let names: Vec<_> =
            page.lines().filter_map(|line| line.strip_prefix("# TYPE waybill_")?.split(' ').next()).collect();
        let manual = include_str!("../../../docs/reference/monitoring.md");
        assert!(names.len() > 30);
        names.iter().for_each(|name| assert!(manual.contains(&format!("`{name}`")), "{name}"));
    }
}
