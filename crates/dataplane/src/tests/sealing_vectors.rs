//! The known answers of `docs/spec/sealing.md`.

use serde_json::Value;
use waybill_crypto::sealing::noise::{self, Offer, Parties};
use waybill_crypto::sealing::{Cipher, HopsDigest, KeyMaterial, TrafficKey};
use waybill_icing::control::datagram;
use waybill_wire::handshake::{Body, Handshake};
use waybill_wire::path::{Path, undated};
use waybill_wire::sealed::OVERHEAD;

use super::*;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../../../tests/data/sealing-vectors.json")).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    bytes(value).try_into().unwrap()
}

#[test]
fn both_ends_of_the_handshake_and_the_cipher_give_the_known_answers() {
    let vectors = vectors();
    let secrets = [0, 1, 2].map(|hop| RealmSecret::from_bytes(&array(&vectors["hops"][hop]["secret"])).unwrap());
    let hops = HopsDigest::of(Path(&undated(secrets.iter().map(RealmSecret::id).zip([7, 8, 9].map(Vnode)))));
    assert_eq!(hops.0, array(&vectors["hops_digest"]));
    let (counter, plaintext) = (vectors["counter"].as_u64().unwrap(), bytes(&vectors["plaintext"]));
    for (number, cipher) in [Cipher::Aes128Gcm, Cipher::ChaCha20Poly1305].into_iter().enumerate() {
        let (known, readers) = (&vectors["keys"][number], vectors["keys"][number]["readers"].as_array().unwrap());
        let offers: Vec<_> = readers.iter().map(|reader| array(&reader["offer"])).collect();
        let material = KeyMaterial::new(cipher, &array(&vectors["secret"]), &offers);
        let (sealer, mut payload) =
            (TrafficKey::derive(&material, hops).unwrap(), [&[0; OVERHEAD], &plaintext[..]].concat());
        sealer.seal(counter, &mut payload);
        assert_eq!(payload, bytes(&known["sealed_payload"]));
        for (hop, reader) in (1..).zip(readers) {
            let request = bytes(&reader["request"]);
            let Ok(Handshake { body: Body::Request { attempt }, .. }) = Handshake::parse(&request) else { panic!() };
            let (own, sender, key) = (&secrets[usize::from(hop)], &secrets[0], sealer.id());
            let parties = Parties { own, other: sender.id(), hops, hop, attempt };
            let offer = Offer::new(parties, &array(&reader["reader_ephemeral_secret"])).unwrap();
            assert_eq!(offer.ephemeral, array(&reader["offer"]));
            let (parties, random) =
                (Parties { own: sender, other: own.id(), ..parties }, array(&reader["sender_ephemeral_secret"]));
            let noise = &noise::deliver(parties, &offer.ephemeral, &material, &random).unwrap();
            assert_eq!(
                Handshake { hop, body: Body::Delivery { key, attempt, noise } }.to_bytes(),
                bytes(&reader["delivery"])
            );
            assert_eq!(Handshake { hop, body: Body::Check { key } }.to_bytes(), bytes(&reader["check"]));
            let opener = TrafficKey::derive(&offer.accept(noise).unwrap(), hops).unwrap();
            assert_eq!(opener.open(counter, &mut payload.clone()), Ok(&plaintext[..]));
            assert_eq!(opener.open(counter + 1, &mut payload.clone()), Err(DropReason::BadSeal));
        }
    }
}

#[test]
fn a_reader_refuses_a_key_whose_id_does_not_depend_on_its_offer() {
    let attempt = waybill_wire::handshake::Attempt { session: 1, generation: 0, number: 1 };
    let (sender, reader, hops) = (&secret(1), &secret(2), HopsDigest([0; _]));
    let offer = Offer::new(Parties { own: reader, other: sender.id(), hops, hop: 1, attempt }, &[3; _]).unwrap();
    let (parties, material) = (
        Parties { own: sender, other: reader.id(), hops, hop: 1, attempt },
        KeyMaterial::new(Cipher::Aes128Gcm, &[4; _], &[[5; _]]),
    );
    let delivery = noise::deliver(parties, &offer.ephemeral, &material, &[6; _]).unwrap();
    assert!(offer.accept(&delivery).is_none());
}

#[test]
fn a_sealed_control_message_gives_the_known_answer_and_opens_one_way() {
    let (known, shared) = (&vectors()["control"], secret(1).provenance_key(secret(3).id()).unwrap());
    let sealed = datagram::seal(&shared, secret(1).id(), array(&known["salt"]), &bytes(&known["message"]));
    assert_eq!(sealed, bytes(&known["datagram"]));
    assert_eq!(datagram::open(&shared, secret(1).id(), &sealed), Ok(bytes(&known["message"])));
    assert!(datagram::open(&shared, secret(3).id(), &sealed).is_err());
}
