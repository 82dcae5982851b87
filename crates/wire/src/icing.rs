//! The ICING packet, version 1, as `docs/spec/wire-format.md` lays it out.
//!
//! [`Layout::parse`] checks every length once. The layout then says where each field is, so that
//! the elements of the pipeline can read and write them in place.

use super::path::{HOP_LEN, MAX_HOPS, MIN_HOPS, Path, PathId};
use super::{Malformed, array_at, report, sealed};

pub const VERSION: u8 = 1;
pub const PATH_ID_OFFSET: usize = 4;
const FORM_OFFSET: usize = 1;
const INDEX_OFFSET: usize = 3;
const FIXED_LEN: usize = 20;
const VERIFIER_LEN: usize = 16;
/// Counter, payload type, error hop and payload length.
const TRAILER_LEN: usize = 12;
/// The longest packet that the format can describe.
pub const MAX_LEN: usize = Form::Full.header_len(MAX_HOPS) + u16::MAX as usize;

/// Twelve bytes of proofs, then four of hardener (ICING §3.6).
pub type Verifier = [u8; VERIFIER_LEN];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Full = 0,
    Short = 1,
}

impl Form {
    /// The bytes before the payload.
    pub const fn header_len(self, hops: usize) -> usize {
        self.verifiers_offset(hops) + VERIFIER_LEN * hops + TRAILER_LEN
    }

    const fn verifiers_offset(self, hops: usize) -> usize {
        match self {
            Self::Full => FIXED_LEN + HOP_LEN * hops,
            Self::Short => FIXED_LEN,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PayloadType(pub u8);

impl PayloadType {
    pub const ERROR: Self = Self(1);
    pub const IPV4: Self = Self(4);
    pub const IPV6: Self = Self(41);
    pub const SEGMENT: Self = Self(44);
    /// See [`super::sealed`].
    pub const SEALED: Self = Self(50);
    pub const NOTHING: Self = Self(59);
    /// See [`super::return_request`].
    pub const RETURN_REQUEST: Self = Self(247);
    /// See [`super::trial`].
    pub const TRIAL: Self = Self(248);
    /// See [`super::primer`].
    pub const PRIMER: Self = Self(249);
    /// See [`super::sealed_probe`].
    pub const SEALED_PROBE: Self = Self(250);
    /// See [`super::handshake`].
    pub const HANDSHAKE: Self = Self(251);
    /// An IP packet behind a [`super::spray::Tag`].
    pub const SPRAYED: Self = Self(252);
    /// A segment of a control message.
    pub const CONTROL: Self = Self(253);
    /// The hop that the payload names, or else the last hop, answers with [`report::ErrorPayload::Answer`].
    pub const PROBE: Self = Self(254);
}

/// The field offsets of one well-formed packet, packed into 8 bytes. The methods take that packet's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(align(8))]
pub struct Layout {
    form: Form,
    hops: u8,
    index: u8,
    error_hop: u8,
    trailer: u16,
    payload_len: u16,
}

impl Layout {
    /// Checks a packet or an error, which link padding may follow.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let &[VERSION, form, hops, index] = packet.first_chunk().ok_or(Malformed)? else {
            return Err(Malformed);
        };
        let form = match form {
            0 => Form::Full,
            1 => Form::Short,
            _ => return Err(Malformed),
        };
        if !(MIN_HOPS..=MAX_HOPS).contains(&hops.into()) || index >= hops {
            return Err(Malformed);
        }
        let mut layout = Self::new(form, hops, index, 0);
        let trailer = packet.get(layout.trailer.into()..).and_then(<[u8]>::first_chunk::<TRAILER_LEN>);
        let &[.., payload_type, error_hop, high, low] = trailer.ok_or(Malformed)?;
        (layout.error_hop, layout.payload_len) = (error_hop, u16::from_be_bytes([high, low]));
        let is_valid = match PayloadType(payload_type) {
            PayloadType::ERROR => {
                index < error_hop && error_hop < hops && report::PAYLOAD_LENS.contains(&layout.payload_len.into())
            }
            _ => index > 0 && error_hop == 0,
        };
        if is_valid && layout.packet_len() <= packet.len() { Ok(layout) } else { Err(Malformed) }
    }

    #[inline]
    const fn new(form: Form, hops: u8, index: u8, payload_len: u16) -> Self {
        Self {
            form,
            hops,
            index,
            error_hop: 0,
            trailer: (form.header_len(hops as usize) - TRAILER_LEN) as u16,
            payload_len,
        }
    }

    const fn verifiers(self) -> usize {
        self.trailer as usize - VERIFIER_LEN * self.hops()
    }

    pub const fn hops(self) -> usize {
        self.hops as usize
    }

    /// The hop that handles the packet next.
    pub const fn index(self) -> usize {
        self.index as usize
    }

    /// The hop that reported it, if it is an error.
    #[inline]
    pub const fn error_hop(self) -> Option<usize> {
        if self.error_hop == 0 { None } else { Some(self.error_hop as usize) }
    }

    pub const fn header_len(self) -> usize {
        self.trailer as usize + TRAILER_LEN
    }

    /// The length without link padding.
    pub const fn packet_len(self) -> usize {
        self.header_len() + self.payload_len as usize
    }

    #[inline]
    pub fn path_id(self, packet: &[u8]) -> PathId {
        PathId(*array_at(packet, PATH_ID_OFFSET))
    }

    /// The path, which only the full form carries.
    #[inline]
    pub fn path(self, packet: &[u8]) -> Option<Path<'_>> {
        (self.form == Form::Full).then(|| Path(packet[FIXED_LEN..self.verifiers()].as_chunks().0))
    }

