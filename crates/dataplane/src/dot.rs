//! The part of the graph that a configuration uses, in Graphviz's DOT.

use waybill_config::router::RouterConfig;

use crate::graph::NODES;
use crate::graph_macro::ElementInfo;

pub fn render(config: &RouterConfig) -> String {
    let title = format!("realm {:.16}, workers: {}", config.realm.id(), config.pipeline.workers);
    let mut lines = vec![format!("label={}", quote(&title)), "node [shape=box]".into()];
    for ElementInfo { name, job, edges, threads, .. } in NODES.iter().filter(|node| (node.is_used)(config)) {
        lines.push(format!("{name} [label=\"{name}\\n{job}\"]"));
        let targets = edges.iter().filter_map(|(_, target)| first_in_use(target, config));
        lines.extend(targets.map(|target| format!("{name} -> {target}")));
        for (number, thread) in threads(config).iter().enumerate() {
            lines.push(format!("{name}_thread{number} [label={}, style=dashed]", quote(thread)));
            lines.push(format!("{name} -> {name}_thread{number} [dir=both, style=dashed]"));
        }
    }
    let gateway = config.gateway.iter().map(|gateway| format!("local ({})", gateway.interface));
    let links = config.ports.iter().map(|port| format!("{} ({})", port.name, port.medium));
    for (number, label) in gateway.chain(links).chain(config.groups.iter().map(|_| "guests".into())).enumerate() {
        lines.extend(["in", "out"].map(|side| format!("{side}{number} [label={}, shape=ellipse]", quote(&label))));
        lines.push(format!("in{number} -> {}", NODES[0].name));
        lines.push(format!("{} -> out{number}", NODES[NODES.len() - 1].name));
    }
    format!("digraph waybill {{\n{}}}", lines.iter().map(|line| format!("  {line};\n")).collect::<String>())
}

/// An element that is not used passes its packets to its `next`.
fn first_in_use(name: &str, config: &RouterConfig) -> Option<&'static str> {
    let node = NODES.iter().find(|node| node.name == name)?;
    if (node.is_used)(config) {
        return Some(node.name);
    }
    first_in_use(node.edges.iter().find(|(output, _)| *output == "next")?.1, config)
}

/// Graphviz reads both backslash escapes and HTML entities inside quotes.
fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_docs_show_this_graph() {
        let line = |node: &ElementInfo| {
            let targets: Vec<_> = node.edges.iter().map(|(_, target)| *target).collect();
            (!targets.is_empty()).then(|| format!("  {} --> {}\n", node.name, targets.join(" & ")))
        };
        let picture = format!("```mermaid\nflowchart TB\n{}```\n", NODES.iter().filter_map(line).collect::<String>());
        let table: String = NODES.iter().map(|node| format!("| `{}` | {} |\n", node.name, node.job)).collect();
        let page = std::fs::read_to_string(waybill_testing::in_project("docs/internals/pipeline.md")).unwrap();
        assert!(page.contains(&picture) && page.contains(&table), "put these in pipeline.md:\n\n{picture}\n{table}");
    }
}
