//! A policy's `[[prefer]]` and `[[lie]]` tables.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use toml::Spanned;
use waybill_crypto::realm::RealmSecret;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List};
use waybill_settings::{keys, lab_node};
use waybill_wire::path::{MAX_HOPS, RealmId, first_repeat};

use super::{MAX_ENTRIES, Reader};
use crate::route_policy::{Lie, Ranking, RoutePolicy, StolenKey};

const MAX_RANKED_PATHS: usize = 64;
const MAX_LIES: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[prefer]]")]
pub struct PreferTable {
    paths: Spanned<Vec<List>>,
    #[serde(default)]
    only: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[lie]]")]
pub struct LieTable {
    path: List,
    to: Option<List>,
    #[serde(default)]
    steal_keys: bool,
}

/// Where a policy is read, which decides whether it may have lies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lying {
    InLabNode,
    /// The lab is yet to be built, so there are no keys to read.
    InLabFile,
    OutsideLab,
    Stored,
}

impl Lying {
    fn refusal(self) -> Option<Fault> {
        match self {
            Self::InLabNode | Self::InLabFile => None,
            Self::OutsideLab => Some(Fault::new(
                "only a node of a lab may announce false routes",
                "remove this [[lie]], or in a lab run the command by `waybill lab exec NODE`",
            )),
            Self::Stored => {
                Some(Fault::new("a stored policy cannot lie", "put this [[lie]] in the policy.toml of a lab's node"))
            }
        }
    }
}

impl Reader<'_> {
    pub(super) fn route_policy(
        &self,
        rankings: &[Spanned<PreferTable>],
        lies: &[Spanned<LieTable>],
        lying: Lying,
    ) -> Result<RoutePolicy, FileError> {
        if let Some((table, refusal)) = lies.first().zip(lying.refusal()) {
            return Err(self.source.error(table, refusal));
        }
        self.source.limit("[[prefer]] entries", rankings, MAX_ENTRIES)?;
        self.source.limit("[[lie]] entries", lies, MAX_LIES)?;
        let mut policy = RoutePolicy::default();
        for table in rankings {
            let (destination, ranking) = self.ranking(table.get_ref())?;
            if policy.rankings.insert(destination, ranking).is_some() {
                let fault = Fault::new("an earlier [[prefer]] has the same destination", "make the two one list");
                return Err(self.source.error(table, fault));
            }
        }
        let can_steal = lying == Lying::InLabNode && lies.iter().any(|table| table.get_ref().steal_keys);
        let lab_keys = can_steal.then(lab_keys);
        for table in lies {
            let (destination, lie) = self.lie(table.get_ref(), lab_keys.as_ref())?;
            let others = policy.lies.entry(destination).or_default();
            if others.iter().any(|other| other.to == lie.to || !other.to.is_disjoint(&lie.to)) {
                let problem = "an earlier [[lie]] about this destination goes to the same neighbour";
                return Err(self.source.error(table, Fault::new(problem, "give each a different `to`")));
            }
            others.push(lie);
        }
        Ok(policy)
    }

    /// Returns a path's destination, and the path.
    fn path(&self, list: &List, limit: usize) -> Result<(RealmId, Vec<RealmId>), FileError> {
        let path = self.realms(list.get_ref(), limit)?;
        let fault = match path.last() {
            None => Fault::new("this path is empty", "list the realms after this one, up to the destination"),
            Some(_) if first_repeat(&path).is_some() => Fault::new("this path has a realm twice", "remove the loop"),
            Some(&destination) => return Ok((destination, path)),
        };
        Err(self.source.error(list, fault))
    }

    fn ranking(&self, table: &PreferTable) -> Result<(RealmId, Ranking), FileError> {
        self.source.limit("paths in this list", table.paths.get_ref(), MAX_RANKED_PATHS)?;
        let (mut destination, mut paths) = (None, Vec::new());
        for list in table.paths.get_ref() {
            let (end, path) = self.path(list, MAX_HOPS - 1)?;
            if *destination.get_or_insert(end) != end {
                let fault = Fault::new("this path ends elsewhere than the first", "give each destination a [[prefer]]");
                return Err(self.source.error(list, fault));
            }
            if paths.contains(&path) {
                return Err(self.source.error(list, Fault::new("this path is listed twice", "remove one")));
            }
            paths.push(path);
        }
        let no_path = || self.source.error(&table.paths, Fault::new("there is no path", "list some, the best first"));
        Ok((destination.ok_or_else(no_path)?, Ranking { paths, is_exclusive: table.only }))
    }

    fn lie(&self, table: &LieTable, lab_keys: Option<&LabKeys>) -> Result<(RealmId, Lie), FileError> {
        // The liar and its neighbour are on the path too.
        let (destination, path) = self.path(&table.path, MAX_HOPS - 2)?;
        let to = BTreeSet::from_iter(self.realms(self.entries(table.to.as_ref())?, MAX_ENTRIES)?);
        let mut stolen_keys = Vec::new();
        if let Some(lab_keys) = lab_keys.filter(|_| table.steal_keys) {
            for (realm, name) in path.iter().zip(table.path.get_ref()) {
                let fault =
                    || Fault::new("no node of this lab has this realm's key", "name a node, or remove `steal_keys`");
                let key = lab_keys.get(realm).ok_or_else(|| self.source.error(name, fault()))?;
                stolen_keys.push(StolenKey(key.clone()));
            }
        }
        Ok((destination, Lie { path, to, stolen_keys }))
    }
}

