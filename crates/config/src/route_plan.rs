//! A `[[route]]` with no `path`. The control plane reserves a rate for it, splits it over several paths, or both.

use ipnet::IpNet;
use toml::Spanned;
use waybill_icing::control::name::Name;
use waybill_icing::control::server::MAX_CONSTRAINTS;
use waybill_multipath::{MAX_LINKS, Throughput};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Number, Source, Text};
use waybill_settings::units;
use waybill_wire::rate::Rate;

use super::schema::RouteTable;
use super::values;
use crate::routing::RoutingConfig;
use crate::schema::Splitting;

pub const MAX_PLANS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RouteService {
    Reserved(Rate),
    /// With a `rate`, each path reserves its share of that.
    Split {
        splitting: Splitting,
        throughput: Throughput,
        rounds: usize,
        rate: Option<Rate>,
    },
}

impl RouteService {
    pub const fn reserves(self) -> bool {
        matches!(self, Self::Reserved(_) | Self::Split { rate: Some(_), .. })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct RoutePlan {
    /// The first prefix identifies the destination realm.
    pub prefixes: Vec<IpNet>,
    /// Each is a name, an address or an ID.
    pub via: Vec<String>,
    pub avoid: Vec<String>,
    pub service: RouteService,
    pub seal: Option<bool>,
}

/// The keys that say which service a route gets, here and in a lab file.
pub(super) struct ServiceKeys<'a> {
    pub rate: Option<&'a Text>,
    pub split: Option<Splitting>,
    pub session_rate: Option<&'a Text>,
    pub rounds: Option<&'a Number>,
    pub has_via: bool,
}

impl ServiceKeys<'_> {
    pub(super) fn check<T>(&self, source: &Source, table: &Spanned<T>) -> Result<RouteService, FileError> {
        let refuse = |problem, mend| Err(source.error(table, Fault::new(problem, mend)));
        let rate = self.rate.map(|rate| source.check(rate, |text| units::rate(text))).transpose()?;
        match (rate, self.split) {
            (None, None) => refuse("\"path\" is missing", "add it or, with a control plane, `rate` or `split`"),
            (Some(_), None) if self.session_rate.is_some() || self.rounds.is_some() => {
                refuse("`session_rate` and `rounds` are for a route that is split", "remove them")
            }
            (Some(rate), None) => Ok(RouteService::Reserved(rate)),
            (_, Some(_)) if self.has_via => refuse("a split cannot be held to pass a realm", "remove `via`"),
            (_, Some(splitting)) => {
                let reserved = rate.map_or(Throughput::Negligible, |rate| Throughput::Fixed(rate.0 as f64));
                let planned =
                    self.session_rate.map(|it| source.check(it, |it| values::session_rate(it))).transpose()?;
                let rounds = source.number("rounds", self.rounds, 1..=MAX_LINKS)?.unwrap_or(MAX_LINKS);
                Ok(RouteService::Split { splitting, throughput: planned.unwrap_or(reserved), rounds, rate })
            }
        }
    }
}

impl RoutePlan {
    /// Checks everything but the prefixes, which the caller adds.
    pub(super) fn check(
        source: &Source,
        spanned: &Spanned<RouteTable>,
        routing: Option<&RoutingConfig>,
    ) -> Result<Self, FileError> {
        let (table, refuse) =
            (spanned.get_ref(), |problem, mend| Err(source.error(spanned, Fault::new(problem, mend))));
        let keys = ServiceKeys {
            rate: table.rate.as_ref(),
            split: table.split,
            session_rate: table.session_rate.as_ref(),
            rounds: table.rounds.as_ref(),
            has_via: table.via.is_some(),
        };
        let service = keys.check(source, spanned)?;
        let Some(routing) = routing else {
            return refuse("only the control plane can reserve a rate or split a route", "add [routing]");
        };
        if !table.backups.is_empty() || table.mtu.is_some() {
            return refuse("`backups` and `mtu` go with a `path`", "remove them");
        } else if service.reserves() && routing.reservations.is_none() {
            return refuse("this router takes no reservations, not even its own", "add [reservations]");
        }
        let realms = |texts: &[Text]| {
            source.limit("realms in this list", texts, MAX_CONSTRAINTS / 2)?;
            source.check_all(texts, realm)
        };
        Ok(Self {
            prefixes: Vec::new(),
            via: realms(source.via(&table.via)?)?,
            avoid: realms(&table.avoid)?,
            service,
            seal: table.seal,
        })
    }
}

fn realm(text: &str) -> Result<String, Fault> {
    let text = text.trim();
    let is_realm =
        text.parse::<std::net::IpAddr>().is_ok() || Name::parse(text).is_some() || values::realm_id(text).is_ok();
    let fault = || Fault::new(format!("{text:?} is not a name, an address or a realm ID"), Name::FORM);
    is_realm.then(|| text.to_ascii_lowercase()).ok_or_else(fault)
}
