//! Draws a lab, with its nodes as far apart as the hops between them.

use std::collections::VecDeque;

use super::svg::{COLOURS, Canvas, Font, INK, MUTED, Point};
use crate::config::lab::{LinkSpec, NodeId, Topology, addresses};
use crate::config::router::DEFAULT_MTU;

const ROUNDS: usize = 300;
const MARGIN: f64 = 20.0;
const LINE_HEIGHT: f64 = 17.0;
const NAME: Font = Font::new(14.0, INK, "middle").bold();
const DETAIL: Font = Font::new(11.0, MUTED, "middle");

pub fn draw(topology: &Topology) -> String {
    let labels: Vec<_> = (0..topology.nodes.len()).map(|node| label(topology, node)).collect();
    let width =
        |lines: &Vec<String>| lines[1..].iter().map(|it| DETAIL.width_of(it)).fold(NAME.width_of(&lines[0]), f64::max);
    let sizes: Vec<Point> = labels.iter().map(|it| [width(it) + 20.0, LINE_HEIGHT * it.len() as f64 + 12.0]).collect();
    let largest = [0, 1].map(|axis| sizes.iter().map(|size| size[axis]).fold(0.0, f64::max));
    let has_mtus = topology.links.iter().any(|link| link.mtu != DEFAULT_MTU);
    let scale = largest[0].max(largest[1]) + if has_mtus { 90.0 } else { 44.0 };

    let spots = lay_out(topology);
    let least = [0, 1].map(|axis| spots.iter().map(|spot| spot[axis]).fold(f64::MAX, f64::min));
    let place = |spot: &Point| [0, 1].map(|axis| (spot[axis] - least[axis]) * scale + largest[axis] / 2.0 + MARGIN);
    let centres: Vec<_> = spots.iter().map(place).collect();
    let [right, bottom] =
        [0, 1].map(|axis| centres.iter().map(|it| it[axis]).fold(0.0, f64::max) + largest[axis] / 2.0 + MARGIN);
    let names = |path: &Vec<NodeId>| path.iter().map(|node| &*topology.nodes[*node]).collect::<Vec<_>>().join(" – ");
    let legends: Vec<_> = topology.pinned.iter().map(|path| format!("path: {}", names(path))).collect();
    let right = legends.iter().map(|it| DETAIL.bold().width_of(it) + 2.0 * MARGIN).fold(right, f64::max);
    let title = format!("A lab of {} nodes", topology.nodes.len());
    let mut canvas = Canvas::new([right, bottom + LINE_HEIGHT * legends.len() as f64], &title);

    for &LinkSpec { ends, mtu } in &topology.links {
        let [one, other] = ends.map(|node| centres[node]);
        canvas.line(&[one, other], "#9aa5b1", 2.0);
        if mtu != DEFAULT_MTU {
            let (middle, text) = ([0, 1].map(|axis| (one[axis] + other[axis]) / 2.0), format!("MTU {mtu}"));
            let aside = normal(one, other, 22.0 + DETAIL.width_of(&text) / 2.0 * normal(one, other, 1.0)[0].abs());
            canvas.text([middle[0] + aside[0], middle[1] + aside[1]], DETAIL, &text);
        }
    }
    for (number, (path, legend)) in topology.pinned.iter().zip(&legends).enumerate() {
        let colour = COLOURS[(number + 1) % COLOURS.len()];
        for [one, other] in path.windows(2).map(|pair| [centres[pair[0]], centres[pair[1]]]) {
            let aside = normal(one, other, 6.0 + 4.0 * (number % 3) as f64);
            canvas.line(&[one, other].map(|[x, y]| [x + aside[0], y + aside[1]]), colour, 2.5);
        }
        canvas.text([MARGIN, bottom + LINE_HEIGHT * number as f64], Font::new(11.0, colour, "start").bold(), legend);
    }
    for ((lines, size), [x, y]) in labels.iter().zip(sizes).zip(centres) {
        let top = y - size[1] / 2.0;
        canvas.rectangle([x - size[0] / 2.0, top], size, 8.0, ["#eaf4fb", COLOURS[0]]);
        for (row, line) in lines.iter().enumerate() {
            canvas.text([x, top + 6.0 + LINE_HEIGHT * (row as f64 + 0.5)], if row == 0 { NAME } else { DETAIL }, line);
        }
    }
    canvas.finish()
}

