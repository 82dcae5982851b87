//! The elements that verify, forward, end and begin ICING paths.

pub mod control;
pub mod deliver;
pub mod encapsulate;
pub mod hash;
pub mod hello;
mod icmp_errors;
pub mod lookup;
pub mod open;
pub mod path_choice;
mod path_errors;
pub mod relay;
pub mod report;
pub mod route;
pub mod stamp;
pub mod verify;
mod vnode_function;
