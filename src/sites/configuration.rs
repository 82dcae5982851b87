//! The text of one site's configuration. Names of sites need no escaping.

use std::collections::{BTreeMap, BTreeSet};

use waybill_config::values::is_plain_name;
use waybill_network::description::routes::PlannedRoute;
use waybill_network::description::{Description, SiteId, SitePath};
pub use waybill_network::installation::{CONFIG_FILE as FILE, KEY_FILE};
use waybill_settings::error::FileError;
use waybill_settings::save::toml_list;
use waybill_settings::source::{Fault, MAX_FILE_LEN};
use waybill_settings::values::LOCAL_PORT;
use waybill_wire::path::RealmId;

pub const ROOT_KEY_FILE: &str = "realm.vnode";
/// Appended to a transit hop's name, if the same site also ends a path.
pub const TRANSIT_SUFFIX: &str = " (transit)";
/// Installed files are recognised by this line, so it must not be reworded.
const HEADING: &str = "# Written by `waybill init`, which will not replace it once it is edited. Checksum ";
const NUMBERS: &str = "# Site numbers: ";

pub type Realms = BTreeMap<SiteId, RealmId>;

pub fn key_file(granter: &str) -> String {
    format!("from-{granter}.vnode")
}

/// The sites whose key files a configuration names.
pub fn granters(text: &str) -> BTreeSet<&str> {
    let names = text.lines().filter_map(|line| line.strip_prefix("key_file = \"from-")?.strip_suffix(".vnode\""));
    names.filter(|name| is_plain_name(name, usize::MAX)).collect()
}

/// Fails if any site's configuration would be too long to load. That does not depend on the realms' IDs.
pub fn check_lengths(description: &Description) -> Result<(), FileError> {
    let realms = description.ids().map(|site| (site, RealmId([0; 32]))).collect();
    description.ids().try_for_each(|site| {
        let len = write(description, site, &realms).len();
        let mend = format!("keep to the limit of {MAX_FILE_LEN}, with fewer or shorter paths, or fewer prefixes");
        let fault = Fault::new(format!("this site's configuration would have {len} bytes"), mend);
        if len > MAX_FILE_LEN { Err(description.source.error(&description[site].table, fault)) } else { Ok(()) }
    })
}

/// The text of a site's configuration. `realms` has the IDs of the site and of all its partners.
pub fn write(description: &Description, site: SiteId, realms: &Realms) -> String {
    let own = &description[site];
    let mut body = format!(
        "version = 1\n{0}\n[realm]  # {1}\nname = \"{1}\"\nkey_file = \"{KEY_FILE}\"\nvnode_key_file = \"{ROOT_KEY_FILE}\"\n",
        sites(description, site, realms),
        own.name
    );
    body += &own.host_tables();
    body += &ports(description, site, realms);
    body += &vnodes(description, site, realms);
    body += &own.inspection.text(&description.source);
    if description.carries(site, site) {
        body += &format!("\n[gateway]\nvnode = {}\naddresses = {}\n", own.vnode(false).0, toml_list(&own.addresses));
        body.extend((!own.serves.is_empty()).then(|| format!("serves = {}\n", toml_list(&own.serves))));
        body += &routes(description, site, realms);
    }
    let numbered = std::iter::once(site).chain(own.neighbors.iter().copied()).map(|site| &description[site]);
    let numbers: Vec<_> = numbered.map(|site| format!("{}={}", site.name, site.number)).collect();
    body += &format!("\n{NUMBERS}{}\n", numbers.join(" "));
    format!("{HEADING}{}\n{body}", checksum(&body))
}

/// The site that a configuration was written for.
pub fn site_of(text: &str) -> Option<&str> {
    text.lines().find_map(|line| line.strip_prefix("[realm]  # ")).filter(|_| text.starts_with(HEADING))
}

/// The numbers of the site and its neighbours. `None` for a file that has a UDP port for each neighbour.
pub fn numbers_of(text: &str) -> Option<impl Iterator<Item = (&str, &str)>> {
    Some(text.lines().find_map(|line| line.strip_prefix(NUMBERS))?.split(' ').filter_map(|it| it.split_once('=')))
}

/// Parses the site names, sender first, from the comment of the `[[vnode]]` at the start of `entry`.
pub fn path_of(entry: &str) -> Vec<&str> {
    let comment = entry.lines().next().and_then(|line| line.strip_prefix("[[vnode]]  # "));
    comment.map(|sites| sites.split(" > ").collect()).unwrap_or_default()
}

pub fn is_unedited(text: &str) -> bool {
    text.strip_prefix(HEADING).and_then(|rest| rest.split_once('\n')).is_some_and(|(sum, body)| sum == checksum(body))
}

fn checksum(body: &str) -> String {
    hex::encode(&blake3::hash(body.as_bytes()).as_bytes()[..4])
}

