//! The elements that show packets to functions.

mod assembly;
mod function_queue;
pub mod invoke;
pub mod outbound;
mod subject;
