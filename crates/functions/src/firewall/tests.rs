use pnet_packet::tcp::TcpFlags::{ACK, FIN, RST, SYN};
use proptest::prelude::*;
use waybill_settings::source::Source;
use waybill_testing::packets::tcp_packet;
use waybill_wire::path::{RealmId, Vnode, undated};
use waybill_wire::refusal::Remedy;

use super::Direction::{Inbound, Outbound, Transit};
use super::*;
use crate::function::PathPosition;
use crate::sites::Sites;

/// Site `n` is realm `n`, and has 10.n.0.0/16.
const NAMES: [&str; 3] = ["branch", "office", "lab"];
const BRANCH: u8 = 0;
const OFFICE: u8 = 1;
const LAB: u8 = 2;
const WEB: &str = "allow = [{ from = ['branch'], to = ['office'], services = ['tcp/80', 'udp/53'] }]";

fn policy(text: &str) -> Result<Arc<Policy>, FileError> {
    let (mut sites, source) = (Sites::default(), Source::of("f.toml", text));
    for (name, n) in NAMES.into_iter().zip(0..) {
        sites.add(name, &[RealmId([n; 32])], &[format!("10.{n}.0.0/16").parse().unwrap()]).unwrap();
    }
    let tables: std::collections::HashMap<String, Vec<Spanned<RuleEntry>>> = source.parse()?;
    let rules = |key| Rule::check_all(&source, key, tables.get(key).map_or(&[], |it| it), &|name| sites.named(name));
    let (allow, deny) = (rules("allow")?, rules("deny")?);
    Ok(Arc::new(Policy { trusts_gateway: true, allow, deny, inside: Default::default(), sites: Arc::new(sites) }))
}

fn firewall(text: &str) -> Firewall {
    Firewall::new(&policy(text).unwrap(), &Arc::default())
}

fn flow(from: u8, to: u8, ports: [u16; 2]) -> Flow {
    Flow { source: [10, from, 0, 1].into(), destination: [10, to, 0, 1].into(), protocol: UDP, ports }
}

fn call(packet: Vec<u8>, ends: [u8; 2]) -> Call {
    let hops = undated([ends[0], 9, ends[1]].map(|realm| (RealmId([realm; 32]), Vnode(0)))).into();
    Call {
        packet,
        now: UnixTime::from_seconds(1000),
        position: Some(PathPosition { hops, index: 1 }),
        ..Call::default()
    }
}

/// `None` if it passes, and else the rule and the remedy.
fn judge(firewall: &mut Firewall, mut call: Call) -> Option<(String, Option<Remedy>)> {
    let verdict = firewall.process(&mut call, &mut Outbox::new()).unwrap();
    (verdict != Verdict::Pass).then(|| (call.rule.unwrap().to_string(), call.remedy))
}

fn tcp(
    firewall: &mut Firewall,
    [from, to]: [u8; 2],
    ports: [u16; 2],
    flags: u8,
    data: &str,
) -> Option<(String, Option<Remedy>)> {
    judge(firewall, call(tcp_packet(flow(from, to, ports), flags, 1, data.as_bytes()), [from, to]))
}

#[test]
fn rules_choose_by_site_prefix_service_and_direction() {
    let text = "allow = ['tcp/22', { from = ['branch'], to = ['office'], services = ['tcp/80'] },
                         { from = ['10.2.0.0/24'], to = ['office'], both_ways = true }]
                deny = [{ name = 'no ssh to the lab', to = ['lab'], services = ['tcp/22'] }, { from = ['lab'], services = ['tcp/9'] }]";
    for (ends, port, expected) in [
        ([BRANCH, OFFICE], 80, None),
        ([OFFICE, BRANCH], 80, Some("no rule allows it")),
        ([BRANCH, LAB], 80, Some("no rule allows it")),
        ([BRANCH, OFFICE], 81, Some("no rule allows it")),
        ([OFFICE, BRANCH], 22, None),
        ([BRANCH, LAB], 22, Some("no ssh to the lab")),
        ([LAB, OFFICE], 5, None),
        ([OFFICE, LAB], 5, None),
        ([LAB, OFFICE], 9, Some("deny rule 2")),
    ] {
        let verdict = tcp(&mut firewall(text), ends, [40_000, port], SYN, "");
        assert_eq!(verdict, expected.map(|rule| (rule.into(), None)), "{ends:?} {port}");
    }
}

#[test]
fn a_site_gains_nothing_by_another_sites_address() {
    let (mut firewall, query) = (firewall(WEB), flow(BRANCH, OFFICE, [40_000, 53]).udp_packet(b"").unwrap());
    assert!((0..3).all(|_| judge(&mut firewall, call(query.clone(), [BRANCH, OFFICE])).is_none()));
    assert_eq!(judge(&mut firewall, call(query.clone(), [LAB, OFFICE])).unwrap().0, "its source is another site's");
    assert_eq!(judge(&mut firewall, call(query, [BRANCH, LAB])).unwrap().0, "no rule allows it");
}

