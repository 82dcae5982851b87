//! Packets and CPU time, added up over a contender's turns.

use std::time::Duration;

use serde::Serialize;

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub offered: u64,
    pub arrived: u64,
    pub elapsed: Duration,
    /// The busy time of the generator's CPU and of the router's.
    pub busy: [Duration; 2],
}

#[derive(Clone, Debug, Serialize)]
pub struct Rates {
    /// Counted at the far end.
    pub pps: f64,
    pub offered_pps: f64,
    /// Nearly all that was offered arrived, so the contender might have forwarded more.
    pub generator_was_the_limit: bool,
    /// Both CPUs' busy time, in the kernel and out of it, for each packet that arrived.
    pub cpu_ns_per_packet: f64,
    /// The part of it that the router's CPU spent.
    pub router_cpu_ns_per_packet: f64,
}

impl Totals {
    pub fn add(&mut self, turn: Self) {
        self.offered += turn.offered;
        self.arrived += turn.arrived;
        self.elapsed += turn.elapsed;
        self.busy = [self.busy[0] + turn.busy[0], self.busy[1] + turn.busy[1]];
    }

    pub fn rates(&self) -> Rates {
        let per_packet = |time: Duration| time.as_nanos() as f64 / self.arrived.max(1) as f64;
        Rates {
            pps: self.arrived as f64 / self.elapsed.as_secs_f64(),
            offered_pps: self.offered as f64 / self.elapsed.as_secs_f64(),
            generator_was_the_limit: self.arrived * 100 >= self.offered * 97,
            cpu_ns_per_packet: per_packet(self.busy[0] + self.busy[1]),
            router_cpu_ns_per_packet: per_packet(self.busy[1]),
        }
    }
}
