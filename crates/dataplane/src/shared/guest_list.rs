//! A host's guests, as the workers have them, and the mailboxes through which each one's worker and the daemon exchange counts.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;
use waybill_groups::guest_usage::{GuestUsage, OtherUsage};
use waybill_groups::policer::{PolicerConfig, Summary};
use waybill_linux::guests::GuestId;
use waybill_linux::netlink::InterfaceIndex;
use waybill_wire::drop::DropReason;
use waybill_wire::ip::{self, IpView};

/// As of the last tick.
#[derive(Clone)]
pub struct GuestReport {
    pub summary: Summary,
    pub account: GuestUsage,
    pub sent: u64,
    pub received: u64,
    pub dropped: [u64; DropReason::ALL.len()],
    /// Messages that were authentic, and too far from this host's time.
    pub stale_messages: u64,
}

impl Default for GuestReport {
    fn default() -> Self {
        Self {
            summary: Summary::default(),
            account: GuestUsage::default(),
            sent: 0,
            received: 0,
            dropped: [0; _],
            stale_messages: 0,
        }
    }
}

#[derive(Default)]
pub struct PendingMail {
    pub report: GuestReport,
    pub other_usage: Option<OtherUsage>,
}

/// Replacing a guest's mailbox resets its flow table.
#[derive(Default)]
pub struct GuestMailbox(Mutex<PendingMail>);

impl GuestMailbox {
    pub fn pending(&self) -> MutexGuard<'_, PendingMail> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone)]
pub struct Guest {
    pub id: GuestId,
    pub terms: PolicerConfig,
    /// Its interface and that interface's MTU, while the interface exists.
    pub link: Option<(InterfaceIndex, usize)>,
    /// Whether one of its addresses lately belonged to a guest of another group.
    pub has_reused_address: bool,
    pub mailbox: Arc<GuestMailbox>,
}

#[derive(Default)]
pub struct GuestList {
    pub guests: Vec<Guest>,
    /// The addresses of attached guests, each with its guest and its index among that guest's addresses.
    addresses: HashMap<IpAddr, (GuestId, u8)>,
    /// Set only for the benchmarks' baseline, whose packets pass the same elements but no policer.
    pub is_unpoliced: bool,
}

impl GuestList {
    pub fn new(guests: Vec<Guest>) -> Self {
        let present = guests.iter().filter(|guest| guest.link.is_some());
        let places = present.flat_map(|guest| {
            guest.terms.addresses.iter().zip(0..).map(|(address, place)| (*address, (guest.id, place)))
        });
        Self { addresses: places.collect(), guests, is_unpoliced: false }
    }

    #[inline]
    pub fn find(&self, address: IpAddr) -> Option<(GuestId, u8)> {
        self.addresses.get(&address).copied()
    }

    /// Whether an IP packet is for a guest.
    #[inline]
    pub fn claims(&self, packet: &[u8]) -> bool {
        !self.addresses.is_empty()
            && ip::header_len(packet).is_some()
            && self.find(IpView(packet).destination()).is_some()
    }
}
