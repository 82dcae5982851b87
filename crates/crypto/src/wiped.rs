//! A place on the heap for another crate's type that holds secrets and does not wipe them.

use std::ops::{Deref, DerefMut};

use zeroize::Zeroize;

/// The vector has exactly one item. Unlike a box, it gives access to the memory once that item is dropped.
pub struct Wiped<T>(Vec<T>);

impl<T> Wiped<T> {
    pub fn new(value: T) -> Self {
        Self(vec![value])
    }
}

impl<T> Deref for Wiped<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0[0]
    }
}

impl<T> DerefMut for Wiped<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0[0]
    }
}

impl<T> Drop for Wiped<T> {
    fn drop(&mut self) {
        self.0.clear();
        self.0.spare_capacity_mut().zeroize();
    }
}
