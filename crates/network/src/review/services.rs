//! Compares the services that two sets of access entries allow. Many pairs of sites share their entries, so each
//! comparison is made once.

use std::collections::{BTreeMap, HashMap};

use crate::description::Description;
use crate::description::services::Services;

/// Stands for an entry without `services`.
const ALL: &str = "all";

/// A list of services' names. Equal lists have one ID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListId(usize);

pub struct ServiceChanges<'a> {
    /// The old and the new.
    descriptions: [&'a Description; 2],
    compared: HashMap<[Vec<usize>; 2], [Option<ListId>; 3]>,
    ids: HashMap<Vec<String>, ListId>,
    lists: Vec<Vec<String>>,
}

impl<'a> ServiceChanges<'a> {
    pub fn new(descriptions: [&'a Description; 2]) -> Self {
        Self { descriptions, compared: HashMap::new(), ids: HashMap::new(), lists: Vec::new() }
    }

    /// The services that are lost, gained and kept from the old entries to the new. An empty list is `None`.
    pub fn between(&mut self, entries: [Vec<usize>; 2]) -> [Option<ListId>; 3] {
        if let Some(known) = self.compared.get(&entries) {
            return *known;
        }
        let [old, new] = [0, 1].map(|side| allowed(self.descriptions[side], &entries[side]));
        let ([lost, _], [gained, kept]) = (beyond(&old, &new), beyond(&new, &old));
        let ids = [lost, gained, kept].map(|list| (!list.is_empty()).then(|| self.id_of(list)));
        self.compared.insert(entries, ids);
        ids
    }

    pub fn list(&self, id: ListId) -> &[String] {
        &self.lists[id.0]
    }

    fn id_of(&mut self, list: Vec<String>) -> ListId {
        *self.ids.entry(list).or_insert_with_key(|list| {
            self.lists.push(list.clone());
            ListId(self.lists.len() - 1)
        })
    }
}

fn allowed(description: &Description, entries: &[usize]) -> BTreeMap<String, Services> {
    let all = || vec![(ALL.into(), Services::of(None))];
    entries.iter().flat_map(|entry| description.access[*entry].services.clone().unwrap_or_else(all)).collect()
}

/// The services of `own` that `other` lacks, in whole or in part, and the rest.
fn beyond(own: &BTreeMap<String, Services>, other: &BTreeMap<String, Services>) -> [Vec<String>; 2] {
    let covered = Services::union(other.values());
    [false, true].map(|is_covered| {
        own.iter().filter(|(_, it)| it.is_subset(&covered) == is_covered).map(|(name, _)| name.clone()).collect()
    })
}
