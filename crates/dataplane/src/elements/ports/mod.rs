//! The elements that every packet meets, on its way in from a port and out to one.

pub mod classify;
pub mod host;
pub mod input;
pub mod output;
pub mod steer;
pub mod translate;
