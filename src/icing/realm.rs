//! What a forwarder knows of its own realm: who its neighbours are, and what each vnode allows.

use std::collections::HashMap;

use crate::base::drop::DropReason;
use crate::base::port::{MAX_PORTS, PortId, PortSet};
use crate::crypto::consent::PrefixKey;
use crate::wire::path::{RealmId, Vnode, VnodePrefix};

pub struct Realm {
    pub id: RealmId,
    pub root_key: PrefixKey,
    pub neighbors: Vec<(PortId, RealmId)>,
    pub policy: Policy,
}

impl Realm {
    pub fn ports_to(&self, neighbor: RealmId) -> PortSet {
        self.neighbors.iter().filter(|(_, realm)| *realm == neighbor).map(|(port, _)| *port).collect()
    }
}

/// Names the rule of one vnode prefix in a [`Policy`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RuleId(u32);

/// The pairs of ports that each vnode prefix allows.
#[derive(Default)]
pub struct Policy {
    prefixes: HashMap<VnodePrefix, RuleId>,
    /// For each rule and each way in, the ways out.
    rules: Vec<[PortSet; MAX_PORTS + 1]>,
}

impl Policy {
    /// Adds to whatever the prefix already allows.
    pub fn allow(&mut self, prefix: VnodePrefix, from: PortSet, to: PortSet) -> RuleId {
        let rule = *self.prefixes.entry(prefix).or_insert_with(|| {
            self.rules.push([PortSet::EMPTY; MAX_PORTS + 1]);
            RuleId(self.rules.len() as u32 - 1)
        });
        for (port, ways_out) in PortId::all().zip(&mut self.rules[rule.0 as usize]) {
            if from.contains(port) {
                *ways_out = *ways_out | to;
            }
        }
        rule
    }

    /// The rule of the longest prefix that holds `vnode`.
    pub fn rule(&self, vnode: Vnode) -> Option<RuleId> {
        (0..=VnodePrefix::MAX_LEN).rev().find_map(|len| self.prefixes.get(&VnodePrefix::of(vnode, len)).copied())
    }

    /// The first of the ports to the next hop that is up and that the rule allows.
    #[inline]
    pub fn choose(&self, rule: Option<RuleId>, ingress: PortId, up_to_next_hop: PortSet) -> Result<PortId, DropReason> {
        up_to_next_hop.first().ok_or(DropReason::NoRoute)?;
        let allowed = rule.map_or(PortSet::EMPTY, |rule| self.rules[rule.0 as usize][ingress.index()]);
        (up_to_next_hop & allowed).first().ok_or(DropReason::Policy)
    }
}
