//! The control messages between realms, and the checks that every message must pass.

use std::num::NonZeroUsize;
use std::sync::Arc;

use ipnet::IpNet;
use lru::LruCache;
use waybill_wire::Malformed;
use waybill_wire::codec::{self, Codec, choice, record};
use waybill_wire::path::{RealmId, Vnode};
use waybill_wire::reader::Reader;
use waybill_wire::time::{Expiry, UnixTime};

use super::advert::Advert;
use super::binding::{BindingChain, Resources, Target};
use super::certificate::{CLOCK_SLACK, Cert};
use super::envelope::{Signable, SignatureVerifier, Signed, Signer};
use super::rejection::Rejection;
use super::revocation::SignedRevocation;
use crate::consent_policy::PathConstraints;
use crate::sender::Grant;
use crate::terms::Style;
use waybill_wire::replay::ReplayWindow;

const VERSION: u8 = 1;
pub const MAX_MESSAGE_LEN: usize = 48 << 10;
const KNOWN_SENDERS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

/// A path's realms and vnodes, which is what consent covers.
pub type HopIds = Vec<(RealmId, Vnode)>;

/// `B` is [`Body`], or a type that has other features' messages too.
#[derive(Clone, PartialEq)]
pub struct Message<B = Body> {
    pub to: RealmId,
    pub sent: UnixTime,
    /// Tells apart the machines of one realm, and the runs of one machine.
    pub instance: u64,
    pub serial: u64,
    pub body: B,
}

impl<B: Codec> Codec for Message<B> {
    fn write(&self, out: &mut Vec<u8>) {
        ((self.to, self.sent), (self.instance, self.serial)).write(out);
        self.body.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let ((to, sent), (instance, serial)) = Codec::read(reader)?;
        Ok(Self { to, sent, instance, serial, body: Codec::read(reader)? })
    }
}

record! {
    /// A destination's signed agreement to one path, which a default-off realm requires (ICING §5).
    pub struct Voucher {
        pub hops: HopIds,
        pub expiry: Expiry,
    }

    pub struct OfferedPath {
        pub hops: HopIds,
        /// For each hop after the sender. Where there is none, that realm must be asked.
        pub grants: Vec<Option<Grant>>,
        pub voucher: Option<Signed<Voucher>>,
    }

    /// All that a host needs to take part.
    pub struct Welcome {
        pub style: Style,
        pub trust: Vec<Resources>,
        /// Its last binding has the host's name and addresses.
        pub chain: BindingChain,
    }
}

impl<B: Codec> Signable for Message<B> {
    const CONTEXT: &str = "waybill 1 message";
}

impl Signable for Voucher {
    const CONTEXT: &str = "waybill 1 voucher";
}

choice! {
    /// Other features' messages have the numbers from 6 on.
    pub enum Body {
        /// Between neighbours. It is repeated until it is acknowledged.
        1 => Update { session: u64, number: u64, update: Vec<(RealmId, UpdateItem)> },
        2 => Ack { session: u64, number: u64 },
        3 => Request { id: u64, query: Query },
        4 => Answer { id: u64, reply: Reply },
        /// A message that one of a realm's forwarders received, relayed to another that it may be meant for.
        5 => Passed { message: Vec<u8> },
    }

    /// One item of an update. It is paired with the realm that it came from, which a forwarder keeps when relaying.
    pub enum UpdateItem {
        1 => Certificate { certificate: Cert },
        2 => Route { destination: RealmId, advert: Option<Arc<Advert>> },
        /// A forwarder's working links, each with its session, and what its gateway serves.
        3 => Forwarder { links: Vec<(RealmId, u64)>, serves: Vec<IpNet> },
        4 => Revocation { revocation: SignedRevocation },
    }

    pub enum Query {
        /// `vnode` is the sender's own. `certificates` are the sender's, and those of its providers, transitively.
        1 => GetPath { target: Target, vnode: Vnode, constraints: PathConstraints, seconds: u32, certificates: Vec<Cert> },
        2 => Consent { hops: HopIds, seconds: u32, voucher: Option<Signed<Voucher>> },
        /// Sent to the realm that bound the sender's name, so that it can refer others to the sender.
        3 => Register { certificates: Vec<Cert> },
        4 => Join,
    }

    pub enum Reply {
        1 => Paths { certificate: Cert, paths: Vec<OfferedPath> },
        2 => Referral { realm: RealmId, certificates: Vec<Cert> },
        3 => Granted { grant: Grant, voucher: Option<Signed<Voucher>> },
        4 => Registered,
        5 => Welcome { welcome: Welcome },
        6 => Refused { reason: Reason },
    }

    #[derive(Copy, Debug, Eq)]
    pub enum Reason {
        1 => Policy,
        2 => NoVoucher,
        3 => ChoosesPaths,
        4 => NoSuchTarget,
        5 => NoPath,
        6 => BadRequest,
        7 => NoRoom,
        8 => NoOffer,
        9 => Undecided,
    }
}