#[test]
fn a_mistake_in_a_rule_is_placed() {
    for (text, words) in [
        ("allow = [{ from = ['brunch'] }]", r#"1:20: there is no site "brunch"; did you mean "branch""#),
        ("allow = [{ form = ['branch'] }]", r#"1:12: "form" is not a known key"#),
        ("allow = [{ to = [] }]", "1:17: this list is empty"),
        ("deny = [{ to = ['10.1.0.300'] }]", "1:17: "),
        ("allow = ['tpc/80']", r#"1:10: "tpc/80" is not a service"#),
        ("allow = [80]", "a service in quotes"),
    ] {
        let error = policy(text).err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn new_rules_keep_what_they_allow_and_reset_the_rest() {
    let mut old = firewall("allow = ['tcp/80', 'tcp/81']");
    for (port, flags) in [(80, SYN), (80, ACK), (81, SYN), (81, ACK)] {
        assert_eq!(tcp(&mut old, [BRANCH, OFFICE], [40_000, port], flags, ""), None);
    }
    let mut new = Firewall::new(&policy(WEB).unwrap(), &old.connections);
    let mut reply = |port, flags, data| tcp(&mut new, [OFFICE, BRANCH], [port, 40_000], flags, data);
    assert_eq!(reply(80, ACK, "data"), None);
    assert_eq!(reply(81, ACK, "data"), Some(("no rule allows it".into(), Some(Remedy::Reset))));
    assert_eq!([reply(81, RST | ACK, "").is_none(), reply(81, RST | ACK, "data").is_none()], [true, false]);
}

#[test]
fn only_the_client_restores_an_unknown_connection() {
    let mut firewall = firewall(WEB);
    let from_server = |firewall: &mut _, flags, data| tcp(firewall, [OFFICE, BRANCH], [80, 40_000], flags, data);
    let asks = Some(("it belongs to no connection".into(), Some(Remedy::Keepalive)));
    assert_eq!([from_server(&mut firewall, ACK, ""), from_server(&mut firewall, ACK, "data")], [None, asks.clone()]);
    assert_eq!(tcp(&mut firewall, [BRANCH, OFFICE], [40_000, 80], RST, ""), None);
    assert_eq!(from_server(&mut firewall, ACK, "data"), asks);
    assert_eq!(tcp(&mut firewall, [BRANCH, OFFICE], [40_000, 80], ACK, ""), None);
    assert_eq!(from_server(&mut firewall, ACK, "data"), None);
    assert!(from_server(&mut firewall, SYN, "").is_some());
}

#[test]
fn workers_share_connections_which_last_while_they_are_used_and_no_longer() {
    let (first, query) = (firewall(WEB), flow(BRANCH, OFFICE, [161, 53]));
    let mut workers = [Firewall::new(&first.policy, &first.connections), first];
    let mut allows = |worker: usize, flow: Flow, millis: u64| {
        let (packet, now) = (flow.udp_packet(b"").unwrap(), UnixTime(millis * 1_000_000));
        judge(&mut workers[worker], Call { packet, now, ..Call::default() }).is_none()
    };
    assert!(!allows(1, query.reversed(), 0) && allows(0, query, 0));
    assert!((0..1_000_000).step_by(300).all(|millis| allows(1, query.reversed(), millis)));
    assert!(!allows(1, query.reversed(), 1_181_000));
}

fn verdicts<const N: usize>(text: &str, packets: [(Flow, Direction); N]) -> [bool; N] {
    let mut firewall = firewall(text);
    packets.map(|(flow, direction)| {
        judge(&mut firewall, Call { packet: flow.udp_packet(b"").unwrap(), direction, ..Call::default() }).is_none()
    })
}

#[test]
fn what_the_gateway_sends_opens_the_way_for_its_answers() {
    let query = flow(BRANCH, OFFICE, [161, 53]);
    let answer = (query.reversed(), Inbound);
    assert_eq!(verdicts("", [answer, (query, Outbound), answer, answer]), [false, true, true, true]);
}

#[test]
fn a_packet_from_outside_opens_no_way_in_with_this_sites_address() {
    let query = flow(BRANCH, OFFICE, [161, 53]);
    for direction in [Inbound, Transit] {
        assert_eq!(verdicts(WEB, [(query, direction), (query.reversed(), Inbound)]), [true, false]);
    }
}

proptest! {
    #![proptest_config(waybill_testing::seeded(256))]

    /// The branch has no connection, so its host answers whatever arrives with a reset.
    #[test]
    fn a_server_alone_gets_nothing_in_but_empty_keepalives(
        steps in prop::collection::vec((prop::sample::select(vec![22, 80, 5432]), 0..64u8, any::<bool>(), any::<bool>()), 1..40),
    ) {
        let mut firewall = firewall(WEB);
        for (port, flags, has_data, is_udp) in steps {
            let passes = if is_udp {
                judge(&mut firewall, call(flow(OFFICE, BRANCH, [53, port]).udp_packet(b"x").unwrap(), [OFFICE, BRANCH])).is_none()
            } else {
                tcp(&mut firewall, [OFFICE, BRANCH], [80, port], flags, if has_data { "x" } else { "" }).is_none()
            };
            prop_assert_eq!(passes, !is_udp && !has_data && port == 5432 && flags & (SYN | ACK | RST | FIN) == ACK);
            tcp(&mut firewall, [BRANCH, OFFICE], [port, 80], RST, "");
        }
    }
}
