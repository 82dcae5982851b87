use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use waybill_dataplane::dot;
use waybill_network::installation::load_config;

use super::output::{self, Format, counted};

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
        let config = load_config(&self.file)?;
        config.functions.iter().find_map(|function| function.traits.start_error.clone()).map_or(Ok(()), Err)?;
        config.control_socket_error.clone().map_or(Ok(()), Err)?;
        config.check_stores()?;
        output::warn(&config.warnings);
        // A router that runs RBF or groups alone makes up a realm each time that it starts.
        let realm = config.ports.iter().any(|port| !port.neighbor.is_empty())
            || (config.rbf.is_none() && config.groups.is_none());
        let realm = realm.then(|| config.realm.id().to_string());
        let second_realm = config.realm.identities.get(1).map(|secret| secret.id().to_string());
        let ports: Vec<_> = config.ports.iter().map(|port| port.name.as_str()).collect();
        let skipped = config.functions.iter().flat_map(|function| &function.traits.skipped);
        let skipped: Vec<_> = skipped.collect();
        let mut result = json!({
            "ok": true, "realm_id": realm, "second_realm_id": second_realm, "ports": ports,
            "warnings": config.warnings, "skipped": skipped,
        });
        if self.graph {
            result["graph"] = dot::render(&config).into();
            return format.print(&result, |_| dot::render(&config));
        }
        let mut lines = vec![format!("{} is valid", self.file.display())];
        lines.extend(realm.map(|realm| format!("realm    {realm}")));
        lines.extend(second_realm.map(|realm| format!("and      {realm}")));
        lines.push(format!("ports    {}", if ports.is_empty() { "none".into() } else { ports.join(", ") }));
        let paths = config.gateway.as_ref().map(|gateway| counted(gateway.paths.len() as u64, "path"));
        lines.push(format!("gateway  {}", paths.as_deref().unwrap_or("none")));
        lines.extend(config.groups.iter().map(|groups| format!("groups   on host {}", groups.host)));
        if let Some(routing) = &config.routing {
            let name = routing
                .profile(config.realm.id(), Vec::new())
                .name
                .map(|name| format!(" as {name}"))
                .unwrap_or_default();
            lines.push(format!(
                "routing  {}{name}; {}",
                routing.style.name(),
                counted(routing.neighbors.len() as u64, "neighbour")
            ));
        }
        if let Some(rbf) = &config.rbf {
            lines.push(format!("rbf      {}", counted(rbf.certifiers.keys().len() as u64, "certifier")));
            lines.extend(rbf.given.iter().map(|given| format!("rule     {given}")));
        }
        lines.extend(config.rule_services.iter().map(|services| format!("services {}", services.names().join(", "))));
        lines.extend(config.functions.iter().map(|function| format!("function {}", function.summary())));
        lines.extend(skipped.iter().map(|line| format!("skipped  {line}")));
        format.print(&result, |_| lines.join("\n"))
    }
}
