//! Learns a neighbour's address from its answer to a challenge, and notices when it stops answering.
//!
//! Only a fresh answer changes the address or proves liveness, so a replayed hello does neither.

use std::time::Duration;

use waybill_crypto::realm::LinkKeys;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::Mac;
use waybill_wire::link::{HELLO_LEN, Hello, Nonce, SenderHint, UDP_HELLO_LEN};
use waybill_wire::time::UnixTime;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const MAX_RETRY: Duration = Duration::from_secs(2);
/// Silence is counted in unanswered challenges, not in time, so a stalled router does not blame its neighbour. The
/// count is high enough that one challenge gets through a flooded link.
const MAX_UNANSWERED: u32 = 40;

const RETRIES_PER_KEY: u32 = 8;
/// After this many challenges with no answer, other ways to the neighbour are tried.
const FAILING_AFTER: u32 = 8;

/// As it is sent over UDP. On Ethernet it ends after [`HELLO_LEN`] bytes.
pub type HelloFrame = [u8; UDP_HELLO_LEN];

/// Where a hello came from. Only a UDP port has more than one address, and a number stands for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The address that the port sends to.
    Current,
    /// Another of the neighbour's. It takes the current one's place only once that fails, or two would take turns.
    Known(u64),
    New(u64),
}

/// The result of receiving a hello.
#[derive(Debug, PartialEq, Eq)]
pub struct HelloOutcome {
    pub answer: Option<HelloFrame>,
    /// If it answered our challenge: how far the neighbour's clock is ahead, in milliseconds.
    pub fresh_offset: Option<i64>,
    pub echo: Option<Nonce>,
}

pub struct HelloProtocol {
    /// One for each pair of the two realms' identities. Answers use the challenge's pair. Challenges try each in turn.
    keys: Vec<LinkKeys>,
    silence_timeout: Duration,
    own_mac: Mac,
    neighbor_mac: Option<Mac>,
    is_silent: bool,
    /// How long challenges have been sent for, since the link came up.
    challenged_for: Duration,
    /// Starts at a random number and counts up.
    last_nonce: u128,
    unanswered: Option<Nonce>,
    retries: u32,
    /// The pair of identities of the last answer.
    pair: usize,
    /// The latest time on any of the neighbour's hellos.
    newest_millis: u64,
    last_challenge: UnixTime,
    wait: Duration,
}

impl HelloProtocol {
    /// A neighbour that has answered once counts as silent after `silence_timeout` without an answer.
    pub fn new(keys: Vec<LinkKeys>, silence_timeout: Duration, seed: u128) -> Self {
        Self {
            keys,
            silence_timeout,
            own_mac: Mac::default(),
            neighbor_mac: None,
            is_silent: false,
            challenged_for: Duration::ZERO,
            last_nonce: seed,
            unanswered: None,
            retries: 0,
            pair: 0,
            newest_millis: 0,
            last_challenge: UnixTime::default(),
            wait: Duration::ZERO,
        }
    }

    pub fn reconfigure(&mut self, keys: Vec<LinkKeys>, silence_timeout: Duration) {
        (self.keys, self.silence_timeout, self.pair) = (keys, silence_timeout, 0);
        self.challenge_now();
    }

    pub const fn challenge_now(&mut self) {
        self.wait = Duration::ZERO;
    }

    /// The challenges so far had no address to go to, so they do not make the neighbour unheard.
    pub const fn discount_challenges(&mut self) {
        self.challenged_for = Duration::ZERO;
    }

    pub const fn own_mac(&self) -> Mac {
        self.own_mac
    }

    /// Whether the current address has not answered yet, or not lately.
    pub const fn is_failing(&self) -> bool {
        self.neighbor_mac.is_none() || self.unanswered.is_some() && self.retries >= FAILING_AFTER
    }

    pub const fn neighbor_mac(&self) -> Option<Mac> {
        self.neighbor_mac
    }

    pub const fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// Whether the neighbour has not answered since the link came up, at least the silence timeout ago.
    pub fn is_unheard(&self) -> bool {
        self.neighbor_mac.is_none() && !self.is_silent && self.challenged_for >= self.silence_timeout
    }

