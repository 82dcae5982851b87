//! Carries control messages over ICING, on the vnode that every realm opens to all.

use std::num::NonZeroUsize;
use std::time::Duration;
use waybill_icing::control::datagram;

use lru::LruCache;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::{Kernels, Key, random};
use waybill_dataplane::shared::control_queue::Incoming;
use waybill_icing::control::message::MAX_MESSAGE_LEN;
use waybill_icing::control::rejection::Rejection;
use waybill_icing::reassembly::{MAX_SEGMENTS, Reassembly};
use waybill_icing::sender::{KeyedHop, Prover, Unproved};
use waybill_icing::session::{KeyedPath, SenderSession};
use waybill_icing::vnodes::{CONTROL, control_key};
use waybill_wire::drop::DropReason;
use waybill_wire::icing::{Form, PayloadType};
use waybill_wire::path::RealmId;
use waybill_wire::segment::{self, Segment};
use waybill_wire::time::UnixTime;

const MAX_PATHS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_REALMS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
/// Well above the slack that clocks are given.
const CONSENT_LIFETIME: Duration = Duration::from_secs(600);
const MAX_COUNTER_LAG: Duration = Duration::from_secs(1);
/// What is taken for the MTU of links that this realm cannot see. An overlay's is a little more.
const FAR_MTU: usize = 1400;
/// On a path so long that less would be left of that, the first link's MTU must do for all.
const LEAST_ROOM: usize = 512;

pub struct ControlTransport {
    secret: RealmSecret,
    pub(crate) provenance: LruCache<RealmId, Key>,
    sessions: LruCache<Vec<RealmId>, SenderSession>,
    prover: Prover,
    /// Only a rolling upgrade sends in clear.
    pub(crate) seals: bool,
    sent: u32,
    reassembly: Reassembly,
}

impl ControlTransport {
    pub fn new(secret: RealmSecret, kernels: Kernels) -> Self {
        Self {
            secret,
            provenance: LruCache::sparse(MAX_REALMS),
            sessions: LruCache::sparse(MAX_PATHS),
            prover: Prover::new(kernels),
            seals: true,
            sent: 0,
            reassembly: Reassembly::new(MAX_MESSAGE_LEN + datagram::OVERHEAD),
        }
    }

    /// `None` if some hop is not a realm's ID.
    pub fn with_provenance(&mut self, hops: Vec<KeyedHop>) -> Option<KeyedPath> {
        let provenance = hops.iter().map(|hop| self.key_with(hop.realm).cloned()).collect::<Option<_>>()?;
        Some(KeyedPath { provenance, hops })
    }

    fn key_with(&mut self, realm: RealmId) -> Option<&Key> {
        self.provenance.try_get_or_insert(realm, || self.secret.provenance_key(realm)).ok()
    }

    /// The packets of a message, or none if the path cannot carry it. Each is in the full form, so that it depends on
    /// no hop's cache.
    pub fn packets(
        &mut self,
        path: &[RealmId],
        link_mtu: usize,
        message: &[u8],
        now: UnixTime,
    ) -> Option<Vec<Vec<u8>>> {
        let (own, seals, shared) = (self.secret.id(), self.seals, self.key_with(*path.last()?)?);
        let message = &if seals { datagram::seal(shared, own, random(), message) } else { message.to_vec() };
        if !self.sessions.contains(path) {
            let hops = path.iter().map(|realm| KeyedHop::delegated(*realm, CONTROL, control_key(*realm))).collect();
            let session =
                SenderSession::new(&self.with_provenance(hops)?, CONSENT_LIFETIME, u64::from_ne_bytes(random()), now);
            self.sessions.put(path.to_vec(), session);
        }
        let session = self.sessions.get_mut(path)?;
        session.renew_if_due(now);
        // A hop that has rebooted refuses older counters. A jump loses the packets that it overtakes, so jumps are rare.
        if UnixTime(session.sender.next_counter()).until(now) > MAX_COUNTER_LAG {
            session.raise_counter(now.0, now);
        }
        let header_len = session.sender.header_len(Form::Full);
        let mtu = if path.len() == 2 { link_mtu } else { link_mtu.min(FAR_MTU.max(header_len + LEAST_ROOM)) };
        let room = mtu
            .checked_sub(header_len + segment::HEADER_LEN)
            .filter(|room| message.len() <= (room * MAX_SEGMENTS).min(u16::MAX.into()))?;
        self.sent = self.sent.wrapping_add(1);
        let packet = |segment: Segment<'_>| {
            let mut packet = [&vec![0; header_len][..], &segment.header(), segment.bytes].concat();
            let layout = session.sender.write_header(Form::Full, PayloadType::CONTROL, &mut packet);
            self.prover.prove(&mut [Unproved { sender: &session.sender, layout, packet: &mut packet }]);
            packet
        };
        Some(Segment::split(self.sent, message, room).map(packet).collect())
    }

    /// Gives the message that this packet completes.
    pub fn receive(&mut self, packet: &Incoming, now: UnixTime) -> Result<Option<Vec<u8>>, Rejection> {
        let whole = self.reassembly.add(packet.path, Segment::parse(&packet.payload)?, packet.ingress, now);
        while self.reassembly.give_up(now).is_some() {}
        match whole {
            Ok(Some((message, _))) if datagram::is_sealed(&message) => {
                let from = packet.realms[0];
                datagram::open(self.key_with(from).ok_or(Rejection::Forged)?, from, &message).map(Some)
            }
            Ok(whole) => Ok(whole.map(|(message, _)| message)),
            Err(DropReason::TooBig) => Err(Rejection::Oversized),
            Err(_) => Err(Rejection::Malformed),
        }
    }
}
