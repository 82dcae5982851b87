//! The elements that connect guests, and hold them to their groups' policies.

pub mod from_peers;
pub mod guests;
pub mod police;
pub mod to_guests;
pub mod to_peers;
