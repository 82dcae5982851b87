//! One `[[path]]`.

use std::collections::BTreeSet;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use waybill_config::values;
use waybill_functions::sites::SiteIndex;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Text};

use super::Description;
use super::inspection::End;
use super::routes::Networks;
use super::site::{Site, SiteId};

/// So that the full header fits a UDP port's MTU, with an error after it.
pub const MAX_SITES_ON_PATH: usize = 25;
pub const MAX_PATHS_BETWEEN_TWO: usize = 8;
const MAX_NETWORKS: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[path]]")]
pub struct PathTable {
    sites: List,
    #[serde(default)]
    networks: Vec<Text>,
    #[serde(default)]
    skips_firewall: bool,
}

/// One direction of a `[[path]]`. It derefs to its sites.
pub struct SitePath {
    sites: Vec<SiteId>,
    pub networks: Networks,
    pub(super) place: Spanned<()>,
}

impl std::ops::Deref for SitePath {
    type Target = [SiteId];

    fn deref(&self) -> &[SiteId] {
        &self.sites
    }
}

impl SitePath {
    pub fn ends(&self) -> [SiteId; 2] {
        [self[0], self[self.len() - 1]]
    }
}

impl Description {
    pub(super) fn add_path(&mut self, table: &PathTable) -> Result<(), FileError> {
        self.source.limit("sites on this path", table.sites.get_ref(), MAX_SITES_ON_PATH)?;
        let path = self.source.check_all(table.sites.get_ref(), |name| self.find(name))?;
        let [first, last] = self.source.check(&table.sites, |_| self.check_path(&path))?;
        let mut networks = Networks::default();
        self.source.limit("networks", &table.networks, MAX_NETWORKS)?;
        self.source.check_all(&table.networks, |text| {
            let network = values::ip_prefix(text)?;
            // The narrowest prefix decides, since an exit serves every address.
            let fit = |site: SiteId| {
                Some((
                    self[site].destinations().filter(|it| it.contains(&network)).map(|it| it.prefix_len()).max()?,
                    site,
                ))
            };
            let owner = self.ids().filter_map(fit).max().map(|(_, site)| site);
            let fault = || {
                Fault::new(
                    format!("neither end of this path serves {network}"),
                    "name a part of an end's `serves` or `addresses`",
                )
            };
            networks[[first, last].iter().position(|end| Some(*end) == owner).ok_or_else(fault)?].push(network);
            Ok(())
        })?;
        networks.iter_mut().for_each(|list| *list = BTreeSet::from_iter(list.drain(..)).into_iter().collect());
        let earlier = self.paths_between([first, last]).filter(|it| it.networks == networks).collect::<Vec<_>>();
        self.source.check(&table.sites, |_| match earlier.len() {
            _ if earlier.iter().any(|other| other.sites == path) => {
                Err(Fault::new("this path is there already", "keep only one; it serves both directions"))
            }
            MAX_PATHS_BETWEEN_TWO => {
                Err(Fault::new("these two ends have too many paths", format!("keep to {MAX_PATHS_BETWEEN_TWO}")))
            }
            _ => Ok(()),
        })?;
        for link in path.windows(2) {
            self.sites[link[0].0].neighbors.insert(link[1]);
            self.sites[link[1].0].neighbors.insert(link[0]);
        }
        let (place, [near, far]) = (Spanned::new(table.sites.span(), ()), networks.clone());
        let reverse =
            SitePath { sites: path.iter().rev().copied().collect(), networks: [far, near], place: place.clone() };
        self.paths.extend([SitePath { sites: path, networks, place }, reverse]);
        Ok(())
    }

    pub(super) fn check_routes(&self, path: &SitePath) -> Result<(), FileError> {
        let fault = |[one, other]: [IpNet; 2]| match one == other {
            true => Fault::new(
                format!("paths with different `networks` are for {one}"),
                "give all of its paths the same `networks`",
            ),
            false => Fault::new(
                format!("two paths are for the traffic between {one} and {other}"),
                "add a [[path]] whose `networks` has both, or give them the same `networks`",
            ),
        };
        self.source.check(&path.place, |()| self.routes(path.ends()).map(drop).map_err(fault))
    }

    /// Gives its ends.
    fn check_path(&self, path: &[SiteId]) -> Result<[SiteId; 2], Fault> {
        let [first, .., last] = *path else {
            return Err(Fault::new(
                "a path leads from one site to another",
                "list every site on it, both ends included",
            ));
        };
        if path.iter().collect::<BTreeSet<_>>().len() < path.len() {
            return Err(Fault::new("this path visits a site twice", "list each once"));
        }
        // A network gives its sites addresses and relays.
        if self.network.is_some() {
            return Ok([first, last]);
        }
        if let Some(end) = [first, last].into_iter().find(|end| self[*end].destinations().next().is_none()) {
            let problem = format!("this path ends at {:?}, which has no address", self[end].name);
            return Err(Fault::new(problem, "give that site `addresses` or `serves`"));
        }
        if !self[first]
            .destinations()
            .any(|one| self[last].destinations().any(|it| it.addr().is_ipv4() == one.addr().is_ipv4()))
        {
            return Err(Fault::new(
                "this path's ends have no IP version in common",
                "give one of them an address of the other's",
            ));
        }
        if let Some(pair) = path.windows(2).find(|pair| pair.iter().all(|site| self[*site].endpoint.is_none())) {
            let problem = format!("{:?} and {:?} cannot find each other", self[pair[0]].name, self[pair[1]].name);
            return Err(Fault::new(problem, "give one of them an `endpoint`"));
        }
        Ok([first, last])
    }

    /// The path at this place must be inspected as well as those that it is a backup of.
    pub(super) fn check_backup(&self, at: usize, table: &PathTable) -> Result<(), FileError> {
        let backup = &self.paths[at];
        let between = |path: &SitePath| path[1..path.len() - 1].iter().map(|site| &self[*site]).collect::<Vec<_>>();
        let ends = backup.ends().map(|site| End { site: SiteIndex(site.0), prefixes: &self[site].destinations });
        let others = between(backup);
        let earlier = self.paths[..at]
            .iter()
            .filter(|it| !table.skips_firewall && it.ends() == backup.ends() && it.networks == backup.networks);
        for Site { name, inspection, .. } in earlier.flat_map(between) {
            let mut firewalls = others.iter().filter_map(|other| other.inspection.firewall.as_ref());
            let has_kind = |kind| others.iter().any(|other| other.inspection.filter_kinds().any(|it| it == kind));
            let (skipped, mend) = if inspection
                .firewall
                .as_ref()
                .is_some_and(|own| !firewalls.any(|it| it.is_as_strict_as(own, ends)))
            {
                (format!("the firewall {name:?}"), "a firewall that allows no more".into())
            } else if let Some(kind) = inspection.filter_kinds().find(|kind| !has_kind(*kind)) {
                (format!("the {kind} function of {name:?}"), format!("a site that has a function of the kind {kind:?}"))
            } else {
                continue;
            };
            return Err(self.source.error(
                &backup.place,
                Fault::new(
                    format!("this backup skips {skipped}, and its ends can take it at any time"),
                    format!("lead it through {mend}, or add skips_firewall = true if that is meant"),
                ),
            ));
        }
        Ok(())
    }
}
