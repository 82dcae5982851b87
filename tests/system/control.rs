//! Paths and consent that the daemons find by themselves.

use std::io::IoSlice;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};
use waybill_lab::bench::getpath::Caller;
use waybill_linux::netlink::Netlink;
use waybill_linux::packet_socket::PacketSocket;
use waybill_wire::time::UnixTime;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3};
use crate::shell::{self, Scratch, wait_until};

pub fn cases() -> Vec<Case> {
    let lab = |topology: &str, style: &str| format!("{topology} --control {style} --backend packet");
    let mut cases = vec![
        case!(bindings_and_policies_are_checked_with_their_place),
        case!(the_first_packet_waits_for_its_path)
            .variant("xdp")
            .in_lab("line:4 --control sirp --backend xdp --workers 2"),
        case!(a_refusal_names_its_realm_and_senders_choose).in_lab(&lab("ring:5", "sirp")),
        case!(a_new_vnode_key_is_noticed_and_written_routes_obey_revocations).in_lab(&lab("line:3", "default-off")),
        case!(rules_travel_on_found_paths_from_the_first_packet).in_lab(&(lab("line:3", "sirp") + " --rbf icing")),
        case!(a_sender_can_ask_for_a_vnode_and_mismatches_are_logged).in_lab(&lab("line:3", "sirp")),
        case!(why_passes_before_the_far_end_has_a_path_back).in_lab(&lab("line:3", "sirp")),
        case!(a_rule_starts_at_its_time).in_lab(&lab("line:3", "sirp")),
        case!(traffic_is_renewed_and_outlives_the_servers_until_consent_ends).in_lab(&lab("line:3", "default-off")),
        case!(revocations_survive_a_kill_and_a_damaged_store_is_left_alone).in_lab(&lab("line:3", "sirp")),
        case!(bad_messages_are_counted_and_a_flood_delays_nobody_else).in_lab(&lab("line:3", "sink")),
        case!(the_control_plane_comes_and_goes_with_a_reload).in_lab(&lab("line:3", "bgp")),
    ];
    for style in ["sirp", "bgp"] {
        cases.extend([
            case!(the_first_packet_waits_for_its_path).variant(style).in_lab(&lab("line:4", style)),
            case!(cuts_silence_and_withdrawn_consent_are_routed_around).variant(style).in_lab(&lab("ring:5", style)),
            case!(a_hijack_is_refused_and_counted).variant(style).in_lab(&lab("line:3", style)),
        ]);
    }
    cases
        .into_iter()
        .map(|case| case.needs(&[Need::Program("ip"), Need::Program("ping"), Need::Program("curl")]))
        .collect()
}

impl Node {
    pub fn routing(self) -> Value {
        self.status()["routing"].clone()
    }

    /// Its exit status must agree with its answer.
    pub fn getpath(self, arguments: &str) -> Value {
        let output = shell::run(&self.exec(&format!("waybill getpath {arguments} --json")));
        let lookup: Value = serde_json::from_str(&output.stdout).unwrap();
        assert_eq!(output.status == 0, lookup["ok"] == true, "{lookup}");
        lookup
    }

    /// The first labels of the names on each path.
    pub fn found(self, arguments: &str) -> Vec<String> {
        self.getpath(arguments)["paths"].as_array().unwrap().iter().map(labels).collect()
    }

    /// The path that the gateway sends on, without asking for one.
    pub fn path_in_use(self, to: &str) -> Option<String> {
        let output = shell::run(&self.exec(&format!("waybill paths {to} --no-probe --json")));
        let routes: Value = serde_json::from_str(&output.stdout).unwrap();
        routes["routes"][0]["paths"].as_array()?.iter().find(|path| path["in_use"] == true).map(labels)
    }

    /// Puts these lines before the lab's names, and reloads.
    pub fn set_policy(self, lines: &str) {
        let old = std::fs::read_to_string(self.file("policy.toml")).unwrap();
        std::fs::write(self.file("policy.toml"), format!("{lines}\n{}", &old[old.find("[realms]").unwrap()..]))
            .unwrap();
        self.ok("waybill reload");
    }

