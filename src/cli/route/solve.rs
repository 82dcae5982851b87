use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use waybill_stability::policy::Irregularity;
use waybill_stability::solver::{self, Solution};

use super::model::{Attack, Input, Model};
use super::names::Routes;
use crate::cli::output::{Format, NO_STDOUT};

/// Compute the route on which each realm settles, even under attack
///
/// Among equals the shorter route wins, and then the lower next AS, or the node that comes first in the file.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  waybill route solve as-rel.txt --to 64500 --attacker 64511=64511,64500
  waybill route solve as-rel.txt --to 64509 --tell 64502=64511,64509
  waybill route solve Abilene.gml --to Seattle")]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The destination: an AS number, or a node's label or ID
    #[arg(long, value_name = "AS")]
    to: String,
    #[command(flatten)]
    attack: Attack,
}

#[derive(Serialize)]
struct Report<R> {
    policy: &'static str,
    unreachable: usize,
    misled: usize,
    routes: R,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let mut model = self.input.load()?;
        let destination = model.named_destination(&self.to)?;
        let attackers = model.attackers(&self.attack, Some(destination))?;
        let solution = solver::solve(model.scenario(destination, &attackers)).map_err(|irregularity| {
            let cause = match irregularity {
                Irregularity::Rankings => "the paths are ranked by hand".into(),
                Irregularity::Leak(realm) => format!(
                    "{} passes peers' or providers' routes over a mutual link, or one with no relationship",
                    model.names.of(realm)
                ),
            };
            anyhow!("{cause}, so there may be many stable states, or none; use route check and route simulate, or --policy shortest")
        })?;
        let is_printable = model.names.ensure_printable(|len| solution.total_weight(len));
        is_printable.with_context(|| self.input.file.display().to_string())?;
        print(&model, &solution, attackers.len(), format).context(NO_STDOUT)
    }
}

fn print(
    Model { network, policy, names, .. }: &Model,
    solution: &Solution,
    attackers: usize,
    format: Format,
) -> io::Result<()> {
    let routed = network.realms().filter(|&realm| solution.has_route(realm)).count();
    let misled = network.realms().filter(|&realm| solution.is_misled(realm)).count();
    let (policy, unreachable) = (policy.name(), network.size() - attackers - routed);
    let mut routes = network.realms().filter_map(|realm| solution.route(realm));
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match format {
        Format::Json => {
            serde_json::to_writer(&mut out, &Report { policy, unreachable, misled, routes: Routes(names, routes) })?
        }
        Format::Text => {
            routes.try_for_each(|route| writeln!(out, "{}", names.path(&route)))?;
            write!(out, "\nUnder the {policy} policy: {routed} with a route, {unreachable} without, {misled} misled")?;
        }
    }
    writeln!(out).and_then(|()| out.flush())
}
