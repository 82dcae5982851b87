//! Sixteen lanes on AVX-512.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::super::Hash;
use super::super::tree::{Lane, LaneKernel};
use super::{SCHEDULE, Vector, compress_lanes, seven_rounds};

/// Proof that this CPU has AVX-512F.
#[derive(Clone, Copy, Debug)]
pub struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx512f").then_some(Self(()))
    }
}

impl LaneKernel for Avx512 {
    const LANES: usize = 16;

    fn compress(self, lanes: &[Lane<'_>], results: &mut [Hash]) {
        // SAFETY: `self` exists only where the CPU has the feature.
        unsafe { compress(lanes, results) }
    }
}

#[target_feature(enable = "avx512f")]
fn compress(lanes: &[Lane<'_>], results: &mut [Hash]) {
    // SAFETY: this function has the feature.
    unsafe { compress_lanes::<__m512i, 16>(lanes, results) }
}

/// Transposes eight words by eight in each half of the vectors.
#[inline]
#[target_feature(enable = "avx512f")]
fn transpose_halves([a, b, c, d, e, f, g, h]: [__m512i; 8]) -> [__m512i; 8] {
    let transpose_quarters = |a, b, c, d| {
        let (ab_low, ab_high) = (_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
        let (cd_low, cd_high) = (_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
        [
            _mm512_unpacklo_epi64(ab_low, cd_low),
            _mm512_unpackhi_epi64(ab_low, cd_low),
            _mm512_unpacklo_epi64(ab_high, cd_high),
            _mm512_unpackhi_epi64(ab_high, cd_high),
        ]
    };
    let (front, back) = (transpose_quarters(a, b, c, d), transpose_quarters(e, f, g, h));
    // Indices from 8 up pick from the second operand.
    let even_quarters = _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13);
    let odd_quarters = _mm512_setr_epi64(2, 3, 10, 11, 6, 7, 14, 15);
    let mut transposed = [a; 8];
    for at in 0..4 {
        transposed[at] = _mm512_permutex2var_epi64(front[at], even_quarters, back[at]);
        transposed[at + 4] = _mm512_permutex2var_epi64(front[at], odd_quarters, back[at]);
    }
    transposed
}

impl Vector<16> for __m512i {
    #[inline(always)]
    unsafe fn from_words(words: [u32; 16]) -> Self {
        // SAFETY: both types are 64 plain bytes.
        unsafe { transmute(words) }
    }

    #[inline(always)]
    unsafe fn mix(mut state: [Self; 16], block: &[Self; 16]) -> [Self; 16] {
        macro_rules! half_mix {
            ($round:literal, $first:literal, $second:literal, $([$a:literal $b:literal $c:literal $d:literal] $word:literal)*) => {
                $(state[$a] = _mm512_add_epi32(_mm512_add_epi32(state[$a], block[SCHEDULE[$round][$word]]), state[$b]);)*
                $(state[$d] = _mm512_ror_epi32::<$first>(state[$d].xor(state[$a]));)*
                $(state[$c] = _mm512_add_epi32(state[$c], state[$d]);)*
                $(state[$b] = _mm512_ror_epi32::<$second>(state[$b].xor(state[$c]));)*
            };
        }
        // SAFETY: the caller vouches for AVX-512F.
        unsafe {
            seven_rounds!(half_mix);
        }
        state
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX-512F.
        unsafe { _mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn select_greater(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: the caller vouches for AVX-512F.
        unsafe { _mm512_mask_blend_epi32(_mm512_cmpgt_epi32_mask(self, other), otherwise, then) }
    }

    #[inline(always)]
    unsafe fn load_columns(rows: &[*const u8; 16], offset: usize) -> [Self; 8] {
        // SAFETY: the caller vouches for AVX-512F, and for 32 bytes at `offset` in each row.
        unsafe {
            let mut pairs = [_mm512_setzero_si512(); 8];
            for (at, pair) in pairs.iter_mut().enumerate() {
                let low = _mm256_loadu_si256(rows[at].wrapping_add(offset).cast());
                let high = _mm256_loadu_si256(rows[at + 8].wrapping_add(offset).cast());
                *pair = _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high);
            }
            transpose_halves(pairs)
        }
    }

    #[inline(always)]
    unsafe fn into_rows(columns: [Self; 8]) -> [Hash; 16] {
        // SAFETY: the caller vouches for AVX-512F, and both types of the transmute are 512 plain bytes.
        let pairs: [[Hash; 2]; 8] = unsafe { transmute(transpose_halves(columns)) };
        std::array::from_fn(|at| pairs[at % 8][at / 8])
    }
}
