//! ICING packets as they would reach one router, made with that router's own keys.
//!
//! A provenance key is shared by two realms, so the router's secret stamps for every hop before it. The proofs for the
//! hops after it are noise.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use arrayvec::ArrayVec;
use waybill_config::router::RouterConfig;
use waybill_crypto::prf::ExpandedKey;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::sealing::{Cipher, HopsDigest, KeyMaterial, TrafficKey};
use waybill_crypto::{Kernels, random};
use waybill_icing::policy::VnodeEntry;
use waybill_icing::realm::Realm;
use waybill_icing::sender::{KeyedHop, Prover, Sender, Unproved};
use waybill_wire::drop::DropReason;
use waybill_wire::drop::DropReason::*;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing::{Form, PATH_ID_OFFSET, PayloadType};
use waybill_wire::path::{MAX_HOPS, RealmId, Vnode};
use waybill_wire::port::PortId;
use waybill_wire::time::{Expiry, UnixTime};
use waybill_wire::{BATCH, sealed};

use super::mix::Kind;
use super::{Shape, Source, is_full_form_due};

/// The paths to generate, and the router's position on them. What is not given is chosen to suit its policy.
pub struct Placement {
    pub from: Option<PortId>,
    pub to: Option<PortId>,
    pub vnode: Option<Vnode>,
    pub hops: Option<usize>,
    pub index: Option<usize>,
    pub paths: usize,
    pub lifetime: Duration,
    pub is_sealed: bool,
}

struct Transit {
    from: RealmId,
    /// `None` if the paths end at the router.
    to: Option<RealmId>,
    vnode: Vnode,
    via: Vec<RealmId>,
}

impl Placement {
    fn transit(&self, config: &RouterConfig) -> Result<Transit> {
        let neighbor = |id: PortId| config.port(id)?.neighbor.first().copied();
        let policy = &config.realm.policy;
        let through = |vnode: Vnode, entry: &VnodeEntry| {
            let from = entry.from.iter().find(|id| self.from.is_none_or(|it| it == *id) && neighbor(*id).is_some())?;
            let is_onward = |id: &PortId| *id != from && neighbor(*id).is_some();
            let to = match self.to {
                Some(to) => {
                    Some(to).filter(|to| entry.to.contains(*to) && (*to == PortId::LOCAL || neighbor(*to).is_some()))
                }
                None => entry.to.iter().find(is_onward).or(entry.to.first().filter(|id| *id == PortId::LOCAL)),
            }?;
            Some(Transit { from: neighbor(from)?, to: neighbor(to), vnode, via: entry.via.clone() })
        };
        let vnodes = self.vnode.map_or_else(|| policy.prefixes().map(|it| it.first()).collect(), |vnode| vec![vnode]);
        let entries = |vnode| {
            policy.rule(vnode).map_or(&[][..], |rule| &policy[rule].ways).iter().map(move |entry| (vnode, entry))
        };
        let transits = vnodes.into_iter().flat_map(entries).filter_map(|(vnode, entry)| through(vnode, entry));
        transits.min_by_key(|transit| transit.to.is_none()).context(
            "no [[vnode]] of this router leads from a neighbour as --from, --to and --vnode ask; name ones that it allows",
        )
    }

    /// Every hop's realm, and the router's index among them.
    fn realms(&self, own: RealmId, Transit { from, to, via, .. }: &Transit) -> Result<(Vec<RealmId>, usize)> {
        let mut earlier: Vec<_> = via.iter().copied().filter(|realm| realm != from).chain([*from]).collect();
        let default_index = if to.is_some() { self.hops.unwrap_or(7) / 2 } else { self.hops.unwrap_or(7) - 1 };
        let index = self.index.unwrap_or(default_index.max(earlier.len()));
        let hops = self.hops.unwrap_or(if to.is_some() { (index + 2).max(7) } else { index + 1 });
        ensure!(
            index >= earlier.len(),
            "its vnode names {0} realms in `via`; give an --index of {0} or more",
            earlier.len()
        );
        ensure!(
            to.is_none() || index + 1 < hops,
            "hop {index} of {hops} has none after it; raise --hops, or use --to local"
        );
        ensure!(to.is_some() || index + 1 == hops, "a path that ends here needs an --index of one less than --hops");
        ensure!(hops < MAX_HOPS, "that makes too many hops; lower --index");
        earlier.splice(..0, std::iter::repeat_with(random_realm).take(index - earlier.len()));
        let realms = earlier.into_iter().chain([own]).chain(*to).chain(std::iter::repeat_with(random_realm));
        Ok((realms.take(hops).collect(), index))
    }
}

