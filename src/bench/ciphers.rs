//! What it costs one core to encrypt the same payloads, which is the baseline of `bench icing`.

use std::hint::black_box;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::Serialize;

const RING_DURATION: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Serialize)]
pub struct Baseline {
    pub cipher: &'static str,
    pub library: &'static str,
    pub ns_per_packet: f64,
}

#[derive(Clone, Copy)]
pub struct Cipher {
    /// As OpenSSL knows it.
    name: &'static str,
    algorithm: &'static aead::Algorithm,
}

pub const CHACHA: Cipher = Cipher { name: "chacha20-poly1305", algorithm: &aead::CHACHA20_POLY1305 };
pub const AES_GCM: Cipher = Cipher { name: "aes-128-gcm", algorithm: &aead::AES_128_GCM };

impl Cipher {
    /// Seals payloads of these lengths in turn, in one buffer that stays in the first cache.
    pub fn with_ring(self, payload_lens: &[usize], duration: Duration) -> Baseline {
        let key = UnboundKey::new(self.algorithm, &[7; 32][..self.algorithm.key_len()])
            .expect("the key has the cipher's length");
        let key = LessSafeKey::new(key);
        let mut buffer = vec![0; payload_lens.iter().copied().max().unwrap_or(0)];
        let (start, mut sealed) = (Instant::now(), 0u64);
        while start.elapsed() < duration {
            for &len in payload_lens.iter().cycle().take(64 * payload_lens.len()) {
                let mut nonce = [0; aead::NONCE_LEN];
                nonce[4..].copy_from_slice(&sealed.to_le_bytes());
                black_box(
                    key.seal_in_place_separate_tag(
                        Nonce::assume_unique_for_key(nonce),
                        Aad::empty(),
                        &mut buffer[..len],
                    )
                    .is_ok(),
                );
                sealed += 1;
            }
        }
        Baseline {
            cipher: self.name,
            library: "ring",
            ns_per_packet: start.elapsed().as_nanos() as f64 / sealed as f64,
        }
    }

    /// One second of `openssl speed`, if that program is installed and the payloads have one length.
    fn with_openssl(self, payload_lens: &[usize]) -> Option<Baseline> {
        let &[len @ (1..)] = payload_lens else { return None };
        let arguments = ["speed", "-mr", "-seconds", "1", "-bytes", &len.to_string(), "-evp", self.name];
        let output = Command::new("openssl").args(arguments).stdin(Stdio::null()).output().ok()?;
        // The result is a line such as `+F:25:ChaCha20-Poly1305:1557753620.00`, in bytes a second.
        let text = String::from_utf8_lossy(&output.stdout);
        let rate: f64 = text.lines().find(|line| line.starts_with("+F:"))?.rsplit(':').next()?.trim().parse().ok()?;
        Some(Baseline { cipher: self.name, library: "openssl", ns_per_packet: len as f64 * 1e9 / rate })
    }
}

/// Both ciphers, from each library that is at hand.
pub fn baselines(payload_lens: &[usize]) -> Vec<Baseline> {
    let both = |cipher: Cipher| {
        cipher.with_openssl(payload_lens).into_iter().chain([cipher.with_ring(payload_lens, RING_DURATION)])
    };
    [CHACHA, AES_GCM].into_iter().flat_map(both).collect()
}
