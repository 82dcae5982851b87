use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde_json::{Value as Json, json};
use waybill_stability::dispute::{self, Dispute, Pivot};
use waybill_stability::hierarchy::Hierarchy;
use waybill_stability::network::Realm;

use super::model::{Input, Model};
use super::names::Names;
use crate::cli::output::{Format, counted};
use crate::cli::{REFUSED, within};

/// Look for provider cycles and dispute wheels, also those that one lying realm would set off
///
/// The exit status is 1 if it finds one, or cannot decide within its limit.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  waybill route check as-rel.txt\n  waybill route check config/stability/one-liar.toml"
)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The destination [default: that of a file of ranked paths, or else every realm]
    #[arg(long, value_name = "AS")]
    to: Option<String>,
    /// How many hops, links and realms the search for a wheel may look at
    #[arg(long, value_name = "STEPS", default_value = "4000000", value_parser = within(1..=100_000_000))]
    limit: usize,
}

/// A problem, as JSON and as text.
struct Problem(Json, String);

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let model = self.input.load()?;
        let Model { network, policy, names, edges, self_loops, .. } = &model;
        let destinations =
            model.destination(self.to.as_deref())?.map_or_else(|| network.realms().collect(), |it| vec![it]);
        let hierarchy = Hierarchy::of(network);
        let search = dispute::find(network, policy, &destinations, self.limit);
        if let Ok(Some(Dispute { pivots, lies, .. })) = &search {
            let paths = pivots.iter().flat_map(|pivot| [&pivot.prefers, &pivot.over]).chain(lies.values());
            let is_printable = names.ensure_printable(|len| paths.flatten().map(|&hop| len(hop)).sum());
            is_printable.with_context(|| self.input.file.display().to_string())?;
        }
        let cycles = hierarchy.cycles.iter().map(|cycle| provider_cycle(cycle, names));
        let problems: Vec<_> = cycles.chain(search.iter().flatten().map(|found| dispute_wheel(found, names))).collect();
        let is_ok = problems.is_empty() && search.is_ok();
        let (islands, parallel_links) = (network.islands(), edges - self_loops - network.pairs());
        let report = json!({
            "ok": is_ok,
            "decided": search.is_ok(),
            "policy": policy.name(),
            "nodes": network.size(),
            "links": edges,
            "parallel_links": parallel_links,
            "islands": islands,
            "depth": hierarchy.depth(),
            "problems": problems.iter().map(|Problem(json, _)| json).collect::<Vec<_>>(),
        });
        format.print(&report, |_| {
            let counts = [(network.size(), "realm"), (*edges, "link"), (islands, "island")];
            let [realms, links, islands] = counts.map(|(count, noun)| counted(count as u64, noun));
            let mut text = format!("{realms}, {links} ({parallel_links} parallel), {islands}, {} policy\n", policy.name());
            text.extend(problems.iter().map(|Problem(_, text)| format!("\n{text}")));
            if search.is_err() {
                text += &format!("\nIt could not decide in {} steps whether there is a dispute wheel; raise --limit, or name one destination with --to", self.limit);
            } else if is_ok {
                text += "No provider cycle and no dispute wheel";
            }
            text
        })?;
        Ok(if is_ok { 0 } else { REFUSED })
    }
}

fn provider_cycle(cycle: &[Realm], names: &Names) -> Problem {
    let round = names.join(&[cycle, &cycle[..1]].concat(), ", ");
    let json = json!({ "kind": "provider_cycle", "realms": names.all(cycle) });
    Problem(json, format!("Provider cycle, in which each is a provider of the next: {round}\n"))
}

fn dispute_wheel(Dispute { destination, pivots, lies }: &Dispute, names: &Names) -> Problem {
    let liar = lies.values().next().map(|lie| lie[0]);
    let mut text = format!("Dispute wheel on the way to {}", names.of(*destination));
    text += &liar.map_or(":\n".into(), |liar| format!(", if {} lies:\n", names.of(liar)));
    for claim in BTreeSet::from_iter(lies.values()) {
        let recipients: Vec<_> =
            lies.iter().filter(|(_, lie)| *lie == claim).map(|(&recipient, _)| recipient).collect();
        text +=
            &format!("  {} announces {} to {}\n", names.of(claim[0]), names.path(claim), names.join(&recipients, ", "));
    }
    for Pivot { prefers, over } in pivots {
        text += &format!("  {} prefers {} to {}\n", names.of(over[0]), names.path(prefers), names.path(over));
    }
    text += "Each has the path that it prefers only while the next makes do with its lesser one.\n";
    let lie = |(&recipient, path): (&Realm, &Vec<Realm>)| json!({ "to": names.of(recipient), "path": names.all(path) });
    let pivot = |Pivot { prefers, over }: &Pivot| json!({ "realm": names.of(over[0]), "prefers": names.all(prefers), "over": names.all(over) });
    let json = json!({
        "kind": "dispute_wheel",
        "destination": names.of(*destination),
        "liar": liar.map(|liar| names.of(liar)),
        "lies": lies.iter().map(lie).collect::<Vec<_>>(),
        "pivots": pivots.iter().map(pivot).collect::<Vec<_>>(),
    });
    Problem(json, text)
}