fn random_realm() -> RealmId {
    RealmSecret::generate().id()
}

struct Stream {
    sender: Sender,
    /// Valid packets so far.
    sent: u64,
}

pub struct IcingSource {
    shape: Shape,
    index: usize,
    paths: usize,
    /// The valid paths, and then one for each of `PATH_FAULTS`.
    streams: Vec<Stream>,
    next: usize,
    /// Cached payloads, by the length of the header before them.
    payloads: HashMap<usize, Vec<u8>>,
    last_valid: Vec<u8>,
    /// Nothing is secret, so the paths share it and its nonces.
    key: Option<TrafficKey>,
    prover: Prover,
}

const PATH_FAULTS: [DropReason; 4] = [WrongRealm, WrongIngress, Expired, NoRoute];

impl IcingSource {
    pub fn new(config: &RouterConfig, placement: &Placement, shape: Shape, now: UnixTime) -> Result<Self> {
        let (realm, transit) = (&config.realm, placement.transit(config)?);
        let (realms, index) = placement.realms(realm.id(), &transit)?;
        let added = if placement.is_sealed { sealed::OVERHEAD } else { 0 };
        let least = added
            + ethernet::HEADER_LEN
            + Form::Short.header_len(realms.len())
            + shape.payload(shape.frame_len, 0)?.len();
        ensure!(shape.frame_len >= least, "the headers of {} hops take {least} bytes; raise --frame", realms.len());

        let (expiry, builder) =
            (Expiry((now + placement.lifetime).seconds()), StreamBuilder::new(realm, &realms, index, transit.vnode)?);
        let mut streams: Vec<_> = (0..placement.paths).map(|number| builder.mint(number as u32, expiry, now)).collect();
        for fault in PATH_FAULTS {
            let mut realms = realms.clone();
            match fault {
                WrongRealm => realms[index] = random_realm(),
                WrongIngress => realms[index - 1] = random_realm(),
                NoRoute if index + 1 == realms.len() => realms.push(random_realm()),
                NoRoute => realms[index + 1] = random_realm(),
                _ => {}
            }
            let expiry = if fault == Expired { Expiry(now.seconds().saturating_sub(60)) } else { expiry };
            streams.push(StreamBuilder::new(realm, &realms, index, transit.vnode)?.mint(0, expiry, now));
        }
        let (paths, prover) = (placement.paths, Prover::new(Kernels::fastest()));
        let material = KeyMaterial::new(Cipher::Aes128Gcm, &random(), &[]);
        let key = TrafficKey::derive(&material, HopsDigest([0; _])).filter(|_| placement.is_sealed);
        Ok(Self {
            shape,
            index,
            paths,
            key,
            streams,
            next: 0,
            payloads: HashMap::new(),
            last_valid: Vec::new(),
            prover,
        })
    }

    /// Chooses the stream, by index, and the header form for a packet of this kind.
    fn choose(&mut self, kind: Kind) -> (usize, Form) {
        if let Some(stream_index) = PATH_FAULTS.iter().position(|fault| Some(*fault) == kind) {
            return (self.paths + stream_index, Form::Full);
        }
        let (stream_index, sent) = (self.next, self.streams[self.next].sent);
        if kind.is_none() {
            (self.next, self.streams[stream_index].sent) = ((stream_index + 1) % self.paths, sent + 1);
        }
        let is_full = kind != Some(UnknownPath) && (self.shape.is_always_full || is_full_form_due(sent));
        (stream_index, if is_full { Form::Full } else { Form::Short })
    }
}

