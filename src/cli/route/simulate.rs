use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use waybill_stability::network::Realm;
use waybill_stability::scenario::Attackers;
use waybill_stability::simulator::{self, Activation, MAX_HOPS_HELD, TooManyHops};
use waybill_stability::{bound, solver};

use super::model::{Attack, Input, Model};
use super::names::{Name, Routes};
use crate::cli::output::{Format, counted};
use crate::cli::{REFUSED, within};

/// The limit on destinations × (realms + links). That much work takes minutes.
const MAX_WORK: usize = 100_000_000;
/// The limit on destinations × the hops in all routes to one. On a chain that is the cube of its length.
const MAX_TOTAL_HOPS: usize = 1_000_000_000;
/// Where routing may oscillate, every round can change every route, so rounds alone would allow quadratic work.
const MAX_CHANGES: u64 = 1000;
/// Each realm takes about 1.5 kB, and each link 200 bytes.
const MAX_REALMS: usize = 120_000;
const MAX_LINKS: usize = 600_000;

/// Run the daemon's path-vector code under a seeded schedule of delays and losses
///
/// The exit status is 1 if routing does not settle, or settles elsewhere than `route solve` says.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  waybill route simulate Kdl.gml --loss 10 --scramble
  waybill route simulate config/stability/one-liar.toml --attacker 0=0,d
  waybill route simulate as-rel.txt --to 64509 --attacker 64511=64511")]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The destination [default: that of a file of ranked paths, or else every realm]
    #[arg(long, value_name = "AS")]
    to: Option<String>,
    #[command(flatten)]
    attack: Attack,
    /// The same seed gives the same schedule
    #[arg(long, default_value = "1")]
    seed: u64,
    /// The longest that a message takes, so that they overtake each other. With 1, all realms move in lockstep
    #[arg(long, value_name = "TICKS", default_value = "10", value_parser = within(1..=1000))]
    delay: usize,
    /// The share of messages that are lost, and sent again later
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = within(0..=90))]
    loss: usize,
    /// Start each realm with made-up routes
    #[arg(long)]
    scramble: bool,
    /// Give up after so many [default: four for each realm, and at least 1000, or once a route that may oscillate has changed 1000 times]
    #[arg(long, value_parser = within(1..=100_000_000))]
    rounds: Option<usize>,
}

/// Totals over all destinations, up to the first that does not converge.
#[derive(Default, Serialize)]
struct Report<'a> {
    ok: bool,
    policy: &'static str,
    settled: bool,
    destinations: usize,
    rounds: usize,
    #[serde(skip)]
    rounds_run: usize,
    bound: Option<usize>,
    messages: u64,
    lost: u64,
    routes_held: usize,
    most_routes_held: usize,
    matches_solver: Option<bool>,
    unsettled_destination: Option<&'a Name>,
    restless: Vec<&'a Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    misled: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    routes: Option<Routes<'a, std::vec::IntoIter<Vec<Realm>>>>,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let mut model = self.input.load()?;
        let destination = model.destination(self.to.as_deref())?;
        let attackers = model.attackers(&self.attack, destination)?;
        let (realms, links) = (model.network.size(), model.network.pairs());
        ensure!(
            realms <= MAX_REALMS && links <= MAX_LINKS,
            "{}: {realms} realms and {links} links are over the limit of {MAX_REALMS} and {MAX_LINKS} for a simulation; \
             use route solve",
            self.input.file.display()
        );
        ensure!(
            destination.is_some() || realms * (realms + links) <= MAX_WORK,
            "{realms} realms and {links} links are too many to simulate every destination; choose one with --to"
        );
        let counts_changes = self.rounds.is_none() && model.policy.irregularity(&model.network).is_some();
        let schedule = Activation {
            seed: self.seed,
            delay: self.delay,
            loss_percent: self.loss,
            is_scrambled: self.scramble,
            max_rounds: self.rounds.unwrap_or((4 * realms).max(1000)),
            max_changes: if counts_changes { MAX_CHANGES } else { u64::MAX },
        };
        let report = Report::gather(&model, destination, &attackers, schedule)
            .with_context(|| self.input.file.display().to_string())?;
        format.print(&report, Report::describe)?;
        Ok(if report.ok { 0 } else { REFUSED })
    }
}

