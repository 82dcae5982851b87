//! TCP: reads segments, and puts each direction's bytes in order.

pub mod reassembler;
pub mod segment;
pub mod stream;
