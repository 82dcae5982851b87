//! Keeps the kernel from forwarding or answering the IP packets that a port takes.
//!
//! AF_PACKET gets only a copy, and XDP does not see through VLAN tag 0. So an nftables chain drops the same
//! packets after them. Its table belongs to a netlink socket, so no other program can flush it, and it ends with the
//! process. The guard then takes over.

use std::io;

use waybill_wire::pattern::{Pattern, Receiver};

use super::nftables::{Chain, Counts, Field, Hook, Nftables, Rule, Table, Verdict};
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
        // A daemon that is exiting still owns its table for a moment.
        let is_still_owned = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
        busy_retry::retry_while(|| filter.update(patterns), |outcome| outcome.as_ref().is_err_and(is_still_owned))?;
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

/// Rules that drop the packets that the patterns give to Waybill.
pub fn rules(patterns: &[Pattern], counter: Option<&str>) -> Vec<Rule> {
    let rule = |pattern: &Pattern| match (Rule::any().matching(pattern), pattern.owner) {
        (rule, Receiver::Kernel) => rule.then(Verdict::Accept),
        (rule, Receiver::Waybill) => counter.into_iter().fold(rule, Rule::count).then(Verdict::Drop),
    };
    patterns.iter().map(rule).collect()
}
