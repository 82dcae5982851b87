use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::output::{self, Format};
use crate::config::router::RouterConfig;
use crate::pipeline::graph;

/// Check a configuration and its keys, without root and without touching an interface
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  waybill check site-a.toml\n  waybill check --graph site-a.toml | dot -Tsvg > pipeline.svg"
)]
pub struct Args {
    /// A router's configuration
    file: PathBuf,
    /// Print the pipeline that it makes, in Graphviz's DOT
    #[arg(long)]
    graph: bool,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let config = RouterConfig::load(&self.file)?;
        config.warnings.iter().for_each(|warning| output::note(&format!("warning: {warning}")));
        let (realm, paths) = (config.realm.id, config.gateway.as_ref().map(|gateway| gateway.paths.len()));
        let ports: Vec<_> = config.ports.iter().map(|port| port.name.as_str()).collect();
        let mut result =
            json!({ "ok": true, "realm_id": realm.to_string(), "ports": ports, "warnings": config.warnings });
        if self.graph {
            result["graph"] = graph::dot(&config).into();
            return format.print(&result, |_| graph::dot(&config));
        }
        let gateway = paths.map_or("none".into(), |paths| format!("{paths} path{}", if paths == 1 { "" } else { "s" }));
        format.print(&result, |_| {
            format!(
                "{} is valid\nrealm    {realm}\nports    {}\ngateway  {gateway}",
                self.file.display(),
                ports.join(", ")
            )
        })
    }
}
