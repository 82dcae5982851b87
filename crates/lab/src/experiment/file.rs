//! An experiment's file.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;
use waybill_config::lab::Topology;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Number, Source, Text};
use waybill_wire::suggest::suggest;

use super::parameters::{Combination, LAB_OPTIONS, Parameters, check_name};
use super::step::{Step, StepTable};

/// Over all combinations.
pub const MAX_RUNS: usize = 10_000;
const MAX_STEPS: usize = 256;
const MAX_PLOTS: usize = 32;
const KEYS: [&str; 7] = ["version", "title", "runs", "parameters", "step", "plot", "nodes"];

/// Its other keys are a lab file's.
#[derive(Deserialize)]
struct ExperimentFile {
    title: Option<String>,
    runs: Option<Number>,
    #[serde(default)]
    parameters: BTreeMap<Text, Spanned<toml::Value>>,
    step: Vec<Spanned<StepTable>>,
    #[serde(default)]
    plot: Vec<Spanned<PlotTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[plot]]")]
struct PlotTable {
    x: Option<Text>,
    y: List,
    label: Option<String>,
}

pub struct Plot {
    /// A parameter, a measure or `sample`. With none, the plot has a bar for each measure and combination.
    pub x: Option<String>,
    /// At least one measure.
    pub y: Vec<String>,
    pub label: String,
}

pub struct Experiment {
    pub source: Source,
    pub title: String,
    /// Of each combination.
    pub runs: usize,
    pub parameters: Parameters,
    /// In the file's order.
    pub measures: Vec<String>,
    /// If the file has none, each measure gets one.
    pub plots: Vec<Plot>,
    steps: Vec<Spanned<StepTable>>,
}

impl Experiment {
    /// `settings` and `runs` replace the file's.
    pub fn load(path: &Path, settings: &[(String, String)], runs: Option<usize>) -> Result<Self> {
        let source = Source::read(path)?;
        let keys: BTreeMap<Text, IgnoredAny> = source.parse()?;
        let has_lab = keys.contains_key("nodes");
        if let Some(key) = keys.keys().find(|key| !has_lab && !KEYS.contains(&key.get_ref().as_str())) {
            let name = key.get_ref();
            let mend =
                if LAB_OPTIONS.contains(&&**name) { "move it to [parameters]".into() } else { suggest(name, KEYS) };
            return Err(source.error(key, Fault::new(format!("{name:?} is not a known key"), mend)).into());
        }
        let file: ExperimentFile = source.parse()?;
        source.limit("steps", &file.step, MAX_STEPS)?;
        source.limit("plots", &file.plot, MAX_PLOTS)?;
        let mut parameters = Parameters::check(&source, &file.parameters)?;
        settings.iter().try_for_each(|(name, value)| parameters.set(name, value)).context("--set")?;
        let runs = runs.or(source.number("runs", file.runs.as_ref(), 1..=MAX_RUNS)?).unwrap_or(1);
        if !has_lab && parameters.get("topology").is_none() {
            let mend = "add topology = \"line:3\" to [parameters], or a lab file's `nodes` and links";
            return Err(FileError::new(path, "it has no topology", mend).into());
        } else if parameters.count().saturating_mul(runs) > MAX_RUNS {
            return Err(
                FileError::new(path, format!("it has more than {MAX_RUNS} runs in all"), "sweep fewer values").into()
            );
        }
        let measures = measures(&source, &file.step, &parameters)?;
        let plots = file.plot.iter().map(|table| plot(&source, table.get_ref(), &parameters, &measures));
        let plots = plots.collect::<Result<_, _>>()?;
        let title = file.title.unwrap_or_else(|| path.file_stem().unwrap_or_default().to_string_lossy().into());
        Ok(Self { source, title, runs, parameters, measures, plots, steps: file.step })
    }

    pub fn step_count(&self) -> usize {
        self.steps.len()
    }

    pub(super) fn steps(&self, values: &Combination) -> Result<Vec<Step>, FileError> {
        self.steps.iter().map(|table| Step::check(&self.source, table, values)).collect()
    }

    /// Finds what is wrong with a combination's steps, before any lab is built.
    pub fn check_steps(&self, values: &Combination, topology: &Topology) -> Result<(), FileError> {
        let check = |step: &Step| self.source.check(&step.place, |()| step.check_names(topology));
        self.steps(values)?.iter().try_for_each(check)
    }
}

fn measures(source: &Source, steps: &[Spanned<StepTable>], parameters: &Parameters) -> Result<Vec<String>, FileError> {
    let (mut names, mut measures): (Vec<_>, Vec<String>) =
        (steps.iter().flat_map(|step| step.get_ref().measure.keys()).collect(), Vec::new());
    names.sort_by_key(|name| name.span().start);
    for name in names {
        measures.push(source.check(name, |name| {
            if measures.contains(name) || parameters.get(name).is_some() || LAB_OPTIONS.contains(&&**name) {
                return Err(Fault::new(format!("a parameter or another measure is named {name:?}"), "rename this one"));
            }
            check_name(name).map(|()| name.clone())
        })?);
    }
    let mend = "give a step a line such as measure.rtt = { pattern = 'time=([0-9.]+)' }";
    if measures.is_empty() { Err(FileError::new(source.path(), "it measures nothing", mend)) } else { Ok(measures) }
}

fn plot(source: &Source, table: &PlotTable, parameters: &Parameters, measures: &[String]) -> Result<Plot, FileError> {
    let among = |name: &str, known: &[&str]| match known.contains(&name) {
        true => Ok(name.to_owned()),
        false => Err(Fault::new(format!("this axis cannot show {name:?}"), suggest(name, known.iter().copied()))),
    };
    let measures: Vec<_> = measures.iter().map(String::as_str).collect();
    let columns: Vec<_> =
        parameters.0.iter().map(|it| &*it.name).chain(measures.iter().copied()).chain(["sample"]).collect();
    let y = source.check_all(table.y.get_ref(), |name| among(name, &measures))?;
    if y.is_empty() {
        return Err(source.error(&table.y, Fault::new("this plot shows nothing", "list one measure or more")));
    }
    let label = table.label.clone().unwrap_or_else(|| if y.len() == 1 { y[0].clone() } else { String::new() });
    Ok(Plot { x: source.optional(&table.x, |name| among(name, &columns))?, y, label })
}
