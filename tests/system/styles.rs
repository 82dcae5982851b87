//! Each style of routing in its example, with what it forbids, and real topologies.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need, public_data};
use crate::node::Node;
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    let example = |name: &str| format!("config/control/{name}.toml --backend packet");
    let cases = [
        case!(sirp_refers_down_its_names_and_forbids_valleys).in_lab(&example("sirp")),
        case!(a_host_is_given_its_name_and_keeps_its_address).variant("sirp").in_lab(&example("sirp")),
        case!(a_host_is_given_its_name_and_keeps_its_address)
            .variant("bgp")
            .in_lab(&(example("sirp") + " --control bgp")),
        case!(bgp_forbids_transit_between_peers).in_lab(&example("bgp")),
        case!(unwanted_traffic_dies_at_the_first_honest_realm).in_lab(&example("default-off")),
        case!(a_sink_chooses_the_paths_to_it).in_lab(&example("sink")),
        case!(pathlets_must_be_followed_to_their_ends).in_lab(&example("pathlets")),
        case!(the_benchmarks_of_the_control_plane_count_real_answers).alone().needs(&[Need::PublicData]),
        case!(graphs_with_islands_and_awkward_labels_make_labs).alone().needs(&[Need::PublicData]),
    ];
    let geant = |style: &str| {
        let lab = format!("'{}' --control {style} --backend packet", topology("Geant2012.graphml"));
        case!(geant_carries_every_pair_and_routes_around_a_withdrawal)
            .alone()
            .variant(style)
            .in_lab(&lab)
            .needs(&[Need::PublicData])
    };
    cases
        .into_iter()
        .chain(["sirp", "bgp"].map(geant))
        .map(|case| case.needs(&[Need::Program("ip"), Need::Program("ping")]))
        .collect()
}

/// Gives a node a written path, as a sender would that cheats. `key` names the file of each hop's key, and its prefix.
fn force_path(sender: Node, hops: &[(Node, u32)], key: impl Fn(Node) -> String) {
    let mut tables = String::new();
    for (node, vnode) in hops {
        tables += &format!(
            "\n[[hop]]\nname = \"{}\"\nrealm = \"{}\"\nvnode = {vnode}\nkey_file = \"{}\"\n",
            node.0,
            node.id(),
            key(*node)
        );
    }
    let (names, end): (Vec<_>, _) =
        (hops.iter().map(|(node, _)| node.0).collect(), hops[hops.len() - 1].0.addresses()[0]);
    sender.reload(|text| format!("{text}{tables}\n[[route]]\nto = [\"{end}/32\"]\npath = {names:?}\n"));
}

const OPEN: u32 = 0xfffe_0000;
const GRANTED: u32 = 0xfffd_0000;
const PATHLET: u32 = 0xfffc_0000;

/// A sender that has every key of every realm still gets no further than the forwarder's policy.
fn assert_stopped_at(guard: Node, sender: Node, hops: &[(Node, u32)]) {
    sender
        .edit(|text| text + "\n[[vnode]]\nprefix = \"0/32\"\nfrom = [\"local\"]\nto = [\"to-" + hops[0].0.0 + "\"]\n");
    force_path(sender, hops, |node| node.file("realm.vnode"));
    let before = guard.dropped("policy");
    wait_until("the forwarder refuses", || !sender.pings(hops[hops.len() - 1].0) && guard.dropped("policy") > before);
}