type LabKeys = BTreeMap<RealmId, RealmSecret>;

fn lab_keys() -> LabKeys {
    let secrets = lab_node::directories().filter_map(|node| keys::read_realm_secret(&node.join("realm.key")).ok());
    secrets.map(|secret| (secret.id(), secret)).collect()
}

#[cfg(test)]
mod tests {
    use waybill_settings::source::Source;

    use super::super::{parse, parse_stored, parse_with};
    use super::Lying;

    #[test]
    fn mistakes_name_their_line_and_their_mend() {
        let names = ["a", "b", "c"].map(String::from);
        let long = format!("[[prefer]]\npaths = [{}]", "['a'],".repeat(65));
        for (text, words) in [
            ("[[prefer]]\npaths = []", "p:2:9: there is no path"),
            ("[[prefer]]\npaths = [[]]", "p:2:10: this path is empty"),
            ("[[prefer]]\npaths = [['a', 'b', 'a']]", "a realm twice"),
            ("[[prefer]]\npaths = [['a'], ['b']]", "p:2:17: this path ends elsewhere"),
            ("[[prefer]]\npaths = [['a'], ['a']]", "listed twice"),
            ("[[prefer]]\npaths = [['z']]", "\"z\" is not a realm"),
            ("[[prefer]]\npaths = [['a']]\n[[prefer]]\npaths = [['b', 'a']]", "p:3:1: an earlier [[prefer]]"),
            (&long, "limit of 64"),
            ("[[lie]]\npath = ['a']\nto = []", "this list is empty"),
            ("[[lie]]\npath = ['a']\n[[lie]]\npath = ['b', 'a']", "p:3:1: an earlier [[lie]]"),
            ("[[lie]]\npath = ['a']\nto = ['b', 'c']\n[[lie]]\npath = ['a']\nto = ['c']", "the same neighbour"),
            (&"[[lie]]\npath = ['a']\n".repeat(65), "limit of 64"),
        ] {
            let error = parse_with(&Source::of("p", text), &names, Lying::InLabFile).unwrap_err().to_string();
            assert!(error.contains(words), "{text}\n{error}");
        }
    }

    #[test]
    fn a_lie_is_refused_outside_a_lab_and_in_the_store() {
        let source = Source::of("p", "\n[[lie]]\npath = ['a']");
        assert!(parse(&source).unwrap_err().to_string().starts_with("p:2:1: only a node of a lab"));
        assert!(parse_stored(&source).unwrap_err().to_string().starts_with("p:2:1: a stored policy cannot lie"));
    }
}
