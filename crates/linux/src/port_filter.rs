//! Keeps the kernel from forwarding or answering the IP packets that a port takes.
//!
//! AF_PACKET gets only a copy, and XDP does not see through VLAN tag 0. So an nftables chain drops the same
//! packets after them. Its table belongs to a netlink socket, so no other program can flush it, and it ends with the
//! process. The guard then takes over.

use std::collections::BTreeSet;
use std::io;

use waybill_wire::pattern::{Pattern, Receiver};

use super::nftables::{Chain, Counts, Field, Hook, Nftables, Rule, Set, Table, Verdict};
use crate::busy_retry;

/// Before defragmentation and connection tracking, which would otherwise see the packets first.
pub const PRIORITY: i32 = -500;

pub struct PortFilter {
    nftables: Nftables,
    interface: String,
}

impl PortFilter {
    /// The filter matches the interface by name, so it survives the interface being recreated.
    pub fn install(interface: &str, patterns: &[Pattern]) -> io::Result<Self> {
        let filter = Self { nftables: Nftables::open()?, interface: interface.into() };
        once_unowned(|| filter.update(patterns))?;
        Ok(filter)
    }

    /// Changes the patterns atomically, so that the interface is never unfiltered.
    pub fn update(&self, patterns: &[Pattern]) -> io::Result<()> {
        let on_port = Rule::any().on_interface(Field::InputInterface, &self.interface).then(Verdict::Goto("taken"));
        let chains = vec![
            Chain { name: "port".into(), hook: Some((Hook::Prerouting, PRIORITY)), rules: vec![on_port] },
            Chain { name: "taken".into(), hook: None, rules: rules(patterns, None) },
        ];
        let name = format!("waybill-{}", self.interface);
        self.nftables.update(&Table { name, has_owner: true, chains, ..Table::default() }, &Counts::new())
    }
}

/// The same for all packets of guests' interfaces. One table serves them all, so that each packet of the host meets one
/// lookup, and a start or a stop makes one change.
pub struct GuestFilter {
    nftables: Option<Nftables>,
    table: String,
    interfaces: BTreeSet<String>,
}

impl GuestFilter {
    /// `host` tells its table from that of another daemon in this namespace.
    pub fn new(host: &str) -> Self {
        let table = format!("waybill-guests-{:.16}", blake3::hash(host.as_bytes()).to_hex());
        Self { nftables: None, table, interfaces: BTreeSet::new() }
    }

    pub fn has(&self, interface: &str) -> bool {
        self.interfaces.contains(interface)
    }

    /// If it fails, the old interfaces stay filtered.
    pub fn set(&mut self, interfaces: BTreeSet<String>) -> io::Result<()> {
        if interfaces == self.interfaces {
            return Ok(());
        }
        let guests = Set::of_interfaces("guests", &interfaces);
        let rules = vec![Rule::any().in_set(Field::InputInterface, &guests).then(Verdict::Drop)];
        let chains = vec![Chain { name: "port".into(), hook: Some((Hook::Prerouting, PRIORITY)), rules }];
        let table = Table { name: self.table.clone(), has_owner: true, chains, sets: vec![guests], ..Table::default() };
        let nftables = self.nftables.take().map_or_else(Nftables::open, Ok)?;
        let nftables = self.nftables.insert(nftables);
        once_unowned(|| nftables.update(&table, &Counts::new()))?;
        self.interfaces = interfaces;
        Ok(())
    }
}

/// A daemon that is exiting still owns its table for a moment.
pub(crate) fn once_unowned(write: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    busy_retry::retry_while(write, |outcome| {
        outcome.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::PermissionDenied)
    })
}

/// Rules that drop the packets that the patterns give to Waybill.
pub fn rules(patterns: &[Pattern], counter: Option<&str>) -> Vec<Rule> {
    let rule = |pattern: &Pattern| match (Rule::any().matching(pattern), pattern.owner) {
        (rule, Receiver::Kernel) => rule.then(Verdict::Accept),
        (rule, Receiver::Waybill) => counter.into_iter().fold(rule, Rule::count).then(Verdict::Drop),
    };
    patterns.iter().map(rule).collect()
}
