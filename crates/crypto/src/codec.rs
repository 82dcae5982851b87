//! Keys as fields of control messages.

use waybill_wire::Malformed;
use waybill_wire::codec::Codec;
use waybill_wire::reader::Reader;

use crate::Key;
use crate::consent::VnodeKey;
use crate::signature::KeyId;

impl Codec for Key {
    fn write(&self, out: &mut Vec<u8>) {
        self.expose().write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.array().map(Self::new)
    }
}

impl Codec for VnodeKey {
    fn write(&self, out: &mut Vec<u8>) {
        self.key().write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Key::read(reader).map(Self::new)
    }
}

impl Codec for KeyId {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.array().map(Self)
    }
}
