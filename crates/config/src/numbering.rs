//! Numbers for ports and functions, which packets in flight carry across a reload.

/// Allocates numbers, reusing the one that has been free longest, so packets in flight do not reach a new owner.
#[derive(Clone, Debug)]
pub struct Numbering {
    /// The next to give out comes first.
    order: Vec<usize>,
}

impl Numbering {
    pub fn new(numbers: std::ops::Range<usize>) -> Self {
        Self { order: numbers.collect() }
    }

    pub fn reserve(&mut self, number: usize) {
        self.order.retain(|other| *other != number);
    }

    /// Numbers each item. `kept` has its old number, if it keeps one, and `old` all the numbers that were in use.
    pub fn assign(&mut self, kept: &[Option<usize>], old: &[usize]) -> Vec<usize> {
        self.order.sort_by_cached_key(|number| (kept.contains(&Some(*number)), old.contains(number)));
        let mut free = self.order.iter().copied();
        kept.iter()
            .map(|number| number.or_else(|| free.next()).expect("limits keep things fewer than numbers"))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_stays_keeps_its_number_and_a_freed_one_is_used_last() {
        let mut numbering = Numbering::new(1..64);
        let mut numbers = numbering.assign(&[None; 2], &[]);
        assert_eq!(numbers, [1, 2]);
        for expected in (3..64).chain([1, 3]) {
            numbers = numbering.assign(&[None, Some(2)], &numbers);
            assert_eq!(numbers, [expected, 2]);
        }
    }
}
