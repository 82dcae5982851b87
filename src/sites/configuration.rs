//! The text of one site's configuration. Names of sites need no escaping.

use std::collections::{BTreeMap, BTreeSet};

use super::description::{Description, Site, SiteId};
use super::{KEY_FILE, ROOT_KEY_FILE};
use crate::config::router::LOCAL_PORT;
use crate::config::text::toml_list;
use crate::wire::path::RealmId;

/// Files that are installed are known by it, so it must not be reworded.
const HEADING: &str = "# Written by `waybill init`, which will not replace it once it is edited. Checksum ";
const FIREWALL: &str = "firewall";

type Realms = BTreeMap<SiteId, RealmId>;

pub fn key_file(site: &Site) -> String {
    format!("from-{}.vnode", site.name)
}

/// `realms` has the site's own, and all its partners'.
pub fn write(description: &Description, site: SiteId, realms: &Realms) -> String {
    let own = &description[site];
    let mut body = format!(
        "version = 1\n\n[realm]  # {}\nkey_file = \"{KEY_FILE}\"\nvnode_key_file = \"{ROOT_KEY_FILE}\"\n",
        own.name
    );
    body.extend(own.metrics.map(|address| format!("\n[metrics]\nlisten = \"{address}\"\n")));
    body += &ports(description, site, realms);
    body += &vnodes(description, site, realms);
    if let Some(allow) = &own.allow {
        body += &format!("\n[[function]]\nname = \"{FIREWALL}\"\nkind = \"firewall\"\nallow = {}\n", toml_list(allow));
    }
    if description.carries(site, site) {
        body += &format!("\n[gateway]\nvnode = {}\naddresses = {}\n", own.vnode(false).0, toml_list(&own.addresses));
        body.extend((!own.serves.is_empty()).then(|| format!("serves = {}\n", toml_list(&own.serves))));
        body += &routes(description, site, realms);
    }
    format!("{HEADING}{}\n{body}", checksum(&body))
}

/// The site that a configuration was written for.
pub fn site_of(text: &str) -> Option<&str> {
    text.lines().find_map(|line| line.strip_prefix("[realm]  # ")).filter(|_| text.starts_with(HEADING))
}

pub fn is_untouched(text: &str) -> bool {
    text.strip_prefix(HEADING).and_then(|rest| rest.split_once('\n')).is_some_and(|(sum, body)| sum == checksum(body))
}

fn checksum(body: &str) -> String {
    hex::encode(&blake3::hash(body.as_bytes()).as_bytes()[..4])
}

fn ports(description: &Description, site: SiteId, realms: &Realms) -> String {
    let links = description.paths.iter().flat_map(|path| path.windows(2));
    let neighbors: BTreeSet<_> = links.filter(|link| link[0] == site).map(|link| link[1]).collect();
    let port = |neighbor: SiteId| {
        let (own, other) = (&description[site], &description[neighbor]);
        let mut text = format!("\n[[port]]\nname = \"{}\"\nneighbor = \"{}\"\n", other.name, realms[&neighbor]);
        if let Some(endpoint) = own.endpoint.as_ref().filter(|_| own.is_called_by(other)) {
            // A host may have no IPv6 at all.
            let any = if endpoint.address.is_some_and(|it| it.is_ipv4()) { "0.0.0.0" } else { "[::]" };
            text += &format!("listen = \"{any}:{}\"\n", endpoint.port_for(other));
        }
        if let Some(endpoint) = other.endpoint.as_ref().filter(|_| other.is_called_by(own)) {
            text += &format!("peer = \"{}:{}\"\n", endpoint.host, endpoint.port_for(own));
        }
        text
    };
    neighbors.into_iter().map(port).collect()
}

/// One entry for each way that a path comes here and goes on, which it must have come by every site before.
fn vnodes(description: &Description, site: SiteId, realms: &Realms) -> String {
    let name = |site: Option<&SiteId>| site.map_or(LOCAL_PORT, |site| &description[*site].name);
    let entry = |path: &Vec<SiteId>| {
        let at = path.iter().position(|other| *other == site)?;
        let (before, next) = (&path[..at], path.get(at + 1));
        let is_transit = !before.is_empty() && next.is_some();
        let way: Vec<_> = path.iter().take(at + 2).map(|site| name(Some(site))).collect();
        let mut text = format!("\n[[vnode]]  # {}\n", way.join(" > "));
        text += &format!("prefix = \"{}/32\"\n", description[path[0]].vnode(is_transit).0);
        text += &format!("from = [\"{}\"]\nto = [\"{}\"]\n", name(before.last()), name(next));
        text.extend(
            (!before.is_empty()).then(|| format!("via = {}\n", toml_list(before.iter().map(|site| realms[site])))),
        );
        text.extend((is_transit && description[site].allow.is_some()).then(|| format!("function = \"{FIREWALL}\"\n")));
        Some(text)
    };
    description.paths.iter().filter_map(entry).collect::<BTreeSet<_>>().into_iter().collect()
}

fn routes(description: &Description, site: SiteId, realms: &Realms) -> String {
    // Each hop is a site, and whether the path goes on from there.
    let paths: Vec<Vec<(SiteId, bool)>> = (description.paths.iter().filter(|path| path[0] == site))
        .map(|path| (1..path.len()).map(|at| (path[at], at + 1 < path.len())).collect())
        .collect();
    let hops: BTreeSet<_> = paths.iter().flatten().copied().collect();
    let name = |&(other, is_transit): &(SiteId, bool)| {
        let suffix = if is_transit && hops.contains(&(other, false)) { " (transit)" } else { "" };
        format!("{}{suffix}", description[other].name)
    };
    let mut text = String::new();
    for hop @ &(other, is_transit) in &hops {
        text += &format!("\n[[hop]]\nname = \"{}\"\nrealm = \"{}\"\n", name(hop), realms[&other]);
        text += &format!(
            "vnode = {}\nkey_file = \"{}\"\n",
            description[site].vnode(is_transit).0,
            key_file(&description[other])
        );
    }
    for end in hops.iter().filter(|(_, is_transit)| !is_transit) {
        let ways: Vec<_> =
            paths.iter().filter(|path| path.last() == Some(end)).map(|path| toml_list(path.iter().map(name))).collect();
        text += &format!("\n[[route]]\nto = {}\npath = {}\n", toml_list(description[end.0].destinations()), ways[0]);
        text.extend((ways.len() > 1).then(|| format!("backups = [{}]\n", ways[1..].join(", "))));
    }
    text
}
