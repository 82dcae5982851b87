//! Finds the gaps in one site's blocks.

use waybill_icing::control::envelope::Signed;
use waybill_wire::time::UnixTime;

use super::report::{Gap, counted};
use crate::evidence::{MARGIN, Scope};
use crate::format::{Block, ShortId};

pub struct Chain {
    pub name: String,
    /// In the order of the file.
    pub blocks: Vec<Signed<Block>>,
}

impl Chain {
    pub fn gap(&self, [from, until]: [UnixTime; 2], cause: impl Into<String>, missing: bool) -> Gap {
        Gap { site: self.name.clone(), from: from.seconds(), until: until.seconds(), cause: cause.into(), missing }
    }

    /// Those that touch the span.
    pub fn gaps(
        &self,
        &Scope { since, until, .. }: &Scope,
        is_exporter: bool,
        name_of: impl Fn(ShortId) -> String,
    ) -> Vec<Gap> {
        let Some((first, last)) = self.blocks.first().zip(self.blocks.last()) else {
            return vec![self.gap([since, until], "it has no records", true)];
        };
        let mut gaps = Vec::new();
        if first.from > since {
            let cause = if first.number == 0 {
                "it had not begun to keep records"
            } else {
                "its earlier records have been removed"
            };
            // A first block says when its chain began, and a later one only that there were others.
            gaps.push(self.gap([since, first.from], cause, first.number > 0));
        }
        for (before, after) in self.blocks.iter().zip(&self.blocks[1..]) {
            let between = [before.until, after.from];
            if before.number.checked_add(1) != Some(after.number) || after.previous != before.digest() {
                gaps.push(self.gap(between, "blocks of its records are missing", true));
            } else if after.is_first {
                let cause = if before.is_last {
                    "it was stopped, or kept no records"
                } else {
                    "it ended without warning, and lost what it had not written"
                };
                gaps.push(self.gap(between, cause, false));
            }
        }
        for block in &self.blocks {
            let during = [block.from, block.until];
            for (sender, packets) in &block.unrecorded {
                let cause = format!(
                    "{} from {} came in too many flows to record",
                    counted(*packets, "packet"),
                    name_of(*sender)
                );
                gaps.push(self.gap(during, cause, false));
            }
            gaps.extend(
                (block.lost > 0)
                    .then(|| self.gap(during, format!("{} could not be written", counted(block.lost, "record")), true)),
            );
        }
        // Another site's clock may be behind the exporter's.
        gaps.extend(
            (last.until + if is_exporter { Default::default() } else { MARGIN } < until)
                .then(|| self.gap([last.until, until], "its records end early", is_exporter)),
        );
        gaps.retain(|gap| gap.from.min(gap.until) <= until.seconds() && gap.from.max(gap.until) >= since.seconds());
        gaps
    }
}

/// Joins each run of gaps that have one site and cause, and touch.
pub fn join(mut gaps: Vec<Gap>) -> Vec<Gap> {
    gaps.sort_by(|one, other| (&one.site, one.from).cmp(&(&other.site, other.from)));
    gaps.dedup_by(|next, kept| {
        let is_same = (&next.site, &next.cause) == (&kept.site, &kept.cause) && next.from <= kept.until;
        kept.until = if is_same { kept.until.max(next.until) } else { kept.until };
        is_same
    });
    gaps
}
