//! Joins a decoder to a scanner, to read one unbroken run of a TCP stream.

use crate::decode::http::{Decoder, Exchange};
use crate::detect::detector::Detector;
use crate::detect::scanner::{Piece, Scanner};
use crate::tcp::reassembler::Consumer;

pub struct Reader {
    decoder: Decoder,
    scanner: Scanner,
}

impl Reader {
    /// Without a detector, it only follows HTTP's messages.
    pub fn read(&mut self, bytes: &[u8], exchange: &mut Exchange, detector: Option<&mut Detector<'_>>) {
        let Some(detector) = detector else {
            self.scanner = Scanner::default();
            return self.decoder.feed(bytes, exchange, false, &mut |_| {});
        };
        let mut piece = Piece::new(bytes);
        self.decoder.feed(bytes, exchange, true, &mut |event| self.scanner.handle(event, &mut piece, detector));
        self.scanner.flush(&mut piece, detector);
    }

    pub fn handle_fin(&mut self, detector: &mut Detector<'_>) {
        self.scanner.scan_as_ended(&mut Piece::new(&[]), detector);
    }
}

impl Consumer for Reader {
    fn new(is_from_start: bool) -> Self {
        Self { decoder: Decoder::new(is_from_start), scanner: Scanner::default() }
    }

    fn memory(&self) -> usize {
        self.decoder.memory() + self.scanner.memory()
    }
}
