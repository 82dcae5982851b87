//! Sealing, and replay across restarts, between real daemons.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::json;

use crate::capture::Capture;
use crate::case;
use crate::dissector::TSHARK;
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3, R4};
use crate::shell::{self, wait_until};

const SECRET: &str = "4111-1111-1111-1111";
const FIREWALL: &str = "\n[[function]]\nname = 'wall'\nkind = 'firewall'\nallow = ['udp/9000']\n";

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        case!(an_unnamed_firewall_is_reported_until_it_is_named).in_lab("line:3"),
        case!(a_policy_names_the_readers_of_found_paths).in_lab("line:4 --control sirp"),
        case!(no_link_shows_a_delegated_key).in_lab("line:3 --control sirp"),
        case!(the_tools_know_sealed_packets).in_lab("line:3").needs(&[Need::Program("tshark")]),
        case!(status_shows_what_goes_in_clear).in_lab("line:3 --no-seal"),
        case!(the_benchmark_carries_what_it_times),
    ];
    for (name, options) in
        [("plain", "--workers 2"), ("rbf", "--rbf icing"), ("found", "--control bgp --backend packet")]
    {
        cases.push(case!(no_link_shows_a_payload_or_an_address).variant(name).in_lab(&format!("line:4 {options}")));
    }
    for (name, options) in [("sealed", "--workers 2"), ("clear", "--no-seal")] {
        let case = case!(a_killed_hop_passes_new_packets_and_no_recorded_one).variant(name);
        cases.push(case.in_lab(&format!("line:3 {options}")).needs(&[Need::Program("tcpreplay")]));
    }
    cases
}

/// A socket at each end of a path from `r1`.
struct Ends(UdpSocket, UdpSocket);

impl Ends {
    fn to(far: Node) -> Self {
        let (sender, receiver) =
            (R1.udp_socket(R1.addresses()[0]), far.inside(|| UdpSocket::bind("0.0.0.0:9000")).unwrap());
        sender.connect((far.addresses()[0], 9000)).unwrap();
        Self(sender, receiver)
    }

    fn arrives(&self, text: &str, patience: Duration) -> bool {
        let mut buffer = [0; 8000];
        self.1.set_read_timeout(Some(patience)).unwrap();
        self.0.send(text.as_bytes()).is_ok()
            && self.1.recv(&mut buffer).is_ok_and(|len| buffer[..len] == *text.as_bytes())
    }

    fn await_arrival(&self) {
        wait_until("a datagram arrives", || self.arrives(SECRET, Duration::from_millis(100)));
    }
}

pub fn name_as_reader<const N: usize>(reader: Node, senders: [Node; N]) {
    let name = format!("name = \"{}\"", reader.0);
    senders.into_iter().for_each(|node| node.reload(|text| text.replace(&name, &format!("{name}\nreads = true"))));
}

fn file_has(name: &str, part: &[u8]) -> bool {
    std::fs::read(name).unwrap().windows(part.len()).any(|window| window == part)
}

fn no_link_shows_a_payload_or_an_address() {
    let (transit, last) =
        (Capture::start(R2, "--inner -w r2.pcapng"), Capture::start(R4, "--inner --port to-r3 -w r4.pcapng"));
    let ends = Ends::to(R4);
    // The first is not lost, and the second goes in fragments or segments.
    assert!(ends.arrives(SECRET, shell::PATIENCE));
    wait_until("a long datagram arrives", || ends.arrives(&SECRET.repeat(300), Duration::from_secs(1)));
    [transit, last].into_iter().for_each(|capture| drop(capture.interrupt()));
    for part in [SECRET.as_bytes(), &[10, 77, 0, 1, 10, 77, 0, 4]] {
        assert_eq!([file_has("r2.pcapng", part), file_has("r4.pcapng", part)], [false, true]);
    }
    assert!([R2, R3].iter().all(|node| node.count("traffic_keys") == 0));
}

