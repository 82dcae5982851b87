//! Makes ICING packets outside any router, as whoever holds the keys could.

use std::rc::Rc;

use waybill_crypto::prf::ExpandedKey;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::{Kernels, Key};
use waybill_wire::icing::{Form, PayloadType};
use waybill_wire::time::{Expiry, UnixTime};

use crate::sender::{KeyedHop, Prover, Sender, Unproved};

pub struct Forger {
    pub sender: Sender,
    prover: Prover,
}

impl Forger {
    /// Packets come out stamped by `stampers`, the secrets of the first hops, as if they had left the last of those.
    pub fn new(hops: &[KeyedHop], stampers: &[&RealmSecret], expiry: Expiry, now: UnixTime) -> Self {
        // A realm that is not on the curve can check nothing, so any key serves.
        let stamps = stampers.iter().map(|secret| {
            let key = |hop: &KeyedHop| secret.provenance_key(hop.realm).unwrap_or(Key::new([0; 16]));
            hops.iter().map(|hop| Rc::new(ExpandedKey::new(&key(hop)))).collect()
        });
        Self::from(Sender::mint(hops, |_| expiry, stamps.collect(), now.0))
    }

    pub fn carry(&mut self, form: Form, payload_type: PayloadType, payload: &[u8]) -> Vec<u8> {
        let mut packet = [&vec![0; self.sender.header_len(form)][..], payload].concat();
        let layout = self.sender.write_header(form, payload_type, &mut packet);
        self.prover.prove(&mut [Unproved { sender: &self.sender, layout, packet: &mut packet }]);
        packet
    }

    pub fn full(&mut self, payload: &[u8]) -> Vec<u8> {
        self.carry(Form::Full, PayloadType::NOTHING, payload)
    }
}

impl From<Sender> for Forger {
    fn from(sender: Sender) -> Self {
        Self { sender, prover: Prover::new(Kernels::fastest()) }
    }
}
