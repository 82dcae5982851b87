//! Turns two samples of a daemon's counters into rows of rates.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use waybill_admin::groups::GuestStatus;
use waybill_admin::paths::{PathReport, Paths};
use waybill_admin::status::{FunctionStatus, PortStatus, RuleDrops, Status, VnodeStatus};
use waybill_wire::drop::DropReason;
use waybill_wire::text::printable;

use crate::cli::output::percent;

const TREND_LEN: usize = 10;

pub struct Sample {
    pub time: Instant,
    pub status: Status,
    pub paths: Paths,
}

#[derive(Clone, Copy)]
pub enum Column {
    /// As wide as its longest cell, up to this.
    Word(u16),
    Number,
    /// It takes the room that is left.
    Rest,
}

pub struct Row {
    pub cells: Vec<String>,
    pub is_alert: bool,
    /// The sort key. Rows with the greatest weight come first.
    weight: f64,
}

pub struct Panel {
    pub columns: &'static [(&'static str, Column)],
    pub rows: Vec<Row>,
}

/// Identifies a counter: the kind of object, the object's name, and the counter's name.
type CounterKey = (&'static str, String, &'static str);

pub struct History {
    pub latest: Sample,
    /// Each counter's rate per second, between the last two samples.
    rates: HashMap<CounterKey, f64>,
    /// Packets a second through each port, the oldest first.
    trends: HashMap<String, VecDeque<f64>>,
}

fn rule_key(function: &FunctionStatus, drops: &RuleDrops) -> String {
    format!("{:?}", (&function.name, &drops.rule, &drops.from))
}

