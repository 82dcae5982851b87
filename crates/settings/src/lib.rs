//! Reading and writing users' files: their text, their values, their keys, and errors that name the line and the mend.
//!
//! It is below the features, so that each can read its own settings.

pub mod error;
pub mod hex_lines;
pub mod keys;
pub mod lab_node;
pub mod read;
pub mod save;
pub mod source;
pub mod units;
pub mod values;

/// Where the service's admin socket is. The service manager makes it at each start.
pub const SERVICE_DIRECTORY: &str = "/run/waybill";
pub const SERVICE_USER: &str = "waybill";
