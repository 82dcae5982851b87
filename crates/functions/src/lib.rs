//! Router functions, which rules and vnodes invoke. Each kind's file holds its settings and its implementation.
//!
//! The data plane runs each configured function on a thread of its own.

mod cache;
mod ciphers;
mod external;
mod firewall;
mod function;
mod ids;
mod multicast;
mod settings;
mod store;

use std::sync::Arc;

use toml::Spanned;
use waybill_rbf::certifiers::Certifiers;
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, Text};

pub use self::function::{Call, Direction, Function, Invocation, Outbox, Verdict};
use self::settings::Kind;
pub use self::settings::{Attributes, FUNCTION_SLOTS, FunctionConfig, FunctionId, MAX_FUNCTIONS, Start};

const KINDS: &[Kind] = &[
    firewall::KIND,
    ids::KIND,
    ciphers::ENCRYPT,
    ciphers::DECRYPT,
    ciphers::CERTIFY,
    ciphers::VERIFY,
    multicast::KIND,
    store::KIND,
    cache::KIND,
    external::KIND,
];

/// Checks a configuration's `[[function]]` entries. `certifiers` is `None` without `[rbf]`.
///
/// A function takes over the held packets and the replay table of the one in `running` that has its name.
pub fn check_all(
    keys: &mut KeyFiles<'_>,
    tables: &[Spanned<toml::Table>],
    certifiers: Option<&Certifiers>,
    running: &[Arc<FunctionConfig>],
) -> Result<Vec<FunctionConfig>, FileError> {
    keys.source.limit("functions", tables, MAX_FUNCTIONS)?;
    let mut functions: Vec<FunctionConfig> = Vec::new();
    for table in tables {
        let function = FunctionConfig::check(keys, table, KINDS, certifiers, running)?;
        if functions.iter().any(|other| other.name == function.name) {
            let fault = Fault::new(format!("two functions are named {:?}", function.name), "rename one");
            return Err(keys.source.error(&keys.source.table(table)?.require::<Text>("name")?, fault));
        }
        functions.push(function);
    }
    Ok(functions)
}
