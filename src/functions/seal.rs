//! The functions that share a secret with a partner: encrypt and decrypt, and certify and verify.
//!
//! Each first of a pair adds a trailer after the sender's packet, and the second takes it off.

use std::io;
use std::time::Duration;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, UnboundKey};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{Call, Function, Outbox, Verdict};
use crate::base::time::UnixTime;
use crate::config::function::SharedSecret;
use crate::crypto::random;

/// Of the transport header, as much stays readable as an ICMP error must quote.
const CLEAR_TRANSPORT_LEN: usize = 8;
const PROOF_LEN: usize = 16;
/// How far a proof's time may be from the verifier's clock. It allows for five minutes of skew.
const MAX_PROOF_AGE: Duration = Duration::from_secs(330);

type DerivedKey = Zeroizing<[u8; 32]>;

fn cipher_key(secret: &SharedSecret) -> DerivedKey {
    Zeroizing::new(blake3::derive_key("waybill 1 function encrypt", &secret[..]))
}

fn proof_key(secret: &SharedSecret) -> DerivedKey {
    Zeroizing::new(blake3::derive_key("waybill 1 function certify", &secret[..]))
}

/// Made for each packet, since `ring` does not wipe a key that it holds.
fn cipher(key: &DerivedKey) -> Option<LessSafeKey> {
    UnboundKey::new(&CHACHA20_POLY1305, &key[..]).ok().map(LessSafeKey::new)
}

/// The headers that stay readable, and the rest.
fn split(call: &mut Call) -> Option<(&mut [u8], &mut [u8])> {
    let datagram = call.datagram()?;
    call.packet[call.inner..].split_at_mut_checked(datagram.end.min(datagram.transport + CLEAR_TRANSPORT_LEN))
}

fn take_trailer<const N: usize>(call: &mut Call) -> Option<[u8; N]> {
    let trailer = *call.payload().get(call.datagram()?.end..)?.last_chunk()?;
    call.packet.truncate(call.packet.len() - N);
    Some(trailer)
}

fn changed_if(outcome: Option<()>) -> io::Result<Verdict> {
    Ok(outcome.map_or(Verdict::Drop, |()| Verdict::Changed))
}

pub struct Encrypt {
    key: DerivedKey,
    /// It starts at random, so routers that share the key do not meet.
    counter: u128,
}

impl Encrypt {
    pub fn new(secret: &SharedSecret) -> Self {
        Self { key: cipher_key(secret), counter: u128::from_le_bytes(random()) }
    }

    fn seal(&mut self, call: &mut Call) -> Option<()> {
        self.counter = self.counter.wrapping_add(1);
        let (nonce, (clear, secret)) = (*self.counter.to_le_bytes().first_chunk()?, split(call)?);
        let tag = cipher(&self.key)?.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(clear),
            secret,
        );
        call.packet.extend(tag.ok()?.as_ref().iter().chain(&nonce));
        Some(())
    }
}

impl Function for Encrypt {
    fn judge(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        changed_if(self.seal(call))
    }
}

pub struct Decrypt(DerivedKey);

impl Decrypt {
    pub fn new(secret: &SharedSecret) -> Self {
        Self(cipher_key(secret))
    }

    fn open(&self, call: &mut Call) -> Option<()> {
        let nonce = Nonce::assume_unique_for_key(take_trailer::<NONCE_LEN>(call)?);
        let tag = take_trailer::<MAX_TAG_LEN>(call)?.into();
        let (clear, secret) = split(call)?;
        cipher(&self.0)?.open_in_place_separate_tag(nonce, Aad::from(clear), tag, secret, 0..).ok().map(drop)
    }
}

impl Function for Decrypt {
    fn judge(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        changed_if(self.open(call))
    }
}

/// It covers the rule too, so a visit under a lax rule proves nothing under a strict one.
fn proof(key: &DerivedKey, time: [u8; 8], call: &Call) -> Option<[u8; PROOF_LEN]> {
    let digest = call.invocation.as_ref()?.rules.in_force().digest;
    let mut hasher = Zeroizing::new(blake3::Hasher::new_keyed(key));
    hasher.update(&time).update(&digest.0).update(call.payload()).finalize().as_bytes().first_chunk().copied()
}

pub struct Certify(DerivedKey);

impl Certify {
    pub fn new(secret: &SharedSecret) -> Self {
        Self(proof_key(secret))
    }
}

impl Function for Certify {
    fn judge(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        let time = call.now.0.to_be_bytes();
        changed_if(proof(&self.0, time, call).map(|proof| call.packet.extend(time.iter().chain(&proof))))
    }
}

pub struct Verify(DerivedKey);

impl Verify {
    pub fn new(secret: &SharedSecret) -> Self {
        Self(proof_key(secret))
    }

    fn check(&self, call: &mut Call) -> Option<()> {
        let (shown, time) = (take_trailer::<PROOF_LEN>(call)?, take_trailer(call)?);
        let is_fresh = call.now.distance(UnixTime(u64::from_be_bytes(time))) <= MAX_PROOF_AGE;
        (bool::from(proof(&self.0, time, call)?.ct_eq(&shown)) && is_fresh).then_some(())
    }
}

impl Function for Verify {
    fn judge(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        changed_if(self.check(call))
    }
}
