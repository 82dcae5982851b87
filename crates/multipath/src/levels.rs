//! The central solver. It finds the least cost at which a session fits, fixes the flows of the cut that is then
//! saturated, and repeats on each side of that cut.
//!
//! The paper finds each cost by binary search over maximum flows (§III-A). Here each saturated cut gives the next cost
//! to try.

use std::collections::{BinaryHeap, HashMap};

use super::flow::{Amount, MaxFlow, ROUNDING_ERROR, WHOLE};
use super::{Link, MultipathError, Session, TOLERANCE, capacity};

/// Links whose flow is not yet fixed, with the nodes numbered afresh.
#[derive(Default)]
struct Part {
    links: Vec<usize>,
    ends: Vec<[usize; 2]>,
    /// What each node must send into these links. They add up to zero.
    supplies: Vec<Amount>,
}

struct Solved {
    part: Part,
    /// The least possible worst cost of this part's links.
    level: f64,
    amounts: Vec<Amount>,
    /// Which nodes are on the source side of a cut that is saturated at that cost. `None` if the cost is zero.
    cut: Option<Vec<bool>>,
}

struct Limits<'a> {
    links: &'a [Link],
    bounds: &'a [Amount],
}

/// Returns each link's flow from its first end, and the cost that each round fixed, the worst first.
pub fn solve(
    session: Session,
    bounds: &[Amount],
    max_rounds: usize,
) -> Result<(Vec<Amount>, Vec<f64>), MultipathError> {
    let (limits, mut flows, mut levels) =
        (Limits { links: session.links, bounds }, vec![0; bounds.len()], Vec::<f64>::new());
    let (mut parts, mut solved, mut worst_first) = (vec![Part::whole(session)], Vec::new(), BinaryHeap::new());
    loop {
        for part in parts {
            let outcome = limits.solve(part)?;
            // Costs are not negative, so their bits are in their order.
            worst_first.push((outcome.level.to_bits(), solved.len()));
            solved.push(Some(outcome));
        }
        let Some(next) = worst_first.pop().and_then(|(_, index)| solved[index].take()) else { break };
        let is_lower = levels.last().is_none_or(|last| next.level < last * (1.0 - TOLERANCE));
        if is_lower && levels.len() == max_rounds {
            break;
        } else if is_lower && limits.has_cost(&next) {
            levels.push(next.level);
        }
        next.part.links.iter().zip(&next.amounts).for_each(|(link, amount)| flows[*link] = *amount);
        parts = next.sides();
    }
    Ok((flows, levels))
}

impl Limits<'_> {
    fn capacities(&self, link: usize, level: f64) -> [Amount; 2] {
        let (Link { risk, is_one_way, .. }, bound) = (self.links[link], self.bounds[link]);
        let capacity = capacity(risk, bound, level);
        [capacity, if is_one_way { 0 } else { capacity }]
    }

    fn solve(&self, part: Part) -> Result<Solved, MultipathError> {
        let (mut flow, mut level, mut cut) = (MaxFlow::new(&part.ends, &part.supplies), 0.0, None);
        loop {
            flow.capacities = part.links.iter().map(|link| self.capacities(*link, level)).collect();
            let Some(before) = flow.fill() else { break };
            level = self.level_for(&part, &before).ok_or(MultipathError::Unreachable)?;
            cut = Some(before);
        }
        Ok(Solved { amounts: flow.amounts, part, level, cut })
    }

    /// The least cost at which all that is supplied before a cut can cross it.
    fn level_for(&self, part: &Part, before: &[bool]) -> Option<f64> {
        let demand: Amount = part.supplies.iter().zip(before).filter(|(_, is)| **is).map(|(supply, _)| supply).sum();
        let crossing = part.links.iter().zip(&part.ends).filter(|(_, [one, other])| before[*one] != before[*other]);
        let exits: Vec<_> = crossing.map(|(link, [_, second])| (*link, usize::from(before[*second]))).collect();
        let fits = |bits: u64| {
            let capacity = |(link, side): &(usize, usize)| self.capacities(*link, f64::from_bits(bits))[*side];
            exits.iter().map(capacity).sum::<Amount>() >= demand
        };
        let (mut low, mut high) = (0, Some(f64::MAX.to_bits()).filter(|most| fits(*most))?);
        while low + 1 < high {
            let middle = u64::midpoint(low, high);
            if fits(middle) { high = middle } else { low = middle }
        }
        Some(f64::from_bits(high))
    }

    /// Whether any link with a risk carries more than a rounding error.
    fn has_cost(&self, Solved { part, amounts, .. }: &Solved) -> bool {
        let mut flows = part.links.iter().zip(amounts);
        flows.any(|(link, amount)| self.links[*link].risk > 0.0 && amount.abs() > ROUNDING_ERROR)
    }
}

impl Part {
    fn whole(Session { links, from, to }: Session) -> Self {
        let (mut part, mut indices) = (Self::default(), HashMap::new());
        for (node, supply) in [(from, WHOLE), (to, -WHOLE)] {
            part.add_node(&mut indices, node, supply);
        }
        for (link, Link { ends, .. }) in links.iter().enumerate().filter(|(_, it)| it.ends[0] != it.ends[1]) {
            let ends = ends.map(|node| part.add_node(&mut indices, node, 0));
            part.add_link(link, ends);
        }
        part
    }

    fn add_node(&mut self, indices: &mut HashMap<usize, usize>, node: usize, supply: Amount) -> usize {
        *indices.entry(node).or_insert_with(|| {
            self.supplies.push(supply);
            self.supplies.len() - 1
        })
    }

    fn add_link(&mut self, link: usize, ends: [usize; 2]) {
        self.links.push(link);
        self.ends.push(ends);
    }
}

impl Solved {
    /// What is left on each side of the cut. The flow that was found fits them, so they can always be solved.
    fn sides(self) -> Vec<Part> {
        let Some(before) = self.cut else { return Vec::new() };
        let (mut sides, mut indices) = ([Part::default(), Part::default()], Vec::new());
        for (supply, is_before) in self.part.supplies.iter().zip(&before) {
            let supplies = &mut sides[usize::from(*is_before)].supplies;
            indices.push(supplies.len());
            supplies.push(*supply);
        }
        for ((link, ends), amount) in self.part.links.into_iter().zip(self.part.ends).zip(self.amounts) {
            let ([one, other], ends) = (ends.map(|node| usize::from(before[node])), ends.map(|node| indices[node]));
            if one == other {
                sides[one].add_link(link, ends);
            } else {
                sides[one].supplies[ends[0]] -= amount;
                sides[other].supplies[ends[1]] += amount;
            }
        }
        sides.into_iter().filter(|side| !side.links.is_empty()).collect()
    }
}
