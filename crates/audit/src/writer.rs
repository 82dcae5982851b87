//! Sums the workers' counts, and writes them as signed blocks.
//!
//! A new flow is written within seconds. Its later packets are summed for a minute, so that a long flow takes little room.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use waybill_icing::control::envelope::{Signed, Signer};
use waybill_network::records::Records;
use waybill_network::records::log::framed;
use waybill_wire::codec::Codec;
use waybill_wire::flow::Flow;
use waybill_wire::time::UnixTime;

use crate::archive::{self, Archive, BLOCKS};
use crate::format::{Block, Counts, Digest, FlowRecord, Heading, Page, PageEntry, ShortId, page_digest};

const NEW_FLOW_DELAY: Duration = Duration::from_secs(5);
/// Everything is written this often, and so is a block even if it is empty.
pub const FULL_INTERVAL: Duration = Duration::from_secs(60);
/// A replaced policy still counts for this long, since the workers take a change up a moment later.
const POLICY_GRACE: Duration = Duration::from_secs(3);
const MAX_POLICIES: usize = 16;
/// Past either of these, everything is written early.
const MAX_PENDING: [usize; 2] = [1 << 17, 1 << 13];
const MAX_WRITTEN: usize = 1 << 20;
const MAX_UNRECORDED_SENDERS: usize = 4096;
const FLOWS_IN_A_PAGE: usize = 2048;

/// Why a block is written.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    NewFlows,
    Everything,
    Stop,
}

pub struct Writer {
    pub archive: Archive,
    pub signer: Signer,
    /// The guard's counters, by reason.
    pub guard: Vec<(String, u64)>,
    /// Since the start: the records written, those lost, and the packets that got none.
    pub totals: [u64; 3],
    pending: HashMap<Heading, HashMap<Flow, Counts>>,
    pending_flows: usize,
    /// Hashes of the flows that have been written since the last two times that everything was.
    written: [HashSet<u64>; 2],
    hasher: RandomState,
    /// Each with the time at which it was replaced.
    policies: Vec<(Records, Option<UnixTime>)>,
    unrecorded: BTreeMap<ShortId, u64>,
    lost: u64,
    /// The next block's number, the digest of the last, and the end of that.
    next: (u64, Digest, UnixTime),
    is_first: bool,
    /// The last attempts to write anything, and everything.
    tried: [UnixTime; 2],
}

impl Writer {
    /// Continues the chain that the archive has.
    pub fn new(archive: Archive, signer: Signer, now: UnixTime) -> io::Result<Self> {
        let mut last = None;
        for file in archive::list(&archive.directory)?.remove(BLOCKS).unwrap_or_default().iter().rev() {
            if last.is_none() {
                archive::read_items(&file.path, |item| last = Signed::<Block>::from_bytes(item).ok().or(last.take()))?;
            }
        }
        let (number, previous) = last.map(|block| (block.number.saturating_add(1), block.digest())).unwrap_or_default();
        let (guard, totals, pending, written, hasher, policies, unrecorded) = Default::default();
        let (next, tried) = ((number, previous, now), [now, UnixTime::default()]);
        Ok(Self {
            archive,
            signer,
            guard,
            totals,
            pending,
            pending_flows: 0,
            written,
            hasher,
            policies,
            unrecorded,
            lost: 0,
            next,
            is_first: true,
            tried,
        })
    }

    pub fn add(&mut self, heading: Heading, flows: impl Iterator<Item = (Flow, Counts)>) {
        let pending = self.pending.entry(heading).or_default();
        let before = pending.len();
        flows.for_each(|(flow, counts)| _ = pending.entry(flow).and_modify(|it| it.add(counts)).or_insert(counts));
        self.pending_flows += pending.len() - before;
    }

    pub fn add_unrecorded(&mut self, sender: ShortId, packets: u64) {
        let has_room = self.unrecorded.len() < MAX_UNRECORDED_SENDERS || self.unrecorded.contains_key(&sender);
        *self.unrecorded.entry(if has_room { sender } else { [0; _] }).or_default() += packets;
        self.totals[2] += packets;
    }

    /// Takes the network's records that are in force now, the latest last.
    pub fn set_policies(&mut self, in_force: &[Records], now: UnixTime) {
        self.policies.retain(|(old, _)| in_force.iter().all(|new| new.digest != old.digest));
        self.policies.iter_mut().for_each(|(_, replaced)| *replaced = replaced.or(Some(now)));
        self.policies.extend(in_force.iter().map(|records| (records.clone(), None)));
        // In a rush of changes, as when many sites join, those in between add least.
        while self.policies.len() > MAX_POLICIES {
            self.policies.remove(1);
        }
    }

    fn is_crowded(&self) -> bool {
        self.pending_flows >= MAX_PENDING[0] || self.pending.len() >= MAX_PENDING[1]
    }

    fn is_new(&self, heading: u64, flow: &Flow) -> bool {
        let hash = self.hasher.hash_one((heading, flow));
        self.written.iter().all(|written| !written.contains(&hash))
    }

