//! A report as one page of HTML, which loads nothing else.

use std::collections::BTreeMap;

use waybill_audit::verify::report::{FlowReport, Report, counted};
use waybill_lab::picture::escaped;
use waybill_lab::picture::paths::{self, Row};

use super::words::{date, ends, gap, protocol};

/// In each table. The CSV has all.
const MAX_ROWS: usize = 500;
const MAX_PATHS: usize = 24;
const MEANING: &str = "These are signed statements by the sites named. Each site's router verified the path of every packet that \
    it recorded. The check covers the signatures, whether any record was changed or left out, and each flow's path against the \
    policy of its time. It does not show that a site, or whoever has its key, told the truth.";

fn list(title: &str, items: impl Iterator<Item = String>) -> String {
    let items: String = items.take(MAX_ROWS).map(|item| format!("<li>{}</li>\n", escaped(&item))).collect();
    if items.is_empty() { items } else { format!("<h2>{title}</h2>\n<ul>\n{items}</ul>\n") }
}

fn table<'a>(
    [title, last]: [&str; 2],
    flows: impl Iterator<Item = &'a FlowReport>,
    remark: fn(&FlowReport) -> String,
) -> String {
    let flows: Vec<_> = flows.collect();
    let row = |flow: &&FlowReport| {
        let ([source, destination], [packets, bytes]) =
            (ends(flow), [flow.packets, flow.bytes].map(|it| it.to_string()));
        let cells = [
            date(flow.first),
            protocol(flow.protocol),
            source,
            destination,
            packets,
            bytes,
            flow.path.join(" > "),
            remark(flow),
        ];
        format!("<tr>{}</tr>\n", cells.map(|cell| format!("<td>{}</td>", escaped(&cell))).concat())
    };
    let heading = ["First seen", "Protocol", "Source", "Destination", "Packets", "Bytes", "Path", last]
        .map(|it| format!("<th>{it}</th>"));
    let rows: String = flows.iter().take(MAX_ROWS).map(row).collect();
    let mut text = format!("<h2>{title}</h2>\n<table>\n<thead><tr>{}</tr></thead>\n{rows}</table>\n", heading.concat());
    let more = flows.len().saturating_sub(MAX_ROWS) as u64;
    text.extend((more > 0).then(|| format!("<p class=\"small\">The CSV has {}.</p>\n", counted(more, "more flow"))));
    if flows.is_empty() { String::new() } else { text }
}

/// The paths with a problem come first, and then the busiest.
fn picture(report: &Report) -> String {
    let mut counts = BTreeMap::<_, u64>::new();
    report
        .flows
        .iter()
        .for_each(|it| *counts.entry((it.problem.is_none(), &it.path, &it.inspectors)).or_default() += 1);
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by_key(|((is_sound, ..), count)| (*is_sound, std::cmp::Reverse(*count)));
    let row = |&((is_sound, sites, inspectors), count): &((bool, &Vec<String>, &Vec<String>), u64)| Row {
        sites: sites.iter().map(|site| (site.clone(), inspectors.contains(site))).collect(),
        label: counted(count, "flow") + if is_sound { "" } else { ", with a problem" },
        is_sound,
    };
    let rows: Vec<_> = counts.iter().take(MAX_PATHS).map(row).collect();
    let more = counts
        .len()
        .checked_sub(MAX_PATHS + 1)
        .map(|more| format!(" Not shown: {}.", counted(more as u64 + 1, "quieter path")));
    let caption = format!(
        "<p class=\"small\">A filled box is a site that inspected the traffic.{}</p>\n",
        more.unwrap_or_default()
    );
    if rows.is_empty() { String::new() } else { format!("<h2>Paths</h2>\n{}{caption}", paths::draw(&rows)) }
}

pub fn render(report: &Report, digest: &str) -> String {
    let span = format!("{} to {}", date(report.since), date(report.until));
    let stopped =
        report.guard_stopped.iter().map(|(reason, count)| format!("{count} {reason}")).collect::<Vec<_>>().join(", ");
    let facts = [
        ("Network", report.network.as_deref()),
        ("Network ID", report.network_id.as_deref()),
        ("Exported by", Some(&report.site[..])),
        ("Destinations", report.to.as_deref()),
        ("Span, in UTC", Some(&span)),
        ("Stopped by the guard", Some(&stopped[..]).filter(|it| !it.is_empty())),
        ("The file's SHA-256", Some(digest)),
    ];
    let facts: String = facts
        .iter()
        .filter_map(|(name, value)| Some(format!("<dt>{name}</dt><dd>{}</dd>\n", escaped((*value)?))))
        .collect();
    let (faulty, sound) =
        (report.flows.iter().filter(|it| it.problem.is_some()), report.flows.iter().filter(|it| it.problem.is_none()));
    let sections = [
        picture(report),
        table(["Flows with a problem", "Problem"], faulty, |flow| flow.problem.clone().unwrap_or_default()),
        list("Gaps in the records", report.gaps.iter().map(gap)),
        list("Notes", report.notes.iter().cloned()),
        format!("<h2>What this shows</h2>\n<p>{MEANING}</p>\n"),
        table(["Flows", "Confirmed by"], sound, |flow| flow.confirmed_by.join(", ")),
        table(["Refused flows", "Refused by"], report.refused.iter(), |flow| {
            format!("{}, {}", flow.site, flow.rule.as_ref().unwrap_or(&flow.verdict))
        }),
    ];
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>Path evidence from {site}</title>\n<style>\n{}</style>\n<h1>Path evidence from {site}</h1>\n\
         <p class=\"conclusion {}\">{}.</p>\n<dl>\n{facts}</dl>\n{}</html>\n",
        include_str!("report.css"),
        if report.ok { "ok" } else { "failed" },
        escaped(&report.conclusion),
        sections.concat(),
        site = escaped(&report.site),
    )
}