fn label(topology: &Topology, node: NodeId) -> Vec<String> {
    let functions = topology.routers.get(&node).into_iter().flat_map(|router| &router.functions);
    let functions = functions.map(|function| format!("runs {}", function.name.get_ref()));
    [topology.nodes[node].clone(), addresses(node)[0].to_string()].into_iter().chain(functions).collect()
}

/// A step of this length to the left of the way from one point to another.
fn normal(from: Point, to: Point, len: f64) -> Point {
    let [x, y] = [to[0] - from[0], to[1] - from[1]];
    [y, -x].map(|part| part * len / x.hypot(y).max(1e-9))
}

fn hops_from(topology: &Topology, start: NodeId) -> Vec<f64> {
    let (mut hops, mut frontier) = (vec![f64::MAX; topology.nodes.len()], VecDeque::from([start]));
    hops[start] = 0.0;
    while let Some(node) = frontier.pop_front() {
        for next in topology.neighbors(node) {
            if hops[next] == f64::MAX {
                hops[next] = hops[node] + 1.0;
                frontier.push_back(next);
            }
        }
    }
    // Other islands are drawn a little beyond the far end of this one.
    let beyond = hops.iter().copied().filter(|hops| *hops < f64::MAX).fold(0.0, f64::max) + 2.0;
    hops.into_iter().map(|hops| hops.min(beyond)).collect()
}

/// Stress majorisation, in units of one link, from a start that has the longest way lying across.
fn lay_out(topology: &Topology) -> Vec<Point> {
    let nodes = 0..topology.nodes.len();
    let hops: Vec<_> = nodes.clone().map(|node| hops_from(topology, node)).collect();
    let best =
        |score: &dyn Fn(NodeId) -> f64| nodes.clone().rev().max_by(|a, b| score(*a).total_cmp(&score(*b))).unwrap_or(0);
    let east = best(&|node| hops[0][node]);
    let west = best(&|node| hops[east][node]);
    if hops[west][east] as usize + 1 == nodes.len() && topology.paths_from(west).len() + 1 == nodes.len() {
        return nodes.map(|node| [hops[west][node], 0.0]).collect();
    }
    let south = best(&|node| hops[west][node].min(hops[east][node]) + (hops[west][node] + hops[east][node]) / 1e3);
    let (north, mut random) =
        (best(&|node| hops[south][node] - (hops[west][node] - hops[east][node]).abs()), fastrand::Rng::with_seed(1));
    let between = |node: NodeId, [one, other]: [NodeId; 2]| (hops[one][node] - hops[other][node]) / 2.0;
    let start = |node| [[west, east], [north, south]].map(|ends| between(node, ends) + random.f64() / 100.0);
    let mut spots: Vec<Point> = nodes.clone().map(start).collect();
    for node in std::iter::repeat_n(nodes.clone(), ROUNDS).flatten() {
        let (mut sum, mut weights) = ([0.0; 2], 0.0);
        for other in nodes.clone().filter(|other| *other != node) {
            let (away, ideal) = ([0, 1].map(|axis| spots[node][axis] - spots[other][axis]), hops[node][other]);
            let (weight, stretch) = (ideal.powi(-2), ideal / away[0].hypot(away[1]).max(1e-9));
            sum = [0, 1].map(|axis| sum[axis] + weight * (spots[other][axis] + away[axis] * stretch));
            weights += weight;
        }
        spots[node] = sum.map(|part| part / weights);
    }
    // Many nodes round one hub come closer than a link is long, and the drawing must then grow.
    let gap = |one: NodeId, other: NodeId| (spots[one][0] - spots[other][0]).hypot(spots[one][1] - spots[other][1]);
    let closest =
        nodes.flat_map(|one| (0..one).map(move |other| (one, other))).map(|(a, b)| gap(a, b)).fold(1.0, f64::min);
    spots.iter().map(|spot| spot.map(|part| part / closest.max(0.1))).collect()
}
