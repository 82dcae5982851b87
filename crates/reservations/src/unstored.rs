//! A field that a record's encoding leaves out.

use waybill_wire::Malformed;
use waybill_wire::codec::Codec;
use waybill_wire::reader::Reader;

/// It is read back as its default.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Unstored<T>(pub T);

impl<T: Default> Codec for Unstored<T> {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self::default())
    }
}
