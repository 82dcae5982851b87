//! The Noise handshake between a reader and a sender, under their realms' keys.
//!
//! The pattern is `KK1` (Noise §18.1), and the reader is its initiator. Its first message is one ephemeral key, which
//! is all that an ICING error has room for.

use snow::params::{CipherChoice, DHChoice, HashChoice, NoiseParams};
use snow::resolvers::{CryptoResolver, RingResolver};
use snow::types::{Cipher, Dh, Hash, Random};
use snow::{Builder, Error, HandshakeState};
use waybill_wire::handshake::{Attempt, EPHEMERAL_LEN};
use waybill_wire::path::RealmId;
use waybill_wire::sealed::TAG_LEN;
use zeroize::Zeroizing;

use super::{HopsDigest, KeyMaterial};
use crate::realm::RealmSecret;
use crate::wiped::Wiped;

/// `P256x` is P-256 whose public keys are x coordinates, as realm IDs are.
const PROTOCOL: &str = "Noise_KK1_P256x_ChaChaPoly_SHA256";

/// What both ends must agree on, and who they are.
#[derive(Clone, Copy)]
pub struct Parties<'a> {
    pub own: &'a RealmSecret,
    pub other: RealmId,
    pub hops: HopsDigest,
    /// The reader's index on the path.
    pub hop: u8,
    pub attempt: Attempt,
}

impl Parties<'_> {
    fn start(&self, ephemeral: &[u8; 32], is_reader: bool) -> Result<Wiped<HandshakeState>, Error> {
        // `snow` parses only the curves that it has. The name alone is hashed, and `Primitives` gives the curve.
        let mut params: NoiseParams = PROTOCOL.replace("P256x", "25519").parse()?;
        params.name = PROTOCOL.into();
        let prologue =
            [b"waybill 1 handshake".as_slice(), &self.hops.0, &[self.hop], &self.attempt.to_bytes()].concat();
        let (own, resolver) = (self.own.expose(), Box::new(Primitives(Ephemeral(Zeroizing::new(*ephemeral)))));
        let builder = Builder::with_resolver(params, resolver)
            .prologue(&prologue)?
            .local_private_key(&*own)?
            .remote_public_key(&self.other.0)?;
        if is_reader { builder.build_initiator() } else { builder.build_responder() }.map(Wiped::new)
    }
}

/// A reader's side, between its offer and the delivery.
pub struct Offer {
    state: Wiped<HandshakeState>,
    pub ephemeral: [u8; EPHEMERAL_LEN],
}

impl Offer {
    /// `random` becomes the ephemeral secret. `None` if it is no P-256 scalar, which is one case in 2^32.
    pub fn new(parties: Parties<'_>, random: &[u8; 32]) -> Option<Self> {
        // `snow` wants room for a tag even where it writes none.
        let (mut state, mut message) = (parties.start(random, true).ok()?, [0; EPHEMERAL_LEN + TAG_LEN]);
        state.write_message(&[], &mut message).ok()?;
        Some(Self { state, ephemeral: *message.first_chunk()? })
    }

    /// `None` unless the sender wrote the message in answer to this offer.
    pub fn accept(mut self, message: &[u8]) -> Option<KeyMaterial> {
        let mut bytes = Zeroizing::new(vec![0; message.len()]);
        let len = self.state.read_message(message, &mut bytes).ok()?;
        bytes.truncate(len);
        Some(KeyMaterial(bytes)).filter(|material| material.includes(&self.ephemeral))
    }
}

/// The sender's side: the message that gives the material to the reader who made the offer.
pub fn deliver(
    parties: Parties<'_>,
    offer: &[u8; EPHEMERAL_LEN],
    material: &KeyMaterial,
    random: &[u8; 32],
) -> Option<Vec<u8>> {
    let (mut state, mut message) =
        (parties.start(random, false).ok()?, vec![0; EPHEMERAL_LEN + material.0.len() + TAG_LEN]);
    state.read_message(offer, &mut []).ok()?;
    state.write_message(&material.0, &mut message).ok()?;
    Some(message)
}

/// Gives `snow` `ring`'s hash and cipher, and the realms' curve.
struct Primitives(Ephemeral);

impl CryptoResolver for Primitives {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(self.0.clone()))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn Dh>> {
        Some(Box::new(P256x { secret: None, public: RealmId([0; _]) }))
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn Hash>> {
        RingResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, choice: &CipherChoice) -> Option<Box<dyn Cipher>> {
        Some(Box::new(WipedCipher(RingResolver.resolve_cipher(choice)?)))
    }
}

/// The caller's random bytes. Each side draws once, for its one ephemeral key.
#[derive(Clone)]
struct Ephemeral(Zeroizing<[u8; 32]>);

impl Random for Ephemeral {
    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Error> {
        bytes.copy_from_slice(self.0.get(..bytes.len()).ok_or(Error::Rng)?);
        Ok(())
    }
}

struct P256x {
    secret: Option<RealmSecret>,
    public: RealmId,
}

impl Dh for P256x {
    fn name(&self) -> &'static str {
        "P256x"
    }

    fn pub_len(&self) -> usize {
        EPHEMERAL_LEN
    }

    fn priv_len(&self) -> usize {
        32
    }

    fn set(&mut self, secret: &[u8]) {
        self.secret = secret.first_chunk().and_then(RealmSecret::from_bytes);
        self.public = self.secret.as_ref().map_or(self.public, RealmSecret::id);
    }

    fn generate(&mut self, random: &mut dyn Random) -> Result<(), Error> {
        let mut secret = Zeroizing::new([0; 32]);
        random.try_fill_bytes(&mut *secret)?;
        self.set(&*secret);
        self.secret.as_ref().map(drop).ok_or(Error::Rng)
    }

    fn pubkey(&self) -> &[u8] {
        &self.public.0
    }

    /// Only `Builder::generate_keypair` reads it, which is not used.
    fn privkey(&self) -> &[u8] {
        &[]
    }

    fn dh(&self, public: &[u8], out: &mut [u8]) -> Result<(), Error> {
        let (secret, public) = self.secret.as_ref().zip(public.first_chunk()).ok_or(Error::Dh)?;
        let shared = secret.shared_secret(RealmId(*public)).map_err(|_| Error::Dh)?;
        out[..32].copy_from_slice(&*shared);
        Ok(())
    }
}

/// The key of a finished handshake would open its recorded delivery, and `snow` leaves it in freed memory.
struct WipedCipher(Box<dyn Cipher>);

impl Cipher for WipedCipher {
    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn set(&mut self, key: &[u8; 32]) {
        self.0.set(key);
    }

    fn encrypt(&self, nonce: u64, associated: &[u8], plaintext: &[u8], out: &mut [u8]) -> usize {
        self.0.encrypt(nonce, associated, plaintext, out)
    }

    fn decrypt(&self, nonce: u64, associated: &[u8], ciphertext: &[u8], out: &mut [u8]) -> Result<usize, Error> {
        self.0.decrypt(nonce, associated, ciphertext, out)
    }
}

impl Drop for WipedCipher {
    fn drop(&mut self) {
        self.0.set(&[0; 32]);
        // Otherwise the compiler may leave out a write to memory that is about to be freed.
        std::hint::black_box(&self.0);
    }
}
