//! New configurations for a daemon that is carrying traffic.

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3};
use crate::sealing::name_as_reader;
use crate::shell::{self, wait_until};
use crate::traffic::{curl, without_loss};
use crate::web::{self, WebServer, assert_stopped};

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        case!(a_gateway_gets_new_addresses_routes_and_a_new_device).in_lab("line:3"),
        case!(a_function_comes_and_goes_and_keeps_its_state_meanwhile).in_lab("line:3"),
        case!(rules_and_certifiers_change_at_once).variant("ip").in_lab("line:3 --rbf ip"),
        case!(rules_and_certifiers_change_at_once).variant("icing").in_lab("line:3 --rbf icing"),
    ];
    for (variant, options) in [
        ("xdp", "--backend xdp --workers 2"),
        ("packet", "--backend packet --workers 2"),
        ("rbf_xdp", "--backend xdp --rbf ip"),
        ("rbf_packet", "--backend packet --rbf ip"),
    ] {
        let case = case!(a_new_port_and_a_broken_file_cost_the_old_links_nothing);
        cases.push(case.variant(variant).in_lab(&format!("line:3 {options}")));
    }
    cases.push(case!(a_new_link_carries_a_new_path).in_lab("line:3"));
    cases.push(case!(any_number_of_new_ports_get_af_xdp).in_lab("line:3 --backend xdp --workers 2"));
    for backend in ["xdp", "packet"] {
        let case = case!(a_new_jumbo_link_costs_the_old_links_nothing).variant(backend);
        cases.push(case.in_lab(&format!("line:3 --backend {backend} --workers 2")));
    }
    cases.push(case!(ports_take_up_a_larger_mtu).in_lab("line:3 --backend packet"));
    cases.into_iter().map(|case| case.needs(&[Need::Program("ip"), Need::Program("curl")])).collect()
}

fn a_new_port_and_a_broken_file_cost_the_old_links_nothing() {
    let (good, hang_up) = (std::fs::read_to_string(R2.lab("config")).unwrap(), format!("kill -HUP {}", R2.lab("pid")));
    let neighbor = if good.contains("[realm]") {
        format!("neighbor = '{}'", shell::ok("waybill keygen new"))
    } else {
        String::new()
    };
    // First in the file, so that the others' places change.
    let with_port =
        good.replacen("[[port]]", &format!("[[port]]\nname = 'new'\ninterface = 'new0'\n{neighbor}\n[[port]]"), 1);
    without_loss([R1, R3], || {
        R2.edit(|_| with_port.clone());
        shell::refused(&R2.exec("waybill reload"), 0, &["there is no interface new0", "down until then"]);
        R2.ok("ip link add new0 up type veth peer name new1");
        wait_until("it has opened the port", || R2.port("new")["backend"].as_str().is_some_and(|it| it != "none"));

        R2.edit(|text| text.replace("interface = 'new0'", "interfase = 'new0'"));
        shell::ok(&hang_up);
        R2.await_log("did you mean \"interface\"?");
        assert_eq!((R2.count("reloads"), R2.port("new")["name"].clone()), (1, "new".into()));

        R2.edit(|_| good.replace("workers = ", "workers = 1"));
        assert!(shell::run(&R2.exec("waybill reload")).stderr.contains("the number of workers stays"));
        assert_eq!(R2.status()["ports"].as_array().unwrap().len(), 3);
        (0..5).for_each(|_| [R1, R3].into_iter().for_each(|node| node.reload(|text| text)));
    });
    assert_eq!([R1, R2, R3].map(|node| node.status()["dropped"].to_string()), ["{}"; 3]);
}

/// Gives r1 and r3 a port each, on a new link between them.
fn link_the_ends(mtu: usize) {
    shell::ok(&format!("ip -n r1 link add to-r3 up mtu {mtu} type veth peer name to-r1 mtu {mtu} netns r3"));
    R3.ok("ip link set to-r1 up");
    for (node, other) in [(R1, R3), (R3, R1)] {
        let port = format!("[[port]]\nname = 'direct'\ninterface = 'to-{}'\nneighbor = '{}'\n", other.0, other.id());
        // XDP has no jumbo frames.
        let backend = if mtu <= 1500 { node.port("to-r2")["backend"].clone() } else { "auto".into() };
        let port = format!("{port}backend = {backend}\n");
        node.reload(|text| text.replace("\"to-r2\"]", "\"to-r2\", \"direct\"]") + &port);
    }
}

fn take_the_direct_path() {
    for (node, other) in [(R1, R3), (R3, R1)] {
        node.reload(|text| {
            let (long, short) = (format!("path = [\"r2\", \"{}\"]", other.0), format!("path = [\"{}\"]", other.0));
            text.replace(&long, &short).replace("mtu = 1500", "")
        });
    }
    R1.await_reach(R3.addresses()[0]);
    curl(R1, R3);
}

fn ping_jumbo(from: Node, to: Node) {
    from.ok(&format!("ping -c 1 -W 60 -M do -s 8700 {}", to.addresses()[0]));
}

fn a_new_link_carries_a_new_path() {
    link_the_ends(1500);
    take_the_direct_path();
    assert_eq!(R2.count("received"), 0);
}

