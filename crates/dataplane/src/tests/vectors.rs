//! Known answers from a separate implementation.

use serde_json::Value;
use waybill_crypto::hash::{HashKernel, Message};
use waybill_crypto::prf::AesKernel;
use waybill_crypto::{Kernel, path_digest};
use waybill_wire::icing::Layout;

use super::*;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../../../tests/data/icing-vectors.json")).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn secret_of(hop: &Value) -> RealmSecret {
    RealmSecret::from_bytes(&bytes(&hop["secret"]).try_into().unwrap()).unwrap()
}

fn root_of(hop: &Value) -> Key {
    Key::new(bytes(&hop["root_key"]).try_into().unwrap())
}

fn keyed(hop: &Value) -> KeyedHop {
    let vnode = Vnode(hop["vnode"].as_u64().unwrap() as u32);
    KeyedHop::delegated(secret_of(hop).id(), vnode, PrefixKey::root(root_of(hop)).vnode_key(vnode).unwrap())
}

fn every_pair_of_kernels() -> impl Iterator<Item = Kernels> {
    HashKernel::available()
        .into_iter()
        .flat_map(|hash| AesKernel::available().into_iter().map(move |aes| Kernels { hash, aes }))
}

#[test]
fn keys_digests_and_consents_match() {
    let vectors = vectors();
    let first_packet = bytes(&vectors["packets"][0]["arriving_at_hops_1_2_3"][0]);
    let path = Layout::parse(&first_packet).unwrap().path(&first_packet).unwrap();
    let digest = path_digest(path);
    assert_eq!(digest.0[..], bytes(&vectors["path_digest"]));
    for hop in list(&vectors["hops"]) {
        let KeyedHop { realm, vnode, key: waybill_icing::sender::HopKey::Delegated(key) } = keyed(hop) else {
            panic!()
        };
        let delegated = PrefixKey::root(root_of(hop)).narrow(VnodePrefix::of(vnode, 8)).unwrap();
        assert_eq!(realm.0[..], bytes(&hop["realm_id"]));
        assert_eq!(delegated.key().expose()[..], bytes(&hop["prefix_key_8_bits"]));
        assert_eq!(delegated.vnode_key(vnode).unwrap().key().expose()[..], bytes(&hop["vnode_key"]));
        assert!(delegated.vnode_key(Vnode(!vnode.0)).is_none());
        assert_eq!(key.consent(path, Expiry(hop["expiry"].as_u64().unwrap())).expose()[..], bytes(&hop["consent"]));
        for (other, expected) in path.realms().zip(list(&hop["provenance_keys"])) {
            assert_eq!(secret_of(hop).provenance_key(other).unwrap().expose()[..], bytes(expected));
        }
    }
    for vector in list(&vectors["packets"]) {
        let packet = bytes(&vector["arriving_at_hops_1_2_3"][0]);
        let message = Message { key: &digest.0, bytes: Layout::parse(&packet).unwrap().hashed(&packet) };
        assert_eq!(message.hash_alone()[..], bytes(&vector["hash"]));
    }
}

#[test]
fn a_sender_writes_the_known_packets_with_every_kernel() {
    let vectors = vectors();
    let (hops, known) = (list(&vectors["hops"]), list(&vectors["packets"]));
    let keys = list(&hops[0]["provenance_keys"]).iter().map(|key| Key::new(bytes(key).try_into().unwrap()));
    let stamps = vec![keys.map(|key| Rc::new(ExpandedKey::new(&key))).collect()];
    for kernels in every_pair_of_kernels() {
        let expiry = |at: usize| Expiry(hops[at]["expiry"].as_u64().unwrap());
        let mut sender = Sender::mint(&hops.iter().map(keyed).collect::<Vec<_>>(), expiry, stamps.clone(), 1);
        let write = |vector: &Value| {
            let form = if vector["short"] == true { Form::Short } else { Form::Full };
            let mut packet = [vec![0; sender.header_len(form)], bytes(&vector["payload"])].concat();
            (sender.write_header(form, PayloadType::NOTHING, &mut packet), packet)
        };
        let mut written: Vec<_> = known.iter().map(write).collect();
        let batch = written.iter_mut().map(|(layout, packet)| Unproved { sender: &sender, layout: *layout, packet });
        Prover::new(kernels).prove(&mut batch.collect::<Vec<_>>());
        for ((_, packet), vector) in written.iter().zip(known) {
            assert_eq!(*packet, bytes(&vector["arriving_at_hops_1_2_3"][0]), "{kernels}");
        }
    }
}

#[test]
fn each_hop_turns_a_batch_of_known_packets_into_the_next_with_every_kernel() {
    let vectors = vectors();
    let hops = list(&vectors["hops"]);
    let arriving = |hop: usize| {
        list(&vectors["packets"]).iter().map(move |packet| bytes(&packet["arriving_at_hops_1_2_3"][hop - 1]))
    };
    for (kernels, index) in every_pair_of_kernels().flat_map(|kernels| (1..=3).map(move |index| (kernels, index))) {
        let neighbors: Vec<_> =
            [index - 1, index + 1].iter().filter_map(|&at| Some(secret_of(hops.get(at)?).id())).collect();
        let mut config = open_config(secret_of(&hops[index]), root_of(&hops[index]), &neighbors);
        config.pipeline.kernels = kernels;
        let mut bench = Bench::new(config);
        arriving(index).for_each(|packet| bench.feed(WEST, &packet));
        if index < 3 {
            assert_eq!(bench.sent(EAST), arriving(index + 1).collect::<Vec<_>>(), "hop {index}, {kernels}");
        } else {
            bench.sent(PortId::LOCAL);
            assert_eq!(bench.worker.status().delivered, 4, "{kernels}");
        }
    }
}

#[test]
fn the_known_error_is_written_and_carried() {
    let vectors = vectors();
    let (hops, error) = (list(&vectors["hops"]), |at: usize| bytes(&vectors["error"]["arriving_at_hops_1_0"][at]));
    let router = |index: usize, neighbors: &[usize]| {
        let neighbors: Vec<_> = neighbors.iter().map(|at| secret_of(&hops[*at]).id()).collect();
        Bench::new(open_config(secret_of(&hops[index]), root_of(&hops[index]), &neighbors))
    };
    let mut reporter = router(2, &[1]);
    let packet = bytes(&vectors["packets"][0]["arriving_at_hops_1_2_3"][1]);
    assert_eq!(
        (reporter.verdict(WEST, &packet), reporter.complaints),
        (Err(DropReason::NoRoute), vec![(WEST, error(0))])
    );
    assert_eq!(router(1, &[0, 2]).offer(EAST, &error(0)), Ok(vec![(WEST, error(1))]));
}
