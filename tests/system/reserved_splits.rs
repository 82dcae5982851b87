//! Reservations and splits with sinks, pathlets, inside links and each other, in `config/control/mixed.toml`.

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need};
use crate::node::Node;
use crate::shell::{self, wait_until};

const CLIENT: Node = Node("client");
const WEST: Node = Node("west");
const EAST: Node = Node("east");
const PATHLETS: Node = Node("pathlets");
const NEAR: Node = Node("near");
const SERVER: Node = Node("server");

const BY_FORWARDERS: &str = "west server";
const BY_PATHLET: &str = "pathlets near server";

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(a_split_reserves_its_shares_to_a_sink_across_forwarders_and_pathlets),
        case!(a_reservation_starts_crosses_and_ends_at_forwarders_and_obeys_sinks_and_pathlets),
    ];
    let needs = ["ip", "ping"].map(Need::Program);
    cases.into_iter().map(|case| case.in_lab("config/control/mixed.toml --backend packet").needs(&needs)).collect()
}

/// Waits until the node's reservations are on these paths, and have these kilobits a second.
#[track_caller]
fn await_reservations(node: Node, expected: &[(&str, u64)]) {
    let describe = |own: &Value| {
        let names = own["path"].as_array().unwrap().iter().map(|it| it.as_str().unwrap().trim_end_matches(".lab"));
        (Vec::from_iter(names).join(" "), own["rate"].as_u64().unwrap() / 1000)
    };
    wait_until(&format!("{} has reserved {expected:?}", node.0), || {
        let own: Vec<_> = node.reserve("list")["own"].as_array().unwrap().iter().map(describe).collect();
        own.len() == expected.len() && expected.iter().all(|(path, rate)| own.contains(&(path.to_string(), *rate)))
    });
}

/// Waits until pings have been answered, and each of `routers` has counted more packets under this key.
#[track_caller]
fn await_traffic(from: Node, to: Node, key: &str, routers: &[Node]) {
    let (before, address) = (Vec::from_iter(routers.iter().map(|it| it.count(key))), to.addresses()[0]);
    wait_until(&format!("{}'s pings count as {key}", from.0), || {
        shell::succeeds(&from.exec(&format!("ping -c 20 -i 0.005 -w 2 {address}")))
            && routers.iter().zip(&before).all(|(router, before)| router.count(key) >= before + 20)
    });
}

fn set_risk(node: Node, port: &str, risk: u8) {
    let name = format!("name = \"{port}\"");
    node.reload(|config| config.replace(&name, &format!("{name}\nrisk = {risk}")));
}

fn a_split_reserves_its_shares_to_a_sink_across_forwarders_and_pathlets() {
    let routers = [CLIENT, WEST, EAST, PATHLETS, NEAR, SERVER];
    await_reservations(CLIENT, &[(BY_FORWARDERS, 4000), (BY_PATHLET, 4000)]);
    await_traffic(CLIENT, SERVER, "reserved_packets", &routers);

    // Either forwarder may be the one that computes, and each alone knows this of its link.
    for (forwarder, port, risk, rate) in [(WEST, "to-client", 3, 2000), (EAST, "to-server", 7, 1000)] {
        set_risk(forwarder, port, risk);
        CLIENT.lab("restart");
        await_reservations(CLIENT, &[(BY_FORWARDERS, rate), (BY_PATHLET, 8000 - rate)]);
    }

    SERVER.set_policy("[[inbound]]\nrealms = [\"client\"]\nvia = [\"pathlets\"]");
    await_reservations(CLIENT, &[(BY_PATHLET, 8000)]);
    wait_until("both forwarders have let go", || [WEST, EAST].iter().all(|it| it.carried_rates().is_empty()));
    await_traffic(CLIENT, SERVER, "reserved_packets", &[PATHLETS, SERVER]);

    SERVER.set_policy("");
    CLIENT.reload(|config| config.replace("\nrate = \"8000000bit\"", ""));
    await_reservations(CLIENT, &[]);
    wait_until("it is split with no rate", || CLIENT.routing()["splits"][0]["paths"] == 2);
    await_traffic(CLIENT, SERVER, "forwarded", &[WEST, EAST, PATHLETS, NEAR]);

    // The forwarder that starts a split is not the one with the link to the server.
    let route = format!("\n[[route]]\nto = [\"{}\"]\nsplit = \"packets\"\nrate = \"8Mbit\"\n", SERVER.addresses()[0]);
    WEST.reload(|config| config + &route);
    await_reservations(WEST, &[("server", 2400), ("client pathlets near server", 5600)]);
    await_traffic(WEST, SERVER, "reserved_packets", &routers);
}

fn a_reservation_starts_crosses_and_ends_at_forwarders_and_obeys_sinks_and_pathlets() {
    CLIENT.reload(|config| {
        [&config[..config.find("[[route]]").unwrap()], &config[config.find("[gateway]").unwrap()..]].concat()
    });
    await_reservations(CLIENT, &[]);
    let refused = |arguments: &str, words: &str| {
        shell::refused(&CLIENT.exec(&format!("waybill reserve request server {arguments}")), 1, &[words]);
    };
    CLIENT.reserve("request server --rate 1Mbit --via pathlets");
    await_traffic(CLIENT, SERVER, "reserved_packets", &[PATHLETS, NEAR, SERVER]);
    refused("--rate 1Mbit --path pathlets,near,detour", "pathlets.lab refused");
    SERVER.set_policy("[[inbound]]\nrealms = [\"client\"]\nvia = [\"pathlets\"]");
    refused("--rate 1Mbit --path west", "server.lab refused");
    SERVER.set_policy("");

    // The inside link is the narrowest, and then the other forwarder's own link is.
    for (forwarder, port, capacity, most) in
        [(WEST, "to-east", "20Mbit", 16_000_000), (EAST, "to-server", "10Mbit", 8_000_000)]
    {
        let name = format!("name = \"{port}\"");
        forwarder.reload(|config| config.replace(&name, &format!("{name}\nrate = \"{capacity}\"")));
        let made = CLIENT.reserve("request server --rate 1Gbit --min 1Mbit --path west")["reservation"].clone();
        assert_eq!(json!([made["link_rate"], made["narrowest"]]), json!([most, "west.lab"]));
        await_traffic(CLIENT, SERVER, "reserved_packets", &[WEST, EAST, SERVER]);
        assert!(CLIENT.reserve("delete server")["problem"].is_null());
        assert!([WEST, EAST, SERVER].iter().all(|node| node.carried_rates().is_empty()));
    }

    // The gateway is at west, so these cross east.
    SERVER.reserve("request west --rate 1Mbit");
    await_traffic(SERVER, WEST, "reserved_packets", &[EAST, WEST]);
    SERVER.reserve("delete west");
    WEST.reserve("request server --rate 1Mbit");
    [WEST, EAST].iter().for_each(|forwarder| drop(forwarder.lab("restart")));
    await_reservations(WEST, &[("server", 1000)]);
    await_traffic(WEST, SERVER, "reserved_packets", &[WEST, EAST, SERVER]);
}
