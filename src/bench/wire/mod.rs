//! ICING forwarding against the kernel's IP forwarding, on the same veth links, generator and cores.
//!
//! ```text
//! source ── router ── sink
//! ```
//!
//! The generator has one CPU and the router another. On veth the kernel forwards in the sender's
//! own time unless RPS moves that work, so Linux is measured both ways, and the better one counts.

mod load;
mod meter;
mod testbed;

use anyhow::Result;
use serde::Serialize;

use self::load::Load;
pub use self::meter::Rates;
use self::meter::Tally;
use self::testbed::Testbed;
use super::traffic::{Frames, Realms, Workload};
use crate::config::router::Backend;
use crate::wire::icing::Form;

/// The contenders take turns, so that a noisy moment does not fall on one alone.
const TURNS: usize = 3;

pub const fn workload(frame_len: usize) -> Workload {
    Workload { hops: 7, index: 3, frames: Frames::Fixed(frame_len), paths: 1000, form: Form::Short }
}

#[derive(Serialize)]
pub struct Comparison {
    pub waybill_pps: f64,
    pub linux_pps: f64,
    pub ratio: f64,
    pub frame: usize,
    pub backend: String,
    pub waybill: Rates,
    /// Forwarding on the generator's CPU, as veth does by default.
    pub linux_inline: Rates,
    /// Forwarding on the router's CPU. Only real root can switch RPS on.
    pub linux_rps: Option<Rates>,
}

/// Offers each contender `packets` packets in each turn. Call it inside a sandbox.
pub fn measure(frame_len: usize, backend: Backend, packets: usize) -> Result<Comparison> {
    let (realms, workload) = (Realms::generate(), workload(frame_len));
    let mut testbed = Testbed::build(&realms, frame_len, backend)?;
    let (introductions, icing) = Load::icing(&realms, &workload, packets, testbed.router_mac());
    let ip = Load::ip(&workload, packets, testbed.router_mac())?;

    let (mut waybill, mut inline, mut rps, mut backend) =
        (Tally::default(), Tally::default(), None::<Tally>, String::new());
    for _ in 0..TURNS {
        inline.add(testbed.offer(&ip)?);
        if testbed.set_rps(true).is_ok() {
            rps.get_or_insert_default().add(testbed.offer(&ip)?);
            testbed.set_rps(false)?;
        }
        // A new daemon has new replay windows, so the same packets serve each turn.
        backend = testbed.start_waybill(&introductions)?;
        waybill.add(testbed.offer(&icing)?);
        testbed.stop_waybill()?;
    }
    let (waybill, linux_inline, linux_rps) = (waybill.rates(), inline.rates(), rps.map(|tally| tally.rates()));
    let linux_pps = linux_rps.as_ref().map_or(0.0, |rates| rates.pps).max(linux_inline.pps);
    Ok(Comparison {
        waybill_pps: waybill.pps,
        linux_pps,
        ratio: waybill.pps / linux_pps,
        frame: frame_len,
        backend,
        waybill,
        linux_inline,
        linux_rps,
    })
}
