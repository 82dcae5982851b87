//! ICING or RBF forwarding against the kernel's IP forwarding, on the same veth links, generator and cores.
//!
//! ```text
//! source ── router ── sink
//! ```
//!
//! The generator has one CPU and the router another. Plain Linux forwards from a veth on the sender's CPU, and that is
//! the baseline. Linux tuned with RPS, which uses both CPUs, is measured too.

pub mod flood;
mod load;
mod meter;
pub mod overload;
pub mod scrape;
mod testbed;

use anyhow::Result;
use serde::Serialize;
use waybill_linux::backend::Backend;
use waybill_linux::tap;
use waybill_rbf::envelope;
use waybill_wire::icing::Form;

use self::load::Load;
pub use self::meter::Rates;
use self::meter::Totals;
use self::testbed::{TAP_NEIGHBORS, Testbed};
use super::rule_traffic::{MIN_FULL_FRAME_LEN, RuleTraffic};
use super::traffic::{EAST, Frames, ROUTER, Realms, WEST, Workload};

/// The contenders take turns, so that a noisy moment does not fall on one alone.
const TURNS: usize = 3;
/// The number of paths, rules or UDP flows.
const FLOWS: usize = 1000;

pub const fn workload(frame_len: usize) -> Workload {
    Workload { hops: 7, index: 3, frames: Frames::Fixed(frame_len), paths: FLOWS, form: Form::Short }
}

#[derive(Serialize)]
pub struct Comparison {
    pub waybill_pps: f64,
    pub linux_pps: f64,
    pub ratio: f64,
    pub ratio_to_rps: Option<f64>,
    pub frame: usize,
    pub backend: String,
    pub waybill: Rates,
    pub linux: Rates,
    /// Only real root can switch RPS on.
    pub linux_rps: Option<Rates>,
}

/// Offers each contender `packets` packets in each turn. Call it inside a sandbox.
pub fn measure(frame_len: usize, backend: Backend, packets: usize, is_rbf: bool) -> Result<Comparison> {
    let mut testbed = Testbed::build(frame_len)?;
    let mac = testbed.router_mac();
    let (config, (warm_up, load)) = if is_rbf {
        let traffic = RuleTraffic::new(FLOWS)?;
        let warm_up = Load::rbf(traffic.conversations.iter(), envelope::Form::Full, MIN_FULL_FRAME_LEN, mac)?;
        let load =
            Load::rbf(traffic.conversations.iter().cycle().take(packets), envelope::Form::Cached, frame_len, mac)?;
        (rbf_config(&testbed, &traffic, backend), (warm_up, load))
    } else {
        let realms = Realms::generate();
        (icing_config(&testbed, &realms, backend)?, Load::icing(&realms, &workload(frame_len), packets, mac))
    };
    std::fs::write(testbed.router.config_path(), config)?;
    let ip = Load::ip_like(&load, mac)?;

    let (mut waybill, mut linux, mut rps, mut backend) =
        (Totals::default(), Totals::default(), None::<Totals>, String::new());
    for _ in 0..TURNS {
        linux.add(testbed.offer(&ip)?);
        if testbed.set_rps(true).is_ok() {
            rps.get_or_insert_default().add(testbed.offer(&ip)?);
            testbed.set_rps(false)?;
        }
        // The daemon starts with no memory of packets, so the same packets serve each turn.
        backend = testbed.start_waybill(&warm_up)?;
        waybill.add(testbed.offer(&load)?);
        testbed.stop_waybill()?;
    }
    let (waybill, linux, linux_rps) = (waybill.rates(), linux.rates(), rps.map(|totals| totals.rates()));
    Ok(Comparison {
        waybill_pps: waybill.pps,
        linux_pps: linux.pps,
        ratio: waybill.pps / linux.pps,
        ratio_to_rps: linux_rps.as_ref().map(|rps| waybill.pps / rps.pps),
        frame: frame_len,
        backend,
        waybill,
        linux,
        linux_rps,
    })
}

/// Also writes the router's keys.
fn icing_config(testbed: &Testbed, realms: &Realms, backend: Backend) -> Result<String> {
    realms.keys(ROUTER).write(&testbed.router.directory)?;
    let [source, sink] = if backend == tap::BACKEND { TAP_NEIGHBORS } else { ["source", "sink"] };
    Ok(testbed.config(&[(source, WEST), (sink, EAST)].map(|(name, realm)| (name, Some(realms.id(realm)))), backend))
}

fn rbf_config(testbed: &Testbed, traffic: &RuleTraffic, backend: Backend) -> String {
    let certifier = traffic.certifier.public_key();
    testbed.config(&[("source", None), ("sink", None)], backend)
        + &format!("\n[rbf]\ncertifiers = [\"{certifier}\"]\nattributes = {{ mbits = 10000 }}\n")
}
