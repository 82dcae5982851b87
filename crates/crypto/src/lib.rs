//! Keys, signatures, proofs of consent, and the two vector kernels. No state and no I/O.

mod codec;
pub mod consent;
mod curve;
pub mod hash;
pub mod prf;
pub mod realm;
pub mod sealing;
pub mod signature;
mod wiped;

use std::fmt;
use std::sync::LazyLock;

use blake3::hazmat::{ContextKey, HasherExt, hash_derive_key_context};
use ring::rand::{SecureRandom, SystemRandom};
use waybill_wire::path::{Path, PathDigest};
use zeroize::ZeroizeOnDrop;

use self::hash::HashKernel;
use self::prf::AesKernel;

/// A secret that several routers have, from `waybill rule keygen`.
pub type SharedSecret = zeroize::Zeroizing<[u8; 32]>;

/// Only `cargo fuzz` sets this. The fuzzer models an attacker who has valid keys, so its build neither makes nor checks
/// signatures.
const IS_FUZZED: bool = cfg!(all(fuzzing, feature = "fuzzing"));

/// A 128-bit secret. It cannot be printed, and is wiped when dropped.
#[derive(Clone, ZeroizeOnDrop)]
pub struct Key([u8; 16]);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        subtle::ConstantTimeEq::ct_eq(&self.0[..], &other.0[..]).into()
    }
}

impl Key {
    pub const fn new(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    pub fn generate() -> Self {
        Self(random())
    }

    pub const fn expose(&self) -> &[u8; 16] {
        &self.0
    }
}

/// Bytes from the operating system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("getrandom(2) does not fail once the system has booted");
    bytes
}

pub fn path_digest(path: Path<'_>) -> PathDigest {
    static CONTEXT: LazyLock<ContextKey> = LazyLock::new(|| hash_derive_key_context("waybill 1 path"));
    PathDigest(blake3::Hasher::new_from_context_key(&CONTEXT).update(path.as_bytes()).finalize().into())
}

/// One implementation of a primitive. A value exists only if this CPU can run it.
pub trait Kernel: Copy + Sized {
    /// Those that this CPU can run, the fastest first and the portable one last.
    fn available() -> Vec<Self>;

    fn name(self) -> &'static str;

    fn fastest() -> Self {
        Self::available()[0]
    }

    /// The kernel of that name, or an error that lists the available ones.
    fn named(name: &str) -> Result<Self, String> {
        let available = Self::available();
        available.iter().copied().find(|kernel| name == "auto" || kernel.name() == name).ok_or_else(|| {
            let names: Vec<_> = available.iter().map(|kernel| kernel.name()).collect();
            format!("this CPU has no kernel {name:?}; it can run auto, {}", names.join(", "))
        })
    }
}

/// The kernels that a router runs.
#[derive(Clone, Copy, Debug)]
pub struct Kernels {
    pub hash: HashKernel,
    pub aes: AesKernel,
}

impl Kernels {
    pub fn fastest() -> Self {
        Self { hash: HashKernel::fastest(), aes: AesKernel::fastest() }
    }
}

impl fmt::Display for Kernels {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "hash {}, aes {}", self.hash.name(), self.aes.name())
    }
}
