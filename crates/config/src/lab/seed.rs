//! Where a lab's keys and its links' losses come from.

use waybill_crypto::random;

pub struct Seed([u8; 32]);

impl Seed {
    /// Anyone who knows the number has all the lab's keys. With none, they are random.
    pub fn new(number: Option<u64>) -> Self {
        Self(number.map_or_else(random, |number| blake3::derive_key("waybill lab seed", &number.to_be_bytes())))
    }

    /// The same bytes for the same purpose, whatever else the lab has.
    pub fn bytes<const N: usize>(&self, purpose: &str) -> [u8; N] {
        let mut bytes = [0; N];
        blake3::Hasher::new_keyed(&self.0).update(purpose.as_bytes()).finalize_xof().fill(&mut bytes);
        bytes
    }
}