impl<'a> Report<'a> {
    fn gather(model: &'a Model, only: Option<Realm>, attackers: &Attackers, schedule: Activation) -> Result<Self> {
        let Model { network, policy, names, .. } = model;
        let mut report =
            Self { policy: policy.name(), bound: bound::rounds(network, policy, attackers), ..Self::default() };
        let mut held = vec![0; network.size()];
        for destination in network.realms().filter(|&realm| only.is_none_or(|only| only == realm)) {
            let scenario = model.scenario(destination, attackers);
            let outcome = simulator::simulate(scenario, schedule).map_err(|TooManyHops| {
                anyhow!("the routes to {} have over {MAX_HOPS_HELD} hops in all, which is too many to simulate; use route solve", names.of(destination))
            })?;
            ensure!(
                only.is_some() || outcome.hops_held * network.size() <= MAX_TOTAL_HOPS,
                "the routes are too long to simulate every destination, at over {MAX_TOTAL_HOPS} hops in all; choose one with --to"
            );
            report.destinations += 1;
            report.rounds_run = outcome.rounds_run;
            report.rounds = report.rounds.max(outcome.rounds);
            report.messages += outcome.messages;
            report.lost += outcome.lost;
            network.realms().for_each(|realm| held[realm.index()] += outcome.routes_held(realm));
            report.settled = outcome.is_settled;
            if !outcome.is_settled {
                (report.unsettled_destination, report.matches_solver) = (Some(names.of(destination)), None);
                report.restless = names.all(&outcome.oscillating);
                break;
            }
            report.matches_solver = solver::solve(scenario).ok().map(|solution| {
                report.matches_solver != Some(false)
                    && network.realms().all(|it| solution.route(it) == outcome.route(it))
            });
            if only.is_some() {
                let routes = Vec::from_iter(network.realms().filter_map(|realm| outcome.route(realm)));
                names.ensure_printable(|len| routes.iter().flatten().map(|&hop| len(hop)).sum())?;
                let is_misled = |route: &&Vec<Realm>| route.iter().any(|hop| attackers.contains_key(hop));
                report.misled = Some(routes.iter().filter(is_misled).count());
                report.routes = Some(Routes(names, routes.into_iter()));
            }
        }
        (report.routes_held, report.most_routes_held) = (held.iter().sum(), held.into_iter().max().unwrap_or(0));
        report.ok = report.settled && report.matches_solver != Some(false);
        Ok(report)
    }

    fn describe(&self) -> String {
        const SHOWN: usize = 20;
        let mut text = String::new();
        if let Some(Routes(names, routes)) = &self.routes {
            text.extend(routes.as_slice().iter().map(|route| names.path(route) + "\n").chain(["\n".into()]));
        }
        if let Some(destination) = self.unsettled_destination {
            let restless: Vec<_> = self.restless.iter().take(SHOWN).map(ToString::to_string).collect();
            text +=
                &format!("Routes to {destination} did not settle in {}\n", counted(self.rounds_run as u64, "round"));
            if !restless.is_empty() {
                let more = if self.restless.len() > SHOWN { " and so on" } else { "" };
                text += &format!("Still changing: {}{more}. `waybill route check` may say why\n", restless.join(", "));
            }
        } else {
            let [destinations, rounds] = [(self.destinations, "destination"), (self.rounds, "round")]
                .map(|(count, noun)| counted(count as u64, noun));
            let bound = self.bound.map_or("no bound applies".into(), |bound| format!("the bound is {bound}"));
            text +=
                &format!("Routes to {destinations} settled in {rounds} under the {} policy; {bound}\n", self.policy);
        }
        text.extend(self.misled.filter(|count| *count > 0).map(|count| counted(count as u64, "realm") + " misled\n"));
        text += &format!("{}, of which {} lost\n", counted(self.messages, "message"), self.lost);
        text += &format!(
            "{} held, at most {} by one realm\n",
            counted(self.routes_held as u64, "route"),
            self.most_routes_held
        );
        text + match self.matches_solver {
            Some(true) => "Every route is the solver's",
            Some(false) => "Some routes differ from the solver's",
            None => "",
        }
    }
}
