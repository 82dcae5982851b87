//! Moves a site from one set of records to the next without losing a packet.
//!
//! What is no longer allowed stops at once, and what is newly allowed starts at once. Traffic whose path or key changes
//! moves in three steps: every site accepts both the old and the new, then sends by the new, then drops the old.

use std::time::Duration;

use waybill_settings::source::Source;

use crate::compile::Compiled;
use crate::plan::Plan;
use crate::plan::addresses::Announcements;
use crate::records::Records;

/// The length of a step. No packet is lost if all sites learn of a change within this of each other.
pub const STEP: Duration = Duration::from_millis(1500);
const MAX_VIEWS: usize = 4;

struct View {
    records: Records,
    announcements: Announcements,
    since: Duration,
}

/// The oldest first.
#[derive(Default)]
pub struct Timeline(Vec<View>);

impl Timeline {
    pub fn has(&self, records: &Records, announcements: &Announcements) -> bool {
        self.0.last().is_some_and(|last| last.records.digest == records.digest && last.announcements == *announcements)
    }

    pub fn push(&mut self, records: Records, announcements: Announcements, now: Duration) {
        self.0.truncate(MAX_VIEWS - 1);
        self.0.push(View { records, announcements, since: now });
    }

    /// The latest records, once nothing is left of earlier ones.
    pub fn settled(&self) -> Option<&Records> {
        if let [view] = &self.0[..] { Some(&view.records) } else { None }
    }

    /// All the records that are still in force, the latest last.
    pub fn in_force(&self) -> impl Iterator<Item = &Records> {
        self.0.iter().map(|view| &view.records)
    }

    /// The first step that is due after the given time.
    pub fn next_step(&self, after: Duration) -> Option<Duration> {
        self.0
            .iter()
            .skip(1)
            .flat_map(|view| [view.since + STEP, view.since + 2 * STEP])
            .filter(|time| *time > after)
            .min()
    }

    /// `None` if the description has no such site.
    pub fn compile(&mut self, site: &str, config: &Source, now: Duration) -> Option<Compiled> {
        let latest_after = |views: &[View], age| views.iter().rposition(|view| now >= view.since + age).unwrap_or(0);
        self.0.drain(..latest_after(&self.0, 2 * STEP));
        let plans: Vec<_> = self
            .0
            .iter()
            .map(|it| Plan::new(it.records.description(), it.records.members(), &it.announcements))
            .collect();
        let last = plans.len().checked_sub(1)?;
        let latest = Compiled::new(&plans[last..], 0, site, config)?;
        let compiled = (last > 0).then(|| Compiled::new(&plans, latest_after(&self.0, STEP), site, config)).flatten();
        // Most changes move nothing at this site, and are then over at once.
        compiled.filter(|compiled| *compiled != latest).or_else(|| {
            self.0.drain(..last);
            Some(latest)
        })
    }
}