fn any_number_of_new_ports_get_af_xdp() {
    let stranger = shell::ok("waybill keygen new");
    let port = |n| format!("[[port]]\nname = 'p{n}'\ninterface = 'p{n}'\nneighbor = '{stranger}'\nbackend = 'xdp'\n");
    without_loss([R1, R3], || {
        for node in [R1, R3] {
            (0..4).for_each(|n| drop(node.ok(&format!("ip link add p{n} up type veth peer name q{n}"))));
            node.reload(|text| text + &(0..4).map(port).collect::<String>());
        }
        link_the_ends(1500);
    });
    take_the_direct_path();
    // More than there are frames, so that any that did not come back would be missed.
    R1.ok(&format!("ping -f -c 40000 -l 32 -w 120 {}", R3.addresses()[0]));
    for node in [R1, R3] {
        assert_eq!(["p0", "p3", "direct"].map(|name| node.port(name)["backend"].to_string()), ["\"xdp\""; 3]);
        assert!(node.port("direct")["sent"].as_u64() >= Some(40_000));
        assert_eq!(node.status()["dropped"].to_string(), "{}");
    }
}

fn a_new_jumbo_link_costs_the_old_links_nothing() {
    let backend = R1.port("to-r2")["backend"].clone();
    without_loss([R1, R3], || link_the_ends(9000));
    curl(R1, R3);
    assert_eq!(R1.port("to-r2")["backend"], backend);
    take_the_direct_path();
    ping_jumbo(R1, R3);
}

fn ports_take_up_a_larger_mtu() {
    for (node, other) in [(R1, R2), (R2, R1), (R2, R3), (R3, R2)] {
        node.ok(&format!("ip link set to-{} mtu 9000", other.0));
    }
    [R1, R2, R3].into_iter().for_each(|node| node.reload(|text| text.replace("mtu = 1500", "")));
    R1.await_reach(R3.addresses()[0]);
    ping_jumbo(R1, R3);
}

fn a_gateway_gets_new_addresses_routes_and_a_new_device() {
    [R1, R3].into_iter().for_each(|node| node.reload(|text| text.replace("10.77.0.3", "10.99.0.3")));
    R1.ping("10.99.0.3".parse().unwrap());
    assert!(!R1.ok("ip route").contains("10.77.0.3") && !R3.ok("ip address").contains("10.77.0.3"));

    R1.ok("ip route add blackhole 10.99.0.2");
    R1.edit(|text| text.replace("10.77.0.2", "10.99.0.2"));
    for _ in 0..2 {
        assert!(shell::run(&R1.exec("waybill reload")).stderr.contains("has a route to 10.99.0.2/32 already"));
    }
    R1.ok("ip route del blackhole 10.99.0.2");
    R1.edit(|text| text.replace("[gateway]", "[gateway]\ninterface = 'lo'"));
    shell::refused(&R1.exec("waybill reload"), 1, &["the old configuration stays", "there is such an interface"]);
    R1.reload(|text| text.replace("'lo'", "'renamed0'"));
    R1.await_reach("10.99.0.3".parse().unwrap());
    assert!(!R1.ok("ip link").contains("waybill0"));
}

fn a_function_comes_and_goes_and_keeps_its_state_meanwhile() {
    let (_server, plain) = (WebServer::start(R3, &[80, 81]), std::fs::read_to_string(R2.lab("config")).unwrap());
    let with_firewall = |allow: &str| {
        plain.replace("[[vnode]]", "[[vnode]]\nfunction = 'wall'")
            + &format!("[[function]]\nname = 'wall'\nkind = 'firewall'\nallow = ['{allow}']\n")
    };
    name_as_reader(R2, [R1, R3]);
    R2.reload(|_| with_firewall("tcp/80"));
    web::get(R1, "http://10.77.0.3/");
    assert_stopped(R1, "http://10.77.0.3:81/", R2, "function_drop");

    R2.reload(|_| with_firewall("udp/53"));
    assert_stopped(R1, "http://10.77.0.3/", R2, "function_drop");
    let (client, server) =
        (R1.udp_socket(R1.addresses()[0]), R3.inside(|| std::net::UdpSocket::bind("10.77.0.3:53")).unwrap());
    server.set_read_timeout(Some(shell::PATIENCE)).unwrap();
    client.connect("10.77.0.3:53").unwrap();
    wait_until("a question gets through", || {
        server.set_nonblocking(true).unwrap();
        client.send(b"?").is_ok() && server.recv(&mut [0]).is_ok()
    });
    R2.reload(|text| text + "# only a comment\n");
    client.set_nonblocking(true).unwrap();
    wait_until("the answer is still let back", || {
        server.send_to(b"!", client.local_addr().unwrap()).is_ok() && client.recv(&mut [0]).is_ok()
    });

    R2.reload(|_| plain.clone());
    web::get(R1, "http://10.77.0.3:81/");
}

fn rules_and_certifiers_change_at_once() {
    let _server = WebServer::start(R3, &[80, 81]);
    web::get(R1, "http://10.77.0.3:81/");
    R3.sign(&format!("config/rules/port-filter.rule --let Host=10.77.0.3 -o {}", R1.file("filter.signed")));
    R1.reload(|text| text.replace("../r3/rule.signed", "filter.signed"));
    assert_stopped(R1, "http://10.77.0.3:81/", R1, "rule_drop");
    web::get(R1, "http://10.77.0.3/");

    let (other, trusting) =
        (shell::ok("waybill rule keygen other"), std::fs::read_to_string(R3.lab("config")).unwrap());
    R3.reload(|text| {
        let (start, rest) = text.split_once("certifiers = ").unwrap();
        format!("{start}certifiers = ['{other}']\n{}", &rest[rest.find('\n').unwrap()..rest.find("[[rule]]").unwrap()])
    });
    assert_stopped(R1, "http://10.77.0.3/", R3, "unknown_certifier");
    R3.reload(|_| trusting);
    web::get(R1, "http://10.77.0.3/");
}
