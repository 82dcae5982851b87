//! Finds HTTP/1 messages and the parts of mail in a byte stream, and decodes them.

mod chunks;
pub mod event;
mod framing;
pub mod head;
pub mod http;
mod inflate;
mod mail;
mod uri;
