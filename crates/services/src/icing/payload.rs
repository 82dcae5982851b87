//! The body of a control message, of whichever feature. Its first byte says which.

use waybill_icing::control::message::Body;
use waybill_multipath::sessions::MultipathMessage;
use waybill_reservations::protocol::message::ReservationMessage;
use waybill_wire::Malformed;
use waybill_wire::codec::Codec;
use waybill_wire::path::RealmId;
use waybill_wire::reader::Reader;

const RESERVATION: u8 = 6;
const SPLIT: u8 = 7;
const PASSED_SPLIT: u8 = 8;

/// All but routing's pass only between neighbours, or between a realm's forwarders.
#[derive(Clone, PartialEq)]
pub enum Payload {
    Routing(Body),
    Reservation(ReservationMessage),
    Split(MultipathMessage),
    /// Between forwarders: a message that this neighbour has sent, or is to be sent.
    PassedSplit(RealmId, MultipathMessage),
}

impl From<Body> for Payload {
    fn from(body: Body) -> Self {
        Self::Routing(body)
    }
}

impl Codec for Payload {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Routing(body) => body.write(out),
            Self::Reservation(note) => {
                out.push(RESERVATION);
                note.write(out);
            }
            Self::Split(message) => {
                out.push(SPLIT);
                message.write(out);
            }
            Self::PassedSplit(neighbor, message) => {
                (PASSED_SPLIT, *neighbor).write(out);
                message.write(out);
            }
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        match reader.0.first() {
            Some(&RESERVATION) => Codec::read(reader).map(|(_, note): (u8, _)| Self::Reservation(note)),
            Some(&SPLIT) => Codec::read(reader).map(|(_, message): (u8, _)| Self::Split(message)),
            Some(&PASSED_SPLIT) => {
                Codec::read(reader).map(|(_, (to, message)): (u8, _)| Self::PassedSplit(to, message))
            }
            _ => Codec::read(reader).map(Self::Routing),
        }
    }
}
