//! The chunked transfer coding (RFC 9112 §7.1).

use super::event::Fault;

const MAX_LINE_LEN: usize = 4096;
const MAX_TRAILER_LINES: u8 = 16;

#[derive(Default)]
enum State {
    #[default]
    Size,
    Data(u64),
    AfterData,
    Trailers(u8),
}

pub enum Piece {
    Framing,
    Data,
    Trailer(Vec<u8>),
    End,
}

#[derive(Default)]
pub struct Chunks {
    state: State,
    line: Vec<u8>,
}

impl Chunks {
    /// Returns how many bytes it took from the start of `data`, and what they were.
    pub fn read(&mut self, data: &[u8]) -> Result<(usize, Piece), Fault> {
        if let State::Data(left) = self.state {
            let len = left.min(data.len() as u64);
            self.state = if len == left { State::AfterData } else { State::Data(left - len) };
            return Ok((len as usize, Piece::Data));
        }
        let end = memchr::memchr(b'\n', data);
        let len = end.map_or(data.len(), |at| at + 1);
        if self.line.len() + len > MAX_LINE_LEN {
            return Err(Fault::BadChunk);
        }
        self.line.extend_from_slice(&data[..len]);
        let piece = match (&self.state, &self.line[..]) {
            (State::AfterData, b"\r\n") => {
                self.state = State::Size;
                Piece::Framing
            }
            (State::AfterData, line) if line != b"\r" => return Err(Fault::BadChunk),
            _ if end.is_none() => return Ok((len, Piece::Framing)),
            (State::Trailers(_), b"\r\n" | b"\n") => Piece::End,
            (&State::Trailers(count @ ..MAX_TRAILER_LINES), line) => {
                self.state = State::Trailers(count + 1);
                Piece::Trailer(line.to_vec())
            }
            (State::Size, line @ [first, ..]) if first.is_ascii_hexdigit() => {
                let Ok(httparse::Status::Complete((_, size))) = httparse::parse_chunk_size(line) else {
                    return Err(Fault::BadChunk);
                };
                self.state = if size == 0 { State::Trailers(0) } else { State::Data(size) };
                Piece::Framing
            }
            _ => return Err(Fault::BadChunk),
        };
        self.line.clear();
        Ok((len, piece))
    }

    pub const fn memory(&self) -> usize {
        self.line.capacity()
    }
}
