//! Finds the longest datagram that a UDP link carries, without ICMP (RFC 8899).
//!
//! A round sends a padded hello, the *probe*, and then a short one. If only the short one is answered, the probe counts
//! as lost. So a search takes round trips in place of the RFC's timers, and an outage is not taken for a narrow link.

use std::time::Duration;

use waybill_wire::link::Nonce;
use waybill_wire::time::UnixTime;

/// Every link is taken to carry this much.
pub const MIN_MTU: usize = 512;
/// A size is too big once this many of its probes are lost (RFC 8899 §5.1.2).
const MAX_PROBES: u8 = 3;
/// The least time between rounds, so that one burst of loss does not take all of a size's probes.
const ROUND_INTERVAL: Duration = Duration::from_millis(20);
/// A round with no answer at all is repeated after this.
const RETRY: Duration = Duration::from_secs(1);

/// The hellos to send, in this order.
pub struct Round {
    pub probe_len: usize,
    pub probe: Nonce,
    pub short: Nonce,
}

pub struct MtuDiscovery {
    max: usize,
    mtu: usize,
    /// The time between two searches. One that finds no change takes a round, or two below the maximum.
    interval: Duration,
    /// The largest size that this search has got through, and the smallest that it has not.
    fits: usize,
    too_big: usize,
    probe_len: usize,
    losses: u8,
    /// Whether the size that would lower the MTU has had its second set of probes.
    has_rechecked: bool,
    /// The challenges of the probe and of the short hello. Each changes once it has given its result.
    challenges: [u128; 2],
    last_round: UnixTime,
    wait: Duration,
}

impl MtuDiscovery {
    /// It assumes `max` until it knows better, so a neighbour that answers no hello keeps that.
    pub fn new(max: usize, interval: Duration, seed: u128) -> Self {
        let mut discovery = Self {
            max,
            mtu: max,
            interval,
            fits: 0,
            too_big: 0,
            probe_len: 0,
            losses: 0,
            has_rechecked: false,
            challenges: [seed | 1, seed & !1],
            last_round: UnixTime::default(),
            wait: Duration::ZERO,
        };
        discovery.restart();
        discovery
    }

    /// The MTU, if it is less than the maximum.
    pub fn limit(&self) -> Option<usize> {
        (self.mtu < self.max).then_some(self.mtu)
    }

    /// Searches at once, as when the neighbour has moved.
    pub fn restart(&mut self) {
        (self.fits, self.too_big, self.has_rechecked) = (MIN_MTU.min(self.max), self.max + 1, false);
        self.try_size(self.mtu);
        self.wait = Duration::ZERO;
    }

    pub fn due_in(&self, now: UnixTime) -> Duration {
        self.wait.saturating_sub(now.distance(self.last_round))
    }

    pub fn poll(&mut self, now: UnixTime) -> Option<Round> {
        self.due_in(now).is_zero().then(|| {
            (self.last_round, self.wait) = (now, RETRY);
            let [probe, short] = self.challenges.map(|number| Nonce(number.to_be_bytes()));
            Round { probe_len: self.probe_len, probe, short }
        })
    }

    pub fn handle_echo(&mut self, echo: Nonce) {
        let (echo, [probe, short]) = (u128::from_be_bytes(echo.0), self.challenges);
        if echo == probe {
            self.fits = self.probe_len;
            if self.fits >= self.too_big {
                (self.too_big, self.has_rechecked) = (self.max + 1, false);
            }
            self.advance();
        } else if echo == short {
            (self.losses, self.challenges[1], self.wait) = (self.losses + 1, short.wrapping_add(2), ROUND_INTERVAL);
            // A failure to raise the MTU costs nothing, so one loss settles it.
            if self.losses == MAX_PROBES || self.fits == self.mtu && self.probe_len > self.mtu {
                self.too_big = self.probe_len;
                self.advance();
            }
        }
    }

    fn advance(&mut self) {
        self.wait = ROUND_INTERVAL;
        if self.fits + 1 < self.too_big {
            self.try_size(if self.fits == self.mtu { self.fits + 1 } else { self.fits.midpoint(self.too_big) });
        } else if self.fits < self.mtu && !std::mem::replace(&mut self.has_rechecked, true) {
            self.try_size(self.too_big);
        } else {
            self.mtu = self.fits;
            self.restart();
            self.wait = self.interval;
        }
    }

    fn try_size(&mut self, len: usize) {
        (self.probe_len, self.losses, self.challenges) = (len, 0, self.challenges.map(|it| it.wrapping_add(2)));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const MAX: usize = 1452;
    const INTERVAL: Duration = Duration::from_secs(5);

    /// Runs until a search has ended. `arrives` says whether a hello of that length gets its answer.
    fn search(discovery: &mut MtuDiscovery, mut arrives: impl FnMut(usize) -> bool) -> usize {
        for rounds in 1..1000 {
            let Round { probe_len, probe, short } = discovery.poll(discovery.last_round + discovery.wait).unwrap();
            let echoes = [arrives(probe_len).then_some(probe), arrives(0).then_some(short)];
            echoes.into_iter().flatten().for_each(|echo| discovery.handle_echo(echo));
            if discovery.wait == INTERVAL {
                return rounds;
            }
        }
        panic!("it never ends");
    }

    #[test]
    fn an_outage_or_a_burst_of_loss_lowers_nothing() {
        for (is_outage, lost) in [(true, 200), (false, 5)] {
            let (mut discovery, mut count) = (MtuDiscovery::new(MAX, INTERVAL, 7), 0);
            search(&mut discovery, |len| {
                count += 1;
                count > 2 * lost || len == 0 && !is_outage
            });
            assert!(is_outage || count > 2 * lost);
            assert_eq!(discovery.limit(), None);
        }
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(128))]

        #[test]
        fn it_follows_every_change_to_the_byte(links in prop::collection::vec(400..1600_usize, 1..6), seed: u128) {
            let mut discovery = MtuDiscovery::new(MAX, INTERVAL, seed);
            for link in links {
                prop_assert!(search(&mut discovery, |len| len <= link) <= 40);
                prop_assert_eq!(discovery.limit().unwrap_or(MAX), link.clamp(MIN_MTU, MAX));
                prop_assert!(link < MIN_MTU || search(&mut discovery, |len| len <= link) <= 2);
            }
        }
    }
}