fn an_unnamed_firewall_is_reported_until_it_is_named() {
    R2.reload(|text| text.replace("[[vnode]]", "[[vnode]]\nfunction = 'wall'") + FIREWALL);
    let ends = Ends::to(R3);
    ends.0.send(SECRET.as_bytes()).unwrap();
    R2.await_at_least("no_key", 1);
    R1.await_log("\"r2\" must inspect packets and cannot read them");
    for command in ["status", "paths r3", "trace r3"] {
        let output = shell::run(&R1.exec(&format!("waybill {command}")));
        assert!(
            output.stdout.contains("`reads = true`") && output.status == i32::from(command == "trace r3"),
            "{command}"
        );
    }
    name_as_reader(R2, [R1]);
    ends.await_arrival();
    assert_eq!(R1.status()["troubled_paths"], json!([]));

    let capture = Capture::start(R2, "--drops --inner -c 2");
    R1.udp_socket(R1.addresses()[0]).send_to(b"?", "10.77.0.3:22").unwrap();
    let lines = capture.wait();
    assert!(
        lines.contains("| sealed, 29 bytes")
            && lines.contains("> 10.77.0.3:22\n    opened from a sealed packet; dropped as function_drop"),
        "{lines}"
    );
    // A hop that is no longer named can read nothing that is sent after the reload.
    let before = R2.dropped("no_key");
    R1.reload(|text| text.replace("reads = true", ""));
    ends.0.send(SECRET.as_bytes()).unwrap();
    R2.await_at_least("no_key", before + 1);
}

fn a_policy_names_the_readers_of_found_paths() {
    let ends = Ends::to(R4);
    assert!(ends.arrives(SECRET, shell::PATIENCE));
    let policy = std::fs::read_to_string(R1.file("policy.toml")).unwrap();
    std::fs::write(R1.file("policy.toml"), policy + "\n[[outbound]]\nrealms = ['r4']\nreaders = ['r3']\n").unwrap();
    R1.reload(|text| text);
    wait_until("the named realm has the key", || {
        ends.arrives(SECRET, Duration::from_secs(1)) && R3.count("traffic_keys") > 0
    });
    assert_eq!(R2.count("traffic_keys"), 0);
    let hops = &shell::json(&R1.exec("waybill paths r4 --json"))["routes"][0]["paths"][0]["hops"];
    assert_eq!([0, 1, 2].map(|hop| hops[hop]["reads"] == true), [false, true, true]);
}

fn no_link_shows_a_delegated_key() {
    let shown = R2.ok("waybill consent show");
    let vnode = &shown[shown.find("0xfffe").unwrap()..][..10];
    shell::ok(&format!("waybill delegate {vnode}/32 --key {} --out open.vnode", R2.file("realm.vnode")));
    let key = hex::decode(&std::fs::read_to_string("open.vnode").unwrap()[..32]).unwrap();
    for (line, is_shown) in [("seal = false", true), ("", false)] {
        let capture = Capture::start(R1, "--direction in -w r1.pcapng");
        let received = || R1.routing()["messages_received"].as_u64().unwrap();
        let before = received();
        R2.reconfigure(|text| text.replace("seal = false", "").replace("[routing]", &format!("[routing]\n{line}")));
        wait_until("r2 has sent its certificate", || {
            received() > before
                && [R1, R2].iter().all(|it| it.routing()["settled"] == true && it.routing()["known_realms"] == 3)
        });
        R1.await_reach(R3.addresses()[0]);
        capture.interrupt();
        assert_eq!((file_has("r1.pcapng", &key), R2.routing()["unsealed"] == true), (is_shown, is_shown));
    }
}

