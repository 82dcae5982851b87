//! What a site runs on the traffic that it carries, and whether another site runs as much.

use ipnet::IpNet;
use toml::Spanned;
use waybill_functions::firewall::rules::{Hosts, Rule, RuleEntry};
use waybill_functions::sites::SiteIndex;
use waybill_functions::{Kind, MAX_CHAIN_LEN};
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, Source};

use super::services::Services;

/// The name of the function that `allow` makes.
pub const FIREWALL: &str = "firewall";
/// The name of the firewall that a network's `[[access]]` entries make.
pub const ACCESS: &str = "access";

pub type RuleEntries = Option<Spanned<Vec<Spanned<RuleEntry>>>>;

#[derive(Default)]
pub struct Inspection {
    pub firewall: Option<Firewall>,
    /// Those that come after the firewall.
    pub functions: Vec<Function>,
}

pub struct Firewall {
    /// The `allow` and `deny` lines of its `[[function]]`.
    text: String,
    allow: Vec<Rule>,
    deny: Vec<Rule>,
}

pub struct Function {
    pub name: String,
    pub kind: &'static Kind,
    table: Spanned<toml::Table>,
}

impl Function {
    /// The lines of its `[[function]]`.
    fn text(&self, source: &Source) -> String {
        let mut table = self.kind.relocated(source, self.table.get_ref());
        let first = ["name", "kind"].map(|key| table.remove_entry(key));
        first.into_iter().flatten().chain(table).map(|(key, value)| format!("{key} = {value}\n")).collect()
    }
}

/// One end of a path.
#[derive(Clone, Copy)]
pub struct End<'a> {
    pub site: SiteIndex,
    pub prefixes: &'a [IpNet],
}

/// What one rule says of the connections from one end of a path to the other.
struct Scope {
    prefixes: [Vec<IpNet>; 2],
    services: Services,
}

impl Inspection {
    /// `site` finds a site that the rules may name.
    pub fn check(
        source: &Source,
        [allow, deny]: [&RuleEntries; 2],
        tables: &[Spanned<toml::Table>],
        site: &dyn Fn(&str) -> Result<SiteIndex, Fault>,
        is_in_network: bool,
    ) -> Result<Self, FileError> {
        if let (None, Some(deny)) = (allow, deny) {
            let mend = "add `allow`, as allow = [{}] if all else may pass";
            return Err(source.error(deny, Fault::new("`deny` makes exceptions to `allow`, and there is none", mend)));
        }
        let mut text = String::new();
        let mut rules = |key, entries: &RuleEntries| {
            let Some(entries) = entries else { return Ok(Vec::new()) };
            text.extend(toml::Value::try_from(entries.get_ref()).map(|list| format!("{key} = {list}\n")));
            Rule::check_all(source, key, entries.get_ref(), site)
        };
        let (allowed, denied) = (rules("allow", allow)?, rules("deny", deny)?);
        let firewall = allow.as_ref().map(|_| Firewall { text, allow: allowed, deny: denied });
        source.limit(
            "functions",
            tables,
            MAX_CHAIN_LEN - usize::from(firewall.is_some()) - usize::from(is_in_network),
        )?;
        let mut inspection = Self { firewall, functions: Vec::new() };
        for table in tables {
            let (name, kind) = waybill_functions::check_keys(source, table)?;
            source.check(table, |_| match kind.name {
                FIREWALL => {
                    Err(Fault::new("a site's firewall is no [[site.function]]", "give the site `allow` in its place"))
                }
                _ if !kind.is_filter => Err(Fault::new(
                    "on a path a function can only pass or drop",
                    "use the kind ids, kernel, mirror or external",
                )),
                _ if inspection.names().any(|other| other == name) || is_in_network && name == ACCESS => {
                    Err(Fault::new(format!("two functions are named {name:?}"), "rename one"))
                }
                _ => Ok(()),
            })?;
            inspection.functions.push(Function { name, kind, table: table.clone() });
        }
        Ok(inspection)
    }

