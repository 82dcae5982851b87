//! Lays out a network so that the distance between two nodes follows their hop count.

use std::collections::VecDeque;

use super::svg::Point;

const MAX_ROUNDS: usize = 300;
/// Each move looks at every other node. A large network gets fewer rounds, so that time grows only with its size.
const MAX_MOVES: usize = 100_000;

/// Maps a layout onto a page, on which a link is `scale` long. Returns the points and the page's size.
pub fn fit(positions: &[Point], scale: f64, border: Point) -> (Vec<Point>, Point) {
    let least = [0, 1].map(|axis| positions.iter().map(|position| position[axis]).fold(f64::MAX, f64::min));
    let place = |position: &Point| [0, 1].map(|axis| (position[axis] - least[axis]) * scale + border[axis]);
    let centres: Vec<_> = positions.iter().map(place).collect();
    let size = [0, 1].map(|axis| centres.iter().map(|it| it[axis]).fold(0.0, f64::max) + border[axis]);
    (centres, size)
}

/// A vector of length `len`, perpendicular to the line from `from` to `to` and on its left.
pub fn normal(from: Point, to: Point, len: f64) -> Point {
    let [x, y] = [to[0] - from[0], to[1] - from[1]];
    [y, -x].map(|part| part * len / x.hypot(y).max(1e-9))
}

fn hops_from(neighbors: &[Vec<usize>], start: usize) -> Vec<f64> {
    let (mut hops, mut frontier) = (vec![f64::MAX; neighbors.len()], VecDeque::from([start]));
    hops[start] = 0.0;
    while let Some(node) = frontier.pop_front() {
        for &next in &neighbors[node] {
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

/// Stress majorisation, in units of one link. It starts with the network's longest path horizontal.
pub fn lay_out(neighbors: &[Vec<usize>]) -> Vec<Point> {
    let nodes = 0..neighbors.len();
    let hops: Vec<_> = nodes.clone().map(|node| hops_from(neighbors, node)).collect();
    let best =
        |score: &dyn Fn(usize) -> f64| nodes.clone().rev().max_by(|a, b| score(*a).total_cmp(&score(*b))).unwrap_or(0);
    let east = best(&|node| hops[0][node]);
    let west = best(&|node| hops[east][node]);
    let is_line = nodes.clone().all(|step| hops[west].contains(&(step as f64)));
    if is_line {
        return nodes.map(|node| [hops[west][node], 0.0]).collect();
    }
    let south = best(&|node| hops[west][node].min(hops[east][node]) + (hops[west][node] + hops[east][node]) / 1e3);
    let (north, mut random) =
        (best(&|node| hops[south][node] - (hops[west][node] - hops[east][node]).abs()), fastrand::Rng::with_seed(1));
    let between = |node: usize, [one, other]: [usize; 2]| (hops[one][node] - hops[other][node]) / 2.0;
    let start = |node| [[west, east], [north, south]].map(|ends| between(node, ends) + random.f64() / 100.0);
    let mut positions: Vec<Point> = nodes.clone().map(start).collect();
    for node in std::iter::repeat_n(nodes.clone(), MAX_ROUNDS).flatten().take(MAX_MOVES) {
        let (mut sum, mut weights) = ([0.0; 2], 0.0);
        for other in nodes.clone().filter(|other| *other != node) {
            let (away, ideal) = ([0, 1].map(|axis| positions[node][axis] - positions[other][axis]), hops[node][other]);
            let (weight, stretch) = (ideal.powi(-2), ideal / (away[0].powi(2) + away[1].powi(2)).sqrt().max(1e-9));
            sum = [0, 1].map(|axis| sum[axis] + weight * (positions[other][axis] + away[axis] * stretch));
            weights += weight;
        }
        positions[node] = sum.map(|part| part / weights);
    }
    // Many nodes round one hub come closer than a link is long, and the drawing must then grow.
    let gap = |one: usize, other: usize| {
        (positions[one][0] - positions[other][0]).hypot(positions[one][1] - positions[other][1])
    };
    let closest =
        nodes.flat_map(|one| (0..one).map(move |other| (one, other))).map(|(a, b)| gap(a, b)).fold(1.0, f64::min);
    positions.iter().map(|position| position.map(|part| part / closest.max(0.1))).collect()
}