    pub fn await_path(self, to: Node, path: &str) {
        let address = to.addresses()[0];
        wait_until(&format!("{} sends by {path}", self.0), || {
            self.pings(to) && self.path_in_use(&address.to_string()).as_deref() == Some(path)
        });
    }

    pub fn pings(self, to: Node) -> bool {
        shell::succeeds(&self.exec(&format!("ping -c 1 -W 0.5 {}", to.addresses()[0])))
    }
}

fn labels(path: &Value) -> String {
    let names =
        path["hops"].as_array().unwrap().iter().map(|hop| hop["name"].as_str().unwrap().split('.').next().unwrap());
    names.collect::<Vec<_>>().join(" ")
}

fn the_first_packet_waits_for_its_path() {
    let far = Node("r4");
    assert!(!std::fs::read_to_string(R1.lab("config")).unwrap().contains("[[route]]"));
    assert_eq!(R1.routing()["destinations"], 0);
    far.addresses().into_iter().for_each(|address| R1.ping(address));
    assert_eq!((R1.routing()["lookups"].as_u64(), R1.dropped("no_path")), (Some(1), 0));
    assert_eq!(R1.path_in_use("10.77.0.4").unwrap(), "r2 r3 r4");
    // The device's MTU is that of a path to a neighbour, so the host must be told of this one's.
    assert!(R1.ping_error("-M do -s 1370 10.77.0.4").contains("mtu = 1372"));
    R1.ok("ping -c 1 -M dont -s 3000 10.77.0.4");
    assert!(R1.ping_error("10.77.0.99").contains("Net Unreachable"));
    assert!(R1.ok("waybill trace r3").contains("r2.lab") && R1.ok("waybill realms").contains("10.77.0.4/32"));
    shell::refused(&R1.exec("waybill getpath 'a b'"), 1, &["is not a name"]);
    shell::refused(&R1.exec("waybill getpath r1"), 1, &["this realm's own"]);
    wait_until("every packet is accounted for", || {
        let status = R1.status();
        let dropped: u64 = status["dropped"].as_object().unwrap().values().map(|it| it.as_u64().unwrap()).sum();
        status["received"] == status["forwarded"].as_u64().unwrap() + status["delivered"].as_u64().unwrap() + dropped
    });
}

fn cuts_silence_and_withdrawn_consent_are_routed_around() {
    R1.await_path(R3, "r2 r3");
    for (fault, mend) in [
        ("ip -n r2 link set to-r3 down".into(), "ip -n r2 link set to-r3 up".into()),
        (format!("kill -STOP {}", R2.lab("pid")), format!("kill -CONT {}", R2.lab("pid"))),
        ("kill -9 $(waybill lab pid r2)".into(), "waybill lab restart r2".into()),
    ] as [(String, String); 3]
    {
        shell::ok(&fault);
        R1.await_path(R3, "r5 r4 r3");
        shell::ok(&mend);
        R1.await_path(R3, "r2 r3");
    }
    for policy in ["default = 'no-transit'", "[[refuse]]\nsource = ['r1']\ndestination = ['r3']"] {
        R2.set_policy(policy);
        R1.await_path(R3, "r5 r4 r3");
        R1.await_path(R2, "r2");
        R2.set_policy("");
        wait_until("r2 carries it again", || R1.found("r3")[0] == "r2 r3");
    }
}

