use anyhow::{Result, ensure};
use waybill_config::lab::files::Settings;
use waybill_config::lab::{PathSource, Topology};
use waybill_lab::bench::convergence::{self, Convergence};

use crate::cli::output::Format;
use crate::cli::{UsageError, VethBackend, within};

/// Time how soon real daemons carry traffic between every two nodes: from their start, and after a link is cut
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill bench convergence Geant2012.graphml --control bgp")]
pub struct Args {
    /// As for `lab run`. Its policies must let every two nodes reach each other
    topology: String,
    #[arg(long, value_name = "STYLE", default_value = "sirp")]
    control: PathSource,
    /// How many of the busiest links to cut, one at a time
    #[arg(long, value_name = "N", default_value = "3", value_parser = within(0..=100))]
    cuts: usize,
    #[arg(long, default_value = "auto")]
    backend: VethBackend,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let topology = Topology::from_argument(&self.topology, None, Some(self.control))?;
        ensure!(
            topology.control.style.is_some(),
            UsageError("static paths do not converge; use --control sirp or bgp".into())
        );
        super::in_sandbox(|| {
            let settings = Settings { backend: self.backend.into(), workers: 1 };
            format.print(&convergence::measure(&topology, settings, self.cuts)?, describe)
        })
    }
}

fn describe(Convergence { nodes, links, pairs, start_seconds, messages, cuts }: &Convergence) -> String {
    let mut text = format!("{nodes} daemons, {links} links\n");
    text += &format!(
        "{start_seconds:.2} s from the start until all {pairs} pairs are reached, with {messages} control messages\n"
    );
    for cut in cuts {
        let [one, other] = &cut.between;
        text += &format!("{:.2} s after cutting {one} from {other}, which {} pairs crossed\n", cut.seconds, cut.pairs);
    }
    text
}
