//! Learns a neighbour's MAC address from its answer to a challenge.
//!
//! Only a fresh answer moves the address, so a recorded hello cannot send traffic astray.

use std::time::Duration;

use crate::base::drop::DropReason;
use crate::base::time::UnixTime;
use crate::crypto::realm::LinkKeys;
use crate::wire::ethernet::Mac;
use crate::wire::link::{HELLO_LEN, Hello, Nonce};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(2);
/// A neighbour speaks up when it starts or changes address. Asking again only covers the loss of that.
const RECHECK: Duration = Duration::from_secs(15);

pub type HelloFrame = [u8; HELLO_LEN];

pub struct Discovery {
    keys: LinkKeys,
    own_mac: Mac,
    neighbor_mac: Option<Mac>,
    /// Starts at a random number and counts up.
    last_nonce: u128,
    unanswered: Option<Nonce>,
    asked: UnixTime,
    wait: Duration,
}

impl Discovery {
    pub fn new(keys: LinkKeys, seed: u128) -> Self {
        let (own_mac, asked) = (Mac::default(), UnixTime::default());
        Self { keys, own_mac, neighbor_mac: None, last_nonce: seed, unanswered: None, asked, wait: Duration::ZERO }
    }

    pub const fn neighbor_mac(&self) -> Option<Mac> {
        self.neighbor_mac
    }

    /// Starts again on a link that has come up or has a new address.
    pub fn restart(&mut self, own_mac: Mac) {
        (self.own_mac, self.neighbor_mac, self.unanswered, self.wait) = (own_mac, None, None, Duration::ZERO);
    }

    /// How long until [`Self::poll`] has something to send.
    pub fn due_in(&self, now: UnixTime) -> Duration {
        self.wait.saturating_sub(now.distance(self.asked))
    }

    pub fn poll(&mut self, now: UnixTime) -> Option<HelloFrame> {
        if !self.due_in(now).is_zero() {
            return None;
        }
        // After two seconds of silence the address may be stale, and broadcast is sure to arrive.
        if self.unanswered.is_some() && self.wait >= SLOWEST_RETRY {
            self.neighbor_mac = None;
        }
        let challenge = self.challenge(now);
        (self.asked, self.wait) = (now, (self.wait * 2).clamp(FIRST_RETRY, SLOWEST_RETRY));
        Some(self.write(Some(challenge), None))
    }

    /// Takes a hello, and gives the answer that it asks for.
    pub fn receive(&mut self, packet: &[u8], now: UnixTime) -> Result<Option<HelloFrame>, DropReason> {
        let (hello, tag) = Hello::parse(packet)?;
        if !self.keys.receive.verifies(&hello.body(), tag) {
            return Err(DropReason::BadHello);
        }
        if self.unanswered.take_if(|nonce| hello.echo == Some(*nonce)).is_some() {
            (self.neighbor_mac, self.asked, self.wait) = (Some(hello.mac), now, RECHECK);
        }
        let Some(theirs) = hello.challenge else { return Ok(None) };
        let ours = (self.neighbor_mac != Some(hello.mac)).then(|| self.challenge(now));
        Ok(Some(self.write(ours, Some(theirs))))
    }

    /// A challenge stands until it is answered, so an answer counts however slow the link is.
    fn challenge(&mut self, now: UnixTime) -> Nonce {
        *self.unanswered.get_or_insert_with(|| {
            self.last_nonce = self.last_nonce.wrapping_add(1).max(1);
            (self.asked, self.wait) = (now, FIRST_RETRY);
            Nonce(self.last_nonce.to_be_bytes())
        })
    }

    fn write(&self, challenge: Option<Nonce>, echo: Option<Nonce>) -> HelloFrame {
        let hello = Hello { mac: self.own_mac, challenge, echo };
        hello.emit(&self.keys.send.tag(&hello.body()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::crypto::realm::RealmSecret;

    const NOW: UnixTime = UnixTime::from_seconds(1_800_000_000);

    fn neighbors() -> [Discovery; 2] {
        let secrets = [1, 2].map(|byte| RealmSecret::from_bytes(&[byte; 32]).unwrap());
        [0, 1].map(|side| {
            let mut discovery =
                Discovery::new(secrets[side].link_keys(secrets[1 - side].id()).unwrap(), 7 << (64 * side));
            discovery.restart(Mac([side as u8; 6]));
            discovery
        })
    }

    /// Lets `first` speak and both answer until they fall silent. Gives all that `first` said.
    fn converse(sides: &mut [Discovery; 2], first: usize, now: UnixTime) -> Vec<HelloFrame> {
        let mut said = Vec::from_iter(sides[first].poll(now));
        while let Some(answer) = said.last().and_then(|hello| sides[1 - first].receive(hello, now).unwrap()) {
            let Some(next) = sides[first].receive(&answer, now).unwrap() else { break };
            said.push(next);
            assert!(said.len() < 4, "they never stop");
        }
        said
    }

    #[test]
    fn one_exchange_teaches_both_sides() {
        let mut sides = neighbors();
        converse(&mut sides, 0, NOW);
        assert_eq!(sides.each_ref().map(Discovery::neighbor_mac), [Some(Mac([1; 6])), Some(Mac([0; 6]))]);
        assert_eq!(sides[0].due_in(NOW), RECHECK);
    }

    #[test]
    fn a_recorded_hello_does_not_bring_back_an_old_address() {
        let mut sides = neighbors();
        let recorded = converse(&mut sides, 0, NOW);
        sides[0].restart(Mac([9; 6]));
        converse(&mut sides, 0, NOW);
        for hello in recorded.iter().cycle().take(6) {
            sides[1].receive(hello, NOW).unwrap();
            assert_eq!(sides[1].neighbor_mac(), Some(Mac([9; 6])));
        }
    }

    #[test]
    fn a_reflected_or_altered_hello_is_refused() {
        let [mut near, mut far] = neighbors();
        let hello = near.poll(NOW).unwrap();
        assert_eq!(near.receive(&hello, NOW), Err(DropReason::BadHello));
        for bit in 0..HELLO_LEN * 8 {
            let mut altered = hello;
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(far.receive(&altered, NOW).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn a_silent_neighbour_is_forgotten() {
        let mut sides = neighbors();
        converse(&mut sides, 0, NOW);
        let mut now = NOW;
        while now < NOW + 2 * RECHECK {
            now = now + sides[0].due_in(now);
            assert!(sides[0].poll(now).is_some());
        }
        assert_eq!(sides[0].neighbor_mac(), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn both_sides_settle_after_any_loss_replay_and_restart(events in prop::collection::vec(any::<(u8, bool, u8)>(), 0..40)) {
            let (mut sides, mut now) = (neighbors(), NOW);
            let mut said: [Vec<HelloFrame>; 2] = Default::default();
            for (kind, side, pick) in events {
                let side = usize::from(side);
                let old = said[1 - side].iter().cycle().nth(pick.into()).copied();
                match (kind % 4, old) {
                    (0, _) => sides[side].restart(Mac([pick; 6])),
                    (1, _) | (_, None) => said[side].extend(sides[side].poll(now)),
                    (_, Some(hello)) => said[side].extend(sides[side].receive(&hello, now).unwrap()),
                }
                now = now + Duration::from_millis(pick.into());
            }
            for side in [0, 1, 0, 1] {
                now = now + RECHECK;
                converse(&mut sides, side, now);
            }
            prop_assert_eq!(sides[0].neighbor_mac(), Some(sides[1].own_mac));
            prop_assert_eq!(sides[1].neighbor_mac(), Some(sides[0].own_mac));
        }
    }
}
