//! The end of an edge: where items wait until their element has its turn.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use arrayvec::ArrayVec;
use waybill_wire::BATCH;

use crate::context::Context;

/// What the graph needs of an element's input.
pub trait InputQueue {
    fn new(context: &Context) -> Self;

    /// The number of items in the batch that waits.
    fn waiting(&self) -> usize;

    /// Moves on to the next batch, after the element has run.
    fn advance(&mut self);
}

/// For an element that no edge leads to.
impl InputQueue for () {
    fn new(_: &Context) -> Self {}

    fn waiting(&self) -> usize {
        0
    }

    fn advance(&mut self) {}
}

/// It derefs to the batch that waits. Every item holds a frame, so packet memory bounds the rest.
///
/// `Stage` says which check the items still await. Two queues with different stages cannot be joined by an edge.
pub struct Queue<T, Stage = ()> {
    /// Boxed, so that a whole batch passes to the next element by a swap of pointers.
    batch: Box<ArrayVec<T, BATCH>>,
    /// Those behind a full batch.
    rest: VecDeque<T>,
    stage: PhantomData<Stage>,
}

/// The items of a batch that are not to pass, each with its place and what [`Queue::check_each`] found.
pub struct Exceptions<E>(ArrayVec<(usize, E), BATCH>);

impl<T, Stage> Queue<T, Stage> {
    #[inline(always)]
    pub fn push(&mut self, item: T) {
        if self.batch.is_full() { self.push_behind(item) } else { self.batch.push(item) }
    }

    /// Lets a port or a ring fill the batch in place, and gives the number of items that it added.
    #[inline(always)]
    pub fn fill(&mut self, add: impl FnOnce(&mut ArrayVec<T, BATCH>)) -> usize {
        let before = self.batch.len();
        add(&mut self.batch);
        self.batch.len() - before
    }

    #[cold]
    fn push_behind(&mut self, item: T) {
        self.rest.push_back(item);
    }

    /// Takes the batch's items, in order.
    #[inline(always)]
    pub fn drain(&mut self) -> impl Iterator<Item = T> {
        self.batch.drain(..)
    }

    /// The batch, and the items behind it.
    pub fn iter_all_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.batch.iter_mut().chain(&mut self.rest)
    }

    /// Gives the whole batch to the next element.
    #[inline]
    pub fn pass_on<Next>(&mut self, next: &mut Queue<T, Next>) {
        if next.batch.is_empty() { std::mem::swap(&mut self.batch, &mut next.batch) } else { next.extend(self.drain()) }
    }

    /// Looks at each item where it lies. Follow it with [`Self::pass_on_except`].
    #[inline(always)]
    pub fn check_each<E>(&mut self, mut verdict: impl FnMut(&mut T) -> Result<(), E>) -> Exceptions<E> {
        let mut exceptions = Exceptions(ArrayVec::new());
        for (place, item) in self.batch.iter_mut().enumerate() {
            if let Err(exception) = verdict(item) {
                exceptions.0.push((place, exception));
            }
        }
        exceptions
    }

    /// Gives the exceptions to `divert` and the other items to the next element, both in order.
    #[inline(always)]
    pub fn pass_on_except<E, Next>(
        &mut self,
        next: &mut Queue<T, Next>,
        mut exceptions: Exceptions<E>,
        mut divert: impl FnMut(T, E),
    ) {
        if exceptions.0.is_empty() {
            return self.pass_on(next);
        }
        let mut exceptions = exceptions.0.drain(..).peekable();
        for (place, item) in self.drain().enumerate() {
            match exceptions.next_if(|(other, _)| *other == place) {
                Some((_, exception)) => divert(item, exception),
                None => next.push(item),
            }
        }
    }
}

impl<T, Stage> InputQueue for Queue<T, Stage> {
    fn new(_: &Context) -> Self {
        Self { batch: Box::default(), rest: VecDeque::new(), stage: PhantomData }
    }

    #[inline(always)]
    fn waiting(&self) -> usize {
        self.batch.len()
    }

    #[inline(always)]
    fn advance(&mut self) {
        debug_assert!(self.batch.is_empty(), "an element must take its whole batch");
        if !self.rest.is_empty() {
            self.batch.extend(self.rest.drain(..self.rest.len().min(BATCH)));
        }
    }
}

impl<T, Stage> Extend<T> for Queue<T, Stage> {
    #[inline]
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        items.into_iter().for_each(|item| self.push(item));
    }
}

impl<T, Stage> Deref for Queue<T, Stage> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.batch
    }
}

impl<T, Stage> DerefMut for Queue<T, Stage> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.batch
    }
}
