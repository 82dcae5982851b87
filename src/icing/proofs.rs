//! Which PRFs a hop computes, and what it does with them.
//!
//! Each step comes in two halves, so that the AES kernel can run a whole batch between them: the
//! first pushes a packet's jobs, and the second takes their results.

use std::rc::Rc;

use subtle::ConstantTimeEq;

use crate::base::drop::DropReason;
use crate::crypto::hash::Hash;
use crate::crypto::prf::{Block, ExpandedKey, Input, Job, Jobs, Results};
use crate::wire::icing::{Layout, Verifier};
use crate::wire::path::PathDigest;

/// The first twelve bytes of a verifier that is read as a little-endian number.
const PROOFS: u128 = u128::MAX >> 32;

#[inline]
fn number(block: &Block) -> u128 {
    u128::from_le_bytes(*block)
}

/// `S`, the input of the receipt that a hop leaves in its own verifier.
#[inline]
pub fn receipt_input(hash: &Hash, digest: &PathDigest, counter: u64) -> Input {
    let mut input = *hash;
    input[14..22].copy_from_slice(&digest.0[..8]);
    input[22..30].copy_from_slice(&counter.to_be_bytes());
    input
}

/// The jobs by which hop `index` verifies a packet. `earlier` holds the keys of the hops before it.
#[inline]
pub fn push_verify<'a>(
    jobs: &mut Jobs<'a, '_>,
    consent: &'a ExpandedKey,
    earlier: &'a [Rc<ExpandedKey>],
    index: usize,
    hash: &'a Hash,
) {
    jobs.push(Job::new(consent, 0, index, hash));
    for (prover, key) in earlier.iter().enumerate() {
        jobs.push(Job::new(key, prover, index, hash));
    }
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
#[inline]
pub fn push_stamp<'a>(
    jobs: &mut Jobs<'a, '_>,
    keys: &'a [Rc<ExpandedKey>],
    index: usize,
    hash: &'a Hash,
    receipt: &'a Input,
) {
    jobs.push(Job::new(&keys[index], index, index, receipt));
    for (checker, key) in keys.iter().enumerate().skip(index + 1) {
        jobs.push(Job::new(key, index, checker, hash));
    }
}

/// Adds the stamp, and hands the packet to the next hop.
#[inline]
pub fn stamp(results: &mut Results<'_>, layout: &mut Layout, packet: &mut [u8]) {
    let verifiers = &mut layout.verifiers_mut(packet)[layout.index()..];
    for (proof, verifier) in results.take(verifiers.len()).iter().zip(verifiers) {
        *verifier = (number(verifier) ^ (number(proof) & PROOFS)).to_le_bytes();
    }
    layout.raise_index(packet);
}

/// The jobs by which a sender shows every hop's consent.
#[inline]
pub fn push_consents<'a>(jobs: &mut Jobs<'a, '_>, consents: &'a [ExpandedKey], hash: &'a Hash) {
    for (checker, consent) in consents.iter().enumerate() {
        jobs.push(Job::new(consent, 0, checker, hash));
    }
}

#[inline]
pub fn show_consents(results: &mut Results<'_>, layout: Layout, packet: &mut [u8]) {
    layout.verifiers_mut(packet).copy_from_slice(results.take(layout.hops()));
}
