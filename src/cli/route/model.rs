//! The arguments that the three commands share, and the network and policy that they describe.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use waybill_config::graph::{Edge, Graph};
use waybill_config::rankings::RankingFile;
use waybill_icing::relationship::Relationship;
use waybill_stability::network::{Network, Realm};
use waybill_stability::policy::Policy;
use waybill_stability::scenario::{Attackers, Lies, Scenario};

use super::names::Names;
use crate::cli::{UsageError, output};

const MAX_CLAIM_LEN: usize = 255;

#[derive(clap::Args)]
pub struct Input {
    /// AS relationships in CAIDA's format, GML, GraphML, or ranked paths in a .toml file, which `solve` takes only with --policy
    pub file: PathBuf,
    /// How realms choose routes [default: commercial if the file has business relationships, or else shortest]
    #[arg(long)]
    policy: Option<PolicyName>,
}

#[derive(Clone, Copy, ValueEnum)]
enum PolicyName {
    /// The fewest hops. Every route is passed on
    Shortest,
    /// Customer before peer before provider. A peer's or a provider's route is passed on to customers only
    Commercial,
}

pub struct Model {
    pub network: Network,
    pub policy: Policy,
    pub names: Names,
    /// The number of edges in the file, with parallel edges and self-loops.
    pub edges: usize,
    pub self_loops: usize,
    /// The destination of a file of ranked paths.
    destination: Option<Realm>,
}

impl Input {
    pub fn load(&self) -> Result<Model> {
        let (graph, own_policy, destination) =
            if self.file.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml")) {
                let RankingFile { graph, destination, rankings } = RankingFile::load(&self.file)?;
                (graph, Policy::Ranked(rankings), Some(destination))
            } else {
                let graph = Graph::load(&self.file)?;
                let has_business =
                    graph.edges.iter().any(|edge| edge.relationship.is_some_and(|it| it != Relationship::Mutual));
                (graph, if has_business { Policy::Commercial } else { Policy::Shortest }, None)
            };
        let link = |edge: &Edge| (edge.ends.map(Realm::at), edge.relationship.unwrap_or(Relationship::Mutual));
        Ok(Model {
            network: Network::new(graph.nodes.len(), graph.edges.iter().map(link)),
            policy: match self.policy {
                None => own_policy,
                Some(PolicyName::Shortest) => Policy::Shortest,
                Some(PolicyName::Commercial) => Policy::Commercial,
            },
            edges: graph.edges.len(),
            self_loops: graph.edges.iter().filter(|edge| edge.ends[0] == edge.ends[1]).count(),
            names: Names::new(graph),
            destination,
        })
    }
}

#[derive(clap::Args)]
pub struct Attack {
    /// A realm that announces this path to all its neighbours: names with commas, itself first. It may be repeated
    #[arg(long = "attacker", value_name = "AS=PATH", value_parser = claim)]
    claims: Vec<FalseRoute>,
    /// A path that its first realm announces to this neighbour alone, in place of any from --attacker. It may be repeated
    #[arg(long = "tell", value_name = "NEIGHBOR=PATH", value_parser = claim)]
    targeted_claims: Vec<FalseRoute>,
}

#[derive(Clone)]
struct FalseRoute {
    /// The attacker, or with `--tell` the neighbour.
    realm: String,
    path: Vec<String>,
}

fn claim(text: &str) -> Result<FalseRoute, String> {
    let (realm, path) = text.split_once('=').unwrap_or_default();
    let path: Vec<String> = path.split(',').map(|hop| hop.trim().into()).collect();
    if path.iter().any(String::is_empty) {
        return Err("write AS=PATH, as in 9=9,1".into());
    }
    if path.len() > MAX_CLAIM_LEN {
        return Err(format!("a path has at most {MAX_CLAIM_LEN} realms"));
    }
    Ok(FalseRoute { realm: realm.trim().into(), path })
}

impl Model {
    /// The destination that `--to` names, or else the file's own.
    pub fn destination(&self, to: Option<&str>) -> Result<Option<Realm>> {
        Ok(to.map(|name| self.named_destination(name)).transpose()?.or(self.destination))
    }

    pub fn named_destination(&self, name: &str) -> Result<Realm> {
        let named = self.names.find(name).context("--to")?;
        if let (Policy::Ranked(_), Some(own)) = (&self.policy, self.destination) {
            ensure!(named == own, UsageError(format!("the file ranks only paths to {}", self.names.of(own))));
        }
        Ok(named)
    }

    pub fn attackers(&mut self, attack: &Attack, destination: Option<Realm>) -> Result<Attackers> {
        let mut attackers = Attackers::new();
        for claim in &attack.claims {
            let (attacker, path) = self.resolve("--attacker", claim, destination)?;
            let misuse = |problem| UsageError(format!("the attacker {} {problem}", self.names.of(attacker)));
            ensure!(Some(attacker) != destination, misuse("is the destination; name another realm"));
            ensure!(path[0] == attacker, misuse("must come first in its own path"));
            ensure!(attackers.insert(attacker, Lies::to_all(path)).is_none(), misuse("is given twice; keep one path"));
        }
        for claim in &attack.targeted_claims {
            let (neighbor, path) = self.resolve("--tell", claim, destination)?;
            let (attacker, told) = (path[0], self.names.of(neighbor));
            let misuse =
                |problem: &str| UsageError(format!("--tell: the attacker {} {problem}", self.names.of(attacker)));
            ensure!(Some(attacker) != destination, misuse("is the destination; start the path at another realm"));
            ensure!(
                self.network.relationship(neighbor, attacker).is_some(),
                misuse(&format!("is no neighbour of {told}; start the path at one"))
            );
            ensure!(
                attackers.entry(attacker).or_default().to_neighbor.insert(neighbor, path).is_none(),
                misuse(&format!("has two paths for {told}; keep one"))
            );
        }
        Ok(attackers)
    }

    fn resolve(
        &mut self,
        option: &'static str,
        claim: &FalseRoute,
        destination: Option<Realm>,
    ) -> Result<(Realm, Vec<Realm>)> {
        ensure!(destination.is_some(), UsageError(format!("{option} needs --to")));
        let realm = self.names.find(&claim.realm).context(option)?;
        let path = claim.path.iter().map(|hop| self.names.find_or_invent(hop));
        let path: Vec<_> = path.collect::<Result<_>>().context(option)?;
        let invented = path.iter().filter(|hop| hop.index() >= self.network.size());
        output::warn(
            invented.map(|&hop| format!("a claimed path has {}, which is not in the file", self.names.of(hop))),
        );
        Ok((realm, path))
    }

    pub fn scenario<'a>(&'a self, destination: Realm, attackers: &'a Attackers) -> Scenario<'a> {
        Scenario { network: &self.network, policy: &self.policy, destination, attackers }
    }
}
