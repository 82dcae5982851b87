//! Gathers a router's status and its paths from the workers' counters and the shared state.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use waybill_admin::paths::{HopReport, PathReport, Paths, RouteReport};
use waybill_admin::status::{
    Drops, ElementStatus, FunctionStatus, KernelNames, PathStatus, PortStatus, RbfStatus, RuleDrops, Status,
    VnodeStatus, drops,
};
use waybill_config::gateway::{Origin, Route};
use waybill_config::router::RouterConfig;
use waybill_crypto::Kernel;
use waybill_functions::FunctionConfig;
use waybill_icing::cache::Account;
use waybill_icing::sender::KeyedHop;
use waybill_icing::vnodes::BOOKED;
use waybill_wire::ethernet::Mac;
use waybill_wire::icing::Form;
use waybill_wire::path::Vnode;
use waybill_wire::port::PortId;
use waybill_wire::text::rounded_to;
use waybill_wire::time::UnixTime;

use super::router::{LinkState, Router, RunningFunction};
use crate::counters::{Counter, Counters, ElementId};
use crate::graph::NODES;
use crate::graph_macro::ElementInfo;
use crate::shared::own_paths::PathState;
use crate::shared::path_standing::Standing;

impl Router {
    /// `link` gives each port's back end and state.
    pub fn status(&self, now: UnixTime, link: impl Fn(PortId) -> (&'static str, LinkState)) -> Status {
        let mut status = Status { key_agreements: self.key_agreements.get(), ..sum(&self.config, &self.counters) };
        for ((id, _), port) in self.config.port_names().zip(&mut status.ports) {
            let (backend, state) = link(id);
            (port.backend, port.up, port.mtu) = (backend.into(), state.is_up, state.mtu);
            port.unheard = self.unheard.contains(id);
            port.silent = self.silent.contains(id) && !port.unheard;
            port.queued += self.shapers.get(&id).map_or(0, |shaper| shaper.queue().count() as u64);
            port.clock_offset_seconds = self.clock_offset(id).unwrap_or(0);
            port.neighbor_mac =
                Some(self.neighbor_mac(id)).filter(|mac| *mac != Mac::BROADCAST).map(|mac| mac.to_string());
        }
        if let Some(rbf) = &mut status.rbf {
            (rbf.signature_checks, rbf.learned_rules) =
                (self.signature_checks.get(), self.tables.book().gateway_rules.learned_count());
            (rbf.routes, rbf.attributes) = (self.tables.routes.load().count(), self.tables.attributes.load().to_json());
        }
        let names = self.config.realm_names();
        for (function, RunningFunction { health, drops, .. }) in status.functions.iter_mut().zip(&self.functions) {
            (function.running, function.restarts) =
                (health.is_running.load(Ordering::Relaxed), health.restarts.load(Ordering::Relaxed));
            function.problem = health.problem.load().as_deref().filter(|_| !function.running).cloned();
            function.drops.extend(drops.sums().into_iter().map(|((rule, sender), packets)| {
                let from =
                    sender.map(|realm| names.get(&realm).map_or_else(|| realm.to_string(), |name| (*name).into()));
                RuleDrops { rule: rule.to_string(), from, packets }
            }));
            function.drops.sort_by(|one, other| {
                (other.packets, &one.rule, &one.from).cmp(&(one.packets, &other.rule, &other.from))
            });
        }
        status.realm_names = names.into_iter().map(|(realm, name)| (realm.to_string(), name.into())).collect();
        status.draining = self.is_draining.load(Ordering::Relaxed);
        for vnode in &mut status.vnodes {
            let policy = &self.config.realm.policy;
            vnode.name = vnode.vnode.and_then(|number| policy[policy.rule(Vnode(number))?].label.clone());
        }
        // A path that is only slower is in no trouble.
        let is_slower = |it: &&Arc<PathState>| !it.is_dead() && it.standing.get(now) == Standing::Slower;
        let paths = self.path_states.iter().map(|it| PathStatus {
            path: it.names.clone(),
            dead: it.is_dead(),
            cause: it.cause(now).filter(|_| !is_slower(&it)),
            mtu: it.learned_mtu(now),
            sealing: it.seal_problem(now),
        });
        status.troubled_paths =
            paths.filter(|path| path.cause.is_some() || path.mtu.is_some() || path.sealing.is_some()).collect();
        if let Some(gateway) = &self.gateway {
            let is_listed =
                |route: &&Route| !route.is_sealed && matches!(route.origin, Origin::Configured | Origin::Reach);
            let routes = gateway.route_list.iter().filter(is_listed).flat_map(|route| &route.prefixes);
            let plans = gateway.plans.iter().filter(|plan| !plan.seal.unwrap_or(gateway.seals));
            status.unsealed = routes.chain(plans.flat_map(|plan| &plan.prefixes)).map(ToString::to_string).collect();
        }
        status
    }

    /// The gateway's path at this place, as if it had no twin.
    pub fn path(&self, place: usize, now: UnixTime, link: impl Fn(PortId) -> LinkState) -> Option<PathReport> {
        let (path, state) = (self.gateway.as_ref()?.paths.get(place)?, &self.path_states[place]);
        let hop = |((name, hop), index): ((&String, &KeyedHop), usize)| HopReport {
            reads: path.is_sealed && path.readers.contains(index),
            name: name.clone(),
            realm: hop.realm.to_string(),
            vnode: hop.vnode.0,
        };
        let port = path.egress.iter().find(|id| link(*id).is_up && !self.silent.contains(*id));
        let link_mtu = port.or(path.egress.iter().next()).map(|id| link(id).mtu);
        let mtu = [link_mtu, path.mtu, state.learned_mtu(now)].into_iter().flatten().min().unwrap_or(0);
        let ([packets, bytes], reserved) = (state.traffic(), BOOKED.contains(path.keyed.hops[0].vnode));
        Some(PathReport {
            hops: path.names.iter().zip(&path.keyed.hops[1..]).zip(1..).map(hop).collect(),
            port: port.map(|id| self.port_name(id).into()),
            dead: state.is_dead(),
            avoided: state.standing.get(now) != Standing::Ready,
            cause: state.cause(now),
            rank: state.standing.get(now) as u8,
            delay_ms: state
                .quality(|it| it.delay().filter(|_| it.is_fresh(now)))
                .map(|delay| delay.as_micros() as f64 / 1e3),
            loss: state.quality(|it| it.loss(now).filter(|_| it.is_fresh(now))).map(|loss| rounded_to(loss, 3)),
            reserved,
            sealed: path.is_sealed,
            sealing: state.seal_problem(now),
            twin: 0,
            mtu: mtu.saturating_sub(path.overhead(Form::Short)),
            packets,
            bytes,
        })
    }

    pub fn paths(&self, now: UnixTime, link: impl Fn(PortId) -> LinkState) -> Paths {
        let mut seen = HashMap::<_, usize>::new();
        let with_twin = |path: PathReport| {
            let twin = *seen.entry((path.names(), path.reserved)).and_modify(|count| *count += 1).or_default();
            PathReport { twin, ..path }
        };
        let is_shown = |route: &&Route| route.all_paths().next().is_some() && !route.prefixes.is_empty();
        let routes =
            self.gateway.iter().flat_map(|gateway| &gateway.route_list).filter(is_shown).map(|route| RouteReport {
                from: route.sources.iter().map(ToString::to_string).collect(),
                to: route.prefixes.iter().map(ToString::to_string).collect(),
                paths: route.paths.clone(),
                pinned: route.pinned_paths.clone(),
                sealed: route.is_sealed,
                shares: route.split.as_ref().map(|split| split.shares.clone()),
            });
        let paths = (0..self.path_states.len()).filter_map(|place| self.path(place, now, &link));
        Paths { routes: routes.collect(), paths: paths.map(with_twin).collect() }
    }
}

/// The part of the status that the workers count. The caller fills in the rest.
fn sum(config: &RouterConfig, workers: &[Arc<Counters>]) -> Status {
    let total =
        |counter: &dyn Fn(&Counters) -> &Counter| workers.iter().map(|worker| counter(worker).get()).sum::<u64>();
    let port = |id: PortId| PortStatus {
        dropped: drops(|reason| total(&|worker| worker.port(id).dropped(reason))),
        sent: total(&|worker| &worker.port(id).sent),
        sent_bytes: total(&|worker| &worker.port(id).sent_bytes),
        received: total(&|worker| &worker.port(id).received),
        received_bytes: total(&|worker| &worker.port(id).received_bytes),
        missed: total(&|worker| &worker.port(id).missed),
        card_dropped: 0,
        queued: total(&|worker| &worker.port(id).queued),
        neighbor: config.port(id).and_then(|port| port.neighbor.first()).map(ToString::to_string),
        ..PortStatus::default()
    };
    let element = |(node, element): (&ElementInfo, ElementId)| {
        let (packets, dropped) =
            (total(&|worker| &worker.element(element).packets), total(&|worker| &worker.element(element).dropped));
        (node.name.to_owned(), ElementStatus { packets, dropped })
    };
    let function = |function: &Arc<FunctionConfig>| FunctionStatus {
        name: function.name.clone(),
        kind: function.kind.name.into(),
        packets: total(&|worker| &worker.function(function.id).packets),
        dropped: total(&|worker| &worker.function(function.id).dropped),
        queued: total(&|worker| &worker.function(function.id).queued),
        missed: total(&|worker| &worker.function(function.id).missed),
        ..FunctionStatus::default()
    };
    // The totals go on counting ports that a reload has removed.
    let is_idle = |id| config.port(id).is_none() && workers.iter().all(|worker| worker.port(id).is_untouched());
    let all: Vec<_> = PortId::all().map(|id| if is_idle(id) { PortStatus::default() } else { port(id) }).collect();
    let mut dropped = Drops::new();
    for (reason, count) in all.iter().flat_map(|port| &port.dropped) {
        *dropped.entry(reason.clone()).or_default() += count;
    }
    let ports =
        config.port_names().map(|(id, name)| PortStatus { name: name.into(), ..all[id.index()].clone() }).collect();
    let kernels = config.pipeline.kernels;
    Status {
        network: None,
        audit: None,
        received: all.iter().map(|port| port.received).sum(),
        forwarded: all.iter().skip(1).map(|port| port.sent).sum(),
        delivered: all[PortId::LOCAL.index()].sent,
        dropped,
        realm_id: config.realm.id().to_string(),
        second_realm_id: config.realm.identities.get(1).map(|secret| secret.id().to_string()),
        workers: workers.len(),
        kernels: KernelNames { hash: kernels.hash.name().into(), aes: kernels.aes.name().into() },
        cached_paths: total(&|worker| &worker.cached_paths),
        cached_realms: total(&|worker| &worker.cached_realms),
        parked: total(&|worker| &worker.parked)
            + total(&|worker| &worker.parked_for_signatures)
            + total(&|worker| &worker.parked_at_reader)
            + total(&|worker| &worker.parked_at_gateway),
        handshakes: total(&|worker| &worker.handshakes),
        // Every worker holds every key.
        traffic_keys: workers.iter().map(|worker| worker.traffic_keys.get()).max().unwrap_or(0),
        unsealed: Vec::new(),
        key_agreements: 0,
        tracked_paths: total(&|worker| &worker.tracked_paths),
        reports: total(&|worker| &worker.reports),
        reserved_packets: total(&|worker| &worker.reserved),
        excess_packets: total(&|worker| &worker.excess),
        reloads: config.realm.generation,
        reloading: false,
        vnodes: vnodes(workers),
        troubled_paths: Vec::new(),
        ports,
        elements: NODES.iter().zip((0..).map(ElementId)).map(element).collect(),
        guard: None,
        routing: None,
        rule_services: None,
        groups: None,
        rbf: config.rbf.as_ref().map(|_| RbfStatus {
            cached_rules: total(&|worker| &worker.cached_rules),
            verified_rules: total(&|worker| &worker.verified_rules),
            ..RbfStatus::default()
        }),
        functions: config.functions.iter().map(function).collect(),
        draining: false,
        realm_names: BTreeMap::new(),
    }
}

fn vnodes(workers: &[Arc<Counters>]) -> Vec<VnodeStatus> {
    let mut sums = BTreeMap::<Option<u32>, VnodeStatus>::new();
    for worker in workers {
        for account in (0..=worker.last_account.get() as u16).map(Account) {
            let (counters, dropped) = (worker.vnode(account), drops(|it| worker.vnode_drops(account, it).get()));
            if counters.packets.get() > 0 || !dropped.is_empty() {
                let vnode = (account.0 > 0).then(|| counters.vnode.get() as u32);
                let sum = sums.entry(vnode).or_insert(VnodeStatus { vnode, ..VnodeStatus::default() });
                (sum.packets, sum.bytes) = (sum.packets + counters.packets.get(), sum.bytes + counters.bytes.get());
                sum.while_draining += counters.while_draining.get();
                dropped.into_iter().for_each(|(reason, count)| *sum.dropped.entry(reason).or_default() += count);
            }
        }
    }
    sums.into_values().collect()
}
