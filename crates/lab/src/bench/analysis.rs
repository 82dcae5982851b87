//! What it costs to analyse a rule, in signature checks.

use std::hint::black_box;
use std::time::{Duration, Instant};

use serde::Serialize;
use waybill_crypto::signature::{Claim, SigningSecret};
use waybill_rbf::analysis::{Analysis, Budget};
use waybill_rbf::bytecode;

#[derive(Serialize)]
pub struct Cost {
    pub ok: bool,
    pub steps: usize,
    pub microseconds: f64,
    pub signature_checks: f64,
}

/// Times decoding and analysis, alternating with a signature check over the same bytes.
pub fn measure(code: &[u8], duration: Duration) -> Cost {
    let secret = SigningSecret::generate();
    let claim = Claim { key: secret.public_key(), message: code.into(), signature: secret.sign(code) };
    let (mut analysing, mut checking, mut rounds) = (Duration::ZERO, Duration::ZERO, 0u32);
    loop {
        let (mut budget, start) = (Budget::default(), Instant::now());
        let ok =
            bytecode::decode(black_box(code)).is_ok_and(|tree| Analysis::of(&tree, &mut budget).problems.is_empty());
        let middle = Instant::now();
        black_box(black_box(&claim).is_valid());
        (analysing, checking, rounds) = (analysing + (middle - start), checking + middle.elapsed(), rounds + 1);
        if analysing + checking >= duration {
            let microseconds = analysing.as_secs_f64() * 1e6 / f64::from(rounds);
            return Cost {
                ok,
                steps: budget.spent,
                microseconds,
                signature_checks: analysing.div_duration_f64(checking),
            };
        }
    }
}
