//! Parses a realm's consent policy from TOML.

mod routes;

use std::collections::BTreeMap;
use std::sync::Arc;
use waybill_wire::handshake::MAX_READERS;

use serde::Deserialize;
use toml::Spanned;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_settings::{lab_node, values};
use waybill_wire::path::{MAX_HOPS, RealmId, Vnode};
use waybill_wire::suggest::suggest;

use self::routes::{LieTable, Lying, PreferTable};
use crate::consent_policy::{ConsentPolicy, DefaultConsent, Parties, PathConstraints, PathletOffer, Rule, Schedule};
use crate::control::certificate::{MAX_PATHLET_HOPS, MAX_PATHLETS};
use crate::control::issuer::LIFETIME;
use crate::control::search::MAX_VIA;
use crate::control::server::MAX_CONSTRAINTS;
use crate::relationship::Relationship;
use crate::session::MIN_CONSENT_LIFETIME;

/// The limit for each kind of entry.
const MAX_ENTRIES: usize = 1024;
const SELF: &str = "self";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyFile {
    #[serde(rename = "version")]
    _version: Option<i64>,
    #[serde(default)]
    default: DefaultConsent,
    consent_seconds: Option<Spanned<i64>>,
    #[serde(default)]
    realms: BTreeMap<Text, Text>,
    #[serde(default)]
    allow: Vec<Spanned<RuleTable>>,
    #[serde(default)]
    refuse: Vec<Spanned<RuleTable>>,
    #[serde(default)]
    pathlet: Vec<Spanned<PathletTable>>,
    #[serde(default)]
    outbound: Vec<Spanned<WishTable>>,
    #[serde(default)]
    inbound: Vec<Spanned<WishTable>>,
    #[serde(default)]
    prefer: Vec<Spanned<PreferTable>>,
    #[serde(default)]
    lie: Vec<Spanned<LieTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[allow]] or [[refuse]]")]
struct RuleTable {
    source: Option<List>,
    destination: Option<List>,
    on_path: Option<List>,
    from: Option<List>,
    to: Option<List>,
    vnode: Option<Text>,
    days: Option<List>,
    hours: Option<Text>,
    after: Option<Text>,
    until: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[pathlet]]")]
struct PathletTable {
    from: Option<List>,
    hops: List,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[outbound]] or [[inbound]]")]
struct WishTable {
    realms: Option<List>,
    via: Option<List>,
    #[serde(default)]
    avoid: Vec<Text>,
    #[serde(default)]
    readers: Vec<Text>,
    max_hops: Option<Spanned<i64>>,
    #[serde(default)]
    vnodes: BTreeMap<Text, Spanned<i64>>,
}

pub fn parse(source: &Source) -> Result<ConsentPolicy, FileError> {
    refuse_empty_via(source)?;
    parse_with(source, &[], if lab_node::is_inside() { Lying::InLabNode } else { Lying::OutsideLab })
}

/// Like [`parse`], but accepts an empty `via`, which a stored policy may have. It constrains nothing.
/// A stored policy cannot lie, since a store may be shared with routers outside the lab.
pub fn parse_stored(source: &Source) -> Result<ConsentPolicy, FileError> {
    parse_with(source, &[], Lying::Stored)
}

fn refuse_empty_via(source: &Source) -> Result<(), FileError> {
    let file: PolicyFile = source.parse()?;
    file.outbound.iter().chain(&file.inbound).try_for_each(|table| source.via(&table.get_ref().via).map(drop))
}

/// Checks a policy embedded as a string in another file. `names` will later be added to its `[realms]`.
pub fn check_inline(outer: &Source, policy: &Text, names: &[String]) -> Result<(), FileError> {
    let (before, quoted) = outer.text().split_at(policy.span().start);
    // TOML drops a line break that follows the opening quotes.
    let lines = before.matches('\n').count() + usize::from(quoted.get(3..4) == Some("\n"));
    let source = Source::of(&outer.path().to_string_lossy(), &("\n".repeat(lines) + policy.get_ref()));
    if let Some((name, _)) = source.parse::<PolicyFile>()?.realms.first_key_value() {
        return Err(
            source.error(name, Fault::new("the lab writes [realms] itself", "remove it, and use the nodes' names"))
        );
    }
    refuse_empty_via(&source)?;
    parse_with(&source, names, Lying::InLabFile).map(drop)
}

