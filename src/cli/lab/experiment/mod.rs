//! `waybill lab experiment`, which runs `waybill lab steps` in a new lab for each run.

mod report;

use std::io::{BufRead, BufReader, Read, Seek};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Parser;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use waybill_lab::experiment::file::{Experiment, MAX_RUNS};
use waybill_lab::experiment::parameters::{Combination, LAB_OPTIONS};
use waybill_lab::experiment::results::{RunResult, Samples};
use waybill_lab::experiment::runner;
use waybill_lab::node::own_program;
use waybill_linux::namespace::end_with_parent;
use waybill_settings::source::Fault;
use waybill_wire::text::printable;

use self::report::Report;
use super::options::LabOptions;
use crate::cli::output::{self, Format};
use crate::cli::within;

const DEFAULT_SEED: u64 = 1;

#[derive(clap::Args)]
pub struct StepsArgs {
    /// The experiment, in TOML
    file: PathBuf,
    /// Give a parameter another value. Repeat it to sweep several
    #[arg(long, value_name = "NAME=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
}

/// Run an experiment in a new lab for each combination of its parameters, and write CSV and plots
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill lab experiment config/experiments/loss.toml --set seconds=1")]
pub struct Args {
    #[command(flatten)]
    steps: StepsArgs,
    /// How often to run each combination [default: as the file says, or else once]
    #[arg(long, value_name = "N", value_parser = within(1..=MAX_RUNS))]
    runs: Option<usize>,
    /// Where to write results.csv and the plots [default: a new directory, named after the file]
    #[arg(short, long, value_name = "DIRECTORY")]
    output: Option<PathBuf>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.trim().into(), value.into())).ok_or("write NAME=VALUE")
}

impl StepsArgs {
    /// Prints an empty line as each step ends, and then the samples.
    pub fn run(self) -> Result<()> {
        let experiment = Experiment::load(&self.file, &self.set, Some(1))?;
        let samples = runner::run(&experiment, &experiment.parameters.combinations()[0], || drop(output::line(" ")))?;
        output::line(&serde_json::to_string(&samples)?)
    }
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let experiment = Experiment::load(&self.steps.file, &self.steps.set, self.runs)?;
        let combinations = experiment.parameters.combinations();
        let has_list = self.steps.set.iter().any(|(_, value)| value.contains(','));
        let hint = if has_list { "; --set takes one value, so repeat it for each" } else { "" };
        check(&experiment, &combinations).map_err(|error| anyhow!("{error:#}{hint}"))?;
        let (mut report, total) = (Report::create(&experiment, self.output)?, experiment.runs * combinations.len());
        let style = ProgressStyle::with_template("{bar:24} {percent:>3}%  {elapsed}  {wide_msg}")?;
        let bar = ProgressBar::new((total * (1 + experiment.step_count())) as u64).with_style(style);
        let bar = bar.with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_secs(1));
        // The combinations take turns, so that a change in the machine's load falls on all alike.
        let runs = (1..=experiment.runs).flat_map(|run| combinations.iter().map(move |values| (run, values)));
        for (index, (run, values)) in runs.enumerate() {
            let swept = printable(&values.describe(experiment.parameters.swept()));
            let name = format!("run {} of {total}{}{swept}", index + 1, if swept.is_empty() { "" } else { ", " });
            if bar.is_hidden() {
                format.progress(&name)?;
            }
            bar.set_message(name.clone());
            bar.inc(1);
            let seed = values.get("seed").map_or(Ok(DEFAULT_SEED), str::parse)?.wrapping_add(run as u64 - 1);
            let samples =
                run_once(&experiment, values, seed, &bar).map_err(|error| report.abandon(error.context(name)))?;
            report.add(RunResult { values: values.clone(), run, seed, samples })?;
        }
        drop(bar);
        report.finish(format)
    }
}

