//! Draws how a session is split: each link is as wide as its load, and the worst stand out.

use std::collections::BTreeMap;

use waybill_multipath::{Session, Split};

use super::layout::{self, normal};
use super::svg::{COLOURS, Canvas, FAINT, Font, INK, MUTED, Point};

/// A larger network is drawn without the nodes that carry nothing.
const MAX_WHOLE_NETWORK: usize = 60;
/// The most nodes drawn, since layout keeps the distance of each pair. Beyond it, the paths with the least load are left out.
const MAX_NODES: usize = 1000;
const MARGIN: f64 = 20.0;
const NODE_HEIGHT: f64 = 24.0;
const NAME: Font = Font::new(12.0, INK, "middle");
const LOAD: Font = Font::new(11.0, INK, "middle").bold();
const CAPTION: Font = Font::new(12.0, MUTED, "start");

pub fn draw(session: Session, split: &Split, names: &[String]) -> String {
    let nodes = shown(session, split, names.len());
    let indices: BTreeMap<_, _> = nodes.iter().enumerate().map(|(index, node)| (*node, index)).collect();
    let (mut bundles, mut neighbors) = (BTreeMap::<_, Vec<usize>>::new(), vec![Vec::new(); nodes.len()]);
    for (number, link) in session.links.iter().enumerate().filter(|(_, link)| link.ends[0] != link.ends[1]) {
        if let [Some(&one), Some(&other)] = link.ends.map(|node| indices.get(&node)) {
            bundles.entry([one.min(other), one.max(other)]).or_default().push(number);
            neighbors[one].push(other);
            neighbors[other].push(one);
        }
    }
    let widths: Vec<_> = nodes.iter().map(|node| NAME.bold().width_of(&names[*node]) + 16.0).collect();
    let largest = [widths.iter().copied().fold(0.0, f64::max), NODE_HEIGHT];
    let positions = layout::lay_out(&neighbors);
    let (centres, [right, bottom]) = layout::fit(&positions, largest[0] + 70.0, largest.map(|it| it / 2.0 + MARGIN));

    let (worst, costs) = (split.worst_cost(session.links), Vec::from_iter(split.costs(session.links)));
    let title = format!("From {} to {}", names[session.from], names[session.to]);
    let caption = format!("{title}: each link's share. The worst cost is {worst:.3}, on the orange links");
    let mut canvas = Canvas::new([right.max(CAPTION.width_of(&caption) + 2.0 * MARGIN), bottom + MARGIN], &title);
    let mut labels: Vec<(Point, String)> = Vec::new();
    for (ends, links) in &bundles {
        let [one, other] = ends.map(|index| centres[index]);
        for (index, &link) in links.iter().enumerate() {
            let aside = normal(one, other, 34.0 * (index as f64 - (links.len() - 1) as f64 / 2.0));
            let (middle, load) = ([0, 1].map(|axis| (one[axis] + other[axis]) / 2.0 + aside[axis]), split.loads[link]);
            let is_worst = worst > 0.0 && costs[link] > worst * (1.0 - 1e-6);
            let colour = if load == 0.0 { FAINT } else { COLOURS[usize::from(is_worst)] };
            canvas.line(&[one, middle, other], colour, (10.0 + 110.0 * load).round() / 10.0);
            labels.extend((load >= 0.005).then(|| (middle, format!("{:.0}%", 100.0 * load))));
        }
    }
    for ([x, y], text) in labels {
        let width = LOAD.width_of(&text);
        canvas.rectangle([x - width / 2.0, y - 7.0], [width, 14.0], 4.0, ["white", "none"]);
        canvas.text([x, y], LOAD, &text);
    }
    for ((node, width), [x, y]) in nodes.iter().zip(widths).zip(centres) {
        let (font, fill) =
            if [session.from, session.to].contains(node) { (NAME.bold(), "#cfe6f5") } else { (NAME, "white") };
        canvas.rectangle([x - width / 2.0, y - NODE_HEIGHT / 2.0], [width, NODE_HEIGHT], 8.0, [fill, MUTED]);
        canvas.text([x, y], font, &names[*node]);
    }
    canvas.text([MARGIN, bottom], CAPTION, &caption);
    canvas.finish()
}

fn shown(session: Session, split: &Split, count: usize) -> Vec<usize> {
    let rest = 0..if count <= MAX_WHOLE_NETWORK { count } else { 0 };
    let used = split.paths.iter().flat_map(|path| path.nodes.iter().copied());
    let mut is_seen = vec![false; count];
    let all = [session.from, session.to].into_iter().chain(used).chain(rest);
    all.filter(|node| !std::mem::replace(&mut is_seen[*node], true)).take(MAX_NODES).collect()
}
