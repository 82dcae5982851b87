//! The `[[access]]` entries: who may open which connections to whom, and through which sites.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use waybill_config::values;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source};
use waybill_wire::handshake::MAX_READERS;
use waybill_wire::suggest::suggest;

use super::Description;
use super::services::Services;
use super::site::SiteId;

/// A firewall has 1,024 rules, and an entry with long lists takes several.
const MAX_ENTRIES: usize = 512;
const MAX_LISTED: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[access]]")]
pub struct AccessTable {
    from: List,
    to: List,
    services: Option<List>,
    via: Option<List>,
}

/// One side of an entry.
#[derive(Default)]
pub struct Hosts {
    pub sites: BTreeSet<SiteId>,
    pub prefixes: Vec<IpNet>,
}

pub enum Via {
    /// Each step stands for any one of its sites.
    Steps(Vec<Vec<SiteId>>),
    /// The sites between the ends of each `[[path]]`, the preferred path first.
    Paths(Vec<Vec<SiteId>>),
}

pub struct Access {
    /// Those who open the connections, and those who take them.
    pub sides: [Hosts; 2],
    pub is_both_ways: bool,
    /// Each as it is written, and what it stands for. `None` allows all.
    pub services: Option<Vec<(String, Services)>>,
    pub via: Via,
    pub place: Spanned<()>,
}

impl Access {
    /// Those that its `via`, or its paths, name.
    pub fn waypoints(&self) -> impl Iterator<Item = SiteId> {
        let (Via::Steps(lists) | Via::Paths(lists)) = &self.via;
        lists.iter().flatten().copied()
    }
}

/// Also gives an entry for each set of `[[path]]`s that are backups of each other.
pub(super) fn check_all(description: &Description, tables: &[Spanned<AccessTable>]) -> Result<Vec<Access>, FileError> {
    let (names, source) = (Names::of(description)?, &description.source);
    source.limit("[[access]] entries", tables, MAX_ENTRIES)?;
    let mut entries = tables.iter().map(|table| names.entry(table)).collect::<Result<Vec<_>, _>>()?;
    let mut places = BTreeMap::new();
    for path in description.paths.iter().step_by(2) {
        let path_ends = path.ends();
        let mut key = [0, 1].map(|end| (path_ends[end], &path.networks[end]));
        let mut between = path[1..path.len() - 1].to_vec();
        if key[0] > key[1] {
            key.reverse();
            between.reverse();
        }
        let side = |(site, networks): (SiteId, &Vec<IpNet>)| Hosts {
            sites: networks.is_empty().then_some(site).into_iter().collect(),
            prefixes: networks.clone(),
        };
        let at = *places.entry(key).or_insert_with(|| {
            let (sides, via, place) = (key.map(side), Via::Paths(Vec::new()), path.place.clone());
            entries.push(Access { sides, is_both_ways: true, services: None, via, place });
            entries.len() - 1
        });
        if at >= MAX_ENTRIES {
            let problem = format!("the entries and the paths, without backups, are more than {MAX_ENTRIES}");
            return Err(source.error(&path.place, Fault::new(problem, "replace paths by an [[access]] with a tag")));
        } else if let Via::Paths(paths) = &mut entries[at].via {
            paths.push(between);
        }
    }
    Ok(entries)
}

/// The names of sites and of tags.
struct Names<'a> {
    description: &'a Description,
    tags: BTreeMap<&'a str, Vec<SiteId>>,
}

impl<'a> Names<'a> {
    fn of(description: &'a Description) -> Result<Self, FileError> {
        let mut tags = BTreeMap::<_, Vec<_>>::new();
        for (site, tag) in description.ids().flat_map(|site| description[site].tags.iter().map(move |tag| (site, tag)))
        {
            if description.named(tag).is_some() {
                let fault = Fault::new(format!("{tag:?} is both a tag and a site"), "rename the tag");
                return Err(description.source.error(&description[site].table, fault));
            }
            tags.entry(tag.as_str()).or_default().push(site);
        }
        Ok(Self { description, tags })
    }

    fn sites(&self, name: &str) -> Result<Vec<SiteId>, Fault> {
        let name = name.trim();
        let known = || self.tags.keys().copied().chain(self.description.sites().iter().map(|site| &site.name[..]));
        let unknown = || Fault::new(format!("there is no site or tag {name:?}"), suggest(name, known()));
        let tagged = || self.tags.get(&name.to_ascii_lowercase()[..]).cloned();
        self.description.named(name).map(|site| vec![site]).or_else(tagged).ok_or_else(unknown)
    }

    fn hosts(&self, list: &List) -> Result<Hosts, FileError> {
        let (source, mut hosts) = (&self.description.source, Hosts::default());
        check_filled(source, list, "list a site, a tag or a prefix")?;
        source.check_all(list.get_ref(), |text| match text.contains(['.', ':', '/']) {
            true => values::ip_prefix(text).map(|prefix| hosts.prefixes.push(prefix)),
            false => self.sites(text).map(|sites| hosts.sites.extend(sites)),
        })?;
        Ok(hosts)
    }

    fn entry(&self, spanned: &Spanned<AccessTable>) -> Result<Access, FileError> {
        let (source, AccessTable { from, to, services, via }) = (&self.description.source, spanned.get_ref());
        let service = |text: &str| Ok((text.trim().to_ascii_lowercase(), Services::of(Some(&values::services(text)?))));
        let services = services.as_ref().map(|list| {
            check_filled(source, list, "list a service, or remove `services` to allow all")?;
            source.check_all(list.get_ref(), service)
        });
        let steps = source.via(via)?;
        source.limit("steps in `via`", steps, MAX_READERS - 1)?;
        Ok(Access {
            sides: [self.hosts(from)?, self.hosts(to)?],
            is_both_ways: false,
            services: services.transpose()?,
            via: Via::Steps(source.check_all(steps, |name| self.sites(name))?),
            place: Spanned::new(spanned.span(), ()),
        })
    }
}

fn check_filled(source: &Source, list: &List, mend: &str) -> Result<(), FileError> {
    let empty = || Fault::new("this list is empty, so the entry would allow nothing", mend);
    source.check(list, |texts| texts.first().map(drop).ok_or_else(empty))?;
    source.limit("entries in this list", list.get_ref(), MAX_LISTED)
}
