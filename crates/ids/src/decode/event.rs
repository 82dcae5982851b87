//! What decoders report as they read a stream.

use super::head::{Head, Kind};

pub enum Event<'a> {
    /// Every byte of the stream is reported once in this form, before anything that is decoded from it.
    Raw(&'a [u8]),
    /// All of a head so far.
    Head(Box<Head>),
    /// What follows is no part of the head so far, and no body of it.
    HeadAbandoned,
    /// A header line that follows a chunked body.
    Trailer(&'a [u8]),
    /// The stream is mail, whose bodies are its MIME parts.
    Mail,
    BodyStart,
    Body(&'a [u8]),
    /// The same bytes as the last `Raw`, in a body that has no coding.
    VerbatimBody(&'a [u8]),
    BodyEnd,
    MessageEnd,
    Uninspectable(Fault, Kind),
}

pub type Emit<'a> = &'a mut dyn FnMut(Event<'_>);

/// Why HTTP cannot be inspected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    MalformedHead,
    HeadTooLong,
    AmbiguousLength,
    BadChunk,
    Http2,
    UnknownCoding,
    BadCompression,
    CompressionRatio,
}

impl Fault {
    pub const fn cause(self) -> &'static str {
        match self {
            Self::MalformedHead => "malformed HTTP head",
            Self::HeadTooLong => "HTTP head too long",
            Self::AmbiguousLength => "ambiguous HTTP body length",
            Self::BadChunk => "malformed HTTP chunk",
            Self::Http2 => "HTTP/2 in clear text",
            Self::UnknownCoding => "unknown HTTP content coding",
            Self::BadCompression => "corrupt compressed HTTP body",
            Self::CompressionRatio => "HTTP body expands too much",
        }
    }

    /// The others hide where the next message starts, too.
    pub const fn hides_only_body(self) -> bool {
        matches!(self, Self::UnknownCoding | Self::BadCompression | Self::CompressionRatio)
    }
}
