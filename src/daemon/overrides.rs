//! The rules and attributes that commands have given the daemon. Each holds until the configuration's own value
//! changes.

use std::collections::{HashMap, HashSet};

use ipnet::IpNet;
use waybill_config::rbf::give;
use waybill_config::router::RouterConfig;
use waybill_rbf::certificate::Rule;
use waybill_rbf::certifiers::Certifiers;
use waybill_rbf::rule_sender::{RuleRole, SuppliedRule};
use waybill_rbf::value::{Symbol, Value};
use waybill_store::local::Entries;
use waybill_wire::codec::{from_versioned, record, versioned};

const VERSION: u8 = 1;
const RULES: &str = "rule/";
const ATTRIBUTES: &str = "attribute/";

record! {
    pub struct StoredRule {
        pub signed: Vec<u8>,
        pub is_return_rule: bool,
        pub to: Vec<IpNet>,
        pub presets: Vec<(String, [u8; 16])>,
    }
}

impl StoredRule {
    fn of(SuppliedRule { rule, role, presets }: &SuppliedRule) -> Self {
        Self {
            signed: rule.bytes.to_vec(),
            is_return_rule: *role == RuleRole::Return,
            to: if let RuleRole::Source(to) = role { to.clone() } else { Vec::new() },
            presets: presets.iter().map(|(name, value)| (name.clone(), value.0.to_be_bytes())).collect(),
        }
    }

    /// Its signature was checked when it was given.
    fn into_given(self, certifiers: &Certifiers) -> Option<SuppliedRule> {
        let rule = Rule::unchecked(&self.signed).ok()?.timed_by(certifiers);
        let role = match (rule.is_source_rule, self.is_return_rule) {
            (true, _) => RuleRole::Source(self.to),
            (false, true) => RuleRole::Return,
            (false, false) => RuleRole::Destination,
        };
        let presets = self.presets.into_iter().map(|(name, value)| (name, Value(u128::from_be_bytes(value))));
        Some(SuppliedRule { rule: rule.into(), role, presets: presets.collect() })
    }
}

#[derive(Clone, Default)]
pub struct Overrides {
    /// In the order in which they were given. Each is still in use for some prefix.
    rules: Vec<SuppliedRule>,
    /// Each with the value that the file had. An attribute that is set back to that value is removed.
    attributes: HashMap<String, [Value; 2]>,
}

fn replaces(new: &SuppliedRule, old: &SuppliedRule, prefix: &IpNet) -> bool {
    new.role.name() == old.role.name() && new.prefixes().contains(prefix)
}

impl Overrides {
    /// `None` if any entry has a format that is not known.
    pub fn from_entries(entries: &Entries, certifiers: &Certifiers) -> Option<Self> {
        let mut overrides = Self::default();
        for (key, bytes) in entries {
            if key.starts_with(RULES) {
                overrides.rules.push(from_versioned::<StoredRule>(VERSION, bytes).ok()?.into_given(certifiers)?);
            } else {
                let values: [_; 2] = from_versioned::<([u8; 16], [u8; 16])>(VERSION, bytes).ok()?.into();
                overrides
                    .attributes
                    .insert(key.strip_prefix(ATTRIBUTES)?.into(), values.map(u128::from_be_bytes).map(Value));
            }
        }
        Some(overrides)
    }

    pub fn to_entries(&self) -> Entries {
        let rule = |(place, given)| (format!("{RULES}{place:05}"), versioned(VERSION, &StoredRule::of(given)));
        let attribute = |(name, [value, in_file]): (&String, &[Value; 2])| {
            (format!("{ATTRIBUTES}{name}"), versioned(VERSION, &(value.0.to_be_bytes(), in_file.0.to_be_bytes())))
        };
        self.rules.iter().enumerate().map(rule).chain(self.attributes.iter().map(attribute)).collect()
    }

    /// In words, the rules and attributes that `later` lacks.
    pub fn missing_from(&self, later: &Self) -> Vec<String> {
        let kept: HashSet<_> = later.rules.iter().map(|given| given.rule.digest).collect();
        let rules = self.rules.iter().filter(|given| !kept.contains(&given.rule.digest));
        let attributes = self.attributes.keys().filter(|name| !later.attributes.contains_key(*name));
        let rules = rules.map(|given| format!("the rule {}", given.rule.terms.id));
        rules.chain(attributes.map(|name| format!("the value of router.{name}"))).collect()
    }

    /// Removes and gives the rules that are for any address in these prefixes.
    pub fn remove_rules(&mut self, prefixes: &[IpNet]) -> Vec<SuppliedRule> {
        let overlaps = |own: &IpNet| prefixes.iter().any(|other| own.contains(other) || other.contains(own));
        self.rules.extract_if(.., |given| given.prefixes().iter().any(overlaps)).collect()
    }

    pub fn rules(&self) -> &[SuppliedRule] {
        &self.rules
    }

    pub fn add_rule(&mut self, given: SuppliedRule) {
        self.rules.push(given);
        let mut later = HashSet::new();
        self.rules.reverse();
        self.rules
            .retain(|rule| rule.prefixes().iter().filter(|it| later.insert((rule.role.name(), **it))).count() > 0);
        self.rules.reverse();
    }

    /// `before` is the value that it replaces.
    pub fn set_attribute(&mut self, name: &str, value: Value, before: Value) {
        let [_, in_file] = self.attributes.remove(name).unwrap_or([before; 2]);
        self.attributes.extend((value != in_file).then(|| (name.into(), [value, in_file])));
    }

    /// Adds them to a new configuration, and gives those that it has not outdated.
    #[must_use]
    pub fn apply(&self, config: &mut RouterConfig, certifiers: &Certifiers) -> Self {
        let Some(rbf) = &mut config.rbf else { return Self::default() };
        let mut attributes = self.attributes.clone();
        attributes.retain(|name, [value, in_file]| {
            rbf.attributes.get(Symbol::of(name)) == *in_file && rbf.attributes.set(name, *value).is_ok()
        });
        let renew = |old: &SuppliedRule| {
            let is_newer = |new: &SuppliedRule| {
                new.rule.terms.issued > old.rule.terms.issued && old.prefixes().iter().any(|it| replaces(new, old, it))
            };
            let to = if let RuleRole::Source(to) = &old.role { to.clone() } else { Vec::new() };
            let is_kept = old.rule.is_from(certifiers) && !rbf.given.iter().any(is_newer);
            is_kept.then(|| give(old.rule.clone(), to, old.presets.clone(), config.gateway.as_ref()).ok())?
        };
        let rules: Vec<_> = self.rules.iter().filter_map(renew).collect();
        rbf.given.extend(rules.iter().cloned());
        Self { rules, attributes }
    }
}
