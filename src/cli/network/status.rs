use std::time::Duration;

use anyhow::{Result, ensure};
use waybill_admin::network::{NetworkReport, NetworkStatus, SiteReport};
use waybill_wire::text::printable;

use super::local::{await_spread, listed};
use crate::cli::output::{Format, by_reason, counted, table};
use crate::cli::{Daemon, seconds};

/// A site gets the others' reports only once it asks for them.
const REPORT_TIME: Duration = Duration::from_secs(1);

/// List the sites, and which description each has in force
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo waybill network status\n  sudo waybill network status --wait --json")]
pub struct Args {
    /// First wait until every site that has joined has the latest change in force [default: 30]
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "30", value_parser = seconds)]
    wait: Option<Duration>,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let report = await_spread(&self.daemon, self.wait.unwrap_or(REPORT_TIME))?;
        let behind: Vec<_> = report.behind().map(|site| site.name.clone()).collect();
        ensure!(
            self.wait.is_none() || behind.is_empty(),
            "the latest change is not in force at {}; see `waybill network status`",
            listed(&behind)
        );
        format.print(&report, describe_sites)
    }
}

/// Its lines in `waybill status`.
pub fn describe(status: &NetworkStatus) -> Vec<String> {
    let NetworkStatus { network, site, serial, .. } = status;
    let (state, peers) = (if status.settled { "" } else { ", being taken up" }, counted(status.peers as u64, "site"));
    let line = format!("network  {network}, as {site}; description {serial}{state}; in touch with {peers}");
    let problem = status.problem.iter().map(|problem| format!("problem  {}", printable(problem)));
    [line].into_iter().chain(problem).chain(by_reason("rejected", &status.rejected)).collect()
}

fn describe_sites(NetworkReport { status, sites }: &NetworkReport) -> String {
    let row = |site: &SiteReport| {
        let state = match (&site.realm_id, site.serial) {
            (None, _) => "no key".into(),
            (_, None) => "not heard".into(),
            (_, Some(serial)) => format!("{serial}{}", if site.current { "" } else { ", behind" }),
        };
        let link = if site.name.eq_ignore_ascii_case(&status.site) { Some("this site") } else { site.link.as_deref() };
        let [endpoint, link] = [site.endpoint.as_deref(), link].map(|text| text.unwrap_or("-").to_owned());
        [site.name.clone(), listed(&site.addresses), endpoint, state, link]
    };
    let mut text = format!("{}\nID       {}\n\n", describe(status).join("\n"), status.network_id);
    text += &table(["site", "addresses", "endpoint", "description", "link"], sites.iter().map(row), 5);
    for site in sites {
        text.extend(
            (!site.announced.is_empty()).then(|| format!("{} announces {}\n", site.name, listed(&site.announced))),
        );
        let is_other = !site.name.eq_ignore_ascii_case(&status.site);
        text.extend(
            site.problem.iter().filter(|_| is_other).map(|it| format!("problem at {}: {}\n", site.name, printable(it))),
        );
    }
    text
}
