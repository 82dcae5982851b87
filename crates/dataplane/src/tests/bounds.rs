//! ICING's queues and tables, each flooded past its figure in docs/reference/limits.md.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use waybill_groups::classifier::Classifier;
use waybill_groups::message_keys::MessageKeys;
use waybill_groups::policer::{PolicerConfig, TICK};
use waybill_groups::policy_file;
use waybill_groups::settings::GroupsConfig;
use waybill_icing::admission::{Admission, Candidate};
use waybill_icing::cache::{Account, PathKey};
use waybill_icing::shares::ChargedTo;
use waybill_linux::frames::Arena;
use waybill_linux::guests::GuestId;
use waybill_wire::drop::DropReason::*;
use waybill_wire::flow::{Flow, UDP};
use waybill_wire::icing::Layout;
use waybill_wire::path::{Path, PathId};
use waybill_wire::report::ErrorPayload;
use waybill_wire::spray::Tag;

use super::network::{Network, ipv4};
use super::*;
use crate::items::Delivery;
use crate::router::Router;
use crate::shared::control_state::{ControlState, FoundRoutes};
use crate::shared::guest_list::{Guest, GuestList};
use crate::shared::own_paths::{OwnPaths, PathState};
use crate::shared::reorder_buffer::ReorderBuffer;
use crate::shared::shaper::{Queued, Shaper};
use crate::shared::slow_path::AgreementRequest;

const MILLISECOND: Duration = Duration::from_millis(1);
const SOURCE: usize = 12;
const DESTINATION: usize = 16;

/// A node of `line:3` that would ask its control plane about 10.99.0.0/16, and gets no answer.
fn asking_gateway(node: usize) -> Bench {
    let mut bench = Network::new("line:3", |_, text| text).routers.remove(node);
    let findings = Arc::new(FoundRoutes { reach: vec!["10.99.0.0/16".parse().unwrap()], ..FoundRoutes::default() });
    let router = bench.worker.router().with_control_state(ControlState { findings, ..ControlState::default() });
    bench.worker.set_control_state(&router);
    bench
}

/// From the first node to the last, but for one address, which is in that prefix.
fn with_unknown(field: usize, number: u16) -> Vec<u8> {
    let mut packet = ipv4(1, 3, 40);
    packet[field..][..4].copy_from_slice(&(10 << 24 | 99 << 16 | u32::from(number)).to_be_bytes());
    packet
}

fn path_id(number: u32) -> PathId {
    PathId(u128::from(number).to_be_bytes())
}

#[test]
fn packets_held_for_a_path() {
    let mut near = asking_gateway(0);
    (0..100).for_each(|_| near.feed(PortId::LOCAL, &with_unknown(DESTINATION, 1)));
    near.step();
    assert_eq!(near.dropped(SlowPathFull), 100 - 16);
    (2..502).for_each(|number| near.feed(PortId::LOCAL, &with_unknown(DESTINATION, number)));
    near.step();
    assert_eq!(near.dropped(SlowPathFull), 600 - 256);
    for (millis, given_up) in [(5999, 0), (1, 256)] {
        near.now = near.now + MILLISECOND * millis;
        near.step();
        assert_eq!(near.dropped(NoPath), given_up);
    }
}

#[test]
fn packets_whose_source_is_being_looked_up() {
    let mut far = asking_gateway(2);
    for (senders, realm) in (1..).zip(10..20) {
        let mut upstream = Upstream::on(&[realm, 2, 3], 2);
        (0..20)
            .for_each(|at| far.feed(WEST, &upstream.carry(Form::Full, PayloadType::IPV4, &with_unknown(SOURCE, at))));
        assert_eq!((far.sent(PortId::LOCAL).len(), far.dropped(WrongSource)), (0, 20 * senders - 64.min(8 * senders)));
    }
    for (millis, waiting) in [(2999, 64), (1, 0)] {
        far.now = far.now + MILLISECOND * millis;
        far.step();
        assert_eq!(far.dropped(WrongSource), 200 - waiting);
    }
}

#[test]
fn a_gateways_icmp_errors() {
    let mut near = asking_gateway(0);
    let mut errors_in_a_millisecond = || {
        near.now = near.now + MILLISECOND;
        (0..5).for_each(|_| near.feed(PortId::LOCAL, &ipv4(1, 9, 40)));
        near.sent(PortId::LOCAL).len()
    };
    let [_with_the_burst, errors] = [(); 2].map(|()| (0..1000).map(|_| errors_in_a_millisecond()).sum::<usize>());
    assert_eq!(errors, 1000);
}

