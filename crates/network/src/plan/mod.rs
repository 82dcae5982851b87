//! Works out the paths between any two sites. Every site gets the same answer from the same records.
//!
//! Both directions between two addresses take the same paths, since a firewall must see the replies. So those paths meet
//! the `via` of every entry that covers the two, whoever opens the connection and whatever its service.

pub mod addresses;
mod waypoints;

use std::collections::BTreeSet;

use ipnet::IpNet;
use waybill_wire::handshake::MAX_READERS;
use waybill_wire::path::Vnode;

use self::addresses::{Addresses, Announcements};
use crate::description::access::{Access, Via};
use crate::description::{Description, MAX_PATHS_BETWEEN_TWO, MAX_SITES_ON_PATH, SiteId};
use crate::records::manifest::Member;

/// The relays that two sites behind NAT have to choose from.
const RELAYS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    End,
    /// It reads the packets, and runs its functions on them.
    Inspector,
    /// It cannot read them.
    Relay,
}

impl Role {
    /// That of the hop whose vnode this is.
    pub const fn of(vnode: Vnode) -> Self {
        match vnode.0 >> 2 & 3 {
            0 => Self::End,
            1 => Self::Inspector,
            _ => Self::Relay,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hop {
    pub site: SiteId,
    pub role: Role,
}

/// From one end to the other.
pub type Path = Vec<Hop>;

/// A part of each of two sites' addresses. `None` stands for those that no entry singles out.
pub type Scope = [Option<IpNet>; 2];

/// That one side of an entry has a site, or this prefix of it.
#[derive(Clone, Copy)]
struct Mention {
    entry: usize,
    side: usize,
    prefix: Option<IpNet>,
}

pub struct Plan<'a> {
    pub description: &'a Description,
    pub members: Vec<Member>,
    pub addresses: Addresses,
    /// For each site.
    has_joined: Vec<bool>,
    mentions: Vec<Vec<Mention>>,
    /// For each entry, the sites on each of its sides.
    pub sides: Vec<[BTreeSet<SiteId>; 2]>,
    relays: Vec<SiteId>,
}

impl<'a> Plan<'a> {
    pub fn new(description: &'a Description, members: Vec<Member>, announcements: &Announcements) -> Self {
        let addresses = Addresses::new(description, &members, announcements);
        let mut mentions = vec![Vec::new(); members.len()];
        let mut sides = vec![[BTreeSet::new(), BTreeSet::new()]; description.access.len()];
        for (entry, (access, sides)) in description.access.iter().zip(&mut sides).enumerate() {
            for (side, hosts) in access.sides.iter().enumerate() {
                let parts = hosts.prefixes.iter().flat_map(|prefix| addresses.parts_of(*prefix));
                for (site, prefix) in
                    hosts.sites.iter().map(|site| (*site, None)).chain(parts.map(|it| (it.0, Some(it.1))))
                {
                    mentions[site.0].push(Mention { entry, side, prefix });
                    sides[side].insert(site);
                }
            }
        }
        let has_joined = members.iter().map(|member| member.key.is_some()).collect();
        Self { description, members, addresses, has_joined, mentions, sides, relays: Vec::new() }.with_relays()
    }

    /// The plan as it will be once every site has joined.
    pub fn as_if_all_joined(self) -> Self {
        Self { has_joined: vec![true; self.members.len()], ..self }.with_relays()
    }

    fn with_relays(self) -> Self {
        let description = self.description;
        let are_marked = description.sites().iter().any(|site| site.is_relay == Some(true));
        let is_relay = |site: &SiteId| {
            description[*site].endpoint.is_some()
                && description[*site].is_relay.unwrap_or(!are_marked)
                && self.has_joined[site.0]
        };
        Self { relays: description.ids().filter(is_relay).take(MAX_READERS + RELAYS).collect(), ..self }
    }

    /// The sites that share an entry with this one.
    pub fn partners(&self, site: SiteId) -> BTreeSet<SiteId> {
        let sides: BTreeSet<_> =
            self.mentions[site.0].iter().map(|mention| (mention.entry, 1 - mention.side)).collect();
        sides
            .into_iter()
            .flat_map(|(entry, side)| &self.sides[entry][side])
            .copied()
            .filter(|other| *other != site)
            .collect()
    }

    /// Each two sites that share an entry, once.
    pub fn pairs(&self) -> impl Iterator<Item = [SiteId; 2]> {
        self.description
            .ids()
            .flat_map(|one| self.partners(one).split_off(&one).into_iter().map(move |other| [one, other]))
    }

    /// Whether any path could have the site between its ends.
    pub fn may_cross(&self, site: SiteId) -> bool {
        self.relays.contains(&site) || self.description.access.iter().flat_map(Access::waypoints).any(|it| it == site)
    }

    /// The mentions of the two ends that face each other in one entry.
    fn facing(&self, [one, other]: [SiteId; 2]) -> impl Iterator<Item = [Mention; 2]> {
        self.mentions[one.0].iter().flat_map(move |near| {
            let all = &self.mentions[other.0];
            let far = all[all.partition_point(|far| far.entry < near.entry)..].iter();
            far.take_while(|far| far.entry == near.entry).filter(|far| far.side != near.side).map(|far| [*near, *far])
        })
    }

    /// The prefixes of each end that the entries between them single out.
    pub fn named_prefixes(&self, ends: [SiteId; 2]) -> [BTreeSet<IpNet>; 2] {
        [0, 1].map(|end| self.facing(ends).filter_map(|mentions| mentions[end].prefix).collect())
    }

    /// The entries that cover the scope, in order, each with whether the first end is on its `from` side.
    pub fn entries(&self, ends: [SiteId; 2], scope: Scope) -> BTreeSet<(usize, bool)> {
        let covers = |mention: &Mention, part: Option<IpNet>| {
            mention.prefix.is_none_or(|it| part.is_some_and(|part| it.contains(&part)))
        };
        let covering = self.facing(ends).filter(|[near, far]| covers(near, scope[0]) && covers(far, scope[1]));
        covering.map(|[near, _]| (near.entry, near.side == 0)).collect()
    }

    /// The best first. There are none if no entry covers the scope, or if a site that it needs has not joined.
    pub fn paths(&self, ends: [SiteId; 2], scope: Scope) -> Vec<Path> {
        let [one, other] = ends;
        // Numbers, unlike places in the description, stay the same when that is rearranged.
        if self.members[one.0].number > self.members[other.0].number {
            let mut paths = self.paths([other, one], [scope[1], scope[0]]);
            paths.iter_mut().for_each(|path| path.reverse());
            return paths;
        } else if !ends.iter().all(|end| self.has_joined[end.0]) {
            return Vec::new();
        }
        let (mut choices, mut inspectors) = (None, BTreeSet::<SiteId>::new());
        for (entry, is_forward) in self.entries(ends, scope) {
            let via = &self.description.access[entry].via;
            let mut own = waypoints::choices(via, ends, |site| self.has_joined[site.0]);
            own.iter_mut().filter(|_| !is_forward).for_each(|sites| sites.reverse());
            inspectors.extend(own.iter().flatten().filter(|_| matches!(via, Via::Steps(_))));
            choices = Some(match choices {
                Some(so_far) if so_far != own => waypoints::both(&so_far, &own),
                _ => own,
            });
        }
        let hop = |site: &SiteId| {
            let reads = inspectors.contains(site) || !self.description[*site].inspection.is_empty();
            Hop { site: *site, role: if reads { Role::Inspector } else { Role::Relay } }
        };
        let [first, last] = ends.map(|site| Hop { site, role: Role::End });
        let direct = choices
            .iter()
            .flatten()
            .map(|sites| [first].into_iter().chain(sites.iter().map(hop)).chain([last]).collect());
        self.with_relayed(direct.collect())
    }

    /// Adds a backup through each relay, for the paths on which two sites behind NAT are next to each other.
    fn with_relayed(&self, mut paths: Vec<Path>) -> Vec<Path> {
        let is_hidden = |link: &[Hop]| link.iter().all(|hop| self.description[hop.site].endpoint.is_none());
        let relays_of = |path: &Path| {
            let mut relays = self.relays.clone();
            let is_on_it = |relay: &SiteId| path.iter().any(|hop| hop.site == *relay);
            if !relays.iter().all(is_on_it) {
                relays.retain(|relay| !is_on_it(relay));
            }
            relays
        };
        paths.retain(|path| path.iter().filter(|hop| hop.role == Role::Inspector).count() < MAX_READERS);
        if paths.iter().any(|path| path.windows(2).any(is_hidden)) {
            // Without a relay, two such sites could not rely on ever meeting.
            paths.retain(|path| !self.relays.is_empty() || !path.windows(2).any(is_hidden));
            paths.truncate(MAX_PATHS_BETWEEN_TWO / 2);
        }
        let relayed = |path: &Path, choice: usize| {
            let relay = Hop {
                site: *relays_of(path).get(choice).filter(|_| path.windows(2).any(is_hidden))?,
                role: Role::Relay,
            };
            let onward = path.windows(2).flat_map(|link| is_hidden(link).then_some(relay).into_iter().chain([link[1]]));
            Some([path[0]].into_iter().chain(onward).collect::<Path>())
        };
        let backups: Vec<_> =
            (0..RELAYS).flat_map(|choice| paths.iter().filter_map(move |path| relayed(path, choice))).collect();
        paths.extend(backups);
        paths.retain(|path| path.len() <= MAX_SITES_ON_PATH);
        paths.truncate(MAX_PATHS_BETWEEN_TWO);
        paths
    }
}

/// Every scope that these prefixes of two ends make.
pub fn scopes([near, far]: &[BTreeSet<IpNet>; 2]) -> impl Iterator<Item = Scope> {
    let parts = |named| [None].into_iter().chain(BTreeSet::iter(named).copied().map(Some));
    let all = parts(near).flat_map(move |one| parts(far).map(move |other| [one, other]));
    all.filter(|[one, other]: &Scope| {
        one.zip(*other).is_none_or(|(one, other)| one.addr().is_ipv4() == other.addr().is_ipv4())
    })
}
