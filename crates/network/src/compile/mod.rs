//! Writes the tables that a network adds to one site's configuration. Names of sites need no escaping.
//!
//! A sender's consent to a hop comes from a key that the two agree by their own keys, so no secret is ever handed out.

mod duties;

use std::collections::BTreeSet;

use waybill_settings::save::toml_list;
use waybill_settings::source::Source;
use waybill_settings::values::LOCAL_PORT;
use waybill_wire::path::{RealmId, Vnode, VnodePrefix};

use self::duties::{Duties, Paths, SiteKey};
use crate::description::SiteId;
use crate::description::access::Hosts;
use crate::description::inspection::ACCESS;
use crate::plan::{Hop, Path, Plan, Role};

/// The port that keeps the UDP socket open for sync frames, and counts strangers' datagrams. No site can have this name.
pub const SYNC_PORT: &str = "(network)";
/// The most that one list of a firewall's rule takes.
const MAX_LISTED: usize = 256;

#[derive(PartialEq)]
pub struct Compiled {
    /// The keys that this site must have, with the one that it sends under first.
    pub identities: Vec<RealmId>,
    /// The neighbours that, like this site, are behind NAT.
    pub hidden_neighbors: Vec<String>,
    /// Whether any entry has a `via`. Every site then keeps audit records by default.
    pub is_audited: bool,
    common: String,
    open: String,
    closed: String,
}

impl Compiled {
    /// `plans` has the oldest first, and the site sends by the one at `sending`. Files are relative to `config`.
    ///
    /// `None` if the description has no such site.
    pub fn new(plans: &[Plan<'_>], sending: usize, site: &str, config: &Source) -> Option<Self> {
        let duties = Duties::of(plans, sending, site)?;
        let (description, neighbors) = (duties.plan.description, duties.neighbors());
        let own = &description[duties.own];
        let is_hidden = |site: &&SiteId| own.endpoint.is_none() && description[**site].endpoint.is_none();
        let names = [ACCESS].into_iter().chain(own.inspection.names());
        let chain = format!("function = {}\n", toml_list(names));
        let own_vnode = format!(
            "\n[[vnode]]\nprefix = \"0/32\"\nlabel = \"{}\"\nfrom = [\"{LOCAL_PORT}\"]\nto = {}\n",
            own.name,
            duties.names(&neighbors)
        );
        Some(Self {
            identities: duties.keys(duties.own).iter().map(|key| key.realm).collect(),
            hidden_neighbors: neighbors.iter().filter(is_hidden).map(|site| description[*site].name.clone()).collect(),
            is_audited: description.access.iter().any(|access| access.waypoints().next().is_some()),
            common: [duties.host(), duties.ports(&neighbors), duties.sites(), duties.routes()].concat(),
            open: [&own_vnode[..], &chain, &duties.vnodes(&chain), &duties.firewall(), &own.inspection.text(config)]
                .concat(),
            closed: own_vnode,
        })
    }

    /// A closed site runs no function, and takes and carries nothing. Its links and its guard stay as they are.
    pub fn text(&self, is_closed: bool) -> String {
        [&self.common[..], if is_closed { &self.closed } else { &self.open }].concat()
    }
}

impl Duties<'_> {
    fn name(&self, site: SiteId) -> &str {
        &self.plan.description[site].name
    }

    fn names(&self, sites: &BTreeSet<SiteId>) -> String {
        toml_list(sites.iter().map(|site| self.name(*site)))
    }

    fn realms(&self, site: SiteId) -> String {
        toml_list(self.keys(site).iter().map(|key| key.realm))
    }

    /// The four vnodes that a sender uses at a hop with this role.
    fn vnodes_of(&self, sender: SiteId, role: Role) -> VnodePrefix {
        VnodePrefix::of(Vnode(self.plan.members[sender.0].number << 4 | (role as u32) << 2), VnodePrefix::MAX_LEN - 2)
    }

    /// Each pair of the sender's key and the hop's has a vnode of its own, so that both work during a rotation.
    fn vnode(&self, sender: SiteId, role: Role, [sender_key, hop_key]: [SiteKey; 2]) -> u32 {
        self.vnodes_of(sender, role).first().0 | (sender_key.generation % 2) << 1 | (hop_key.generation % 2)
    }

    /// The gateway, the guard and the metrics.
    fn host(&self) -> String {
        let own = &self.plan.description[self.own];
        let given = self.plan.members[self.own.0].addresses.iter().map(ToString::to_string);
        let addresses = toml_list(own.addresses.iter().map(ToString::to_string).chain(given));
        let serves = toml_list(own.serves.iter().chain(self.plan.addresses.announced_by(self.own)));
        format!("\n[gateway]\naddresses = {addresses}\nserves = {serves}\n{}", own.host_tables())
    }

    fn ports(&self, neighbors: &BTreeSet<SiteId>) -> String {
        let description = self.plan.description;
        let listen = description[self.own].endpoint.as_ref().map(|it| format!("listen = \"[::]:{}\"\n", it.port()));
        let listen = listen.unwrap_or_default();
        let port = |&site: &SiteId| {
            let peer = description[site].endpoint.as_ref().map(|it| format!("peer = \"{it}\"\n")).unwrap_or_default();
            let (name, realms, settings) =
                (self.name(site), self.realms(site), description.link_settings([self.own, site]));
            format!("\n[[port]]\nname = \"{name}\"\nneighbor = {realms}\n{listen}{peer}{}", settings.text())
        };
        format!("\n[[port]]\nname = \"{SYNC_PORT}\"\n{listen}") + &neighbors.iter().map(port).collect::<String>()
    }

