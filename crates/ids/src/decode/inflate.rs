//! The gzip and deflate content codings, decoded as the bytes arrive.

use miniz_oxide::inflate::stream::{InflateState, inflate};
use miniz_oxide::{DataFormat, MZError, MZFlush, MZStatus};

use super::event::Fault;

/// A body may expand to this many bytes, and to `MAX_RATIO` more for each byte that was sent.
const FREE_OUTPUT: usize = 1 << 20;
const MAX_RATIO: usize = 200;
const MAX_HEADER_LEN: usize = 4096;
const GZIP_TRAILER_LEN: usize = 8;

enum State {
    Header(Vec<u8>),
    Data(Box<InflateState>),
    /// With how many bytes are left. Another gzip member may follow.
    Trailer(usize),
    Done,
}

pub struct Inflater {
    is_gzip: bool,
    state: State,
    allowance: usize,
}

impl Inflater {
    pub const fn new(is_gzip: bool) -> Self {
        Self { is_gzip, state: State::Header(Vec::new()), allowance: FREE_OUTPUT }
    }

    pub fn feed(&mut self, data: &[u8], output: &mut dyn FnMut(&[u8])) -> Result<(), Fault> {
        self.allowance = self.allowance.saturating_add(data.len() * MAX_RATIO);
        self.read(data, output)
    }

    fn read(&mut self, mut data: &[u8], output: &mut dyn FnMut(&[u8])) -> Result<(), Fault> {
        while let [first, rest @ ..] = data {
            match &mut self.state {
                State::Header(header) if self.is_gzip => {
                    header.push(*first);
                    data = rest;
                    if !b"\x1f\x8b\x08".starts_with(&header[..header.len().min(3)]) || header.len() > MAX_HEADER_LEN {
                        return Err(Fault::BadCompression);
                    } else if gzip_header_len(header) == Some(header.len()) {
                        self.state = State::Data(InflateState::new_boxed(DataFormat::Raw));
                    }
                }
                // Servers send "deflate" both with zlib's header and without, and clients take both.
                State::Header(header) => {
                    if let [method] = header[..] {
                        let is_zlib = method & 0x8f == 8 && u16::from_be_bytes([method, *first]).is_multiple_of(31);
                        self.state = State::Data(InflateState::new_boxed(DataFormat::Raw));
                        self.read(if is_zlib { &[] } else { std::slice::from_ref(&method) }, output)?;
                        data = if is_zlib { rest } else { data };
                    } else {
                        header.push(*first);
                        data = rest;
                    }
                }
                State::Data(state) => {
                    if expand(state, &mut data, &mut self.allowance, output)? {
                        self.state = if self.is_gzip { State::Trailer(GZIP_TRAILER_LEN) } else { State::Done };
                    }
                }
                // Clients ignore whatever else follows the last member.
                State::Trailer(0) => self.state = if *first == 0x1f { State::Header(Vec::new()) } else { State::Done },
                State::Trailer(left) => (*left, data) = (*left - 1, rest),
                State::Done => break,
            }
        }
        Ok(())
    }

    pub const fn memory(&self) -> usize {
        size_of::<InflateState>()
    }
}

/// Takes all of `data`, unless the compressed stream ends first. Returns whether it has.
fn expand(
    state: &mut InflateState,
    data: &mut &[u8],
    allowance: &mut usize,
    output: &mut dyn FnMut(&[u8]),
) -> Result<bool, Fault> {
    let mut buffer = [0; 8192];
    loop {
        let step = inflate(state, data, &mut buffer, MZFlush::None);
        *data = &data[step.bytes_consumed..];
        *allowance = allowance.checked_sub(step.bytes_written).ok_or(Fault::CompressionRatio)?;
        output(&buffer[..step.bytes_written]);
        match step.status {
            Ok(MZStatus::StreamEnd) => return Ok(true),
            Ok(_) if step.bytes_consumed + step.bytes_written > 0 => {}
            Ok(_) | Err(MZError::Buf) if data.is_empty() => return Ok(false),
            _ => return Err(Fault::BadCompression),
        }
    }
}

/// `None` while too little has come to tell (RFC 1952 §2.3).
fn gzip_header_len(header: &[u8]) -> Option<usize> {
    const CHECKSUM: u8 = 2;
    const EXTRA: u8 = 4;
    const NAME: u8 = 8;
    const COMMENT: u8 = 16;
    let (flags, mut len) = (*header.get(3)?, 10);
    if flags & EXTRA != 0 {
        len += 2 + usize::from(u16::from_le_bytes(*header.get(len..)?.first_chunk()?));
    }
    for _ in 0..(flags & (NAME | COMMENT)).count_ones() {
        len += memchr::memchr(0, header.get(len..)?)? + 1;
    }
    Some(len + if flags & CHECKSUM == 0 { 0 } else { 2 })
}