    /// Checks the functions' values and files, which only their own site need have.
    pub fn check_files(&self, source: &Source) -> Result<(), FileError> {
        let tables: Vec<_> = self.functions.iter().map(|function| function.table.clone()).collect();
        waybill_functions::check_all(&mut KeyFiles { source, warnings: Vec::new() }, &tables, &Default::default(), &[])
            .map(drop)
    }

    /// Its `[[function]]` entries, with paths that are relative to `source` made absolute.
    pub fn text(&self, source: &Source) -> String {
        let firewall =
            self.firewall.iter().map(|it| format!("name = \"{FIREWALL}\"\nkind = \"firewall\"\n{}", it.text));
        let functions = firewall.chain(self.functions.iter().map(|function| function.text(source)));
        functions.map(|lines| format!("\n[[function]]\n{lines}")).collect()
    }

    /// The sites that its firewall's rules name.
    pub fn named_sites(&self) -> impl Iterator<Item = SiteIndex> {
        let rules = self.firewall.iter().flat_map(|firewall| firewall.allow.iter().chain(&firewall.deny));
        let hosts = rules.flat_map(|rule| rule.from.iter().chain(&rule.to).flatten());
        hosts.filter_map(|hosts| if let Hosts::Site(site) = hosts { Some(*site) } else { None })
    }

    /// In the order of the chain.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.firewall.iter().map(|_| FIREWALL).chain(self.functions.iter().map(|function| &function.name[..]))
    }

    pub fn is_empty(&self) -> bool {
        self.names().next().is_none()
    }

    /// The kinds of its functions that can drop, besides the firewall.
    pub fn filter_kinds(&self) -> impl Iterator<Item = &'static str> {
        self.functions.iter().map(|function| function.kind.name).filter(|kind| *kind != "mirror")
    }
}

impl Firewall {
    /// Whether it plainly allows no more than the other between these ends. It compares whole rules, so it may miss that
    /// several of them together do.
    pub fn is_as_strict_as(&self, other: &Self, [first, last]: [End<'_>; 2]) -> bool {
        let is_within = |ends, narrow: &[Rule], wide: &[Rule]| {
            let wide = scopes(wide, ends);
            scopes(narrow, ends).iter().all(|scope| {
                let covering = wide.iter().filter(|it| it.has_hosts_of(scope)).map(|it| &it.services);
                scope.services.is_subset(&Services::union(covering))
            })
        };
        [[first, last], [last, first]]
            .into_iter()
            .all(|ends| is_within(ends, &self.allow, &other.allow) && is_within(ends, &other.deny, &self.deny))
    }
}

fn scopes(rules: &[Rule], [client, server]: [End<'_>; 2]) -> Vec<Scope> {
    let part = |hosts: &Option<Vec<Hosts>>, end: End<'_>| -> Vec<IpNet> {
        let overlap = |hosts: &Hosts, own: &IpNet| match hosts {
            Hosts::Site(site) => (*site == end.site).then_some(*own),
            Hosts::Prefix(prefix) => prefix.contains(own).then_some(*own).or(own.contains(prefix).then_some(*prefix)),
        };
        let Some(hosts) = hosts else { return end.prefixes.into() };
        hosts.iter().flat_map(|hosts| end.prefixes.iter().filter_map(|own| overlap(hosts, own))).collect()
    };
    let of_rule = |rule: &Rule| {
        let ways = [Some((&rule.from, &rule.to)), rule.is_both_ways.then_some((&rule.to, &rule.from))];
        ways.map(|way| {
            way.map(|(from, to)| Scope {
                prefixes: [part(from, client), part(to, server)],
                services: Services::of(rule.services.as_deref()),
            })
        })
    };
    rules.iter().flat_map(of_rule).flatten().filter(|scope| scope.prefixes.iter().all(|it| !it.is_empty())).collect()
}

impl Scope {
    fn has_hosts_of(&self, other: &Self) -> bool {
        let covers =
            |(own, others): (&Vec<IpNet>, &Vec<IpNet>)| others.iter().all(|it| own.iter().any(|own| own.contains(it)));
        self.prefixes.iter().zip(&other.prefixes).all(covers)
    }
}
