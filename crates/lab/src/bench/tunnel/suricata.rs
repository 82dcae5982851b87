//! Suricata inline behind a `kernel` function, against the same Suricata on a plain Linux router.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde::Serialize;

use super::sites::{Line, start};
use super::{loads, median, metered};
use crate::node::output;

/// Each pair is Waybill's figure and then the plain router's, as medians over the turns.
#[derive(Serialize)]
pub struct Row {
    pub flows: usize,
    pub gbit_per_second: [f64; 2],
    pub cpu_seconds_per_gb: [f64; 2],
}

/// Call it inside a sandbox.
pub fn compare(program: &Path, rules: &Path, turns: usize, seconds: u64) -> Result<Vec<Row>> {
    let lines = [Line::through_kernel()?, Line::of_linux()?];
    for line in &lines {
        let router = line.middle();
        output(router, Command::new("iptables").args(["-I", "FORWARD", "-j", "NFQUEUE"]))?;
        start(router, Command::new(program).args(["-q", "0", "-S"]).arg(rules).arg("-l").arg(&router.directory))?;
        // Nothing passes until it has loaded its rules.
        output(line.first(), Command::new("ping").args(["-c1", "-i0.2", "-w300", &line.far_address().to_string()]))?;
    }
    let row = |flows| {
        let turn =
            |_| lines.iter().map(|line| metered(|| loads::tcp(line, flows, seconds))).collect::<Result<Vec<_>>>();
        let turns = (0..turns).map(turn).collect::<Result<Vec<_>>>()?;
        let [gbit_per_second, cpu_seconds_per_gb] =
            [0, 1].map(|figure| [0, 1].map(|line| median(turns.iter().map(|it| it[line][figure]))));
        Ok(Row { flows, gbit_per_second, cpu_seconds_per_gb })
    };
    [1, 8].into_iter().map(row).collect()
}
