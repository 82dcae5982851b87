//! Holds one flow against a description. It reads the entries afresh, and does not trust the paths that sites work out.

use waybill_network::description::SiteId;
use waybill_network::description::access::{Access, Hosts, Via};
use waybill_network::description::services::Services;
use waybill_network::plan::Role;
use waybill_network::records::Records;
use waybill_wire::flow::{Flow, ICMP, ICMPV6, TCP, UDP};
use waybill_wire::path::{RealmId, Vnode};

/// The site of each hop, if the records know them all. During a rotation they may know a hop by its earlier key.
pub fn sites_of(path: &[(RealmId, Vnode)], records: &Records) -> Option<Vec<(SiteId, Role)>> {
    path.iter().map(|(realm, vnode)| Some((records.holder(*realm)?, Role::of(*vnode)))).collect()
}

/// Says how the flow breaks the policy.
pub fn check(flow: &Flow, path: &[(RealmId, Vnode)], records: &Records) -> Result<(), String> {
    let (description, sites) = (records.description(), sites_of(path, records).ok_or("a hop on its path was no site")?);
    let [(first, _), between @ .., (last, _)] = &sites[..] else { return Err("its path has no two ends".into()) };
    let has = |hosts: &Hosts, site, address| {
        hosts.sites.contains(site) || hosts.prefixes.iter().any(|it| it.contains(address))
    };
    let (ends, mut is_allowed) = ([(first, &flow.source), (last, &flow.destination)], false);
    for (access, is_forward) in description.access.iter().flat_map(|access| [(access, true), (access, false)]) {
        let [from, to] = if is_forward { ends } else { [ends[1], ends[0]] };
        if has(&access.sides[0], from.0, from.1) && has(&access.sides[1], to.0, to.1) {
            let mut hops = between.to_vec();
            (!is_forward).then(|| hops.reverse());
            if !meets(&access.via, &hops, [*first, *last]) {
                return Err(format!(
                    "its path does not meet the entry at line {}",
                    description.source.line_of(&access.place)
                ));
            }
            is_allowed |= allows(access, flow, flow.ports[usize::from(is_forward)]);
        }
    }
    is_allowed.then_some(()).ok_or_else(|| "no entry allows it".into())
}

fn meets(via: &Via, hops: &[(SiteId, Role)], ends: [SiteId; 2]) -> bool {
    match via {
        Via::Steps(steps) => {
            let mut readers = hops.iter().filter(|(_, role)| *role == Role::Inspector);
            let mut required = steps.iter().filter(|step| !step.iter().all(|site| ends.contains(site)));
            required.all(|step| readers.any(|(site, _)| step.contains(site)))
        }
        Via::Paths(paths) => paths.iter().any(|sites| {
            let mut hops = hops.iter();
            sites.iter().all(|site| hops.any(|(other, _)| other == site))
        }),
    }
}

/// A later fragment has no ports, and ICMP may be an error about any allowed connection.
fn allows(access: &Access, flow: &Flow, port: u16) -> bool {
    let is_related =
        [ICMP, ICMPV6].contains(&flow.protocol) || [TCP, UDP].contains(&flow.protocol) && flow.ports == [0; 2];
    let service = Services::of(Some(&[(flow.protocol, port..=port)]));
    is_related || access.services.as_ref().is_none_or(|all| all.iter().any(|(_, it)| service.is_subset(it)))
}
