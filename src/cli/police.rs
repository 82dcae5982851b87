use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde_json::{Value, json};
use waybill_admin::request::GroupRequest;
use waybill_config::values;
use waybill_groups::policy::{Action, Field, Limit, OTHER_GROUP};
use waybill_groups::policy_file::{self, fields, findings, group_name};
use waybill_linux::clock;
use waybill_settings::source::Fault;
use waybill_wire::text::printable;
use waybill_wire::time::UnixTime;

use super::output::{self, Format, counted};
use super::{Daemon, REFUSED, UsageError, parsed};

/// Check and try a group's policy, and give it to the running daemon
#[derive(clap::Subcommand)]
pub enum Command {
    /// Report the entries that conflict, and warn of those that can never match
    #[command(after_help = "Example:\n  waybill police check config/groups/rate-limit.policy")]
    Check {
        /// One `if CONDITION then ACTION` to a line
        file: PathBuf,
    },
    /// Say which entry decides a flow
    #[command(after_help = "Examples:
  waybill police eval config/groups/service.policy --flow source_group=B,dst_port=80
  waybill police eval config/groups/timed.policy --flow source_group=B --time 2027-01-01T23:00:00Z")]
    Eval {
        /// One `if CONDITION then ACTION` to a line
        file: PathBuf,
        /// Its fields, with commas. Those that are left out are 0, and it is then of no group
        #[arg(long, value_name = "FIELD=VALUE", value_delimiter = ',', value_parser = parsed(flow_field))]
        flow: Vec<FlowField>,
        /// In UTC [default: now]
        #[arg(long, value_parser = parsed(time))]
        time: Option<UnixTime>,
    },
    /// Check a policy and store it. It holds at once, for live flows too, on every host that shares the store
    #[command(after_help = "Example:\n  sudo waybill police set web config/groups/service.policy")]
    Set {
        #[arg(value_parser = parsed(group_name))]
        group: String,
        /// One `if CONDITION then ACTION` to a line
        file: PathBuf,
        #[command(flatten)]
        daemon: Daemon,
    },
    /// Remove a group's policy. Its guests then take nothing
    #[command(after_help = "Example:\n  sudo waybill police unset web")]
    Unset {
        group: String,
        #[command(flatten)]
        daemon: Daemon,
    },
    /// Print a group's stored policy, or list the groups that have one
    #[command(after_help = "Examples:\n  sudo waybill police show\n  sudo waybill police show web")]
    Show {
        group: Option<String>,
        #[command(flatten)]
        daemon: Daemon,
    },
}

#[derive(Clone)]
pub enum FlowField {
    Group(String),
    Number(Field, u128),
}

fn time(text: &str) -> Result<UnixTime, Fault> {
    let fault = || Fault::new("that is too far off", "give a time before the year 2554");
    Some(values::instant(text)?).filter(|time| time.0 < u64::MAX).ok_or_else(fault)
}

fn flow_field(text: &str) -> Result<FlowField, Fault> {
    let (name, value) =
        text.split_once('=').map_or((text.trim(), None), |(name, value)| (name.trim(), Some(value.trim())));
    match (fields::named(name)?, value) {
        (Field::Time(_), _) => Err(Fault::new("the time is not the flow's", "give --time")),
        (field @ Field::LocallyInitiated, None) => Ok(FlowField::Number(field, 1)),
        (_, None) => Err(Fault::new(format!("{name} has no value"), "write FIELD=VALUE, as in dst_port=80")),
        (Field::SourceGroup, Some(group)) => Ok(FlowField::Group(group.into())),
        (field, Some(value)) => match fields::value(field, value)?.into_inner() {
            (first, last) if first == last => Ok(FlowField::Number(field, first)),
            _ => Err(Fault::new("a flow has one address", "leave out the length")),
        },
    }
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        match self {
            Self::Check { file } => return check(&file, format),
            Self::Eval { file, flow, time } => eval(&file, &flow, time.unwrap_or_else(clock::now), format),
            Self::Set { group, file, daemon } => {
                let (text, warnings) = policy_file::load_to_store(&file)?;
                output::warn(&warnings);
                daemon.ask_groups::<Value>(GroupRequest::SetPolicy { group: group.clone(), text: Some(text) })?;
                let words = format!("{} is the policy of {}", file.display(), printable(&group));
                format.print(&json!({ "ok": true, "warnings": warnings }), |_| words)
            }
            Self::Unset { group, daemon } => {
                let outcome: Value = daemon.ask_groups(GroupRequest::SetPolicy { group: group.clone(), text: None })?;
                format.print(&outcome, |_| format!("{} has no policy, and takes nothing", printable(&group)))
            }
            Self::Show { group, daemon } => {
                format.print(&daemon.ask_groups(GroupRequest::Policies(group))?, describe_policies)
            }
        }?;
        Ok(0)
    }
}

