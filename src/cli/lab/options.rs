//! What a lab is built from.

use std::path::Path;

use anyhow::Result;
use waybill_config::lab::files::Settings;
use waybill_config::lab::{PathSource, Topology, Underlay};
use waybill_config::pipeline::MAX_WORKERS;

use crate::cli::{VethBackend, within};

#[derive(clap::Args)]
pub struct LabOptions {
    /// line:N, ring:N, a lab file, or a GML or GraphML file
    topology: String,
    #[arg(long, default_value = "auto")]
    backend: VethBackend,
    /// Worker threads in each router
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=MAX_WORKERS))]
    workers: usize,
    /// Where paths come from [default: as a lab file says, or else static]
    #[arg(long, value_name = "STYLE")]
    control: Option<PathSource>,
    /// Give every node a signed rule, and refuse packets that have none
    #[arg(long, value_name = "OVER")]
    rbf: Option<Underlay>,
    /// Have the gateways send in clear, so that a capture on any link shows the packets
    #[arg(long)]
    no_seal: bool,
    /// Make the keys from this number, so that the lab has the same ones and chooses the same paths each time
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Give each link of a graph the delay of the distance between its ends' coordinates
    #[arg(long)]
    geo_delays: bool,
}

impl LabOptions {
    /// Also returns any warning.
    pub fn topology(&self) -> Result<(Topology, Option<String>)> {
        let mut topology = Topology::from_argument(&self.topology, self.rbf, self.control)?;
        (topology.is_unsealed, topology.seed) = (self.no_seal, self.seed);
        let unplaced =
            if self.geo_delays { topology.delay_by_distance(Path::new(&self.topology))? } else { Vec::new() };
        let warning = format!("these nodes have no coordinates, so their links get no delay: {}", unplaced.join(", "));
        let warning = (!unplaced.is_empty()).then_some(warning);
        Ok((topology, warning))
    }

    pub fn settings(&self) -> Settings {
        Settings { backend: self.backend.into(), workers: self.workers }
    }
}