#[test]
fn errors_for_one_port_and_prefix() {
    let nowhere = |vnode| Upstream::of(&[hop(2, vnode), hop(3, 0), hop(9, 0)], &[2], EXPIRY);
    let (mut bench, mut upstreams) = (Bench::new(config()), Vec::from_iter((0..20).map(nowhere)));
    let errors_after = |millis| {
        bench.now = bench.now + MILLISECOND * millis;
        upstreams.iter_mut().for_each(|upstream| (0..20).for_each(|_| bench.feed(WEST, &upstream.full(b""))));
        bench.sent(WEST).len()
    };
    assert_eq!([0, 50].map(errors_after), [200, 50]);
}

#[test]
fn relayed_paths() {
    let mut config = config();
    config.realm.inside = ports(&[WEST]);
    let (mut bench, mut stamped) = (Bench::new(config), Upstream::on(&PATH, INDEX + 1));
    let [full, short] = [stamped.full(b""), stamped.short(b"")];
    let on_path = |packet: &[u8], number| [&packet[..4], &path_id(number).0, &packet[20..]].concat();
    for round in 0..65 {
        (0..1024).for_each(|number| bench.feed(WEST, &on_path(&full, round * 1024 + number)));
        assert_eq!(bench.sent(EAST).len(), 1024);
    }
    let oldest = 65 * 1024 - 65_536;
    assert_eq!([oldest - 1, oldest].map(|it| bench.verdict(WEST, &on_path(&short, it))), [Err(UnknownPath), Ok(EAST)]);
}

#[test]
fn vnode_keys() {
    let (config, mut hops) = (config(), [2, 3].map(|realm| hop(realm, 0)));
    let mut admission = Admission::new(NonZeroUsize::MIN, config.pipeline.kernels.aes);
    let keys = hops.iter().map(|hop| Rc::new(ExpandedKey::new(&secret(2).provenance_key(hop.realm).unwrap())));
    let (stamps, root) = (vec![keys.collect()], PrefixKey::root(root_key(3)));
    for vnode in (0..1100).map(Vnode) {
        hops[1] = KeyedHop::delegated(hops[1].realm, vnode, root.vnode_key(vnode).unwrap());
        let packet = &Upstream(Sender::mint(&hops, |_| EXPIRY, stamps.clone(), 0).into()).full(b"");
        let layout = Layout::parse(packet).unwrap();
        let path = layout.path(packet).unwrap();
        let candidate = Candidate { layout, packet, ingress: WEST, path, hop: path.hop(1).unwrap() };
        assert_eq!(admission.admit(&config.realm, candidate, NOW, || false).err(), Some(TableFull.into()));
    }
    assert!((0..1100).filter(|vnode| admission.is_in_use(Vnode(*vnode))).eq(1100 - 1024..1100));
}

#[test]
fn the_slow_paths_realm_keys() {
    let mut config = config();
    config.pipeline.workers = 1;
    let router = Router::start(Arc::new(config), Arena::new(1500, 256).unwrap()).unwrap();
    let slow_path = router.slow_path.claim(0);
    let packet = Upstream::usual().full(b"");
    let agreements_after = |numbers: std::ops::Range<u32>| {
        // These are past the field's prime, which is quick to find, and is remembered as a key is.
        let realm = |number| RealmId([[0xff; 16], path_id(number).0].concat().try_into().unwrap());
        let (path, realms) = (PathKey::of(Layout::parse(&packet).unwrap(), &packet), numbers.map(realm).collect());
        let owner = ChargedTo { port: WEST, prefix_len: 0, vnode: Vnode(0) };
        assert!(slow_path.ask(Box::new(AgreementRequest { path, owner, identity: secret(3), realms })));
        while slow_path.answer().is_none() {
            std::thread::yield_now();
        }
        router.key_agreements.get()
    };
    assert_eq!([0..16_385, 1..16_385, 0..1].map(agreements_after), [16_385, 16_385, 16_386]);
}