    /// Starts again on a link that has come up or has a new address.
    pub fn restart(&mut self, own_mac: Mac) {
        (self.own_mac, self.neighbor_mac, self.is_silent) = (own_mac, None, false);
        (self.unanswered, self.wait, self.challenged_for) = (None, Duration::ZERO, Duration::ZERO);
    }

    /// How long until [`Self::poll`] has something to send.
    pub fn due_in(&self, now: UnixTime) -> Duration {
        self.wait.saturating_sub(now.distance(self.last_challenge))
    }

    pub fn poll(&mut self, now: UnixTime) -> Option<HelloFrame> {
        if !self.due_in(now).is_zero() {
            return None;
        }
        self.challenged_for += self.wait;
        let challenge = self.challenge(now);
        self.retries = self.retries.saturating_add(1);
        if self.retries > MAX_UNANSWERED && self.neighbor_mac.take().is_some() {
            self.is_silent = true;
        }
        let backed_off = (self.wait * 2).clamp(FIRST_RETRY, MAX_RETRY);
        (self.last_challenge, self.wait) = (now, if self.neighbor_mac.is_some() { self.retry() } else { backed_off });
        Some(self.write(self.pair_to_try(), Some(challenge), None, now))
    }

    /// The challenge that [`Self::poll`] has just given, for another address than the current one.
    pub fn challenge_for(&self, address: u64, now: UnixTime) -> HelloFrame {
        self.write(self.pair_to_try(), self.unanswered.map(|nonce| bind(nonce, Some(address))), None, now)
    }

    /// A hello with a challenge of the caller's own, which will find it in [`HelloOutcome::echo`].
    pub fn probe(&self, challenge: Nonce, now: UnixTime) -> HelloFrame {
        self.write(self.pair, Some(challenge), None, now)
    }

    /// Each address gets its own challenge, so a copy of the neighbour's answer is not accepted from another.
    pub fn receive(&mut self, packet: &[u8], source: Source, now: UnixTime) -> Result<HelloOutcome, DropReason> {
        let (hello, tag) = Hello::parse(packet)?;
        let pair = self.keys.iter().position(|keys| keys.receive.verifies(&hello.body(), tag));
        let pair = pair.ok_or(DropReason::BadHello)?;
        let other_address = match source {
            Source::Current => None,
            Source::Known(address) | Source::New(address) => Some(address),
        };
        let may_move = matches!(source, Source::New(_)) || source != Source::Current && self.is_failing();
        let is_newer = hello.millis > self.newest_millis;
        self.newest_millis = self.newest_millis.max(hello.millis);
        let fresh_offset = self.unanswered.take_if(|nonce| hello.echo == Some(bind(*nonce, other_address))).map(|_| {
            (self.neighbor_mac, self.is_silent, self.last_challenge, self.wait) =
                (Some(hello.mac), false, now, self.silence_timeout / 4);
            (self.pair, self.newest_millis) = (pair, hello.millis);
            hello.millis as i64 - now.millis() as i64
        });
        let wants_to_move = may_move && fresh_offset.is_none();
        // With a recorded hello, a stranger could get a challenge, relay it to the neighbour, and so draw the link to itself.
        if wants_to_move && !is_newer && self.neighbor_mac.is_some() {
            return Err(DropReason::Replay);
        }
        let is_unproven = self.neighbor_mac != Some(hello.mac) || wants_to_move;
        let answer = hello.challenge.map(|theirs| {
            let ours = is_unproven.then(|| bind(self.challenge(now), other_address));
            self.write(pair, ours, Some(theirs), now)
        });
        Ok(HelloOutcome { answer, fresh_offset, echo: hello.echo })
    }

    fn pair_to_try(&self) -> usize {
        (self.retries / RETRIES_PER_KEY) as usize % self.keys.len()
    }

    fn retry(&self) -> Duration {
        self.silence_timeout * 3 / 4 / MAX_UNANSWERED
    }

    /// The same challenge is repeated until it is answered, so an answer counts however slow the link is.
    fn challenge(&mut self, now: UnixTime) -> Nonce {
        *self.unanswered.get_or_insert_with(|| {
            self.last_nonce = self.last_nonce.wrapping_add(1).max(1);
            (self.last_challenge, self.wait, self.retries) = (now, FIRST_RETRY, 0);
            Nonce(self.last_nonce.to_be_bytes())
        })
    }

