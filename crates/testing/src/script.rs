//! Reads a fuzzer's input as steps, or as lies.

use waybill_wire::codec::Codec;

const MAX_STEP_LEN: u16 = 4096;

/// Past its end it gives zeros.
#[derive(Clone, Default)]
pub struct Script(std::collections::VecDeque<u8>);

impl Script {
    pub fn new(input: &[u8]) -> Self {
        Self(input.iter().copied().collect())
    }

    pub fn byte(&mut self) -> u8 {
        self.0.pop_front().unwrap_or(0)
    }

    pub fn number(&mut self) -> u16 {
        u16::from_be_bytes([self.byte(), self.byte()])
    }

    pub fn below(&mut self, end: usize) -> usize {
        usize::from(self.byte()) % end
    }

    /// A kind, an argument, and some bytes.
    pub fn step(&mut self) -> Option<(u8, u8, Vec<u8>)> {
        let (kind, argument, len) = (self.0.pop_front()?, self.byte(), self.number() % MAX_STEP_LEN);
        Some((kind, argument, self.0.drain(..self.0.len().min(len.into())).collect()))
    }
}

/// What [`Script::step`] reads.
pub fn step(kind: u8, argument: u8, bytes: &[u8]) -> Vec<u8> {
    [&[kind, argument][..], &(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// Changes messages on their way. The default changes none.
#[derive(Default)]
pub struct Liar {
    script: Script,
    truths_left: u8,
    pub has_lied: bool,
}

impl Liar {
    pub fn new(mut script: Script) -> Self {
        Self { truths_left: script.byte(), script, has_lied: false }
    }

    /// The message as its receiver reads it, if it still can.
    pub fn pass<T: Codec>(&mut self, message: &T) -> Option<T> {
        let mut bytes = message.to_bytes();
        while self.truths_left == 0 && !self.script.0.is_empty() {
            let (how, at) = (self.script.byte(), usize::from(self.script.number()) % bytes.len().max(1));
            let len = (1 + usize::from(how >> 2) % 34).min(bytes.len() - at);
            let new: Vec<_> = match how & 3 {
                0 => (0..len.min(8))
                    .map(|_| self.script.byte())
                    .chain(bytes[at..at + len].iter().copied().skip(8))
                    .collect(),
                // Such as another realm's ID, which no fuzzer would guess.
                1 => bytes.iter().cycle().skip(self.script.number().into()).take(len).copied().collect(),
                2 => vec![self.script.byte(); len],
                _ => bytes[at..at + len].repeat(2 * self.script.below(2)),
            };
            bytes.splice(at..at + len, new);
            (self.truths_left, self.has_lied) = (self.script.byte() % 32, true);
        }
        self.truths_left = self.truths_left.saturating_sub(1);
        let read = T::from_bytes(&bytes).ok();
        assert!(self.has_lied || read.is_some(), "an honest message cannot be read");
        read
    }
}

/// Seeds for a target that reads one byte and then gives the rest to a liar.
pub fn lies(variants: u8) -> super::Seeds {
    (0..variants).flat_map(|variant| [vec![variant], vec![variant, 3, 0, 0, 40, 0xff, 2, 2, 0, 90, 1, 1]]).collect()
}
