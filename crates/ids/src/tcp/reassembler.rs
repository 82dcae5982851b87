//! Puts one direction of a connection in order, and recovers when its own state is lost or stale.
//!
//! A hole can mean that a segment was lost, or that it went by another path. Only the receiver knows which, so its ACKs
//! decide. Without them the reassembler guesses, and keeps its earlier position in case the guess was wrong.

use std::time::Duration;

use waybill_wire::time::UnixTime;

use super::stream::{Stream, after};

/// How long an ACK shows what the receiver lacks.
const ACK_LIFETIME: Duration = Duration::from_secs(1);
/// How long segments after a hole are refused while the receiver is silent.
const RESYNCHRONISE_AFTER: Duration = Duration::from_secs(1);
/// The same for contradictions, which then most likely come from a new connection whose handshake was missed.
const RESTART_AFTER: Duration = Duration::from_secs(5);
/// An ACK this far before the last one is not reordered, but of a new connection whose handshake was missed.
const MAX_ACK_REORDERING: isize = 16 << 20;

/// Whatever reads the bytes in order. It is made anew after each break in them.
pub trait Consumer {
    fn new(is_from_start: bool) -> Self;
    fn memory(&self) -> usize;
}

#[derive(Debug, PartialEq, Eq)]
pub enum Arrival {
    /// Every byte has been delivered, now or earlier.
    Delivered,
    /// It may pass, but some of it is out of order, or too old to compare.
    Undelivered,
    Contradiction,
    /// It follows a hole that the receiver has not confirmed.
    AfterHole,
    NoRoom,
}

struct Position<C> {
    stream: Stream,
    consumer: Option<Box<C>>,
    is_from_start: bool,
    is_guess: bool,
}

type Deliver<'a, C> = &'a mut dyn FnMut(&mut C, &[u8]);

impl<C: Consumer> Position<C> {
    fn new(sequence: u32, is_from_start: bool) -> Self {
        Self { stream: Stream::starting_at(sequence), consumer: None, is_from_start, is_guess: false }
    }

    fn append(&mut self, sequence: u32, data: &[u8], deliver: Deliver<'_, C>) {
        let new = self.stream.append(sequence, data);
        if !new.is_empty() {
            deliver(self.consumer.get_or_insert_with(|| Box::new(C::new(self.is_from_start))), new);
        }
    }

    fn deliver_ready(&mut self, deliver: Deliver<'_, C>) {
        while let Some((sequence, data)) = self.stream.pop_ready() {
            self.append(sequence, &data, deliver);
        }
    }

    /// Delivers what is held before `sequence`, with a break at each hole.
    fn skip_to(&mut self, sequence: u32, deliver: Deliver<'_, C>) {
        self.deliver_ready(deliver);
        while after(sequence, self.stream.next()) > 0 {
            self.stream.skip_hole(sequence);
            (self.consumer, self.is_from_start) = (None, false);
            self.deliver_ready(deliver);
        }
    }

    fn memory(&self) -> usize {
        self.stream.memory() + self.consumer.as_ref().map_or(0, |it| size_of::<C>() + it.memory())
    }
}

pub struct Reassembler<C> {
    current: Option<Position<C>>,
    /// The position that a guess replaced.
    earlier: Option<Box<Position<C>>>,
    /// The receiver's highest ACK, and when it last sent it.
    ack: Option<(u32, UnixTime)>,
    /// The receiver has been heard at some time, so it would most likely be heard accepting a new SYN too.
    is_two_way: bool,
    /// When a segment was first refused, since the last ACK or progress.
    refused_since: Option<UnixTime>,
    /// Where the SYN that opened this direction said that data starts.
    opened_at: Option<u32>,
    /// The same for a later SYN, which the receiver may ignore.
    offered: Option<u32>,
}

impl<C> Default for Reassembler<C> {
    fn default() -> Self {
        Self {
            current: None,
            earlier: None,
            ack: None,
            is_two_way: false,
            refused_since: None,
            opened_at: None,
            offered: None,
        }
    }
}

