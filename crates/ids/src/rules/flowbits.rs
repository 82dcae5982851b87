//! `flowbits`: flags that signatures keep for each connection. They go by name, so that they outlast a rule set.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

/// Further bits are not set.
const MAX_SET_BITS: usize = 1024;
const MAX_NAME_LEN: usize = 128;
const MAX_NAMES_IN_LIST: usize = 64;
/// The bytes that a name takes in a set, at most.
pub const NAME_MEMORY: usize = MAX_NAME_LEN + 64;

pub type Name = Arc<str>;
pub type Bits = BTreeSet<Name>;
pub type Groups = HashMap<Name, Bits>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Set,
    SetOnly,
    Unset,
    Toggle,
    IsSet,
    IsNotSet,
}

#[derive(Debug)]
pub struct Operation {
    pub verb: Verb,
    /// Empty for the whole group or, without a group, for every bit.
    pub names: Vec<Name>,
    pub group: Option<Name>,
    /// Whether a test is of any of the bits, and not of all.
    is_any: bool,
}

impl Operation {
    pub const fn is_test(&self) -> bool {
        matches!(self.verb, Verb::IsSet | Verb::IsNotSet)
    }

    fn members<'a>(&'a self, groups: &'a Groups) -> impl Iterator<Item = &'a Name> {
        self.group.iter().filter_map(|group| groups.get(group)).flatten()
    }

    pub fn targets<'a>(&'a self, groups: &'a Groups) -> impl Iterator<Item = &'a Name> {
        self.names.iter().chain(self.members(groups).take_while(|_| self.names.is_empty()))
    }
}

#[derive(Debug, Default)]
pub struct FlowBits {
    pub operations: Vec<Operation>,
    /// A match only changes bits.
    pub is_noalert: bool,
}

impl FlowBits {
    pub fn parse(&mut self, text: &str) -> Option<()> {
        let name = |text: &str| {
            let text = text.trim();
            ((1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(['|', '&'])).then(|| Name::from(text))
        };
        let words: Vec<_> = text.splitn(4, ',').map(str::trim).collect();
        let (verb, list, group) = match words[..] {
            ["noalert"] => {
                self.is_noalert = true;
                return Some(());
            }
            ["reset"] => ("unset", None, None),
            ["reset", group] => ("unset", None, Some(group)),
            [verb @ ("unset" | "toggle" | "isset" | "isnotset"), "all", group]
            | [verb @ ("isset" | "isnotset"), "any", group] => (verb, None, Some(group)),
            [verb, list] if verb != "setx" => (verb, Some(list), None),
            [verb, list, group] => (verb, Some(list), Some(group)),
            _ => return None,
        };
        let verb = match verb {
            "set" => Verb::Set,
            "setx" => Verb::SetOnly,
            "unset" => Verb::Unset,
            "toggle" => Verb::Toggle,
            "isset" => Verb::IsSet,
            "isnotset" => Verb::IsNotSet,
            _ => return None,
        };
        let is_any = list.map_or(group.is_some() && words[1] == "any", |list| list.contains('|'));
        let names = list.iter().flat_map(|list| list.splitn(MAX_NAMES_IN_LIST, if is_any { '|' } else { '&' }));
        let group = group.map_or(Some(None), |group| name(group).map(Some))?;
        let operation = Operation { verb, names: names.map(name).collect::<Option<_>>()?, group, is_any };
        (operation.is_test() || !is_any || list.is_none()).then(|| self.operations.push(operation))
    }

    pub fn has_tests(&self) -> bool {
        self.operations.iter().any(Operation::is_test)
    }

    /// The order in which signatures run: those that set bits, then those that test them, then those that clear them.
    pub fn rank(&self) -> u8 {
        let has = |verbs: &[Verb]| self.operations.iter().any(|it| verbs.contains(&it.verb));
        match has(&[Verb::Set, Verb::SetOnly, Verb::Toggle]) {
            true => self.has_tests().into(),
            false => 2 + u8::from(has(&[Verb::Unset])),
        }
    }

    pub fn add_to(&self, groups: &mut Groups) {
        for operation in self.operations.iter().filter(|it| matches!(it.verb, Verb::Set | Verb::SetOnly)) {
            if let Some(group) = &operation.group {
                groups.entry(Arc::clone(group)).or_default().extend(operation.names.iter().cloned());
            }
        }
    }

    pub fn hold(&self, bits: &Bits, groups: &Groups) -> bool {
        self.operations.iter().filter(|it| it.is_test()).all(|test| {
            let mut values = test.targets(groups).map(|name| bits.contains(name)).peekable();
            let is_set = if test.is_any { values.any(|it| it) } else { values.peek().is_some() && values.all(|it| it) };
            is_set == (test.verb == Verb::IsSet)
        })
    }

    pub fn apply(&self, bits: &mut Bits, groups: &Groups) {
        for operation in self.operations.iter().filter(|it| !it.is_test()) {
            if operation.names.is_empty() && operation.group.is_none() {
                bits.clear();
            } else if operation.verb == Verb::SetOnly {
                operation.members(groups).for_each(|name| _ = bits.remove(name));
            }
            for name in operation.targets(groups) {
                let was_set = bits.remove(name);
                let is_set = operation.verb != Verb::Unset && !(operation.verb == Verb::Toggle && was_set);
                if is_set && bits.len() < MAX_SET_BITS {
                    bits.insert(Arc::clone(name));
                }
            }
        }
    }

    pub fn memory(&self) -> usize {
        self.operations.iter().map(|it| (it.names.len() + 2) * NAME_MEMORY).sum()
    }
}
