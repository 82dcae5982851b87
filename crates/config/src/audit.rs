//! The `[audit]` table.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source};
use waybill_settings::units;

use super::schema::RouterFile;
use super::store_paths::StorePaths;
use super::values;

const DEFAULT_SIZE: u64 = 1 << 30;
const MIN_SIZE: u64 = 8_000_000;
const DEFAULT_AGE: Duration = Duration::from_secs(30 * 86_400);
const MIN_AGE: Duration = Duration::from_secs(3600);
const IPFIX_PORT: u16 = 4739;

#[derive(Clone, PartialEq)]
pub struct AuditConfig {
    pub directory: PathBuf,
    pub size: u64,
    pub age: Duration,
    pub ipfix: Option<SocketAddr>,
}

impl AuditConfig {
    pub(super) fn check(source: &Source, file: &RouterFile, paths: &StorePaths) -> Result<Option<Self>, FileError> {
        let Some(spanned) = &file.audit else { return Ok(None) };
        let no_realm = || Fault::new("audit records are of ICING paths, and are signed by the realm", "add [realm]");
        let table = source.check(spanned, |_| file.realm.as_ref().ok_or_else(no_realm)).map(|_| spanned.get_ref())?;
        let size = source.optional(&table.size, |text| {
            Some(units::bytes(text)?)
                .filter(|size| *size >= MIN_SIZE)
                .ok_or_else(|| Fault::new("this is too little", "give 8MB or more"))
        })?;
        let age = source.optional(&table.age, |text| {
            let fault = || Fault::new(format!("{text:?} is not an age"), "write a time from 1h on, as in 90d");
            units::duration(text).filter(|age| *age >= MIN_AGE).ok_or_else(fault)
        })?;
        let ipfix = source.optional(&table.ipfix, |text| values::service_address(text, IPFIX_PORT))?;
        let directory = paths.audit();
        let config = Self { directory, size: size.unwrap_or(DEFAULT_SIZE), age: age.unwrap_or(DEFAULT_AGE), ipfix };
        Ok(table.enabled.unwrap_or(true).then_some(config))
    }
}
