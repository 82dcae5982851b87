//! CloudPolice's group policies: which flows may reach a group, and at what rate.

pub mod analysis;
pub mod calendar;
pub mod policy;
