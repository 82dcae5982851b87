//! The functions that share a secret with a partner: encrypt and decrypt, and certify and verify.
//!
//! `encrypt` and `certify` append a trailer to the inner packet. `decrypt` and `verify` remove it, and reject
//! [replays](waybill_rbf::replay).

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, UnboundKey};
use subtle::ConstantTimeEq;
use waybill_crypto::SharedSecret;
use waybill_rbf::replay::{ReplayTable, TICK, Timestamper};
use waybill_settings::error::FileError;
use waybill_wire::time::UnixTime;
use zeroize::Zeroizing;

use crate::function::{Call, Function, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start, start};

/// The bytes of the transport header that stay in the clear: as many as an ICMP error quotes (RFC 792).
const CLEAR_TRANSPORT_LEN: usize = 8;
const PROOF_LEN: usize = 16;
/// How far a proof's time may be from the verifier's clock. It allows for five minutes of skew.
const MAX_PROOF_AGE: Duration = Duration::from_secs(330);

pub const ENCRYPT: Kind =
    Kind { name: "encrypt", keys: &["key_file"], paths: &["key_file"], is_filter: false, check: check_encrypt };
pub const DECRYPT: Kind =
    Kind { name: "decrypt", keys: &["key_file"], paths: &["key_file"], is_filter: false, check: check_decrypt };
pub const CERTIFY: Kind =
    Kind { name: "certify", keys: &["key_file"], paths: &["key_file"], is_filter: false, check: check_certify };
pub const VERIFY: Kind =
    Kind { name: "verify", keys: &["key_file"], paths: &["key_file"], is_filter: false, check: check_verify };

fn check_encrypt(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let key = cipher_key(&reader.secret()?);
    Ok(start(move |_| Encrypt { key: key.clone(), timestamper: Timestamper::random() }))
}

fn check_decrypt(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let (key, seen) = (cipher_key(&reader.secret()?), replay_table(reader));
    Ok(start(move |_| Decrypt { key: key.clone(), seen: Arc::clone(&seen) }))
}

fn check_certify(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let key = proof_key(&reader.secret()?);
    Ok(start(move |_| Certify { key: key.clone(), timestamper: Timestamper::random() }))
}

fn check_verify(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let (key, seen) = (proof_key(&reader.secret()?), replay_table(reader));
    reader.traits.delivers = true;
    Ok(start(move |_| Verify { key: key.clone(), seen: Arc::clone(&seen) }))
}

/// The replay table survives a reload, unless the function is renamed.
fn replay_table(reader: &mut Reader<'_, '_>) -> Arc<ReplayTable> {
    let table = reader.previous.and_then(|previous| previous.replay_table.clone()).unwrap_or_default();
    Arc::clone(reader.traits.replay_table.insert(table))
}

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

/// Splits the inner packet into its cleartext headers and the part that is encrypted.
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

struct Encrypt {
    key: DerivedKey,
    /// Its ID and timestamp form the nonce. The ID is random, so that routers with the same key use different nonces.
    timestamper: Timestamper,
}

impl Encrypt {
    fn seal(&mut self, call: &mut Call) -> Option<()> {
        let (sender, timestamp) = self.timestamper.take(call.now);
        let nonce = *(u128::from(sender) << 64 | u128::from(timestamp.0)).to_le_bytes().first_chunk()?;
        let (clear, secret) = split(call)?;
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
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        changed_if(self.seal(call))
    }
}

struct Decrypt {
    key: DerivedKey,
    seen: Arc<ReplayTable>,
}

impl Decrypt {
    fn open(&self, call: &mut Call) -> Option<()> {
        let nonce = take_trailer::<NONCE_LEN>(call)?;
        let (timestamp, sender) = (u64::from_le_bytes(*nonce.first_chunk()?), u32::from_le_bytes(*nonce.last_chunk()?));
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = take_trailer::<MAX_TAG_LEN>(call)?.into();
        let (clear, secret) = split(call)?;
        cipher(&self.key)?.open_in_place_separate_tag(nonce, Aad::from(clear), tag, secret, 0..).ok()?;
        self.seen.accept(sender, UnixTime(timestamp), call.now).then_some(())
    }
}

impl Function for Decrypt {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        changed_if(self.open(call))
    }
}

/// The MAC covers the rule too, so that a proof made under a lax rule is not valid under a strict one.
fn proof(key: &DerivedKey, time: [u8; 8], call: &Call) -> Option<[u8; PROOF_LEN]> {
    let digest = call.invocation.as_ref()?.rules.in_force().digest;
    let mut hasher = Zeroizing::new(blake3::Hasher::new_keyed(key));
    hasher.update(&time).update(&digest.0).update(call.payload()).finalize().as_bytes().first_chunk().copied()
}

struct Certify {
    key: DerivedKey,
    timestamper: Timestamper,
}

impl Function for Certify {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        let (sender, timestamp) = self.timestamper.take(call.now);
        let time = (timestamp.0 | (u64::from(sender) % TICK)).to_be_bytes();
        changed_if(proof(&self.key, time, call).map(|proof| call.packet.extend(time.iter().chain(&proof))))
    }
}

struct Verify {
    key: DerivedKey,
    seen: Arc<ReplayTable>,
}

impl Verify {
    fn check(&self, call: &mut Call) -> Option<()> {
        let (shown, time) = (take_trailer::<PROOF_LEN>(call)?, take_trailer(call)?);
        let timestamp = UnixTime(u64::from_be_bytes(time));
        let is_valid =
            bool::from(proof(&self.key, time, call)?.ct_eq(&shown)) && call.now.distance(timestamp) <= MAX_PROOF_AGE;
        (is_valid && self.seen.accept((timestamp.0 % TICK) as u32, timestamp, call.now)).then_some(())
    }
}

impl Function for Verify {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        changed_if(self.check(call))
    }
}
