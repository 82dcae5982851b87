//! What the analysis found, in words and as JSON.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value as Json;

use super::witness::{Step, Witness};
use super::{Analysis, Harm, MAX_STEPS, Problem};
use crate::program::{Action, Program, SourceLine};
use crate::tree::{Field, Tree};
use crate::value::{Symbol, Value};

type Attributes = BTreeMap<String, Json>;

#[derive(Serialize)]
pub struct Finding {
    pub kind: &'static str,
    /// The line in the source, if the rule was read from one.
    pub line: Option<usize>,
    pub message: String,
    pub mend: String,
    pub witness: Option<WitnessReport>,
}

#[derive(Serialize)]
pub struct WitnessReport {
    packet: Attributes,
    steps: Vec<StepReport>,
    /// Whether the packet is then as it was at the start.
    repeats: bool,
}

#[derive(Serialize)]
struct StepReport {
    router: Attributes,
    action: &'static str,
    target: Option<String>,
    sets: Attributes,
    line: Option<usize>,
}

impl Harm {
    /// Its `kind` in JSON. Scripts rely on these.
    pub const fn name(self) -> &'static str {
        match self {
            Self::ForwardingLoop => "forwarding_loop",
            Self::InvocationLoop => "invocation_loop",
            Self::PolicyEscape => "policy_escape",
            Self::Incompatible => "incompatible",
            Self::TooComplex => "too_complex",
        }
    }
}

pub struct Reporter<'a> {
    tree: &'a Tree,
    listing: Vec<SourceLine>,
    /// The line of each statement.
    lines: &'a [usize],
}

impl<'a> Reporter<'a> {
    pub fn new(tree: &'a Tree, lines: &'a [usize]) -> Self {
        Self { tree, listing: Program::with_listing(tree).1, lines }
    }

    pub fn problem(&self, Problem { harm, actions, witness }: &Problem) -> Finding {
        let named = |is_wanted: fn(&Action) -> bool| {
            let mut names: Vec<_> =
                actions.iter().filter(|it| is_wanted(it)).filter_map(|it| self.target(*it)).collect();
            names.dedup();
            names
        };
        let (targets, functions) = (named(|it| it.target().is_some()), named(|it| it.target().is_none()));
        let [first, last] = [targets.first(), targets.last()].map(|target| target.map_or("", String::as_str));
        let can = if witness.is_some() { "can" } else { "may" };
        let (message, mend) = match harm {
            Harm::ForwardingLoop => (
                format!("a packet {can} go round between {} for ever", targets.join(" and ")),
                "have each waypoint set packet.state to a value that leads only onward".into(),
            ),
            Harm::InvocationLoop => (
                format!("one router {can} invoke {} on a packet for ever", functions.join(" and ")),
                "set an attribute before the invoke, and test it, since the rule then runs again from the top".into(),
            ),
            Harm::PolicyEscape => (
                format!(
                    "a packet on its way to {first} {can} be turned to {last} before it gets there, against the routing policy of the network that it is in"
                ),
                format!("change its destination only where router.address == {first}"),
            ),
            Harm::Incompatible => (
                format!("no packet arrives once the source rule has ended at {first}, which becomes its source"),
                format!("have the destination rule accept packets from {first}, or send without the source rule"),
            ),
            Harm::TooComplex => (
                format!("the rule cannot be shown safe within the limit of {MAX_STEPS} steps"),
                "give it fewer conditions that depend on each other".into(),
            ),
        };
        let repeats = matches!(harm, Harm::ForwardingLoop | Harm::InvocationLoop);
        let witness = witness.as_ref().map(|witness| self.witness(witness, repeats));
        let line = witness.as_ref().and_then(|witness| witness.steps.last()?.line);
        Finding { kind: harm.name(), line, message, mend, witness }
    }

    /// One for each run of statements that no packet reaches.
    pub fn unreachable(&self, analysis: &Analysis) -> Vec<Finding> {
        let places =
            |statement| (0..self.listing.len()).filter(move |at| self.listing[*at].statement == Some(statement));
        let is_dead = |statement: usize| places(statement).all(|at| analysis.unreached.contains(&at));
        let is_first = |statement: usize| is_dead(statement) && (statement == 0 || !is_dead(statement - 1));
        let finding = |(number, statement)| Finding {
            kind: "unreachable",
            line: self.lines.get(number).copied(),
            message: format!("no packet reaches `{}`", crate::language::printer::statement(self.tree, statement)),
            mend: "remove it, or mend the conditions before it".into(),
            witness: None,
        };
        self.tree.statements().enumerate().filter(|(number, _)| is_first(*number)).map(finding).collect()
    }

    fn target(&self, action: Action) -> Option<String> {
        match action {
            Action::Drop => None,
            Action::SendTo(address) => Some(address.to_string()),
            Action::Invoke(name) => self.tree.functions().find(|it| Symbol::of(it) == name).map(String::from),
        }
    }

    fn witness(&self, Witness { packet, steps }: &Witness, repeats: bool) -> WitnessReport {
        let fields = |values: &[(Field, Value)]| {
            values.iter().map(|(field, value)| (self.tree.name_of(*field).into(), value.to_json())).collect()
        };
        let step = |Step { router, action, instruction, changes }: &Step| {
            let named = |(symbol, value): &(Symbol, Value)| {
                Some((self.tree.router_attributes().find(|it| Symbol::of(it) == *symbol)?.to_owned(), value.to_json()))
            };
            let address = ("address".to_owned(), router.address.to_json());
            StepReport {
                router: router.attributes.iter().filter_map(named).chain([address]).collect(),
                action: action.name(),
                target: self.target(*action),
                sets: fields(changes),
                line: instruction.and_then(|at| self.lines.get(self.listing[at].statement?).copied()),
            }
        };
        WitnessReport { packet: fields(packet), steps: steps.iter().map(step).collect(), repeats }
    }
}

/// Formats attributes as `rule eval` takes them.
fn settings(attributes: &Attributes) -> String {
    let setting = |(name, value): (&String, &Json)| format!("{name}={}", value.to_string().trim_matches('"'));
    attributes.iter().map(setting).collect::<Vec<_>>().join(",")
}

impl Finding {
    /// A line that starts with the file's name, and then any witness.
    pub fn describe(&self, file: &str) -> String {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let mut text = format!("{file}{line}: {}: {}; {}\n", self.kind.replace('_', " "), self.message, self.mend);
        let Some(WitnessReport { packet, steps, repeats }) = &self.witness else { return text };
        text += &format!("  take the packet {}\n", settings(packet));
        for (at, StepReport { router, action, target, sets, line }) in steps.iter().enumerate() {
            let is_same = at > 0 && steps[at - 1].action == "invoke" && steps[at - 1].router == *router;
            let place = if is_same { "the same router".into() } else { format!("the router {}", settings(router)) };
            let sets = if sets.is_empty() { String::new() } else { format!("set {}, and ", settings(sets)) };
            let (target, line) = (target.as_ref().map(|it| format!(" {it}")), line.map(|it| format!(" (line {it})")));
            text += &format!(
                "  {}. at {place}: {sets}{action}{}{}\n",
                at + 1,
                target.unwrap_or_default(),
                line.unwrap_or_default()
            );
        }
        text + if *repeats { "  the packet is now as it was, and so goes round again\n" } else { "" }
    }
}
