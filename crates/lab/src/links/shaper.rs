//! Holds what leaves by one interface to a link's conditions: by netem, or else by an emulator.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use waybill_config::lab::conditions::Conditions;
use waybill_linux::namespace::NetNamespace;
use waybill_linux::netlink::{Hook, InterfaceIndex, Netem, Netlink};
use waybill_linux::tap;
use waybill_wire::rate::Rate;

use super::emulator::{Emulator, MAX_QUEUE_TIME};

/// Netem counts its queue in frames, with those that are only being delayed.
const NETEM_FRAMES: std::ops::RangeInclusive<usize> = 32..=25_000;
const TYPICAL_FRAME_LEN: usize = 1000;
const TAP_QUEUE_LEN: u32 = 10_000;
const NO_FILTERS: &str = "this kernel has no netem, and cannot redirect frames to an emulator; \
                          `sudo modprobe sch_netem` loads the one, and sch_ingress, cls_u32 and act_mirred the other";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Means {
    Netem,
    Emulator,
}

pub struct Shaper {
    /// The name of the emulator's TAP device.
    tap_name: String,
    seed: u64,
    emulator: Option<(Emulator, InterfaceIndex)>,
    /// `None` while frames pass untouched.
    pub means: Option<Means>,
}

impl Shaper {
    pub const fn new(tap_name: String, seed: u64) -> Self {
        Self { tap_name, seed, emulator: None, means: None }
    }

    pub fn set(&mut self, namespace: &NetNamespace, interface: &str, conditions: Conditions) -> Result<()> {
        let mut netlink = namespace.run(Netlink::open)??;
        let interface = netlink.existing_link(interface)?.index;
        if conditions == Conditions::default() {
            return Ok(match self.means.take() {
                Some(Means::Netem) => netlink.remove_netem(interface),
                Some(Means::Emulator) => netlink.remove_redirect((interface, Hook::Egress)),
                None => Ok(()),
            }?);
        }
        if self.emulator.is_none() {
            match netlink.set_netem(interface, &self.netem(conditions)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                outcome => return Ok(outcome.map(|()| self.means = Some(Means::Netem))?),
            }
        }
        let (emulator, tap) = match &self.emulator {
            Some(running) => running,
            None => {
                let file = namespace.run(|| tap::open_for_long_frames(&self.tap_name))??;
                let tap = netlink.existing_link(&self.tap_name)?.index;
                netlink.set_queue_len(tap, TAP_QUEUE_LEN)?;
                netlink.add_redirect((tap, Hook::Ingress), interface, None).context(NO_FILTERS)?;
                self.emulator.insert((Emulator::start(file, self.seed)?, tap))
            }
        };
        emulator.set(conditions);
        if self.means.is_none() {
            netlink.add_redirect((interface, Hook::Egress), *tap, Some(&self.tap_name)).context(NO_FILTERS)?;
            self.means = Some(Means::Emulator);
        }
        Ok(())
    }

    fn netem(&self, Conditions { delay, jitter, loss, rate }: Conditions) -> Netem {
        let (rate, longest): (_, Duration) = (rate.unwrap_or(Rate::MAX), delay + jitter + MAX_QUEUE_TIME);
        let frames = (rate.bytes_in(longest) / TYPICAL_FRAME_LEN).clamp(*NETEM_FRAMES.start(), *NETEM_FRAMES.end());
        Netem { delay, jitter, loss, rate, max_frames: frames as u32, seed: self.seed }
    }
}
