//! The `[[site]]` entries, and the chains of functions on vnodes.

use std::collections::HashMap;
use std::sync::Arc;

use toml::Spanned;
use waybill_functions::sites::Sites;
use waybill_functions::{Chain, FunctionConfig, FunctionId, MAX_CHAIN_LEN};
use waybill_icing::policy::VnodeRuleId;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source};
use waybill_wire::suggest::suggest;

use super::schema::{FunctionNames, SiteTable, VnodeTable};
use super::values;

const MAX_SITES: usize = 4096;
const MAX_PREFIXES: usize = 1024;
const MAX_NAME_LEN: usize = 64;

pub(super) fn name(name: &str) -> Result<String, Fault> {
    let mend = format!("use up to {MAX_NAME_LEN} letters, digits, _ and -, but not - first");
    values::is_plain_name(name, MAX_NAME_LEN)
        .then(|| name.into())
        .ok_or_else(|| Fault::new(format!("{name:?} cannot be a name here"), mend))
}

pub(super) fn sites(source: &Source, tables: &[Spanned<SiteTable>]) -> Result<Sites, FileError> {
    source.limit("[[site]] entries", tables, MAX_SITES)?;
    let mut sites = Sites::default();
    for (spanned, table) in tables.iter().map(|spanned| (spanned, spanned.get_ref())) {
        source.limit("prefixes", &table.prefixes, MAX_PREFIXES)?;
        let name = source.check(&table.name, |it| name(it))?;
        let realms = source.optional(&table.realm, values::identities)?.unwrap_or_default();
        let prefixes = source.check_all(&table.prefixes, values::ip_prefix)?;
        source.check(spanned, |_| sites.add(&name, &realms, &prefixes))?;
    }
    Ok(sites)
}

/// `rules` has the rule that each entry belongs to.
pub(super) fn chains(
    source: &Source,
    tables: &[Spanned<VnodeTable>],
    rules: &[VnodeRuleId],
    functions: &[Arc<FunctionConfig>],
) -> Result<HashMap<VnodeRuleId, Chain>, FileError> {
    let mut chains = HashMap::new();
    for (table, rule) in tables.iter().zip(rules) {
        source.optional(&table.get_ref().function, |names| {
            let chain = match names {
                FunctionNames::One(name) => chain(std::slice::from_ref(name), functions),
                FunctionNames::Chain(names) => chain(names, functions),
            }?;
            let is_second = chains.insert(*rule, chain).is_some_and(|other| other != chain);
            let mend = "keep only one `function`, which can be a list";
            if is_second { Err(Fault::new("this prefix has another function already", mend)) } else { Ok(()) }
        })?;
    }
    Ok(chains)
}

fn chain(names: &[String], functions: &[Arc<FunctionConfig>]) -> Result<Chain, Fault> {
    if !(1..=MAX_CHAIN_LEN).contains(&names.len()) {
        return Err(Fault::new(
            format!("a chain cannot have {} functions", names.len()),
            format!("list 1 to {MAX_CHAIN_LEN}"),
        ));
    }
    let id = |(at, name): (usize, &String)| match functions.iter().find(|it| it.name == *name) {
        _ if names[..at].contains(name) => Err(Fault::new(format!("{name:?} is in this chain twice"), "list it once")),
        Some(function) if function.kind.is_filter => Ok(function.id),
        Some(_) => Err(Fault::new(
            format!("on ICING a function can only pass or drop, and {name:?} does more"),
            "name one of the kind firewall, ids, kernel, mirror or external",
        )),
        None => {
            let known = functions.iter().map(|function| function.name.as_str());
            Err(Fault::new(format!("there is no [[function]] named {name:?}"), suggest(name, known)))
        }
    };
    Ok(Chain::of(&names.iter().enumerate().map(id).collect::<Result<Vec<FunctionId>, _>>()?))
}
