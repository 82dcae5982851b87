//! Router functions, which rules and vnodes invoke. Each kind's file holds its settings and its implementation.
//!
//! The data plane runs each configured function on a thread of its own.

mod cache;
mod ciphers;
mod external;
pub mod firewall;
mod function;
mod ids;
mod kernel;
mod mirror;
mod multicast;
mod settings;
pub mod sites;
mod store;

use std::sync::Arc;

use toml::Spanned;
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, Source, Text};

pub use self::function::{
    AsynchronousFunction, Call, Direction, Function, Invocation, Outbox, PathPosition, Purpose, Ticket, Verdict,
};
pub use self::settings::{
    Attributes, Chain, FUNCTION_SLOTS, FunctionConfig, FunctionId, Kind, MAX_CHAIN_LEN, MAX_FUNCTIONS, RouterContext,
    Start, Traits,
};

const KINDS: &[Kind] = &[
    firewall::KIND,
    ids::KIND,
    kernel::KIND,
    mirror::KIND,
    ciphers::ENCRYPT,
    ciphers::DECRYPT,
    ciphers::CERTIFY,
    ciphers::VERIFY,
    multicast::KIND,
    store::KIND,
    cache::KIND,
    external::KIND,
];

/// Checks a configuration's `[[function]]` entries.
///
/// A function takes over the connections, the held packets and the replay table of the one in `running` that has its name.
pub fn check_all(
    keys: &mut KeyFiles<'_>,
    tables: &[Spanned<toml::Table>],
    router: &RouterContext<'_>,
    running: &[Arc<FunctionConfig>],
) -> Result<Vec<FunctionConfig>, FileError> {
    keys.source.limit("functions", tables, MAX_FUNCTIONS)?;
    let mut functions: Vec<FunctionConfig> = Vec::new();
    for table in tables {
        let function = FunctionConfig::check(keys, table, KINDS, router, running)?;
        if functions.iter().any(|other| other.name == function.name) {
            let fault = Fault::new(format!("two functions are named {:?}", function.name), "rename one");
            return Err(keys.source.error(&keys.source.table(table)?.require::<Text>("name")?, fault));
        }
        functions.push(function);
    }
    Ok(functions)
}

/// Checks an entry as far as is possible without its files, and gives its name and kind.
pub fn check_keys(source: &Source, table: &Spanned<toml::Table>) -> Result<(String, &'static Kind), FileError> {
    settings::name_and_kind(source, &source.table(table)?, KINDS)
}