/// Makes paths that differ only in the vnode of hop 0.
struct StreamBuilder {
    hops: Vec<KeyedHop>,
    stamps: Vec<Rc<ExpandedKey>>,
}

impl StreamBuilder {
    fn new(realm: &Realm, realms: &[RealmId], index: usize, vnode: Vnode) -> Result<Self> {
        let key = realm.vnode_key(vnode);
        let hop = |(at, realm): (usize, &RealmId)| {
            KeyedHop::delegated(*realm, if at == index { vnode } else { Vnode(0) }, key.clone())
        };
        let agree = |other: &RealmId| realm.secret().provenance_key(*other).map(|key| Rc::new(ExpandedKey::new(&key)));
        let stamps = realms[..index]
            .iter()
            .map(agree)
            .collect::<Result<_, _>>()
            .map_err(|_| anyhow!("a realm is not on the curve"))?;
        Ok(Self { hops: realms.iter().enumerate().map(hop).collect(), stamps })
    }

    fn mint(&self, number: u32, expiry: Expiry, now: UnixTime) -> Stream {
        let mut hops = self.hops.clone();
        hops[0].vnode = Vnode(number);
        let stamps = self.stamps.iter().map(|key| std::iter::repeat_n(Rc::clone(key), hops.len()).collect()).collect();
        Stream { sender: Sender::mint(&hops, |_| expiry, stamps, now.0), sent: 0 }
    }
}

impl Source for IcingSource {
    const FAULTS: &[DropReason] =
        &[Malformed, UnknownPath, WrongRealm, WrongIngress, Expired, BadConsent, BadProvenance, Replay, NoRoute];

    fn fill(&mut self, kinds: &mut [Kind], frames: &mut [Vec<u8>]) -> Result<()> {
        let link = ethernet::header(self.shape.router, Mac::local([0; 6]), ethernet::ICING);
        let (payload_type, added) = match &self.key {
            Some(_) => (PayloadType::SEALED, sealed::OVERHEAD),
            None => (if self.shape.source.is_ipv4() { PayloadType::IPV4 } else { PayloadType::IPV6 }, 0),
        };
        let mut written = ArrayVec::<_, BATCH>::new();
        for (kind, frame) in kinds.iter_mut().zip(frames.iter_mut()) {
            // A replay needs an earlier packet, so the first is made valid instead.
            kind.take_if(|fault| *fault == Replay && self.streams[0].sent == 0);
            let (stream_index, form) = self.choose(*kind);
            let sender = &mut self.streams[stream_index].sender;
            let header_len = sender.header_len(form) + added;
            if !self.payloads.contains_key(&header_len) {
                self.payloads.insert(header_len, self.shape.payload(header_len, 40_000)?);
            }
            frame.clear();
            frame.extend_from_slice(&link);
            frame.resize(link.len() + header_len, 0);
            frame.extend_from_slice(&self.payloads[&header_len]);
            if let Some(key) = &self.key {
                key.seal(sender.next_counter(), &mut frame[link.len() + header_len - added..]);
            }
            written.push((stream_index, sender.write_header(form, payload_type, &mut frame[link.len()..])));
        }
        let unproved = frames.iter_mut().zip(&written).map(|(frame, &(stream_index, layout))| Unproved {
            sender: &self.streams[stream_index].sender,
            layout,
            packet: &mut frame[link.len()..],
        });
        self.prover.prove(&mut unproved.collect::<ArrayVec<_, BATCH>>());

        for ((kind, frame), (_, layout)) in kinds.iter().zip(frames).zip(written) {
            let packet = &mut frame[link.len()..];
            match kind {
                None => self.last_valid.clone_from(frame),
                Some(Replay) => frame.clone_from(&self.last_valid),
                Some(Malformed) => packet[0] = 0,
                Some(UnknownPath) => packet[PATH_ID_OFFSET] ^= 1,
                Some(BadConsent) => packet[packet.len() - 1] ^= 1,
                Some(BadProvenance) => layout.verifiers_mut(packet)[self.index][0] ^= 1,
                Some(_) => {}
            }
        }
        Ok(())
    }
}