    /// The verifier of the hop that handles the packet next.
    #[inline]
    pub fn own_verifier(self, packet: &[u8]) -> &Verifier {
        array_at(packet, self.verifiers() + VERIFIER_LEN * self.index())
    }

    #[inline]
    pub fn verifiers_mut(self, packet: &mut [u8]) -> &mut [Verifier] {
        packet[self.verifiers()..self.trailer.into()].as_chunks_mut().0
    }

    #[inline]
    pub fn counter(self, packet: &[u8]) -> u64 {
        u64::from_be_bytes(*array_at(packet, self.trailer.into()))
    }

    #[inline]
    pub fn payload_type(self, packet: &[u8]) -> PayloadType {
        PayloadType(packet[usize::from(self.trailer) + 8])
    }

    #[inline]
    pub const fn form(self) -> Form {
        self.form
    }

    #[inline]
    pub fn payload(self, packet: &[u8]) -> &[u8] {
        &packet[self.header_len()..self.packet_len()]
    }

    #[inline]
    pub fn payload_mut(self, packet: &mut [u8]) -> &mut [u8] {
        &mut packet[self.header_len()..self.packet_len()]
    }

    /// The hop that is to answer, if this is a probe that names one.
    #[inline]
    pub fn probed_hop(self, packet: &[u8]) -> Option<usize> {
        (self.payload_len == 1 && self.payload_type(packet) == PayloadType::PROBE)
            .then(|| self.payload(packet)[0].into())
    }

    /// The input of `H`: from the counter to the end of the payload.
    #[inline]
    pub fn hashed(self, packet: &[u8]) -> &[u8] {
        &packet[self.trailer.into()..self.packet_len()]
    }

    /// Advances the index to the next hop.
    #[inline]
    pub fn raise_index(&mut self, packet: &mut [u8]) {
        self.index += 1;
        packet[INDEX_OFFSET] = self.index;
    }

    /// Expands a packet from the short form to the full form. Proofs do not cover the form, so they stay valid.
    ///
    /// `packet` must start with as many spare bytes as the path has.
    pub fn into_full_form(self, packet: &mut [u8], path: Path<'_>) -> Self {
        let hops = path.0.as_flattened();
        packet.copy_within(hops.len()..hops.len() + FIXED_LEN, 0);
        packet[FIXED_LEN..][..hops.len()].copy_from_slice(hops);
        packet[FORM_OFFSET] = Form::Full as u8;
        Self::new(Form::Full, self.hops, self.index, self.payload_len)
    }

