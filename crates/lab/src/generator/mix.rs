//! The proportions of the kinds of packet, kept by smooth weighted round robin.

use waybill_wire::drop::DropReason;
use waybill_wire::suggest::suggest;

const VALID: &str = "valid";
const MAX_WEIGHT: i64 = 1_000_000;

/// A packet that fails for this reason, or a valid one.
pub type Kind = Option<DropReason>;

pub fn name(kind: Kind) -> &'static str {
    kind.map_or(VALID, DropReason::name)
}

#[derive(Clone, Debug)]
struct MixPart {
    kind: Kind,
    weight: i64,
    credit: i64,
}

#[derive(Clone, Debug)]
pub struct Mix(Vec<MixPart>);

impl Mix {
    /// Takes `KIND=WEIGHT,…`. A weight is 1 unless it is given, and `all` stands for every kind.
    pub fn parse(text: &str, faults: &[DropReason]) -> Result<Self, String> {
        let (kinds, mut shares) = ([None].into_iter().chain(faults.iter().copied().map(Some)), Vec::<MixPart>::new());
        for part in text.split(',') {
            let (word, weight) = part.split_once('=').map_or((part.trim(), "1"), |(word, it)| (word.trim(), it.trim()));
            let weight = weight.parse().ok().filter(|weight| (0..=MAX_WEIGHT).contains(weight));
            let weight =
                weight.ok_or_else(|| format!("give {word:?} a whole number up to {MAX_WEIGHT}, as in valid=9"))?;
            let named: Vec<_> = kinds.clone().filter(|kind| word == "all" || name(*kind) == word).collect();
            if named.is_empty() {
                return Err(format!("{word:?} is not a kind of packet; {}", suggest(word, kinds.map(name))));
            }
            shares.retain(|share| !named.contains(&share.kind));
            shares.extend(named.into_iter().filter(|_| weight > 0).map(|kind| MixPart { kind, weight, credit: 0 }));
        }
        shares.sort_by_key(|share| share.kind);
        if shares.is_empty() { Err("give some kind a weight above 0".into()) } else { Ok(Self(shares)) }
    }

    pub fn next_kind(&mut self) -> Kind {
        let total: i64 = self.0.iter().map(|share| share.weight).sum();
        self.0.iter_mut().for_each(|share| share.credit += share.weight);
        let next = self.0.iter_mut().min_by_key(|share| -share.credit)?;
        next.credit -= total;
        next.kind
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FAULTS: &[DropReason] = &[DropReason::Replay, DropReason::Expired];

    proptest! {
        #![proptest_config(waybill_testing::seeded(64))]

        #[test]
        fn each_round_has_exactly_the_weights(valid in 0..40usize, replay in 0..40usize, noise in ".{0,12}") {
            let mut mix = Mix::parse(&format!("all=3, valid={valid},replay = {replay}"), FAULTS).unwrap();
            let kinds: Vec<_> = (0..2 * (valid + replay + 3)).map(|_| name(mix.next_kind())).collect();
            let count = |word| kinds.iter().filter(|it| **it == word).count() / 2;
            prop_assert_eq!(["valid", "replay", "expired"].map(count), [valid, replay, 3]);
            let is_refused = Mix::parse(&format!("x{noise}"), FAULTS).is_err();
            prop_assert!(is_refused);
        }
    }
}
