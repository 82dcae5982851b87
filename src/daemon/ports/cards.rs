//! What ports on network cards need besides: the card's own count of drops, and a watch on what AF_XDP relies on.

use tracing::info;
use waybill_linux::ethtool::{self, Card};
use waybill_linux::netlink::Link;
use waybill_wire::port::PortId;

use super::Ports;

/// The frames that a port's card has dropped since the port was first opened.
#[derive(Default)]
pub struct CardDrops {
    /// `None` for an interface that is no card.
    driver: Option<String>,
    last_reading: u64,
    total: u64,
}

impl CardDrops {
    pub fn start(&mut self, link: &Link) {
        let card =
            (link.is_ethernet && link.kind.as_deref().is_none_or(|kind| kind == "bond")).then(|| Card::of(&link.name));
        self.driver = card.and_then(Result::ok).map(|card| card.driver);
        self.last_reading = self.driver.as_ref().map_or(0, |driver| ethtool::dropped_frames(link, driver));
    }
}

impl Ports {
    pub(super) fn card_drops(&mut self, id: PortId) -> u64 {
        let name = self.interface(id);
        let CardDrops { driver, last_reading, total } = &mut self.slots[id.index()].card_drops;
        if let Some((driver, name)) = driver.as_ref().zip(name)
            && let Ok(Some(link)) = self.netlink.link(&name)
        {
            let reading = ethtool::dropped_frames(&link, driver);
            // A reset of the card may clear its counters.
            *total += reading.checked_sub(std::mem::replace(last_reading, reading)).unwrap_or(reading);
        }
        *total
    }

    pub fn has_cards_to_recheck(&self) -> bool {
        self.slots.iter().any(|slot| slot.recheck.is_some())
    }

    /// Opens a port again if its card is no longer as it was, as when the host has begun to use it.
    pub(super) fn recheck_cards(&mut self) {
        for id in self.ids() {
            let Some((recheck, name)) = self.slots[id.index()].recheck.as_ref().zip(self.interface(id)) else {
                continue;
            };
            let Ok(Some(link)) = self.netlink.link(&name) else { continue };
            if let Some(change) = recheck(&link, &mut self.netlink) {
                info!(port = self.name(id), "{}: opening it again, since {change}", self.label(id));
                self.card_drops(id);
                self.close(id);
                self.resizing_gateway(|this| this.refresh_ports(vec![id]));
            }
        }
    }
}
