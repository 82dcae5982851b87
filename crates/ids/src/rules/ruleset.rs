//! The signatures of some rule files, ready to run.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use waybill_wire::flow::Flow;

use super::flowbits::Groups;
use super::prefilter::Prefilter;
use super::signature::{Buffer, Signature};

const HTTP_BUFFERS: [Buffer; 9] = {
    use Buffer::*;
    [RequestBody, FileData, Method, Uri, RawUri, Header, Cookie, StatusCode, StatusText]
};

pub struct Ruleset {
    /// Differs from that of every other rule set, so that state which refers to signatures by index can be told stale.
    pub(crate) id: u64,
    /// In the order in which they run.
    pub(crate) signatures: Vec<Signature>,
    pub(crate) prefilter: Prefilter,
    pub(crate) groups: Groups,
    /// One signature for each combination of header, action and HTTP buffers.
    http_users: Vec<usize>,
    memory: usize,
}

impl Ruleset {
    /// `memory` is what the signatures and their sets take.
    pub(super) fn new(mut signatures: Vec<Signature>, groups: Groups, memory: usize) -> Result<Self, String> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        signatures.sort_by_key(|signature| signature.bits.rank());
        let (prefilter, mut seen) = (Prefilter::new(&signatures)?, HashSet::new());
        let is_new_user = |index: &usize| {
            let signature @ Signature { header, .. } = &signatures[*index];
            let sets = header.ends.each_ref().map(|(addresses, ports)| [addresses, ports].map(Arc::as_ptr));
            let kind = (header.protocols, header.is_two_way, header.is_to_server, signature.blocks(false));
            let uses = HTTP_BUFFERS.map(|buffer| signature.uses(buffer));
            signature.blocks(true) && uses.contains(&true) && seen.insert((sets, kind, uses))
        };
        let http_users = (0..signatures.len()).filter(is_new_user).collect();
        let (id, memory) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), memory + prefilter.memory());
        Ok(Self { id, signatures, prefilter, groups, http_users, memory })
    }

    pub const fn count(&self) -> usize {
        self.signatures.len()
    }

    /// An estimate of the bytes that it takes. It is within the loader's budget.
    pub const fn memory(&self) -> usize {
        self.memory
    }

    /// Whether a signature that blocks such packets looks at one of these buffers.
    pub(crate) fn blocks_on(
        &self,
        buffers: &[Buffer],
        flow: Flow,
        to_server: Option<bool>,
        drops_alerts: bool,
    ) -> bool {
        self.http_users.iter().map(|index| &self.signatures[*index]).any(|signature| {
            signature.blocks(drops_alerts)
                && buffers.iter().any(|buffer| signature.uses(*buffer))
                && signature.header.matches(flow, to_server)
        })
    }
}
