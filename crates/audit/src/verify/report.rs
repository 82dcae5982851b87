//! What a check of evidence finds.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

/// Times are in Unix seconds.
#[derive(Serialize)]
pub struct Report {
    /// No flow breaks the policy or lacks its inspector's record, and no record is missing.
    pub ok: bool,
    pub conclusion: String,
    pub network: Option<String>,
    pub network_id: Option<String>,
    /// The site that has exported it.
    pub site: String,
    pub since: u64,
    pub until: u64,
    pub to: Option<String>,
    /// Those that the site has delivered, or inspected and passed.
    pub flows: Vec<FlowReport>,
    /// Those that it has dropped, or that an inspector has dropped on their way to it.
    pub refused: Vec<FlowReport>,
    pub gaps: Vec<Gap>,
    /// The packets that its guard has stopped, by reason.
    pub guard_stopped: BTreeMap<String, u64>,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct FlowReport {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub src_port: u16,
    pub dst_port: u16,
    pub first: u64,
    pub last: u64,
    pub packets: u64,
    pub bytes: u64,
    /// With both ends.
    pub path: Vec<String>,
    /// The sites on it that read the flow and ran their functions.
    pub inspectors: Vec<String>,
    /// Those of them whose own records have it.
    pub confirmed_by: Vec<String>,
    /// The site whose record this is.
    pub site: String,
    pub verdict: String,
    pub rule: Option<String>,
    /// That of the description in force at its end.
    pub serial: u64,
    pub problem: Option<String>,
}

#[derive(Serialize)]
pub struct Gap {
    pub site: String,
    pub from: u64,
    pub until: u64,
    pub cause: String,
    /// Whether records were made, and are not here.
    pub missing: bool,
}

/// With a comma between thousands.
pub fn counted(count: u64, noun: &str) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{} {noun}{}", groups.join(","), if count == 1 { "" } else { "s" })
}

impl Report {
    pub(super) fn conclude(mut self) -> Self {
        let (faulty, total) = (self.flows.iter().filter(|it| it.problem.is_some()).count(), self.flows.len() as u64);
        let is_short = self.gaps.iter().any(|gap| gap.missing);
        let to = self.to.as_ref().map_or_else(|| format!("at {}", self.site), |to| format!("to {to}"));
        let all =
            counted(total, if self.gaps.iter().any(|gap| gap.site == self.site) { "recorded flow" } else { "flow" });
        let mut ways = BTreeMap::<_, u64>::new();
        self.flows.iter().for_each(|flow| *ways.entry(flow.inspectors.join(" then ")).or_default() += 1);
        let direct = ways.remove("").unwrap_or(0);
        let or = if self.flows.iter().any(|flow| flow.inspectors.len() > 1) { "; or " } else { " or " };
        let through = ways.into_keys().collect::<Vec<_>>().join(or);
        self.ok = faulty == 0 && !is_short;
        self.conclusion = match direct {
            _ if faulty > 0 => format!("Of the {all} {to}, {faulty} did not come as the policy requires"),
            _ if is_short => format!("Records are missing, so this is not evidence of all the flows {to}"),
            _ if total == 0 => format!("No flow {to} is recorded"),
            _ if self.network.is_none() => {
                format!("The {all} {to} came by the paths listed; there is no policy to check")
            }
            0 => format!("{} {all} {to} came through {through}", if total == 1 { "The" } else { "All" }),
            _ if direct == total => format!("No inspection was required of the {all} {to}, and they had none"),
            _ => format!(
                "Of the {all} {to}, {} came through {through}, and the rest needed no inspection",
                total - direct
            ),
        };
        self
    }
}