fn a_refusal_names_its_realm_and_senders_choose() {
    assert_eq!(R1.found("r3"), ["r2 r3", "r5 r4 r3"]);
    assert_eq!(
        [R1.found("r3 --avoid r2"), R1.found("r3 --via 10.77.0.4"), R1.found("r3 --max-hops 2")],
        [["r5 r4 r3"], ["r5 r4 r3"], ["r2 r3"]]
    );
    assert_eq!(R1.getpath("r3 --via r4 --max-hops 2")["ok"], false);
    R1.set_policy("[[outbound]]\nrealms = ['r3']\navoid = ['r2']");
    R1.await_path(R3, "r5 r4 r3");
    R1.set_policy("");

    let refusers = || {
        R1.getpath("r3")["refusals"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!([it["name"], it["reason"]]))
            .collect::<Value>()
    };
    R2.set_policy("[[refuse]]\nsource = ['r1']\nto = ['r3']");
    wait_until("r2 refuses", || refusers() == json!([["r2.lab", "policy"]]));
    assert_eq!(R1.found("r3"), ["r5 r4 r3"]);
    Node("r4").set_policy("default = 'no-transit'");
    wait_until("no way is left", || R1.getpath("r3")["ok"] == false);
    shell::refused(&R1.exec("waybill getpath r3"), 1, &["r2.lab refused"]);
    wait_until("the host is told", || R1.ping_error("10.77.0.3").contains("filtered"));
    R1.await_log("no path to 10.77.0.3: r2.lab refused");
    assert_eq!(R2.found("r3")[0], "r3");

    R2.set_policy("default = 'no-transit'");
    wait_until("r2's certificate says so", || refusers() == json!([["r2.lab", "no_offer"]]));
}

fn a_new_vnode_key_is_noticed_and_written_routes_obey_revocations() {
    R1.ok("ping -q -c 100 -i 0.002 -w 60 10.77.0.3");
    std::fs::write(R2.file("realm.vnode"), "11".repeat(16)).unwrap();
    R2.ok("waybill reload");
    wait_until("the old consent has failed, and been replaced", || R1.pings(R3) && R2.dropped("bad_consent") > 0);

    let vnode = |port: &str| {
        format!("\n[[vnode]]\nprefix = \"0/32\"\nfrom = [\"local\", \"{port}\"]\nto = [\"local\", \"{port}\"]\n")
    };
    R2.reload(|text| text + &vnode("to-r1"));
    let hop = format!("[[hop]]\nname = \"written\"\nrealm = \"{}\"\nkey_file = \"../r2/realm.vnode\"\n", R2.id());
    R1.reload(|text| text + &vnode("to-r2") + &hop + "[[route]]\nto = [\"10.77.0.2/32\"]\npath = [\"written\"]\n");
    R1.await_path(R2, "written");
    R1.ok("waybill consent revoke --realm r2");
    wait_until("the written path is shut", || R1.path_in_use("10.77.0.2").is_none());
    assert!(R1.ping_error("10.77.0.2").contains("Unreachable"));
}

fn rules_travel_on_found_paths_from_the_first_packet() {
    R1.ping(R3.addresses()[0]);
    assert_eq!((R1.path_in_use("10.77.0.3").unwrap().as_str(), R3.dropped("no_rule")), ("r2 r3", 0));
}

fn a_sender_can_ask_for_a_vnode_and_mismatches_are_logged() {
    R2.set_policy("[[allow]]\nvnode = '7/32'\nsource = ['r1']");
    R1.set_policy("[[outbound]]\nvnodes = { r2 = 7 }");
    shell::refused(&R1.exec("waybill getpath r3"), 1, &["r2.lab refused"]);
    R2.reload(|text| text + "\n[[vnode]]\nprefix = \"7/32\"\nfrom = [\"to-r1\"]\nto = [\"to-r3\"]\n");
    R1.await_path(R3, "r2 r3");
    assert!(R2.status()["vnodes"].as_array().unwrap().iter().any(|it| it["vnode"] == 7 && it["packets"] != 0));

    R3.reload(|text| text.replace("\"mutual\"", "\"peer\""));
    R2.await_log("is a mutual here, and takes this realm for its peer");
    R3.reload(|text| text.replace("\"sirp\"", "\"bgp\""));
    R2.await_log("runs a style that sirp does not understand");
}

fn why_passes_before_the_far_end_has_a_path_back() {
    wait_until("it passes", || shell::succeeds(&R1.exec("waybill why 10.77.0.3:22")));
    assert_eq!(R3.routing()["destinations"], 0);
}

