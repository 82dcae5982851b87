//! P-256, with points known by their x coordinates.
//!
//! The `p256` crate runs everywhere. Where the CPU allows, multiplications go to `graviola`, which is six times as fast:
//! every new path and every traffic key takes several.

use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::{PublicKey, SecretKey};
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use zeroize::Zeroizing;

pub type SharedSecret = Zeroizing<[u8; 32]>;

/// The point with this x and an even y, if there is one.
pub fn point(x: &[u8; 32]) -> Option<PublicKey> {
    const EVEN_Y: u8 = 2;
    let mut compressed = [EVEN_Y; 33];
    compressed[1..].copy_from_slice(x);
    PublicKey::from_sec1_bytes(&compressed).ok()
}

pub fn public_x(secret: &SecretKey) -> [u8; 32] {
    #[cfg(target_arch = "x86_64")]
    if let Some(x) = x86::public_x(secret) {
        return x;
    }
    secret.public_key().as_affine().x().into()
}

pub fn diffie_hellman(secret: &SecretKey, other: &PublicKey) -> SharedSecret {
    #[cfg(target_arch = "x86_64")]
    if let Some(shared) = x86::diffie_hellman(secret, other) {
        return shared;
    }
    Zeroizing::new((*secret.diffie_hellman(other).raw_secret_bytes()).into())
}

/// ECDSA with SHA-256. The signature is r and then s.
pub fn verifies(signer: &PublicKey, message: &[u8], signature: &[u8; 64]) -> bool {
    UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, signer.to_sec1_point(false)).verify(message, signature).is_ok()
}

/// Each function gives `None` on a CPU that `graviola` cannot use.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use graviola::key_agreement::p256::{PublicKey as Peer, StaticPrivateKey};

    use super::{PublicKey, SecretKey, SharedSecret, ToSec1Point, Zeroizing};

    /// `graviola` panics without any of these. Its version is pinned, so that the list stays right.
    pub fn is_supported() -> bool {
        is_x86_feature_detected!("aes")
            && is_x86_feature_detected!("pclmulqdq")
            && is_x86_feature_detected!("adx")
            && is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
    }

    fn key(secret: &SecretKey) -> Option<StaticPrivateKey> {
        is_supported().then(|| StaticPrivateKey::from_bytes(&Zeroizing::new(secret.to_bytes())).ok())?
    }

    pub fn public_x(secret: &SecretKey) -> Option<[u8; 32]> {
        key(secret)?.public_key_uncompressed()[1..].first_chunk().copied()
    }

    pub fn diffie_hellman(secret: &SecretKey, other: &PublicKey) -> Option<SharedSecret> {
        let key = key(secret)?;
        let other = Peer::from_x962_uncompressed(other.to_sec1_point(false).as_bytes()).ok()?;
        Some(Zeroizing::new(key.diffie_hellman(&other).ok()?.0))
    }
}

#[cfg(test)]
mod tests {
    use p256::ecdsa::signature::Signer;
    use p256::ecdsa::{Signature, SigningKey};
    use p256::{NonZeroScalar, Scalar};

    use super::*;

    /// Scalars near zero and near the order meet the special cases of point addition.
    fn secrets() -> Vec<SecretKey> {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = (1..=40_u64).map(Scalar::from).flat_map(|scalar| [scalar, -scalar]);
        let edges = edges.map(|scalar| SecretKey::from(NonZeroScalar::new(scalar).unwrap()));
        let any = std::iter::repeat_with(|| SecretKey::from_slice(&[0; 32].map(|_| random.u8(..))).unwrap());
        edges.chain(any.take(80)).collect()
    }

    #[cfg(target_arch = "x86_64")]
    #[test]
    fn both_implementations_agree() {
        if !x86::is_supported() {
            return eprintln!("skipped: this CPU runs only the portable P-256");
        }
        let secrets = secrets();
        for (secret, other) in secrets.iter().zip(secrets.iter().rev()).chain(secrets.iter().zip(&secrets)) {
            let (x, other): ([u8; 32], _) = (secret.public_key().as_affine().x().into(), other.public_key());
            assert_eq!(x86::public_x(secret), Some(x));
            let shared = x86::diffie_hellman(secret, &other).unwrap();
            assert_eq!(shared[..], secret.diffie_hellman(&other).raw_secret_bytes()[..]);
        }
    }

    #[test]
    fn only_the_signed_message_verifies_with_either_sign_of_s() {
        for secret in secrets().iter().step_by(7) {
            let signature: Signature = SigningKey::from(secret).sign(b"message");
            let mirrored = Signature::from_scalars(signature.r(), -signature.s()).unwrap();
            for signature in [signature, mirrored].map(|it| it.to_bytes().into()) {
                assert!(verifies(&secret.public_key(), b"message", &signature));
                assert!(!verifies(&secret.public_key(), b"massage", &signature));
            }
            assert!(!verifies(&secret.public_key(), b"message", &[0; 64]));
        }
    }
}
