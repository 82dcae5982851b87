//! How many new paths that come to nothing a worker will look into. Each costs as much as ten cached packets.

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::base::allowance::Allowance;
use crate::base::port::{PORT_SLOTS, PortId};
use crate::base::time::UnixTime;
use crate::wire::path::Vnode;

/// In a second, and at once.
const FOR_A_VNODE: u32 = 4000;
const FOR_A_PORT: u32 = 4 * FOR_A_VNODE;
const MAX_SUSPECTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A port, and a vnode that is in use. All other vnodes count as one, since anyone can make them up.
pub type Suspect = (PortId, Option<Vnode>);

pub struct Patience {
    ports: [Allowance; PORT_SLOTS],
    suspects: LruCache<Suspect, Allowance>,
}

impl Default for Patience {
    fn default() -> Self {
        Self { ports: [Allowance::new(FOR_A_PORT, FOR_A_PORT); _], suspects: LruCache::sparse(MAX_SUSPECTS) }
    }
}

impl Patience {
    pub fn lasts(&mut self, suspect: Suspect, now: UnixTime) -> bool {
        self.ports[suspect.0.index()].has_token(now)
            && self.suspects.peek_mut(&suspect).is_none_or(|it| it.has_token(now))
    }

    pub fn spend(&mut self, suspect: Suspect, now: UnixTime) {
        self.ports[suspect.0.index()].take(now);
        self.suspects.get_or_insert_mut(suspect, || Allowance::new(FOR_A_VNODE, FOR_A_VNODE)).take(now);
    }
}
