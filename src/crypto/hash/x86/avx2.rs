//! Eight lanes on AVX2.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::super::Hash;
use super::super::tree::{Lane, LaneKernel};
use super::{Vector, compress_lanes};

/// Proof that this CPU has AVX2.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }
}

impl LaneKernel for Avx2 {
    const LANES: usize = 8;

    fn compress(self, lanes: &[Lane<'_>], results: &mut [Hash]) {
        // SAFETY: `self` exists only where the CPU has the feature.
        unsafe { compress(lanes, results) }
    }
}

#[target_feature(enable = "avx2")]
fn compress(lanes: &[Lane<'_>], results: &mut [Hash]) {
    // SAFETY: this function has the feature.
    unsafe { compress_lanes::<__m256i, 8>(lanes, results) }
}

/// The byte shuffle that rotates each word right by `bytes`.
const fn byte_rotation(bytes: usize) -> __m256i {
    let mut order = [0u8; 32];
    let mut at = 0;
    while at < 32 {
        order[at] = ((at & 12) + (at + bytes) % 4) as u8;
        at += 1;
    }
    // SAFETY: both types are 32 plain bytes.
    unsafe { transmute(order) }
}

static ROTATE_16: __m256i = byte_rotation(2);
static ROTATE_8: __m256i = byte_rotation(1);

/// Transposes four words by four in each half of the vectors.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose_halves([a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
    let (ab_low, ab_high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
    let (cd_low, cd_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
    [
        _mm256_unpacklo_epi64(ab_low, cd_low),
        _mm256_unpackhi_epi64(ab_low, cd_low),
        _mm256_unpacklo_epi64(ab_high, cd_high),
        _mm256_unpackhi_epi64(ab_high, cd_high),
    ]
}

impl Vector<8> for __m256i {
    #[inline(always)]
    unsafe fn from_words(words: [u32; 8]) -> Self {
        // SAFETY: both types are 32 plain bytes.
        unsafe { transmute(words) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX2.
        unsafe { _mm256_add_epi32(self, other) }
    }

    #[inline(always)]
    unsafe fn xor_rotate<const BITS: i32>(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX2, and the volatile reads are of statics. They keep
        // the compiler from turning one shuffle into two, and from giving up registers for the masks.
        unsafe {
            let word = self.xor(other);
            match BITS {
                16 => _mm256_shuffle_epi8(word, (&raw const ROTATE_16).read_volatile()),
                8 => _mm256_shuffle_epi8(word, (&raw const ROTATE_8).read_volatile()),
                _ => _mm256_or_si256(
                    _mm256_srli_epi32::<BITS>(word),
                    _mm256_sll_epi32(word, _mm_cvtsi32_si128(32 - BITS)),
                ),
            }
        }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX2.
        unsafe { _mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn select_greater(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: the caller vouches for AVX2.
        unsafe { _mm256_blendv_epi8(otherwise, then, _mm256_cmpgt_epi32(self, other)) }
    }

    #[inline(always)]
    unsafe fn load_columns(rows: &[*const u8; 8], offset: usize) -> [Self; 8] {
        // SAFETY: the caller vouches for AVX2, and for 32 bytes at `offset` in each row.
        unsafe {
            let mut columns = [_mm256_setzero_si256(); 8];
            for (half, columns) in columns.as_chunks_mut::<4>().0.iter_mut().enumerate() {
                let offset = offset + 16 * half;
                for (at, column) in columns.iter_mut().enumerate() {
                    let (low, high) = (rows[at].wrapping_add(offset), rows[at + 4].wrapping_add(offset));
                    *column = _mm256_loadu2_m128i(high.cast(), low.cast());
                }
                *columns = transpose_halves(*columns);
            }
            columns
        }
    }

    #[inline(always)]
    unsafe fn into_rows([a, b, c, d, e, f, g, h]: [Self; 8]) -> [Hash; 8] {
        // SAFETY: the caller vouches for AVX2, and both types of the transmute are 256 plain bytes.
        unsafe {
            let (front, back) = (transpose_halves([a, b, c, d]), transpose_halves([e, f, g, h]));
            let mut rows = [a; 8];
            for at in 0..4 {
                rows[at] = _mm256_permute2x128_si256::<0x20>(front[at], back[at]);
                rows[at + 4] = _mm256_permute2x128_si256::<0x31>(front[at], back[at]);
            }
            transmute(rows)
        }
    }
}
