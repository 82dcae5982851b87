//! The paper's own Bound-Control and Lex-Control (Algorithms 1 and 2, with §III-C's bisection), as a baseline for the
//! product's solver. Every maximum flow is a fresh run of preflow-push.

use std::collections::VecDeque;

use waybill_multipath::Link;

/// The paper's U, which stands for an unlimited flow.
const UNLIMITED: f64 = 1e7;
/// Each is a fraction of the flow: what may be missing of one that fits, where bisection stops, and the residual
/// capacity of a link that counts as full.
const SHORTFALL: f64 = 1e-8;
const PRECISION: f64 = 1e-6;
const SLACK: f64 = 1e-5;
/// An excess under this fraction of the largest capacity is a rounding error.
const NEGLIGIBLE: f64 = 1e-13;

/// A directed network whose source is its first node, and whose sink is its last.
struct Graph<'a> {
    links: &'a [Link],
    /// For each node: a link, whether it leaves the node, and its other end.
    arcs: Vec<Vec<(usize, bool, usize)>>,
}

struct Flow {
    value: f64,
    amounts: Vec<f64>,
    capacities: Vec<f64>,
}

impl Flow {
    fn residual(&self, link: usize, is_forward: bool) -> f64 {
        if is_forward { self.capacities[link] - self.amounts[link] } else { self.amounts[link] }
    }
}

impl<'a> Graph<'a> {
    fn new(links: &'a [Link], nodes: usize) -> Self {
        let mut arcs = vec![Vec::new(); nodes];
        for (link, &Link { ends: [tail, head], .. }) in links.iter().enumerate() {
            arcs[tail].push((link, true, head));
            arcs[head].push((link, false, tail));
        }
        Self { links, arcs }
    }

    /// Preflow-push, with the active nodes taken in turn. As between routers, no node knows its distance at the start.
    fn max_flow(&self, capacities: Vec<f64>) -> Flow {
        let nodes = self.arcs.len();
        let least = NEGLIGIBLE * capacities.iter().copied().fold(0.0, f64::max);
        let mut flow = Flow { value: 0.0, amounts: vec![0.0; capacities.len()], capacities };
        let (mut labels, mut excess, mut active) = (vec![0; nodes], vec![0.0; nodes], VecDeque::from([0]));
        (labels[0], excess[0]) = (nodes, f64::INFINITY);
        while let Some(node) = active.pop_front() {
            let mut lowest = None;
            for &(link, is_forward, next) in &self.arcs[node] {
                let amount = flow.residual(link, is_forward).min(excess[node]);
                if amount > least && labels[next] < labels[node] {
                    flow.amounts[link] += if is_forward { amount } else { -amount };
                    active.extend((excess[next] <= least && next + 1 < nodes).then_some(next));
                    (excess[node], excess[next]) = (excess[node] - amount, excess[next] + amount);
                } else if amount > least {
                    lowest = lowest.into_iter().chain([labels[next]]).min();
                }
            }
            if let Some(lowest) = lowest.filter(|_| node > 0 && excess[node] > least) {
                let old = std::mem::replace(&mut labels[node], lowest + 1);
                // No node above a label that none has can reach the sink. Lifting them at once only saves time.
                if old < nodes && !labels.contains(&old) {
                    labels.iter_mut().filter(|label| (old..nodes).contains(label)).for_each(|label| *label = nodes + 1);
                }
                active.push_back(node);
            }
        }
        Flow { value: excess[nodes - 1], ..flow }
    }

    /// The paper's Property 2: the link's head cannot be reached from its tail in the residual network.
    fn is_critical(&self, link: usize, flow: &Flow) -> bool {
        let ([tail, head], mut seen) = (self.links[link].ends, vec![false; self.arcs.len()]);
        let is_open = |&&(link, is_forward, _): &&(_, _, _)| flow.residual(link, is_forward) > SLACK * flow.value;
        let mut stack = vec![tail];
        while let Some(node) = stack.pop().filter(|_| !seen[head]) {
            let onward = self.arcs[node].iter().filter(is_open).map(|(.., next)| *next);
            stack.extend(onward.filter(|next| !std::mem::replace(&mut seen[*next], true)));
        }
        !seen[head]
    }
}

/// Gives each link's share after Bound-Control, and then after each lexicographic iteration, with the executions of
/// preflow-push so far.
pub struct LexControl<'a> {
    graph: Graph<'a>,
    /// For each link, the inverse of its security constant, and its fraction bound.
    limits: Vec<(f64, f64)>,
    executions: usize,
}

impl<'a> LexControl<'a> {
    /// The session has this fraction of the highest rate that the bandwidths allow.
    pub fn new(links: &'a [Link], nodes: usize, throughput: f64) -> Self {
        let (graph, bandwidth) = (Graph::new(links, nodes), |link: &Link| link.bandwidth.unwrap_or(UNLIMITED));
        let rate = throughput * graph.max_flow(links.iter().map(bandwidth).collect()).value;
        let limits = |link: &Link| (link.risk.recip().min(UNLIMITED), (bandwidth(link) / rate).min(1.0));
        Self { graph, limits: links.iter().map(limits).collect(), executions: 0 }
    }

    fn max_flow(&mut self, broadcast: f64) -> Flow {
        self.executions += 1;
        self.graph.max_flow(self.limits.iter().map(|(most, bound)| most.min(bound * broadcast)).collect())
    }

    /// `None` if the flow is unlimited, so that every link in use is critical already.
    fn bound_control(&mut self) -> Option<Flow> {
        let first = Some(self.max_flow(UNLIMITED).value).filter(|value| *value < (1.0 - SLACK) * UNLIMITED)?;
        let (mut low, mut high, mut best) = (0.0, 2.0 * first, None);
        while high - low > PRECISION * high && high > PRECISION {
            let broadcast = f64::midpoint(low, high);
            match self.max_flow(broadcast) {
                flow if flow.value < (1.0 - SHORTFALL) * broadcast => high = flow.value,
                flow => (low, best) = (broadcast, Some(flow)),
            }
        }
        best
    }
}

impl Iterator for LexControl<'_> {
    type Item = (Vec<f64>, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let flow = self.bound_control()?;
        let shares: Vec<_> = flow.amounts.iter().map(|amount| amount / flow.value).collect();
        let open = |limits: &[(f64, f64)]| limits.iter().filter(|(most, _)| *most < UNLIMITED).count();
        let was_open = open(&self.limits);
        for (link, (limits, share)) in self.limits.iter_mut().zip(&shares).enumerate() {
            // Rounding must not leave the bounds of a cut short of the whole session.
            *limits = if self.graph.is_critical(link, &flow) {
                (UNLIMITED, *share)
            } else {
                (limits.0, limits.1.max(*share))
            };
        }
        // What is left is too small for these tolerances to tell apart.
        (open(&self.limits) < was_open).then_some((shares, self.executions))
    }
}

#[cfg(test)]
mod tests {
    use waybill_multipath::{MAX_LINKS, Session, Throughput};

    use super::*;
    use crate::bench::multipath::networks::{NODES, connected};

    #[test]
    fn it_ends_with_the_same_loads_as_the_products_solver() {
        for network in connected(600, 1).take(2) {
            let ours = Session { links: &network.links, from: 0, to: NODES - 1 }.split(Throughput::Maximal, MAX_LINKS);
            let (shares, _) = LexControl::new(&network.links, NODES, 1.0).take(600).last().unwrap();
            let worst =
                shares.iter().zip(ours.unwrap().loads).map(|(one, other)| (one - other).abs()).fold(0.0, f64::max);
            assert!(worst < 1e-3, "{worst}");
        }
    }
}
