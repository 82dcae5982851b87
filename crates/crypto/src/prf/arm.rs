//! The PRF on the AES instructions of ARMv8.

use std::arch::aarch64::*;
use std::mem::transmute;

use super::{Block, Job};

/// Jobs in flight. Large cores start up to four rounds a cycle, and each lasts two or more.
const WIDTH: usize = 8;

/// Proof that this CPU has the AES instructions.
#[derive(Clone, Copy, Debug)]
pub struct Armv8(());

impl Armv8 {
    pub fn detect() -> Option<Self> {
        std::arch::is_aarch64_feature_detected!("aes").then_some(Self(()))
    }

    /// Fills in the round keys that follow the first.
    pub(super) fn expand(self, rounds: &mut [Block; 11]) {
        // SAFETY: `self` exists only where the CPU has the feature.
        unsafe { expand(rounds) }
    }

    pub(super) fn run(self, jobs: &[Job<'_>], results: &mut Vec<Block>) {
        // SAFETY: `self` exists only where the CPU has the feature.
        unsafe { run(jobs, results) }
    }
}

#[inline(always)]
fn load(block: &Block) -> uint8x16_t {
    // SAFETY: both types are 16 plain bytes.
    unsafe { transmute(*block) }
}

/// The key schedule of FIPS 197, section 5.2.
#[target_feature(enable = "aes")]
fn expand(rounds: &mut [Block; 11]) {
    for (round, constant) in (1..).zip([0x01, 0x02, 0x04, 0x08, 0x10, 0x20, 0x40, 0x80, 0x1b, 0x36]) {
        let (earlier, later) = rounds.split_at_mut(round);
        let previous = earlier[round - 1].as_chunks().0;
        // With the same word in every column, AESE under a zero key is SubWord.
        let columns = vreinterpretq_u8_u32(vdupq_n_u32(u32::from_le_bytes(previous[3])));
        let substituted = vgetq_lane_u32::<0>(vreinterpretq_u32_u8(vaeseq_u8(columns, vdupq_n_u8(0))));
        let mut word = substituted.rotate_right(8) ^ constant;
        for (next, previous) in later[0].as_chunks_mut().0.iter_mut().zip(previous) {
            word ^= u32::from_le_bytes(*previous);
            *next = word.to_le_bytes();
        }
    }
}

#[target_feature(enable = "aes")]
fn run(jobs: &[Job<'_>], results: &mut Vec<Block>) {
    let (groups, rest) = jobs.as_chunks();
    for jobs in groups {
        results.extend_from_slice(&group(jobs));
    }
    if let Some(filler) = rest.first() {
        let jobs = std::array::from_fn(|at| *rest.get(at).unwrap_or(filler));
        results.extend_from_slice(&group(&jobs)[..rest.len()]);
    }
}

#[inline]
#[target_feature(enable = "aes")]
fn group(jobs: &[Job<'_>; WIDTH]) -> [Block; WIDTH] {
    let mut states = [vdupq_n_u8(0); WIDTH];
    for pass in 0..2 {
        for (state, job) in states.iter_mut().zip(jobs) {
            let block = vreinterpretq_u16_u8(load(&job.input.as_chunks().0[pass]));
            let block = if pass == 0 { block } else { vsetq_lane_u16::<7>(job.hops, block) };
            *state = veorq_u8(*state, vreinterpretq_u8_u16(block));
        }
        // AESE adds its key before the round, where AES-NI adds it after.
        for round in 0..9 {
            for (state, job) in states.iter_mut().zip(jobs) {
                *state = vaesmcq_u8(vaeseq_u8(*state, load(&job.key.rounds[round])));
            }
        }
        for (state, job) in states.iter_mut().zip(jobs) {
            *state = veorq_u8(vaeseq_u8(*state, load(&job.key.rounds[9])), load(&job.key.rounds[10]));
        }
    }
    // SAFETY: both types are 128 plain bytes.
    unsafe { transmute(states) }
}
