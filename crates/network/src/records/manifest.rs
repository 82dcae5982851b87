//! The manifest: the description's text, and each site's key and given addresses, signed by the network's key.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use waybill_icing::control::envelope::{KeySigned, Signable};
use waybill_settings::source::Source;
use waybill_wire::Malformed;
use waybill_wire::codec::{Codec, record};
use waybill_wire::path::RealmId;
use waybill_wire::reader::Reader;
use waybill_wire::time::UnixTime;

use super::authority::KeyChain;
use super::rejection::Rejection;
use crate::description::{Description, SiteId};

/// A site's vnodes follow from its number, and must stay below the control plane's.
pub const MAX_NUMBER: u32 = 1 << 27;

/// Text of more than the 64 KiB that a `String` encodes.
#[derive(Clone, PartialEq)]
pub struct LongText(pub String);

impl Codec for LongText {
    fn write(&self, out: &mut Vec<u8>) {
        (self.0.len() as u32).write(out);
        out.extend(self.0.bytes());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let len = u32::read(reader)? as usize;
        Ok(Self(str::from_utf8(reader.bytes(len)?).map_err(|_| Malformed)?.into()))
    }
}

record! {
    pub struct Member {
        /// No two sites ever have the same.
        pub number: u32,
        /// It changes when the site is revoked, which ends its invitations too.
        pub term: u64,
        /// How many keys it has had.
        pub generation: u32,
        /// `None` until it joins, and once it is revoked.
        pub key: Option<RealmId>,
        /// From the pool, if the description gives it none.
        pub addresses: Vec<IpAddr>,
    }

    pub struct Manifest {
        pub chain: KeyChain,
        pub serial: u64,
        pub issued: UnixTime,
        pub text: LongText,
        /// One for each `[[site]]`, in order.
        pub members: Vec<Member>,
        pub next_number: u32,
        /// The oldest first.
        pub revoked: Vec<RealmId>,
    }

    /// Orders manifests. The later keys win, then the higher serial. Of two with one serial, the first to be signed wins,
    /// since the other's signer had missed it.
    #[derive(Copy, Eq)]
    pub struct Version {
        pub chain_rank: (u8, u16),
        pub serial: u64,
        pub issued: UnixTime,
        pub digest: [u8; 32],
    }
}

impl Signable for Manifest {
    const CONTEXT: &str = "waybill 1 network manifest";
}

impl Ord for Version {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let key = |it: &Self| (it.chain_rank, it.serial, Reverse(it.issued), it.digest);
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// A manifest whose signatures hold, and whose description has been read.
pub struct CheckedManifest {
    pub signed: KeySigned<Manifest>,
    pub version: Version,
    pub description: Description,
    /// As it is in a log.
    pub(super) framed: Arc<[u8]>,
    pub(super) by_number: HashMap<u32, SiteId>,
    pub(super) by_key: HashMap<RealmId, SiteId>,
    pub(super) revoked: BTreeSet<RealmId>,
}

impl CheckedManifest {
    /// `digest` is that of the record, and `framed` its bytes in a log.
    pub(super) fn check(signed: KeySigned<Manifest>, digest: [u8; 32], framed: Arc<[u8]>) -> Result<Self, Rejection> {
        let Manifest { chain, serial, issued, text, members, revoked, .. } = &*signed;
        if *signed.key() != chain.current().signing || signed.proven_key().is_none() || !chain.is_valid() {
            return Err(Rejection::Forged);
        }
        let description =
            Description::of_network(Source::of("the description", &text.0)).map_err(|_| Rejection::Unreadable)?;
        let sites = || members.iter().zip(description.ids());
        let by_number: HashMap<_, _> = sites().map(|(member, site)| (member.number, site)).collect();
        let by_key: HashMap<_, _> = sites().filter_map(|(member, site)| Some((member.key?, site))).collect();
        let is_sound = [by_number.len(), description.sites().len()] == [members.len(); 2]
            && by_key.len() == members.iter().flat_map(|member| member.key).count()
            && by_number.keys().all(|number| (1..MAX_NUMBER).contains(number));
        if !is_sound {
            return Err(Rejection::Malformed);
        }
        let version = Version { chain_rank: chain.rank(), serial: *serial, issued: *issued, digest };
        let revoked = revoked.iter().copied().collect();
        Ok(Self { signed, version, description, framed, by_number, by_key, revoked })
    }
}