fn parse_with(source: &Source, names: &[String], lying: Lying) -> Result<ConsentPolicy, FileError> {
    let file: PolicyFile = source.parse()?;
    let placeholders = names.iter().zip(0..=u8::MAX).map(|(name, number)| (name.as_str(), RealmId([number; 32])));
    let mut reader = Reader { source, names: placeholders.collect() };
    for (name, id) in &file.realms {
        if keywords().any(|word| word == name.get_ref()) {
            return Err(
                source.error(name, Fault::new(format!("{:?} has a meaning of its own", name.get_ref()), "rename it"))
            );
        }
        reader.names.insert(name.get_ref(), source.check(id, |id| values::realm_id(id))?);
    }
    source.limit("[[allow]] entries", &file.allow, MAX_ENTRIES)?;
    source.limit("[[refuse]] entries", &file.refuse, MAX_ENTRIES)?;
    source.limit("[[pathlet]] entries", &file.pathlet, MAX_PATHLETS)?;
    let mut rules: Vec<_> =
        file.allow.iter().map(|it| (it, true)).chain(file.refuse.iter().map(|it| (it, false))).collect();
    rules.sort_by_key(|(table, _)| table.span().start);
    let wishes = |tables: &[Spanned<WishTable>]| {
        source.limit("entries of this kind", tables, MAX_ENTRIES)?;
        tables.iter().map(|table| reader.wishes(table.get_ref())).collect::<Result<_, _>>()
    };
    if let Some(named) = file.inbound.iter().find_map(|table| table.get_ref().readers.first()) {
        return Err(source.error(named, Fault::new("only a sender names readers", "move this to its [[outbound]]")));
    }
    let readers = file.outbound.iter().map(|table| reader.realms(&table.get_ref().readers, MAX_READERS - 1));
    let lifetimes = MIN_CONSENT_LIFETIME.as_secs() as usize..=LIFETIME.as_secs() as usize;
    Ok(ConsentPolicy {
        rules: rules
            .into_iter()
            .map(|(table, allows)| reader.rule(table.get_ref(), allows))
            .collect::<Result<_, _>>()?,
        fallback: file.default,
        consent_seconds: source
            .number("consent_seconds", file.consent_seconds.as_ref(), lifetimes)?
            .map(|it| it as u32),
        pathlets: file.pathlet.iter().map(|table| reader.pathlet(table.get_ref())).collect::<Result<_, _>>()?,
        outbound: wishes(&file.outbound)?,
        inbound: wishes(&file.inbound)?,
        readers: readers.collect::<Result<_, _>>()?,
        routes: Arc::new(reader.route_policy(&file.prefer, &file.lie, lying)?),
    })
}

/// The words that cannot name a realm.
pub fn keywords<'a>() -> impl Iterator<Item = &'a str> + Clone {
    Relationship::ALL.map(Relationship::name).into_iter().chain([SELF])
}

struct Reader<'a> {
    source: &'a Source,
    names: BTreeMap<&'a str, RealmId>,
}