/// The argument of `waybill lab run` for one of [`LAB_OPTIONS`].
fn argument(experiment: &Experiment, name: &str, value: &str) -> Option<String> {
    let is_in_file = experiment.parameters.get(name).is_some_and(|it| it.place.is_some());
    match (name, value) {
        ("topology", _) if is_in_file && !value.starts_with("line:") && !value.starts_with("ring:") => {
            Some(experiment.source.resolve(value).display().to_string())
        }
        ("topology", _) => Some(value.into()),
        (_, "false") => None,
        (_, "true") => Some(format!("--{}", name.replace('_', "-"))),
        _ => Some(format!("--{}={value}", name.replace('_', "-"))),
    }
}

/// All but the seed, which differs from run to run.
fn lab_arguments(experiment: &Experiment, values: &Combination) -> Vec<String> {
    let options = values.0.iter().filter(|(name, _)| LAB_OPTIONS.contains(&&**name) && name != "seed");
    let own_lab = values.get("topology").is_none().then(|| experiment.source.path().display().to_string());
    options.filter_map(|(name, value)| argument(experiment, name, value)).chain(own_lab).collect()
}

/// Finds every mistake that can be found before the first run.
fn check(experiment: &Experiment, combinations: &[Combination]) -> Result<()> {
    #[derive(Parser)]
    #[command(no_binary_name = true)]
    struct Lab {
        #[command(flatten)]
        options: LabOptions,
    }
    for parameter in LAB_OPTIONS[1..].iter().filter_map(|name| experiment.parameters.get(name)) {
        for value in &parameter.values {
            let arguments = argument(experiment, &parameter.name, value);
            let is_dropped = arguments.is_none() && !["no_seal", "geo_delays"].contains(&&*parameter.name);
            if is_dropped || Lab::try_parse_from(arguments.into_iter().chain(["line:2".into()])).is_err() {
                let problem = format!("{} cannot be {value:?}", parameter.name);
                let fault = Fault::new(problem, "`waybill lab run --help` says what it takes");
                return Err(match &parameter.place {
                    Some(place) => experiment.source.error(place, fault).into(),
                    None => anyhow!("--set: {fault}"),
                });
            }
        }
    }
    let mut labs = std::collections::HashMap::new();
    for values in combinations {
        let arguments = lab_arguments(experiment, values);
        if !labs.contains_key(&arguments) {
            let options = Lab::try_parse_from(&arguments).ok().context("a topology cannot start with -")?.options;
            let (topology, warning) = options.topology()?;
            output::warn(warning);
            labs.insert(arguments.clone(), topology);
        }
        experiment.check_steps(values, &labs[&arguments])?;
    }
    Ok(())
}

fn run_once(experiment: &Experiment, values: &Combination, seed: u64, bar: &ProgressBar) -> Result<Samples> {
    let (mut lab, mut complaints) = (Command::new(own_program()), tempfile::tempfile()?);
    lab.args(["lab", "run", &format!("--seed={seed}")]).args(lab_arguments(experiment, values));
    lab.arg("--").arg(own_program()).args(["lab", "steps"]).arg(experiment.source.path());
    lab.args(values.0.iter().filter(|(name, _)| name != "seed").map(|(name, value)| format!("--set={name}={value}")));
    lab.arg(format!("--set=seed={seed}")).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(complaints.try_clone()?);
    end_with_parent(&mut lab);
    let (mut lab, mut last) = (lab.spawn().context("cannot start a lab")?, String::new());
    for line in lab.stdout.take().map(BufReader::new).into_iter().flat_map(BufRead::lines) {
        last = line?;
        bar.inc(last.trim().is_empty().into());
    }
    let status = lab.wait()?;
    if !status.success() {
        let mut text = String::new();
        complaints.rewind().and_then(|()| complaints.read_to_string(&mut text))?;
        bail!(
            text.lines()
                .last()
                .map_or(format!("the lab ended ({status})"), |it| it.trim_start_matches("waybill: ").into())
        );
    }
    Ok(serde_json::from_str(&last)?)
}
