//! `PRF(key, a, b, X)`, which makes the proofs (ICING §3.6): two chained AES blocks, for many keys at once.
//!
//! One PRF is twenty AES rounds, each waiting for the last. The kernels run those of several keys
//! side by side, which keeps the AES units busy.

#[cfg(target_arch = "aarch64")]
#[allow(unsafe_code)]
mod arm;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

use aes::Aes128Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use arrayvec::ArrayVec;
use waybill_wire::path::MAX_HOPS;
use zeroize::ZeroizeOnDrop;

use super::{Kernel, Key};

pub type Block = [u8; 16];
/// `X`. Its last two bytes are not read.
pub type PrfInput = [u8; 32];

/// An AES key with its round keys, usable by every kernel.
#[derive(ZeroizeOnDrop)]
#[repr(C, align(16))]
pub struct ExpandedKey {
    /// The first is the key itself. The others are filled only on a CPU with a kernel that reads them.
    rounds: [Block; 11],
}

impl ExpandedKey {
    pub fn new(key: &Key) -> Self {
        let mut expanded = Self { rounds: [[0; 16]; 11] };
        expanded.rounds[0] = *key.expose();
        #[cfg(target_arch = "x86_64")]
        if let Some(kernel) = x86::AesNi::detect() {
            kernel.expand(&mut expanded.rounds);
        }
        #[cfg(target_arch = "aarch64")]
        if let Some(kernel) = arm::Armv8::detect() {
            kernel.expand(&mut expanded.rounds);
        }
        expanded
    }
}

#[derive(Clone, Copy)]
pub struct Job<'a> {
    key: &'a ExpandedKey,
    input: &'a PrfInput,
    /// The prover's hop number in the low byte, and the checker's in the high byte.
    hops: u16,
}

impl<'a> Job<'a> {
    #[inline]
    pub const fn new(key: &'a ExpandedKey, prover: usize, checker: usize, input: &'a PrfInput) -> Self {
        Self { key, input, hops: u16::from_le_bytes([prover as u8, checker as u8]) }
    }

    fn run_portably(&self) -> Block {
        let cipher = Aes128Enc::new((&self.key.rounds[0]).into());
        let mut block: Block = std::array::from_fn(|at| self.input[at]);
        cipher.encrypt_block((&mut block).into());
        let second = self.input[16..30].iter().copied().chain(self.hops.to_le_bytes());
        block.iter_mut().zip(second).for_each(|(byte, mask)| *byte ^= mask);
        cipher.encrypt_block((&mut block).into());
        block
    }
}

#[derive(Clone, Copy, Debug)]
pub enum AesKernel {
    #[cfg(target_arch = "x86_64")]
    Vaes(x86::Vaes),
    #[cfg(target_arch = "x86_64")]
    AesNi(x86::AesNi),
    #[cfg(target_arch = "aarch64")]
    Armv8(arm::Armv8),
    Portable,
}

impl Kernel for AesKernel {
    fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            kernels.extend(x86::Vaes::detect().map(Self::Vaes));
            kernels.extend(x86::AesNi::detect().map(Self::AesNi));
        }
        #[cfg(target_arch = "aarch64")]
        kernels.extend(arm::Armv8::detect().map(Self::Armv8));
        kernels.push(Self::Portable);
        kernels
    }

    fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Vaes(_) => "vaes",
            #[cfg(target_arch = "x86_64")]
            Self::AesNi(_) => "aesni",
            #[cfg(target_arch = "aarch64")]
            Self::Armv8(_) => "armv8",
            Self::Portable => "portable",
        }
    }
}

impl AesKernel {
    /// Appends each job's result to `results`.
    fn run(self, jobs: &[Job<'_>], results: &mut Vec<Block>) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Vaes(kernel) => kernel.run(jobs, results),
            #[cfg(target_arch = "x86_64")]
            Self::AesNi(kernel) => kernel.run(jobs, results),
            #[cfg(target_arch = "aarch64")]
            Self::Armv8(kernel) => kernel.run(jobs, results),
            Self::Portable => results.extend(jobs.iter().map(Job::run_portably)),
        }
    }
}

/// Runs PRFs in bulk, and keeps its buffer from one batch to the next.
pub struct PrfEngine {
    kernel: AesKernel,
    results: Vec<Block>,
}

impl PrfEngine {
    /// Preallocates for runs of up to `capacity` jobs.
    pub fn new(kernel: AesKernel, capacity: usize) -> Self {
        Self { kernel, results: Vec::with_capacity(capacity) }
    }

    /// The results of the jobs that `submit` pushes, in that order.
    #[inline]
    pub fn run<'a>(&mut self, submit: impl FnOnce(&mut Jobs<'a, '_>)) -> Results<'_> {
        self.results.clear();
        let mut jobs = Jobs { pending: ArrayVec::new(), engine: self };
        submit(&mut jobs);
        jobs.flush();
        drop(jobs);
        Results(&self.results)
    }
}

/// Jobs queued until there are enough to keep the kernel's lanes full.
pub struct Jobs<'a, 'engine> {
    pending: ArrayVec<Job<'a>, { 4 * MAX_HOPS }>,
    engine: &'engine mut PrfEngine,
}

impl<'a> Jobs<'a, '_> {
    /// Queues `first` and then `rest`, which may have up to [`MAX_HOPS`] jobs.
    #[inline(always)]
    pub fn push(&mut self, first: Job<'a>, rest: impl Iterator<Item = Job<'a>>) {
        if self.pending.remaining_capacity() <= MAX_HOPS {
            self.flush();
        }
        self.pending.push(first);
        self.pending.extend(rest);
    }

    fn flush(&mut self) {
        self.engine.kernel.run(&self.pending, &mut self.engine.results);
        self.pending.clear();
    }
}

/// Results, to be taken in the order in which their jobs were pushed.
pub struct Results<'a>(&'a [Block]);

impl<'a> Results<'a> {
    #[inline]
    pub fn take(&mut self, count: usize) -> &'a [Block] {
        let (taken, rest) = self.0.split_at(count);
        self.0 = rest;
        taken
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(waybill_testing::seeded(128))]

        #[test]
        fn every_kernel_agrees_with_the_aes_crate(
            cases in prop::collection::vec(any::<(Block, u8, u8, PrfInput)>(), 0..300),
        ) {
            let keys: Vec<_> = cases.iter().map(|case| ExpandedKey::new(&Key::new(case.0))).collect();
            let jobs: Vec<_> =
                cases.iter().zip(&keys).map(|((_, a, b, x), key)| Job::new(key, (*a).into(), (*b).into(), x)).collect();
            let expected: Vec<_> = jobs.iter().map(Job::run_portably).collect();
            for kernel in AesKernel::available() {
                let mut engine = PrfEngine::new(kernel, 0);
                let results = engine.run(|queue| jobs.iter().for_each(|job| queue.push(*job, std::iter::empty())));
                prop_assert_eq!(results.0, &expected[..], "{}", kernel.name());
            }
        }
    }
}
