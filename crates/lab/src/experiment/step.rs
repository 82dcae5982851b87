//! One `[[step]]` of an experiment, with the values of a combination put in.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json_path::JsonPath;
use toml::Spanned;
use waybill_config::lab::Topology;
use waybill_config::lab::conditions::{Condition, Conditions};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_settings::units;
use waybill_wire::suggest::suggest;

use super::measure::{Measure, MeasureTable, json_path};
use super::parameters::Combination;
use crate::TIMEOUT;
use crate::links::LinkChange;

const COMMAND_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_TIME: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[step]]")]
pub(super) struct StepTable {
    at: Option<Text>,
    node: Option<Spanned<toml::Value>>,
    nodes: Option<List>,
    run: Option<Text>,
    start: Option<Text>,
    wait_for: Option<Text>,
    json: Option<Text>,
    timeout: Option<Text>,
    #[serde(default)]
    pub measure: BTreeMap<Text, MeasureTable>,
    link: Option<List>,
    delay: Option<Text>,
    jitter: Option<Text>,
    loss: Option<Text>,
    rate: Option<Text>,
    down: Option<Spanned<bool>>,
}

pub(super) struct Step {
    pub place: Spanned<()>,
    /// From the end of the last step that has no time.
    pub at: Option<Duration>,
    pub action: Action,
}

pub(super) enum Action {
    Link([String; 2], LinkChange),
    Command(Command),
}

pub(super) struct Command {
    pub script: String,
    /// It runs in all of them at once. With none, it runs outside the nodes.
    pub nodes: Vec<String>,
    pub manner: Manner,
    pub timeout: Duration,
    pub measures: Vec<Measure>,
}

pub(super) enum Manner {
    Once,
    InBackground,
    /// Until it succeeds, and any JSONPath selects something in what it prints.
    Repeatedly(Option<JsonPath>),
}

fn time(text: &str) -> Result<Duration, Fault> {
    let fault =
        || Fault::new(format!("{text:?} is not a time"), "write one up to 24h with its unit, as in 1.5s or 200ms");
    units::duration(text).filter(|time| *time <= MAX_TIME).ok_or_else(fault)
}

fn place<T>(value: &Option<Spanned<T>>) -> Option<Spanned<()>> {
    value.as_ref().map(|value| Spanned::new(value.span(), ()))
}

impl Step {
    pub fn check(source: &Source, spanned: &Spanned<StepTable>, values: &Combination) -> Result<Self, FileError> {
        let table = spanned.get_ref();
        let StepTable { at, node, nodes, run, start, wait_for, json, timeout, link, down, .. } = table;
        let resolve = |text: &Text| source.check(text, |text| values.resolve(text).map(String::from));
        let time = |text| source.optional(text, |text: &String| time(values.resolve(text)?));
        let (conditions, measure) =
            ([&table.delay, &table.jitter, &table.loss, &table.rate], table.measure.keys().next());
        let (measure, of_links) = (place(&measure.cloned()), conditions.map(place).into_iter().chain([place(down)]));
        let of_commands = [place(node), place(nodes), place(timeout), measure.clone()];
        let misplaced = [
            (of_links.flatten().next().filter(|_| link.is_none()), "`link`"),
            (of_commands.into_iter().flatten().next().filter(|_| link.is_some()), "a command"),
            (measure.or(place(timeout)).filter(|_| start.is_some()), "`run` or `wait_for`"),
            (place(json).filter(|_| wait_for.is_none()), "`wait_for`"),
        ];
        if let Some((key, owner)) = misplaced.into_iter().find_map(|(key, owner)| Some((key?, owner))) {
            return Err(
                source.error(&key, Fault::new(format!("this key is for a step with {owner}"), "move it to one"))
            );
        }
        let one_name = |value: &toml::Value| {
            value
                .as_str()
                .map(String::from)
                .ok_or_else(|| Fault::new("`node` takes one name", "put it in quotes, or list several in `nodes`"))
        };
        let node = node
            .as_ref()
            .map(|it| Ok::<_, FileError>(Spanned::new(it.span(), source.check(it, one_name)?)))
            .transpose()?;
        let command = |script: &Text, manner, default_timeout| {
            let nodes = node.iter().chain(nodes.iter().flat_map(Spanned::get_ref)).map(resolve);
            let measures = table.measure.iter().map(|(name, table)| Measure::check(source, name, table));
            Ok::<_, FileError>(Action::Command(Command {
                script: script.get_ref().clone(),
                nodes: nodes.collect::<Result<_, _>>()?,
                manner,
                timeout: time(timeout)?.unwrap_or(default_timeout),
                measures: measures.collect::<Result<_, _>>()?,
            }))
        };
        let action = match (run, start, wait_for, link) {
            (Some(script), None, None, None) => command(script, Manner::Once, COMMAND_TIMEOUT)?,
            (None, Some(script), None, None) => command(script, Manner::InBackground, MAX_TIME)?,
            (None, None, Some(script), None) => {
                command(script, Manner::Repeatedly(source.optional(json, |text| json_path(text))?), TIMEOUT)?
            }
            (None, None, None, Some(link)) => {
                let ends = link.get_ref().iter().map(resolve).collect::<Result<Vec<_>, _>>()?.try_into();
                let fault = |_| source.error(link, Fault::new("a link has two ends", "write it as in [\"a\", \"b\"]"));
                let mut change = LinkChange { is_down: down.as_ref().map(|it| *it.get_ref()), ..Default::default() };
                for (condition, text) in Condition::ALL.into_iter().zip(conditions) {
                    source.optional(text, |text| Conditions::default().set(condition, values.resolve(text)?))?;
                    change.conditions.extend(text.as_ref().map(resolve).transpose()?.map(|text| (condition, text)));
                }
                Action::Link(ends.map_err(fault)?, change)
            }
            _ => {
                let fault = Fault::new("a step does one thing", "give it one of `run`, `start`, `wait_for` and `link`");
                return Err(source.error(spanned, fault));
            }
        };
        Ok(Self { place: Spanned::new(spanned.span(), ()), at: time(at)?, action })
    }

    /// Checks that the lab has the nodes and the link that the step names.
    pub fn check_names(&self, topology: &Topology) -> Result<(), Fault> {
        let guests = || topology.groups.iter().flat_map(|groups| &groups.guests).map(|guest| &guest.name);
        let node = |name: &String| {
            let known = topology.nodes.iter().chain(guests()).map(String::as_str);
            let found =
                [&topology.nodes, &topology.labels].iter().find_map(|names| names.iter().position(|it| it == name));
            found.ok_or_else(|| Fault::new(format!("there is no node {name:?}"), suggest(name, known)))
        };
        match &self.action {
            Action::Command(command) => command
                .nodes
                .iter()
                .filter(|name| guests().all(|it| it != *name))
                .try_for_each(|name| node(name).map(drop)),
            Action::Link([one, other], _) => {
                let (from, to) = (node(one)?, node(other)?);
                let fault = || Fault::new(format!("{one} and {other} have no link"), "name two neighbours");
                topology.neighbors(from).find(|it| *it == to).map(drop).ok_or_else(fault)
            }
        }
    }
}
