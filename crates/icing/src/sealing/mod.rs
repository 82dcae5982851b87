//! How a path's traffic keys get from its sender to its readers. `docs/spec/sealing.md` describes the protocol.

pub mod key_table;
pub mod reader;
pub mod sender;

use std::time::Duration;

use arrayvec::ArrayVec;
use waybill_wire::handshake::MAX_READERS;
use zeroize::Zeroizing;

/// A sender starts on a new key when the last is this old.
pub const REKEY_AFTER: Duration = Duration::from_secs(120);
/// A reader wipes a key this long after it came.
pub const KEY_LIFETIME: Duration = Duration::from_secs(180);
/// How long a reader waits for the delivery. It is also the time that a sender has to search for two keys with one ID.
pub const OFFER_LIFETIME: Duration = Duration::from_secs(5);

/// The source of secrets.
pub type Random = fn() -> [u8; 16];

fn draw_secret(random: Random) -> Zeroizing<[u8; 32]> {
    let mut secret = Zeroizing::new([0; 32]);
    secret.as_chunks_mut().0.fill_with(random);
    secret
}

/// The indices of a path's readers, in order. The last hop is always one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Readers(ArrayVec<u8, MAX_READERS>);

impl Readers {
    /// `is_named` is asked about the hops between the ends. `None` if that makes more than [`MAX_READERS`].
    pub fn of(hops: usize, mut is_named: impl FnMut(usize) -> bool) -> Option<Self> {
        let mut readers = ArrayVec::new();
        for hop in (1..hops).filter(|hop| hop + 1 == hops || is_named(*hop)) {
            readers.try_push(hop as u8).ok()?;
        }
        Some(Self(readers))
    }

    pub fn last_only(hops: usize) -> Self {
        Self([hops as u8 - 1].into_iter().collect())
    }

    pub fn contains(&self, hop: usize) -> bool {
        self.position(hop).is_some()
    }

    fn position(&self, hop: usize) -> Option<usize> {
        self.0.iter().position(|reader| usize::from(*reader) == hop)
    }
}
