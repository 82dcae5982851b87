//! Functions in the running daemon: the cache, and the example of an external one behind each kind of channel.

use crate::sealing::name_as_reader;
use std::net::UdpSocket;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R2, R3};
use crate::shell::{self, PATIENCE, Scratch, wait_until};
use crate::web::{self, WebServer, assert_stopped};

const PROGRAM: &str = "python3 config/functions/block_word.py secret";

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(a_command_is_started_again_when_it_dies_or_sticks).in_lab("line:3 --rbf ip"),
        case!(a_program_behind_a_socket_may_start_late).in_lab("line:3 --rbf ip"),
        case!(a_cache_gives_each_request_its_own_answer_once).in_lab("line:3 --rbf ip"),
        case!(a_program_behind_a_tap_device_filters_a_vnode).in_lab("line:3").needs(&[Need::OpenTun]),
    ];
    let in_labs = cases.map(|case| case.needs(&[Need::Program("curl"), Need::Program("python3")]));
    in_labs.into_iter().chain([case!(check_fails_what_could_not_run_or_be_stored)]).collect()
}

fn check_fails_what_could_not_run_or_be_stored() {
    let scratch = Scratch::new();
    let key =
        shell::ok(&scratch.here("mkdir bin; touch bin/plain bin/program; chmod +x bin/program; waybill rule keygen c"));
    let check = |tables: &str| {
        scratch.write(
            "r.toml",
            format!("port = [{{ name = 'p', interface = 'p' }}]\n[rbf]\ncertifiers = ['{key}']{tables}"),
        );
        scratch.here("waybill check r.toml")
    };
    for keys in
        ["command = ['sh']", "command = ['./program']\ndirectory = 'bin'", "socket = 'bin/later'", "socket = 'later'"]
    {
        shell::ok(&check(&function(keys)));
    }
    for (tables, place, words) in [
        (function("command = ['no-such-program']"), "7:11", "in PATH"),
        (function("command = ['./program']"), "7:11", "no program"),
        (function("command = ['./bin']"), "7:11", "no program"),
        (function("command = ['bin/plain']"), "7:11", "not executable"),
        (function("command = ['sh']\ndirectory = 'gone'"), "8:13", "no directory"),
        (function("socket = 'gone/socket'"), "7:10", "no directory"),
        (function("until = 'congested'").replace("external", "store"), "7:9", "cannot wait"),
        (function("services = ['tcp/53']").replace("external", "cache"), "7:13", "UDP ports"),
        ("\n[store]\npath = 'gone/r.redb'".into(), "5:8", "no directory"),
    ] {
        shell::refused_in_a_line(&check(&tables), &[&format!("r.toml:{place}: "), words]);
    }
}

fn a_cache_gives_each_request_its_own_answer_once() {
    R2.reload(|text| text + "\n[[function]]\nname = 'cache'\nkind = 'cache'\n");
    R2.ok("waybill attribute cache_available=1");
    for owner in [R1, R3] {
        owner.sign(&format!("config/rules/caching.rule --let Host={} -o caching.signed", owner.lab("addr")));
        [R1, R3].iter().for_each(|end| drop(end.ok("waybill rule use caching.signed")));
    }
    let (client, address) = (R1.udp_socket(R1.addresses()[0]), R3.addresses()[0]);
    let server = R3.inside(|| UdpSocket::bind((address, 53))).unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    client.connect(server.local_addr().unwrap()).unwrap();
    // The server sees only the first request of each kind. A copy of any other would come before the last.
    for (request, is_new) in [(b'a', true), (b'b', true), (b'a', false), (b'b', false), (b'a', false), (b'c', true)] {
        let mut byte = [0];
        client.send(&[request]).unwrap();
        if is_new {
            let (_, sender) = server.recv_from(&mut byte).unwrap();
            assert_eq!(byte, [request]);
            server.send_to(&[request.to_ascii_uppercase()], sender).unwrap();
        }
        client.recv(&mut byte).unwrap();
        assert_eq!(byte, [request.to_ascii_uppercase()]);
    }
}

fn function(keys: &str) -> String {
    format!("\n[[function]]\nname = 'words'\nkind = 'external'\n{keys}\n")
}

/// Packets for r3 are shown to r2's function.
fn invoke_by_rule(keys: &str) {
    R2.reconfigure(|text| text + &function(keys));
    let rule =
        "if (router.address == 10.77.0.2 and packet.state == 0)\n  packet.state = 1\n  invoke words\nsendto 10.77.0.3";
    std::fs::write("words.rule", rule).unwrap();
    R3.sign("words.rule -o words.signed");
    R1.ok("waybill rule use words.signed");
}

fn assert_filters(server: &WebServer) {
    R1.await_reach(R3.addresses()[0]);
    assert_eq!(web::get(R1, "http://10.77.0.3/public"), "r3");
    assert_stopped(R1, "http://10.77.0.3/secret", R2, "function_drop");
    assert!(server.paths().iter().all(|path| path == "/public"));
}

fn a_command_is_started_again_when_it_dies_or_sticks() {
    let (server, directory) = (WebServer::start(R3, &[80]), std::env::current_dir().unwrap());
    invoke_by_rule(&format!("command = ['sh', '-c', 'echo $$ > pid; exec {PROGRAM}']\ndirectory = {directory:?}"));
    assert_filters(&server);
    for signal in ["KILL", "STOP"] {
        let restarts = || R2.status()["functions"][0]["restarts"].as_u64();
        let before = restarts();
        shell::ok(&format!("kill -{signal} $(cat pid)"));
        R1.ping(R2.addresses()[0]);
        assert_filters(&server);
        assert!(restarts() > before);
    }
    // One that has died is noticed with no packet, and one that sticks only by the packet that it keeps.
    assert!(R2.dropped("function_failed") > 0);
}

fn a_program_behind_a_socket_may_start_late() {
    let (server, socket) = (WebServer::start(R3, &[80]), R2.file("words.socket"));
    invoke_by_rule("socket = 'words.socket'");
    assert_stopped(R1, "http://10.77.0.3/early", R2, "function_failed");
    shell::ok(&format!("{PROGRAM} --socket {socket} > log 2>&1 &"));
    assert_filters(&server);
}

fn a_program_behind_a_tap_device_filters_a_vnode() {
    let server = WebServer::start(R3, &[80]);
    name_as_reader(R2, [R1, R3]);
    R2.reconfigure(|text| text.replace("[[vnode]]", "[[vnode]]\nfunction = 'words'") + &function("tap = 'words0'"));
    wait_until("the device is there", || R2.status()["functions"][0]["running"] == true);
    R2.ok(&format!("{PROGRAM} --tap words0 > log 2>&1 &"));
    assert_filters(&server);
}
