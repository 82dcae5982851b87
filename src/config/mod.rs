//! Files to checked values.

pub mod error;
pub mod gateway;
pub mod keys;
pub mod lab;
pub mod router;
mod schema;
pub mod source;
pub mod text;
pub mod values;

#[cfg(test)]
mod tests;
