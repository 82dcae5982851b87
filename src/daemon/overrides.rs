//! The rules and attributes that commands have given the daemon. They outlast a reload, unless the file is newer.

use std::collections::HashMap;

use ipnet::IpNet;

use crate::config::rbf::give;
use crate::config::router::RouterConfig;
use crate::rbf::book::{Given, Role};
use crate::rbf::certifiers::Certifiers;
use crate::rbf::value::{Symbol, Value};

#[derive(Default)]
pub struct Overrides {
    /// In the order in which they were given. Each is still in use for some prefix.
    rules: Vec<Given>,
    /// Each with the value that the file had. One that is back at that takes no room.
    attributes: HashMap<String, [Value; 2]>,
}

fn replaces(new: &Given, old: &Given, prefix: &IpNet) -> bool {
    new.role.name() == old.role.name() && new.prefixes().contains(prefix)
}

impl Overrides {
    pub fn add_rule(&mut self, given: Given) {
        self.rules.push(given);
        let mut later = std::collections::HashSet::new();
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
        let renew = |old: &Given| {
            let is_newer = |new: &Given| {
                new.rule.terms.issued > old.rule.terms.issued && old.prefixes().iter().any(|it| replaces(new, old, it))
            };
            let to = if let Role::Source(to) = &old.role { to.clone() } else { Vec::new() };
            let is_kept = old.rule.is_from(certifiers) && !rbf.given.iter().any(is_newer);
            is_kept.then(|| give(old.rule.clone(), to, old.presets.clone(), config.gateway.as_ref()).ok())?
        };
        let rules: Vec<_> = self.rules.iter().filter_map(renew).collect();
        rbf.given.extend(rules.iter().cloned());
        Self { rules, attributes }
    }
}