fn a_rule_starts_at_its_time() {
    let after = |seconds: i64| shell::ok(&format!("date -u -d '{seconds} seconds' '+%F %T'"));
    R2.set_policy(&format!("[[refuse]]\nsource = ['r1']\nafter = '{}'", after(3600).trim()));
    R1.ping(R3.addresses()[0]);
    R2.set_policy(&format!("[[refuse]]\nsource = ['r1']\nafter = '{}'", after(2).trim()));
    wait_until("the rule has begun", || !R1.pings(R3) && R1.getpath("r3")["refusals"][0]["name"] == "r2.lab");
}

fn traffic_is_renewed_and_outlives_the_servers_until_consent_ends() {
    let receiver = R3.udp_socket(R3.addresses()[0]);
    let (sender, to) = (R1.udp_socket(R1.addresses()[0]), receiver.local_addr().unwrap());
    let carry = || {
        sender.send_to(b"hello", to).unwrap();
        receiver.recv(&mut [0; 8]).unwrap();
    };
    R2.set_policy("consent_seconds = 4");
    carry();
    let granted = || R2.routing()["requests_answered"].as_u64().unwrap();
    let before = granted();
    wait_until("it has been renewed twice", || (carry(), granted() >= before + 2).1);
    assert_eq!((R1.routing()["lookups"].as_u64(), R2.dropped("expired")), (Some(1), 0));

    // With its control vnode shut, r2 neither answers nor passes on a request.
    let shut = "\n[[vnode]]\nprefix = \"0xffffffff/32\"\nfrom = []\nto = []\n";
    R2.set_policy("");
    R1.ok("waybill getpath r3");
    R2.reload(|text| text + shut);
    assert!(R1.getpath("r3")["problem"].as_str().unwrap().contains("does not answer"));
    (0..100).for_each(|_| carry());

    R2.reload(|text| text.replace(shut, ""));
    R2.set_policy("consent_seconds = 2");
    R1.ok("waybill getpath r3");
    R2.reload(|text| text + shut);
    wait_until("the consent has ended", || R1.routing()["destinations"] == 0);
    assert!(!R1.pings(R3));
}

fn revocations_survive_a_kill_and_a_damaged_store_is_left_alone() {
    let vnode = || R1.getpath("r3")["paths"][0]["hops"][0]["vnode"].as_u64();
    R1.await_path(R3, "r2 r3");
    assert_eq!(vnode(), Some(0xfffe_0000));
    R2.ok("waybill consent revoke --vnodes 0xfffe0000/32");
    wait_until("the next vnode is in use", || R1.pings(R3) && vnode() == Some(0xfffe_0001));

    shell::refused(&R2.exec("waybill consent policy /dev/null"), 1, &["the file that [routing] names"]);
    R2.reload(|text| text.replace("policy = \"policy.toml\"\n", ""));
    let scratch = Scratch::new();
    scratch.write("short.toml", "consent_seconds = 77\n");
    shell::ok(&scratch.here(&R2.exec("waybill consent policy short.toml")));
    shell::ok(&format!("{} && kill -9 $(waybill lab pid r2)", R2.exec("waybill consent revoke --realm r1")));
    R2.lab("restart");
    let shown = shell::json(&R2.exec("waybill consent show --json"));
    assert_eq!([&shown["revoked_realms"], &shown["revoked_vnodes"]], [&json!([R1.id()]), &json!(["0xfffe0000/32"])]);
    assert_eq!([&shown["policy_from"], &shown["stored_policy"]], ["store", "consent_seconds = 77\n"]);
    R3.await_path(R2, "r2");
    assert!(!R1.pings(R3) && R1.getpath("r3")["ok"] == false);
    R2.ok(&format!("waybill consent restore --realm {}", R1.id().to_uppercase()));
    R1.await_path(R3, "r2 r3");

    R2.stop();
    let mut bytes = std::fs::read(R2.file("waybill.redb")).unwrap();
    bytes.truncate(bytes.len() / 2);
    std::fs::write(R2.file("waybill.redb"), &bytes).unwrap();
    shell::refused("waybill lab restart r2", 1, &["waybill.redb", "damaged"]);
    assert!(std::fs::read(R2.file("waybill.redb")).unwrap() == bytes);
}