fn sirp_refers_down_its_names_and_forbids_valleys() {
    let [north, south, isp, both, far] = ["north", "south", "isp", "both", "far"].map(Node);
    let names = |node: Node| node.ok("waybill realms");
    assert!(!names(isp).contains("far.south.lab") && !names(far).contains("isp.north.lab"));
    assert_eq!(isp.getpath("far.south.lab")["asked"], json!(["south.lab", "far.south.lab"]));
    assert_eq!(
        far.getpath("laptop.isp.north.lab")["asked"],
        json!(["north.lab", "isp.north.lab", "laptop.isp.north.lab"])
    );
    isp.await_path(far, "north south far");
    // far has north's certificate and asks nothing, so north must find out whose packet it is.
    far.ping(north.addresses()[0]);
    assert_eq!(north.dropped("wrong_source"), 0);
    assert_eq!(isp.getpath("nobody.south.lab")["refusals"][0]["reason"], "no_such_target");

    shell::ok("ip -n north link set to-south down");
    wait_until("only the valley is left", || isp.getpath("far.south.lab")["ok"] == false);
    both.await_path(far, "south far");
    isp.await_path(both, "north both");
    assert_stopped_at(both, isp, &[north, both, south, far].map(|node| (node, OPEN)));
}

fn a_host_is_given_its_name_and_keeps_its_address() {
    let [laptop, isp, far] = ["laptop", "isp", "far"].map(Node);
    let config = std::fs::read_to_string(laptop.lab("config")).unwrap();
    assert!(!config.contains("10.77") && !config.contains("trust") && !config.contains("binding"), "{config}");
    assert_eq!(laptop.addresses().map(|it| it.to_string()), ["10.77.3.1", "fd77:0:0:3::1"]);
    assert_eq!(laptop.routing()["name"], "laptop.isp.north.lab");
    far.await_path(laptop, "south north isp laptop");
    laptop.await_reach(far.addresses()[1]);

    shell::ok("kill -9 $(waybill lab pid isp) $(waybill lab pid laptop)");
    // What its realm gave it stays guarded, while it has no realm to ask.
    laptop.lab("restart");
    let route = laptop.exec(&format!("ip route get {}", far.addresses()[0]));
    shell::refused(&route, 2, &["No route to host"]);
    isp.lab("restart");
    assert_eq!(isp.routing()["store"]["entries"], 2);
    wait_until("it has joined again", || far.pings(laptop));
    assert!(laptop.ok("ip address show waybill0").contains("10.77.3.1/32"));
}

fn bgp_forbids_transit_between_peers() {
    let [west, middle, east, shop] = ["west", "middle", "east", "shop"].map(Node);
    assert_eq!([west.found("east"), west.found("shop")], [["detour east"], ["middle shop"]]);
    west.await_path(shop, "middle shop");
    // Every key was in an advert, so nobody has been asked anything.
    assert_eq!([middle, shop].map(|node| node.routing()["requests_answered"].clone()), [0, 0]);
    shell::ok("ip -n west link set to-detour down");
    wait_until("the route is withdrawn", || west.found("east").is_empty());
    assert_stopped_at(middle, west, &[(middle, OPEN), (east, OPEN)]);
}

