//! The demonstration. Every outcome is read from the routers' own counters.

pub mod bypass;
pub mod cheats;
pub mod loopback;
pub mod paths;
pub mod rules;
pub mod secrecy;

use std::time::Duration;

use anyhow::Result;
use waybill_admin::status::Status;
use waybill_config::lab::NodeId;
use waybill_config::lab::files::Settings;
use waybill_linux::xdp;

use super::wait_for;

const TIMEOUT: Duration = Duration::from_secs(20);
const SETTINGS: Settings = Settings { backend: xdp::AUTO, workers: 1 };

/// The first router to count a drop since `before`, and its reason.
fn await_drop(statuses: impl Fn() -> Result<Vec<Status>>, before: &[Status]) -> Result<(NodeId, String)> {
    wait_for("a router to drop the packet", TIMEOUT, || {
        Ok(statuses()?.iter().zip(before).enumerate().find_map(|(node, (after, before))| {
            let (reason, _) =
                after.dropped.iter().find(|&(reason, count)| before.dropped.get(reason) != Some(count))?;
            Some((node, reason.clone()))
        }))
    })
}