impl<C: Consumer> Reassembler<C> {
    /// Returns whether it is the SYN that opened this direction.
    pub fn handle_syn(&mut self, start: u32) -> bool {
        if self.current.is_none() {
            (self.current, self.opened_at, self.ack) = (Some(Position::new(start, true)), Some(start), None);
        } else if self.opened_at != Some(start) {
            self.offered = Some(start);
        }
        self.opened_at == Some(start)
    }

    pub fn has_offered(&self, start: u32) -> bool {
        self.offered == Some(start)
    }

    pub fn forget_ack(&mut self) {
        self.ack = None;
    }

    /// Takes an ACK from the receiver of this direction.
    pub fn handle_ack(&mut self, ack: u32, now: UnixTime) {
        match self.ack.map_or(0, |(highest, _)| after(ack, highest)) {
            0.. => {}
            back if -back > MAX_ACK_REORDERING => *self = Self::default(),
            _ => return,
        }
        (self.ack, self.is_two_way, self.refused_since) = (Some((ack, now)), true, None);
        if let Some(current) = self.current.as_mut().filter(|it| it.stream.spans(ack)) {
            current.stream.forget_before(ack);
            if self.earlier.as_ref().is_none_or(|earlier| !earlier.stream.spans(ack)) {
                (self.earlier, current.is_guess) = (None, false);
            }
        }
    }

    /// Calls `deliver` with each run of bytes that is now in order. `is_trusted` skips any hole at once.
    pub fn handle_data(
        &mut self,
        (sequence, data): (u32, &[u8]),
        is_trusted: bool,
        now: UnixTime,
        deliver: Deliver<'_, C>,
    ) -> Arrival {
        let recent_ack = self.ack.filter(|(_, at)| now.distance(*at) < ACK_LIFETIME).map(|(ack, _)| ack);
        let mut current = self.current.take().unwrap_or_else(|| Position::new(recent_ack.unwrap_or(sequence), false));
        self.choose_position(&mut current, sequence, data, deliver);
        let is_hole_real = recent_ack.is_some() && self.ack.is_some();
        if after(sequence, current.stream.next()) > 0
            && (is_trusted || !is_hole_real && self.has_waited(RESYNCHRONISE_AFTER, now))
        {
            let next = current.stream.next();
            self.guess(&mut current, Position::new(next, false));
            current.skip_to(sequence, deliver);
            self.refused_since = None;
        }
        let arrival = self.accept(&mut current, sequence, data, is_hole_real, deliver);
        self.current = Some(current);
        if arrival == Arrival::Contradiction && self.has_waited(RESTART_AFTER, now) {
            *self = Self::default();
        }
        arrival
    }

    fn has_waited(&mut self, time: Duration, now: UnixTime) -> bool {
        now.distance(*self.refused_since.get_or_insert(now)) >= time
    }

