//! Matches signatures against packets and streams.

mod caches;
pub mod detector;
mod matcher;
mod message;
pub mod packet;
mod progress;
pub mod rates;
pub mod scanner;
mod window;
