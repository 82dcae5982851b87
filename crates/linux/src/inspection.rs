//! A TUN device whose packets the kernel forwards straight back to it, past all of the host's netfilter hooks.
//!
//! The packets are plaintext of other sites. An nftables table keeps them, and the errors that would quote them, from
//! going anywhere else, whatever happens to the routes.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use arrayvec::ArrayString;
use ipnet::IpNet;

use super::netlink::{self, InterfaceIndex, Netlink, PolicyRule, Selector};
use super::nftables::Field::{Destination, InputInterface, OutputInterface, Source};
use super::nftables::Verdict::{Accept, Drop, Goto};
use super::nftables::{Chain, Counts, Family, Hook, Nftables, Rule, Set, Table};
use super::virtio::{self, OffloadSplitter};
use super::{port_filter, tap};

const MTU: usize = u16::MAX as usize;
/// Longer than all that a function has open, so that the device drops none. Netlink refuses a greater length.
const QUEUE_LEN: u32 = i16::MAX as u32;
/// Right after the rule for the host's own addresses.
const RULE_PRIORITY: u32 = 1;
/// The high byte of the routing table's number. The rest is a hash of the device's name.
const TABLE_BYTE: u8 = 0x7d;
/// Before connection tracking.
const RAW_PRIORITY: i32 = -300;
/// Its own connection-tracking zone, so that other sites' connections never count as the host's.
const ZONE: u16 = 34997;
/// How long after a packet the kernel might still write an error about it.
const ERROR_DELAY: Duration = Duration::from_secs(30);

pub struct InspectionDevice {
    /// It closes before the table goes.
    file: File,
    _table_owner: Nftables,
    name: ArrayString<{ libc::IFNAMSIZ }>,
    index: InterfaceIndex,
    netlink: Netlink,
    splitter: OffloadSplitter,
}

impl InspectionDevice {
    /// `gateway` is the gateway's device, by which the host's errors to other sites may still leave.
    pub fn open(name: &str, gateway: Option<&str>) -> io::Result<Self> {
        let (file, nftables, mut netlink) = (tap::open_clone_device()?, Nftables::open()?, Netlink::open()?);
        tap::attach(&file, name, libc::IFF_TUN | libc::IFF_VNET_HDR)?;
        tap::set_offloads(&file, libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6)?;
        port_filter::once_unowned(|| nftables.update(&table(name, gateway), &Counts::new()))?;
        let index = netlink.existing_link(name)?.index;
        netlink.set_mtu(index, MTU)?;
        netlink.set_queue_len(index, QUEUE_LEN)?;
        let (name, splitter) =
            (ArrayString::from(name).map_err(|_| io::ErrorKind::InvalidInput)?, OffloadSplitter::new(0, usize::MAX));
        let mut device = Self { file, _table_owner: nftables, name, index, netlink, splitter };
        device.route().map(|()| device)
    }

    /// Installs its routing, or puts back what another program has removed.
    pub fn route(&mut self) -> io::Result<()> {
        self.netlink.bring_up_quietly(self.index)?;
        self.netlink.forward_ipv4(self.index)?;
        // Linux 6.17 can forward IPv6 for one interface. Without that, the host's own setting decides.
        let _ = std::fs::write(ipv6_setting(&self.name, "force_forwarding"), "1");
        for rule in self.rules() {
            let all = if rule.is_ipv6() { IpNet::V6(Default::default()) } else { IpNet::V4(Default::default()) };
            let outcome = self.netlink.set_route(rule.table, self.index, all, MTU);
            // IPv6 may be off.
            outcome
                .and_then(|()| self.netlink.add_policy_rule(rule))
                .or_else(|it| rule.is_ipv6().then_some(()).ok_or(it))?;
        }
        Ok(())
    }

    pub fn forwards_ipv6(&self) -> bool {
        let is_on = |path| std::fs::read_to_string(path).is_ok_and(|value| value.trim() != "0");
        is_on(ipv6_setting("all", "forwarding")) || is_on(ipv6_setting(&self.name, "force_forwarding"))
    }

    fn rules(&self) -> [PolicyRule; 2] {
        let [a, b, c, ..] = *blake3::hash(self.name.as_bytes()).as_bytes();
        [false, true].map(|is_ipv6| PolicyRule {
            priority: RULE_PRIORITY,
            selector: Selector::InputInterface { name: self.name, is_ipv6 },
            table: netlink::Table(u32::from_be_bytes([TABLE_BYTE, a, b, c])),
            suppressed_group: None,
        })
    }

    /// A packet that the kernel refuses just does not come back.
    pub fn write(&self, mut packets: &[&[u8]]) {
        while !packets.is_empty() {
            let (count, _) = virtio::write(&self.file, &[], packets.iter().copied(), false);
            packets = &packets[count..];
        }
    }

    /// Whether [`Self::read`] has more of a packet that has left the device's queue.
    pub const fn has_pieces(&self) -> bool {
        self.splitter.has_pieces()
    }

    /// Replaces the contents of `packet` with the next that has come back, if there is one.
    pub fn read(&mut self, packet: &mut Vec<u8>) -> io::Result<bool> {
        while !self.splitter.copy_next_piece(packet) {
            match self.splitter.read(&self.file) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
                outcome => outcome?,
            };
        }
        Ok(true)
    }
}

impl AsFd for InspectionDevice {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl std::ops::Drop for InspectionDevice {
    fn drop(&mut self) {
        // The routes go with the device. After `kill -9` the rules stay, and match nothing.
        self.rules().into_iter().for_each(|rule| _ = self.netlink.remove_policy_rule(rule));
    }
}

fn ipv6_setting(interface: &str, name: &str) -> String {
    format!("/proc/sys/net/ipv6/conf/{interface}/{name}")
}

fn table(name: &str, gateway: Option<&str>) -> Table {
    let (from_device, to_device) =
        [InputInterface, OutputInterface].map(|it| Rule::any().on_interface(it, name)).into();
    let sources = Family::ALL.map(|family| Set::of_recent_addresses("sources", family, ERROR_DELAY));
    let chain = |name: &str, hook: Option<Hook>, rules: Vec<Rule>| Chain {
        name: name.into(),
        hook: hook.map(|hook| (hook, RAW_PRIORITY)),
        rules,
    };
    let remember = sources.iter().map(|set| from_device.clone().remember(Source, set));
    let forward = vec![
        from_device.clone().on_interface(OutputInterface, name).then(Accept),
        from_device.clone().then(Drop),
        to_device.then(Drop),
    ];
    let to_source = sources.iter().map(|set| Rule::any().in_set(Destination, set).then(Goto("to_source")));
    let own_devices =
        gateway.into_iter().chain(["lo"]).map(|it| Rule::any().on_interface(OutputInterface, it).then(Accept));
    let errors = [
        Rule::any().icmp_types(Family::Ipv4, 3..=5),
        Rule::any().icmp_types(Family::Ipv4, 11..=12),
        Rule::any().icmp_types(Family::Ipv6, 1..=4),
        Rule::any().tcp_reset_for_another_host(),
    ];
    let chains = vec![
        chain("prerouting", Some(Hook::Prerouting), remember.chain([from_device.clone().set_zone(ZONE)]).collect()),
        chain("input", Some(Hook::Input), vec![from_device.clone().then(Drop)]),
        chain("forward", Some(Hook::Forward), forward),
        chain("output", Some(Hook::Output), to_source.collect()),
        chain("to_source", None, own_devices.chain(errors.map(|rule| rule.then(Drop))).collect()),
    ];
    Table { name: format!("waybill-{name}"), has_owner: true, chains, sets: sources.into(), ..Table::default() }
}