    /// Turns a packet whose sealed payload has been opened in place into one that carries the plaintext. Its proofs no
    /// longer hold. It then starts [`sealed::OVERHEAD`] bytes into `packet`.
    #[inline]
    pub fn into_opened(self, packet: &mut [u8], payload_type: PayloadType) -> Self {
        let payload_len = self.payload_len - sealed::OVERHEAD as u16;
        let [high, low] = payload_len.to_be_bytes();
        packet.copy_within(..self.header_len(), sealed::OVERHEAD);
        packet[sealed::OVERHEAD + usize::from(self.trailer) + 8..][..4].copy_from_slice(&[
            payload_type.0,
            0,
            high,
            low,
        ]);
        Self { payload_len, ..self }
    }

    /// Moves an error's index back to the previous hop.
    pub fn lower_index(&mut self, packet: &mut [u8]) {
        self.index -= 1;
        packet[INDEX_OFFSET] = self.index;
    }

    /// Turns `error` into an error from the current hop (ICING §3.5). It must hold a copy of this packet's header, and
    /// then the error's payload.
    pub fn into_error(self, error: &mut [u8]) -> Self {
        let payload_len = (error.len() - self.header_len()) as u16;
        let [high, low] = payload_len.to_be_bytes();
        error[usize::from(self.trailer) + 8..][..4].copy_from_slice(&[PayloadType::ERROR.0, self.index, high, low]);
        Self { error_hop: self.index, payload_len, ..self }
    }
}

/// What a sender puts before a payload.
pub struct Header<'a> {
    pub form: Form,
    pub path_id: PathId,
    pub path: Path<'a>,
    pub counter: u64,
    pub payload_type: PayloadType,
    pub payload_len: u16,
}

impl Header<'_> {
    /// Writes all fields but the verifiers at the start of `packet`. The index stays 0 until the sender stamps it.
    #[inline]
    pub fn emit(&self, packet: &mut [u8]) -> Layout {
        let hops = self.path.0.len() as u8;
        let layout = Layout::new(self.form, hops, 0, self.payload_len);
        packet[..PATH_ID_OFFSET].copy_from_slice(&[VERSION, self.form as u8, hops, 0]);
        packet[PATH_ID_OFFSET..FIXED_LEN].copy_from_slice(&self.path_id.0);
        if self.form == Form::Full {
            packet[FIXED_LEN..layout.verifiers()].copy_from_slice(self.path.as_bytes());
        }
        let trailer = &mut packet[layout.trailer.into()..][..TRAILER_LEN];
        let [high, low] = self.payload_len.to_be_bytes();
        trailer[..8].copy_from_slice(&self.counter.to_be_bytes());
        trailer[8..].copy_from_slice(&[self.payload_type.0, 0, high, low]);
        layout
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn seven_hops_cost_410_bytes_or_144() {
        assert_eq!((Form::Full.header_len(7), Form::Short.header_len(7)), (410, 144));
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(256))]

        #[test]
        fn what_is_emitted_parses_back_and_no_prefix_of_it_does(
            path in prop::collection::vec(any::<[u8; HOP_LEN]>(), MIN_HOPS..=MAX_HOPS),
            payload in prop::collection::vec(any::<u8>(), 0..200),
            short: bool,
            counter: u64,
            padding in 0..40usize,
        ) {
            let form = if short { Form::Short } else { Form::Full };
            let mut packet = [vec![0; form.header_len(path.len())], payload.clone()].concat();
            let header = Header {
                form,
                path_id: PathId([9; 16]),
                path: Path(&path),
                counter,
                payload_type: PayloadType::IPV6,
                payload_len: payload.len() as u16,
            };
            let mut layout = header.emit(&mut packet);
            layout.raise_index(&mut packet);
            for cut in 0..packet.len() {
                prop_assert_eq!(Layout::parse(&packet[..cut]), Err(Malformed));
            }
            packet.extend(vec![0xee; padding]);
            prop_assert_eq!(Layout::parse(&packet), Ok(layout));
            prop_assert_eq!(layout.payload(&packet), &payload[..]);
            prop_assert_eq!(layout.counter(&packet), counter);
            prop_assert_eq!(layout.path(&packet).map(|path| path.0), (!short).then_some(&path[..]));
        }
    }
}