fn describe_policies(answer: &Value) -> String {
    let lines: Vec<_> = match (answer["policy"].as_str(), answer["groups"].as_array()) {
        (Some(text), _) => text.lines().map(|line| printable(&line.replace('\t', " "))).collect(),
        (_, Some(groups)) if !groups.is_empty() => groups.iter().filter_map(Value::as_str).map(printable).collect(),
        _ => vec!["no group has a policy; `waybill police set` stores one".into()],
    };
    lines.join("\n")
}

fn eval(file: &Path, flow_fields: &[FlowField], time: UnixTime, format: Format) -> Result<()> {
    let (policy, mut flow) = (policy_file::load(file)?, BTreeMap::new());
    for flow_field in flow_fields {
        let (field, number) = match flow_field {
            FlowField::Group(name) => (Field::SourceGroup, policy.group_number(name)),
            FlowField::Number(field, number) => (*field, *number),
        };
        if flow.insert(field, number).is_some() {
            bail!(UsageError("--flow gives one field twice; keep only one".into()));
        }
    }
    flow.entry(Field::SourceGroup).or_insert(OTHER_GROUP);
    let read = |field| match field {
        Field::Time(part) => part.of(time),
        _ => flow.get(&fields::bare(field)).copied().unwrap_or(0),
    };
    let index = policy.first_match(&read);
    let entry = index.map(|index| &policy.entries[index]);
    let action = entry.map_or(Action::Block, |entry| entry.action);
    let mut result =
        json!({ "action": action.name(), "entry": index.map(|index| index + 1), "line": entry.map(|it| it.line) });
    let mut words = action.name().to_owned();
    if let Action::Limit(limit, level) = action {
        let (key, number, amount) = match limit {
            Limit::Absolute(rate) => ("rate", rate.0, format!("absolute {rate}")),
            Limit::Relative(weight) => ("weight", weight.into(), format!("relative {weight}")),
        };
        (result[key], result["level"]) = (number.into(), level.name().into());
        words = format!("{words} {amount} {}", level.name());
    }
    format.print(&result, |_| {
        entry.map_or("block, since no entry matches".into(), |it| format!("{words}, by line {}", it.line))
    })
}

fn check(file: &Path, format: Format) -> Result<u8> {
    let policy = policy_file::load(file)?;
    let [problems, warnings] = findings::of(&policy);
    let (is_ok, entries, file) = (problems.is_empty(), policy.entries.len(), file.display());
    format.print(&json!({ "ok": is_ok, "entries": entries, "problems": problems, "warnings": warnings }), |_| {
        let all = warnings.iter().map(|it| ("warning: ", it)).chain(problems.iter().map(|it| ("", it)));
        let lines: String = all.map(|(mark, it)| format!("{file}:{}: {mark}{}\n", it.line, it.message)).collect();
        let verdict = match entries {
            0 => "has no entry, so it blocks every flow".into(),
            _ => format!("has {}", counted(problems.len() as u64, "conflict")),
        };
        format!("{lines}{file} {verdict}")
    })?;
    Ok(if is_ok { 0 } else { REFUSED })
}