impl Reason {
    /// Its key in JSON. Scripts rely on these.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Policy => "policy",
            Self::NoVoucher => "no_voucher",
            Self::ChoosesPaths => "chooses_paths",
            Self::NoSuchTarget => "no_such_target",
            Self::NoPath => "no_path",
            Self::BadRequest => "bad_request",
            Self::NoRoom => "no_room",
            Self::NoOffer => "no_offer",
            Self::Undecided => "undecided",
        }
    }

    /// The rest of a sentence that starts with the refusing realm's name.
    pub const fn explanation(self) -> &'static str {
        match self {
            Self::Policy => "refused: its policy does not allow the path",
            Self::NoVoucher => "refused: it carries only what the destination has consented to",
            Self::ChoosesPaths => "refused: it chooses the paths that lead to it",
            Self::NoSuchTarget => "holds it, and knows no realm that has it",
            Self::NoPath => "knows no path that is on offer and that meets the via, avoid and max_hops of both ends",
            Self::BadRequest => "refused the request as not valid",
            Self::NoRoom => "has no room for it",
            Self::NoOffer => "refused: it offers no such way through it",
            Self::Undecided => "refused: the program that decides on its consent gave no answer; its log says why",
        }
    }
}

/// Signs a realm's messages, and opens those to it.
pub struct MessageSigner {
    instance: u64,
    serial: u64,
    windows: LruCache<(RealmId, u64), ReplayWindow>,
}

impl MessageSigner {
    pub fn new(instance: u64) -> Self {
        Self { instance, serial: 0, windows: LruCache::sparse(KNOWN_SENDERS) }
    }

    pub fn sign<B: Codec>(&mut self, signer: &Signer, to: RealmId, body: B, now: UnixTime) -> Vec<u8> {
        self.serial += 1;
        (VERSION, signer.sign(Message { to, sent: now, instance: self.instance, serial: self.serial, body })).to_bytes()
    }

    /// `from` is the realm that the packet's provenance proves, if the message came straight from it.
    pub fn open<B: Codec>(
        &mut self,
        bytes: &[u8],
        from: Option<RealmId>,
        own: RealmId,
        verifier: &mut SignatureVerifier,
        now: UnixTime,
    ) -> Result<(RealmId, B), Rejection> {
        if bytes.len() > MAX_MESSAGE_LEN {
            return Err(Rejection::Oversized);
        }
        let message: Signed<Message<B>> = codec::from_versioned(VERSION, bytes)?;
        if from.is_some_and(|from| from != message.signer()) || message.to != own {
            return Err(Rejection::Forged);
        }
        if now.distance(message.sent) > CLOCK_SLACK {
            return Err(Rejection::Stale);
        }
        verifier.check(&message)?;
        let window = self.windows.get_or_insert_mut((message.signer(), message.instance), ReplayWindow::default);
        window.accept(message.serial).map_err(|_| Rejection::Replayed)?;
        Ok((message.signer(), message.into_body().body))
    }
}
