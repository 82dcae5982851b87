//! Capture files: pcap and pcapng in, classic pcap out.

mod reader;
mod record;
mod writer;

pub use self::reader::{CaptureError, MAGIC_LEN, has_magic, records};
pub use self::record::Record;
pub use self::writer::CaptureWriter;
