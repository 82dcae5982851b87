//! Whether AF_XDP suits an interface, and what to change if it does not.

use std::{fmt, io};

use waybill_wire::ethernet;

use crate::ethtool::Card;
use crate::frames::XDP_HEADROOM;
use crate::netlink::{Link, Netlink};
use crate::privileges;

/// A UMEM's frames are no longer than a page.
pub const MAX_MTU: usize = 4096 - XDP_HEADROOM - ethernet::HEADER_LEN;
/// What Intel's drivers allow for around a packet: the Ethernet header, two VLAN tags and the checksum.
const FRAME_OVERHEAD: usize = ethernet::HEADER_LEN + 2 * 4 + 4;

/// The MTU that frames must be sized for, if a card is to write into them. igb, igc and ixgbe use only the whole
/// kilobytes of a frame, and drop what is longer.
pub const fn zero_copy_mtu(mtu: usize) -> usize {
    (mtu + FRAME_OVERHEAD).next_multiple_of(1024) - ethernet::HEADER_LEN
}

/// Why a port cannot have AF_XDP, or should not.
#[derive(Debug)]
pub enum Unavailable {
    NoPrivilege,
    MemlockLimit,
    MtuTooLarge,
    OtherProgram(u32),
    QueueBusy(u32),
    /// With its kind.
    NotACard(String),
    /// A socket takes only the frames of its own interface, and these arrive on others.
    HasMembers,
    /// With how the host uses it.
    Shared(String),
    /// The program would not see tags, and would take the frames of this VLAN interface.
    HiddenTags(Option<String>),
    NoNativeMode,
    NoZeroCopy(io::Error),
    /// With the likely cause, and the command that mends it.
    Refused(String),
    Failed(&'static str, io::Error),
}

impl fmt::Display for Unavailable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&match self {
            Self::NoPrivilege => {
                let perfmon =
                    if privileges::xdp_needs_perfmon() { ", and on this kernel perhaps CAP_PERFMON" } else { "" };
                format!("it needs CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW outside any user namespace{perfmon}")
            }
            Self::MemlockLimit => "its buffers exceed `ulimit -l`, and CAP_IPC_LOCK is missing".into(),
            Self::MtuTooLarge => "its MTU is too large for XDP".into(),
            Self::OtherProgram(id) => format!("XDP program {id} is already attached (see `bpftool prog show id {id}`)"),
            Self::QueueBusy(queue) => format!("another AF_XDP socket holds queue {queue}"),
            Self::NotACard(kind) => format!("it gains nothing on a {kind}"),
            Self::HasMembers => "its frames arrive on other interfaces, as a bond's do".into(),
            Self::Shared(usage) => format!(
                "the host uses this card too ({usage}), and XDP may reset its link; for more speed, give the port a \
                 card of its own, or set backend = \"xdp\""
            ),
            Self::HiddenTags(Some(vlan)) => {
                format!("XDP cannot see VLAN tags here, and would take the frames of {vlan}")
            }
            Self::HiddenTags(None) => {
                "its driver will not leave VLAN tags in frames (`ethtool -k` shows rx-vlan-offload)".into()
            }
            Self::NoNativeMode => "its driver has no XDP".into(),
            Self::NoZeroCopy(error) => format!("its driver has no zero-copy for these frames: {error}"),
            Self::Refused(cause) => format!("its driver refuses XDP {cause}"),
            Self::Failed(step, error) => format!("{step} failed: {error}"),
        })
    }
}

impl Unavailable {
    pub(super) fn during(step: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => Self::NoPrivilege,
            Some(libc::ERANGE) => Self::MtuTooLarge,
            _ => Self::Failed(step, error),
        }
    }

    /// Explains a driver's refusal of the program. A BPF link gives only an error number, which they use for many causes.
    pub(super) fn of_refusal(error: io::Error, Link { name, mtu, .. }: &Link, card: &Card) -> Self {
        let half = (card.max_queues / 2).max(1);
        // The largest MTU that gve takes, and that all of the other drivers do.
        let max_mtu = if card.driver == "gve" { 2032 } else { 3046 };
        Self::Refused(match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES | libc::ERANGE) => return Self::during("attaching its program")(error),
            _ if card.has_lro => format!("while LRO is on; run `ethtool -K {name} lro off`"),
            Some(libc::EINVAL) if needs_spare_queues(card) && card.queues > half => {
                let counts =
                    if card.has_combined_queues { format!("combined {half}") } else { format!("rx {half} tx {half}") };
                format!("unless half its queues are free; run `ethtool -L {name} {counts}`")
            }
            _ if *mtu > max_mtu => format!("at an MTU of {mtu}; run `ip link set {name} mtu {max_mtu}`"),
            Some(libc::EOPNOTSUPP) => return Self::NoNativeMode,
            _ if card.driver == "mlx5_core" => {
                format!("({error}); run `ethtool -K {name} rx-gro-hw off`, or see `dmesg`")
            }
            _ => format!("({error}); `dmesg` may say why"),
        })
    }
}

