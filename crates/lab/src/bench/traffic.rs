//! Valid ICING packets, as they would reach one router on many paths.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};
use arrayvec::ArrayVec;
use waybill_config::lab::files::RealmKeys;
use waybill_crypto::prf::ExpandedKey;
use waybill_crypto::{Kernels, Key};
use waybill_icing::keys::ProvenanceKeys;
use waybill_icing::sender::{KeyedHop, Prover, Sender, Unproved};
use waybill_wire::BATCH;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing::{Form, PayloadType};
use waybill_wire::path::{Path, RealmId, Vnode};
use waybill_wire::time::{Expiry, UnixTime};

/// Indices into [`Realms`]: the router that is measured, and its two neighbours.
pub const ROUTER: usize = 0;
pub const WEST: usize = 1;
pub const EAST: usize = 2;
/// A third neighbour, where there is one.
pub const NORTH: usize = 3;
/// The other hops of each path are drawn from the rest.
const REALMS: usize = 64;
/// The IP lengths of the simple Internet mix, 7:4:1. The longest is cut to what the frame holds.
const MIX: [usize; 12] = [40, 40, 40, 40, 40, 40, 40, 576, 576, 576, 576, usize::MAX];
/// The generator and the router together keep about 400 bytes for each hop of each path.
const MAX_HOPS_IN_ALL: usize = 8_000_000;
const CONSENT_SECONDS: u64 = 8 * 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frames {
    /// All of this length, Ethernet header included.
    Fixed(usize),
    /// Mixed, up to this length.
    Mixed(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub hops: usize,
    pub index: usize,
    pub frames: Frames,
    pub paths: usize,
    pub form: Form,
}

impl Workload {
    pub const fn header_len(&self) -> usize {
        ethernet::HEADER_LEN + self.form.header_len(self.hops)
    }

    pub const fn max_frame_len(&self) -> usize {
        let (Frames::Fixed(len) | Frames::Mixed(len)) = self.frames;
        len
    }

    pub fn check(&self) -> Result<()> {
        let Self { hops, index, .. } = *self;
        ensure!((1..hops).contains(&index), "--index must be from 1 to {}, on a path of {hops} hops", hops - 1);
        let (least, hint) = (self.header_len(), if self.form == Form::Full { ", or add --short" } else { "" });
        ensure!(self.max_frame_len() >= least, "the headers of {hops} hops take {least} bytes; raise --frame{hint}");
        ensure!(
            self.paths * hops <= MAX_HOPS_IN_ALL,
            "the paths have more than {MAX_HOPS_IN_ALL} hops in all; lower --paths"
        );
        Ok(())
    }

    /// One cycle of the payload lengths, in their proportions.
    pub fn payload_lens(&self) -> Vec<usize> {
        let most = self.max_frame_len() - self.header_len();
        if matches!(self.frames, Frames::Mixed(_)) { MIX.map(|len| len.min(most)).into() } else { vec![most] }
    }
}

/// The realms of a benchmark, and the keys that they have agreed so far.
pub struct Realms {
    keys: Vec<RealmKeys>,
    agreed: Mutex<HashMap<(usize, usize), Key>>,
}

impl Realms {
    pub fn generate() -> Self {
        Self { keys: std::iter::repeat_with(RealmKeys::generate).take(REALMS).collect(), agreed: Mutex::default() }
    }

    pub fn keys(&self, realm: usize) -> &RealmKeys {
        &self.keys[realm]
    }

    pub fn id(&self, realm: usize) -> RealmId {
        self.keys[realm].secret.id()
    }

    /// The keys with which one realm stamps for each of a path's.
    pub fn stamps(&self, own: usize, path: &[usize]) -> ProvenanceKeys {
        path.iter().map(|other| Rc::new(self.provenance_key(own, *other))).collect()
    }

    fn provenance_key(&self, one: usize, other: usize) -> ExpandedKey {
        let agree = || {
            self.keys[one]
                .secret
                .provenance_key(self.keys[other].secret.id())
                .expect("a realm with a secret is on the curve")
        };
        let mut agreed = self.agreed.lock().unwrap_or_else(PoisonError::into_inner);
        ExpandedKey::new(agreed.entry((one.min(other), one.max(other))).or_insert_with(agree))
    }
}

/// One worker's share of the paths.
#[derive(Clone, Copy)]
pub struct Shard {
    pub worker: usize,
    pub workers: usize,
}

impl Shard {
    pub const ALL: Self = Self { worker: 0, workers: 1 };
}

/// Stands in for the sender and every hop before the router.
pub struct Generator {
    senders: Vec<Sender>,
    next: usize,
    prover: Prover,
}

impl Generator {
    /// Generates the workload's paths that the kernel would steer to one worker.
    pub fn new(realms: &Realms, workload: &Workload, shard: Shard, now: UnixTime) -> Self {
        Self::on_vnode(Vnode(0), realms, workload, shard, now)
    }

    /// Like [`Self::new`], with every hop after the sender on this vnode.
    pub fn on_vnode(vnode: Vnode, realms: &Realms, workload: &Workload, shard: Shard, now: UnixTime) -> Self {
        let transit: Vec<KeyedHop> = realms.keys.iter().map(|realm| realm.hop(vnode)).collect();
        let mut expanded = vec![None; REALMS * REALMS];
        let mut shared = |one: usize, other: usize| {
            Rc::clone(expanded[one * REALMS + other].get_or_insert_with(|| Rc::new(realms.provenance_key(one, other))))
        };
        let mut random = fastrand::Rng::with_seed(1);
        let sender = |number| {
            let realm_at = |at: usize| match at as isize - workload.index as isize {
                -1 => WEST,
                0 => ROUTER,
                1 => EAST,
                _ => random.usize(EAST + 1..REALMS),
            };
            let path: Vec<_> = (0..workload.hops).map(realm_at).collect();
            let mut hops: Vec<_> = path.iter().map(|&realm| transit[realm].clone()).collect();
            hops[0] = realms.keys[path[0]].hop(Vnode(number as u32));
            let stamps = path[..workload.index]
                .iter()
                .map(|&own| path.iter().map(|&other| shared(own, other)).collect())
                .collect();
            Sender::mint(&hops, |_| Expiry(now.seconds() + CONSENT_SECONDS), stamps, now.0)
        };
        let senders = (0..workload.paths)
            .map(sender)
            .filter(|sender| sender.digest().id().owner(shard.workers) == shard.worker)
            .collect();
        Self { senders, next: 0, prover: Prover::new(Kernels::fastest()) }
    }

    pub fn paths(&self) -> impl Iterator<Item = Path<'_>> {
        self.senders.iter().map(Sender::path)
    }

    /// The senders of the last `count` frames that were finished, in order.
    pub fn last_senders(&self, count: usize) -> impl Iterator<Item = &Sender> {
        let first = self.next + self.senders.len() - count % self.senders.len();
        (first..first + count).map(|at| &self.senders[at % self.senders.len()])
    }

    pub const fn path_count(&self) -> usize {
        self.senders.len()
    }

    /// Writes the headers of frames whose payloads are in place, each on the next path in turn.
    pub fn finish<F: std::ops::DerefMut<Target = [u8]>>(&mut self, form: Form, frames: &mut [F]) {
        for frames in frames.chunks_mut(BATCH) {
            let write = |frame: &mut F| {
                let path = self.next;
                self.next = (path + 1) % self.senders.len();
                let (link_header, packet) = frame.split_at_mut(ethernet::HEADER_LEN);
                link_header.copy_from_slice(&ethernet::header(Mac::BROADCAST, Mac::local([0; 6]), ethernet::ICING));
                (path, self.senders[path].write_header(form, PayloadType::NOTHING, packet))
            };
            let written: ArrayVec<_, BATCH> = frames.iter_mut().map(write).collect();
            let unproved = frames.iter_mut().zip(written).map(|(frame, (path, layout))| Unproved {
                sender: &self.senders[path],
                layout,
                packet: &mut frame[ethernet::HEADER_LEN..],
            });
            self.prover.prove(&mut unproved.collect::<ArrayVec<_, BATCH>>());
        }
    }
}
