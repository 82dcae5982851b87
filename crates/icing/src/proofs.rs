//! Computes and verifies proofs of consent and provenance (ICING §3.6).
//!
//! Each step comes in two halves, so that the AES kernel can run a whole batch between them: the
//! first pushes a packet's jobs, and the second takes their results.

use std::rc::Rc;

use subtle::ConstantTimeEq;
use waybill_crypto::hash::Hash;
use waybill_crypto::prf::{Block, ExpandedKey, Job, Jobs, PrfInput, Results};
use waybill_wire::drop::DropReason;
use waybill_wire::icing::{Layout, Verifier};
use waybill_wire::path::PathDigest;

/// The first twelve bytes of a verifier that is read as a little-endian number.
const PROOFS: u128 = u128::MAX >> 32;

#[inline]
fn number(block: &Block) -> u128 {
    u128::from_le_bytes(*block)
}

/// `S`, the input of the receipt: the proof that a hop adds to its own verifier, to authenticate errors (ICING §3.4).
#[inline]
pub fn receipt_input(hash: &Hash, digest: &PathDigest, counter: u64) -> PrfInput {
    // In whole words: a wide read of bytes that were just written in pieces stalls the CPU.
    let digest = u128::from(u64::from_le_bytes(digest.0.as_chunks().0[0]));
    let first = number(&hash.as_chunks().0[0]) & u128::MAX >> 16 | digest << 112;
    let second = digest >> 16 | u128::from(counter.swap_bytes()) << 48;
    let mut input = [0; 32];
    input[..16].copy_from_slice(&first.to_le_bytes());
    input[16..].copy_from_slice(&second.to_le_bytes());
    input
}

/// The jobs by which hop `index` verifies a packet. `earlier` holds the keys of the hops before it.
#[inline(always)]
pub fn push_verify<'a>(
    jobs: &mut Jobs<'a, '_>,
    consent: &'a ExpandedKey,
    earlier: &'a [Rc<ExpandedKey>],
    index: usize,
    hash: &'a Hash,
) {
    let proofs = earlier.iter().enumerate().map(|(prover, key)| Job::new(key, prover, index, hash));
    jobs.push(Job::new(consent, 0, index, hash), proofs);
}

/// Compares in constant time, the hardener first.
#[inline]
pub fn verify(results: &mut Results<'_>, earlier_hops: usize, verifier: &Verifier) -> Result<(), DropReason> {
    let consent = number(&results.take(1)[0]);
    let provenance = results.take(earlier_hops).iter().fold(0, |sum, proof| sum ^ number(proof));
    let difference = number(verifier) ^ consent ^ (provenance & PROOFS);
    if difference.ct_eq(&0).into() {
        Ok(())
    } else if (difference & !PROOFS).ct_eq(&0).into() {
        Err(DropReason::BadProvenance)
    } else {
        Err(DropReason::BadConsent)
    }
}

/// The jobs by which hop `index` stamps a packet. `keys` holds one for every hop of the path.
#[inline(always)]
pub fn push_stamp<'a>(
    jobs: &mut Jobs<'a, '_>,
    keys: &'a [Rc<ExpandedKey>],
    index: usize,
    hash: &'a Hash,
    receipt: &'a PrfInput,
) {
    let proofs = keys[index + 1..].iter().zip(index + 1..).map(|(key, checker)| Job::new(key, index, checker, hash));
    jobs.push(Job::new(&keys[index], index, index, receipt), proofs);
}

/// Adds this hop's proofs, and advances the hop index.
#[inline]
pub fn stamp(results: &mut Results<'_>, layout: &mut Layout, packet: &mut [u8]) {
    add(results, &mut layout.verifiers_mut(packet)[layout.index()..]);
    layout.raise_index(packet);
}

/// XORs one result into the proof bytes of each verifier.
#[inline]
pub fn add(results: &mut Results<'_>, verifiers: &mut [Verifier]) {
    for (proof, verifier) in results.take(verifiers.len()).iter().zip(verifiers) {
        *verifier = (number(verifier) ^ (number(proof) & PROOFS)).to_le_bytes();
    }
}

/// The jobs by which a sender shows every hop's consent.
#[inline(always)]
pub fn push_consents<'a>(jobs: &mut Jobs<'a, '_>, consents: &'a [ExpandedKey], hash: &'a Hash) {
    let later = consents[1..].iter().zip(1..).map(|(consent, checker)| Job::new(consent, 0, checker, hash));
    jobs.push(Job::new(&consents[0], 0, 0, hash), later);
}

#[inline]
pub fn show_consents(results: &mut Results<'_>, layout: Layout, packet: &mut [u8]) {
    layout.verifiers_mut(packet).copy_from_slice(results.take(layout.hops()));
}