/// These drivers take a transmit queue for XDP beside each in use.
fn needs_spare_queues(card: &Card) -> bool {
    ["ena", "gve"].contains(&card.driver.as_str())
}

/// Hyper-V's netvsc passes the program on to its virtual function, as a bond does to its members.
pub(super) fn has_members(link: &Link, card: &Card) -> bool {
    matches!(link.kind.as_deref(), Some("bond" | "team")) || card.driver == "hv_netvsc"
}

/// What else the host does with an interface.
pub(super) struct HostUse {
    /// One way in which it uses it, if it does.
    pub description: Option<String>,
    /// The name of a VLAN interface on it.
    pub vlan: Option<String>,
}

impl HostUse {
    pub fn of(link: &Link, netlink: &mut Netlink) -> io::Result<Self> {
        let mut uppers = netlink.links()?;
        uppers.retain(|other| other.lower == Some(link.index) && !other.is_virtual_wire && other.index != link.index);
        // Every interface has an IPv6 link-local address.
        let is_given = |address| !matches!(address, std::net::IpAddr::V6(it) if it.is_unicast_link_local());
        let address =
            netlink.addresses()?.into_iter().find(|it| it.interface == link.index && is_given(it.address.addr()));
        let description = (address.map(|it| format!("it has the address {}", it.address.addr())))
            .or_else(|| uppers.first().map(|upper| format!("{} is on it", upper.name)))
            .or_else(|| link.has_controller.then(|| "it is in a bridge or a bond".into()));
        let vlan = uppers.into_iter().find(|upper| upper.kind.as_deref() == Some("vlan"));
        Ok(Self { description, vlan: vlan.map(|it| it.name) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frames::Arena;

    #[test]
    fn a_zero_copy_frame_holds_the_longest_packet_in_its_whole_kilobytes() {
        for mtu in [68, 998, 999, 1500, 2022, 2023, 3046] {
            let frame_len = Arena::new(zero_copy_mtu(mtu), 32).unwrap().frame_len();
            assert!(frame_len <= 4096 && (frame_len - XDP_HEADROOM) / 1024 * 1024 >= mtu + 26, "{mtu}");
        }
        assert!(zero_copy_mtu(3047) > MAX_MTU);
    }

    #[test]
    fn a_drivers_refusal_names_the_command_that_mends_it() {
        let refusal = |driver: &str, errno, mtu, change: fn(&mut Card)| {
            let mut card = Card { driver: driver.into(), queues: 8, max_queues: 8, ..Card::default() };
            change(&mut card);
            let link = Link { name: "eth0".into(), mtu, ..Link::default() };
            Unavailable::of_refusal(io::Error::from_raw_os_error(errno), &link, &card).to_string()
        };
        for (message, mend) in [
            (refusal("ena", libc::EINVAL, 1500, |it| it.has_combined_queues = true), "`ethtool -L eth0 combined 4`"),
            (refusal("ena", libc::EINVAL, 9001, |it| it.queues = 4), "`ip link set eth0 mtu 3046`"),
            (refusal("gve", libc::EINVAL, 1460, |_| {}), "`ethtool -L eth0 rx 4 tx 4`"),
            (refusal("gve", libc::EOPNOTSUPP, 1460, |it| it.has_lro = true), "`ethtool -K eth0 lro off`"),
            (refusal("ice", libc::EOPNOTSUPP, 3500, |_| {}), "`ip link set eth0 mtu 3046`"),
            (refusal("mlx5_core", libc::EINVAL, 1500, |_| {}), "`ethtool -K eth0 rx-gro-hw off`"),
            (refusal("e1000e", libc::EOPNOTSUPP, 1500, |_| {}), "has no XDP"),
        ] {
            assert!(message.contains(mend), "{message}");
        }
    }
}