    pub fn due(&self, now: UnixTime) -> Option<Occasion> {
        let has_new = |(heading, flows): (&Heading, &HashMap<_, _>)| {
            let heading = self.hasher.hash_one(heading);
            flows.keys().any(|flow| self.is_new(heading, flow))
        };
        let has_old_policy =
            self.policies.iter().flat_map(|it| it.1).any(|replaced| now.distance(replaced) >= POLICY_GRACE);
        if self.is_crowded() || has_old_policy || now.distance(self.tried[1]) >= FULL_INTERVAL {
            return Some(Occasion::Everything);
        }
        (now.distance(self.tried[0]) >= NEW_FLOW_DELAY && self.pending.iter().any(has_new))
            .then_some(Occasion::NewFlows)
    }

    fn take_pages(&mut self, occasion: Occasion) -> Vec<Page> {
        let (mut pending, mut pages) = (std::mem::take(&mut self.pending), Vec::new());
        for (heading, flows) in &mut pending {
            let hash = self.hasher.hash_one(heading);
            let taken = flows.extract_if(|flow, _| occasion != Occasion::NewFlows || self.is_new(hash, flow));
            let records: Vec<_> = taken.map(|(flow, counts)| FlowRecord::new(flow, counts)).collect();
            self.pending_flows -= records.len();
            pages.extend(
                records.chunks(FLOWS_IN_A_PAGE).map(|flows| Page { heading: heading.clone(), flows: flows.into() }),
            );
        }
        pending.retain(|_, flows| !flows.is_empty());
        self.pending = pending;
        pages
    }

    /// Gives the pages that it is done with, whether or not they are on the disk. It keeps the rest for the next try.
    pub fn write(&mut self, occasion: Occasion, now: UnixTime) -> (Vec<Page>, io::Result<()>) {
        let (is_crowded, pages) = (self.is_crowded(), self.take_pages(occasion));
        let (outcome, count) =
            (self.write_blocks(&pages, occasion, now), pages.iter().map(|it| it.flows.len() as u64).sum::<u64>());
        self.tried = [now, if occasion == Occasion::NewFlows { self.tried[1] } else { now }];
        if outcome.is_err() && !is_crowded {
            for Page { heading, flows } in pages {
                self.add(heading, flows.iter().map(|it| (it.flow(), it.counts)));
            }
            return (Vec::new(), outcome);
        } else if occasion != Occasion::NewFlows {
            self.written = [HashSet::new(), std::mem::take(&mut self.written[0])];
            self.policies.retain(|(_, replaced)| replaced.is_none_or(|time| now.distance(time) < POLICY_GRACE));
        }
        for Page { heading, flows } in &pages {
            let (heading, room) = (self.hasher.hash_one(heading), MAX_WRITTEN - self.written[0].len());
            self.written[0].extend(flows.iter().take(room).map(|it| self.hasher.hash_one((heading, &it.flow()))));
        }
        self.totals[usize::from(outcome.is_err())] += count;
        self.lost += if outcome.is_err() { count } else { 0 };
        (pages, outcome)
    }

    /// The pages come first, so that a crash never leaves a block without them.
    fn write_blocks(&mut self, pages: &[Page], occasion: Occasion, now: UnixTime) -> io::Result<()> {
        self.policies.iter().try_for_each(|(it, _)| self.archive.keep_policy(&it.digest, || it.to_log(), now))?;
        let (mut by_sender, mut entries) = (BTreeMap::<_, Vec<Vec<u8>>>::new(), Vec::new());
        for page in pages {
            let (bytes, [sender, receiver]) = (page.to_bytes(), page.heading.ends());
            entries.push(PageEntry { sender, receiver, flows: page.flows.len() as u16, digest: page_digest(&bytes) });
            let parts = by_sender.entry(sender).or_default();
            match parts.last_mut().filter(|part| (part.len() as u64) < self.archive.retention.size / 64) {
                Some(part) => part.extend(framed(&bytes)),
                None => parts.push(framed(&bytes)),
            }
        }
        for (sender, part) in by_sender.iter().flat_map(|(sender, parts)| parts.iter().map(move |part| (sender, part)))
        {
            self.archive.append(&hex::encode(sender), part, now)?;
        }
        let (mut next, mut blocks, mut lists) = (self.next, Vec::new(), entries.chunks(u16::MAX.into()).peekable());
        while blocks.is_empty() || lists.peek().is_some() {
            let (pages, is_head) = (lists.next().unwrap_or_default().into(), blocks.is_empty());
            let block = self.signer.sign(Block {
                number: next.0,
                previous: next.1,
                from: next.2,
                until: now,
                is_first: self.is_first && is_head,
                is_last: occasion == Occasion::Stop && lists.peek().is_none(),
                serial: self.policies.last().map_or(0, |(it, _)| it.manifest.version.serial),
                policies: self.policies.iter().map(|(it, _)| it.digest).collect(),
                pages,
                unrecorded: self.unrecorded.clone().into_iter().filter(|_| is_head).collect(),
                lost: if is_head { self.lost } else { 0 },
                guard: self.guard.clone(),
            });
            next = (next.0.saturating_add(1), block.digest(), now);
            blocks.extend(framed(&block.to_bytes()));
        }
        self.archive.append(BLOCKS, &blocks, now)?;
        (self.next, self.is_first, self.lost, self.unrecorded) = (next, false, 0, BTreeMap::new());
        Ok(())
    }
}