fn a_killed_hop_passes_new_packets_and_no_recorded_one() {
    let ends = Ends::to(R3);
    for (previous, node) in [(R1, R2), (R2, R3)] {
        // Without a packet in the full form, the hop would not even know the path.
        wait_until("the recording has the full form", || {
            let capture = Capture::start(node, &format!("--port to-{} --direction in -w old.pcapng", previous.0));
            (0..3).for_each(|_| ends.await_arrival());
            capture.interrupt();
            shell::ok("waybill decode old.pcapng").contains(" full")
        });
        let recorded = shell::json("waybill decode old.pcapng --json")["packets"].as_array().unwrap().len() as u64;
        // The sender is paused, since its handshakes would be new packets.
        shell::ok(&format!("kill -STOP {}; kill -9 {}", R1.lab("pid"), node.lab("pid")));
        node.lab("restart");
        wait_until("its port is open", || node.port(&format!("to-{}", previous.0))["up"] == true);
        previous.ok(&format!("tcpreplay --quiet --topspeed -i to-{} old.pcapng", node.0));
        wait_until("all are dropped", || node.dropped("replay") + node.dropped("unknown_path") == recorded);
        assert!(recorded >= 3 && node.dropped("replay") > 0, "{}", node.status());
        assert_eq!(node.count("forwarded") + node.count("delivered"), 0);
        shell::ok(&format!("kill -CONT {}", R1.lab("pid")));
        ends.await_arrival();
    }
}

fn the_tools_know_sealed_packets() {
    let capture = Capture::start(R2, "--port to-r1 -w all.pcapng");
    R1.ping(R3.addresses()[0]);
    capture.interrupt();
    let decoded = shell::ok("waybill decode all.pcapng");
    for words in ["handshake request for hop 2", "offer from hop 2", "handshake delivery", "sealed, 84 bytes under key"]
    {
        assert!(decoded.contains(words), "{words}: {decoded}");
    }
    let ids =
        shell::ok(&format!("{TSHARK} -r all.pcapng -Y 'icing.key_id && icing.index == 1' -T fields -e icing.key_id"));
    assert!(ids.lines().count() >= 2 && ids.lines().all(|id| decoded.contains(&format!("under key {id:.8}"))), "{ids}");
    assert_eq!(shell::ok(&format!("{TSHARK} -r all.pcapng -Y '_ws.malformed or _ws.lua.error or ip'")), "");
    assert!(R1.ok("waybill trace r3 -W 60").ends_with("proved  reads"));

    let before = R2.count("forwarded");
    R1.ok(&format!(
        "waybill gen icing --config {} --seal --count 50 --rate 1000 --paths 1 --interface to-r2",
        R2.lab("config")
    ));
    wait_until("they are forwarded", || R2.count("forwarded") == before + 50);
    shell::ok(&format!("waybill gen icing --config {} --seal --to local --count 1 --out end.pcap", R2.lab("config")));
    let decoded = shell::ok(&format!("waybill decode end.pcap --config {}; true", R2.lab("config")));
    assert!(decoded.contains("sealed, ") && decoded.contains("no_key"), "{decoded}");
}

fn status_shows_what_goes_in_clear() {
    let capture = Capture::start(R2, "-w r2.pcapng");
    assert!(Ends::to(R3).arrives(SECRET, shell::PATIENCE));
    capture.interrupt();
    assert!(file_has("r2.pcapng", SECRET.as_bytes()) && R1.ok("waybill status").contains("in clear to 10.77.0.2/32"));
    R1.reload(|text| text.replace("seal = false", ""));
    assert_eq!(R1.status()["unsealed"], json!([]));
    // The answers still come in clear, as during a rolling upgrade.
    R1.ping(R3.addresses()[0]);
    assert_eq!([R1, R3].map(|node| node.count("handshakes")), [1, 0]);
}

fn the_benchmark_carries_what_it_times() {
    let sizes = &shell::json("waybill bench seal --seconds 0.05 --json 2> /dev/null")["sizes"];
    assert!([0, 1].iter().all(|row| sizes[row]["sealed"][2]["ns_per_packet"].as_f64() > Some(0.0)), "{sizes}");
}
