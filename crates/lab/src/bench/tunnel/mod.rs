//! Waybill over UDP, with every default, against a WireGuard in user space. They take turns at each kind of traffic.

pub mod hub;
mod loads;
mod sites;
pub mod suricata;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;

use self::loads::{Datagrams, Transfer};
use self::sites::Line;
use super::cpus;

/// The time that a bulk flow gets to fill the queues, before the pings beside it start.
const RAMP_UP: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Work {
    Tcp,
    Firewall,
    EightFlows,
    Quic,
    SmallUdp,
    Ping,
    BusyPing,
}

impl Work {
    pub const fn title(self) -> &'static str {
        match self {
            Self::Tcp => "One TCP flow",
            Self::Firewall => "The same, through a third site",
            Self::EightFlows => "Eight TCP flows",
            Self::Quic => "QUIC-like UDP",
            Self::SmallUdp => "200-byte UDP",
            Self::Ping => "Ping at idle",
            Self::BusyPing => "Ping beside a bulk flow",
        }
    }
}

/// Each pair is Waybill's figure and then the peer's, as medians over the turns.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Figures {
    /// CPU time is that of the whole machine, with the programs that send and receive.
    Rate {
        gbit_per_second: [f64; 2],
        cpu_seconds_per_gb: [f64; 2],
    },
    Delay {
        median_us: [f64; 2],
        p99_us: [f64; 2],
    },
}

#[derive(Serialize)]
pub struct Row {
    pub work: Work,
    #[serde(flatten)]
    pub figures: Figures,
}

pub struct Comparison {
    /// Waybill's and the peer's, of two sites and then of three.
    lines: [[Line; 2]; 2],
    turns: usize,
    seconds: u64,
}

impl Comparison {
    /// Call it inside a sandbox.
    pub fn build(peer: &Path, turns: usize, seconds: u64) -> Result<Self> {
        let both = |sites| anyhow::Ok([Line::of_waybill(sites)?, Line::of_wireguard(sites, peer)?]);
        Ok(Self { lines: [both(2)?, both(3)?], turns, seconds })
    }

    pub fn measure(&self, work: Work) -> Result<Row> {
        let mut turns = [Vec::new(), Vec::new()];
        for _ in 0..self.turns {
            for (line, turns) in self.lines[usize::from(work == Work::Firewall)].iter().zip(&mut turns) {
                turns.push(self.turn(work, line)?);
            }
        }
        let [first, second] =
            [0, 1].map(|figure| turns.each_ref().map(|turns| median(turns.iter().map(|it| it[figure]))));
        let figures = match work {
            Work::Ping | Work::BusyPing => Figures::Delay { median_us: first, p99_us: second },
            _ => Figures::Rate { gbit_per_second: first, cpu_seconds_per_gb: second },
        };
        Ok(Row { work, figures })
    }

    /// The work's two figures.
    fn turn(&self, work: Work, line: &Line) -> Result<[f64; 2]> {
        let (seconds, duration) = (self.seconds, Duration::from_secs(self.seconds));
        let percentiles = |times: Vec<f64>| [50, 99].map(|percent| times[times.len() * percent / 100]);
        match work {
            Work::Tcp | Work::Firewall => metered(|| loads::tcp(line, 1, seconds)),
            Work::EightFlows => metered(|| loads::tcp(line, 8, seconds)),
            Work::Quic => metered(|| Datagrams::QUIC_LIKE.send(line, seconds)),
            Work::SmallUdp => metered(|| Datagrams::SMALL.send(line, seconds)),
            Work::Ping => loads::pings(line, duration).map(percentiles),
            Work::BusyPing => std::thread::scope(|scope| {
                let bulk = scope.spawn(|| loads::tcp(line, 1, seconds + 1));
                std::thread::sleep(RAMP_UP);
                let times = loads::pings(line, duration);
                bulk.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(times).map(percentiles)
            }),
        }
    }
}

/// Gbit/s, and CPU seconds a GB.
fn metered(load: impl FnOnce() -> Result<Transfer>) -> Result<[f64; 2]> {
    let cpus = cpus::allowed()?;
    let idle = || cpus.iter().map(|cpu| cpus::idle_time(*cpu)).sum::<Result<Duration>>();
    let (start, idle_before) = (Instant::now(), idle()?);
    let Transfer { bytes, seconds } = load()?;
    let busy = (start.elapsed() * cpus.len() as u32).saturating_sub(idle()?.saturating_sub(idle_before));
    Ok([bytes * 8e-9 / seconds, busy.as_secs_f64() / (bytes * 1e-9)])
}

pub(super) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
