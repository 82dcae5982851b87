//! A maximum flow between several sources and sinks, by Dinic's algorithm, under capacities that may be raised.

use std::collections::VecDeque;

/// A fraction of a session, in units of 1/[`WHOLE`]. Integers keep "is this link saturated?" exact.
pub type Amount = i64;

/// The whole session. An `f64` holds every amount up to this exactly.
pub const WHOLE: Amount = 1 << 50;
/// What rounding may leave behind, at most one unit for each link.
pub const ROUNDING_ERROR: Amount = 1 << 13;

const UNREACHED: usize = usize::MAX;

/// A link, and the end at which it is entered.
#[derive(Clone, Copy)]
struct Arc {
    link: usize,
    side: usize,
}

pub struct MaxFlow<'a> {
    ends: &'a [[usize; 2]],
    arcs: Vec<Vec<Arc>>,
    /// Each link's capacity out of each of its ends.
    pub capacities: Vec<[Amount; 2]>,
    /// Each link's flow from its first end to its second.
    pub amounts: Vec<Amount>,
    /// What each node has still to send or, if negative, to get.
    excess: Vec<Amount>,
    depths: Vec<usize>,
}

impl<'a> MaxFlow<'a> {
    pub fn new(ends: &'a [[usize; 2]], supplies: &[Amount]) -> Self {
        let mut arcs = vec![Vec::new(); supplies.len()];
        for (link, pair) in ends.iter().enumerate() {
            pair.iter().enumerate().for_each(|(side, node)| arcs[*node].push(Arc { link, side }));
        }
        let (capacities, amounts) = (vec![[0; 2]; ends.len()], vec![0; ends.len()]);
        Self { ends, arcs, capacities, amounts, excess: supplies.to_vec(), depths: vec![UNREACHED; supplies.len()] }
    }

    /// Sends all that fits. If excess is left, returns which nodes are on the source side of the saturated cut.
    pub fn fill(&mut self) -> Option<Vec<bool>> {
        while self.find_depths() {
            let mut next_arcs = vec![0; self.excess.len()];
            for node in 0..self.excess.len() {
                if self.excess[node] > 0 {
                    self.excess[node] -= self.push(node, self.excess[node], &mut next_arcs);
                }
            }
        }
        self.depths.contains(&0).then(|| self.depths.iter().map(|depth| *depth != UNREACHED).collect())
    }

    fn residual(&self, Arc { link, side }: Arc) -> Amount {
        self.capacities[link][side] - [1, -1][side] * self.amounts[link]
    }

    /// Searches breadth-first from the nodes with an excess. Returns whether it reached a node that lacks flow.
    fn find_depths(&mut self) -> bool {
        let mut queue: VecDeque<_> = (0..self.excess.len()).filter(|node| self.excess[*node] > 0).collect();
        self.depths.fill(UNREACHED);
        queue.iter().for_each(|node| self.depths[*node] = 0);
        let mut has_sink = false;
        while let Some(node) = queue.pop_front() {
            has_sink |= self.excess[node] < 0;
            for &arc in &self.arcs[node] {
                let next = self.ends[arc.link][1 - arc.side];
                if self.depths[next] == UNREACHED && self.residual(arc) > 0 {
                    self.depths[next] = self.depths[node] + 1;
                    queue.push_back(next);
                }
            }
        }
        has_sink
    }

    /// Gives how much of the offer was taken, here and further on.
    fn push(&mut self, node: usize, offer: Amount, next_arcs: &mut [usize]) -> Amount {
        let mut taken = offer.min(-self.excess[node]).max(0);
        self.excess[node] += taken;
        while let Some(&arc) = self.arcs[node].get(next_arcs[node]).filter(|_| taken < offer) {
            let (next, wanted) = (self.ends[arc.link][1 - arc.side], self.residual(arc).min(offer - taken));
            if wanted > 0 && self.depths[next] == self.depths[node] + 1 {
                let sent = self.push(next, wanted, next_arcs);
                self.amounts[arc.link] += [1, -1][arc.side] * sent;
                taken += sent;
            }
            next_arcs[node] += usize::from(taken < offer);
        }
        taken
    }
}
