//! Chooses what a full table keeps, so that a realm which makes up others can crowd out only its own.
//!
//! Entries form a tree, each under the realm through which it is known. Every node shares its room among its children
//! by max-min fairness. All that one realm makes up hangs under that realm, and so gets one share.

pub type Node = usize;
pub const ROOT: Node = 0;

/// A table that is over its limit is cut to this much of it, so that the work is shared by many entries.
pub const fn room_after_eviction(limit: usize) -> usize {
    limit - limit / 8
}

pub struct FairTree {
    /// Each node's parent, which comes before it, and its own size.
    nodes: Vec<(Node, usize)>,
}

impl FairTree {
    pub fn new() -> Self {
        Self { nodes: vec![(ROOT, 0)] }
    }

    pub fn add(&mut self, parent: Node, size: usize) -> Node {
        self.nodes.push((parent, size));
        self.nodes.len() - 1
    }

    /// For each node, whether it is kept. The sizes of those come to at most `room`.
    pub fn keep(&self, room: usize) -> Vec<bool> {
        let mut totals: Vec<_> = self.nodes.iter().map(|(_, size)| *size).collect();
        let mut children = vec![Vec::new(); self.nodes.len()];
        for (node, (parent, _)) in self.nodes.iter().enumerate().skip(1).rev() {
            totals[*parent] += totals[node];
            children[*parent].push(node);
        }
        let mut shares = vec![0; self.nodes.len()];
        shares[ROOT] = room;
        for (node, children) in children.iter_mut().enumerate() {
            let mut left = shares[node].saturating_sub(self.nodes[node].1);
            children.sort_by_key(|child| totals[*child]);
            for (child, unserved) in children.iter().zip((1..=children.len()).rev()) {
                shares[*child] = totals[*child].min(left.div_ceil(unserved));
                left -= shares[*child];
            }
        }
        self.nodes.iter().zip(shares).map(|((_, size), share)| share >= *size).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(waybill_testing::seeded(200))]

        #[test]
        fn a_crowd_under_one_node_stays_within_the_room_and_costs_no_other_its_place(
            honest in prop::collection::vec(any::<prop::sample::Index>(), 0..12),
            crowd in prop::collection::vec((any::<prop::sample::Index>(), 1..4_usize), 200..400),
            sponsor: prop::sample::Index,
        ) {
            let mut tree = FairTree::new();
            honest.iter().for_each(|parent| _ = tree.add(parent.index(tree.nodes.len()), 1));
            let liar = tree.add(sponsor.index(tree.nodes.len()), 1);
            crowd.iter().for_each(|(parent, size)| _ = tree.add(liar + parent.index(tree.nodes.len() - liar), *size));
            let kept = tree.keep(150);
            prop_assert!(kept[..=liar].iter().all(|is_kept| *is_kept));
            let size: usize = tree.nodes.iter().zip(kept).filter(|(_, is_kept)| *is_kept).map(|((_, size), _)| size).sum();
            prop_assert!(size <= 150);
        }
    }
}
