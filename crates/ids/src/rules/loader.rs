//! Reads rule files within a budget of memory, and says which rules cannot be run.

use std::collections::{BTreeMap, HashMap, HashSet};

use waybill_wire::flow::{ICMP, ICMPV6, TCP, UDP};

use super::endpoints::{Kind, Sets, Variables, default_variables, split_outside_brackets};
use super::flowbits::{FlowBits, Groups, Name, Verb};
use super::options;
use super::prefilter::Prefilter;
use super::problem::Problem;
use super::ruleset::Ruleset;
use super::signature::{Action, Header, Signature};

/// The largest budget, in bytes.
pub const MAX_MEMORY: usize = 256 << 20;
const MAX_SIGNATURES: usize = 100_000;
const MAX_SKIPPED: usize = 100_000;
/// The words of a rule's header: action, protocol, source and port, arrow, destination and port.
const HEADER_WORDS: usize = 7;

/// A line that cannot be run as it was meant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Skipped {
    /// How many files were loaded before its own.
    pub file: usize,
    pub line: usize,
    pub problem: Problem,
    /// It runs, but may miss matches, because it tests a flowbit of a rule that does not.
    pub is_run: bool,
}

pub struct Loader {
    sets: Sets,
    /// The operator's variables, which a file cannot set again.
    fixed: Vec<String>,
    signatures: Vec<Signature>,
    /// Each signature's file and line.
    places: Vec<(usize, usize)>,
    skipped: Vec<Skipped>,
    /// The bits that skipped rules would change.
    skipped_bits: Vec<Name>,
    groups: Groups,
    files: usize,
    pcre_count: usize,
    budget: usize,
    memory: usize,
    /// What the prefilter and the loader itself are expected to take.
    reserved: usize,
}

impl Loader {
    /// `budget` is in bytes, and is lowered to [`MAX_MEMORY`].
    pub fn new(variables: impl IntoIterator<Item = (String, String)>, budget: usize) -> Self {
        let given: Variables = variables.into_iter().collect();
        Self {
            fixed: given.keys().cloned().collect(),
            sets: Sets::new(default_variables().into_iter().chain(given).collect()),
            signatures: Vec::new(),
            places: Vec::new(),
            skipped: Vec::new(),
            skipped_bits: Vec::new(),
            groups: Groups::new(),
            files: 0,
            pcre_count: 0,
            budget: budget.min(MAX_MEMORY),
            memory: 0,
            reserved: 0,
        }
    }

    /// Reads one file. It stops with the line at which a bound on all rules together is passed.
    pub fn load(&mut self, text: &str) -> Result<(), (usize, Problem)> {
        let (file, mut lines) = (self.files, text.lines().map(str::trim).zip(1..));
        self.files += 1;
        while let Some((first, line)) = lines.next() {
            if first.is_empty() || first.starts_with('#') {
                continue;
            }
            let mut joined = first.to_owned();
            while joined.ends_with('\\') {
                joined.pop();
                joined += lines.next().map_or("", |(next, _)| next);
            }
            match self.parse(&joined) {
                Ok(None) => self.reserved += joined.len(),
                Ok(Some(signature)) => {
                    self.memory += signature.memory();
                    self.reserved += Prefilter::estimate(&signature);
                    signature.bits.add_to(&mut self.groups);
                    self.signatures.push(signature);
                    self.places.push((file, line));
                }
                Err(problem) => self.skip(&joined, Skipped { file, line, problem, is_run: false }),
            }
            self.check_bounds().map_err(|problem| (line, problem))?;
        }
        Ok(())
    }

    /// The lines so far that cannot be run.
    pub fn skipped(&self) -> &[Skipped] {
        &self.skipped
    }

    fn check_bounds(&self) -> Result<(), Problem> {
        if let Some(Skipped { problem, .. }) = self.skipped.get(MAX_SKIPPED) {
            let reason = format!("more than {MAX_SKIPPED} lines cannot be run, such as this one: {}", problem.reason);
            Err(Problem::new(reason, "use rules written for Snort 2, and fewer"))
        } else if self.signatures.len() > MAX_SIGNATURES {
            Err(Problem::new(format!("{MAX_SIGNATURES} rules are the limit"), "use fewer rules"))
        } else if self.memory + self.sets.memory() + self.reserved > self.budget {
            Err(over_budget(self.budget))
        } else {
            Ok(())
        }
    }

    fn skip(&mut self, text: &str, skipped: Skipped) {
        let (mut bits, options) =
            (FlowBits::default(), text.split_once('(').map_or("", |(_, it)| it.trim_end_matches(')')));
        options::split(options).filter(|(name, _)| *name == "flowbits").take(64).for_each(|it| _ = bits.parse(it.1));
        bits.add_to(&mut self.groups);
        self.skipped_bits.extend(bits.operations.iter().filter(|it| !it.is_test()).flat_map(|it| it.names.clone()));
        self.reserved += bits.memory() + skipped.problem.reason.len();
        self.skipped.push(skipped);
    }

