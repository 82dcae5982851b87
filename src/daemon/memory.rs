//! Sizes packet memory at the start, and adds to it when a port needs more frames or longer ones.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_linux::backend::{Attachment, DEFAULT_MTU, MTU_RANGE, ReservedFrames};
use waybill_linux::frames::Arena;
use waybill_linux::netlink::{Link, Netlink};
use waybill_linux::{memory_limits, xdp};

/// One more AF_XDP port can live on the frames for the workers' queues, which are never all full at once.
const FOR_ONE_MORE_PORT: usize = 3072;
const NO_MEMORY: &str = "cannot map memory for packets";

/// An arena, with frames for the workers' queues and `for_xdp` that sockets may keep.
struct SizedArena {
    arena: Arc<Arena>,
    for_xdp: usize,
    reserved: Arc<AtomicUsize>,
    /// The first AF_XDP socket makes all of it resident.
    is_resident: bool,
}

impl SizedArena {
    fn new(arena: Arc<Arena>, for_xdp: usize) -> Self {
        let for_xdp = if arena.mtu() <= xdp::MAX_MTU { for_xdp + FOR_ONE_MORE_PORT } else { 0 };
        Self { arena, for_xdp, reserved: Arc::default(), is_resident: false }
    }

    fn spare(&self) -> usize {
        self.for_xdp - self.reserved.load(Ordering::Relaxed)
    }
}

/// It never shrinks. Each new arena doubles either the frames' length or their number, so there are few.
pub struct Memory(Vec<SizedArena>);

impl Memory {
    /// Also gives the arena that the workers begin with.
    pub fn new(config: &RouterConfig, netlink: &mut Netlink) -> Result<(Self, Arc<Arena>)> {
        let (mut mtu, mut for_xdp) = (largest_mtu(config, netlink)?, 0);
        for port in &config.ports {
            let Some((mode, link)) = port.backend.xdp.zip(link_of(port, netlink)?) else { continue };
            if let Some(plan) = xdp::Plan::new(mode, &link, netlink).ok().filter(|_| mtu <= xdp::MAX_MTU) {
                (mtu, for_xdp) = (mtu.max(plan.frame_mtu), for_xdp + plan.frames(config.pipeline.workers));
            }
        }
        let arena = Arena::new(mtu, waybill_dataplane::graph::frames_needed(config) + for_xdp).context(NO_MEMORY)?;
        Ok((Self(vec![SizedArena::new(Arc::clone(&arena), for_xdp)]), arena))
    }

    /// The arena for the workers under a new configuration: the one in use, unless its frames are too short.
    pub fn for_workers(
        &mut self,
        config: &RouterConfig,
        in_use: &Arc<Arena>,
        netlink: &mut Netlink,
    ) -> Result<Arc<Arena>> {
        let mtu = largest_mtu(config, netlink)?;
        let mut arenas = std::iter::once(in_use).chain(self.0.iter().map(|region| &region.arena));
        match arenas.find(|arena| arena.mtu() >= mtu) {
            Some(arena) => Ok(Arc::clone(arena)),
            None => Ok(Arc::clone(&self.grow(config, mtu, 0).context(NO_MEMORY)?.arena)),
        }
    }

    /// The earliest arena that will do is the likeliest to be other ports' too, which saves a copy.
    pub fn reserve(&mut self, config: &RouterConfig, mtu: usize, frames: usize) -> io::Result<ReservedFrames> {
        let region = match self.0.iter().position(|region| region.arena.mtu() >= mtu && region.spare() >= frames) {
            Some(place) => &mut self.0[place],
            None => self.grow(config, mtu, frames.max(self.0.iter().map(|region| region.for_xdp).sum()))?,
        };
        if !region.is_resident && memory_limits::left_in_cgroup().is_some_and(|left| left < region.arena.bytes() as u64)
        {
            return Err(io::Error::other("the cgroup's limit on memory, such as the unit's MemoryMax, is too low"));
        }
        region.is_resident = true;
        region.reserved.fetch_add(frames, Ordering::Relaxed);
        Ok(ReservedFrames { arena: Arc::clone(&region.arena), frames, reserved: Arc::clone(&region.reserved) })
    }

    fn grow(&mut self, config: &RouterConfig, mtu: usize, for_xdp: usize) -> io::Result<&mut SizedArena> {
        let arena = self.0[0].arena.append(mtu, waybill_dataplane::graph::frames_needed(config) + for_xdp)?;
        let place = self.0.len();
        self.0.push(SizedArena::new(arena, for_xdp));
        Ok(&mut self.0[place])
    }
}

fn link_of(port: &PortConfig, netlink: &mut Netlink) -> io::Result<Option<Link>> {
    port.interface().map_or(Ok(None), |interface| netlink.link(interface))
}

fn largest_mtu(config: &RouterConfig, netlink: &mut Netlink) -> io::Result<usize> {
    config.ports.iter().try_fold(DEFAULT_MTU, |largest, port| {
        // A port that shares an interface has at most that interface's MTU. Any other has the MTU that it asks for.
        let asked = port.mtu.filter(|_| port.backend.attachment != Attachment::Interface);
        let mtus = link_of(port, netlink)?.map(|link| link.mtu).into_iter().chain(asked);
        Ok(mtus.fold(largest, usize::max).min(*MTU_RANGE.end()))
    })
}
