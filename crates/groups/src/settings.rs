//! A configuration's `[groups]`, and the guests that commands add under it.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, List, Number, Text};
use waybill_settings::{units, values};
use waybill_wire::codec::record;
use waybill_wire::ip;
use waybill_wire::ip_table::IpTable;
use waybill_wire::police::MAX_NAME_LEN;
use waybill_wire::rate::Rate;

use crate::message_keys::MessageKeys;
use crate::policy_file::group_name;

pub const GUESTS_PORT: &str = "guests";
pub const MAX_ADDRESSES: usize = 16;
const MAX_PREFIXES: usize = 1024;
const DEFAULT_RATE: Rate = Rate(1_000_000_000);
const DEFAULT_MTU: usize = 1500;
const DEFAULT_MAX_FLOWS: usize = 1 << 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [groups]")]
pub struct GroupsTable {
    host: Text,
    network: List,
    key_file: Text,
    second_key_file: Option<Text>,
    guest_rate: Option<Text>,
    max_flows: Option<Number>,
    authenticate: Option<bool>,
    mtu: Option<Number>,
}

#[derive(Clone)]
pub struct GroupsConfig {
    /// The name under which this host's guests and statistics are stored.
    pub host: String,
    pub network: Arc<IpTable<()>>,
    pub keys: MessageKeys,
    pub guest_rate: Rate,
    pub max_flows: usize,
    /// Whether guests' packets cross plain IP in envelopes, and are refused without.
    pub authenticates: bool,
    /// Of plain IP between the hosts.
    pub mtu: usize,
}

impl GroupsConfig {
    pub fn new(host: &str, network: impl IntoIterator<Item = IpNet>, keys: MessageKeys) -> Self {
        let network = Arc::new(network.into_iter().collect());
        Self {
            host: host.into(),
            network,
            keys,
            guest_rate: DEFAULT_RATE,
            max_flows: DEFAULT_MAX_FLOWS,
            authenticates: true,
            mtu: DEFAULT_MTU,
        }
    }

    pub fn check(keys: &mut KeyFiles<'_>, table: &GroupsTable) -> Result<Self, FileError> {
        let source = keys.source;
        source.limit("prefixes", table.network.get_ref(), MAX_PREFIXES)?;
        let network = source.check_all(table.network.get_ref(), values::ip_prefix)?;
        if network.is_empty() {
            let mend = "list the prefixes of all hosts' guests, as in [\"10.80.0.0/16\"]";
            return Err(source.error(&table.network, Fault::new("no guest could have an address", mend)));
        }
        let second = table.second_key_file.as_ref().map(|name| keys.shared_secret(name)).transpose()?;
        let message_keys = MessageKeys::new(&*keys.shared_secret(&table.key_file)?, second.as_deref());
        let defaults = Self::new(&source.check(&table.host, |name| plain_name(name, "host"))?, network, message_keys);
        let rate = source.optional(&table.guest_rate, |it| units::rate(it))?;
        let flows = source.number("max_flows", table.max_flows.as_ref(), 64..=1 << 22)?;
        Ok(Self {
            guest_rate: rate.unwrap_or(defaults.guest_rate),
            max_flows: flows.unwrap_or(defaults.max_flows),
            authenticates: table.authenticate.unwrap_or(true),
            mtu: source.number("mtu", table.mtu.as_ref(), 576..=DEFAULT_MTU)?.unwrap_or(DEFAULT_MTU),
            ..defaults
        })
    }
}

/// Checks the name of a host or a guest.
pub fn plain_name(name: &str, what: &str) -> Result<String, Fault> {
    let is_plain = name.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter));
    let mend = format!("use 1 to {MAX_NAME_LEN} letters, digits, dots, - and _");
    let fault = || Fault::new(format!("{name:?} cannot name a {what}"), mend);
    (is_plain && (1..=MAX_NAME_LEN).contains(&name.len())).then(|| name.into()).ok_or_else(fault)
}

record! {
    #[derive(Debug, Serialize, Deserialize)]
    pub struct GuestSpec {
        pub interface: String,
        pub group: String,
        pub addresses: Vec<IpAddr>,
        /// In bits a second, if it is not the host's `guest_rate`.
        pub rate: Option<u64>,
    }
}

impl GuestSpec {
    pub fn check(&self, config: &GroupsConfig) -> Result<(), Fault> {
        values::interface_name(&self.interface).and(group_name(&self.group))?;
        if !(1..=MAX_ADDRESSES).contains(&self.addresses.len()) {
            return Err(Fault::new(
                format!("the guest has {} addresses", self.addresses.len()),
                format!("give it 1 to {MAX_ADDRESSES}"),
            ));
        }
        for (at, address) in self.addresses.iter().enumerate() {
            let (problem, mend) = match address {
                _ if !ip::is_routable(*address) => {
                    ("cannot be routed", "give a unicast address that is not link-local")
                }
                _ if config.network.find(*address).is_none() => {
                    ("is outside `network` in [groups]", "add its prefix there, on every host")
                }
                _ if self.addresses[..at].contains(address) => ("is given twice", "keep only one"),
                _ => continue,
            };
            return Err(Fault::new(format!("{address} {problem}"), mend));
        }
        let is_rate = self.rate.is_none_or(|rate| (Rate::MIN..=Rate::MAX).contains(&Rate(rate)));
        is_rate.then_some(()).ok_or_else(|| Fault::new("the guest's rate is out of range", "give one such as 1Gbit"))
    }
}
