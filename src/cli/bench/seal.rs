use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use waybill_lab::bench::seal::{self, Sealing};

use crate::cli::output::{Format, table};
use crate::cli::seconds;

/// The longest that a path of three realms carries whole, and a short one.
const PACKETS: [usize; 2] = [1388, 200];

/// Time what sealing and opening add to a path, against the cipher alone
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill bench seal")]
pub struct Args {
    /// For each of the two packet sizes
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    measured: Sealing,
    /// What the two ends take more than in clear.
    added_ns: f64,
    times_the_cipher: f64,
    /// The time of the hop that does not read, over its time in clear.
    transit_ratio: f64,
}

impl Row {
    fn measure(packet: usize, duration: Duration) -> Result<Self> {
        let measured = seal::measure(packet, duration)?;
        let [sealed, clear] = [measured.sealed, measured.clear].map(|hops| hops.map(|cost| cost.ns_per_packet));
        let added = sealed[0] - clear[0] + sealed[2] - clear[2];
        Ok(Self {
            added_ns: added,
            times_the_cipher: added / measured.cipher_alone.ns_per_packet,
            transit_ratio: sealed[1] / clear[1],
            measured,
        })
    }

    fn cells(&self) -> [String; 7] {
        let Sealing { packet, sealed, clear, cipher_alone, .. } = &self.measured;
        let both = |hop: usize| format!("{:.0} / {:.0}", sealed[hop].ns_per_packet, clear[hop].ns_per_packet);
        let (ratio, transit) = (format!("{:.3}", self.times_the_cipher), format!("{:.3}", self.transit_ratio));
        [packet.to_string(), both(0), both(2), format!("{:.0}", cipher_alone.ns_per_packet), ratio, both(1), transit]
    }
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let rows = PACKETS.into_iter().map(|packet| Row::measure(packet, self.seconds)).collect::<Result<Vec<_>>>()?;
        format.print(&json!({ "sizes": rows }), |_| {
            let heading = ["IP bytes", "sender", "receiver", "cipher alone", "added, over it", "transit", "ratio"];
            let cipher = rows[0].measured.cipher;
            format!("ns a packet, sealed / in clear, with {cipher}\n{}", table(heading, rows.iter().map(Row::cells), 0))
        })
    }
}
