//! Distributes a route's traffic over its paths, by flow or by packet, in proportion to their shares.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use waybill_wire::spray::Tag;

const SLOTS: usize = 1024;
/// Near the golden ratio of the slots, and odd. Steps of it visit every slot, and any few are spread evenly.
const STRIDE: usize = 633;
/// The slots to try. If all their paths are dead, the caller takes any path that works.
const TRIES: usize = 16;

/// Numbers a route's sprayed packets. The numbering continues when the route's split is replaced.
pub struct Sequencer {
    id: u32,
    next: AtomicU32,
}

impl Sequencer {
    pub const fn new(id: u32) -> Self {
        Self { id, next: AtomicU32::new(0) }
    }

    #[inline]
    pub fn peek(&self) -> u32 {
        self.next.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn take(&self) -> Tag {
        Tag { stream: self.id, number: self.next.fetch_add(1, Ordering::Relaxed) }
    }
}

pub struct WeightedChoice {
    pub shares: Vec<f64>,
    /// For each slot, the index of one of the route's paths.
    slots: Vec<u8>,
    /// `Some` if packets are sprayed. Otherwise each flow keeps to one path.
    pub stream: Option<Arc<Sequencer>>,
}

impl WeightedChoice {
    /// Takes up to 256 shares, which add up to 1. `former` is the previous split, with the new index of each of its
    /// paths that stays. As few flows move as the shares allow.
    pub fn new(shares: Vec<f64>, former: Option<(&Self, &[Option<usize>])>, stream: Option<Arc<Sequencer>>) -> Self {
        let (mut sum, mut given) = (0.0, 0);
        let mut quota = |share: &f64| {
            sum += share;
            let end = (sum * SLOTS as f64).round() as usize;
            end - std::mem::replace(&mut given, end)
        };
        let mut slots_needed: Vec<_> = shares.iter().map(&mut quota).collect();
        let mut keep = |slot: usize| {
            let index = former.and_then(|(old, new_indices)| new_indices[usize::from(old.slots[slot])])?;
            slots_needed[index] = slots_needed[index].checked_sub(1)?;
            Some(index)
        };
        let kept: Vec<_> = (0..SLOTS).map(&mut keep).collect();
        let mut rest = slots_needed.iter().enumerate().flat_map(|(index, count)| std::iter::repeat_n(index, *count));
        let slots = kept.into_iter().map(|index| index.or_else(|| rest.next()).unwrap_or(0) as u8).collect();
        Self { shares, slots, stream }
    }

    /// The indices of the paths to try, for a flow's hash or a sprayed packet's number.
    #[inline]
    pub fn choices(&self, key: usize) -> impl Iterator<Item = usize> {
        (0..TRIES).map(move |step| self.slots[key.wrapping_add(step).wrapping_mul(STRIDE) % SLOTS].into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn firsts(split: &WeightedChoice) -> Vec<usize> {
        (0..SLOTS).flat_map(|key| split.choices(key).next()).collect()
    }

    #[test]
    fn any_short_run_of_packets_is_near_the_shares() {
        let split = WeightedChoice::new(vec![0.6, 0.3, 0.1, 0.0], None, None);
        for run in firsts(&split).windows(100) {
            let count = |index| run.iter().filter(|other| **other == index).count();
            assert!(count(0).abs_diff(60) <= 2 && count(2).abs_diff(10) <= 2 && count(3) == 0);
        }
    }

    #[test]
    fn only_the_flows_of_a_path_that_goes_are_moved() {
        let old = WeightedChoice::new(vec![0.5, 0.25, 0.25], None, None);
        let new_indices = [Some(1), None, Some(0)];
        let new = WeightedChoice::new(vec![0.4, 0.6], Some((&old, &new_indices)), None);
        assert!(
            firsts(&old).iter().zip(firsts(&new)).all(|(was, is)| new_indices[*was].is_none_or(|index| index == is))
        );
        assert_eq!(firsts(&new).iter().filter(|index| **index == 0).count(), 410);
    }
}