/// The sites that its functions see.
fn sites(description: &Description, site: SiteId, realms: &Realms) -> String {
    let entry = |other: SiteId| {
        let (name, prefixes) = (&description[other].name, toml_list(description[other].destinations()));
        format!("    {{ name = \"{name}\", realm = \"{}\", prefixes = {prefixes} }},\n", realms[&other])
    };
    if description[site].inspection.is_empty() {
        return String::new();
    }
    format!("\nsite = [\n{}]\n", std::iter::once(site).chain(description.partners(site)).map(entry).collect::<String>())
}

fn ports(description: &Description, site: SiteId, realms: &Realms) -> String {
    let port = |neighbor: SiteId| {
        let (own, other) = (&description[site], &description[neighbor]);
        let mut text = format!("\n[[port]]\nname = \"{}\"\nneighbor = \"{}\"\n", other.name, realms[&neighbor]);
        text.extend(own.endpoint.as_ref().map(|endpoint| format!("listen = \"[::]:{}\"\n", endpoint.port())));
        text.extend(other.endpoint.as_ref().map(|it| format!("peer = \"{it}\"\n")));
        text += &description.link_settings([site, neighbor]).text();
        text
    };
    description[site].neighbors.iter().copied().map(port).collect()
}

/// One `[[vnode]]` for each path through this site, up to its next hop. `via` requires all the earlier sites.
fn vnodes(description: &Description, site: SiteId, realms: &Realms) -> String {
    let name = |site: Option<&SiteId>| site.map_or(LOCAL_PORT, |site| &description[*site].name);
    let entry = |path: &SitePath| {
        let at = path.iter().position(|other| *other == site)?;
        let (before, next) = (&path[..at], path.get(at + 1));
        let is_transit = !before.is_empty() && next.is_some();
        let sites: Vec<_> = path.iter().take(at + 2).map(|site| name(Some(site))).collect();
        let mut text = format!("\n[[vnode]]  # {}\n", sites.join(" > "));
        text += &format!("prefix = \"{}/32\"\n", description[path[0]].vnode(is_transit).0);
        text += &format!("label = \"{}\"\n", sites[0]);
        text += &format!("from = [\"{}\"]\nto = [\"{}\"]\n", name(before.last()), name(next));
        text.extend(
            (!before.is_empty()).then(|| format!("via = {}\n", toml_list(before.iter().map(|site| realms[site])))),
        );
        // Also on paths that start here, so that the firewall lets in replies to this site's own connections.
        match description[site].inspection.names().collect::<Vec<_>>()[..] {
            [] => {}
            [name] => text += &format!("function = \"{name}\"\n"),
            ref names => text += &format!("function = {}\n", toml_list(names)),
        }
        Some(text)
    };
    description.paths.iter().filter_map(entry).collect::<BTreeSet<_>>().into_iter().collect()
}

fn routes(description: &Description, site: SiteId, realms: &Realms) -> String {
    // Each hop is a site, and whether the path goes on from there.
    let hops_of = |path: &SitePath| (1..path.len()).map(|at| (path[at], at + 1 < path.len())).collect::<Vec<_>>();
    let hops: BTreeSet<_> = description.paths.iter().filter(|path| path[0] == site).flat_map(hops_of).collect();
    let name = |&(other, is_transit): &(SiteId, bool)| {
        let suffix = if is_transit && hops.contains(&(other, false)) { TRANSIT_SUFFIX } else { "" };
        format!("{}{suffix}", description[other].name)
    };
    let mut text = String::new();
    for hop @ &(other, is_transit) in &hops {
        text += &format!("\n[[hop]]\nname = \"{}\"\nrealm = \"{}\"\n", name(hop), realms[&other]);
        text += &format!(
            "vnode = {}\nkey_file = \"{}\"\n",
            description[site].vnode(is_transit).0,
            key_file(&description[other].name)
        );
        text.extend((is_transit && !description[other].inspection.is_empty()).then_some("reads = true\n"));
    }
    for &(end, _) in hops.iter().filter(|(_, is_transit)| !is_transit) {
        for PlannedRoute { from, to, networks } in description.routes([site, end]).unwrap_or_default() {
            let paths = description.paths_between([site, end]).filter(|path| path.networks == *networks);
            let hop_lists: Vec<_> = paths.map(|path| toml_list(hops_of(path).iter().map(name))).collect();
            text += "\n[[route]]\n";
            text.extend(from.map(|from| format!("from = {}\n", toml_list([from]))));
            text += &format!("to = {}\npath = {}\n", toml_list(to), hop_lists[0]);
            text.extend((hop_lists.len() > 1).then(|| format!("backups = [{}]\n", hop_lists[1..].join(", "))));
        }
    }
    text
}