fn a_hijack_is_refused_and_counted() {
    R2.reload(|text| text.replace("[gateway]\n", "[gateway]\nserves = [\"10.77.0.3/32\", \"10.77.9.0/24\"]\n"));
    assert!(R2.lab("log").contains("no binding gives this realm 10.77.9.0/24"));
    wait_until("r1 has seen through it", || R1.routing()["rejected"]["hijack"].as_u64() > Some(0));
    R1.await_log("claims 10.77.0.3/32");
    assert_eq!(R1.found("10.77.0.3"), ["r2 r3"]);
    assert_eq!(R1.getpath("10.77.9.1")["ok"], false);

    let bind = format!("waybill bind --to {} --prefix 10.77.9.0/24 --out {} --key", R2.id(), R2.file("more.binding"));
    let hijacks = || R1.routing()["rejected"]["hijack"].as_u64();
    let before = hijacks();
    shell::ok(&format!("{bind} {}", R3.file("realm.key")));
    R2.reload(|text| text.replace("\"realm.binding\"", "\"realm.binding\", \"more.binding\""));
    wait_until("r1 has refused a binding by a realm that it does not trust", || hijacks() > before);
    assert_eq!(R1.getpath("10.77.9.1")["ok"], false);
    shell::ok(&format!("{bind} {}", R1.file("realm.key")));
    R2.ok("waybill reload");
    wait_until("the root's binding counts", || R3.found("10.77.9.1") == ["r2"]);
    let unbind = |key: Node| R1.exec(&format!("waybill unbind --key {} --to {}", key.file("realm.key"), R2.id()));
    shell::refused(&unbind(R3), 1, &["does not trust the signer"]);
    shell::ok(&unbind(R1));
    wait_until("r3 refuses the revoked bindings", || R3.getpath("10.77.9.1")["ok"] == false);
    R3.lab("restart");
    R3.await_reach(R1.addresses()[0]);
    assert!(R3.getpath("10.77.9.1")["ok"] == false && !R3.pings(R2));
}

fn bad_messages_are_counted_and_a_flood_delays_nobody_else() {
    R1.stop();
    R2.reload(|text| text.replace("[routing]\n", "[routing]\npackets_per_second = 500\n"));
    let (secret, neighbor) = (R1.keys().secret, R2.keys().secret.id());
    let (mut caller, socket) = (
        Caller::new(&secret, neighbor),
        R1.inside(|| PacketSocket::sender(Netlink::open()?.existing_link("to-r2")?.index)).unwrap(),
    );
    let now = || UnixTime(std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64);
    let (good, stale) = (caller.request(&[], now()), caller.request(&[], UnixTime(now().0 - 600_000_000_000)));
    let mut forged = caller.request(&[], now());
    *forged.last_chunk_mut::<40>().unwrap().first_mut().unwrap() ^= 1;
    for (message, reason) in [
        (&good[..], "replayed"),
        (&stale, "stale"),
        (&forged, "forged"),
        (b"hello", "malformed"),
        (&[1; 50_000], "oversized"),
    ] {
        wait_until(reason, || {
            caller.frames(message).iter().for_each(|frame| _ = socket.send(&[[IoSlice::new(frame)]]).unwrap());
            R2.routing()["rejected"][reason].as_u64() > Some(0)
        });
    }

    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut caller = Caller::new(&secret, neighbor);
            for _ in (0..1_000_000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                let request = caller.request(&[], now());
                caller.frames(&request).iter().for_each(|frame| drop(socket.send(&[[IoSlice::new(frame)]])));
            }
        });
        wait_until("the flood is over its quota", || R2.dropped("rate_limit") > 1000);
        let lookups: Vec<_> = (0..20).map(|_| R3.getpath("r2")).collect();
        is_over.store(true, Ordering::Relaxed);
        assert!(
            lookups.iter().all(|lookup| lookup["ok"] == true && lookup["asked"] == json!(["r2.lab"])),
            "{lookups:?}"
        );
    });
    assert_eq!(R2.port("to-r3")["dropped"]["rate_limit"], Value::Null);
}