    /// `None` for a line that sets a variable.
    fn parse(&mut self, line: &str) -> Result<Option<Signature>, Problem> {
        let (header, options) = line.split_once('(').unwrap_or((line, ""));
        let words: Vec<_> = split_outside_brackets(header, char::is_whitespace).take(HEADER_WORDS + 1).collect();
        match (&words[..], options.strip_suffix(')')) {
            (&["var" | "ipvar" | "portvar", name, value], _) => {
                if !self.fixed.iter().any(|fixed| fixed == name) {
                    self.sets.define(name, value)?;
                }
                Ok(None)
            }
            (&[action, protocol, source, src_port, arrow @ ("->" | "<>"), destination, dst_port], Some(options)) => {
                let mut end = |addresses, ports| {
                    Ok::<_, Problem>((self.sets.get(Kind::Addresses, addresses)?, self.sets.get(Kind::Ports, ports)?))
                };
                let header = Header {
                    protocols: parse_protocol(protocol)?,
                    ends: [end(source, src_port)?, end(destination, dst_port)?],
                    is_two_way: arrow == "<>",
                    is_to_server: None,
                };
                let mut signature = Signature { action: parse_action(action)?, header, ..Signature::default() };
                options::apply(options, &mut signature, &mut self.pcre_count)?;
                Ok(Some(signature))
            }
            _ => Err("it is not a Snort 2 rule".into()),
        }
    }

    /// Also returns the skipped lines, and then the rules that depend on their flowbits.
    pub fn finish(mut self) -> Result<(Ruleset, Vec<Skipped>), Problem> {
        let dependents = dependents(&self.signatures, &self.groups, self.skipped_bits);
        for (&index, (name, is_run)) in &dependents {
            let ((file, line), outcome) = (self.places[index], if *is_run { "may miss matches" } else { "is not run" });
            let reason = format!("it {outcome}, since it tests the flowbit {name:?}, which depends on a skipped rule");
            let problem = Problem::new(reason, "correct that rule, or remove this one");
            self.skipped.push(Skipped { file, line, problem, is_run: *is_run });
        }
        let mut is_run = (0..).map(|index| dependents.get(&index).is_none_or(|(_, is_run)| *is_run));
        self.signatures.retain(|_| is_run.next() == Some(true));
        let ruleset = Ruleset::new(self.signatures, self.groups, self.memory + self.sets.memory())
            .map_err(|reason| Problem::new(reason, "use fewer rules"))?;
        if ruleset.memory() > self.budget { Err(over_budget(self.budget)) } else { Ok((ruleset, self.skipped)) }
    }
}

fn over_budget(budget: usize) -> Problem {
    let reason = format!("the rules need more than the {} KiB of memory that they may use", budget >> 10);
    Problem::new(reason, "use fewer rules, or smaller counts in their pcre")
}

/// The signatures that test one of these bits, or a bit that such a signature changes: the bit or group, and whether
/// they can still run. One with `isnotset` cannot, since it would match what the missing rule was to exempt.
fn dependents(signatures: &[Signature], groups: &Groups, bits: Vec<Name>) -> BTreeMap<usize, (Name, bool)> {
    // The keys are a name, and whether it is a group's.
    let (mut testers, mut groups_of) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
    for (group, members) in groups {
        members.iter().for_each(|member| groups_of.entry(member).or_default().push((group.clone(), true)));
    }
    for (index, signature) in signatures.iter().enumerate() {
        for test in signature.bits.operations.iter().filter(|it| it.is_test()) {
            let group = test.group.iter().filter(|_| test.names.is_empty()).map(|name| (name.clone(), true));
            let keys = test.names.iter().map(|name| (name.clone(), false)).chain(group);
            keys.for_each(|key| testers.entry(key).or_default().push((index, test.verb == Verb::IsSet)));
        }
    }
    let (mut found, mut seen) = (BTreeMap::new(), HashSet::new());
    let mut queue: Vec<_> = bits.into_iter().map(|name| (name, false)).collect();
    while let Some(key) = queue.pop() {
        if !seen.insert(key.clone()) {
            continue;
        }
        queue.extend(groups_of.remove(&key.0).unwrap_or_default());
        for (index, is_run) in testers.remove(&key).unwrap_or_default() {
            let entry = found.entry(index).or_insert_with(|| {
                let changes = signatures[index].bits.operations.iter().filter(|it| !it.is_test());
                queue.extend(changes.flat_map(|it| &it.names).map(|name| (name.clone(), false)));
                (key.0.clone(), is_run)
            });
            entry.1 &= is_run;
        }
    }
    found
}

fn parse_action(word: &str) -> Result<Action, String> {
    match word {
        "alert" => Ok(Action::Alert),
        "drop" | "sdrop" | "reject" | "block" => Ok(Action::Drop),
        "pass" => Ok(Action::Pass),
        _ => Err(format!("the action {word:.64?} is not supported")),
    }
}

fn parse_protocol(word: &str) -> Result<&'static [u8], String> {
    match word {
        "tcp" | "http" => Ok(&[TCP]),
        "udp" => Ok(&[UDP]),
        "icmp" => Ok(&[ICMP, ICMPV6]),
        "ip" => Ok(&[]),
        _ => Err(format!("the protocol {word:.64?} is not supported")),
    }
}
