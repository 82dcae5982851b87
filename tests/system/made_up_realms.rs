//! A realm that makes up others fills its neighbour's tables, and those of the realm beyond. Honest realms still get in.

use std::io::IoSlice;
use std::sync::Arc;

use waybill_crypto::realm::RealmSecret;
use waybill_icing::control::advert::{Advert, Origin};
use waybill_icing::control::binding::Profile;
use waybill_icing::control::certificate::{Certificate, ConsentMethod, Validity};
use waybill_icing::control::envelope::Signer;
use waybill_icing::control::message::{Body, MessageSigner, UpdateItem};
use waybill_lab::bench::getpath::Caller;
use waybill_linux::clock;
use waybill_linux::netlink::Netlink;
use waybill_linux::packet_socket::PacketSocket;
use waybill_wire::path::{RealmId, Vnode};

use crate::case;
use crate::harness::Case;
use crate::node::Node;
use crate::shell::wait_until;
use crate::wire::in_seconds;

const LIAR: Node = Node("liar");
const HUB: Node = Node("hub");
/// All that it knows comes from the hub, so the true and the made-up realms share one neighbour's room.
const BEYOND: Node = Node("beyond");
const NEWCOMER: Node = Node("newcomer");
/// What one neighbour may put in a table.
const BOUND: u64 = 4096;
/// The hub evicts an eighth once, and is then full again.
const MADE_UP: u64 = BOUND + 1 + BOUND / 8;
const UPDATE_LEN: u64 = 50;

pub fn cases() -> Vec<Case> {
    let lab = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/made_up_realms.toml");
    let case = |style| {
        case!(honest_realms_stay_and_a_new_one_gets_in)
            .variant(style)
            .in_lab(&format!("'{lab}' --control {style} --backend packet"))
    };
    ["sirp", "bgp"].map(case).into()
}

/// The liar's control plane. Its daemon runs none, and only keeps the link up.
struct Liar {
    signer: Signer,
    hub: RealmId,
    has_vectors: bool,
}

impl Liar {
    fn make_up_realm(&self) -> (RealmId, UpdateItem) {
        let (realm, profile) = (Signer::new(&RealmSecret::generate()), Profile::default());
        let validity = Validity { issued: clock::now(), expiry: in_seconds(600) };
        let item = if self.has_vectors {
            let (origin, ask) =
                (Arc::new(realm.sign(Origin { validity, profile })), ConsentMethod::Ask { vnode: Vnode(0) });
            let advert = Advert { origin, steps: Vec::new() }.extended(&realm, self.signer.realm(), ask.clone());
            let advert = Some(Arc::new(advert.extended(&self.signer, self.hub, ask)));
            UpdateItem::Route { destination: realm.realm(), advert }
        } else {
            let (links, pathlets) = Default::default();
            let body = Certificate { validity, profile, links, open: None, ask: Vnode(0), pathlets, is_sink: false };
            UpdateItem::Certificate { certificate: Arc::new(realm.sign(body)) }
        };
        (self.signer.realm(), item)
    }
}

/// Its certificates or adverts, and those that it has evicted.
fn held_and_evicted(node: Node) -> [u64; 2] {
    let routing = node.routing();
    let count = |value: &serde_json::Value| value.as_u64().unwrap_or(0);
    [count(&routing["certificates"]) + count(&routing["adverts"]), count(&routing["rejected"]["full"])]
}

fn honest_realms_stay_and_a_new_one_gets_in() {
    LIAR.reload(|text| text[..text.find("[routing]").unwrap()].replace("relationship = \"mutual\"\n", ""));
    [NEWCOMER, BEYOND, HUB].into_iter().for_each(Node::stop);
    [HUB, BEYOND].into_iter().for_each(|node| _ = node.lab("restart"));
    BEYOND.await_path(HUB, "hub");
    assert_eq!(BEYOND.routing()["known_realms"], 2);

    let secret = LIAR.keys().secret;
    let liar = Liar {
        signer: Signer::new(&secret),
        hub: HUB.keys().secret.id(),
        has_vectors: HUB.routing()["style"] == "bgp",
    };
    let (mut caller, mut messages, session) = (Caller::new(&secret, liar.hub), MessageSigner::new(1), clock::now().0);
    let socket = LIAR.inside(|| PacketSocket::sender(Netlink::open()?.existing_link("to-hub")?.index)).unwrap();
    let mut send = |number, update: &[_]| {
        let body = Body::Update { session, number, update: update.to_vec() };
        let message = messages.sign(&liar.signer, liar.hub, body, clock::now());
        caller.frames(&message).iter().for_each(|frame| drop(socket.send(&[[IoSlice::new(frame)]])));
    };
    wait_until("the hub has a session with the liar", || (send(1, &[]), HUB.routing()).1["neighbors"] == 2);
    let (made_up, honest) = (Vec::from_iter((0..MADE_UP).map(|_| liar.make_up_realm())), held_and_evicted(HUB)[0]);
    for (update, number) in made_up.chunks(UPDATE_LEN as usize).zip(1..) {
        let sent = MADE_UP.min(number * UPDATE_LEN);
        let held = honest + if sent > BOUND { sent - (MADE_UP - BOUND) } else { sent };
        wait_until("the hub has taken an update", || (send(1 + number, update), held_and_evicted(HUB)).1[0] == held);
    }
    wait_until("the table beyond it has overflowed", || held_and_evicted(BEYOND)[1] > 0);

    NEWCOMER.lab("restart");
    BEYOND.await_reach(NEWCOMER.addresses()[0]);
    NEWCOMER.await_reach(BEYOND.addresses()[0]);
    // Besides what came from the hub, it holds only its own certificate.
    assert!(held_and_evicted(BEYOND)[0] <= BOUND + 1);
}