fn counters(Sample { status, paths, .. }: &Sample) -> HashMap<CounterKey, u64> {
    let mut all = HashMap::new();
    let mut add = |kind, name: &str, counts: &[(&'static str, u64)]| {
        all.extend(counts.iter().map(|(which, count)| ((kind, name.to_owned(), *which), *count)));
    };
    let Status { received, forwarded, delivered, .. } = *status;
    add("all", "", &[("in", received), ("on", forwarded), ("here", delivered), ("drop", status.total_dropped())]);
    for port @ &PortStatus { received, received_bytes, sent, sent_bytes, .. } in &status.ports {
        add(
            "port",
            &port.name,
            &[("in", received), ("in bytes", received_bytes), ("out", sent), ("out bytes", sent_bytes)],
        );
        add("port", &port.name, &[("drop", port.dropped.values().sum()), ("missed", port.missed)]);
        for reason in DropReason::ALL.iter().map(|reason| reason.name()) {
            port.dropped.get(reason).into_iter().for_each(|count| add("drop", &port.name, &[(reason, *count)]));
        }
    }
    for it in &status.vnodes {
        add("vnode", &it.label(), &[("out", it.packets), ("bytes", it.bytes), ("drop", it.dropped.values().sum())]);
    }
    paths.paths.iter().for_each(|it| add("path", &it.label(), &[("out", it.packets), ("bytes", it.bytes)]));
    for it in status.groups.iter().flat_map(|groups| &groups.guests) {
        let (counts, messages) =
            (it.summary.counts, it.messages_sent.values().chain(it.messages_received.values()).sum());
        add(
            "guest",
            &it.name,
            &[("in bytes", counts.received_bytes), ("out bytes", counts.sent_bytes), ("block", it.blocked())],
        );
        add("guest", &it.name, &[("new", counts.allowed_flows + counts.limited_flows), ("messages", messages)]);
    }
    for it in &status.functions {
        add("function", &it.name, &[("in", it.packets), ("drop", it.dropped)]);
        it.drops.iter().for_each(|drops| add("rule", &rule_key(it, drops), &[("drop", drops.packets)]));
    }
    all
}

impl History {
    pub fn new(latest: Sample) -> Self {
        Self { latest, rates: HashMap::new(), trends: HashMap::new() }
    }

    pub fn add(&mut self, sample: Sample) {
        let (before, seconds) = (counters(&self.latest), (sample.time - self.latest.time).as_secs_f64());
        // A daemon that has restarted counts from zero again.
        let rate = |key: &CounterKey, count: u64| count.saturating_sub(*before.get(key).unwrap_or(&0)) as f64 / seconds;
        self.rates = counters(&sample).into_iter().map(|(key, count)| (key.clone(), rate(&key, count))).collect();
        let mut old = std::mem::take(&mut self.trends);
        for PortStatus { name, .. } in &sample.status.ports {
            let mut trend = old.remove(name).unwrap_or_default();
            trend.push_back(self.rate("port", name, "in") + self.rate("port", name, "out"));
            trend.drain(..trend.len().saturating_sub(TREND_LEN));
            self.trends.insert(name.clone(), trend);
        }
        self.latest = sample;
    }

    pub fn rate(&self, kind: &'static str, name: &str, which: &'static str) -> f64 {
        self.rates.get(&(kind, name.into(), which)).copied().unwrap_or_default()
    }

    /// The panels that have rows.
    pub fn panels(&self) -> Vec<Panel> {
        let mut panels = vec![
            self.ports(),
            self.drops(),
            self.rule_drops(),
            self.guests(),
            self.paths(),
            self.functions(),
            self.vnodes(),
        ];
        panels.retain(|panel| !panel.rows.is_empty());
        panels.iter_mut().for_each(|panel| panel.rows.sort_by(|one, other| other.weight.total_cmp(&one.weight)));
        panels
    }

    fn ports(&self) -> Panel {
        use Column::*;
        let row = |port: &PortStatus| {
            let rate = |which| self.rate("port", &port.name, which);
            let lost = rate("drop") + rate("missed");
            let numbers =
                [rate("in"), 8.0 * rate("in bytes"), rate("out"), 8.0 * rate("out bytes"), lost, port.queued as f64];
            let words = [port.name.clone(), port.link().into()];
            let trend = self.trends.get(&port.name).map(bars).unwrap_or_default();
            let cells = words.into_iter().chain(numbers.map(scaled)).chain([trend]).collect();
            Row {
                cells,
                is_alert: port.link() != "up",
                weight: f64::from(port.link() != "up" || port.received + port.sent > 0),
            }
        };
        let columns = &[
            ("PORT", Word(16)),
            ("LINK", Word(7)),
            ("IN/s", Number),
            ("bit/s", Number),
            ("OUT/s", Number),
            ("bit/s", Number),
            ("LOST/s", Number),
            ("QUEUE", Number),
            ("TREND", Rest),
        ];
        Panel { columns, rows: self.latest.status.real_ports().map(row).collect() }
    }

    fn drops(&self) -> Panel {
        use Column::*;
        let row = |port: &PortStatus, reason: &'static str| {
            let (total, rate) = (*port.dropped.get(reason)? as f64, self.rate("drop", &port.name, reason));
            let cells =
                [reason.into(), port.name.clone(), scaled(rate), scaled(total), DropReason::explain(reason).into()];
            Some(Row {
                cells: cells.into(),
                is_alert: rate > 0.0,
                weight: if rate > 0.0 { rate } else { -1.0 / total },
            })
        };
        let ports = self.latest.status.ports.iter();
        Panel {
            columns: &[("DROP", Word(17)), ("ON", Word(12)), ("NOW/s", Number), ("TOTAL", Number), ("WHY", Rest)],
            rows: ports.flat_map(|port| DropReason::ALL.iter().filter_map(|reason| row(port, reason.name()))).collect(),
        }
    }

    fn rule_drops(&self) -> Panel {
        use Column::*;
        let row = |function: &FunctionStatus, drops: &RuleDrops| {
            let (total, rate) = (drops.packets as f64, self.rate("rule", &rule_key(function, drops), "drop"));
            let from = drops.from.clone().unwrap_or_else(|| "-".into());
            let cells = [function.name.clone(), from, scaled(rate), scaled(total), printable(&drops.rule)];
            Row { cells: cells.into(), is_alert: rate > 0.0, weight: if rate > 0.0 { rate } else { -1.0 / total } }
        };
        let functions = self.latest.status.functions.iter();
        Panel {
            columns: &[
                ("DROPPED BY", Word(17)),
                ("FROM", Word(12)),
                ("NOW/s", Number),
                ("TOTAL", Number),
                ("RULE", Rest),
            ],
            rows: functions.flat_map(|function| function.drops.iter().map(move |drops| row(function, drops))).collect(),
        }
    }

    fn paths(&self) -> Panel {
        use Column::*;
        let row = |path: &PathReport| {
            let rate = |which| self.rate("path", &path.label(), which);
            let state = if path.works() {
                if path.avoided { "avoided" } else { "up" }
            } else if path.dead {
                "dead"
            } else {
                "link down"
            };
            let numbers = [rate("out"), 8.0 * rate("bytes"), path.packets as f64].map(scaled);
            let quality = [path.delay_ms.map_or_else(|| "-".into(), |ms| format!("{ms:.1}")), percent(path.loss)];
            let cells = [path.label(), state.into()].into_iter().chain(numbers).chain(quality).collect();
            Row { cells, is_alert: !path.works(), weight: if path.works() { rate("out") } else { f64::MAX } }
        };
        Panel {
            columns: &[
                ("PATH", Word(44)),
                ("STATE", Word(9)),
                ("OUT/s", Number),
                ("bit/s", Number),
                ("TOTAL", Number),
                ("RTT ms", Number),
                ("LOSS", Number),
            ],
            rows: self.latest.paths.paths.iter().map(row).collect(),
        }
    }

    fn guests(&self) -> Panel {
        use Column::*;
        let row = |guest: &GuestStatus| {
            let (rate, flows) = (|which| self.rate("guest", &guest.name, which), guest.summary.flows as f64);
            let numbers =
                [8.0 * rate("in bytes"), 8.0 * rate("out bytes"), flows, rate("new"), rate("block"), rate("messages")];
            let cells = [guest.name.clone(), guest.group.clone()].into_iter().chain(numbers.map(scaled)).collect();
            Row { cells, is_alert: !guest.up || !guest.has_policy, weight: numbers[0] + numbers[1] + numbers[4] }
        };
        let columns = &[
            ("GUEST", Word(13)),
            ("GROUP", Word(11)),
            ("IN bit/s", Number),
            ("OUT bit/s", Number),
            ("FLOWS", Number),
            ("NEW/s", Number),
            ("BLOCK/s", Number),
            ("MSG/s", Number),
        ];
        Panel { columns, rows: self.latest.status.groups.iter().flat_map(|groups| &groups.guests).map(row).collect() }
    }

    fn functions(&self) -> Panel {
        use Column::*;
        let row = |FunctionStatus { name, kind, running, queued, restarts, .. }: &FunctionStatus| {
            let rate = |which| self.rate("function", name, which);
            let words = [name.clone(), kind.clone(), if *running { "running" } else { "down" }.into()];
            let numbers = [rate("in"), rate("drop"), *queued as f64, *restarts as f64].map(scaled);
            Row { cells: words.into_iter().chain(numbers).collect(), is_alert: !running, weight: rate("in") }
        };
        let columns = &[
            ("FUNCTION", Word(20)),
            ("KIND", Word(9)),
            ("STATE", Word(7)),
            ("IN/s", Number),
            ("DROP/s", Number),
            ("QUEUE", Number),
            ("RESTARTS", Number),
        ];
        Panel { columns, rows: self.latest.status.functions.iter().map(row).collect() }
    }

    fn vnodes(&self) -> Panel {
        use Column::*;
        let row = |vnode: &VnodeStatus| {
            let rate = |which| self.rate("vnode", &vnode.label(), which);
            let numbers = [rate("out"), 8.0 * rate("bytes"), rate("drop"), vnode.packets as f64].map(scaled);
            Row { cells: [vnode.label()].into_iter().chain(numbers).collect(), is_alert: false, weight: rate("out") }
        };
        Panel {
            columns: &[
                ("VNODE", Word(24)),
                ("OUT/s", Number),
                ("bit/s", Number),
                ("DROP/s", Number),
                ("TOTAL", Number),
            ],
            rows: self.latest.status.vnodes.iter().map(row).collect(),
        }
    }
}

/// Formats a number in at most five characters, with an SI prefix.
pub fn scaled(number: f64) -> String {
    let power = (0..6).find(|power| number < 999.5 * 1000f64.powi(*power)).unwrap_or(6);
    let (number, prefix) = (number / 1000f64.powi(power), ["", "k", "M", "G", "T", "P", "E"][power as usize]);
    let decimals = usize::from(power > 0 && number < 99.95 || number > 0.0 && number < 0.95);
    format!("{number:.decimals$}{prefix}")
}

fn bars(trend: &VecDeque<f64>) -> String {
    let highest = trend.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    trend.iter().map(|rate| [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇'][(rate / highest * 7.0).ceil() as usize]).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_fit_five_characters() {
        let shown = [0.0, 0.2, 999.4, 999.6, 99_960.0, 1.25e9, u64::MAX as f64].map(super::scaled);
        assert_eq!(shown, ["0", "0.2", "999", "1.0k", "100k", "1.2G", "18.4E"]);
    }
}