    fn write(&self, pair: usize, challenge: Option<Nonce>, echo: Option<Nonce>, now: UnixTime) -> HelloFrame {
        let hello = Hello { millis: now.millis(), mac: self.own_mac, challenge, echo };
        let (keys, mut frame) = (&self.keys[pair], [0; _]);
        frame[..HELLO_LEN].copy_from_slice(&hello.emit(&keys.send.tag(&hello.body())));
        frame[HELLO_LEN..].copy_from_slice(&SenderHint::of(keys.own).0);
        frame
    }
}

/// The form of a challenge that is for this address alone.
fn bind(challenge: Nonce, address: Option<u64>) -> Nonce {
    Nonce((u128::from_be_bytes(challenge.0) ^ u128::from(address.unwrap_or(0)) << 64).to_be_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use waybill_crypto::realm::RealmSecret;

    use super::*;

    const NOW: UnixTime = UnixTime::from_seconds(1_800_000_000);

    const TIMEOUT: Duration = Duration::from_secs(2);

    fn neighbors() -> [HelloProtocol; 2] {
        let secrets = [1, 2].map(|byte| RealmSecret::from_bytes(&[byte; 32]).unwrap());
        [0, 1].map(|side| {
            let mut discovery = HelloProtocol::new(
                vec![secrets[side].link_keys(secrets[1 - side].id()).unwrap()],
                TIMEOUT,
                7 << (64 * side),
            );
            discovery.restart(Mac([side as u8; 6]));
            discovery
        })
    }

    /// Exchanges hellos, starting with `first`, until neither side answers. Returns all that `first` sent.
    fn exchange(sides: &mut [HelloProtocol; 2], first: usize, now: UnixTime) -> Vec<HelloFrame> {
        let mut sent = Vec::from_iter(sides[first].poll(now));
        while let Some(answer) =
            sent.last().and_then(|hello| sides[1 - first].receive(hello, Source::Current, now).unwrap().answer)
        {
            let Some(next) = sides[first].receive(&answer, Source::Current, now).unwrap().answer else { break };
            sent.push(next);
            assert!(sent.len() < 4, "they never stop");
        }
        sent
    }

    #[test]
    fn one_exchange_teaches_both_sides() {
        let mut sides = neighbors();
        exchange(&mut sides, 0, NOW);
        assert_eq!(sides.each_ref().map(HelloProtocol::neighbor_mac), [Some(Mac([1; 6])), Some(Mac([0; 6]))]);
        assert_eq!(sides[0].due_in(NOW), TIMEOUT / 4);
    }

    #[test]
    fn a_recorded_hello_does_not_bring_back_an_old_address() {
        let mut sides = neighbors();
        let recorded = exchange(&mut sides, 0, NOW);
        sides[0].restart(Mac([9; 6]));
        exchange(&mut sides, 0, NOW);
        for hello in recorded.iter().cycle().take(6) {
            sides[1].receive(hello, Source::Current, NOW).unwrap();
            assert_eq!(sides[1].neighbor_mac(), Some(Mac([9; 6])));
        }
    }

    #[test]
    fn an_answer_counts_only_from_the_place_that_was_asked() {
        let [mut near, mut far] = neighbors();
        let mut answer_to =
            |hello: Option<HelloFrame>| far.receive(&hello.unwrap(), Source::Current, NOW).unwrap().answer.unwrap();
        let routine = answer_to(near.poll(NOW));
        let copied = near.receive(&routine, Source::New(7), NOW).unwrap();
        let moved = answer_to(copied.answer);
        let is_fresh = [Source::New(8), Source::Current, Source::New(7)]
            .map(|source| near.receive(&moved, source, NOW).unwrap().fresh_offset.is_some());
        assert_eq!((copied.fresh_offset, is_fresh), (None, [false, false, true]));
    }

    #[test]
    fn only_a_new_hello_can_move_a_link_that_works_and_only_to_a_new_address() {
        let mut sides = neighbors();
        let recorded = exchange(&mut sides, 1, NOW);
        let [near, far] = &mut sides;
        assert_eq!(near.receive(&recorded[0], Source::New(7), NOW + TIMEOUT), Err(DropReason::Replay));
        for (seconds, source, moves) in [(1, Source::Known(7), false), (2, Source::New(7), true)] {
            let now = NOW + Duration::from_secs(seconds);
            let answer = near.receive(&far.poll(now).unwrap(), source, now).unwrap().answer.unwrap();
            let proof = far.receive(&answer, Source::Current, now).unwrap().answer;
            assert_eq!(proof.is_some_and(|it| near.receive(&it, source, now).unwrap().fresh_offset.is_some()), moves);
        }
    }

    #[test]
    fn one_pair_of_identities_in_common_is_enough() {
        let (mut sides, [own, other]) = (neighbors(), [9, 2].map(|byte| RealmSecret::from_bytes(&[byte; 32]).unwrap()));
        sides[0].keys.insert(0, own.link_keys(other.id()).unwrap());
        let mut now = NOW;
        for _ in 0..200 {
            now = now + sides[0].due_in(now);
            let answer =
                sides[0].poll(now).and_then(|hello| sides[1].receive(&hello, Source::Current, now).ok()?.answer);
            answer.inspect(|answer| _ = sides[0].receive(answer, Source::Current, now).unwrap());
            assert!(!sides[0].is_silent());
        }
        assert!(sides[0].neighbor_mac().is_some());
    }

    #[test]
    fn a_reflected_or_altered_hello_is_refused() {
        let [mut near, mut far] = neighbors();
        let hello = near.poll(NOW).unwrap();
        assert_eq!(near.receive(&hello, Source::Current, NOW), Err(DropReason::BadHello));
        for bit in 0..HELLO_LEN * 8 {
            let mut altered = hello;
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(far.receive(&altered, Source::Current, NOW).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn only_a_neighbour_that_has_answered_can_fall_silent_and_no_recording_revives_it() {
        let time_to_silence = |side: &mut HelloProtocol| {
            let mut now = NOW;
            while !side.is_silent() && now < NOW + 100 * TIMEOUT {
                now = now + side.due_in(now);
                assert!(side.poll(now).is_some());
            }
            side.is_silent().then(|| now.distance(NOW))
        };
        let mut sides = neighbors();
        assert!(!sides[0].is_unheard());
        assert_eq!((time_to_silence(&mut sides[0]), sides[0].is_unheard()), (None, true));
        let mut sides = neighbors();
        let recorded = exchange(&mut sides, 1, NOW);
        assert_eq!((time_to_silence(&mut sides[0]), sides[0].neighbor_mac()), (Some(TIMEOUT), None));
        recorded.iter().for_each(|hello| _ = sides[0].receive(hello, Source::Current, NOW));
        assert!(sides[0].is_silent() && !sides[0].is_unheard());
        exchange(&mut sides, 1, NOW + TIMEOUT);
        assert!(!sides[0].is_silent());
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(64))]

        #[test]
        fn both_sides_settle_after_any_loss_replay_and_restart(events in prop::collection::vec(any::<(u8, bool, u8)>(), 0..40)) {
            let (mut sides, mut now) = (neighbors(), NOW);
            let mut sent: [Vec<HelloFrame>; 2] = Default::default();
            for (kind, side, pick) in events {
                let side = usize::from(side);
                let old = sent[1 - side].iter().cycle().nth(pick.into()).copied();
                match (kind % 4, old) {
                    (0, _) => sides[side].restart(Mac([pick; 6])),
                    (1, _) | (_, None) => sent[side].extend(sides[side].poll(now)),
                    (_, Some(hello)) => sent[side].extend(sides[side].receive(&hello, Source::Current, now).unwrap().answer),
                }
                now = now + Duration::from_millis(pick.into());
            }
            for side in [0, 1, 0, 1] {
                now = now + TIMEOUT;
                exchange(&mut sides, side, now);
            }
            prop_assert_eq!(sides[0].neighbor_mac(), Some(sides[1].own_mac));
            prop_assert_eq!(sides[1].neighbor_mac(), Some(sides[0].own_mac));
        }
    }
}
