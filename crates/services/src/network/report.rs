//! The list of sites that `waybill network status` prints.

use std::collections::BTreeMap;

use waybill_admin::network::SiteReport;
use waybill_network::plan::addresses::{Addresses, Announcements};
use waybill_network::sync::Node;
use waybill_network::sync::reports::Progress;

/// The routes that the sites say they have, whether or not they may.
pub fn announcements(node: &Node) -> Announcements {
    let (records, description) = (node.records(), node.records().description());
    let announcers = description.ids().filter(|site| !description[*site].announces.is_empty());
    let routes = |site| Some((records.member(site).number, node.reports.of(records, site)?.state.routes.clone()));
    announcers.filter_map(routes).filter(|(_, routes)| !routes.is_empty()).collect()
}

pub fn sites(node: &Node, links: &BTreeMap<String, &str>) -> Vec<SiteReport> {
    let (records, description) = (node.records(), node.records().description());
    let addresses = Addresses::new(description, &records.members(), &announcements(node));
    let report = |id| {
        let (site, member, state) =
            (&description[id], records.member(id), node.reports.of(records, id).map(|it| &it.state));
        let own = site.addresses.iter().map(|it| it.addr()).chain(member.addresses.iter().copied());
        SiteReport {
            name: site.name.clone(),
            realm_id: member.key.map(|key| key.to_string()),
            endpoint: site.endpoint.as_ref().map(ToString::to_string),
            addresses: own.map(|address| address.to_string()).collect(),
            announced: addresses.announced_by(id).iter().map(ToString::to_string).collect(),
            serial: state.map(|state| state.progress.serial).filter(|serial| *serial > 0),
            current: state.is_some_and(|state| state.progress == Progress::of(records)),
            problem: state.and_then(|state| state.problem.clone()),
            link: links.get(&site.name).map(|link| (*link).into()),
        }
    };
    description.ids().map(report).collect()
}