fn unwanted_traffic_dies_at_the_first_honest_realm() {
    let [friend, stranger, edge, core, server] = ["friend", "stranger", "edge", "core", "server"].map(Node);
    friend.await_path(server, "edge core server");
    assert!(edge.routing()["requests_answered"].as_u64() > Some(0));
    shell::refused(&stranger.exec("waybill getpath server"), 1, &["server.core.lab refused"]);
    assert!(stranger.ping_error("10.77.0.5").contains("filtered"));

    let carried = || {
        core.status()["vnodes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["vnode"] != u32::MAX)
            .cloned()
            .collect::<Value>()
    };
    let before = carried();
    stranger.edit(|text| text + "\n[[vnode]]\nprefix = \"0/32\"\nfrom = [\"local\"]\nto = [\"to-edge\"]\n");
    force_path(stranger, &[edge, core, server].map(|node| (node, GRANTED)), |_| stranger.file("realm.vnode"));
    wait_until("edge drops it", || !stranger.pings(server) && edge.dropped("bad_consent") > 0);
    assert_eq!((carried(), core.dropped("bad_consent")), (before, 0));
}

fn a_sink_chooses_the_paths_to_it() {
    let [client, isp, server] = ["client", "isp", "server"].map(Node);
    client.await_path(server, "isp scrub server");
    assert_eq!(server.found("client")[0], "isp client");
    assert_eq!(client.getpath("server")["asked"], json!(["server.lab"]));
    assert_eq!(client.getpath("server --avoid scrub")["ok"], false);
    assert_stopped_at(server, client, &[(isp, OPEN), (server, OPEN)]);
}

fn pathlets_must_be_followed_to_their_ends() {
    let [a, b, c, d] = ["a", "b", "c", "d"].map(Node);
    a.await_path(d, "b c d");
    assert_eq!(d.path_in_use("10.77.0.1").unwrap(), "e b a");
    shell::refused(&a.exec("waybill getpath e"), 1, &["b.lab refused"]);
    assert_eq!(a.getpath("c")["ok"], false);
    assert_stopped_at(b, a, &[(b, PATHLET), (c, OPEN)]);
}

fn topology(name: &str) -> String {
    public_data().unwrap_or_default().join("topologies").join(name).display().to_string()
}

fn geant_carries_every_pair_and_routes_around_a_withdrawal() {
    let listed = shell::json("waybill lab nodes --json");
    let socket = |node: &Value| {
        let name = node["name"].as_str().unwrap().to_owned().leak();
        let socket = Node(name).udp_socket(node["ipv4"].as_str().unwrap().parse().unwrap());
        socket.set_nonblocking(true).map(|()| socket).unwrap()
    };
    let sockets: Vec<_> = listed["nodes"].as_array().unwrap().iter().map(socket).collect();
    let mut missing: BTreeSet<_> = (0..40u8).flat_map(|from| (0..40).map(move |to| (from, to))).collect();
    assert_eq!(sockets.len(), 40);
    wait_until("every pair is reached", || {
        // All at once would starve forty daemons that share two CPUs.
        for &(from, to) in missing.iter().take(160) {
            let _ = sockets[usize::from(from)].send_to(&[from, to], sockets[usize::from(to)].local_addr().unwrap());
        }
        std::thread::sleep(Duration::from_millis(250));
        let mut pair = [0; 2];
        for socket in &sockets {
            while socket.recv(&mut pair).is_ok() {
                missing.remove(&pair.into());
            }
        }
        missing.is_empty()
    });

    let [uk, de, at] = ["UK", "DE", "AT"].map(Node);
    let crosses_de =
        || uk.pings(at).then(|| uk.path_in_use(&at.addresses()[0].to_string())).flatten().map(|it| it.contains("de"));
    wait_until("the shortest path is in use", || crosses_de() == Some(true));
    de.set_policy("default = 'no-transit'");
    wait_until("it is routed around", || crosses_de() == Some(false));
}

fn the_benchmarks_of_the_control_plane_count_real_answers() {
    let abilene = topology("Abilene.graphml");
    let result = shell::json(&format!("waybill bench convergence {abilene} --cuts 1 --backend packet --json"));
    assert!(result["pairs"] == 110 && result["cuts"][0]["pairs"].as_u64() > Some(0), "{result}");
    let rates = shell::json("waybill bench getpath --seconds 0.01 --json");
    assert!(rates["hops"] == 7 && rates["requests"] == 2000, "{rates}");
}

fn graphs_with_islands_and_awkward_labels_make_labs() {
    let in_lab = |name: &str, script: &str| {
        shell::ok(&format!("waybill lab run {} --backend packet -- bash -ec '{script}'", topology(name)))
    };
    in_lab("Abilene.gml", r#"waybill lab exec "New York" -- ping -c 1 "$(waybill lab addr Los-Angeles)""#);
    let nodes: Value = serde_json::from_str(&in_lab("Ntt.graphml --control bgp", "waybill lab nodes --json")).unwrap();
    assert_eq!(nodes["nodes"].as_array().unwrap().len(), 47);
    for name in ["Cogentco.graphml", "DialtelecomCz.gml", "Janetbackbone.graphml", "Rnp.gml"] {
        assert!(shell::ok(&format!("waybill lab draw {}", topology(name))).contains("</svg>"));
    }
    shell::refused(&format!("waybill lab run {}", topology("Kdl.gml")), 1, &["754 nodes", "route simulate"]);
}