    /// Moves to where the receiver most likely is, given its ACK and this segment.
    fn choose_position(&mut self, current: &mut Position<C>, sequence: u32, data: &[u8], deliver: Deliver<'_, C>) {
        let fits = |it: &Position<C>| it.stream.is_in_history(sequence) || it.stream.is_continued_by(sequence, data);
        // A receiver that ignored the SYN would still keep data that is ahead, so a SYN must not open a hole.
        let may_be_hole = self.is_two_way && after(sequence, current.stream.next()) > 0;
        if self.has_offered(sequence) && !fits(current) && !may_be_hole {
            self.guess(current, Position::new(sequence, true));
            // What the old connection left behind says nothing about this one.
            (current.stream, self.opened_at, self.ack) = (Stream::starting_at(sequence), self.offered.take(), None);
        }
        // A new connection may run through the old one's sequence numbers, and must not be taken for it there.
        if !self.is_two_way && current.is_guess && current.is_from_start && !current.stream.has_whole_history() {
            (self.earlier, current.is_guess) = (None, false);
        }
        // An ACK this old would soon seem to be ahead.
        self.ack = self.ack.filter(|(ack, _)| after(current.stream.next(), *ack) < 1 << 30);
        let ack = self.ack.map(|(ack, _)| ack);
        let is_behind_ack = |it: &Position<C>| ack.is_some_and(|ack| after(ack, it.stream.next()) > 0);
        if let Some(earlier) = self.earlier.as_deref_mut() {
            // Only a rewind knows more than the position that it has caught up with, and only if that saw no SYN.
            let involves_syn = current.is_guess && (earlier.is_from_start || current.is_from_start);
            let is_superseded = current.stream.spans(earlier.stream.next()) && !involves_syn;
            let is_continued = earlier.stream.is_continued_by(sequence, data) && !is_superseded;
            if is_continued || is_behind_ack(current) && ack.is_some_and(|ack| earlier.stream.spans(ack)) {
                std::mem::swap(current, earlier);
                current.stream.hold_from(&earlier.stream);
            }
        }
        if let Some(ack) = ack.filter(|_| is_behind_ack(current)) {
            current.skip_to(ack, deliver);
            (self.earlier, current.is_guess) = (None, false);
        }
        let start = current.stream.start();
        let is_anchored = ack.is_some_and(|ack| after(ack, start) >= 0);
        let is_known = self.earlier.as_ref().is_some_and(|earlier| earlier.stream.spans(sequence));
        if after(sequence, start) < 0 && !is_anchored && !is_known && current.stream.has_whole_history() {
            self.guess(current, Position::new(sequence, false));
        }
    }

    /// A guess never displaces an earlier position that was not one, or two guesses would erase the true one.
    fn guess(&mut self, current: &mut Position<C>, mut guess: Position<C>) {
        guess.is_guess = true;
        guess.stream.hold_from(&current.stream);
        let replaced = std::mem::replace(current, guess);
        if self.earlier.is_none() || !replaced.is_guess {
            self.earlier = Some(Box::new(replaced));
        }
    }

    fn accept(
        &mut self,
        current: &mut Position<C>,
        sequence: u32,
        data: &[u8],
        is_hole_real: bool,
        deliver: Deliver<'_, C>,
    ) -> Arrival {
        let ahead = after(sequence, current.stream.next());
        // A keepalive may carry one byte that is not the stream's (RFC 9293 §3.8.4).
        if ahead == -1 && data == [0] {
            return Arrival::Delivered;
        }
        let earlier = self.earlier.as_ref().filter(|it| it.stream.spans(sequence) && !current.stream.spans(sequence));
        if current.stream.contradicts(sequence, data) || earlier.is_some_and(|it| it.stream.contradicts(sequence, data))
        {
            return Arrival::Contradiction;
        }
        if ahead > 0 {
            return match is_hole_real {
                true if current.stream.hold(sequence, data) => Arrival::Undelivered,
                true => Arrival::NoRoom,
                false => Arrival::AfterHole,
            };
        }
        let is_compared = current.stream.is_in_history(sequence);
        if current.stream.is_continued_by(sequence, data) {
            self.refused_since = None;
            current.append(sequence, data, deliver);
        }
        current.deliver_ready(deliver);
        if is_compared { Arrival::Delivered } else { Arrival::Undelivered }
    }

    pub fn consumer(&mut self) -> Option<&mut C> {
        self.current.as_mut()?.consumer.as_deref_mut()
    }

    pub fn ends_at(&self, sequence: u32) -> bool {
        self.current.as_ref().is_some_and(|it| it.stream.next() == sequence)
    }

    /// Beyond its own size. It is zero until there is data.
    pub fn memory(&self) -> usize {
        let earlier = self.earlier.as_ref().map_or(0, |it| size_of::<Position<C>>() + it.memory());
        self.current.as_ref().map_or(0, Position::memory) + earlier
    }
}
