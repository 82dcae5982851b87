//! N-Tube's sharing of bandwidth.

pub mod fairness;
