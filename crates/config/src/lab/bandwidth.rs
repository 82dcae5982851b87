//! The conditions and risks of a lab's links, and its reserved and split routes.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;
use waybill_reservations::settings::TERMS;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Number, Source, Text};

use super::conditions::Conditions;
use super::{NodeId, Topology};
use crate::route_plan::{RouteService, ServiceKeys};
use crate::schema::Splitting;

#[derive(Clone, Copy, Debug, Default)]
pub struct LinkProperties {
    pub conditions: Conditions,
    pub risk: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Bandwidth {
    /// Each link is stored under both orders of its ends.
    links: BTreeMap<[NodeId; 2], LinkProperties>,
    /// By source and destination node.
    pub routes: BTreeMap<[NodeId; 2], RouteService>,
    pub reservation_seconds: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[route]]")]
pub(super) struct RouteTable {
    from: Text,
    to: Text,
    rate: Option<Text>,
    split: Option<Splitting>,
    session_rate: Option<Text>,
    rounds: Option<Number>,
}

impl Bandwidth {
    pub fn link(&self, ends: [NodeId; 2]) -> LinkProperties {
        self.links.get(&ends).copied().unwrap_or_default()
    }

    pub(super) fn set_link(&mut self, [one, other]: [NodeId; 2], properties: LinkProperties) {
        self.links.extend([([one, other], properties), ([other, one], properties)]);
    }
}

impl Topology {
    pub(super) fn add_routes(
        &mut self,
        source: &Source,
        tables: &[Spanned<RouteTable>],
        seconds: Option<&Number>,
    ) -> Result<(), FileError> {
        self.bandwidth.reservation_seconds = source.number("reservation_seconds", seconds, TERMS)?;
        for spanned in tables {
            let RouteTable { from, to, rate, split, session_rate, rounds } = spanned.get_ref();
            let ends = [source.check(from, |name| self.node(name))?, source.check(to, |name| self.node(name))?];
            let (rate, session_rate, rounds) = (rate.as_ref(), session_rate.as_ref(), rounds.as_ref());
            let fault = match (rate, split) {
                (None, None) => Fault::new("this route asks for nothing", "add `rate` or `split`"),
                _ if ends[0] == ends[1] => Fault::new("a route leads from one node to another", "name two"),
                _ if self.bandwidth.routes.contains_key(&ends) => {
                    Fault::new("these nodes have a route already", "keep only one")
                }
                _ => {
                    let keys = ServiceKeys { rate, split: *split, session_rate, rounds, has_via: false };
                    self.bandwidth.routes.insert(ends, keys.check(source, spanned)?);
                    continue;
                }
            };
            return Err(source.error(spanned, fault));
        }
        Ok(())
    }
}