fn the_control_plane_comes_and_goes_with_a_reload() {
    let whole = std::fs::read_to_string(R1.lab("config")).unwrap();
    R1.await_path(R3, "r2 r3");
    R1.reload(|text| {
        text[..text.find("[routing]").unwrap()].replace("relationship = \"mutual\"\n", "")
            + &text[text.find("[gateway]").unwrap()..]
    });
    assert!(R1.routing().is_null() && !R1.ok("ip route").contains("10.77.0.0/16"));
    shell::refused(&R1.exec("waybill getpath r3"), 1, &["no control plane"]);
    R1.reload(|_| whole + "\n[metrics]\nlisten = \"127.0.0.1:9464\"\n");
    R1.await_path(R3, "r2 r3");
    assert!(R1.ok("curl -s 127.0.0.1:9464/metrics").contains("waybill_routing_known_realms 3"));
}

fn bindings_and_policies_are_checked_with_their_place() {
    let scratch = Scratch::new();
    let [root, isp, site] = ["root", "isp", "site"]
        .map(|name| shell::ok(&scratch.here(&format!("waybill keygen {name}"))).trim().to_owned());
    let refused = |command: &str, words: &[&str]| shell::refused(&scratch.here(command), 1, words);
    shell::ok(&scratch.here(&format!(
        "waybill bind --key root.key --to {isp} --name ISP.example --prefix 10.1.0.0/16 --out isp.binding"
    )));
    let under = format!("waybill bind --key isp.key --under isp.binding --to {site} --out site.binding");
    refused(&format!("{under} --prefix 10.2.0.0/24"), &["does not give the signer 10.2.0.0/24"]);
    refused(&format!("waybill bind --key root.key --to {isp} --name a --out isp.key"), &["isp.key exists"]);
    shell::ok(&scratch.here(&format!("{under} --prefix 10.1.7.0/24 --name site.isp.example")));

    let example = include_str!("../../config/control/router.toml").to_owned();
    let placeholders = [("ROOT_ID", &root), ("ISP_ID", &isp)];
    scratch.write("site.toml", placeholders.iter().fold(example, |text, (name, id)| text.replace(name, id)));
    scratch.write("policy.toml", "");
    let checked = shell::json(&scratch.here("waybill check site.toml --json"));
    assert_eq!(checked["warnings"], json!([]));
    let text = String::from_utf8(scratch.read("site.binding")).unwrap();
    scratch.write("site.binding", format!("\u{feff}{}", text.to_uppercase().replace('\n', "\r\n")));
    assert_eq!(shell::json(&scratch.here("waybill check site.toml --json")), checked);
    for (policy, words) in [
        ("[[refuse]]\nsource = ['costumer']", &["policy.toml:2:11", "customer"][..]),
        ("\n[[allow]]\nhours = '9-5'", &["policy.toml:3:9", "09:00-17:30"]),
        ("[[allow]]\nfrom = []", &["policy.toml:2:8", "empty"]),
        ("[[outbound]]\nmax_hop = 3", &["policy.toml:2:1", "max_hops"]),
    ] {
        scratch.write("policy.toml", policy);
        refused("waybill check site.toml", words);
        refused("waybill consent policy --check policy.toml", words);
    }
    scratch.write("lab.toml", "control = 'sirp'\nnodes = ['a', 'b']\nlink = [{ between = ['a', 'b'] }]\n[realm.a]\npolicy = '''\n[[refuse]]\nto = ['c']\n'''\n");
    refused("waybill lab draw lab.toml", &["lab.toml:7:7", "\"c\""]);
}
