//! What realms are called, on the command line and in results.

use std::fmt;

use anyhow::{Result, bail, ensure};
use serde::{Serialize, Serializer};
use waybill_config::graph::Graph;
use waybill_stability::network::Realm;
use waybill_wire::text::printable;

use crate::cli::output::MAX_PRINTED_LEN;

const SEPARATOR: &str = " > ";

/// In JSON an AS is a number, and any other realm a string.
#[derive(Clone, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Name {
    As(u32),
    Text(String),
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::As(number) => number.fmt(formatter),
            Self::Text(text) => printable(text).fmt(formatter),
        }
    }
}

pub struct Names {
    graph: Graph,
    /// The graph's realms, and then any that an attacker's path invented.
    names: Vec<Name>,
}

impl Names {
    pub fn new(graph: Graph) -> Self {
        let name = |text: String| text.parse().ok().filter(|_| graph.is_as_graph).map_or(Name::Text(text), Name::As);
        Self { names: graph.names().into_iter().map(name).collect(), graph }
    }

    pub fn find(&self, text: &str) -> Result<Realm> {
        Ok(Realm::at(self.graph.find(&self.normalize(text))?))
    }

    /// Like [`Self::find`], but adds an unknown name, since an attacker's path may invent a realm.
    pub fn find_or_invent(&mut self, text: &str) -> Result<Realm> {
        let text = self.normalize(text);
        if let Some(node) = self.graph.search(&text)? {
            return Ok(Realm::at(node));
        }
        let name = match text.parse() {
            _ if !self.graph.is_as_graph => Name::Text(text),
            Ok(number) => Name::As(number),
            Err(_) => bail!("{text:?} is not an AS number; write one from 0 to 4294967295"),
        };
        Ok(Realm::at(self.names.iter().position(|known| *known == name).unwrap_or_else(|| {
            self.names.push(name);
            self.names.len() - 1
        })))
    }

    pub fn of(&self, realm: Realm) -> &Name {
        &self.names[realm.index()]
    }

    pub fn all(&self, realms: &[Realm]) -> Vec<&Name> {
        realms.iter().map(|&realm| self.of(realm)).collect()
    }

    pub fn join(&self, realms: &[Realm], separator: &str) -> String {
        realms.iter().map(|&realm| self.of(realm).to_string()).collect::<Vec<_>>().join(separator)
    }

    pub fn path(&self, hops: &[Realm]) -> String {
        self.join(hops, SEPARATOR)
    }

    /// Refuses paths that are too long to print. `total` sums a length over all their hops.
    pub fn ensure_printable(&self, total: impl FnOnce(&dyn Fn(Realm) -> u64) -> u64) -> Result<()> {
        let lens: Vec<_> = self.names.iter().map(|name| (name.to_string().len() + SEPARATOR.len()) as u64).collect();
        let len = total(&|realm| lens[realm.index()]);
        ensure!(
            len <= MAX_PRINTED_LEN,
            "the paths would take {} MiB to print, over the limit of {} MiB; use a network with shorter routes, or shorter names",
            len.div_ceil(1 << 20),
            MAX_PRINTED_LEN >> 20
        );
        Ok(())
    }

    /// Normalises a name. An AS number loses its "AS" and its leading zeros.
    fn normalize(&self, text: &str) -> String {
        let digits = text.strip_prefix("AS").or(text.strip_prefix("as")).unwrap_or(text);
        digits.parse::<u32>().ok().filter(|_| self.graph.is_as_graph).map_or(text.into(), |number| number.to_string())
    }
}

/// Serialises routes as a JSON object keyed by each route's first realm. They are streamed, since together they can be
/// far larger than the network.
pub struct Routes<'a, I>(pub &'a Names, pub I);

impl<I: Iterator<Item = Vec<Realm>> + Clone> Serialize for Routes<'_, I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(names, routes) = self;
        serializer.collect_map(routes.clone().map(|route| (names.of(route[0]), names.all(&route))))
    }
}