#[test]
fn sprayed_packets_that_wait_for_their_worker() {
    let reorder_buffer = ReorderBuffer::default();
    let mut pool = waybill_linux::frames::Pool::new(&Arena::new(64, 8192).unwrap());
    let mut put = |number: u32| {
        let packet = pool.copy_of(&number.to_be_bytes()).unwrap();
        let delivery = Delivery { hops: None, packet, sender: RealmId([1; 32]), account: Account::default() };
        reorder_buffer.put(Tag { stream: 0, number }, delivery, NOW).is_ok()
    };
    assert_eq!((0..5000).filter(|number| put(*number)).count(), 2048);
    let number = |it: Delivery| u32::from_be_bytes(it.packet[..].try_into().unwrap());
    assert!((0..100).flat_map(|_| reorder_buffer.take(NOW)).map(number).eq(0..2048) && put(2048));
}

#[test]
fn the_ids_of_a_gateways_own_paths() {
    let (paths, state) = (OwnPaths::default(), Arc::default());
    (0..=65_536).for_each(|number| paths.insert(path_id(number), Path(&[]), &state, 0));
    assert_eq!([0, 1].map(|number| paths.find(path_id(number)).is_some()), [false, true]);
}

#[test]
fn probes_that_commands_await() {
    let (state, (reply, mut echoes)) = (PathState::default(), tokio::sync::mpsc::channel(100));
    (0..100).for_each(|counter| state.await_echo(path_id(0), counter, reply.clone()));
    // Each answer claims to be from the hop with its counter's number.
    (0..100).for_each(|counter| _ = state.handle_echo(path_id(0), counter, counter as usize, ErrorPayload::Answer));
    assert!(std::iter::from_fn(|| echoes.try_recv().ok()).map(|echo| echo.hop).eq(100 - 64..100));
}

#[test]
fn packets_that_wait_for_a_guests_mac_address() {
    let (mut config, address) = (config(), [10, 80, 0, 1].into());
    let groups = GroupsConfig::new("host", ["10.80.0.0/16".parse().unwrap()], MessageKeys::new(&[7; 32], None));
    let policy = policy_file::parse(std::path::Path::new("policy"), "if protocol == udp then allow").unwrap();
    let terms = PolicerConfig {
        group: "group".into(),
        addresses: vec![address],
        capacity: groups.guest_rate,
        max_flows: groups.max_flows,
        network: Arc::clone(&groups.network),
        classifier: Arc::new(Classifier::new(policy)),
    };
    (config.gateway, config.groups) = (Some(waybill_config::gateway::GatewayConfig::bare()), Some(groups));
    let link = Some((Default::default(), 1500));
    let (mut host, guest) =
        (Bench::new(config), Guest { id: GuestId(0), terms, link, has_reused_address: false, mailbox: Arc::default() });
    host.worker.set_guest_list(NOW, Arc::new(GuestList::new(vec![guest])));
    let flow = Flow { source: [192, 0, 2, 1].into(), destination: address, protocol: UDP, ports: [1, 2] };
    (0..100).for_each(|_| host.feed(PortId::LOCAL, &flow.udp_packet(b"").unwrap()));
    host.step();
    for (ticks, waiting) in [(28, 32), (3, 0)] {
        for _ in 0..ticks {
            host.now = host.now + TICK;
            host.step();
        }
        assert_eq!(host.dropped(NoNeighbor), 100 - waiting);
    }
}

#[test]
fn the_queue_of_a_port_with_a_rate() {
    let mut pool = waybill_linux::frames::Pool::new(&waybill_linux::frames::Arena::new(1500, 1024).unwrap());
    let held = |megabits: u64| {
        let shaper = Shaper::new(waybill_wire::rate::Rate(megabits * 1_000_000), 0, 500);
        let lane = crate::scheduler::QueueKey { keys: [1].into_iter().collect(), ..Default::default() };
        let ticket = crate::scheduler::Ticket { queued: NOW, counter: None, takes_mark: false };
        let mut queued = || Queued { frame: pool.allocate(1500).unwrap(), vnode: None, ticket };
        (0..600).take_while(|_| shaper.queue().push(&lane, 1500, queued()).is_none()).count()
    };
    assert_eq!([1, 24, 1000].map(held), [32, 100, 500]);
}

#[test]
fn vnodes_with_counters_of_their_own() {
    let mut bench = Bench::new(config());
    let context = &mut bench.worker.inner().context;
    assert_eq!((0..1100).filter(|vnode| context.account_of(Vnode(*vnode)).0 != 0).count(), 1023);
}
