use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde::Serialize;
use serde_json::json;

use super::output::{Format, counted};
use super::{REFUSED, Usage, parsed};
use crate::base::time::UnixTime;
use crate::config::group_policy::{self, fields};
use crate::config::source::Fault;
use crate::config::values;
use crate::io::clock;
use crate::police::analysis::{self, Flaw};
use crate::police::policy::{Action, Field, Limit, OTHER_GROUP, Policy};

/// Check and try a group's policy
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
        #[arg(long, value_name = "FIELD=VALUE", value_delimiter = ',', value_parser = parsed(fact))]
        flow: Vec<Fact>,
        /// In UTC [default: now]
        #[arg(long, value_parser = parsed(time))]
        time: Option<UnixTime>,
    },
}

#[derive(Clone)]
pub enum Fact {
    Group(String),
    Number(Field, u128),
}

fn time(text: &str) -> Result<UnixTime, Fault> {
    let fault = || Fault::new("that is too far off", "give a time before the year 2554");
    Some(values::instant(text)?).filter(|time| time.0 < u64::MAX).ok_or_else(fault)
}

fn fact(text: &str) -> Result<Fact, Fault> {
    let (name, value) =
        text.split_once('=').map_or((text.trim(), None), |(name, value)| (name.trim(), Some(value.trim())));
    match (fields::named(name)?, value) {
        (Field::Time(_), _) => Err(Fault::new("the time is not the flow's", "give --time")),
        (field @ Field::LocallyInitiated, None) => Ok(Fact::Number(field, 1)),
        (_, None) => Err(Fault::new(format!("{name} has no value"), "write FIELD=VALUE, as in dst_port=80")),
        (Field::SourceGroup, Some(group)) => Ok(Fact::Group(group.into())),
        (field, Some(value)) => match fields::value(field, value)?.into_inner() {
            (first, last) if first == last => Ok(Fact::Number(field, first)),
            _ => Err(Fault::new("a flow has one address", "leave out the length")),
        },
    }
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        match self {
            Self::Check { file } => check(&file, format),
            Self::Eval { file, flow, time } => eval(&file, &flow, time.unwrap_or_else(clock::now), format).map(|()| 0),
        }
    }
}

fn eval(file: &Path, facts: &[Fact], time: UnixTime, format: Format) -> Result<()> {
    let (policy, mut flow) = (group_policy::load(file)?, BTreeMap::new());
    for fact in facts {
        let (field, number) = match fact {
            Fact::Group(name) => (Field::SourceGroup, policy.group_number(name)),
            Fact::Number(field, number) => (*field, *number),
        };
        if flow.insert(field, number).is_some() {
            bail!(Usage("--flow gives one field twice; keep only one".into()));
        }
    }
    flow.entry(Field::SourceGroup).or_insert(OTHER_GROUP);
    let read = |field| match field {
        Field::Time(part) => part.of(time),
        _ => flow.get(&fields::bare(field)).copied().unwrap_or(0),
    };
    let place = policy.first_match(&read);
    let entry = place.map(|place| &policy.entries[place]);
    let action = entry.map_or(Action::Block, |entry| entry.action);
    let mut result =
        json!({ "action": action.name(), "entry": place.map(|place| place + 1), "line": entry.map(|it| it.line) });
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

#[derive(Serialize)]
struct Finding {
    kind: &'static str,
    line: usize,
    other_line: Option<usize>,
    message: String,
}

fn finding(policy: &Policy, place: usize, flaw: &Flaw) -> Finding {
    let line = |place: &usize| policy.entries[*place].line;
    let (kind, other_line, message) = match flaw {
        Flaw::OverlappingLimits { earlier, flows } => {
            let tests: Vec<_> =
                flows.iter().map(|(field, range)| fields::describe(policy, *field, *range.start())).collect();
            let flow =
                if tests.is_empty() { "every flow".into() } else { format!("a flow with {}", tests.join(" and ")) };
            let message =
                format!("both this and line {} limit {flow}; make their conditions exclude each other", line(earlier));
            ("overlapping_limits", Some(line(earlier)), message)
        }
        Flaw::LocalAtGroupLevel => (
            "local_at_group_level",
            None,
            "locally_initiated is known only at one guest; limit at vm-level, or remove it".into(),
        ),
        Flaw::Contradiction => {
            ("never_matches", None, "no flow can meet this condition; check its `and` and `or`".into())
        }
        Flaw::Shadowed { earlier } => {
            let message = format!(
                "earlier entries, such as line {}, take every flow that this matches; move it up, or remove it",
                line(earlier)
            );
            ("never_matches", Some(line(earlier)), message)
        }
        Flaw::TooComplex => {
            ("too_complex", None, "the entries up to here are too tangled to check; use fewer, or simpler ones".into())
        }
    };
    Finding { kind, line: line(&place), other_line, message }
}

fn check(file: &Path, format: Format) -> Result<u8> {
    let policy = group_policy::load(file)?;
    let flaws = analysis::flaws(&policy);
    let [problems, warnings] = [true, false].map(|is_fatal| {
        let chosen = flaws.iter().filter(|(_, flaw)| flaw.is_fatal() == is_fatal);
        chosen.map(|(place, flaw)| finding(&policy, *place, flaw)).collect::<Vec<_>>()
    });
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