    /// Every site that another table names.
    fn sites(&self) -> String {
        let paths = self.routes.keys().flat_map(|(_, paths)| &paths.accepted);
        let mut sites: BTreeSet<_> =
            paths.flatten().map(|hop| hop.site).chain(self.inspected.iter().copied()).collect();
        sites.extend(self.plan.description[self.own].inspection.named_sites().map(|index| SiteId(index.0)));
        sites.extend(self.crossings.keys().map(|(sender, _)| *sender));
        let table = |site: SiteId| {
            let realm =
                self.plan.members[site.0].key.map(|_| format!("realm = {}\n", self.realms(site))).unwrap_or_default();
            format!(
                "\n[[site]]\nname = \"{}\"\n{realm}prefixes = {}\n",
                self.name(site),
                toml_list(self.plan.addresses.of(site))
            )
        };
        sites.into_iter().map(table).collect()
    }

    /// With their hops.
    fn routes(&self) -> String {
        let sent = self.routes.keys().flat_map(|(_, paths)| paths.in_order());
        let hops: BTreeSet<_> = sent.flat_map(|path| &path[1..]).copied().collect();
        let name = |hop: &Hop| match hop.role {
            Role::Relay => format!("{} (relay)", self.name(hop.site)),
            Role::Inspector if hops.contains(&Hop { role: Role::End, ..*hop }) => {
                format!("{} (transit)", self.name(hop.site))
            }
            _ => self.name(hop.site).into(),
        };
        let (mut text, own_keys) = (String::new(), self.keys(self.own));
        for hop in &hops {
            let vnode = self.vnode(self.own, hop.role, [own_keys[0], self.keys(hop.site)[0]]);
            text +=
                &format!("\n[[hop]]\nname = \"{}\"\nrealm = {}\nvnode = {vnode}\n", name(hop), self.realms(hop.site));
            text +=
                if hop.role == Role::Inspector { "agreed_key = true\nreads = true\n" } else { "agreed_key = true\n" };
        }
        for ((from, paths), to) in &self.routes {
            let lists: Vec<_> = paths.in_order().map(|path| toml_list(path[1..].iter().map(name))).collect();
            let Paths { sent, accepted } = paths;
            let handover = if accepted.len() > sent.len() { "handover = true\n" } else { "" };
            let accepted: Vec<_> = accepted.iter().map(|path| self.way_back(path)).collect();
            text += "\n[[route]]\n";
            text.extend(from.map(|from| format!("from = {}\n", toml_list([from]))));
            text += &format!("to = {}\n", toml_list(to));
            text += &match lists.split_first() {
                Some((first, rest)) => {
                    format!(
                        "path = {first}\nbackups = [{}]\naccept = [{}]\n{handover}",
                        rest.join(", "),
                        accepted.join(", ")
                    )
                }
                None => "refuse = true\n".into(),
            };
        }
        text
    }

    /// The vnodes count too, since a site that both relays and inspects runs its functions on only some of them.
    fn way_back(&self, path: &Path) -> String {
        let sender = path[path.len() - 1].site;
        let hop = |hop: &Hop| {
            format!("{{ site = \"{}\", vnodes = \"{}\" }}", self.name(hop.site), self.vnodes_of(sender, hop.role))
        };
        format!("[{}]", path[1..path.len() - 1].iter().rev().map(hop).collect::<Vec<_>>().join(", "))
    }

    /// Those of other senders, with their keys. `chain` is the line that names this site's functions.
    fn vnodes(&self, chain: &str) -> String {
        let (mut text, own_keys) = (String::new(), self.keys(self.own));
        for (&(sender, role), crossing) in &self.crossings {
            let to = toml_list(crossing.to.iter().map(|next| next.map_or(LOCAL_PORT, |site| self.name(site))));
            text += &format!(
                "\n[[vnode]]\nprefix = \"{}\"\nlabel = \"{}\"\n",
                self.vnodes_of(sender, role),
                self.name(sender)
            );
            text += &format!(
                "from = {}\nto = {to}\n{}",
                self.names(&crossing.from),
                if role == Role::Relay { "" } else { chain }
            );
            for keys in self.keys(sender).into_iter().flat_map(|key| own_keys.iter().map(move |own| [key, *own])) {
                let (vnode, [other, own]) = (self.vnode(sender, role, keys), keys.map(|key| key.realm));
                text += &format!(
                    "\n[[vnode_key]]\nprefix = \"{vnode}/32\"\nagreed_with = \"{other}\"\nagreed_as = \"{own}\"\n"
                );
            }
        }
        text
    }

    /// The entries between the sites whose traffic this one sees.
    fn firewall(&self) -> String {
        let list = |hosts: &Hosts| {
            let names = hosts.sites.intersection(&self.inspected).map(|site| self.name(*site).into());
            names.chain(hosts.prefixes.iter().map(ToString::to_string)).collect::<Vec<String>>()
        };
        let mut rules = String::new();
        for (access, sides) in self.plan.description.access.iter().zip(&self.plan.sides) {
            if sides.iter().any(|sites| sites.is_disjoint(&self.inspected)) {
                continue;
            }
            let [from, to] = access.sides.each_ref().map(list);
            let services =
                access.services.as_ref().map(|all| format!(", services = {}", toml_list(all.iter().map(|it| &it.0))));
            let rest = services.unwrap_or_default() + if access.is_both_ways { ", both_ways = true" } else { "" };
            for (from, to) in from.chunks(MAX_LISTED).flat_map(|from| to.chunks(MAX_LISTED).map(move |to| (from, to))) {
                rules += &format!("    {{ from = {}, to = {}{rest} }},\n", toml_list(from), toml_list(to));
            }
        }
        format!(
            "\n[[function]]\nname = \"{ACCESS}\"\nkind = \"firewall\"\ntrust_gateway = false\nallow = [\n{rules}]\n"
        )
    }
}
