//! The graph of ports and elements that a configuration makes, in Graphviz's DOT.

use crate::config::router::RouterConfig;
use crate::telemetry::element::Element::{self, *};

/// As `Worker::process` and `Worker::forward` run them.
const EDGES: [(Element, Element); 12] = [
    (Steer, Classify),
    (Classify, Hello),
    (Classify, Wrap),
    (Classify, Lookup),
    (Lookup, Hash),
    (Hash, Verify),
    (Verify, Route),
    (Route, Stamp),
    (Route, Deliver),
    (Stamp, Output),
    (Deliver, Output),
    (Wrap, Output),
];

pub fn dot(config: &RouterConfig) -> String {
    let (workers, gateway) = (config.pipeline.workers, config.gateway.as_ref());
    let is_used = |element: Element| (element != Steer || workers > 1) && (element != Wrap || gateway.is_some());
    let mut lines = vec![
        format!("label={}", quote(&format!("realm {:.16}, workers: {workers}", config.realm.id))),
        "node [shape=box]".into(),
    ];
    for element in Element::ALL.iter().filter(|element| is_used(**element)) {
        lines.push(format!("{} [label=\"{0}\\n{}\"]", element.name(), element.job()));
    }
    let edges =
        EDGES.iter().filter(|(from, to)| is_used(*from) && is_used(*to) && (*from != Deliver || gateway.is_some()));
    lines.extend(edges.map(|(from, to)| format!("{} -> {}", from.name(), to.name())));
    lines.push("slow_path [label=\"slow path\\nECDH, on its own thread\", style=dashed]".into());
    lines.push(format!("{} -> slow_path [dir=both, style=dashed]", Lookup.name()));

    let first = if is_used(Steer) { Steer } else { Classify };
    let links = config.ports.iter().map(|port| format!("{} ({})", port.name, port.interface));
    for (number, label) in
        gateway.map(|gateway| format!("local ({})", gateway.interface)).into_iter().chain(links).enumerate()
    {
        lines.extend(["in", "out"].map(|side| format!("{side}{number} [label={}, shape=ellipse]", quote(&label))));
        lines.push(format!("in{number} -> {}", first.name()));
        lines.push(format!("{} -> out{number}", Output.name()));
    }
    format!("digraph waybill {{\n{}}}", lines.iter().map(|line| format!("  {line};\n")).collect::<String>())
}

/// Graphviz reads both backslash escapes and HTML entities inside quotes.
fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
}