impl Reader<'_> {
    fn realm(&self, text: &str, with_keywords: bool) -> Result<RealmId, Fault> {
        match self.names.get(text) {
            Some(realm) => Ok(*realm),
            None if text.len() > 32 => values::realm_id(text),
            None => {
                let known = self.names.keys().copied().chain(keywords().filter(|_| with_keywords));
                let hint = format!("{}, or add it to [realms]", suggest(text, known).trim_end_matches('?'));
                Err(Fault::new(format!("{text:?} is not a realm that this file names"), hint))
            }
        }
    }

    fn realms(&self, texts: &[Text], limit: usize) -> Result<Vec<RealmId>, FileError> {
        self.source.limit("realms in this list", texts, limit)?;
        self.source.check_all(texts, |text| self.realm(text, false))
    }

    /// Refuses an empty list, since its author might mean either everyone or no one.
    fn entries<'a>(&self, list: Option<&'a List>) -> Result<&'a [Text], FileError> {
        match list {
            Some(list) if list.get_ref().is_empty() => Err(self
                .source
                .error(list, Fault::new("this list is empty", "list something, or for any remove the line"))),
            list => Ok(list.map_or(&[], |list| list.get_ref())),
        }
    }

    fn parties(&self, list: Option<&List>) -> Result<Parties, FileError> {
        let mut parties = Parties::default();
        self.source.check_all(self.entries(list)?, |text| {
            match Relationship::ALL.into_iter().find(|it| it.name() == text) {
                Some(relationship) => parties.relationships.push(relationship),
                None if text == SELF => parties.has_self = true,
                None => _ = parties.realms.insert(self.realm(text, true)?),
            }
            Ok(())
        })?;
        Ok(parties)
    }

    fn rule(&self, table: &RuleTable, allows: bool) -> Result<Rule, FileError> {
        let source = self.source;
        let time = |text: &Option<Text>| source.optional(text, |text| values::instant(text));
        let schedule = Schedule {
            days: source.check_all(self.entries(table.days.as_ref())?, day)?,
            minutes: source.optional(&table.hours, |text| hours(text))?,
            after: time(&table.after)?,
            until: time(&table.until)?,
        };
        if let Some(until) = table.until.as_ref().filter(|_| schedule.until <= schedule.after) {
            return Err(
                source.error(until, Fault::new("the rule ends before it begins", "put `until` later than `after`"))
            );
        }
        Ok(Rule {
            allows,
            source: self.parties(table.source.as_ref())?,
            destination: self.parties(table.destination.as_ref())?,
            on_path: self.parties(table.on_path.as_ref())?,
            from: self.parties(table.from.as_ref())?,
            to: self.parties(table.to.as_ref())?,
            vnode: source.optional(&table.vnode, |text| values::vnode_prefix(text))?,
            schedule,
        })
    }

    fn pathlet(&self, table: &PathletTable) -> Result<PathletOffer, FileError> {
        if table.hops.get_ref().is_empty() {
            let fault =
                Fault::new("the pathlet has no hop", "list the realms that must follow this one, a neighbor first");
            return Err(self.source.error(&table.hops, fault));
        }
        Ok(PathletOffer {
            from: self.parties(table.from.as_ref())?,
            hops: self.realms(table.hops.get_ref(), MAX_PATHLET_HOPS)?,
        })
    }

    fn wishes(&self, table: &WishTable) -> Result<(Parties, PathConstraints), FileError> {
        // Half the limit, since a request may also carry constraints from the command line.
        let (source, limit) = (self.source, MAX_CONSTRAINTS / 2);
        let via = table.via.as_ref().map_or(&[][..], |list| list.get_ref());
        let (via, avoid) = (self.realms(via, MAX_VIA)?, self.realms(&table.avoid, limit)?);
        if let Some((text, _)) = table.avoid.iter().zip(&avoid).find(|(_, realm)| via.contains(realm)) {
            return Err(source.error(text, Fault::new("this realm is in `via` too, so no path could do", "remove one")));
        }
        let realms = self.realms(&table.vnodes.keys().cloned().collect::<Vec<_>>(), limit)?;
        let vnode =
            |number| Ok(Vnode(source.number("a vnode", Some(number), 0..=u32::MAX as usize)?.unwrap_or(0) as u32));
        let vnodes = realms.into_iter().zip(table.vnodes.values().map(vnode).collect::<Result<Vec<_>, _>>()?).collect();
        let max_hops =
            source.number("max_hops", table.max_hops.as_ref(), 1..=MAX_HOPS - 1)?.unwrap_or(MAX_HOPS - 1) as u8;
        Ok((
            self.parties(table.realms.as_ref())?,
            PathConstraints { via, avoid, avoid_links: Vec::new(), vnodes, max_hops },
        ))
    }
}

fn day(text: &str) -> Result<u8, Fault> {
    values::weekday(text)
        .ok_or_else(|| Fault::new(format!("{text:?} is not a day"), "write mon, tue, wed, thu, fri, sat or sun"))
}

fn hours(text: &str) -> Result<(u16, u16), Fault> {
    let minute = |text: &str| {
        let (hour, minute) = text.trim().split_once(':')?;
        let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok().filter(|minute| *minute < 60)?);
        Some(u16::from(hour) * 60 + u16::from(minute)).filter(|minute| *minute <= 24 * 60)
    };
    let window = text.split_once(['-', '–']).and_then(|(start, end)| minute(start).zip(minute(end)));
    window.filter(|(start, end)| start != end && *start < 24 * 60).ok_or_else(|| {
        Fault::new(
            format!("{text:?} is not a span of hours"),
            "write two different times in UTC, as in \"09:00-17:30\"",
        )
    })
}
