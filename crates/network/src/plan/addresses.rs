//! Which site has which prefixes: those of the description, those from the pool, and those that it announces.

use std::collections::BTreeMap;

use ipnet::IpNet;
use waybill_wire::address::covers;
use waybill_wire::ip_table::IpTable;

use crate::description::{Description, SiteId};
use crate::records::manifest::Member;

/// The routes that sites say they have, by the sites' numbers.
pub type Announcements = BTreeMap<u32, Vec<IpNet>>;

/// Whether a site that has this prefix is an exit.
pub fn is_internet(prefix: IpNet) -> bool {
    prefix.prefix_len() <= 1
}

pub struct Addresses {
    owners: IpTable<SiteId>,
    sorted: BTreeMap<IpNet, SiteId>,
    /// For each site: all its prefixes, and those of them that it has announced.
    by_site: Vec<[Vec<IpNet>; 2]>,
}

impl Addresses {
    /// Of two sites that announce one prefix, the earlier in the description gets it.
    pub fn new(description: &Description, members: &[Member], announcements: &Announcements) -> Self {
        let by_site = vec![Default::default(); members.len()];
        let mut addresses = Self { owners: IpTable::default(), sorted: BTreeMap::new(), by_site };
        for (site, member) in description.ids().zip(members) {
            let given = member.addresses.iter().copied().map(IpNet::from);
            description[site].destinations().chain(given).for_each(|prefix| _ = addresses.add(site, prefix));
        }
        let mut fixed = IpTable::default();
        for (prefix, site) in
            addresses.sorted.iter().filter(|(prefix, _)| !announcements.is_empty() && !is_internet(**prefix))
        {
            fixed.insert(*prefix, *site);
        }
        for (site, member) in description.ids().zip(members) {
            // No site can take a part of what the description gives another.
            let is_allowed =
                |prefix: &&IpNet| covers(&description[site].announces, **prefix) && fixed.covering(**prefix).is_none();
            for prefix in announcements.get(&member.number).into_iter().flatten().filter(is_allowed) {
                if addresses.add(site, *prefix) {
                    addresses.by_site[site.0][1].push(*prefix);
                }
            }
        }
        addresses
    }

    fn add(&mut self, site: SiteId, prefix: IpNet) -> bool {
        let is_free = !self.owners.contains(prefix);
        if is_free {
            self.owners.insert(prefix, site);
            self.sorted.insert(prefix, site);
            self.by_site[site.0][0].push(prefix);
        }
        is_free
    }

    pub fn of(&self, site: SiteId) -> &[IpNet] {
        &self.by_site[site.0][0]
    }

    pub fn announced_by(&self, site: SiteId) -> &[IpNet] {
        &self.by_site[site.0][1]
    }

    /// The site with the longest prefix that holds all of this one.
    pub fn owner(&self, prefix: IpNet) -> Option<SiteId> {
        self.owners.covering(prefix).copied()
    }

    /// Each site's part of a prefix.
    pub fn parts_of(&self, prefix: IpNet) -> impl Iterator<Item = (SiteId, IpNet)> {
        let from = self.sorted.range(prefix..).take_while(move |(other, _)| prefix.contains(&other.addr()));
        let inside = from.filter(move |(other, _)| other.prefix_len() > prefix.prefix_len());
        self.owner(prefix).map(|site| (site, prefix)).into_iter().chain(inside.map(|(other, site)| (*site, *other)))
    }
}
