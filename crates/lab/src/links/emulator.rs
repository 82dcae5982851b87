//! One direction of a link, where the kernel has no netem: a thread that holds the frames of a TAP device.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use waybill_config::lab::conditions::Conditions;
use waybill_linux::priority;

/// How long a frame may wait for a link that has a rate.
pub const MAX_QUEUE_TIME: Duration = Duration::from_millis(100);
const MAX_BYTES: usize = 32 << 20;
/// What a frame counts for, beyond its length.
const FRAME_OVERHEAD: usize = 64;
/// The most frames that are read before those that are due are sent.
const BATCH: usize = 16;

/// The frames that are under way, in order.
struct DelayLine {
    frames: VecDeque<(Instant, Box<[u8]>)>,
    bytes: usize,
    random: fastrand::Rng,
}

impl DelayLine {
    fn new(seed: u64) -> Self {
        Self { frames: VecDeque::new(), bytes: 0, random: fastrand::Rng::with_seed(seed) }
    }

    fn push(&mut self, frame: &[u8], now: Instant, &Conditions { delay, jitter, loss, rate }: &Conditions) {
        let start = now + (delay + jitter.mul_f64(2.0 * self.random.f64())).saturating_sub(jitter);
        let free = self.frames.back().map_or(start, |(due, _)| start.max(*due));
        let is_full = rate.is_some() && free > start + 2 * jitter + MAX_QUEUE_TIME;
        if self.random.f64() >= loss && !is_full && self.bytes < MAX_BYTES {
            let sending = rate.map_or(0, |rate| 8_000_000_000 * frame.len() as u64 / rate.0);
            self.bytes += frame.len() + FRAME_OVERHEAD;
            self.frames.push_back((free + Duration::from_nanos(sending), frame.into()));
        }
    }

    fn next_due(&self) -> Option<Instant> {
        self.frames.front().map(|(due, _)| *due)
    }

    fn pop(&mut self, now: Instant) -> Option<Box<[u8]>> {
        self.next_due().filter(|due| *due <= now)?;
        let (_, frame) = self.frames.pop_front()?;
        self.bytes -= frame.len() + FRAME_OVERHEAD;
        Some(frame)
    }
}

pub struct Emulator(Arc<Mutex<Conditions>>);

impl Emulator {
    /// Each frame that is read from the device is written back to it later, or lost.
    pub fn start(tap: File, seed: u64) -> io::Result<Self> {
        let conditions = Arc::<Mutex<Conditions>>::default();
        let shared = Arc::clone(&conditions);
        std::thread::Builder::new().name("link".into()).spawn(move || run(&tap, &shared, DelayLine::new(seed)))?;
        Ok(Self(conditions))
    }

    pub fn set(&self, conditions: Conditions) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = conditions;
    }
}

/// Returns when the device has gone.
fn run(mut tap: &File, conditions: &Mutex<Conditions>, mut line: DelayLine) {
    priority::wake_promptly();
    let mut buffer = vec![0; 1 << 16];
    loop {
        let timeout = line.next_due().map(|due| due.saturating_duration_since(Instant::now()).into());
        // An error, such as a signal, only ends the wait early.
        let _ = ppoll(&mut [PollFd::new(tap.as_fd(), PollFlags::POLLIN)], timeout, None);
        let conditions = *conditions.lock().unwrap_or_else(PoisonError::into_inner);
        for _ in 0..BATCH {
            match tap.read(&mut buffer) {
                Ok(len) => line.push(&buffer[..len], Instant::now(), &conditions),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => return,
            }
        }
        let now = Instant::now();
        while let Some(frame) = line.pop(now) {
            // A link that is down loses it.
            let _ = tap.write(&frame);
        }
    }
}

#[cfg(test)]
mod tests {
    use waybill_wire::rate::Rate;

    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Sends 10,000 frames of 1,250 bytes, and gives the number and the delay of each that arrives.
    fn delays(conditions: Conditions, gap: Duration, seed: u64) -> Vec<(u32, Duration)> {
        let (mut line, start, mut arrived) = (DelayLine::new(seed), Instant::now(), Vec::new());
        for number in 0..=10_000_u32 {
            let (now, is_over) = (start + gap * number, number == 10_000);
            while let Some(due) = line.next_due().filter(|due| *due <= now || is_over) {
                assert!(line.pop(due - Duration::from_nanos(1)).is_none());
                let number = u32::from_be_bytes(*line.pop(due).unwrap().first_chunk().unwrap());
                arrived.push((number, due - (start + gap * number)));
            }
            line.push(&[&number.to_be_bytes()[..], &[0; 1246]].concat(), now, &conditions);
        }
        arrived
    }

    #[test]
    fn delay_jitter_and_loss_are_as_set_and_the_same_for_one_seed() {
        let conditions = Conditions { delay: 20 * MS, jitter: 5 * MS, loss: 0.2, rate: None };
        let arrived = delays(conditions, 11 * MS, 1);
        assert!((7850..8150).contains(&arrived.len()));
        assert!(arrived.iter().all(|(_, delay)| (15 * MS..=25 * MS).contains(delay)));
        let mean = arrived.iter().map(|(_, delay)| *delay).sum::<Duration>() / arrived.len() as u32;
        assert!(mean.abs_diff(20 * MS) < MS / 5 && arrived.iter().any(|(_, delay)| *delay < 16 * MS));
        assert!(arrived == delays(conditions, 11 * MS, 1) && arrived != delays(conditions, 11 * MS, 2));
        assert!(delays(conditions, MS / 10, 1).is_sorted_by_key(|(number, _)| *number));
        assert!(delays(Conditions { loss: 1.0, ..conditions }, MS, 1).is_empty());
    }

    #[test]
    fn a_rate_holds_and_the_queue_is_bounded() {
        let conditions = Conditions { delay: 20 * MS, rate: Some(Rate(10_000_000)), ..Conditions::default() };
        assert!(delays(conditions, MS, 1).iter().all(|(_, delay)| *delay == 21 * MS));
        let flooded = delays(conditions, MS / 10, 1);
        assert!((1095..=1105).contains(&flooded.len()), "{}", flooded.len());
        assert!(flooded.iter().all(|(_, delay)| *delay <= 21 * MS + MAX_QUEUE_TIME));

        let (mut line, now) = (DelayLine::new(1), Instant::now());
        (0..1000).for_each(|_| line.push(&[0; 60_000], now, &Conditions { rate: None, ..conditions }));
        assert!((MAX_BYTES..MAX_BYTES + (1 << 16)).contains(&line.bytes));
    }
}
